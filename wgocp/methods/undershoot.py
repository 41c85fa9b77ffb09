"""Keeping the wiggles of the elements from pressing on a bound, which would lock the controls.

Finite elements undershoot beside a layer that they do not resolve: ahead of heat that spreads over
less than a cell in one step, or upstream of a heater in a fast flow. With the bound y ≥ 0 on a
state that is zero there, no heater could then be switched on. By the maximum principle, heating
cannot lower the true state. So whatever the heating part of the controls lowers is the elements'
undershoot, and the bound gives way by that much and no more.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from wgocp.core.arrays import Array, Mask, global_any, global_max, global_range, max_norm
from wgocp.dynamics.stepped import name_place_and_time
from wgocp.fem.data.resolution import has_thin_layers
from wgocp.fem.model import Model
from wgocp.fem.time_model import TimeModel
from wgocp.fem.upwind import without_upwind
from wgocp.geometry.samples import lattice
from wgocp.linalg.matrices import map_entries, multiply
from wgocp.optimize.interior.rough import FEASIBLE

_SIGNS = np.array([-1.0, 1.0])  # Of the way past the lower and the upper bound.
_ROUNDING = 1e-10  # Of the initial state or of a load.
_ROOM = 1.5  # The next solve may pass the bound by so many times the undershoot of the last,
_MOST = 2.0  # and its result by so many times its own.
_MAX_ROUNDS = 6  # After these, the bound holds exactly.
_NOISE = 1e-7  # Of the state's range.
_LEAST_MARGIN = 0.01  # Of that noise. It leaves the bounds an inside.
_NOTABLE = 1e-3  # An excess over this part of that range draws a warning.


class Effects(NamedTuple):
    """Maps from a row of controls for each step to a row of the state for each instant.

    Attributes:
        effect: Gives the change that they make in the linearised equation.
        state: Gives their state there.
    """

    effect: Callable[[Array], Array]
    state: Callable[[Array], Array]


class Undershoot:
    """By how much some bounds give way. It is false if none does. All methods are collective.

    They are those that the state starts on, in time or at an inlet. Where its layers are thinner
    than the cells, so are those beyond these that no control moves it toward.

    Attributes:
        margins: That amount for each of the two bounds and each node. At first it is infinite,
            if it depends on the controls, and then it follows each result until the two agree.
    """

    margins: Array

    def __init__(self, model: Model, bounds: Array) -> None:
        """Take the lower and the upper bounds, of a steady state or after each step."""
        self._model = model
        self._comm = model.spaces.comm
        steps = 1 if model.problem.time is None else model.problem.time.steps
        self._bounds = bounds.reshape(2, steps, model.spaces.owned)
        self._gives_way = _may_give_way(model, self._bounds)
        self._sides = [side for side in (0, 1) if global_any(self._comm, self._gives_way[side])]
        self._heats = np.array([_heats(model) for _ in model.each_step()]) if self else None
        self.restart()

    def __bool__(self) -> bool:
        return bool(self._sides)

    def restart(self) -> None:
        """Forget the last solve."""
        self.margins = np.full((2, self._model.spaces.owned), np.inf)
        self._rounds = 0
        self._inside = 0.0  # What a state may use of the least margin, even if it hardly varies.

    def foresee(self, effects: Effects) -> None:
        """Set the margin of a bound that no control can leave, as it depends on none of them."""
        model = self._model
        if self._rounds or model.nonlinearity is not None:
            return
        for side in self._sides:
            if not _may_move(model, -_SIGNS[side]):
                rest = self._rest
                noise = _NOISE * global_range(self._comm, effects.state(rest))
                self.margins[side] = _ROOM * self._of(effects, rest)[side] + _LEAST_MARGIN * noise

    def imposed(self) -> Array:
        """Return the bounds with their margins."""
        margins = (_SIGNS[:, None] * self.margins)[:, None]
        return self._bounds + np.where(self._gives_way, margins, 0.0)

    def revise(self, effects: Effects, u: Array, states: Array, is_rough: bool) -> bool:
        """Check a result, and tell whether it needs another solve with new margins."""
        if not self._sides or self._rounds == _MAX_ROUNDS:
            return False
        excess = self._excess(states).max(axis=1)
        extent = global_range(self._comm, states)
        noise = max((FEASIBLE if is_rough else _NOISE) * extent, self._inside)
        if not global_any(self._comm, excess > noise):
            return False
        undershoot = self._of(effects, u)
        if not global_any(self._comm, excess > _MOST * undershoot + noise):
            return False
        self._rounds += 1
        self.margins = _ROOM * undershoot * (self._rounds < _MAX_ROUNDS) + _LEAST_MARGIN * noise
        self._inside = _MOST * _LEAST_MARGIN * noise
        return True

    def between_nodes(self, effects: Effects, u: Array) -> Array:
        """Return for each bound the most that the undershoot of some controls may pass it by."""
        spaces = self._model.spaces
        basis = spaces.basis(lattice(spaces.dim, 2 * spaces.degree).points)
        found = self._of(effects, u, basis)
        return _MOST * np.array([max_norm(self._comm, side) for side in found])

    def warnings(self, states: Array) -> tuple[str, ...]:
        """Return a warning if a result passes such a bound by much."""
        if not self._sides:
            return ()
        excess = self._excess(states).max(axis=0)
        if (worst := max_norm(self._comm, excess)) <= _NOTABLE * global_range(self._comm, states):
            return ()
        if worst <= self._model.noise:
            return ()
        model = self._model
        if isinstance(model, TimeModel):
            place = name_place_and_time(model, excess)
        else:
            place = model.spaces.name_greatest(excess[0], model.spaces.nodes.x)
        if isinstance(model, TimeModel) and not has_thin_layers(model.spaces, model.operator):
            return (
                f"The state passes the bound that it starts on by {worst:.2g} at {place}. Finite "
                "elements do so where heat spreads over less than a cell in one step. Refine the "
                "mesh there, or take longer steps.",
            )
        return (
            f"The state wiggles past a bound by {worst:.2g} at {place}, beside a layer that is "
            "thinner than the cells. The true state cannot pass it there, so that has not held "
            "the controls back. Refine the mesh there, or ask for an accuracy.",
        )

    @property
    def _rest(self) -> Array:
        return np.tile(self._model.rest[1], (self._bounds.shape[1], 1))

    def _of(self, effects: Effects, u: Array, basis: Array | None = None) -> Array:
        """Return the greatest undershoot of some controls around each node, for both bounds.

        With the values of a cell's basis at some points, it counts at those instead of the nodes.
        """
        spaces = self._model.spaces
        found = np.zeros((2, spaces.owned))
        for side in self._sides:
            assert self._heats is not None
            change = u.reshape(self._heats.shape) - self._rest
            away = np.where(_SIGNS[side] * self._heats * change < 0, change, 0.0)
            at_rest = effects.state(self._rest)
            wrong = np.zeros_like(at_rest)
            if global_any(self._comm, away):
                wrong = _SIGNS[side] * effects.effect(away)
            idle = self._without_controls(side, at_rest, basis)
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
        return np.where(self._gives_way, np.maximum(passed, 0), 0.0)

    def _without_controls(self, side: int, states: Array, basis: Array | None) -> Array | float:
        """Return by cell how far the state at rest passes a level that its data keep it from."""
        initial = self._model.origin
        sign = _SIGNS[side]
        extreme = np.full_like(initial, sign * global_max(self._comm, sign * initial))
        for level in (extreme, initial):
            passed = self._greatest(sign * (states - level), basis)
            is_passed = max_norm(self._comm, passed) > _ROUNDING * max_norm(self._comm, states)
            if is_passed and all(_driven_away(self._model, level, sign)):
                return passed
        return 0.0


def _may_give_way(model: Model, bounds: Array) -> Mask:
    """Mark those bounds, by step and node."""
    comm = model.spaces.comm
    marks = np.zeros(bounds.shape, bool)
    if model.controls.fills_domain:  # A source in every cell can make up for any undershoot.
        return marks
    is_steady = model.problem.time is None
    if model.nonlinearity is not None and not is_steady:
        model.linearize(model.origin)
    has_layers = has_thin_layers(model.spaces, model.operator)
    if is_steady and (not has_layers or global_any(comm, model.floating)):
        return marks
    origin = model.origin
    rounding = _ROUNDING * max_norm(comm, origin)
    for side, sign in enumerate(_SIGNS):
        is_left_alone = has_layers and not _may_move(model, sign)
        most = np.finfo(float).max if is_left_alone else rounding
        for step, bound in enumerate(bounds[side]):
            room = sign * (bound - origin)
            marks[side, step] = (room >= -rounding) & (room <= most)
    return marks


def _heats(model: Model) -> Array:
    """Return 1 for each unknown that heats, −1 for one that cools, and 0 for one that does both."""
    controls = model.controls
    has_one_sign = abs(controls.integrals) >= (1 - _ROUNDING) * controls.measures
    for each in controls.actuators:
        has_one_sign[each.unknowns] &= each.control.kind != "transfer"
    return np.sign(controls.integrals) * has_one_sign


def _may_move(model: Model, sign: float) -> bool:
    """Tell whether any control may move the state up, or down, in any step."""
    found = []
    for _ in model.each_step():
        heats = _heats(model)
        moves = np.sign(model.controls.bounds - model.rest[1])
        does_both = (heats == 0) & (model.controls.measures > 0)
        found.append(((sign * heats * moves > 0) | (does_both & (moves != 0))).any())
    return global_any(model.spaces.comm, found)


def _driven_away(model: Model, y: Array, sign: float) -> Iterator[bool]:
    """Tell, for each time that counts, whether no load or wall drives a state toward a side.

    Loads are tested with the hat functions, which unlike those of a higher degree are not negative.
    """
    spaces = model.spaces
    hats = spaces.p1_prolongation(model.boundary.fixed)
    for _ in model.each_load():
        if model.nonlinearity is not None:
            model.linearize(y)
        with without_upwind(spaces):
            equation = model.state_equation.again()
            matrix = equation.stiffness()
        sizes = abs(equation.load) + multiply(map_entries(matrix, np.abs), abs(y))
        loads = sign * (equation.load - multiply(matrix, y)) - _ROUNDING * sizes
        boundary = model.boundary
        values = (boundary.values + model.level * boundary.controlled)[: spaces.owned]
        walls = sign * (values - y) - _ROUNDING * abs(y)
        is_pushed = multiply(hats, loads, transposed=True) > 0
        yield not global_any(spaces.comm, is_pushed | (model.state_equation.fixed & (walls > 0)))
