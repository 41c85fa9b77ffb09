"""Turning users' numbers, callables, expressions and tables into coefficients of forms.

Data are sampled inside the cells, never on facets. So a formula such as x < ½ gives each side of a
facet its own value, and changing it compiles nothing. All functions are collective.
"""

from collections.abc import Mapping
from numbers import Real
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import numpy.typing as npt
from dolfinx import fem
from ufl.core.expr import Expr

from wgocp.discretization.spaces import Spaces
from wgocp.errors import InputError
from wgocp.meshes.validity import place
from wgocp.parallel import collective
from wgocp.sampling.evaluate import evaluate_in_cells
from wgocp.solvers.linalg import Array, largest, total

QUADRATURE_DEGREE = 5
_ROUNDING = 1e-14


def sample(
    spaces: Spaces,
    value: Any,
    points: Array,
    name: str,
    cells: npt.NDArray | None = None,
    allow_infinite: bool = False,
) -> Array:
    """Return a value, or a table by group, at reference points in some or all of the cells."""
    cells = spaces.cells if cells is None else cells
    if not isinstance(value, Mapping):
        value = spaces.ghosted.adopt(value)
        return evaluate_in_cells(value, spaces.mesh, cells, points, name, allow_infinite)
    return _by_group(spaces, value, points, name, cells, allow_infinite)


def _by_group(
    spaces: Spaces, table: Mapping, points: Array, name: str, cells: npt.NDArray, infinite: bool
) -> Array:
    """Sample a table. A group within another overrides it; other overlaps must agree."""
    members = {key: spaces.domain.group(key, spaces.dim).entities for key in table}
    sizes = {key: total(spaces.comm, members[key] < spaces.owned_cells) for key in table}
    keys = sorted(table, key=sizes.__getitem__, reverse=True)
    values = np.full((len(cells), len(points)), np.nan)
    for position, key in enumerate(keys):
        inside = np.isin(cells, members[key])
        new = sample(spaces, table[key], points, f"{name} on {key!r}", cells[inside], infinite)
        overlapping = keys[:position] if total(spaces.comm, ~np.isnan(values[inside])) else []
        for other in overlapping:
            sticks_out = total(spaces.comm, ~np.isin(members[key], members[other]))
            if sticks_out or sizes[key] == sizes[other]:
                clash = np.isin(cells[inside], members[other])[:, None] & (values[inside] != new)
                message = f"{name} has two values where {key!r} and {other!r} overlap,"
                refuse(spaces, cells[inside], clash, message)
        values[inside] = new
    refuse(spaces, cells, np.isnan(values), f"{name} lists no group for the cell")
    return values


def refuse(spaces: Spaces, cells: npt.NDArray, faulty: npt.NDArray, message: str) -> None:
    """Raise `InputError`, with the place, if any row of `faulty` has a true entry."""
    with collective(spaces.comm):
        if faulty.any():
            raise InputError(
                f"{message} at {place(spaces.corners(cells[faulty.nonzero()[0][0]]))}."
            )


def integrand(
    spaces: Spaces, value: Any, name: str, cells: npt.NDArray | None = None, signed: bool = True
) -> Expr:
    """Return a value on some or all of the cells, for integrals of `QUADRATURE_DEGREE` there."""
    cells = spaces.cells if cells is None else cells
    if isinstance(value, Real):
        coefficient = constant(spaces, value, name)
        values = np.full(len(cells[:1]), value)
    else:
        element = basix.ufl.quadrature_element(spaces.mesh.basix_cell(), degree=QUADRATURE_DEGREE)
        coefficient = fem.Function(fem.functionspace(spaces.mesh, element))
        values = sample(spaces, value, element.custom_quadrature()[0], name, cells)
        coefficient.x.array[coefficient.function_space.dofmap.list[cells]] = values
    if not signed:
        refuse(spaces, cells, values < 0, f"{name} is negative")
    return coefficient


def constant(spaces: Spaces, value: Any, name: str) -> fem.Constant:
    """Return a finite number as a constant."""
    if not np.isfinite(value):
        raise InputError(f"{name} is {'NaN' if np.isnan(value) else 'infinite'}.")
    return fem.Constant(spaces.mesh, float(value))


def means(spaces: Spaces, value: Any, name: str, signed: bool = True) -> Array:
    """Return the mean of a value over each owned cell."""
    cells = spaces.cells[: spaces.owned_cells]
    degree = 0 if isinstance(value, Real) else QUADRATURE_DEGREE
    points, weights = basix.make_quadrature(spaces.mesh.basix_cell(), degree)
    values = sample(spaces, value, points, name, cells)
    if not signed:
        refuse(spaces, cells, values < 0, f"{name} is negative")
    return values @ (weights / weights.sum())


def quadratics(spaces: Spaces, shape: tuple[int, ...] = ()) -> Any:
    """Return the discontinuous quadratic element whose nodes lie inside the cell."""
    cell, variant = spaces.mesh.basix_cell(), basix.LagrangeVariant.gl_centroid
    return basix.ufl.element("DG", cell, 2, lagrange_variant=variant, shape=shape or None)


def tabulate(spaces: Spaces, value: Any, name: str) -> Array:
    """Return a value by cell and point: at the nodes of `quadratics`, and last at the midpoint.

    If it is the same everywhere, the shape is (1, 1).
    """
    if isinstance(value, Real):
        return np.full((1, 1), constant(spaces, value, name).value)
    midpoint = np.full(spaces.dim, 1 / (spaces.dim + 1))
    points = np.vstack([quadratics(spaces).basix_element.points, midpoint])
    values = sample(spaces, value, points, name)
    least = spaces.comm.allreduce(values.min(initial=np.inf), op=MPI.MIN)
    varies = largest(spaces.comm, values - least) > _ROUNDING * abs(least)
    return values if varies else np.full((1, 1), least)


def coefficient(spaces: Spaces, values: Array) -> Expr:
    """Return tabulated values, of any shape, as a constant or a function in DG0 or DG2."""
    if values.shape[1] == 1:
        return fem.Constant(spaces.mesh, values[0, 0])
    shape, middle = values.shape[2:], values[:, -1:]
    if largest(spaces.comm, abs(values - middle) > _ROUNDING * abs(middle)):
        element, values = quadratics(spaces, shape), values[:, :-1]
    else:
        element, values = ("DG", 0, shape or None), middle
    function = fem.Function(fem.functionspace(spaces.mesh, element))
    function.x.array.reshape(-1, *shape)[function.function_space.dofmap.list] = values
    return function


def locate(spaces: Spaces, points: Array) -> str | None:
    """Name one of the points of all ranks, if there is any: the same on any number of them."""
    firsts = spaces.comm.allreduce(points[np.lexsort(points.T[::-1])[:1]].tolist())
    return place(np.array([min(firsts)])) if firsts else None
