"""Sorting the boundary's facets by condition, and the values that these prescribe."""

from collections.abc import Sequence
from numbers import Real

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import entities_to_geometry, exterior_facet_indices, meshtags
from ufl.classes import Expr, ScalarValue, Zero

from wgocp.discretization.data import constant, refuse
from wgocp.discretization.forms import Wall
from wgocp.discretization.spaces import Spaces
from wgocp.errors import InputError
from wgocp.jit import compile_form
from wgocp.meshes.groups import cell_entities
from wgocp.problem.boundary import Clamped, Condition, Dirichlet, Neumann, Part
from wgocp.problem.shapes import Tagged
from wgocp.problem.values import Value
from wgocp.sampling.evaluate import call, evaluate
from wgocp.sampling.samples import Samples
from wgocp.solvers.linalg import Array, largest, total

_NEUMANN = "The Neumann value"


class Boundary:
    """The conditions on a mesh's boundary. Making one is collective.

    Attributes:
        conditions: Those that hold, by rising precedence. The first is y = 0 everywhere.
        facets: This rank's boundary facets.
        ruling: For each of them, the index of its condition.
        fixed: Whether each node has a prescribed value.
        values: That value, or zero.
        walls: The parts with a prescribed flux.
        ds_open: The measure of all the rest.
        inflow: The integral of the prescribed flux around each owned cell.
        has_data: For each condition, whether it has a flux that is not zero or a value that varies.
    """

    def __init__(self, spaces: Spaces, conditions: Sequence[Condition]) -> None:
        self._spaces = spaces
        by_precedence = sorted(conditions, key=lambda condition: not _is_all(condition.on))
        self.conditions: list[Condition] = [Dirichlet("all"), *by_precedence]
        self.facets = exterior_facet_indices(spaces.mesh.topology)
        self.ruling = np.zeros(len(self.facets), np.int32)
        for number, condition in enumerate(self.conditions):
            self.ruling[self._selects(condition.on)] = number

        self.fixed = np.zeros(len(spaces.nodes.x), bool)
        self.values = np.zeros(len(spaces.nodes.x))
        self.inflow = np.zeros(spaces.owned_cells)
        self.has_data = np.zeros(len(self.conditions), bool)
        self.walls: list[Wall] = []
        is_wall = np.array([isinstance(c, Neumann | Clamped) for c in self.conditions])
        parts = (is_wall.cumsum() * is_wall)[self.ruling].astype(np.int32)
        tags = meshtags(spaces.mesh, spaces.dim - 1, self.facets, parts)
        ds = ufl.Measure("ds", spaces.mesh, subdomain_data=tags)
        self.ds_open = ds(0)
        for number, condition in enumerate(self.conditions):
            facets = self.facets[self.ruling == number]
            value = condition.value if isinstance(condition, Dirichlet | Neumann) else 0.0
            if is_wall[number]:
                self.walls.append(Wall(ds(len(self.walls) + 1), self._flux(facets, value)))
            if isinstance(condition, Neumann):
                self.has_data[number] = self._admit(self.walls[-1])
            else:
                self.has_data[number] = self._fix(facets, value)

    def measure(self) -> float:
        """Return the length of the boundary, or its area in 3D. Collective."""
        spaces = self._spaces
        vertices = entities_to_geometry(spaces.mesh, spaces.dim - 1, self.facets)
        edges = np.diff(spaces.mesh.geometry.x[vertices], axis=1)
        measures = np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))) / (spaces.dim - 1)
        return total(spaces.comm, measures)

    def jumps(self) -> tuple[Array, Array]:
        """Find this rank's boundary edges on which the Dirichlet value jumps. Collective.

        A smooth value strays from the chord of an edge like the square of its length, and a jump
        by half its height.

        Returns:
            Their midpoints, and the heights as fractions of the range of all Dirichlet values.
        """
        spaces, x = self._spaces, self._spaces.nodes.x
        spread = _spread(spaces.comm, self.values[self.fixed])
        if spread == 0:
            return np.empty((0, spaces.dim)), np.empty(0)
        ends = np.array(spaces.V.element.basix_element.entity_closure_dofs[1])
        edges = spaces.V.dofmap.list[: spaces.owned_cells, ends].reshape(-1, 3)
        edges = edges[self.fixed[edges[:, 2]]]
        extent = max(_spread(spaces.comm, column) for column in x.T)
        lengths = np.linalg.norm(x[edges[:, 0]] - x[edges[:, 1]], axis=1) / extent
        heights = abs(self.values[edges] @ [1.0, 1.0, -2.0]) / spread
        found = heights > np.minimum(0.3, 40 * lengths**2)
        return x[edges[found, 2]], heights[found]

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
            tags = None if tagged.tags is None else spaces.ghosted.adopt_tags(tagged.tags)
            group = spaces.domain.group(tagged.key, spaces.dim - 1, tags)
            selected, name = np.isin(self.facets, group.entities), f"The group {group}"
            on_owned_cells = np.isin(group.entities, cell_entities(spaces.mesh, spaces.dim - 1))
            if total(spaces.comm, on_owned_cells) > total(spaces.comm, selected):
                raise InputError(f"{name} has facets inside the domain, so it is no boundary part.")
        if not total(spaces.comm, selected):
            raise InputError(f"{name} selects no facet: all of a facet's vertices must meet it.")
        return selected

    def _fix(self, facets: npt.NDArray, value: Value) -> bool:
        """Prescribe the nodes on any rank's given facets. Tell if the value varies."""
        spaces, every = self._spaces, self._spaces.nodes
        nodes = fem.locate_dofs_topological(spaces.V, spaces.dim - 1, facets)
        samples = Samples(every.cells[nodes], every.reference[nodes], every.x[nodes], nodes * 0.0)
        values = evaluate(spaces.ghosted.adopt(value), spaces.mesh, samples, "The Dirichlet value")
        self.fixed[nodes], self.values[nodes] = True, values
        return _spread(spaces.comm, values) > 0

    def _admit(self, wall: Wall) -> bool:
        """Add a wall's flux to the inflow. Tell if there is any."""
        spaces = self._spaces
        form = compile_form(wall.flux * ufl.TestFunction(spaces.Q) * wall.ds, spaces.comm)
        inflow = spaces.assemble_vector(form)
        refuse(spaces, spaces.cells, ~np.isfinite(inflow), f"{_NEUMANN} is NaN or infinite")
        self.inflow += inflow
        return total(spaces.comm, inflow != 0) > 0

    def _flux(self, facets: npt.NDArray, value: Value) -> Expr:
        spaces = self._spaces
        if isinstance(value, Real | ScalarValue | Zero):
            return constant(spaces, float(value), _NEUMANN)
        if isinstance(value, Expr) and value.ufl_shape == ():  # It may use the facet normal.
            return spaces.ghosted.adopt(value)
        return _on_facets(spaces, facets, value)


