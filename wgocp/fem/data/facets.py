"""Turning users' values on a part of the boundary into coefficients of forms. All is collective."""

from collections.abc import Sequence
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from ufl.classes import Expr, ScalarValue, Zero

from wgocp.core.arrays import Array, global_any
from wgocp.core.jit import compile_expression, compile_form
from wgocp.fem.data.coefficients import compare_integrals, constant, refuse
from wgocp.fem.patches import boundary_patch
from wgocp.fem.spaces import Spaces
from wgocp.geometry.evaluate import blame, evaluate
from wgocp.geometry.foreign import is_foreign
from wgocp.geometry.samples import DEGREE, SIMPLICES, Samples, interior_rule
from wgocp.meshes.groups import cell_entities
from wgocp.problem.data import Value

_CHECKING_DEGREE = 13  # The degree of a rule that UFL is unlikely to have chosen itself.
_INSET = 1e-6  # Nodes move this far toward their facet's centre, to tell the facets at them apart.


type Piece = tuple[Value, npt.NDArray]
"""A value that `Spaces.read` has copied, and some boundary facets."""


def is_plain(value: Value, spaces: Spaces) -> bool:
    """Tell whether a value can share a coefficient with others. UFL cannot, as it may hold n."""
    return _as_number(value) is not None or _is_sampled(value, spaces)


def read_on_part(
    spaces: Spaces, pieces: Sequence[Piece], name: str, ds: ufl.Measure
) -> tuple[Expr, Array]:
    """Return the coefficient of a form on some facets, and its integral around each owned cell.

    The `pieces` are one value of any kind, or several that pass `is_plain`.
    """
    numbers = {_as_number(value) for value, _ in pieces}
    for number in numbers - {None}:
        held = constant(spaces, number, name)
    if len(numbers) == 1 and None not in numbers:
        facets = np.concatenate([facets for _, facets in pieces])
        return held, _by_gauss(spaces, facets, number, name)
    first = pieces[0][0]
    is_sampled = is_plain(first, spaces)
    expression = _on_facets(spaces, pieces, name) if is_sampled else first
    integrals = integrals_by_cell(spaces, expression, name, ds)
    refuse(spaces, spaces.cells, ~np.isfinite(integrals), f"{name} is NaN or infinite")
    if is_sampled:
        finer = reduce(np.add, (_by_gauss(spaces, f, value, name) for value, f in pieces))
    else:
        finer = integrals_by_cell(spaces, expression, name, ds(degree=_CHECKING_DEGREE))
    for _, facets in pieces:
        cells = np.unique(boundary_patch(spaces, facets).cells)
        compare_integrals(spaces, name, cells, integrals[cells], finer[cells])
    return expression, integrals


def is_zero(spaces: Spaces, piece: Piece, name: str) -> bool:
    """Tell whether a plain value has no integral on any cell's facets."""
    return not global_any(spaces.comm, _by_gauss(spaces, piece[1], piece[0], name))


def integrals_by_cell(spaces: Spaces, density: Expr, name: str, ds: ufl.Measure) -> Array:
    """Return the integral over a part's facets of each owned cell."""
    with blame(name):
        form = spaces.solid.form(density * ufl.TestFunction(spaces.Q) * ds)
        compiled = compile_form(form, spaces.comm)
    return spaces.assemble_vector(compiled)


def _as_number(value: Value) -> Any:
    if isinstance(value, fem.Constant) and not value.ufl_shape:
        return float(value.value)
    return float(value) if isinstance(value, Real | ScalarValue | Zero) else None


def _is_sampled(value: Value, spaces: Spaces) -> bool:
    """Tell whether a value has to be interpolated, being neither a number nor UFL on this mesh."""
    is_ufl = isinstance(value, Expr) and not (value.ufl_shape or value.ufl_free_indices)
    return not isinstance(value, Real) and (not is_ufl or is_foreign(value, spaces.mesh))


def _evaluate(spaces: Spaces, value: Value, samples: Samples, name: str) -> Array:
    number = _as_number(value)
    return evaluate(value if number is None else number, spaces.mesh, samples, name)


def _by_gauss(spaces: Spaces, facets: npt.NDArray, value: Value, name: str) -> Array:
    """Integrate a value over some boundary facets, and return the sum for each owned cell."""
    samples = boundary_patch(spaces, facets).samples(DEGREE)
    values = _evaluate(spaces, value, samples, name)
    return np.bincount(samples.cells, values * samples.weights, spaces.owned_cells)


