"""Data that the cells' quadrature rule does not resolve, such as a jump inside a cell.

Its error is of first order there, which would spoil the higher degrees.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import numpy.typing as npt

from wgocp.core.arrays import Array, global_any, max_norm
from wgocp.fem.spaces import Spaces
from wgocp.geometry.samples import SIMPLICES, barycentric, interior_rule, lattice
from wgocp.meshes.refine import reference_children

_HALVINGS = {2: 3, 3: 1}  # Of the edges of a rough cell, by dimension.
_ROUGH = 1e-3  # The part of a datum's variance that no polynomial has, from which a cell is rough.
_ROUNDING = 1e-10
_CHUNK = 2**10  # Cells at a time.


def remainder(spaces: Spaces) -> float:
    """Return the part of the rule's error at a jump that `with_true_moments` leaves."""
    return min(3 * 2.0 ** -_HALVINGS[spaces.dim], 1) if spaces.degree > 2 else 1.0


def rule_error(spaces: Spaces, values: Array) -> Array:
    """Estimate the error in the mean of each column of values at the quadrature points.

    It extrapolates from their variation, and from that beyond the polynomials of the state.
    """
    variance, beyond = _variances(spaces, values)
    return np.divide(beyond, np.sqrt(variance), out=0 * beyond, where=variance > beyond)


def with_true_moments(
    spaces: Spaces, values: Array, cells: npt.NDArray, read: Callable[[Array, npt.NDArray], Array]
) -> Array:
    """Add a polynomial to the values of each rough cell, so that the rule gets its load right.

    Degree 2 keeps the plain rule. Collective.

    Args:
        spaces: The spaces.
        values: A datum at the quadrature points, with a row for each of `cells`.
        cells: Some cells.
        read: Returns it likewise at other points, in some of those cells.
    """
    if spaces.degree <= 2:
        return values
    variance, beyond = _variances(spaces, values.T)
    noise = (_ROUNDING * max_norm(spaces.comm, values)) ** 2
    rough = np.flatnonzero(beyond > _ROUGH * variance + noise)
    points, _, fit = _rule(spaces.dim, spaces.degree, spaces.quadrature_degree, 0)
    fine_points, _, fine_fit = _rule(
        spaces.dim, spaces.degree, spaces.quadrature_degree, _HALVINGS[spaces.dim]
    )
    basis, values = (
        lattice(spaces.dim, spaces.degree).tabulate(0, points)[0, :, :, 0],
        values.copy(),
    )
    while global_any(spaces.comm, len(rough)):
        part, rough = rough[:_CHUNK], rough[_CHUNK:]
        values[part] += (
            read(fine_points, cells[part]) @ fine_fit.T - values[part] @ fit.T
        ) @ basis.T
    return values


def _variances(spaces: Spaces, values: Array) -> tuple[Array, Array]:
    points, weights, fit = _rule(spaces.dim, spaces.degree, spaces.quadrature_degree, 0)
    beyond = (
        np.eye(len(points))
        - lattice(spaces.dim, spaces.degree).tabulate(0, points)[0, :, :, 0] @ fit
    )
    return weights @ (values - weights @ values) ** 2, weights @ (beyond @ values) ** 2


@cache
def _rule(
    dim: int, degree: int, quadrature_degree: int, halvings: int
) -> tuple[Array, Array, Array]:
    """Return the points and weights on a refined cell, and the projection onto the `lattice`."""
    points, weights = interior_rule(SIMPLICES[dim], quadrature_degree)
    for _ in range(halvings):
        points = (barycentric(points) @ reference_children(dim)).reshape(-1, dim)
        weights = np.tile(weights, 2**dim)
    weights = weights / weights.sum()
    basis = lattice(dim, degree).tabulate(0, points)[0, :, :, 0]
    return points, weights, np.linalg.solve(basis.T * weights @ basis, basis.T * weights)
