"""Turning users' numbers, callables, expressions and tables into coefficients of forms.

Data are sampled inside the cells, never on facets. So a formula such as x < ½ gives each side of a
facet its own value, and changing it compiles nothing. All functions are collective.
"""

from collections.abc import Mapping
from numbers import Real
from typing import Any

from mpi4py import MPI  # noqa: F401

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
from wgocp.solvers.linalg import Array, total

QUADRATURE_DEGREE = 5
_JUMP = 0.1  # The misfit of a linear function, relative to the values, that shows a jump in a cell.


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
    values = np.full((len(cells), len(points)), np.nan)
    for key, entry in value.items():
        inside = np.isin(cells, spaces.domain.group(key, spaces.dim).entities)
        new = sample(spaces, entry, points, f"{name} on {key!r}", cells[inside], allow_infinite)
        clash = ~np.isnan(values[inside]) & (values[inside] != new)
        refuse(spaces, cells[inside], clash, f"{name} has two values, as {key!r} overlaps a group,")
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


def field(spaces: Spaces, value: Any, name: str) -> tuple[Expr, str | None]:
    """Return a value as a constant, or as a piecewise constant or quadratic function.

    A cell that a jump of the value runs through gets the mean: a quadratic would overshoot.

    Returns:
        The coefficient, and the place of such a cell if there is one.
    """
    if isinstance(value, Real):
        return constant(spaces, value, name), None
    variant = basix.LagrangeVariant.gl_centroid  # Its nodes lie inside the cell.
    element = basix.ufl.element("DG", spaces.mesh.basix_cell(), 2, lagrange_variant=variant)
    points = element.basix_element.points
    values = sample(spaces, value, points, name)

    linear = np.column_stack([np.ones(len(points)), points])
    misfit = abs(values - values @ (linear @ np.linalg.pinv(linear))).max(axis=1)
    cut = misfit > _JUMP * abs(values).max(axis=1)
    values[cut] = values[cut].mean(axis=1, keepdims=True)
    places = spaces.comm.allgather(place(spaces.corners(cut.argmax())) if cut.any() else None)
    where = next(filter(None, places), None)

    if not total(spaces.comm, np.ptp(values, axis=1) > 1e-14 * abs(values[:, 0])):
        return spaces.by_cell(values[:, 0]), where
    function = fem.Function(fem.functionspace(spaces.mesh, element))
    function.x.array[function.function_space.dofmap.list] = values
    return function, where
