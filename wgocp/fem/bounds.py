"""Reading and checking the bounds on the state and on the controls. All are collective."""

from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real

import basix
import numpy as np
import numpy.typing as npt

from wgocp.core.arrays import Array, Mask, global_max, max_norm
from wgocp.core.errors import InputError
from wgocp.core.parallel import collective
from wgocp.fem.boundary import Boundary
from wgocp.fem.data.coefficients import groups_by_size, sample
from wgocp.fem.spaces import Spaces
from wgocp.geometry.evaluate import evaluate
from wgocp.geometry.samples import Samples
from wgocp.problem.controls import Control
from wgocp.problem.data import Coefficient, Value, format_point
from wgocp.problem.problems import Bounds

INSET = 1e-10
"""A point on a facet moves this far toward a centre, to choose a side of a jump in a bound."""

_MOST_CROSSING = 1e-12  # Bounds may cross by this fraction of their size, as sin(π) and 0 do.
_CHUNK = 2**13  # Cells at a time, so that the values on their lattices stay small.
SIDES = (("lower", -1), ("upper", 1))


def inset(mixes: Array) -> Array:
    """Move barycentric coordinates, one point to a row, by `INSET` toward the cell's centre."""
    return mixes + INSET * (1 / mixes.shape[1] - mixes)


def state_bounds(spaces: Spaces, bounds: Bounds, boundary: Boundary) -> tuple[Array, Array]:
    """Return the bounds of each owned node, which are equal where its value is prescribed.

    Where a bound jumps between cells, the tightest value holds. Bounds that cross at a vertex, or
    exclude its boundary value, are refused. Between vertices they may do so by the mesh's fault
    alone, as along the chord of a curved boundary.
    """
    dofs = spaces.V.dofmap.list
    reference = spaces.V.element.interpolation_points
    limits = []
    for side, sign in SIDES:
        tightness = np.full(len(boundary.fixed), -np.inf)
        value = getattr(bounds, side)
        if value is not None:
            values = _sample_bound(spaces, value, side, reference, spaces.cells)
            np.maximum.at(tightness, dofs.ravel(), -sign * values.ravel())
            tightness = spaces.combine(spaces.V.dofmap.index_map, tightness, greatest=True)
        limits.append(-sign * tightness[: spaces.owned])
    owned = slice(spaces.owned)
    vertex = spaces.is_vertex
    x = spaces.nodes.x[owned]
    lower, upper, slack = ordered_bounds(spaces, limits, x, "the state", vertex)

    given = boundary.values[owned]
    fixed = boundary.given
    slack += _rounding(spaces, given)
    excluded = vertex & fixed & ((given < lower - slack) | (given > upper + slack))
    _refuse(spaces, excluded, x, "The bounds on the state exclude the boundary value")
    return np.where(fixed, given, lower), np.where(fixed, given, upper)


def bound_reader(spaces: Spaces, value: Coefficient, side: str) -> Callable[[Samples], Array]:
    """Return what gives the "lower" or the "upper" bound on the state at any points."""
    name = f"The {side} bound"
    if not isinstance(value, Mapping):
        return partial(
            evaluate, spaces.read(value, name), spaces.mesh, name=name, allow_infinite=True
        )
    members = groups_by_size(spaces, value)[0]
    readers = {key: bound_reader(spaces, each, side) for key, each in value.items()}

    def read(samples: Samples) -> Array:
        values = np.full(len(samples.cells), dict(SIDES)[side] * np.inf)
        for key, cells in members.items():
            inside = np.isin(samples.cells, cells)
            values[inside] = readers[key](samples.select(inside))
        return values

    return read


def sampled_bounds(
    read: Callable[[Value, str], Array], control: Control, what: str
) -> tuple[Array | float, ...]:
    """Return the two bounds on a control: each as a number if it is one, or else as it is read."""
    limits: list[Array | float] = []
    for side, sign in SIDES:
        given = getattr(control, side)
        if isinstance(given, Mapping):
            raise InputError(f"The {side} bound on {what} is by group. List a control for each.")
        value = sign * np.inf if given is None else given
        name = f"The {side} bound on {what}"
        is_number = isinstance(value, Real) and not np.isnan(float(value))
        limits.append(float(value) if is_number else read(value, name))
    return tuple(limits)


