"""The programmes of a `Chain`, by the interior point loop. Nothing here is collective."""

from collections.abc import Iterator
from itertools import islice

from mpi4py import MPI

import numpy as np

from wgocp.core.arrays import Array
from wgocp.core.errors import LinearSolveError, NotConvexError
from wgocp.optimize.boxes import excess
from wgocp.optimize.infeasibility import OUT_OF_REACH, Conflict, farkas_margin
from wgocp.optimize.interior.iterate import Iterate, PathStart
from wgocp.optimize.interior.loop import interior_point
from wgocp.optimize.kkt.conditions import NOMINAL_COST
from wgocp.optimize.kkt.interface import KKTSystem, NewtonSolution, require_finite_step
from wgocp.optimize.objective import NOT_CONVEX
from wgocp.optimize.projected.chain import Chain
from wgocp.optimize.reduced.model import Subproblem
from wgocp.optimize.tuning import ProjectionTuning

_SHIFTS = (1e-15, 1e-13, 1e-11, 1e-9)  # Of the pivots, which rounding may have made negative.
_PROXIMAL = 1e-14  # Of a control's weight. It keeps the matrix regular where the cost is flat.
_LEAST_SHARE = 1e-3  # No control counts as less than this part of one that would make the state.


@np.errstate(divide="ignore", invalid="ignore")  # A step that is not finite ends it, with an error.
def minimize_chain(
    chain: Chain, task: Subproblem, units: Array, tuning: ProjectionTuning
) -> tuple[Array | None, Array]:
    """Do what `ReducedModel.minimize` does, given the value of each control that moves y by one."""
    iterate = _ChainIterate(chain, task, units, tuning)
    if not task.forces.any() and iterate.defect() == 0:  # It may have no size to converge against.
        return task.start, task.forces
    best = np.inf
    idle = 0
    try:
        for step in islice(interior_point(iterate, 0.0), tuning.max_interior_steps):
            idle = 0 if step.residual < best / 2 else idle + 1
            best = min(best, step.residual)
            is_rounding = step.residual <= tuning.noise and idle >= tuning.idle_steps
            if step.residual <= task.error or is_rounding:
                return iterate.landed()
    except Conflict as conflict:
        return None, conflict.forces
    raise LinearSolveError("the steps on the small model do not converge")


class _ChainSystem(KKTSystem):
    def __init__(self, chain: Chain, weights: Array) -> None:
        self._chain = chain
        self._least = _PROXIMAL * weights

    def update(self, penalty: Array) -> None:
        on_rows, on_controls = np.split(penalty, [self._chain.rows])
        if not any(self._chain.factor(on_rows, on_controls + self._least, s) for s in _SHIFTS):
            raise NotConvexError(NOT_CONVEX)

    def solve(
        self, residual: Array, force: Array, multipliers: Array, rtol: float
    ) -> NewtonSolution:
        chain = self._chain
        d = chain.solve(-residual - chain.on_controls(force[: chain.rows]) - force[chain.rows :])
        require_finite_step(MPI.COMM_SELF, d)
        return NewtonSolution(d, np.concatenate([chain.row_values(d), d]))


