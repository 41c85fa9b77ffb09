"""Turning users' values on a part of the boundary into coefficients of forms. All is collective."""

from numbers import Real

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from ufl.classes import Expr, ScalarValue, Zero

from wgocp.core.arrays import Array
from wgocp.core.jit import compile_expression, compile_form
from wgocp.fem.coefficients import compare_integrals, constant, refuse
from wgocp.fem.patches import boundary_patch
from wgocp.fem.spaces import Spaces
from wgocp.geometry.evaluate import blame, evaluate
from wgocp.geometry.foreign import is_foreign
from wgocp.geometry.samples import DEGREE, SIMPLICES, Samples, interior_rule
from wgocp.meshes.groups import cell_entities
from wgocp.problem.data import Value

_FINE = 13  # The degree of a rule that UFL is unlikely to have chosen itself.
_INSET = 1e-6  # Nodes move this far toward their facet's centre, to tell the facets at them apart.


def read_on_part(
    spaces: Spaces, value: Value, name: str, facets: npt.NDArray, ds: ufl.Measure
) -> tuple[Expr, Array]:
    """Return a value as it can stand in a form on a part, and its integral by each cell."""
    cells = spaces.cells[: spaces.owned_cells]
    value = spaces.read(value, name)
    if isinstance(value, Real | ScalarValue | Zero):
        number = constant(spaces, float(value), name)
        return number, _by_gauss(spaces, facets, float(value), name)
    is_sampled = _is_sampled(value, spaces)
    expression = _on_facets(spaces, facets, value, name) if is_sampled else value
    integrals = integrals_by_cell(spaces, expression, name, ds)
    refuse(spaces, spaces.cells, ~np.isfinite(integrals), f"{name} is NaN or infinite")
    if is_sampled:
        finer = _by_gauss(spaces, facets, value, name)
    else:
        finer = integrals_by_cell(spaces, expression, name, ds(degree=_FINE))
    compare_integrals(spaces, name, cells, integrals, finer)
    return expression, integrals


def integrals_by_cell(spaces: Spaces, density: Expr, name: str, ds: ufl.Measure) -> Array:
    """Return the integral over a part's facets of each owned cell."""
    with blame(name):
        form = compile_form(density * ufl.TestFunction(spaces.Q) * ds, spaces.comm)
    return spaces.assemble_vector(form)


def _is_sampled(value: Value, spaces: Spaces) -> bool:
    """Tell whether a flux cannot stand in a form as it is. One that can may use the normal."""
    is_ufl = isinstance(value, Expr) and not (value.ufl_shape or value.ufl_free_indices)
    return not isinstance(value, Real) and (not is_ufl or is_foreign(value, spaces.mesh))


def _by_gauss(spaces: Spaces, facets: npt.NDArray, value: Value, name: str) -> Array:
    """Integrate a value over some boundary facets, and return the sum for each owned cell."""
    samples = boundary_patch(spaces, facets).samples(DEGREE)
    values = evaluate(value, spaces.mesh, samples, name)
    return np.bincount(samples.cells, values * samples.weights, spaces.owned_cells)


def _on_facets(spaces: Spaces, facets: npt.NDArray, value: Value, name: str) -> Expr:
    """Interpolate a value on each of some boundary facets alone, so that it may jump between them.

    It is held as the normal component of a discontinuous vector. At a node, the ray from the vertex
    opposite one facet runs along all other facets there, and so leaves their values alone.
    """
    dim, element = spaces.dim, spaces.V.element.basix_element
    cells, opposite = np.nonzero(np.isin(cell_entities(spaces.mesh, dim - 1), facets))
    nodes = np.array(element.entity_closure_dofs[dim - 1])[opposite]
    exact = element.points[nodes]
    inside = exact + _INSET * (exact.mean(axis=1, keepdims=True) - exact)
    corners = spaces.corners(cells)
    edges = corners[:, 1:] - corners[:, :1]
    x, each = corners[:, :1] + inside @ edges, cells.repeat(nodes.shape[1]).astype(np.int32)
    samples = Samples(each, inside.reshape(-1, dim), x.reshape(-1, dim), each * 0.0)
    values = evaluate(value, spaces.mesh, samples, name).reshape(nodes.shape)

    rays = (exact - element.points[opposite, None]) @ edges
    steepness = np.linalg.norm(
        barycentric_gradients(corners)[np.arange(len(cells)), opposite], axis=1
    )
    space = fem.functionspace(spaces.mesh, ("DG", element.degree, (dim,)))
    vector, dofs = fem.Function(space), space.dofmap.list[cells[:, None], nodes]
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
    dim, patch = spaces.dim, boundary_patch(spaces, facets)
    samples = patch.samples(spaces.quadrature_degree)
    if all(isinstance(each, fem.Constant) for each in expressions):
        return samples, np.outer([each.value for each in expressions], np.ones(len(samples.x)))
    points = interior_rule(SIMPLICES[dim - 1], spaces.quadrature_degree)[0]
    # DOLFINx may turn the rule on a facet, so it has to say where its points have gone.
    vector = ufl.as_vector([*ufl.SpatialCoordinate(spaces.mesh), *expressions])
    compiled = compile_expression(vector, points, spaces.comm)
    spaces.mesh.topology.create_entity_permutations()
    opposite = dim * (dim + 1) // 2 - patch.vertices.sum(axis=1)
    entities = np.column_stack([patch.cells, opposite]).astype(np.int32)
    table = compiled.eval(spaces.mesh, entities) if len(entities) else np.empty(0)
    x, values = np.hsplit(table.reshape(len(samples.x), len(vector)), [dim])
    corners = spaces.corners(samples.cells)
    reference = np.einsum("nad,nd->na", barycentric_gradients(corners)[:, 1:], x - corners[:, 0])
    return Samples(samples.cells, reference, x, samples.weights), values.T
