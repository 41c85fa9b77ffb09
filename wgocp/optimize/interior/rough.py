"""Ending the interior point steps once the controls are as good as the mesh makes worth while.

The predictor aims at the solution itself, so its size is about the error of the controls. Once that
will do, the controls are put within their bounds, and their true state has to keep its own.
"""

import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from wgocp.core.arrays import Array, global_any, global_range, global_sum, max_norm, ratio
from wgocp.core.errors import LinearSolveError
from wgocp.optimize.boxes import excess
from wgocp.optimize.program import ControlProgram, Minimum, Step

FEASIBLE = 1e-4
"""The part of its range by which the state of a rough result may pass its bounds at the nodes."""

_OF_ROWS = 1e-7  # That for general rows. One for a gradient is far steeper than its unit suggests.
_CAUTION = 1.5  # The error after a step, over the predictor before it.
_REACH = 2  # A control goes onto its bound from so many times its error away.


class RoughIterate(Protocol):
    """What `RoughEnd` needs of an `Iterate`."""

    values: Array
    multipliers: Array
    active_multipliers: Array

    def predicted_controls(self) -> Array | None:
        """Return the change in the controls by the last predictor, if there has been one."""

    def state(self) -> Array:
        """Return the state, which may be near that of the controls only."""


class RoughEnd:
    """Watches an iterate until the error of its controls will do. All methods are collective.

    Attributes:
        minimum: The result, once there is one.
        error: The relative error of its controls.
    """

    minimum: Minimum | None = None
    error = 0.0

    def __init__(self, program: ControlProgram, iterate: RoughIterate, allowed: float) -> None:
        """Take the relative error that will do. If that is zero, it never ends the steps."""
        self._program = program
        self._constraints = program.constraints
        self._comm = program.comm
        self._iterate = iterate
        self._allowed = allowed

    def suffices(self, step: Step) -> bool:
        """Tell whether the iterate gives a `minimum` after a step."""
        iterate = self._iterate
        if not step.residual <= self._allowed or (change := iterate.predicted_controls()) is None:
            return False
        outputs, u = self._constraints.split(iterate.values)
        error = max(_CAUTION * self._relative(change, u), step.residual)
        if error > self._allowed or not self._keeps_bounds(outputs):
            return False
        for candidate in self._candidates(u, error):
            if self._relative(candidate - u, u) > self._allowed:
                continue
            try:
                y = self._program.equation.state_of(candidate, near=iterate.state())
            except LinearSolveError:  # The steps themselves need no regular equation.
                self._allowed = 0.0
                return False
            if self._keeps_bounds(self._program.outputs(y, candidate)):
                self.minimum = self._minimum(y, candidate, error)
                self.error = error
                return True
        return False

    def _relative(self, change: Array, u: Array) -> float:
        """Return the size of a change in L², for the kind of control in which it is greatest."""
        layout = self._program.controls
        squares = self._constraints.by_step(np.array([change, u]) ** 2).sum(axis=1)
        sums = {kind: np.zeros(2) for kind in layout.kinds}
        for kind, part in zip(layout.kinds, layout.parts, strict=False):
            sums[kind] += self._comm.allreduce(squares[:, part] @ layout.measures[part])
        return math.sqrt(max(ratio(*each) for each in sums.values()))

    def _keeps_bounds(self, outputs: Array) -> bool:
        constraints = self._constraints
        beyond = excess(outputs, constraints.split(constraints.bounds)[0])
        at_nodes, of_rows = (max_norm(self._comm, v) for v in constraints.split_outputs(beyond))
        extent = global_range(self._comm, constraints.split_outputs(outputs)[0])
        return at_nodes <= FEASIBLE * extent and of_rows <= _OF_ROWS * extent

    def _candidates(self, u: Array, error: float) -> Iterator[Array]:
        """Yield the controls on the bounds that they near, then on those at rest, then on none."""
        constraints = self._constraints
        box = constraints.split(constraints.bounds)[1]
        forces = constraints.split(self._iterate.active_multipliers)[1]
        u = np.clip(u, *box)
        aims = np.select([forces < 0, forces > 0], list(box), u)
        distances = constraints.by_step(abs(aims - u))
        for part in self._program.controls.parts:
            size = max_norm(self._comm, constraints.by_step(u)[:, part])
            distances[:, part] *= distances[:, part] <= _REACH * error * size
        moves = distances.ravel() > 0
        for chosen, fewer in ((moves, aims != 0), (moves & (aims == 0), True)):
            if global_any(self._comm, chosen & fewer):
                yield np.where(chosen, aims, u)
        yield u

    def _gathered(self, outputs: Array, error: float) -> Array:
        """Return the forces on the outputs near a bound, with those on nodes where it holds them.

        The barrier still spreads a part of each force over the nodes around.
        """
        constraints = self._constraints
        forces = constraints.split(self._iterate.multipliers)[0]
        pressed = np.where(forces < 0, *constraints.split(constraints.bounds)[0])
        extent = global_range(self._comm, constraints.split_outputs(outputs)[0])
        forces = forces * (abs(pressed - outputs) <= error * extent)
        on_nodes = constraints.split_outputs(forces)[0]
        is_held = constraints.split_outputs(self._iterate.active_multipliers)[0] != 0
        for side in (on_nodes < 0, on_nodes > 0):
            if held := global_sum(self._comm, on_nodes[side & is_held]):
                on_nodes[side] *= is_held[side] * global_sum(self._comm, on_nodes[side]) / held
        return forces

    def _minimum(self, y: Array, u: Array, error: float) -> Minimum:
        """Return a result in which a bound that presses counts as reached."""
        program = self._program
        split = self._constraints.split
        forces = split(self._iterate.multipliers)[0]
        _, by_y, by_u = program.objective.evaluate(y, u)
        adjoint, slope = program.pull_back(forces, by_y)
        on_controls = -slope - by_u
        on_controls *= on_controls * split(self._iterate.active_multipliers)[1] > 0
        multipliers = np.concatenate([self._gathered(program.outputs(y, u), error), on_controls])
        return Minimum(y, u, adjoint, multipliers, np.sign(multipliers).astype(np.int8))
