"""A primal–dual interior point method for a `ControlProgram`.

It goes all the way, and hands over to no active set method. On a plateau of contact there are more
active bounds than controls, so that an active set is neither unique nor easily found.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from wgocp.core.arrays import Array, dot, global_any, global_sum, max_norm
from wgocp.core.errors import InputError, LinearSolveError
from wgocp.core.matrices import diagonal_of, multiply
from wgocp.optimize.barrier import Barrier
from wgocp.optimize.control_program import ControlProgram
from wgocp.optimize.optimality_system import OptimalitySystem
from wgocp.optimize.program import ActiveSet, Step

_CAP = 1e13  # The greatest penalty on a control, over its stiffness.
_HOLD = 1e3  # The same ratio for the first point. It took the fewest steps on random problems.
_MARGIN = 0.05  # The first slack, as a fraction of the size of y or u.
_STUCK = 0.5  # A violation that keeps this part of itself in a step may be there for good.
_SHORT = 0.1  # Steps below this length show that the path was taken up with too small a gap.
_FURTHER, _MOST_RESTARTS = 100, 15  # The growth of that gap at a restart, and how often it grows.
_FLOOR = 1e-6  # If y or u is held at zero, errors are relative to this part of the unbounded one.
_ROUNDING = 1e-7  # With a tolerance of 1e-8, this asks u for ten times the error of rounding y.

# The relative errors that Newton steps may have.
_PREDICTOR, _CORRECTOR, _UNBOUNDED = 1e-2, 1e-3, 1e-5


class PrimalDual:
    """An iterate, and the steps that move it to the solution. All methods are collective.

    Attributes:
        x: The state and the control.
        adjoint: The multiplier p of the state equation, in the Lagrangian J + p·(A y − B u − f).
        multipliers: Those of the bounds, positive at an upper one.
        cost: The objective.
    """

    def __init__(self, program: ControlProgram, system: OptimalitySystem) -> None:
        self._program, self._constraints, self._system = program, program.constraints, system
        self._comm, self._bounds = program.constraints.comm, program.constraints.bounds
        self._floors, self._least_cost = np.zeros(2), 0.0  # From the minimiser without bounds.
        self._iterations = 0
        self.multipliers = np.zeros_like(program.weights)
        self.adjoint = np.zeros_like(program.mobility)
        self._move_to(np.zeros_like(program.weights))
        if not math.isfinite(self.cost + global_sum(self._comm, self._residual)):
            raise InputError("The cost is not finite: some of the data are NaN or too large.")

    def steps(self, guess: Array | None) -> Iterator[Step]:
        """Move toward the solution for as long as steps are drawn.

        The residual of a step is the greatest of three ratios: Newton's step toward a zero gap, and
        the violation of the bounds, to the size of y and of u; and the duality gap to the energy.

        Args:
            guess: A point to start from, if the bounds turn out to matter.

        Raises:
            Conflict: If the constraints cannot all hold.
            LinearSolveError: If a step cannot be found.
        """
        nothing = np.zeros_like(self.x)
        self._move(self._newton(nothing, nothing, _UNBOUNDED)[0])
        self._floors, self._least_cost = _FLOOR * self._norms(self.x), self.cost
        while not self._violation():  # Iterative refinement of the minimiser without bounds.
            step, _ = self._newton(nothing, nothing, _UNBOUNDED)
            self._move(step)
            yield self._report(max(self._relative(step), self._violation()), changes=0)
        yield from self._barrier_steps(guess)

    def land(self, tolerance: float) -> ActiveSet:
        """Put each unknown that is within `tolerance` of a bound on it, and return that set."""
        lower, upper = self._bounds
        reach = tolerance * self._constraints.spread(*self._sizes())
        below, above = self.x <= lower + reach, self.x >= upper - reach
        below &= ~above | (self.multipliers < 0)
        active_set = np.where(below, -1, above).astype(np.int8)
        self.multipliers = np.where(active_set * self.multipliers > 0, self.multipliers, 0.0)
        self._move_to(np.where(below, lower, np.where(above, upper, self.x)))
        return active_set

    def _barrier_steps(self, guess: Array | None) -> Iterator[Step]:
        """Follow the central path, and take it up again further out whenever the steps jam."""
        stiffness = self._program.weights + np.pad(self._program.response, (len(self.adjoint), 0))
        if guess is None:
            self._approach_bounds(stiffness)
        else:
            self._move_to(guess)
        gap, margin = self._energy(), _MARGIN
        for _ in range(_MOST_RESTARTS):
            slack = margin * self._constraints.spread(*self._sizes())
            barrier = Barrier(self._comm, self._bounds, self.x, slack, gap)
            yield from self._follow(barrier, stiffness)
            gap, margin = _FURTHER * max(gap, barrier.gap()), max(_MARGIN, 2 * self._violation())
        raise LinearSolveError("the interior point steps stay short")

    def _follow(self, barrier: Barrier, stiffness: Array) -> Iterator[Step]:
        """Take Mehrotra's steps, until two in a row are short and leave a bound violated."""
        constraints, active = self._constraints, np.zeros(len(self.x), bool)
        cap, short_steps = constraints.spread(self._system.cap, _CAP) * stiffness, 0
        while short_steps < 2:
            violation = self._violation()
            predictor = barrier.direction(self.x, cap, partial(self._newton, rtol=_PREDICTOR))
            distance = max(self._relative(predictor.step), violation)
            residual = max(distance, barrier.true_gap(self.x) / self._energy())
            solve = partial(self._newton, rtol=_CORRECTOR)
            direction = barrier.direction(self.x, cap, solve, predictor)
            barrier.advance(direction)
            self._move(direction.length * direction.step)
            self.multipliers = barrier.multipliers()
            if (left := self._violation()) > _STUCK * violation:
                self._require_feasible(direction.step)
            short_steps = short_steps + 1 if left and direction.length < _SHORT else 0
            before, active = active, barrier.multipliers(direction) != 0
            yield self._report(residual, int(global_sum(self._comm, active != before)))

    def _require_feasible(self, step: Array) -> None:
        """Try the adjoint, its last change and that of the multipliers alone as certificates."""
        constraints = self._constraints
        sizes = constraints.spread(*self._sizes())
        for candidate in (self.adjoint, step[len(self.x) :]):
            constraints.require_feasible(candidate, sizes)
        self._program.try_multipliers(-constraints.split(self.multipliers)[0], sizes)

    def _approach_bounds(self, stiffness: Array) -> None:
        """Pull what passes a bound toward it, so that the cost shows the price of the bounds.

        If some control does, all are held near their clipped values, or else others would stand in.
        """
        excess = self.x - np.clip(self.x, *self._bounds)
        pull = stiffness * (excess != 0)
        if global_any(self._comm, self._constraints.split(excess)[1]):
            pull += stiffness * self._constraints.spread(0, _HOLD)
        self._move(self._newton(pull, pull * excess, _CORRECTOR)[0])

    def _newton(self, penalty: Array, force: Array, rtol: float) -> tuple[Array, Array]:
        """Return the step in (x, p) under a force and a penalty on x, and its part in x."""
        rhs = -self._residual - np.pad(force, (0, len(self.adjoint)))
        step, iterations = self._system.solve(penalty, rhs, rtol)
        self._iterations += iterations
        if global_any(self._comm, ~np.isfinite(step)):
            raise LinearSolveError("a Newton step is not finite")
        return step, step[: len(self.x)]

    def _move(self, step: Array) -> None:
        self.adjoint = self.adjoint + step[len(self.x) :]
        self._move_to(self.x + step[: len(self.x)])

    def _move_to(self, x: Array) -> None:
        self.x, (self.cost, gradient) = x, self._program.evaluate(x)
        stationarity = gradient + self._constraints.apply_transpose(self.adjoint)
        self._residual = np.concatenate([stationarity, self._constraints.residual(x)])

    def _report(self, residual: float, changes: int) -> Step:
        iterations, self._iterations = self._iterations, 0
        return Step(self.cost, residual, changes, iterations)

    def _norms(self, x: Array) -> Array:
        """Return the maximum norm of y, and the weighted root mean square of u."""
        comm, (y, u) = self._comm, self._constraints.split(x)
        weights = self._constraints.split(self._program.weights)[1]
        mean_square = dot(comm, weights, u**2) / global_sum(comm, weights)
        return np.array([max_norm(comm, y), np.sqrt(mean_square)])

    def _sizes(self) -> Array:
        """Return the norms of the iterate, with floors: a state may need no control, or be zero."""
        y, _ = self._constraints.split(self.x)
        on_state, on_control = self._constraints.split(self._program.weights)
        rounding = np.sqrt(dot(self._comm, on_state, y**2) / global_sum(self._comm, on_control))
        sizes = self._norms(self.x) + self._floors + [0, _ROUNDING * rounding]
        return np.maximum(sizes, np.finfo(float).tiny ** 0.25)

    def _energy(self) -> float:
        """Return the cost of the control, and of keeping the bounds."""
        total_weight = global_sum(self._comm, self._constraints.split(self._program.weights)[1])
        return total_weight * self._sizes()[1] ** 2 + abs(self.cost - self._least_cost)

    def _relative(self, step: Array) -> float:
        """Return the size of a step. A constant that nothing determines is noise, and left out."""
        undetermined, stiffness = self._program.undetermined, self._constraints.stiffness
        if global_any(self._comm, undetermined):
            y, _ = self._constraints.split(step := step.copy())
            y[undetermined] = (multiply(stiffness, y) / diagonal_of(stiffness))[undetermined]
        return float((self._norms(step) / self._sizes()).max())

    def _violation(self) -> float:
        excess = self.x - np.clip(self.x, *self._bounds)
        return max_norm(self._comm, excess / self._constraints.spread(*self._sizes()))
