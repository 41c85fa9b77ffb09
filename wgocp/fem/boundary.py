"""Sorting the boundary's facets by condition, and the values that these prescribe."""

from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple

import basix
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import entities_to_geometry, exterior_facet_indices, meshtags
from ufl.classes import Expr, ScalarValue, Zero

from wgocp.core.arrays import Array, global_range, global_sum
from wgocp.core.errors import InputError
from wgocp.core.jit import compile_form
from wgocp.fem.coefficients import compare_integrals, constant, refuse
from wgocp.fem.spaces import Spaces
from wgocp.geometry.evaluate import blame, call, evaluate
from wgocp.geometry.foreign import is_foreign
from wgocp.geometry.samples import Samples, simplex_rule
from wgocp.meshes.groups import cell_entities
from wgocp.problem.data import Value
from wgocp.problem.pde import Clamped, Condition, Dirichlet, Neumann, Part
from wgocp.problem.shapes import Tagged

_DIRICHLET, _NEUMANN = "The Dirichlet value", "The Neumann value"
_FINE = 13  # The degree of a rule that UFL is unlikely to have chosen itself.
_INSET = 1e-6  # Nodes move this far toward their facet's centre, to tell the facets at them apart.


class FluxBoundary(NamedTuple):
    """A part of the boundary where the outward flux is given."""

    ds: ufl.Measure
    flux: Expr


class Boundary:
    """The conditions on a mesh's boundary. Making one is collective.

    Attributes:
        conditions: Those that hold, by rising precedence. The first is y = 0 everywhere.
        facets: This rank's boundary facets.
        facet_condition: For each of them, the index of its condition.
        fixed: Whether each node has a prescribed value.
        values: That value, or zero.
        flux_boundaries: The parts with a prescribed flux: Neumann or clamped.
        has_flux: For each condition, whether it is one of those.
        ds_dirichlet: The measure of the rest of the boundary.
        inflow: The integral of the prescribed flux around each owned cell.
        has_data: For each condition, whether it has a flux that is not zero or a value that varies.
    """

    def __init__(self, spaces: Spaces, conditions: Sequence[Condition]) -> None:
        self._spaces = spaces
        by_precedence = sorted(conditions, key=lambda condition: not _is_all(condition.on))
        self.conditions: list[Condition] = [Dirichlet("all"), *by_precedence]
        self.facets = exterior_facet_indices(spaces.mesh.topology)
        self.facet_condition = np.zeros(len(self.facets), np.int32)
        for number, condition in enumerate(self.conditions):
            self.facet_condition[self._selects(condition.on)] = number

        self.fixed = np.zeros(len(spaces.nodes.x), bool)
        self.values = np.zeros(len(spaces.nodes.x))
        self.inflow = np.zeros(spaces.owned_cells)
        self.has_data = np.zeros(len(self.conditions), bool)
        self.flux_boundaries: list[FluxBoundary] = []
        self.has_flux = has_flux = np.array(
            [isinstance(c, Neumann | Clamped) for c in self.conditions]
        )
        parts = (has_flux.cumsum() * has_flux)[self.facet_condition].astype(np.int32)
        tags = meshtags(spaces.mesh, spaces.dim - 1, self.facets, parts)
        ds = ufl.Measure("ds", spaces.mesh, subdomain_data=tags)
        self.ds_dirichlet = ds(0)
        for number, condition in enumerate(self.conditions):
            facets = self.facets[self.facet_condition == number]
            value = condition.value if isinstance(condition, Dirichlet | Neumann) else 0.0
            if has_flux[number]:
                value = spaces.read(value, _NEUMANN)
                self.flux_boundaries.append(
                    FluxBoundary(ds(len(self.flux_boundaries) + 1), self._flux(facets, value))
                )
            if isinstance(condition, Neumann):
                self.has_data[number] = self._add_inflow(self.flux_boundaries[-1], facets, value)
            else:
                self.has_data[number] = self._fix(facets, value)

    def measure(self) -> float:
        """Return the length of the boundary, or its area in 3D. Collective."""
        spaces = self._spaces
        vertices = entities_to_geometry(spaces.mesh, spaces.dim - 1, self.facets)
        edges = np.diff(spaces.mesh.geometry.x[vertices], axis=1)
        measures = np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))) / (spaces.dim - 1)
        return global_sum(spaces.comm, measures)

    def _selects(self, part: Part) -> npt.NDArray:
        spaces = self._spaces
        if _is_all(part):
            return np.ones(len(self.facets), bool)
        if callable(part):
            vertices = entities_to_geometry(spaces.mesh, spaces.dim - 1, self.facets)
            x = spaces.mesh.geometry.x[vertices.ravel(), : spaces.dim]
            met = call(part, x, spaces.comm, "The boundary's condition").reshape(vertices.shape)
            selected, name = met.all(axis=1), "The condition of a boundary part"
        else:
            tagged = part if isinstance(part, Tagged) else Tagged(part)
            tags = None if tagged.tags is None else spaces.ghosted.tags_to_ghosted(tagged.tags)
            group = spaces.domain.group(tagged.key, spaces.dim - 1, tags)
            selected, name = np.isin(self.facets, group.entities), f"The group {group}"
            on_owned_cells = np.isin(group.entities, cell_entities(spaces.mesh, spaces.dim - 1))
            if global_sum(spaces.comm, on_owned_cells) > global_sum(spaces.comm, selected):
                raise InputError(f"{name} has facets inside the domain, so it is no boundary part.")
        if not global_sum(spaces.comm, selected):
            raise InputError(f"{name} selects no facet: all of a facet's vertices must meet it.")
        return selected

    def _fix(self, facets: npt.NDArray, value: Value) -> bool:
        """Prescribe the nodes on any rank's given facets. Tell if the value varies."""
        spaces, every = self._spaces, self._spaces.nodes
        nodes = fem.locate_dofs_topological(spaces.V, spaces.dim - 1, facets)
        samples = Samples(every.cells[nodes], every.reference[nodes], every.x[nodes], nodes * 0.0)
        values = evaluate(spaces.read(value, _DIRICHLET), spaces.mesh, samples, _DIRICHLET)
        self.fixed[nodes], self.values[nodes] = True, values
        return global_range(spaces.comm, values) > 0

    def _add_inflow(self, part: FluxBoundary, facets: npt.NDArray, value: Value) -> bool:
        """Add a part's flux, which stands for a value, to the inflow. Tell if there is any."""
        spaces, cells = self._spaces, self._spaces.cells[: self._spaces.owned_cells]

        def integrals(ds: ufl.Measure) -> Array:
            with blame(_NEUMANN):
                form = compile_form(part.flux * ufl.TestFunction(spaces.Q) * ds, spaces.comm)
            return spaces.assemble_vector(form)

        inflow = integrals(part.ds)
        refuse(spaces, spaces.cells, ~np.isfinite(inflow), f"{_NEUMANN} is NaN or infinite")
        self.inflow += inflow
        if _is_sampled(value, spaces):
            compare_integrals(spaces, _NEUMANN, cells, inflow, _by_gauss(spaces, facets, value))
        elif not isinstance(part.flux, fem.Constant):
            compare_integrals(spaces, _NEUMANN, cells, inflow, integrals(part.ds(degree=_FINE)))
        return global_sum(spaces.comm, inflow != 0) > 0

    def _flux(self, facets: npt.NDArray, value: Value) -> Expr:
        if isinstance(value, Real | ScalarValue | Zero):
            return constant(self._spaces, float(value), _NEUMANN)
        return (
            _on_facets(self._spaces, facets, value) if _is_sampled(value, self._spaces) else value
        )


