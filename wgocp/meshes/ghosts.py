"""Giving ghost cells to a mesh that lacks them, and moving data between it and its copy.

Integrals over interior facets need the cells on both sides. In the copy, every rank owns the same
cells as before, so data move within each rank and only ghost values are sent.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, meshtags

from wgocp.meshes.distribute import Share, ghosted_mesh
from wgocp.meshes.domain import Domain
from wgocp.meshes.functions import shared_function, with_fresh_ghosts
from wgocp.meshes.groups import Group, cell_entities, on_all_ranks


class GhostedDomain:
    """A user's domain, and the same domain with ghost cells. All methods are collective.

    If the user's mesh has ghost cells already, no copy is made.

    Attributes:
        given: The user's mesh.
        given_domain: Its domain.
        domain: The domain with ghost cells, to compute on.
        meshes: The meshes whose UFL geometric quantities may stand for those of the ghosted mesh.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain = self.given_domain = domain
        self.meshes = domain.meshes
        self.given = self._mesh = domain.mesh
        self._ghosted_tags: dict[MeshTags, MeshTags] = {}
        if _has_ghosts(domain.mesh):
            return
        self._mesh = _copy_with_ghosts(domain.mesh)
        cells = self._mesh.topology.index_map(self._mesh.topology.dim)
        origins = self._mesh.topology.original_cell_index[: cells.size_local]
        self._cells = {  # The same owned cells in the same order, as each mesh numbers them.
            self.given: (origins - cells.local_range[0]).astype(np.int32),
            self._mesh: np.arange(cells.size_local, dtype=np.int32),
        }
        groups = map(self._group_to_ghosted, domain.groups)
        self.domain = Domain.from_groups(self._mesh, groups, domain)
        self.meshes = (self._mesh, *self.meshes)

    def to_ghosted(self, function: fem.Function) -> fem.Function:
        """Return a copy, on the ghosted mesh, of a function on either. Only owned values count."""
        return self._copy(function, self._mesh)

    def groups_of(self, tags: MeshTags) -> list[Group]:
        """Make a group on the ghosted mesh of each value in a user's tags."""
        groups = self.given_domain.groups_of(tags)
        return groups if self._mesh is self.given else list(map(self._group_to_ghosted, groups))

    def tags_to_ghosted(self, tags: MeshTags) -> MeshTags:
        """Return a user's tags as tags of the ghosted mesh. Those of another mesh are refused."""
        if tags.topology is self._mesh.topology._cpp_object:
            return tags
        if tags not in self._ghosted_tags:
            groups = self.groups_of(tags)
            listed = np.concatenate([np.empty(0, np.int32), *(g.entities for g in groups)])
            values = np.repeat([g.number for g in groups], [len(g.entities) for g in groups])
            entities, first = np.unique(listed, return_index=True)
            values = values[first].astype(tags.values.dtype)
            self._ghosted_tags[tags] = meshtags(self._mesh, tags.dim, entities, values)
        return self._ghosted_tags[tags]

    def to_user_mesh(self, function: fem.Function) -> fem.Function:
        """Return a copy, on the user's mesh, of a function on either mesh."""
        return self._copy(function, self.given)

    def _group_to_ghosted(self, group: Group) -> Group:
        before = cell_entities(self.given, group.dim)[self._cells[self.given]]
        entities = cell_entities(self._mesh, group.dim)[np.isin(before, group.entities)]
        return replace(group, entities=on_all_ranks(self._mesh, group.dim, entities))

    def _copy(self, source: fem.Function, mesh: Mesh) -> fem.Function:
        source = with_fresh_ghosts(source)
        home = source.function_space.mesh
        target = shared_function(mesh, source.ufl_element(), source.name)
        if target.function_space is source.function_space:
            target.x.array[:] = source.x.array
            return target
        every = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
        here, there = (every, every) if home is mesh else (self._cells[home], self._cells[mesh])
        if home is not mesh and source.function_space.element.needs_dof_transformations:
            target.interpolate(source, here, there)  # Edges may have turned round.
        else:
            target.x.array[_entries(target, there)] = source.x.array[_entries(source, here)]
        target.x.scatter_forward()
        return target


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
    nodes = mesh.geometry.index_map()
    dim = mesh.topology.dim
    cells = mesh.geometry.dofmaps[0][: mesh.topology.index_map(dim).size_local]
    share = Share(
        mesh.geometry.x[: nodes.size_local, :dim],
        nodes.local_to_global(cells.ravel()).reshape(cells.shape),
    )
    return ghosted_mesh(mesh.comm, share, np.full(len(cells), mesh.comm.rank, dtype=np.int32))