class Overshoot:
    """Measures how far a state passes a bound, on a lattice in each cell. All is collective."""

    def __init__(self, spaces: Spaces, bounds: Bounds) -> None:
        """Read the bounds."""
        cell_type = spaces.mesh.basix_cell()
        self._spaces = spaces
        steps = max(4, 2 * spaces.degree)
        kind = basix.LatticeType.equispaced
        lattice = basix.create_lattice(cell_type, steps, kind, exterior=True)
        lattice += INSET * (lattice.mean(axis=0) - lattice)  # Rounding must not leave the domain.
        self._basis = spaces.basis(lattice)
        cells = spaces.cells[: spaces.owned_cells]
        self._limits = []
        for side, sign in SIDES:
            value = getattr(bounds, side)
            if value is not None:
                points = lattice[:1] if isinstance(value, Real) else lattice
                self._limits.append((sign, _sample_bound(spaces, value, side, points, cells)))

    def __call__(self, state: Array) -> float:
        """Return the greatest excess of a state, which is given at the owned nodes."""
        excess = self.by_cell(self._spaces.in_cells(state))[0]
        return global_max(self._spaces.comm, np.append(excess, 0.0))

    def by_cell(self, state: Array) -> Array:
        """Return each owned cell's greatest excess, and its mean distance from the nearer bound.

        The state is given as by `Spaces.in_cells`. Not collective.
        """
        count = self._spaces.owned_cells
        table = np.outer([0.0, np.inf], np.ones(count))
        for sign, limit in self._limits:
            for first in range(0, count, _CHUNK):
                part = slice(first, first + _CHUNK)
                excess = sign * (self._basis @ state[:, part] - limit[part].T)
                table[0, part] = np.maximum(table[0, part], excess.max(axis=0))
                table[1, part] = np.minimum(table[1, part], abs(excess).mean(axis=0))
        return table


def ordered_bounds(
    spaces: Spaces, limits: list[Array], x: Array, what: str, checked: Mask | bool = True
) -> tuple[Array, Array, Array]:
    """Refuse bounds that cross by more than rounding, at the `checked` ones of the points `x`.

    Returns:
        The lower bounds, put below the upper where rounding made them cross; the upper bounds; and
        the rounding that was allowed.
    """
    lower, upper = limits
    slack = _rounding(spaces, lower) + _rounding(spaces, upper)
    crossed = (lower > upper + slack) | (lower == np.inf) | (upper == -np.inf)
    message = f"The bounds on {what} cross: the lower lies above the upper"
    _refuse(spaces, crossed & checked, x, message)
    return np.where(crossed, lower, np.minimum(lower, upper)), upper, slack


def _sample_bound(
    spaces: Spaces, value: Coefficient, side: str, points: Array, cells: npt.NDArray
) -> Array:
    """Return a bound on the state at reference points. It is infinite outside its groups."""
    name = f"The {side} bound"
    unbounded = dict(SIDES)[side] * np.inf
    return sample(spaces, value, points, name, cells, allow_infinite=True, elsewhere=unbounded)


def _rounding(spaces: Spaces, values: Array) -> Array:
    """Return the rounding error to allow in each value.

    A value near zero gets that of the second largest size, as the largest may only stand for ∞.
    """
    sizes = np.where(np.isfinite(values), abs(values), 0)
    typical = max_norm(spaces.comm, sizes[sizes < max_norm(spaces.comm, sizes)])
    return _MOST_CROSSING * np.maximum(sizes, typical)


def _refuse(spaces: Spaces, faulty: Mask, x: Array, message: str) -> None:
    with collective(spaces.comm):
        if faulty.any():
            raise InputError(f"{message} at {format_point(x[faulty.argmax()])}.")
