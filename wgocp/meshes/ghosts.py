"""Giving ghost cells to a mesh that lacks them, and moving data between it and its copy.

Integrals over interior facets need the cells on both sides. In the copy, every rank owns the same
cells as before, so data move within each rank and only ghost values are sent.
"""

from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, meshtags
from ufl.classes import Expr, GeometricQuantity, Terminal
from ufl.corealg.traversal import traverse_unique_terminals

from wgocp.core.errors import InputError
from wgocp.meshes.distribute import Share, ghosted_mesh
from wgocp.meshes.domain import Domain
from wgocp.meshes.groups import Group, cell_entities, groups_of_tags, on_all_ranks


class GhostedDomain:
    """A user's domain, and its twin with ghost cells. All methods are collective.

    If the user's mesh has its ghosts, it is its own twin, and the methods return what they get.

    Attributes:
        given: The user's mesh.
        domain: The domain to compute on.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.given = self._mesh = domain.mesh
        self._spaces: dict[tuple[Mesh, Any], fem.FunctionSpace] = {}
        self._twins: dict[Any, Any] = {}
        if _has_ghosts(domain.mesh):
            return
        self._mesh = _copy_with_ghosts(domain.mesh)
        cells = self._mesh.topology.index_map(self._mesh.topology.dim)
        origins = self._mesh.topology.original_cell_index[: cells.size_local]
        self._cells = {
            self.given: (origins - cells.local_range[0]).astype(np.int32),
            self._mesh: np.arange(cells.size_local, dtype=np.int32),
        }
        self.domain = Domain.from_groups(self._mesh, map(self._group_to_ghosted, domain.groups))

    def to_ghosted[T](self, data: T) -> T:
        """Return a UFL expression or form with all that is on the user's mesh moved to the twin.

        A function or constant always gets the same twin, and each call copies its present values.
        Anything that is not UFL, such as a number, comes back as it is.

        Raises:
            InputError: If a part of it lives on some other mesh.
        """
        if isinstance(data, ufl.Form):
            integrals = [self._integral_to_ghosted(integral) for integral in data.integrals()]
            return data if self._mesh is self.given else ufl.Form(integrals)
        if not isinstance(data, Expr):
            return data
        terminals = [t for t in traverse_unique_terminals(data) if self._must_move(t)]
        return ufl.replace(data, {t: self._twin(t) for t in terminals}) if terminals else data

    def tags_to_ghosted(self, tags: MeshTags) -> MeshTags:
        """Return tags of the user's mesh as tags of the twin, on its ghosts too."""
        if self._mesh is self.given or (
            isinstance(tags, MeshTags) and tags.topology is self._mesh.topology._cpp_object
        ):
            return tags
        if tags not in self._twins:
            groups = [self._group_to_ghosted(group) for group in groups_of_tags(self.given, tags)]
            listed = np.concatenate([np.empty(0, np.int32), *(g.entities for g in groups)])
            values = np.repeat([g.number for g in groups], [len(g.entities) for g in groups])
            entities, first = np.unique(listed, return_index=True)
            values = values[first].astype(tags.values.dtype)
            self._twins[tags] = meshtags(self._mesh, tags.dim, entities, values)
        return self._twins[tags]

    def to_user_mesh(self, function: fem.Function) -> fem.Function:
        """Return a function of the twin as a function on the user's mesh."""
        if self._mesh is self.given:
            return function
        copy = fem.Function(self._space(self.given, function), name=function.name)
        self._transfer(function, copy)
        return copy

    def _group_to_ghosted(self, group: Group) -> Group:
        before = cell_entities(self.given, group.dim)[self._cells[self.given]]
        entities = cell_entities(self._mesh, group.dim)[np.isin(before, group.entities)]
        return replace(group, entities=on_all_ranks(self._mesh, group.dim, entities))

    def _integral_to_ghosted(self, integral: ufl.Integral) -> ufl.Integral:
        tags = integral.subdomain_data()
        if self._must_move(integral.ufl_domain()) and tags is not None:
            tags = self.tags_to_ghosted(tags)
        integrand = self.to_ghosted(integral.integrand())
        return integral.reconstruct(integrand, domain=self._mesh.ufl_domain(), subdomain_data=tags)

    def _must_move(self, part: Terminal | ufl.Mesh) -> bool:
        homes = [part] if isinstance(part, ufl.Mesh) else part.ufl_domains()
        if all(home == self._mesh.ufl_domain() for home in homes):
            return False
        if all(home == self.given.ufl_domain() for home in homes):
            return True
        name = "An integral" if isinstance(part, ufl.Mesh) else f"The {type(part).__name__} {part}"
        raise InputError(
            f"{name} lives on another mesh than the problem's. Define it on the problem's mesh, "
            "or interpolate it there."
        )

    def _twin(self, terminal: Terminal) -> Terminal:
        match terminal:
            case GeometricQuantity():
                return type(terminal)(self._mesh.ufl_domain())
            case ufl.Argument():
                space = self._space(self._mesh, terminal)
                return ufl.Argument(space, terminal.number(), terminal.part())
            case fem.Constant():
                twin = self._twins.setdefault(terminal, fem.Constant(self._mesh, terminal.value))
                twin.value = terminal.value
                return twin
            case fem.Function():
                if terminal not in self._twins:
                    space = self._space(self._mesh, terminal)
                    self._twins[terminal] = fem.Function(space, name=terminal.name)
                self._transfer(terminal, self._twins[terminal])
                return self._twins[terminal]
        raise InputError(f"{terminal} has no values. Use a fem.Function or a fem.Constant.")

    def _space(self, mesh: Mesh, like: fem.Function | ufl.Argument) -> fem.FunctionSpace:
        key = (mesh, like.ufl_element())
        if key not in self._spaces:
            self._spaces[key] = fem.functionspace(*key)
        return self._spaces[key]

    def _transfer(self, source: fem.Function, target: fem.Function) -> None:
        here, there = (self._cells[function.function_space.mesh] for function in (source, target))
        if source.function_space.element.needs_dof_transformations:  # Edges may have turned round.
            target.interpolate(source, here, there)
        else:
            target.x.array[_entries(target, there)] = source.x.array[_entries(source, here)]
        target.x.scatter_forward()


def with_ghosts(domain: Domain) -> GhostedDomain:
    """Pair a domain with a twin that has a layer of ghost cells across facets. Collective."""
    return GhostedDomain(domain)


def _entries(function: fem.Function, cells: npt.NDArray) -> npt.NDArray:
    """Return where a function's array holds its values on some cells."""
    dofmap = function.function_space.dofmap
    return np.add.outer(dofmap.bs * dofmap.list[cells], np.arange(dofmap.bs)).ravel()


def _has_ghosts(mesh: Mesh) -> bool:
    """Tell whether each rank has both cells at every facet that it shares with another."""
    if mesh.comm.size == 1:
        return True
    topology = mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    cells = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
    return mesh.comm.allreduce((cells[topology.interprocess_facets()] == 2).all(), op=MPI.LAND)


def _copy_with_ghosts(mesh: Mesh) -> Mesh:
    nodes, dim = mesh.geometry.index_map(), mesh.topology.dim
    cells = mesh.geometry.dofmaps[0][: mesh.topology.index_map(dim).size_local]
    share = Share(
        mesh.geometry.x[: nodes.size_local, :dim],
        nodes.local_to_global(cells.ravel()).reshape(cells.shape),
    )
    return ghosted_mesh(mesh.comm, share, np.full(len(cells), mesh.comm.rank, dtype=np.int32))
