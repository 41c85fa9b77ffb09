"""Minimising in the controls alone, with only those bounds on the state that turn out to matter.

With S = A⁻¹B, the state is an affine function of u, and each of its bounds is a dense row of S.
Few of those bounds bind, so each step solves a model programme with only the rows that earlier
steps violated. The state and the Lagrangian's gradient are true ones, so the steps converge to the
exact solution even if the model's Hessian and rows are approximations.

This is an exchange method, as in Hettich and Kortanek,
Semi-infinite programming: theory, methods, and applications (1993).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from wgocp.core.arrays import Array, dot, max_norm
from wgocp.core.errors import LinearSolveError
from wgocp.optimize.boxes import ActiveSet, greatest_gain
from wgocp.optimize.infeasibility import Conflict, conflict_of, farkas_margin
from wgocp.optimize.objective import require_finite
from wgocp.optimize.program import LEVEL_ROUNDING, ControlProgram, Guess, Minimum, Step
from wgocp.optimize.reduced.model import ReducedModel, Subproblem
from wgocp.optimize.reduced.working_set import WorkingSet
from wgocp.optimize.tuning import ReducedTuning

_NEGLIGIBLE = 0.1  # A violation below this part of the tolerance adds no row.
_WIDENING = 1.05  # The miss that an error reports is within this factor of the least one.
_CANCELLED = 1e-8  # In a certificate, an unbounded control's sum is zero if it cancels this far.
_ROUNDING = 1e-13  # Of the greatest force.
_COST_FLOOR = 1e-11  # A cost of the controls below this part of yᵀH y and J is lost in rounding.
_SIZE_FLOOR = 1e-5  # The controls may cancel the first state. This part of it still counts.


class _Dual(NamedTuple):
    """Some forces of the rows, with the true adjoint and the Lagrangian's gradient for them."""

    forces: Array
    adjoint: Array
    slope: Array


