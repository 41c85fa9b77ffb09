"""Bounds on the state at the nodes, and on the control in the cells. All are collective."""

from numbers import Real

import basix
import numpy as np

from wgocp.core.arrays import Array, Mask, global_any, global_max, max_norm
from wgocp.core.errors import InputError
from wgocp.core.parallel import collective
from wgocp.fem.boundary import Boundary
from wgocp.fem.coefficients import sample
from wgocp.fem.spaces import Spaces
from wgocp.problem.data import format_point
from wgocp.problem.problems import Bounds

_ROUNDING = 1e-12  # Bounds may cross by this fraction of their size, as sin(π) and 0 do.
_CHUNK = 2**16  # Cells at a time, so that the values on their lattices stay small.
_SIDES = (("lower", -1), ("upper", 1))


def state_bounds(spaces: Spaces, bounds: Bounds, boundary: Boundary) -> tuple[Array, Array]:
    """Return the bounds of each owned node, which are equal where its value is prescribed.

    Where a bound jumps between cells, the tightest value holds. Bounds that cross at a vertex, or
    exclude its boundary value, are refused. Between vertices they may do so by the mesh's fault
    alone, as along the chord of a curved boundary.
    """
    dofs, reference = spaces.V.dofmap.list, spaces.V.element.interpolation_points
    limits = []
    for side, sign in _SIDES:
        tightness = np.full(len(boundary.fixed), -np.inf)
        if (value := getattr(bounds, side)) is not None:
            values = sample(spaces, value, reference, f"The {side} bound", allow_infinite=True)
            np.maximum.at(tightness, dofs.ravel(), -sign * values.ravel())
            tightness = spaces.combine(spaces.V.dofmap.index_map, tightness, greatest=True)
        limits.append(-sign * tightness[: spaces.owned])
    owned, vertex = slice(spaces.owned), spaces.is_vertex
    x, given = spaces.nodes.x[owned], boundary.values[owned]
    fixed = (boundary.fixed & ~boundary.controlled)[owned]
    lower, upper, slack = ordered_bounds(spaces, limits, x, "state", vertex)
    slack += _rounding(spaces, given)
    excluded = vertex & fixed & ((given < lower - slack) | (given > upper + slack))
    _refuse(spaces, excluded, x, "The bounds on the state exclude the boundary value")
    return np.where(fixed, given, lower), np.where(fixed, given, upper)


def control_bounds(spaces: Spaces, bounds: Bounds) -> tuple[Array, Array] | None:
    """Return the bounds at the midpoint of each owned cell, unless none of them is finite."""
    if bounds.lower is None and bounds.upper is None:
        return None
    cells = spaces.cells[: spaces.owned_cells]
    midpoint = np.full((1, spaces.dim), 1 / (spaces.dim + 1))
    limits = []
    for side, sign in _SIDES:
        value, name = getattr(bounds, side), f"The {side} bound on the control"
        value = sign * np.inf if value is None else value
        limits.append(sample(spaces, value, midpoint, name, cells, allow_infinite=True)[:, 0])
    lower, upper, _ = ordered_bounds(spaces, limits, spaces.midpoints, "control")
    return (lower, upper) if global_any(spaces.comm, np.isfinite([lower, upper])) else None


class Overshoot:
    """Measures how far a state passes a bound, on a lattice in each cell. All is collective."""

    def __init__(self, spaces: Spaces, bounds: Bounds) -> None:
        """Read the bounds."""
        cell_type, self._spaces = spaces.mesh.basix_cell(), spaces
        lattice = basix.create_lattice(cell_type, 4, basix.LatticeType.equispaced, exterior=True)
        lattice += 1e-10 * (lattice.mean(axis=0) - lattice)  # Rounding must not leave the domain.
        self._basis = spaces.V.element.basix_element.tabulate(0, lattice)[0, :, :, 0].T
        cells, self._limits = spaces.cells[: spaces.owned_cells], []
        for side, sign in _SIDES:
            if (value := getattr(bounds, side)) is not None:
                points = lattice[:1] if isinstance(value, Real) else lattice
                limit = sample(
                    spaces, value, points, f"The {side} bound", cells, allow_infinite=True
                )
                self._limits.append((sign, limit))

    def __call__(self, state: Array) -> float:
        """Return the greatest excess of a state, which is given with its ghosts."""
        dofs, worst = self._spaces.V.dofmap.list[: self._spaces.owned_cells], [0.0]
        for sign, limit in self._limits:
            for part in (slice(first, first + _CHUNK) for first in range(0, len(dofs), _CHUNK)):
                worst.append((sign * (state[dofs[part]] @ self._basis - limit[part])).max())
        return global_max(self._spaces.comm, np.array(worst))


def ordered_bounds(
    spaces: Spaces, limits: list[Array], x: Array, what: str, checked: Mask | bool = True
) -> tuple[Array, Array, Array]:
    """Refuse bounds that leave no room, and return them with the rounding that is allowed."""
    lower, upper = limits
    slack = _rounding(spaces, lower) + _rounding(spaces, upper)
    crossed = (lower > upper + slack) | (lower == np.inf) | (upper == -np.inf)
    message = f"The bounds on the {what} cross: the lower lies above the upper"
    _refuse(spaces, crossed & checked, x, message)
    return np.where(crossed, lower, np.minimum(lower, upper)), upper, slack


def _rounding(spaces: Spaces, values: Array) -> Array:
    """Return the rounding error in each value. The largest of them may only stand in for ∞."""
    sizes = np.where(np.isfinite(values), abs(values), 0)
    typical = max_norm(spaces.comm, sizes[sizes < max_norm(spaces.comm, sizes)])
    return _ROUNDING * np.maximum(sizes, typical)


def _refuse(spaces: Spaces, faulty: Mask, x: Array, message: str) -> None:
    with collective(spaces.comm):
        if faulty.any():
            raise InputError(f"{message} at {format_point(x[faulty.argmax()])}.")
