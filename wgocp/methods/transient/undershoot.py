"""Keeping a bound that the state starts on from locking the controls.

If heat spreads over less than a cell in one step, finite elements undershoot ahead of it. With
y = 0 at first and the bound y ≥ 0, no heater could then be switched on. By the maximum principle,
heating cannot lower the true state. So whatever the heating part of the controls lowers is the
elements' undershoot, and the bound gives way by that much and no more.
"""

from collections.abc import Iterator

import numpy as np

from wgocp.core.arrays import Array, Mask, global_any, global_max, global_range, max_norm
from wgocp.dynamics.stepped import name_place_and_time
from wgocp.fem.time_model import TimeModel
from wgocp.geometry.samples import lattice
from wgocp.linalg.matrices import map_entries, multiply
from wgocp.optimize.interior.rough import FEASIBLE
from wgocp.optimize.sweeps import SteppedEquation

_SIGNS = np.array([-1.0, 1.0])  # Of the way past the lower and the upper bound.
_ROUNDING = 1e-10  # Of the initial state or of a load.
_ROOM = 1.5  # The next solve may pass the bound by so many times the undershoot of the last,
_MOST = 2.0  # and its result by so many times its own.
_MAX_ROUNDS = 6  # After these, the bound holds exactly.
_NOISE = 1e-7  # Of the state's range.
_LEAST_MARGIN = 0.01  # Of that noise. It leaves the bounds an inside.
_NOTABLE = 1e-3  # An excess over this part of that range draws a warning.


class Undershoot:
    """By how much the bounds that the state starts on give way. All methods are collective.

    Attributes:
        margins: That amount for each of the two bounds and each node. At first it is infinite,
            if it depends on the controls, and then it follows each result until the two agree.
    """

    margins: Array

    def __init__(self, model: TimeModel, bounds: Array) -> None:
        """Take the lower and the upper bounds after each step."""
        self._model = model
        self._comm = comm = model.spaces.comm
        self._bounds = bounds
        # A source in every cell can make up for any undershoot.
        rounding = -1 if model.controls.fills_domain else _ROUNDING * max_norm(comm, model.initial)
        self._starts_on: Mask = abs(bounds - model.initial) <= rounding
        self._sides = [side for side in (0, 1) if global_any(comm, self._starts_on[side])]
        self._heats = np.array([_heats(model) for _ in model.each_step()]) if self._sides else None
        self.restart()

    def restart(self) -> None:
        """Forget the last solve."""
        self.margins = np.full((2, self._model.spaces.owned), np.inf)
        self._rounds = 0

    def foresee(self, equation: SteppedEquation) -> None:
        """Set the margin of a bound that no control can leave, as it depends on none of them."""
        model = self._model
        if self._rounds or model.nonlinearity is not None:
            return
        for side in self._sides:
            if not global_any(self._comm, [_may_leave(model, side) for _ in model.each_step()]):
                rest = np.tile(model.level * model.controls.follows_level, equation.steps)
                noise = _NOISE * global_range(self._comm, equation.state_of(rest))
                self.margins[side] = _ROOM * self._of(equation, rest)[side] + _LEAST_MARGIN * noise

    def imposed(self) -> Array:
        """Return the bounds with their margins."""
        margins = (_SIGNS[:, None] * self.margins)[:, None]
        return self._bounds + np.where(self._starts_on, margins, 0.0)

    def revise(self, equation: SteppedEquation, u: Array, states: Array, is_rough: bool) -> bool:
        """Check a result, and tell whether it needs another solve with new margins."""
        if not self._sides or self._rounds == _MAX_ROUNDS:
            return False
        excess = self._excess(states).max(axis=1)
        noise = (FEASIBLE if is_rough else _NOISE) * global_range(self._comm, states)
        if not global_any(self._comm, excess > noise):
            return False
        undershoot = self._of(equation, u)
        if not global_any(self._comm, excess > _MOST * undershoot + noise):
            return False
        self._rounds += 1
        self.margins = _ROOM * undershoot * (self._rounds < _MAX_ROUNDS) + _LEAST_MARGIN * noise
        return True

    def between_nodes(self, equation: SteppedEquation, u: Array) -> Array:
        """Return for each bound the most that the undershoot of some controls may pass it by."""
        spaces = self._model.spaces
        basis = spaces.basis(lattice(spaces.dim, 2 * spaces.degree).points)
        found = self._of(equation, u, basis)
        return _MOST * np.array([max_norm(self._comm, side) for side in found])

    def warnings(self, states: Array) -> tuple[str, ...]:
        """Return a warning if a result passes such a bound by much."""
        excess = self._excess(states).max(axis=0)
        if (worst := max_norm(self._comm, excess)) <= _NOTABLE * global_range(self._comm, states):
            return ()
        if worst <= self._model.noise:
            return ()
        return (
            f"The state passes the bound that it starts on by {worst:.2g} at "
            f"{name_place_and_time(self._model, excess)}. Finite elements do so where heat spreads "
            "over less than a cell in one step. Refine the mesh there, or take longer steps.",
        )

    def _of(self, equation: SteppedEquation, u: Array, basis: Array | None = None) -> Array:
        """Return the greatest undershoot of some controls around each node, for both bounds.

        The equation may have several steps for each of the model's. With the values of a cell's
        basis at some points, it counts at those instead of at the nodes.
        """
        model = self._model
        spaces = model.spaces
        found = np.zeros((2, spaces.owned))
        for side in self._sides:
            assert self._heats is not None
            parts = equation.steps // model.time.steps
            rest = model.level * model.controls.follows_level
            change = u.reshape(self._heats.shape) - rest
            away = np.where(_SIGNS[side] * self._heats * change < 0, change, 0.0)
            wrong = np.zeros(equation.shape)
            if global_any(self._comm, away):
                wrong = equation.effect(away.repeat(parts, axis=0).ravel())
            wrong = _SIGNS[side] * wrong.reshape(equation.shape)[:, 1]
            at_rest = equation.state_of(np.tile(rest, equation.steps)).reshape(equation.shape)
            idle = self._without_controls(side, at_rest[:, 1], basis)
            found[side] = spaces.greatest_around(self._greatest(wrong, basis) + idle)
        return found

    def _greatest(self, states: Array, basis: Array | None) -> Array:
        """Return the greatest value of some states in each cell, or zero."""
        in_cells = self._model.spaces.in_cells
        if basis is None:
            return in_cells(states.max(axis=0)).max(axis=0, initial=0)
        return np.array([(basis @ in_cells(y)).max(axis=0, initial=0) for y in states]).max(axis=0)

    def _excess(self, states: Array) -> Array:
        passed = _SIGNS[:, None, None] * (states - self._bounds)
        return np.where(self._starts_on, np.maximum(passed, 0), 0.0)

    def _without_controls(self, side: int, states: Array, basis: Array | None) -> Array | float:
        """Return by cell how far the state at rest passes a level that its data keep it from."""
        initial = self._model.initial
        sign = _SIGNS[side]
        extreme = np.full_like(initial, sign * global_max(self._comm, sign * initial))
        for level in (extreme, initial):
            passed = self._greatest(sign * (states - level), basis)
            is_passed = max_norm(self._comm, passed) > _ROUNDING * max_norm(self._comm, states)
            if is_passed and all(_driven_away(self._model, level, sign)):
                return passed
        return 0.0