class ConstraintGeneration:
    """An iterate, and the steps that move it to the solution. All methods are collective."""

    def __init__(
        self,
        program: ControlProgram,
        model: ReducedModel,
        tuning: ReducedTuning,
        guess: Guess | None,
        say: Callable[[str], None],
    ) -> None:
        """Start from the controls of a guess, or else from the least ones."""
        self._say = say
        self._program = program
        self._model = model
        self._tuning = tuning
        self._comm = program.comm
        self._held = WorkingSet(program, model, None if guess is None else guess.multipliers)
        self._box = program.constraints.split(program.constraints.bounds)[1]
        self._u = np.clip(0 if guess is None else guess.control, *self._box)
        self._y = program.equation.state_of(self._u)
        self._outputs = program.outputs(self._y, self._u)
        self._dual: _Dual | None = None
        self._widening = 0.0  # Of the bounds on the state, since they are known to conflict.
        self._conflict = Conflict(np.empty(0), 0.0)

    def steps(self, tolerance: float) -> Iterator[Step]:
        """Move toward the solution for as long as steps are drawn.

        The residual is the greatest of four ratios: the step to the size of y, and to that of u in
        the norm of its cost; the violation of the bounds; and the duality gap to the cost.

        Raises:
            Conflict: If the constraints cannot all hold.
            LinearSolveError: If the steps make no headway.
        """
        comm = self._comm
        held = self._held
        correction = self._outputs  # No solve has refined the first state yet.
        least_size = 0.0
        best = np.inf
        idle = 0
        for number in range(self._tuning.max_steps):
            was_active = held.forces > 0
            self._evaluate(by_model=number == 0)
            least_size = least_size or _SIZE_FLOOR * max_norm(comm, self._outputs)
            d, effect = self._step(tolerance, self._model.first_error if number == 0 else 0.0)
            gap = self._gap()
            self._move(d, effect)

            size = self._size(self._outputs) + least_size or np.finfo(float).tiny
            change = max_norm(comm, correction + effect) / size
            violation = held.violation(self._outputs) / size
            residual = max(change, violation, self._relative(d), gap)
            has_grown = len(held) > len(was_active)
            is_final = self._model.is_cheap or not has_grown
            if is_final and (self._conflict.miss or 0.0) > tolerance * size / 2:
                raise self._conflict
            changes = np.pad(was_active, (0, len(held) - len(was_active))) != (held.forces > 0)
            cost = self._cost + dot(comm, d, self._gradient + self._model.times(d) / 2)
            yield Step(cost, residual, int(changes.sum()), 0)

            idle += 1
            if has_grown or residual < best / 10:
                best = residual
                idle = 0
            if idle == self._tuning.patience:
                break
            del effect  # In time, it is as large as the states of all steps.
            is_due = self._model.is_cheap or residual < self._tuning.refresh_below
            correction = self._correct_state() if is_due else np.zeros_like(self._outputs)
        raise LinearSolveError("the steps in the controls alone make no headway")

    def minimum(self, tolerance: float) -> Minimum:
        """Return the iterate, whose state is right to a relative tolerance."""
        program = self._program
        dual = self._dual
        forces = self._held.forces
        is_stale = dual is None or len(dual.forces) < len(forces)
        if dual is None or is_stale or (abs(forces - dual.forces) > tolerance * forces.sum()).any():
            dual = self._true_dual(*program.objective.evaluate(self._y, self._u)[1:])
        return program.minimum(self._y, dual.adjoint, *self._landed(dual, tolerance))

    def _landed(self, dual: _Dual, tolerance: float) -> tuple[Array, Array, ActiveSet]:
        """Return what `Constraints.land` makes of the iterate."""
        constraints = self._program.constraints
        on_outputs = self._held.on_outputs(self._held.signs * dual.forces)
        multipliers = np.concatenate([on_outputs, -dual.slope])
        reach = constraints.spread(tolerance * self._size(self._outputs), 0)
        return constraints.land(np.concatenate([self._outputs, self._u]), multipliers, reach)

    def _evaluate(self, by_model: bool) -> None:
        """Find the cost, and the gradient that gives the model the Lagrangian's true one."""
        objective = self._program.objective
        energy = objective.state_energy(self._y + self._program.level)
        self._cost, by_y, by_u = objective.evaluate(self._y, self._u)
        require_finite(self._comm, self._cost, by_y, by_u)
        if by_model:
            self._gradient = by_u + self._model.slope(by_y)
        else:
            self._dual = self._true_dual(by_y, by_u)
            self._gradient = self._dual.slope - self._model.on_controls(self._held.forces)
        self._room = self._box - self._u
        self._cost_floor = _COST_FLOOR * (abs(energy) + abs(self._cost))

    def _true_dual(self, by_y: Array, by_u: Array) -> _Dual:
        held = self._held
        near = None if self._dual is None else self._dual.adjoint
        forces = held.on_outputs(held.signs * held.forces)
        adjoint, slope = self._program.pull_back(forces, by_y, near)
        return _Dual(held.forces, adjoint, by_u + slope)

    def _size(self, outputs: Array) -> float:
        return max_norm(self._comm, outputs) + LEVEL_ROUNDING * abs(self._program.level)

    def _step(self, tolerance: float, error: float) -> tuple[Array, Array]:
        """Return a step and its effect on the outputs, and take in the bounds that it violates.

        For as long as there are such bounds, the programmes may have a larger `error`.
        """
        held = self._held
        negligible = _NEGLIGIBLE * tolerance
        size = self._size(self._outputs)
        start = np.zeros_like(self._u)
        error = max(error, negligible)
        while True:
            limits = held.slacks(self._outputs, self._widening)
            task = Subproblem(
                self._gradient, self._room, limits, start, held.forces, self._u, size, error
            )
            d, forces = self._model.minimize(task)
            if d is None:
                self._widen(forces, negligible * self._size(self._outputs))
                continue
            start = d
            held.forces = forces
            effect = self._program.constraints.outputs_of(self._model.effect(d), d)
            reached = self._outputs + effect
            size = self._size(reached)
            most = self._tuning.first_rows * self._program.equation.steps + len(held)
            has_grown = held.take_in(reached, self._widening, negligible * size, most)
            if not has_grown and error > negligible:
                error = negligible
            elif not (has_grown and self._model.is_cheap):
                return d, effect
            self._say(f"holding {len(held):,} bounds on the small model")

    def _move(self, d: Array, effect: Array) -> None:
        """Take a step, and put the controls that it takes to a bound exactly on that."""
        self._u = np.select([d <= self._room[0], d >= self._room[1]], list(self._box), self._u + d)
        self._outputs = self._outputs + effect
        at_nodes = self._program.constraints.split_outputs(self._outputs)[0]
        self._y = self._program.equation.with_nodes(self._y, at_nodes)

    def _correct_state(self) -> Array:
        """Solve for the state of the controls anew, and return the change in the outputs."""
        before = self._outputs
        self._y = self._program.equation.state_of(self._u, near=self._y)
        self._outputs = self._program.outputs(self._y, self._u)
        return self._outputs - before

    def _widen(self, forces: Array, least: float) -> None:
        """Take a Farkas certificate, and widen the state's bounds past the miss that it proves.

        Once the bounds can be met, the last such miss is nearly the least that any control has.
        """
        held = self._held
        forces = forces * (forces > _ROUNDING * forces.max())
        z = self._true_sum(forces)
        is_bounded = np.isfinite(np.where(z > 0, *self._room))
        counts = is_bounded | (abs(z) > _CANCELLED * self._model.magnitudes(forces))
        level = float(forces @ held.slacks(self._outputs, 0.0))
        margin = farkas_margin(self._comm, z * counts, level, self._room)
        on_values = np.concatenate([held.on_outputs(forces), z])
        conflict = conflict_of(self._program.constraints, on_values, margin, np.inf)
        miss = -np.inf if conflict.miss is None else conflict.miss
        wider = max(_WIDENING * miss, least)
        if not (miss >= self._widening - least and wider > self._widening):
            raise LinearSolveError("the bounds seem to conflict, and there is no proof of that")
        self._conflict = conflict
        self._widening = wider
        held.forces = np.zeros_like(forces)

    def _true_sum(self, forces: Array) -> Array:
        """Return the sum of the true rows, each times its force."""
        return self._program.pull_back(self._held.on_outputs(self._held.signs * forces))[1]

    def _relative(self, d: Array) -> float:
        """Return the size of a step beside the controls, in the norm of their cost."""
        diagonal = self._program.objective.control_diagonal
        size = dot(self._comm, diagonal, self._u**2) + self._cost_floor
        return np.sqrt(dot(self._comm, diagonal, d**2) / size) if size else 0.0

    def _gap(self) -> float:
        """Estimate the relative duality gap, independently of the model's solver.

        It is how far the Lagrangian could fall with a diagonal Hessian, plus Σ multiplier × slack.
        """
        held = self._held
        diagonal = self._model.diagonal
        slope = self._gradient + self._model.on_controls(held.forces)
        gap = greatest_gain(self._comm, slope, diagonal, self._program.within_reach(self._room))
        gap += float(held.forces @ abs(held.slacks(self._outputs, self._widening)))
        size = abs(self._cost) + dot(self._comm, diagonal, self._u**2) + self._cost_floor
        return gap / max(size, gap) if gap else 0.0
