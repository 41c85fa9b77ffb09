"""A locally refined mesh, which knows where in the user's mesh each of its cells lies."""

from dataclasses import replace
from typing import NamedTuple

import basix
import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh, MeshTags

from wgocp.core.arrays import global_any
from wgocp.meshes.bisection import bisect
from wgocp.meshes.distribute import distribute, fetch_rows
from wgocp.meshes.domain import Domain
from wgocp.meshes.ghosts import GhostedDomain
from wgocp.meshes.groups import Group, cell_entities, on_all_ranks
from wgocp.meshes.refine import reference_nodes


class Descent(NamedTuple):
    """Where the owned cells of a mesh lie in a coarser one.

    Attributes:
        ancestors: The global number of the coarse cell that holds each.
        mixes: The barycentric coordinates in that cell of its vertices, one vertex to a row. They
            disregard any move onto a curved boundary or a tracked point.
    """

    ancestors: npt.NDArray
    mixes: npt.NDArray

    @classmethod
    def of_itself(cls, mesh: Mesh) -> "Descent":
        """Return the descent of a mesh from itself."""
        cells = mesh.topology.index_map(mesh.topology.dim)
        corners = mesh.topology.dim + 1
        mixes = np.broadcast_to(np.eye(corners), (cells.size_local, corners, corners))
        return cls(np.arange(*cells.local_range), mixes)

    def with_ghosts(self, mesh: Mesh) -> "Descent":
        """Return the descent of the owned and the ghost cells of its mesh. Collective."""
        cells = mesh.topology.index_map(mesh.topology.dim)
        return self._of(mesh, np.concatenate([np.arange(*cells.local_range), cells.ghosts]))

    def then(self, finer: "Descent", mesh: Mesh) -> "Descent":
        """Compose this descent with that of a finer `mesh` from this one's mesh. Collective."""
        ancestors, mixes = self._of(mesh, finer.ancestors)
        return Descent(ancestors, finer.mixes @ mixes)

    def _of(self, mesh: Mesh, cells: npt.NDArray) -> "Descent":
        corners = self.mixes.shape[1]
        table = np.column_stack([self.ancestors, self.mixes.reshape(-1, corners**2)])
        rows = fetch_rows(mesh.comm, table, cells)
        return Descent(rows[:, 0].astype(np.int64), rows[:, 1:].reshape(-1, corners, corners))


class AdaptedDomain(Domain):
    """A refinement of a user's domain, with its groups. It takes the user's tags as its own.

    Attributes:
        root: The user's domain.
        descent: Where the cells lie in the ghosted mesh of the root.
    """

    def __init__(self, fine: Domain, root: GhostedDomain, descent: Descent) -> None:
        """Give the groups of the root to a refinement, which has been checked. Collective."""
        self.mesh = fine.mesh
        self.take_after(fine)
        self.root = root
        self.descent = descent
        self.groups = tuple(map(self.inherit, root.domain.groups))

    @property
    def meshes(self) -> tuple[Mesh, ...]:
        """Its own mesh, and the user's."""
        return (self.mesh, *self.root.meshes)

    def groups_of(self, tags: MeshTags) -> list[Group]:
        """Make a group of each value in some tags, of this mesh or of the user's. Collective."""
        if isinstance(tags, MeshTags) and tags.topology is self.mesh.topology._cpp_object:
            return super().groups_of(tags)
        return [self.inherit(group) for group in self.root.groups_of(tags)]

    def inherit(self, group: Group) -> Group:
        """Return the entities that make up a group of the root's ghosted mesh. Collective."""
        members = np.isin(cell_entities(self.root.domain.mesh, group.dim), group.entities)
        members = fetch_rows(self.mesh.comm, members.astype(np.int8), self.descent.ancestors)
        # An entity lies within an entity of its ancestor if the barycentric coordinates that are
        # positive on it are just those of that entity's vertices. Such sets are held as bits.
        corners = np.array(basix.topology(self.mesh.basix_cell())[group.dim])
        bits = 2 ** np.arange(self.descent.mixes.shape[1])
        spans = np.bitwise_or.reduce(((self.descent.mixes > 0) @ bits)[:, corners], axis=2)
        inside = (spans[:, :, None] == bits[corners].sum(axis=1)) & (members[:, None] > 0)
        entities = cell_entities(self.mesh, group.dim)[inside.any(axis=2)]
        return replace(group, entities=on_all_ranks(self.mesh, group.dim, entities))


def adapt(coarse: GhostedDomain, times: npt.NDArray) -> tuple[AdaptedDomain, Descent]:
    """Bisect each owned cell of the ghosted mesh at least `times` times. Collective.

    The cells are the same on any number of ranks, and are shared out anew.

    Returns:
        The fine domain, and its descent from the coarse one.
    """
    domain = coarse.domain
    comm = domain.mesh.comm
    dim = domain.mesh.topology.dim
    descent = Descent.of_itself(domain.mesh)
    nodes = reference_nodes(dim)
    while global_any(comm, times > 0):
        first = domain.mesh.topology.index_map(dim).local_range[0]
        share, parents, children = bisect(domain, times)
        volumes = abs(np.linalg.det(nodes[children]))  # Relative to the parents'.
        left = times[parents] + np.rint(np.log2(volumes))
        table = np.column_stack([first + parents, left.astype(np.int64), children])
        domain = distribute(comm, share, domain)
        owned = domain.mesh.topology.index_map(dim).size_local
        rows = fetch_rows(comm, table, domain.mesh.topology.original_cell_index[:owned])
        descent = descent.then(Descent(rows[:, 0], nodes[rows[:, 2:]]), domain.mesh)
        times = rows[:, 1]

    if isinstance(coarse.domain, AdaptedDomain):
        from_root = coarse.domain.descent.then(descent, domain.mesh)
        return AdaptedDomain(domain, coarse.domain.root, from_root), descent
    return AdaptedDomain(domain, coarse, descent), descent
