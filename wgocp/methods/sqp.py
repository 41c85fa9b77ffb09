"""Sequential quadratic programming: Newton's method for the optimality conditions.

Each step linearises the state equation, adds its curvature to the cost, and solves that problem
with all its constraints. So the nonlinear conditions fail only by what the linearisation leaves out
of the state equation and of its adjoint, and those two defects decide when to stop. See Nocedal and
Wright, Numerical Optimization (2006), chapter 18.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from wgocp.core.arrays import Array, dot, global_max, global_min, max_norm, ratio
from wgocp.core.errors import ConvergenceError, InfeasibleError, NotConvexError
from wgocp.dynamics.newton import MAX_STEPS, NewtonStep, NoHeadway
from wgocp.fem.time_model import TimeModel
from wgocp.methods.descent import LineSearch
from wgocp.methods.discrete_problem import DiscreteProblem
from wgocp.methods.interface import Request, Result, Start
from wgocp.optimize.options import SolverOptions

_ROUGH_DEFECT = 1e-6  # What a result whose controls need not be exact may leave of the equation.
_TIGHTENING = 0.3  # Of the error allowed in each step's controls, whose noise would keep a defect.
_ADJOINT_FLOOR = 1e-4  # Where β = 0, the adjoint gains this share of its size for a flat target.


class SequentialQuadratic:
    """The steps from the base of a linearised problem to a local minimum. All is collective."""

    def __init__(self, problem: DiscreteProblem, request: Request) -> None:
        self._problem = problem
        self._dynamics = problem.dynamics
        self._request = request
        self._tuning = request.options.tuning.nonlinear
        self._say = request.progress.say
        self._has_positive_beta = problem.has_positive_beta(request.beta)
        self._defect = self._best_defect = self._last_size = np.inf
        self._start: Start | None = None
        self._adjoint: Array | None = None
        self._is_convex = True  # Whether the cost has only the convex part of the curvature.
        self._whole_below = self._tuning.near_defect  # The defect below which it gets all of it.
        self._short_steps = 0
        self._damping = 0.0
        self._is_marching = False  # Whether each base is the true state of its controls.
        self._conflict: InfeasibleError | None = None  # Why the last step had wider bounds.

    def run(self, start: Start | None) -> Result:
        """Iterate from the controls of a start, or else from the least ones.

        Raises:
            InfeasibleError: If the steps settle at a state that cannot meet the bounds.
        """
        tolerance = self._request.options.tolerance
        least_defect = self._tuning.least_defect
        if self._request.options.control_error:
            least_defect = max(least_defect, _ROUGH_DEFECT)
        self._start = start
        if start is not None and start.control is not None:
            self._defect = min(start.error, 1.0)
        result = None
        for number in range(1, min(MAX_STEPS, self._request.options.max_iterations) + 1):
            options = self._loosened(number)
            try:
                result = replace(self._minimize(options), newton_steps=number)
            except ConvergenceError as error:
                if result is None:
                    raise
                return self._failed(result, str(error), number)
            if result.failure is not None or result.adjoint is None:
                return self._failed(result, result.failure or result.inaccuracy or "", number)

            step = NewtonStep(self._dynamics, result.state, result.control)
            self._measure(step, result, result.adjoint)
            self._say(f"Newton step {number}: nonlinear residual {self._defect:.1e}")
            is_solved = options.tolerance == tolerance or result.meets(tolerance)
            result = replace(result, residual=max(result.residual, self._defect))
            is_solved &= self._defect <= max(tolerance, least_defect)
            if self._conflict is None and is_solved:
                return result
            if self._conflict is not None and step.size < self._tuning.infeasible_step:
                break
            try:
                self._advance(step, result)
            except NoHeadway as stalled:
                return replace(result, failure=str(stalled))
        if self._conflict is not None or result is None:
            raise _with_caveat(self._conflict)
        failure = f"the nonlinear residual is {self._defect:.1e} after {number} Newton steps"
        return replace(result, failure=failure)

    def _failed(self, result: Result, cause: str, number: int) -> Result:
        """Name the range of the base too, which may have left that in which the laws make sense."""
        comm = self._dynamics.comm
        base = self._dynamics.base
        span = f"from {global_min(comm, base):.4g} to {global_max(comm, base):.4g}"
        return replace(
            result, failure=f"{cause.rstrip('.')}, in Newton step {number}, at a state {span}"
        )

    def _loosened(self, number: int) -> SolverOptions:
        """Return the options for a step, which will leave about the square of the last defect.

        They never loosen again, or the solver's own noise could keep all later steps short.
        """
        options = self._request.options
        options = replace(options, control_error=options.control_error * _TIGHTENING**number)
        defect = min(self._defect, self._best_defect)
        tolerance = min(self._tuning.loosest_tolerance, defect**2 / 10)
        is_worth_it = tolerance > 100 * options.tolerance
        return replace(options, tolerance=tolerance) if is_worth_it else options

    def _minimize(self, options: SolverOptions) -> Result:
        """Solve with the whole curvature if that works, or else with its convex part."""
        if not self._is_convex:
            with suppress(NotConvexError, ConvergenceError):
                result = self._within_bounds(options)
                if result.failure is None:
                    return result
            self._say("Leaving out the concave part of the curvature.")
            self._is_convex = True
            self._whole_below = self._defect / self._tuning.retry_factor
            dynamics = self._dynamics
            self._problem.linearize(dynamics.base, dynamics.base_control, self._adjoint)
        return self._within_bounds(options)

    def _within_bounds(self, options: SolverOptions) -> Result:
        """Solve, with wider bounds on the state if need be: the linearisation may be at fault."""
        request = self._request._replace(options=options)
        widenings = 0
        self._conflict = None
        while True:
            try:
                return self._problem.minimize(request, self._start)
            except InfeasibleError as error:
                self._conflict = self._conflict or error.with_traceback(None)
                if request.margin == np.inf:
                    raise _with_caveat(self._conflict) from None
                miss = error._miss
            if miss is None or widenings == self._tuning.max_widenings:
                miss = np.inf
            request = request._replace(margin=self._tuning.widening * (request.margin + miss))
            widenings += 1
            self._say("The linearised equation cannot meet the bounds. Widening them.")

    def _measure(self, step: NewtonStep, result: Result, p: Array) -> None:
        """Find the greatest relative defect: of the state, the adjoint or a transfer's slope."""
        dynamics = self._dynamics
        y = result.state
        u = result.control
        size = dynamics.norm(p)
        if not self._has_positive_beta:  # Then the targets may be met, and the adjoint is noise.
            beta = self._request.beta
            level = np.full_like(y, dynamics.model.level)
            at_y, at_level = (self._problem.gradients(v, u, beta)[0] for v in (y, level))
            for_flat_target = dynamics.response(at_y - at_level, transposed=True)
            size += _ADJOINT_FLOOR * dynamics.norm(for_flat_target)
        with np.errstate(all="ignore"):
            on_state, on_controls = dynamics.curvature_forces(y, u)
            left = dynamics.adjoint_remainder(y, u, p) + on_state
            of_adjoint = ratio(dynamics.norm(dynamics.response(left, transposed=True)), size)
            defects = [step.defect(), of_adjoint]
        if dynamics.model.controls.has_transfer:
            true, linear = (dynamics.control_slopes(each, p) for each in (y, dynamics.base))
            error, slope = (max_norm(dynamics.comm, v) for v in (true - linear - on_controls, true))
            defects.append(min(ratio(error, slope), step.size))
        if result.nonconformity is not None:  # Those test the conforming forms, not its own.
            defects.append(step.size * min(ratio(step.size, self._last_size), 1))
        self._defect = max(np.inf if np.isnan(each) else each for each in defects)
        self._best_defect = min(self._best_defect, self._defect)
        self._last_size = step.size

    def _advance(self, step: NewtonStep, result: Result) -> None:
        """Go as far as the equation and the Lagrangian allow, and linearise there."""
        descent = LineSearch(self._problem, self._request, step, result)
        length, true_state = self._length(step, descent)
        p = result.adjoint
        assert p is not None
        self._adjoint = p if self._adjoint is None else self._adjoint + length * (p - self._adjoint)
        self._is_convex = length < 1 or self._defect > self._whole_below
        linearize = partial(self._problem.linearize, adjoint=self._adjoint, convex=self._is_convex)
        if true_state is None:
            length = step.take(length, linearize)
        else:
            linearize(true_state, self._dynamics.base_control + length * step.control_change)
        self._damp(step, length, descent.energy)
        if length < 1:
            self._say(f"Taking {length:.2g} of that step.")
            self._defect = np.inf

        # With a contact, the state–adjoint method is only as accurate as a mesh needs. So it gets
        # one only if the caller's start had one.
        had_contact = self._start is not None and self._start.contact is not None
        contact = result.contact if had_contact or result.nonconformity is not None else None
        start = result.as_start(np.sqrt(result.residual))._replace(contact=contact, row_forces=None)
        self._start = start if self._defect < self._tuning.near_defect else None

    def _length(self, step: NewtonStep, descent: LineSearch) -> tuple[float, Array | None]:
        """Return a length, with the true state there once straight steps in time fall short."""
        model = self._dynamics.model
        if not isinstance(model, TimeModel) or self._defect < self._tuning.straight_below:
            return descent.length(), None
        if not self._is_marching and model.storage.is_linear:
            with suppress(NoHeadway):
                length = descent.length()
                if length >= self._tuning.least_straight or step.length() > length:
                    return length, None
        must_fall = self._is_marching
        self._is_marching = True
        try:
            return descent.along_true_states(must_fall)
        except ConvergenceError as error:
            raise NoHeadway(str(error).removeprefix("No convergence: ").rstrip(".")) from None

    def _damp(self, step: NewtonStep, length: float, energy: float) -> None:
        """If steps keep being cut short, add the stiffness that would have made the last so short.

        As in Levenberg and Marquardt's method, that holds back what the model leaves nearly free,
        and lets the rest move in full.
        """
        tuning = self._tuning
        if length == 1:
            self._damping /= tuning.damping_decay
        else:
            self._short_steps += 1
        if length < 1 and self._short_steps > tuning.undamped_steps and energy > 0:
            stiffness = energy / dot(self._dynamics.comm, step.change, step.change)
            self._damping += stiffness * (1 / max(length, 1 / tuning.damping_growth) - 1)
        if self._damping:
            self._dynamics.damp(self._damping)


def _with_caveat(conflict: InfeasibleError | None) -> InfeasibleError:
    """Return the error of a conflict, with the caveat that it is proved only locally."""
    return InfeasibleError(
        f"{conflict} That holds near the state at which Newton's method ends, so another start may "
        "find a solution."
    )
