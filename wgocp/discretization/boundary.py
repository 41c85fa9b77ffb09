"""Sorting the boundary's facets by condition, and the values that these prescribe."""

from collections.abc import Sequence
from numbers import Real

from mpi4py import MPI  # noqa: F401

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import entities_to_geometry, exterior_facet_indices, meshtags
from ufl.core.expr import Expr

from wgocp.discretization.data import constant
from wgocp.discretization.forms import Wall
from wgocp.discretization.spaces import Spaces
from wgocp.errors import InputError
from wgocp.meshes.groups import cell_entities
from wgocp.problem.boundary import Clamped, Condition, Dirichlet, Neumann, Part
from wgocp.problem.shapes import Tagged
from wgocp.problem.values import Value
from wgocp.sampling.evaluate import call, evaluate
from wgocp.sampling.samples import Samples
from wgocp.solvers.linalg import Array, largest, total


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
        parts, given = np.zeros_like(self.ruling), []
        for number, condition in enumerate(self.conditions):
            facets = self.facets[self.ruling == number]
            if not isinstance(condition, Neumann):
                nodes, values = self._at_nodes(facets, _value(condition), "The Dirichlet value")
                self.fixed[nodes], self.values[nodes] = True, values
            if isinstance(condition, Neumann | Clamped):
                given.append(self._flux(facets, _value(condition)))
                parts[self.ruling == number] = len(given)
        tags = meshtags(spaces.mesh, spaces.dim - 1, self.facets, parts)
        ds = ufl.Measure("ds", spaces.mesh, subdomain_data=tags)
        self.ds_open = ds(0)
        self.walls = [Wall(ds(number), flux) for number, flux in enumerate(given, start=1)]

    def measure(self) -> float:
        """Return the length of the boundary, or its area in 3D. Collective."""
        spaces = self._spaces
        vertices = entities_to_geometry(spaces.mesh, spaces.dim - 1, self.facets)
        edges = np.diff(spaces.mesh.geometry.x[vertices], axis=1)
        measures = np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))) / (spaces.dim - 1)
        return total(spaces.comm, measures)

    def has_data(self) -> npt.NDArray:
        """Tell for each condition whether its value is anything but the number zero."""
        values = map(_value, self.conditions)
        return np.array([not (isinstance(value, Real) and value == 0) for value in values])

    def jumps(self) -> Array:
        """Return the midpoints of this rank's boundary edges on which the Dirichlet value jumps."""
        spaces, given = self._spaces, self.values[self.fixed]
        spread = largest(spaces.comm, given) + largest(spaces.comm, -given)
        if spread == 0:
            return np.empty((0, spaces.dim))
        ends = np.array(spaces.V.element.basix_element.entity_closure_dofs[1])
        edges = spaces.V.dofmap.list[: spaces.owned_cells, ends].reshape(-1, 3)
        edges = edges[self.fixed[edges].all(axis=1)]
        bend = abs(self.values[edges] @ [0.5, 0.5, -1.0])
        return spaces.nodes.x[edges[bend > 0.1 * spread, 2]]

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

    def _at_nodes(self, facets: npt.NDArray, value: Value, name: str) -> tuple[npt.NDArray, Array]:
        """Return the nodes on some facets, be these on another rank, and a value there."""
        spaces, every = self._spaces, self._spaces.nodes
        nodes = fem.locate_dofs_topological(spaces.V, spaces.dim - 1, facets)
        samples = Samples(every.cells[nodes], every.reference[nodes], every.x[nodes], nodes * 0.0)
        return nodes, evaluate(spaces.ghosted.adopt(value), spaces.mesh, samples, name)

    def _flux(self, facets: npt.NDArray, value: Value) -> Expr:
        spaces, name = self._spaces, "The Neumann value"
        if isinstance(value, Real):
            return constant(spaces, value, name)
        if isinstance(value, Expr) and value.ufl_shape == ():  # It may use the facet normal.
            return spaces.ghosted.adopt(value)
        function = fem.Function(spaces.V)
        nodes, values = self._at_nodes(facets, value, name)
        function.x.array[nodes] = values
        return function


def _is_all(part: Part) -> bool:
    return isinstance(part, str) and part == "all"


def _value(condition: Condition) -> Value:
    return condition.value if isinstance(condition, Dirichlet | Neumann) else 0.0
