"""A point of a smooth programme that keeps the state equation and the controls' own bounds.

So its state is always the one that its controls give, and the steps are Newton's on the reduced
problem. A step is halved until the Lagrangian has done nearly as well as its quadratic model said.
That never happens in a convex quadratic programme, which takes Mehrotra's steps as they are.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from wgocp.core.arrays import Array, dot, global_any, global_max, max_norm
from wgocp.core.errors import InputError, LinearSolveError
from wgocp.linalg.matrices import multiply
from wgocp.optimize.boxes import excess
from wgocp.optimize.interior.iterate import Iterate, PathStart
from wgocp.optimize.nonconvex.program import NoState, SmoothProgram
from wgocp.optimize.nonconvex.scales import group_max, magnitudes, with_adjoint
from wgocp.optimize.nonconvex.shifted import ShiftedSystem
from wgocp.optimize.tuning import NonconvexTuning

_ROUNDING = 1e-13
_OF_LEVEL = 1e-6  # Nothing counts as smaller than this part of what sets its rounding.


class _Trial(NamedTuple):
    x: Array
    cost: float
    values: Array


def inside(controls: Array, box: Array, margins: Array, share: float) -> Array:
    """Return controls that keep a margin to their bounds, or a share of the box if that is less."""
    margins = np.minimum(margins, share * (box[1] - box[0]))
    return np.clip(controls, box[0] + margins, box[1] - margins)


class FeasibleIterate(Iterate):
    """Such a point. All is collective.

    Attributes:
        x: The state and the controls.
        adjoint: That of the last linearisation.
    """

    system: ShiftedSystem

    def __init__(
        self, program: SmoothProgram, system: ShiftedSystem, tuning: NonconvexTuning, x: Array
    ) -> None:
        """Begin at a point that solves the state equation."""
        super().__init__(program.comm, program.bounds, system, tuning.interior_point)
        self._program = program
        self._own_tuning = tuning
        self._trial = self._first = _Trial(x, *program.values(x))
        self.x, self.cost, self.values = self._first
        slopes = program.linearize(x)
        self.adjoint = with_adjoint(program, slopes, slopes.gradient)[0]
        hessian = program.hessian(self.adjoint, self.multipliers)
        self._magnitudes = magnitudes(program, x, self.values, slopes, hessian)
        self._unexplained = 0.0
        self._gain = 1.0

    def free_steps(self) -> Iterator[float]:
        """Take Newton's steps for ever, if there are no constraints."""
        while not global_any(self.comm, len(self.values)):
            self.linearize(self.multipliers)
            step = self.newton(self.penalty, self.multipliers, 0.0).step
            error = self.predicted_error(step, 0.0)
            self.move(self.trusted(step, 1.0, 0.0) * step)
            yield error

    def start(self) -> PathStart:
        """Move the controls away from their bounds."""
        tuning = self.tuning
        margins = tuning.first_slack * self._control_sizes()
        states = self._program.states
        controls = inside(self.x[states:], self._program.controls.box, margins, tuning.first_slack)
        self._go_toward(np.pad(controls - self.x[states:], (states, 0)))
        return PathStart(self._magnitudes.energy, 1.0)

    def restart(self) -> Array:
        """Do so again, and return the margins."""
        self.start()
        return np.where(self._program.rows.is_control, self.margins(1.0), super().restart())

    def margins(self, error: float) -> Array:
        """Return a part of each size. A control that is inside its bounds has its true slack."""
        room = np.minimum(self.values - self.bounds[0], self.bounds[1] - self.values)
        is_kept = self._program.rows.is_control & (room > 0)
        return np.where(is_kept, 0.0, self.tuning.first_slack * self.sizes())

    def sizes(self) -> Array:
        """Return how far each constraint has moved, or was likely to."""
        moved = np.maximum(abs(self.values - self._first.values), _OF_LEVEL * abs(self.values))
        greatest = group_max(self.comm, self._program.rows.group, moved)
        return np.maximum(greatest, self._magnitudes.rows)

    def energy(self) -> float:
        """Return how far the cost has moved or was likely to, or the cost if that is less."""
        moved = max(abs(self.cost - self._first.cost), self._magnitudes.energy)
        cost = abs(self.cost)
        return max(min(moved, cost), _OF_LEVEL * max(moved, cost))

    def caps(self, multipliers: Array) -> Array:
        """Return a great multiple of the penalty that the sizes suggest."""
        return self.tuning.state_cap * self.energy() / self.sizes() ** 2

    def least_gap(self) -> float:
        """Return what the last model has missed, lest the barrier vanish far from the minimum."""
        return self._unexplained

    def linearize(self, multipliers: Array) -> None:
        """Differentiate at the point."""
        program = self._program
        slopes = program.linearize(self.x)
        on_rows = multiply(slopes.rows, multipliers, transposed=True)
        self.adjoint, on_equation = with_adjoint(program, slopes, slopes.gradient + on_rows)
        self.residual = slopes.gradient + on_equation
        self._model = (slopes, multipliers, self.residual + on_rows)
        metric = self.energy() * program.controls.weights / self._control_sizes() ** 2
        self.system.linearize(slopes, self._hessians(multipliers), metric)

    def predicted_error(self, predictor: Array, gap: float) -> float:
        """Return the relative change in the controls, unless the cost cannot feel it."""
        kinds = self._program.controls
        change = predictor[self._program.states :] / self._control_sizes()
        error = math.sqrt(dot(self.comm, kinds.weights, change**2))
        decrement = self._stiffness(*self.system.curvatures(predictor)) / self.energy()
        error = min(error, max(decrement, gap) / self._own_tuning.unfelt)
        return error if self._is_exact else max(error, 1.0)  # It could be a saddle point.

    def trusted(self, step: Array, length: float, gap: float) -> float:
        """Return the first of some halvings of a length at which the model still holds."""
        tuning = self._own_tuning
        slopes, multipliers, gradient = self._model
        slope = dot(self.comm, gradient, step)
        curvature, of_barrier, in_metric = self.system.curvatures(step)
        stiffness = self._stiffness(curvature, of_barrier, in_metric)
        change = multiply(slopes.rows, step)
        level = abs(self.cost) + dot(self.comm, abs(multipliers), abs(self.values))
        harmless = _ROUNDING * level + tuning.unfelt * tuning.harmless * self.energy()
        sizes = self.sizes()
        failure = "the cost does not follow its derivatives, as at a kink or a jump"
        if 0 < gap < tuning.vanished_gap * self.energy():
            raise LinearSolveError("the interior point steps stall")
        for _ in range(tuning.max_halvings):
            try:
                trial = self._trial = self._tried(length * step)
            except NoState as error:
                failure = str(error)
            else:
                rise = trial.cost - self.cost
                rise += dot(self.comm, multipliers, trial.values - self.values)
                missed = rise - length * slope - length**2 / 2 * curvature
                allowed = tuning.model_share * ((length - length**2 / 2) * stiffness + gap)
                linear = excess(self.values + length * change, self.bounds)
                surprise = (abs(excess(trial.values, self.bounds)) - abs(linear)) / sizes
                follows_model = missed <= allowed + harmless
                if follows_model and global_max(self.comm, surprise) <= tuning.surprise:
                    held_back = self.system.shift * length**2 * in_metric
                    self._unexplained = min(abs(missed) + held_back, gap)
                    self._gain = -rise / self.energy()
                    self.is_descending = self._gain > tuning.descent
                    return length
            length /= 2
        raise LinearSolveError(f"no step helps: {failure}")

    def move(self, step: Array) -> None:
        """Go to the end of the step that was trusted last."""
        self.x, self.cost, self.values = self._trial
        controls = self.x[self._program.states :]
        if max_norm(self.comm, controls / self._magnitudes.controls) > self._own_tuning.runaway:
            raise InputError(
                f"The cost has no minimum: it has fallen to {self.cost:.3g}, and the controls grow "
                "without end. Give them bounds, or a cost that grows with them."
            )

    def leave_saddle(self, direction: Array) -> None:
        """Go some way along a direction of negative curvature, whose size is one in the metric."""
        self._go_toward(self._own_tuning.nudge * np.sqrt(self.energy()) * direction)

    def _hessians(self, multipliers: Array) -> Iterator[PETSc.Mat]:
        """Yield that of the Lagrangian and, while the cost falls briskly, that of Gauss and Newton.

        The switch is that of Fletcher and Xu, Hybrid methods for nonlinear least squares (1987).
        """
        self._is_exact = True
        yield self._program.hessian(self.adjoint, multipliers)
        if not self._program.has_constant_slope and self._gain > self._own_tuning.brisk_gain:
            self._is_exact = False
            yield self._program.hessian(0 * self.adjoint, multipliers)

    def _go_toward(self, step: Array) -> None:
        """Take a step, or as much of it as leaves a state."""
        for halvings in range(self._own_tuning.max_halvings):
            try:
                self._trial = self._tried(step / 2**halvings)
            except NoState:
                continue
            return self.move(step)

    def _tried(self, step: Array) -> _Trial:
        program = self._program
        x = self.x + step
        x[program.states :] = np.clip(x[program.states :], *program.controls.box)
        x = program.solved(x)
        cost, values = program.values(x)
        if global_any(self.comm, ~np.isfinite(np.append(values, cost))):
            raise NoState("the cost or a constraint is not finite")
        return _Trial(x, cost, values)

    def _stiffness(self, of_lagrangian: float, of_barrier: float, in_metric: float) -> float:
        return abs(of_lagrangian + of_barrier + self.system.shift * in_metric)

    def _control_sizes(self) -> Array:
        controls = self.x[self._program.states :]
        greatest = group_max(self.comm, self._program.controls.group, abs(controls))
        return np.maximum(greatest, self._magnitudes.controls)