def _on_facets(spaces: Spaces, pieces: Sequence[Piece], name: str) -> Expr:
    """Interpolate values on each of their facets alone, so that they may jump there.

    They are held as the normal component of a discontinuous vector. At a node, the ray from the
    vertex opposite one facet runs along all other facets there, and so leaves their values alone.
    """
    dim = spaces.dim
    element = spaces.V.element.basix_element
    table = cell_entities(spaces.mesh, dim - 1)
    cells, opposite = np.nonzero(np.isin(table, np.concatenate([own for _, own in pieces])))
    nodes = np.array(element.entity_closure_dofs[dim - 1])[opposite]
    exact = element.points[nodes]
    inside = exact + _INSET * (exact.mean(axis=1, keepdims=True) - exact)
    corners = spaces.corners(cells)
    edges = corners[:, 1:] - corners[:, :1]
    x = corners[:, :1] + inside @ edges
    each = cells.repeat(nodes.shape[1]).astype(np.int32)
    samples = Samples(each, inside.reshape(-1, dim), x.reshape(-1, dim), each * 0.0)
    values = np.empty(nodes.shape)
    for value, facets in pieces:
        own = np.isin(table[cells, opposite], facets).repeat(nodes.shape[1])
        values.reshape(-1)[own] = _evaluate(spaces, value, samples.select(own), name)

    rays = (exact - element.points[opposite, None]) @ edges
    gradients = barycentric_gradients(corners)[np.arange(len(cells)), opposite]
    steepness = np.linalg.norm(gradients, axis=1)
    space = fem.functionspace(spaces.mesh, ("DG", element.degree, (dim,)))
    vector = fem.Function(space)
    dofs = space.dofmap.list[cells[:, None], nodes]
    np.add.at(vector.x.array.reshape(-1, dim), dofs, rays * (values.T * steepness).T[..., None])
    return ufl.dot(vector, ufl.FacetNormal(spaces.mesh))


def barycentric_gradients(corners: Array) -> Array:
    """Return the gradients of the cells' barycentric coordinates, each normal to a facet."""
    edges = corners[:, 1:] - corners[:, :1]
    if edges.shape[1] == 2:  # By cofactors, which is several times as fast as LAPACK here.
        gradients = edges[:, ::-1, ::-1] * [[1, -1], [-1, 1]]
    else:
        gradients = np.cross(edges[:, [1, 2, 0]], edges[:, [2, 0, 1]])
    gradients /= np.einsum("cd,cd->c", gradients[:, 0], edges[:, 0])[:, None, None]
    return np.concatenate([-np.einsum("cad->cd", gradients)[:, None], gradients], axis=1)


def sample_on_facets(
    spaces: Spaces, facets: npt.NDArray, expressions: list[Expr]
) -> tuple[Samples, Array]:
    """Return a rule on some boundary facets, and a row of values for each expression there."""
    dim = spaces.dim
    patch = boundary_patch(spaces, facets)
    samples = patch.whole_samples(spaces.quadrature_degree)
    if all(isinstance(each, fem.Constant) for each in expressions):
        numbers = [each.value for each in expressions]
        return spaces.solid.rule(samples), np.outer(numbers, np.ones(len(samples.x)))
    points = interior_rule(SIMPLICES[dim - 1], spaces.quadrature_degree)[0]
    # DOLFINx may turn the rule on a facet, so it has to say where its points have gone.
    vector = ufl.as_vector([*ufl.SpatialCoordinate(spaces.mesh), *expressions])
    compiled = compile_expression(vector, points, spaces.comm)
    spaces.mesh.topology.create_entity_permutations()
    entities = np.column_stack([patch.cells, patch.opposite]).astype(np.int32)
    table = compiled.eval(spaces.mesh, entities) if len(entities) else np.empty(0)
    x, values = np.hsplit(table.reshape(len(samples.x), len(vector)), [dim])
    corners = spaces.corners(samples.cells)
    reference = np.einsum("nad,nd->na", barycentric_gradients(corners)[:, 1:], x - corners[:, 0])
    return spaces.solid.rule(Samples(samples.cells, reference, x, samples.weights)), values.T
