"""A problem on one mesh, steady or in time: assembled, solved, and its errors estimated."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wgocp.core.arrays import Array, global_any
from wgocp.core.errors import ConvergenceError, InfeasibleError, NotConvexError
from wgocp.core.lifetime import collect_garbage
from wgocp.estimates.assessment import Steps, assess
from wgocp.estimates.estimate import Estimate
from wgocp.fem.model import Model
from wgocp.fem.time_model import TimeModel
from wgocp.methods.discrete_problem import DiscreteProblem
from wgocp.methods.everywhere import Allowed, Exchange
from wgocp.methods.interface import Method, Request, Result, Start
from wgocp.methods.sqp import SequentialQuadratic
from wgocp.methods.steady import SteadyProblem
from wgocp.methods.transient.problem import TransientProblem
from wgocp.optimize.interior.rough import FEASIBLE
from wgocp.optimize.options import SolverOptions
from wgocp.optimize.program import Step
from wgocp.optimize.progress import Progress
from wgocp.optimize.route import Attempt
from wgocp.problem.changes import Changes
from wgocp.problem.problems import Problem

_LOOSEST = 1e-3  # The tolerance stays below this, however large an error is aimed at.
_OF_AIM = 0.3  # Of the error that a mesh aims at, the part that peaks between nodes may take.
_ROUGHLY = 1e-3  # What a solve that only measures may leave of them, where bounds hold everywhere.
_POLISHING_STEPS = 50  # Twice those of a solve that goes well.
_REVISED = 0.1  # The relative error that a control is taken to have once its constraints change.


class Aim(NamedTuple):
    """What a solve on one mesh is for.

    Attributes:
        error: The relative error that will do, or zero. The tolerance, which bounds an energy, is
            loosened to a quarter of its square.
        heeds_peaks: Whether the bounds hold between the nodes, as far as that error calls for.
        only_measures: Whether the result just shows the errors of another, and is not returned.
    """

    error: float = 0.0
    heeds_peaks: bool = False
    only_measures: bool = False


class Outcome(NamedTuple):
    """The end of a solve. See `Assessment` for the result, the estimate and the steps.

    Attributes:
        beta: The value of `Model.beta` that it was for.
        history: The outer steps of the optimisers.
        route: The solvers that took them.
        warnings: The warnings that were known before the solve. Later ones are the result's.
    """

    model: Model
    result: Result
    estimate: Estimate | None
    steps: Steps | None
    beta: float
    history: tuple[Step, ...]
    route: tuple[Attempt, ...]
    warnings: tuple[str, ...]

    @property
    def states(self) -> Array:
        """A row for the steady state, or for time zero and the end of each step."""
        return self.result.state[None] if self.steps is None else self.steps.schedule.states

    @property
    def controls(self) -> Array:
        """A row for the steady controls, or for those of each step."""
        return self.result.control[None] if self.steps is None else self.steps.schedule.controls


class Driver:
    """A problem that can be solved for any β, targets and bounds. All of it is collective.

    Attributes:
        model: Its data on the mesh.
        warnings: Reasons to doubt its results that are known before any solve.
    """

    def __init__(
        self, problem: Problem, method: Method, options: SolverOptions, aim: Aim | None = None
    ) -> None:
        """Assemble a problem."""
        self._aim = aim = aim or Aim()
        model = method.model(problem)
        if model.controls.has_positive_beta:  # Where β = 0, the energy does not bound the control.
            loose = min(aim.error**2 / 4, _LOOSEST)
            options = replace(options, tolerance=max(options.tolerance, loose))
        self._options = options
        options = options.with_petsc_choices()
        if isinstance(model, TimeModel):
            self._take(TransientProblem(model, method, options))
        else:
            self._take(SteadyProblem(model, method, options))

    def update(self, changes: Changes) -> list[str]:
        """Take new targets and bounds, and return the `warnings` that they add."""
        before = self.warnings
        self._take(self._problem.updated(changes))
        return [warning for warning in self.warnings if warning not in before]

    def solve(
        self,
        beta: float | None,
        start: Start | None,
        show: bool,
        last: bool,
        estimate: bool = True,
        control_error: float = 0.0,
    ) -> Outcome:
        """Solve for the problem's β or for another, and perhaps show the progress on rank 0.

        The `last` solve frees the matrices, so that the estimates can have their memory. See
        `SolverOptions` for the `control_error`.
        """
        model = self.model
        comm = model.spaces.comm
        beta = model.beta if beta is None else float(beta)
        progress = Progress(show, comm)
        progress.say(f"{_size(model)} on {comm.size} rank(s)")
        options = self._options.with_petsc_choices()
        if not model.problem.bounds.everywhere:  # Its peaks have to settle to four digits.
            options = replace(options, control_error=control_error)
        result = self._optimize(Request(beta, options, progress), start)
        if last:
            del self._problem
        collect_garbage(comm)

        numbers = (result.state, result.control, list(result.costs.values()))
        if global_any(comm, ~np.isfinite(np.concatenate(numbers))):
            result = replace(result, failure=result.failure or "the result is not finite")
        found = assess(model, result, beta, self._options.prefix, self.warnings, estimate)
        return Outcome(
            model, *found, beta, tuple(progress.history), tuple(progress.route), self.warnings
        )

    def _optimize(self, request: Request, start: Start | None) -> Result:
        """Solve, and again for as long as a result calls for other constraints."""
        problem = self._problem
        exchange = self._exchange(request.options.tolerance)
        problem.forget_revisions()
        result = self._minimize(request, start)
        while result.failure is None and problem.revise(result, request.beta, exchange):
            request.progress.say("The state passes a bound. Solving again.")
            start = Start(result.state, result.control, error=_REVISED)
            if exchange is None or not exchange.is_within_bounds:
                result = self._minimize(request, start)
            elif (polished := self._polish(request, start)) is not None:
                result = polished
            else:
                break
        return problem.finish(result, request.beta)

    def _polish(self, request: Request, start: Start) -> Result | None:
        """Solve if that goes well. Rows at nearly the same point can be too much for the solver."""
        most = min(request.options.max_iterations, _POLISHING_STEPS)
        request = request._replace(options=replace(request.options, max_iterations=most))
        try:
            result = self._minimize(request, start)
        except (ConvergenceError, InfeasibleError):
            return None
        return None if result.failure else result

    def _exchange(self, tolerance: float) -> Exchange | None:
        """Return what bounds the state between the nodes, if the user or the aim asks for that."""
        error, heeds_peaks, only_measures = self._aim
        share = _OF_AIM * error if heeds_peaks else np.inf
        if self.model.problem.bounds.everywhere:
            allowed = Allowed(_ROUGHLY, _ROUGHLY) if only_measures else Allowed()
            return Exchange(self.model, tolerance, Allowed(*(min(v, share) for v in allowed)))
        if heeds_peaks and self.model.problem.time is None:
            return Exchange(self.model, tolerance, Allowed(share, share, share))
        return None

    def _minimize(self, request: Request, start: Start | None) -> Result:
        """Solve, with a round for each set of tangents if some constraints are not linear."""
        problem = self._problem
        if not problem.convex:
            return self._with_linear_rows(request, start)
        options = request.options
        tuning = options.tuning.nonlinear
        distance = 1.0
        enough = 1.0
        for number in range(1, min(tuning.max_rounds, options.max_iterations) + 1):
            enough = min(tuning.round_tightening * enough, distance**tuning.round_order)
            tolerance = max(options.tolerance, enough)
            error = options.control_error * tuning.round_tightening ** ((number - 1) / 2)
            own = replace(options, tolerance=tolerance, control_error=error)
            try:
                result = self._with_linear_rows(request._replace(options=own), start)
            except (InfeasibleError, NotConvexError):
                problem.convex.confirm_conflict()
                raise
            if result.failure is not None:
                return result
            distance = problem.approximate(result)
            request.progress.say(f"Round {number}: the tangents are off by {distance:.1e}")
            result = replace(result, residual=max(result.residual, distance))
            is_good_enough = result.solver_error > 0 and distance < FEASIBLE
            if result.residual <= options.tolerance or is_good_enough:
                return result
            start = problem.convex.start(result)
        failure = f"the constraints are off by {distance:.1e} after {number} rounds of tangents"
        return replace(result, failure=failure)

    def _with_linear_rows(self, request: Request, start: Start | None) -> Result:
        """Solve, and once more without the start if a nonlinear problem seems infeasible from it.

        Newton's method proves a conflict only near where it ends. From a start that is far past the
        bounds, it can end at one that a start of its own avoids.
        """
        begun = self._problem.begin(request.beta, start)
        if self.model.nonlinearity is None:
            return self._problem.minimize(request, begun)
        try:
            return SequentialQuadratic(self._problem, request).run(begun)
        except InfeasibleError:
            if start is None:
                raise
        return self._with_linear_rows(request, None)

    def _take(self, problem: DiscreteProblem) -> None:
        self._problem = problem
        self.model = problem.model
        self.warnings = tuple(problem.warnings)


def _size(model: Model) -> str:
    time = model.problem.time
    unknowns = f"{model.spaces.unknowns:,} unknowns"
    return unknowns if time is None else f"{unknowns} in each of {time.steps:,} steps,"
