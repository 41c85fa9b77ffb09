"""Sequential quadratic programming: Newton's method for the optimality conditions.

Each step linearises the state equation, adds its curvature to the cost, and has a method solve that
problem with all its bounds. So the nonlinear conditions fail only by what the linearisation leaves
out of the state equation and of its adjoint, and those two defects decide when to stop.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from wgocp.core.arrays import Array, dot
from wgocp.core.errors import ConvergenceError, InfeasibleError, NotConvexError
from wgocp.core.lifetime import collect_garbage
from wgocp.core.matrices import multiply
from wgocp.fem.model import CURVATURE, Model
from wgocp.methods.interface import Discretization, Method, Progress, Result, Start
from wgocp.methods.nonlinear.damping import NewtonStep, NoHeadway, ratio
from wgocp.methods.nonlinear.stability import instability
from wgocp.methods.state_adjoint.method import StateAdjoint
from wgocp.methods.warm_start import WarmStart
from wgocp.optimize.options import SolverOptions

_MOST_STEPS = 60
_PATIENCE = 15  # Steps after which a method's reserve takes over.
_LOOSEST = 1e-4  # The tolerance for a linearisation that is far from the solution.
_NEAR = 0.3  # The defect below which the whole curvature is tried.
_DESCENT = 0.8  # The Lagrangian's curvature may take back this part of what its slope promises.
_WIDER, _MOST_WIDENINGS = 1.5, 4  # For bounds that a linearised equation cannot meet.
_SETTLED = 1e-3  # A step so small ends the search for a linearisation that can.
_OF_TRACKING = 1e-4  # For controls that cost nothing, the least adjoint over that of a zero target.


class NewtonIteration:
    """A problem with a nonlinear state equation, and a method for its steps. All is collective."""

    warnings: Sequence[str] = ()

    def __init__(self, method: Method, model: Model, options: SolverOptions) -> None:
        self._method, self._model, self._options = method, model, options
        self._warm_start = WarmStart(model)
        self._first: Discretization | None = method.discretize(model, _loosened(options, np.inf))

    def solve(self, beta: float, start: Start | None, progress: Progress) -> Result:
        """Find a local minimum for a value of β, from a state or else from a constant one."""
        model, first, self._first = self._model, self._first, None
        if start := start or self._warm_start.start(beta):
            model.linearize(start.state)
        elif first is None:
            model.linearize_at_first_guess()
        run = _Run(self._method, model, self._options, beta, progress)
        run.start, run.discretization = start, None if start else first
        del first
        result = run.iterate()
        self._warm_start.remember(result, beta)
        return result


class _Run:
    """One solve.

    Attributes:
        start: A guess for the next linearised problem.
        discretization: That problem, once it is assembled.
    """

    start: Start | None
    discretization: Discretization | None

    def __init__(
        self, method: Method, model: Model, options: SolverOptions, beta: float, progress: Progress
    ) -> None:
        self._method, self._model, self._options = method, model, options
        self._beta, self._progress, self._comm = beta, progress, model.spaces.comm
        self._defect, self._last_size = np.inf, np.inf
        self._adjoint: Array | None = None
        self._is_convex, self._stays_convex = True, False
        self._conflict: InfeasibleError | None = None

    def iterate(self) -> Result:
        model, tolerance, result = self._model, self._options.tolerance, None
        u = np.clip(0, *model.controls.bounds)
        if self.start is not None and self.start.control is not None:
            u, self._defect = self.start.control, min(self.start.error, 1.0)
        for number in range(1, min(_MOST_STEPS, self._options.max_iterations) + 1):
            try:
                found = self._solve_linearised()
            except ConvergenceError as error:
                if result is None:
                    raise
                return replace(result, failure=f"{str(error).rstrip('.')} {_after(number)}")
            costs = {name: cost for name, cost in found.costs.items() if name != CURVATURE}
            result = replace(found, costs=costs, newton_steps=number)
            if found.failure is not None or found.adjoint is None:
                return replace(
                    result, failure=f"{found.failure or found.inaccuracy} {_after(number)}"
                )
            assert self.discretization is not None
            step = NewtonStep(self.discretization.conforming, found.state)
            is_last = (
                found.residual <= tolerance
                or _loosened(self._options, self._defect) == self._options
            )
            self._defect, self._last_size = self._measure(step, found), step.size
            self._progress.say(f"Newton step {number}: nonlinear residual {self._defect:.1e}")
            result = replace(result, residual=max(found.residual, self._defect))
            if self._conflict is not None and step.size < _SETTLED:
                raise self._conflict
            if self._conflict is None and is_last and self._defect <= tolerance:
                doubts = [*model.diagnose(), *instability(self.discretization.conforming)]
                return replace(result, warnings=(*result.warnings, *doubts))
            if found.method == StateAdjoint.name or number == _PATIENCE:
                self._method = self._method.reserve(self._options)
            try:
                u = self._advance(step, u, found)
            except NoHeadway as stalled:
                return replace(result, failure=str(stalled))
        assert result is not None
        if self._conflict is not None:
            raise self._conflict
        left = (
            f"the nonlinear residual is {self._defect:.1e} after {result.newton_steps} Newton steps"
        )
        return replace(result, failure=left)

    def _solve_linearised(self) -> Result:
        """Solve with the whole curvature if that works, and else from now on with its convex part."""
        if not self._is_convex:
            with suppress(NotConvexError, ConvergenceError):
                if (result := self._within_bounds()).failure is None:
                    return result
            self._progress.say("Leaving out the concave part of the curvature.")
            self._stays_convex, self.discretization = True, None
            assert self._model.nonlinearity is not None
            self._linearize(
                self._model.nonlinearity.base.x.array[: self._model.spaces.owned].copy()
            )
        return self._within_bounds()

    def _within_bounds(self) -> Result:
        """Solve, with wider bounds on the state if need be: the linearisation may be at fault."""
        if self.discretization is None:
            collect_garbage(self._comm)
            options = _loosened(self._options, self._defect)
            self.discretization = self._method.discretize(self._model, options)
        self._model.require_room() if self._model.spaces.degree > 2 else None
        margin, self._conflict = 0.0, None
        for widenings in range(_MOST_WIDENINGS + 1, -1, -1):
            try:
                with _widened(self._model, margin):
                    return self.discretization.solve(self._beta, self.start, self._progress)
            except InfeasibleError as error:
                self._conflict = self._conflict or InfeasibleError(
                    f"{error} That holds near the state where Newton's method ends, and another "
                    "start may find a solution."
                )
                if margin == np.inf:
                    break
                is_known = error._miss is not None and widenings > 1
                margin = _WIDER * (margin + (error._miss or 0.0)) if is_known else np.inf
                self._progress.say("The linearised equation cannot meet the bounds. Widening them.")
        assert self._conflict is not None
        raise self._conflict

    def _measure(self, step: NewtonStep, result: Result) -> float:
        """Return the greater of the two defects, as a relative change in the state or the adjoint."""
        model, y, p = self._model, result.state, result.adjoint
        assert model.nonlinearity is not None and p is not None
        left = model.nonlinearity.adjoint_remainder(y, p)
        if model.curvature is not None:
            left += model.curvature.evaluate(y)[1]
        norm = model.spaces.root_mean_square
        size = norm(p)
        if not model.controls.is_priced:  # Then the targets may be met, and the adjoint is noise.
            pull = sum((multiply(h, y) for h in model.hessians_in_state()), 0 * y)
            size += _OF_TRACKING * norm(step.response(pull, transposed=True))
        with np.errstate(all="ignore"):
            defects = [step.defect(), ratio(norm(step.response(left, transposed=True)), size)]
        if result.nonconformity is not None:  # Its own forms differ, so its steps count too.
            defects.append(step.size * min(ratio(step.size, self._last_size), 1))
        return float(np.nan_to_num(np.max(defects), nan=np.inf, posinf=np.inf))

    def _advance(self, step: NewtonStep, u: Array, result: Result) -> Array:
        """Go as far as the equation and the Lagrangian allow, linearise, and return the control."""
        model, comm, p = self._model, self._comm, result.adjoint
        assert p is not None
        _, *before = model.costs(step.base, u, self._beta)
        _, *after = model.costs(result.state, result.control, self._beta)
        changes = (step.change, result.control - u)
        # The slope of the Lagrangian along the step is minus the step's energy in the linearised cost.
        energy = sum(dot(comm, d, b - a) for d, a, b in zip(changes, before, after, strict=True))
        own = energy - 2 * (model.curvature.evaluate(result.state)[0] if model.curvature else 0.0)

        def descends(length: float, remainder: Array) -> bool:
            bend = length**2 * own / 2 - dot(comm, p, remainder)
            return energy <= 0 or step.size < _SETTLED**2 or bend <= _DESCENT * length * energy

        length = step.length(descends)
        self._adjoint = p if self._adjoint is None else self._adjoint + length * (p - self._adjoint)
        self._defect = self._defect if length == 1 else np.inf
        self.discretization = None
        length = step.take(length, self._linearize)
        if length < 1:
            self._progress.say(f"Taking {length:.2g} of that step.")
        has_contact = result.nonconformity is not None or (
            self.start and self.start.contact is not None
        )
        error = min(1.0, max(self._defect, np.sqrt(result.residual)))
        self.start = Start(
            result.state, result.control, result.contact if has_contact else None, error
        )
        if self._defect > _NEAR:
            self.start = None
        return u + length * (result.control - u)

    def _linearize(self, y: Array) -> None:
        self._is_convex = self._stays_convex or self._defect > _NEAR
        self._model.linearize(y, self._adjoint, self._is_convex)


def _loosened(options: SolverOptions, defect: float) -> SolverOptions:
    """Return the options for a step, which will leave about the square of the last defect."""
    tolerance = min(_LOOSEST, defect**2 / 10)
    return replace(options, tolerance=tolerance) if tolerance > 100 * options.tolerance else options


def _after(number: int) -> str:
    return f"in Newton step {number}"


@contextmanager
def _widened(model: Model, margin: float) -> Iterator[None]:
    bounds = lower, upper = model.state_bounds
    if margin:
        room = np.where(
            model.state_equation.fixed & ~model.boundary.controlled[: len(lower)], 0, margin
        )
        model.state_bounds = lower - room, upper + room
    try:
        yield
    finally:
        model.state_bounds = bounds
