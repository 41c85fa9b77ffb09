"""Quadrature on vertices, edges and facets of the mesh."""

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh, entities_to_geometry

from wgocp.sampling.cells import OwnedCells
from wgocp.sampling.ranks import award
from wgocp.sampling.samples import Samples, simplex_rule


def sample_entities(mesh: Mesh, dim: int, entities: npt.NDArray) -> Samples:
    """Integrate over entities of a lower dimension than the cells, each in one cell beside it.

    Collective. `entities` are local indices, ghosts included. Ties fall as for `locate_points`.
    """
    topology, owned = mesh.topology, OwnedCells(mesh)
    topology.create_connectivity(topology.dim, dim)
    topology.create_connectivity(dim, topology.dim)
    links = topology.connectivity(topology.dim, dim)
    owned_links = links.array[: links.offsets[owned.count]]
    places = np.flatnonzero(np.isin(owned_links, entities))
    cells, found = np.searchsorted(links.offsets, places, side="right") - 1, owned_links[places]

    numbers = topology.index_map(dim).local_to_global(found)
    listed = np.unique(np.concatenate(mesh.comm.allgather(numbers)))
    won, _ = award(mesh.comm, len(listed), listed.searchsorted(numbers), owned[cells].precedence)

    nodes = entities_to_geometry(mesh, dim, found[won]).reshape(-1, dim + 1)
    corners = mesh.geometry.x[nodes, : owned.dim].transpose(1, 2, 0)
    return owned.samples(cells[won], *simplex_rule(corners))