def _heats(model: TimeModel) -> Array:
    """Return 1 for each unknown that heats, −1 for one that cools, and 0 for one that does both."""
    controls = model.controls
    has_one_sign = abs(controls.integrals) >= (1 - _ROUNDING) * controls.measures
    return np.sign(controls.integrals) * has_one_sign


def _may_leave(model: TimeModel, side: int) -> bool:
    """Tell whether any of this rank's unknowns may move the state away from a bound."""
    moves = model.controls.bounds - model.level * model.controls.follows_level
    return bool((_SIGNS[side] * _heats(model) * np.sign(moves) < 0).any())


def _driven_away(model: TimeModel, y: Array, sign: float) -> Iterator[bool]:
    """Tell, for each time that counts, whether no load or wall drives a state toward a side.

    Loads are tested with the hat functions, which unlike those of a higher degree are not negative.
    """
    spaces = model.spaces
    time = model.time
    hats = spaces.p1_prolongation(model.boundary.fixed)
    varies = not model.varies.isdisjoint({"operator", "source", "boundary"})
    for n in range(time.steps if varies or model.nonlinearity is not None else 1):
        for share in model.rules.loads.rule(n).shares:
            model.move_equation(time.instant(n + share))
            if model.nonlinearity is not None:
                model.linearize(y)
            matrix = model.state_equation.stiffness()
            load = model.state_equation.load
            sizes = abs(load) + multiply(map_entries(matrix, np.abs), abs(y))
            loads = sign * (load - multiply(matrix, y)) - _ROUNDING * sizes
            boundary = model.boundary
            values = (boundary.values + model.level * boundary.controlled)[: spaces.owned]
            walls = sign * (values - y) - _ROUNDING * abs(y)
            is_pushed = multiply(hats, loads, transposed=True) > 0
            yield not global_any(
                spaces.comm, is_pushed | (model.state_equation.fixed & (walls > 0))
            )
