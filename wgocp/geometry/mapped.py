"""Points in cells of any type and degree, which need not fill the space that they lie in."""

from functools import cache

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import geometry
from dolfinx.mesh import Mesh

from wgocp.core.arrays import Array, Mask, global_max, max_norm
from wgocp.core.errors import InputError
from wgocp.core.parallel import collective, require_same
from wgocp.geometry.cells import COORDINATE_NOISE
from wgocp.geometry.locate import assign_owner
from wgocp.geometry.samples import Samples, interior_rule
from wgocp.meshes.coordinates import OBLIQUE, cell_corners, pad_to_3d
from wgocp.problem.data import as_points, format_point

_NEWTON_STEPS = 30
_SETTLED = 1e-13  # In reference coordinates.
_OUTSIDE = 1e-10  # How far a point may lie outside its cell, relative to the size of that.
_BULGE = 0.25  # A curved cell passes the box of its nodes by less than this part of its size.


class MappedCells:
    """The maps from the reference cell to the cells that this rank owns.

    Attributes:
        count: The number of those cells.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.cell = mesh.basix_cell()
        self.count = mesh.topology.index_map(mesh.topology.dim).size_local
        self._element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        self._nodes = cell_corners(mesh, slice(self.count))

    @property
    def degree(self) -> int:
        """The polynomial degree of the maps."""
        return self._element.degree

    def samples(self, cells: npt.NDArray, points: Array, weights: Array | float = 1.0) -> Samples:
        """Return the same reference points in each of some cells, with given weights."""
        x = self._element.tabulate(0, points)[0, :, :, 0] @ self._nodes[cells]
        return Samples(
            np.repeat(cells, len(points)).astype(np.int32),
            np.tile(points, (len(cells), 1)),
            x.reshape(-1, x.shape[2]),
            np.broadcast_to(weights, x.shape[:2]).ravel(),
        )

    def rule(
        self, cells: npt.NDArray, degree: int, dim: int | None = None, entity: int = 0
    ) -> Samples:
        """Return a quadrature rule on some cells, or on the same entity of each."""
        dim = self.mesh.topology.dim if dim is None else dim
        origin, edges = entity_frame(self.cell, dim, entity)
        if dim == 0:
            return self.samples(cells, origin[None])
        points, weights = interior_rule(basix.cell.subentity_types(self.cell)[dim][entity], degree)
        points = origin + points @ edges
        slopes = self._element.tabulate(1, points)[1:, :, :, 0]
        tangents = np.einsum("et,tqk,ckg->cqeg", edges, slopes, self._nodes[cells], optimize=True)
        measures = np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(2, 3)))
        return self.samples(cells, points, weights * measures)

    def are_inverted(self) -> Mask:
        """Tell which cells fill their space in the other orientation than the reference cell."""
        centre = basix.geometry(self.cell).mean(axis=0)[None]
        jacobians = self._element.tabulate(1, centre)[1:, 0, :, 0] @ self._nodes
        is_square = jacobians.shape[1] == jacobians.shape[2]
        return np.linalg.det(jacobians) < 0 if is_square else np.zeros(self.count, bool)

    def pull_back(self, cells: npt.NDArray, x: Array) -> tuple[Array, Array]:
        """Return the reference point nearest to each point in its cell, and what it misses by."""
        reference = np.tile(basix.geometry(self.cell).mean(axis=0), (len(cells), 1))
        nodes = self._nodes[cells] - x[:, None]
        misses = np.zeros_like(x)
        for _ in range(_NEWTON_STEPS if len(cells) else 0):
            table = self._element.tabulate(1, reference)[..., 0]
            misses, *columns = np.einsum("dnk,nkg->dng", table, nodes)
            step = np.einsum("ntg,ng->nt", np.linalg.pinv(np.stack(columns, axis=2)), misses)
            reference = np.clip(reference - step, -1, 2)
            if abs(step).max() < _SETTLED:
                break
        return reference, misses

    def locate(self, points: npt.ArrayLike) -> Samples:
        """Find each point exactly once over all ranks, as `locate_points` does. Collective."""
        mesh = self.mesh
        comm = mesh.comm
        with collective(comm):
            x = pad_to_3d(as_points(points, "The points", sizes=(1, 2, 3)))
        require_same(comm, "The points", x)
        sizes = np.ptp(self._nodes, axis=1).max(axis=1)
        rounding = COORDINATE_NOISE * max_norm(comm, self._nodes)
        reach = (_BULGE if self.degree > 1 else _OUTSIDE) * global_max(comm, sizes) + rounding
        owned = np.arange(self.count, dtype=np.int32)
        tree = geometry.bb_tree(mesh, mesh.topology.dim, entities=owned, padding=reach)
        near = geometry.compute_collisions_points(tree, x)
        rows = np.repeat(np.arange(len(x)), np.diff(near.offsets))
        cells = near.array

        gdim = mesh.geometry.dim
        reference, misses = self.pull_back(cells, x[rows, :gdim])
        off_cell = np.linalg.norm(np.hstack([misses, x[rows, gdim:]]), axis=1) / sizes[cells]
        outside = np.maximum(_beyond(self.cell, reference), off_cell)
        found = np.flatnonzero(outside <= _OUTSIDE + rounding / sizes[cells])
        precedence = self._nodes[cells[found]].mean(axis=1) @ OBLIQUE[:gdim]
        won, lost = assign_owner(comm, len(x), rows[found], precedence)
        if len(lost):
            raise InputError(f"The point {format_point(x[lost[0], :gdim])} is outside the mesh.")
        won = found[won]
        return Samples(
            cells[won], reference[won], x[rows[won], :gdim], np.ones(len(won)), rows[won]
        )


@cache
def entity_frame(cell: basix.CellType, dim: int, entity: int) -> tuple[Array, Array]:
    """Return the first vertex of an entity of a reference cell, and the rows that span it."""
    vertices = basix.geometry(cell)[basix.topology(cell)[dim][entity]]
    own = basix.geometry(basix.cell.subentity_types(cell)[dim][entity]) if dim else np.zeros((1, 0))
    return vertices[0], np.linalg.lstsq(own, vertices - vertices[0])[0]


def _beyond(cell: basix.CellType, reference: Array) -> Array:
    """Return how far reference points lie outside the reference cell."""
    vertices = basix.geometry(cell)
    normals = basix.cell.facet_outward_normals(cell)
    return (reference @ normals.T - (vertices @ normals.T).max(axis=0)).max(axis=1)
