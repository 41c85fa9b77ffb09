"""Values that are linear between the rows of a table, against the time or against the state."""

from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np
import shapely
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from wgocp.core.arrays import Array
from wgocp.core.errors import InputError, warn
from wgocp.meshes.domain import Domain
from wgocp.problem.data import Uncovered
from wgocp.problem.symbols import State

MAX_CORNERS = 100
"""A table against the state is thinned to so many rows, since each is a term of the forms."""

_TIME_SLACK = 1e-6  # Of a table's span, for the digits with which its times are written.
_OVERHANG = 0.1  # Of its end rows' gaps: so far their slopes go on, before the value stays level.
_NOTABLE = 1e-3  # Of the greatest value: thinning that changes more draws a warning.
_FLAT = 1e9  # Arguments are stretched by this, so that distances from a chord are vertical.


@dataclass(frozen=True, eq=False)
class _Tabulated:
    """Rising arguments with their values, and what messages call them."""

    name: str
    arguments: Array
    values: Array

    @property
    def reach(self) -> str:
        """The words for how far it goes."""
        return f"{self.name} goes from {self.arguments[0]:g} to {self.arguments[-1]:g}"


class TimeTable(_Tabulated):
    """A value of the coordinates and the time."""

    def __call__(self, x: Array, t: float) -> Array:
        """Return its value at a time, for each column of x."""
        first, last = self.arguments[[0, -1]]
        if abs(t - np.clip(t, first, last)) > _TIME_SLACK * (last - first):
            raise Uncovered(f"the time {t:g}, as {self.reach}")
        return np.full(x.shape[1], np.interp(t, self.arguments, self.values))


class StateTable(_Tabulated):
    """A value of the state. Called with a `State`, it gives UFL."""

    def __call__(self, state: Any) -> Expr:
        """Return it as a sum of ramps and steps."""
        if not isinstance(state, State):
            raise InputError(
                f"{self.name} is a table against the state. It may stand where the state may, and "
                "can be called with wgocp.State(mesh) alone."
            )
        y = TableState(state.ufl_function_space(), self)
        arguments, values = _with_overhang(*self._thinned())
        gaps = np.diff(arguments)
        rises = np.diff(values)
        slopes = rises[gaps > 0] / gaps[gaps > 0]
        domain = state.ufl_function_space().ufl_domain()

        def held(numbers: Array) -> list[Expr]:
            return list(fem.Constant(domain, np.append(numbers, 0.0)))[:-1]

        bends = zip(held(np.unique(arguments)), held(np.diff([0, *slopes, 0])), strict=True)
        steps = zip(held(arguments[1:][gaps == 0]), held(rises[gaps == 0]), strict=True)
        terms = [
            *held(values[:1]),
            *(bend * ufl.max_value(y - corner, 0) for corner, bend in bends),
            *(rise * ufl.conditional(y >= corner, 1.0, 0.0) for corner, rise in steps),
        ]
        return _balanced_sum(terms)

    def _thinned(self) -> tuple[Array, Array]:
        """Return its corners, by the method of Douglas and Peucker."""
        size = abs(self.values).max() or 1.0
        along = _FLAT * (self.arguments - self.arguments[0]) / np.ptp(self.arguments)
        numbers = np.arange(len(along))
        line = shapely.LineString(np.column_stack([along, self.values / size, numbers]))
        for tolerance in 1e-12 * 2.0 ** np.arange(42):
            thinned = shapely.simplify(line, tolerance, preserve_topology=False)
            kept = shapely.get_coordinates(thinned, include_z=True)[:, 2].astype(int)
            if len(kept) <= MAX_CORNERS:
                break
        if tolerance > _NOTABLE:
            warn(
                f"{self.name} has been thinned to {len(kept)} rows, which changes it by up to "
                f"{tolerance * size:.2g}. Smooth it, if its rows are noisy.",
                UserWarning,
            )
        return self.arguments[kept], self.values[kept]


class TableState(State):
    """The state as the argument of a table, which has to cover it."""

    def __init__(self, space: ufl.FunctionSpace, table: StateTable) -> None:
        ufl.Coefficient.__init__(self, space)
        self.table = table


def tables_in_ufl(data: Any, mesh: Mesh | Domain) -> Any:
    """Return an equation or a condition, or a list or table of values, with UFL for such tables."""
    if isinstance(data, StateTable):
        return data(State(mesh))
    if isinstance(data, list | tuple):
        parts: dict[Any, Any] = dict(enumerate(data))
    elif isinstance(data, dict):
        parts = data
    elif is_dataclass(data) and not callable(data):
        parts = {each.name: getattr(data, each.name) for each in fields(data)}
    else:
        return data
    new = {key: tables_in_ufl(each, mesh) for key, each in parts.items()}
    if all(new[key] is each for key, each in parts.items()):
        return data
    if isinstance(data, list | tuple):
        return tuple(new.values())
    return new if isinstance(data, dict) else replace(data, **new)


def _with_overhang(arguments: Array, values: Array) -> tuple[Array, Array]:
    """Move both ends outward along their slopes, so that no corner lies at the table's ends."""
    arguments = arguments.copy()
    values = values.copy()
    for end, inner in ((0, 1), (-1, -2)):
        beyond = values[end] + _OVERHANG * (values[end] - values[inner])
        if beyond * values[end] > 0 and arguments[end] != arguments[inner]:
            arguments[end] += _OVERHANG * (arguments[end] - arguments[inner])
            values[end] = beyond
    return arguments, values


def _balanced_sum(terms: list[Expr]) -> Expr:
    """Add terms in a shallow tree, which UFL's recursions can walk."""
    half = len(terms) // 2
    return _balanced_sum(terms[:half]) + _balanced_sum(terms[half:]) if half else terms[0]
