"""Parts of a mesh that lie on top of each other, or touch without being joined."""

import numpy as np
from dolfinx.mesh import Mesh, exterior_facet_indices

from wgocp.core.arrays import Array
from wgocp.core.errors import InputError
from wgocp.meshes.coordinates import OBLIQUE, cell_corners
from wgocp.meshes.groups import cell_entities, sums_by_entity
from wgocp.meshes.search import BARYCENTRIC_NOISE, search
from wgocp.meshes.validity import name_one

_PROBE_OFFSET = 1e-5  # Of a probe from its facet, as a fraction of the cell's height.


def check_overlap(mesh: Mesh) -> list[str]:
    """Return a warning if cells touch that share no facet. Collective.

    Just inside a boundary facet there should be one cell, and just outside it none.

    Raises:
        InputError: If cells overlap.
    """
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = cell_entities(mesh, dim - 1)
    corners = cell_corners(mesh, slice(len(facets)))
    if where := name_one(mesh.comm, _folds(mesh, corners)):
        raise InputError(f"The mesh is folded: its cells overlap at {where}. Remesh that part.")

    cells, opposite = np.nonzero(np.isin(facets, exterior_facet_indices(mesh.topology)))
    vertices = corners[cells]
    apex = vertices[np.arange(len(cells)), opposite]
    middle = (vertices.sum(axis=1) - apex) / dim
    probes = np.vstack([middle + side * _PROBE_OFFSET * (apex - middle) for side in (1, -1)])
    counts = np.bincount(search(mesh, probes, BARYCENTRIC_NOISE)[0], minlength=len(probes))
    inside, outside = counts.reshape(2, -1)
    remedy = "in Gmsh, fragment the geometry or use Coherence"
    if where := name_one(mesh.comm, middle[inside > 1]):
        raise InputError(f"The mesh has parts that overlap at {where}. Join them: {remedy}.")
    if where := name_one(mesh.comm, middle[outside > 0]):
        return [
            f"The mesh has separate nodes at {where}, so the cells there are not joined and their "
            f"sides are boundary. Unless that is a slit, merge the nodes: {remedy}."
        ]
    return []


def _folds(mesh: Mesh, corners: Array) -> Array:
    """Return the midpoints of the cells that lie on the same side of a facet as their neighbour.

    Along a fixed direction, the barycentric coordinate that vanishes on a facet grows in one of its
    cells and falls in the other. So the signs of the two slopes add up to ±2 only at a fold.
    """
    dim = mesh.topology.dim
    edges = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
    slopes = np.linalg.solve(edges, OBLIQUE[:dim])
    slopes = np.column_stack([-slopes.sum(axis=1), slopes])
    noise = BARYCENTRIC_NOISE * abs(slopes).max(axis=1, keepdims=True)
    sides = np.sign(slopes) * (abs(slopes) > noise)
    facets = cell_entities(mesh, dim - 1)
    totals = sums_by_entity(mesh, dim - 1, facets, sides)
    return corners[(abs(totals[facets]) > 1).any(axis=1)].mean(axis=1)