class _ChainIterate(Iterate):
    """A change d in the controls. Its values are the rows R d, and then d."""

    def __init__(
        self, chain: Chain, task: Subproblem, units: Array, tuning: ProjectionTuning
    ) -> None:
        steps = chain.shape[0]
        self._chain = chain
        self._task = task
        self._units = units
        whole = np.tile(units, steps)
        self._unit_energy = abs(whole @ chain.times(whole)) + chain.diagonal @ whole**2
        self._unit_energy = self._unit_energy or abs(task.gradient) @ whole / (task.size or 1) or 1
        self._weights = self._unit_energy / steps / whole**2
        self._weakening = 1.0
        self._growth = tuning.error_growth
        rows = [np.full(chain.rows, -np.inf), task.limits]
        system = _ChainSystem(chain, self._weights)
        super().__init__(MPI.COMM_SELF, np.hstack([rows, task.room]), system, tuning.interior_point)
        self._move_to(task.start)

    def free_steps(self) -> Iterator[float]:
        nothing = np.zeros_like(self.values)
        while not np.isfinite(self.bounds).any():
            step = self.newton(nothing, nothing, 0.0).step
            self.move(step)
            yield self.predicted_error(step, 0.0)

    def defect(self) -> float:
        """Return the violation or, if that is more, the relative step by a diagonal Hessian."""
        stiffness = self._chain.diagonal + NOMINAL_COST * self._weights
        move = np.clip(self._d - self._slope() / stiffness, *self._task.room) - self._d
        return max(self.predicted_error(move, 0.0), self.violation())

    def start(self) -> PathStart:
        """Stay at a start that is good, with the error that its defect suggests."""
        error = self.tuning.guess_caution * self.defect()
        self._error = np.clip(error, self.tuning.least_guess_error, 1)
        if self._error == 1 and not self._chain.rows:
            self._approach_minimum()
        slope = self._slope()
        is_held = self._d == np.where(slope > 0, *self._task.room)
        self._guess = np.concatenate([self._task.forces, -slope * is_held]) * (self._error < 1)
        self._gap = self._error**2 * self.energy()
        return PathStart(self._gap, self._error, self._guess)

    def move(self, step: Array) -> None:
        self._move_to(self._d + step)

    def sizes(self) -> Array:
        return self._sizes

    def energy(self) -> float:
        u = self._task.controls + self._d
        along = abs(u @ self._chain.times(u)) + abs(self._task.gradient @ self._d)
        work = abs(self.residual) @ abs(u)
        return along + work + self._unit_energy * (_LEAST_SHARE * self._swing) ** 2

    def margins(self, error: float) -> Array:
        """Return margins that put each bound with a known force on the central path."""
        widths = self.bounds[1] - self.bounds[0]
        sizes = np.minimum(self._sizes, np.where(widths > 0, widths, np.inf))
        margins = min(error, self.tuning.first_slack) * sizes
        product = self._gap / np.isfinite(self.bounds).sum()
        return margins / (1 + margins * abs(self._guess) / product)

    def restart(self) -> Array:
        self._error = min(self._growth * self._error, 1.0)
        self._gap *= self.tuning.gap_growth
        return np.maximum(self.margins(self._error), 2 * abs(excess(self.values, self.bounds)))

    def caps(self, multipliers: Array) -> Array:
        steps = self._chain.shape[0]
        pressure = abs(multipliers[: self._chain.rows]).sum() / self._swing
        growth = 1 + pressure / self._unit_energy
        of_rows = self._weakening * self.tuning.state_cap * self._unit_energy / steps
        of_controls = self.tuning.control_cap * self._weights
        return growth * np.concatenate([np.full(self._chain.rows, of_rows), of_controls])

    def weaken_proximal_terms(self) -> None:
        self._weakening = min(self.tuning.weakening * self._weakening, self.tuning.max_weakening)

    def predicted_error(self, predictor: Array, gap: float) -> float:
        return float(abs(predictor / self._sizes[self._chain.rows :]).max())

    def require_feasible(self, last_step: Array) -> None:
        chain = self._chain
        far = OUT_OF_REACH * self._sizes[chain.rows :]
        room = np.clip(self._task.room, -far, far)
        beyond = excess(self.values, self.bounds)[: chain.rows]
        for forces in (beyond, self.multipliers[: chain.rows]):
            level = float(forces @ self._task.limits)
            if farkas_margin(self.comm, chain.on_controls(forces), level, room) > 0:
                raise Conflict(forces, None)

    def landed(self) -> tuple[Array, Array]:
        """Return d, exactly on the bounds that hold it, and the forces of the rows."""
        rows = self._chain.rows
        slacks = abs(self.bounds - self.values) / self._sizes
        forces = self.multipliers * self._sizes / self.energy() * len(self._d)
        is_held = np.array([-forces, forces]) > slacks
        d = np.select(list(is_held[:, rows:]), list(self._task.room), self._d)
        return np.clip(d, *self._task.room), (self.multipliers * is_held[1])[:rows]

    def _slope(self) -> Array:
        """Return the Lagrangian's gradient, under the forces that were guessed."""
        return self.residual + self._chain.on_controls(self._task.forces)

    def _approach_minimum(self) -> None:
        """Take a step without the bounds, which a nominal cost keeps short, and clip it."""
        penalty = NOMINAL_COST * self._weights
        step = self.newton(penalty, np.zeros_like(penalty), 0.0).step
        self._move_to(np.clip(self._d + step, *self._task.room))

    def _move_to(self, d: Array) -> None:
        chain = self._chain
        task = self._task
        self._d = d
        self.values = np.concatenate([chain.row_values(d), d])
        self.residual = task.gradient + chain.times(d)
        self.cost = float(d @ (task.gradient + self.residual)) / 2
        peaks = abs(task.controls + d).reshape(chain.shape).max(axis=0)
        self._swing = task.size or (peaks / self._units).max() or 1.0
        of_controls = np.maximum(peaks, _LEAST_SHARE * self._swing * self._units)
        of_rows = np.full(chain.rows, self._swing)
        self._sizes = np.append(of_rows, np.tile(of_controls, chain.shape[0]))