def _on_facets(spaces: Spaces, facets: npt.NDArray, value: Value) -> Expr:
    """Interpolate a value on each of some boundary facets alone, so that it may jump between them.

    It is held as the normal component of a vector in DG2. At a node, the ray from the vertex
    opposite one facet runs along all other facets there, and so leaves their values alone.
    """
    dim, element = spaces.dim, spaces.V.element.basix_element
    cells, opposite = np.nonzero(np.isin(cell_entities(spaces.mesh, dim - 1), facets))
    nodes = np.array(element.entity_closure_dofs[dim - 1])[opposite]
    exact = element.points[nodes]
    inside = exact + 1e-6 * (exact.mean(axis=1, keepdims=True) - exact)
    corners = spaces.corners(cells)
    edges = corners[:, 1:] - corners[:, :1]
    x, each = corners[:, :1] + inside @ edges, cells.repeat(nodes.shape[1]).astype(np.int32)
    samples = Samples(each, inside.reshape(-1, dim), x.reshape(-1, dim), each * 0.0)
    values = evaluate(value, spaces.mesh, samples, _NEUMANN).reshape(nodes.shape)

    rays = (exact - element.points[opposite, None]) @ edges
    steepness = np.linalg.norm(slopes(corners)[np.arange(len(cells)), opposite], axis=1)
    space = fem.functionspace(spaces.mesh, ("DG", 2, (dim,)))
    vector, dofs = fem.Function(space), space.dofmap.list[cells[:, None], nodes]
    np.add.at(vector.x.array.reshape(-1, dim), dofs, rays * (values.T * steepness).T[..., None])
    return ufl.dot(vector, ufl.FacetNormal(spaces.mesh))


def slopes(corners: Array) -> Array:
    """Return the gradients of the cells' barycentric coordinates, each normal to a facet."""
    gradients = np.linalg.inv(corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
    return np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)


def _spread(comm: MPI.Comm, values: Array) -> float:
    return largest(comm, values - comm.allreduce(values.min(initial=np.inf), op=MPI.MIN))


def _is_all(part: Part) -> bool:
    return isinstance(part, str) and part == "all"