def _is_sampled(value: Value, spaces: Spaces) -> bool:
    """Tell whether a flux cannot stand in a form as it is. One that can may use the normal."""
    is_ufl = isinstance(value, Expr) and not (value.ufl_shape or value.ufl_free_indices)
    return not isinstance(value, Real) and (not is_ufl or is_foreign(value, spaces.mesh))


def _by_gauss(spaces: Spaces, facets: npt.NDArray, value: Value) -> Array:
    """Integrate a value over some boundary facets, and return the sum for each owned cell."""
    dim, corners = spaces.dim, spaces.corners
    cells, opposite = np.nonzero(np.isin(cell_entities(spaces.mesh, dim - 1), facets))
    ends = np.array(basix.topology(spaces.mesh.basix_cell())[dim - 1])[opposite]
    x, weights = simplex_rule(
        np.take_along_axis(corners(cells), ends[..., None], 1).transpose(1, 2, 0)
    )
    each, x = cells.repeat(weights.shape[1]).astype(np.int32), x.reshape(dim, weights.size).T
    samples = Samples(each, x * np.nan, x, weights.ravel())  # Only UFL needs reference points.
    values = evaluate(value, spaces.mesh, samples, _NEUMANN)
    return np.bincount(each, values * samples.weights, spaces.owned_cells)


def _on_facets(spaces: Spaces, facets: npt.NDArray, value: Value) -> Expr:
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
    values = evaluate(value, spaces.mesh, samples, _NEUMANN).reshape(nodes.shape)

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
    gradients = np.linalg.inv(corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
    return np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)


def _is_all(part: Part) -> bool:
    return isinstance(part, str) and part == "all"
