"""Regions and parts of the boundary as lists of simplices, with quadrature rules on them."""

from dataclasses import dataclass, replace

import basix
import numpy as np
import numpy.typing as npt

from wgocp.core.arrays import Array
from wgocp.core.errors import InputError
from wgocp.fem.spaces import Spaces
from wgocp.geometry.cover import Cover, cover
from wgocp.geometry.samples import SIMPLICES, Samples, barycentric, interior_rule
from wgocp.meshes.groups import cell_entities
from wgocp.problem.shapes import Shape

_ON_SIMPLEX = 1 - 1e-12  # The least sum of a point's barycentric coordinates at its vertices.


@dataclass(frozen=True, eq=False)
class Patch:
    """This rank's share of a region or of a part of the boundary.

    Attributes:
        cells: The owned cell of each simplex that lies wholly in the set.
        vertices: The numbers within that cell of the simplex's vertices: all, or those of a facet.
        cut: A quadrature rule for the parts of the cells that a region cuts.
    """

    spaces: Spaces
    cells: npt.NDArray[np.int32]
    vertices: npt.NDArray
    cut: Samples

    @property
    def opposite(self) -> npt.NDArray:
        """For a part of the boundary, the number of each facet within its cell."""
        dim = self.spaces.dim
        return dim * (dim + 1) // 2 - self.vertices.sum(axis=1)

    def samples(self, degree: int) -> Samples:
        """Return a rule on the solid that is exact up to a degree, or to that of `cut`."""
        return Samples.joined([self.spaces.solid.rule(self.whole_samples(degree)), self.cut])

    def whole_samples(self, degree: int) -> Samples:
        """Return such a rule on the mesh, for the simplices alone."""
        dim = self.spaces.dim
        count = self.vertices.shape[1]
        points, weights = interior_rule(SIMPLICES[count - 1], degree)
        mix = barycentric(points)
        corners = self._corners(self.cells, self.vertices)
        edges = corners[:, 1:] - corners[:, :1]
        scale = np.sqrt(abs(np.linalg.det(edges @ edges.swapaxes(1, 2))))
        reference = mix @ np.eye(dim + 1, dim, -1)[self.vertices]
        return Samples(
            self.cells.repeat(len(weights)),
            reference.reshape(-1, dim),
            (mix @ corners).reshape(-1, dim),
            np.outer(scale, weights).ravel(),
        )

    def centroids(self) -> Samples:
        """Return one point for each simplex and each cut cell, whose weight is its measure."""
        count = len(self.cells)
        which = np.unique(self.cut.cells, return_inverse=True)[1]
        return self.samples(1).means(np.concatenate([np.arange(count), count + which]))

    def simplices(self) -> tuple[npt.NDArray, npt.NDArray, Array]:
        """Return the cells, the vertices in them and the corners of what `centroids` lists."""
        cut = np.unique(self.cut.cells)
        whole = np.tile(np.arange(self.vertices.shape[1]), (len(cut), 1))
        cells = np.concatenate([self.cells, cut])
        vertices = np.vstack([self.vertices, whole])
        return cells, vertices, self._corners(cells, vertices)

    def normals(self, samples: Samples) -> Array | None:
        """Return a unit normal at each point from `samples`, unless the set is a region."""
        dim = self.spaces.dim
        if self.vertices.shape[1] > dim:
            return None
        corners = self._corners(self.cells, self.vertices)
        normals = np.linalg.svd(corners[:, 1:] - corners[:, :1])[2][:, -1]
        return normals.repeat(len(samples.cells) // max(len(self.cells), 1), axis=0)

    def peaking(self, peaks: Array) -> tuple[npt.NDArray, ...]:
        """Return the pairs of a simplex and one of a cell's `peaks` that lies on that simplex."""
        has_vertex = np.eye(peaks.shape[1])[self.vertices].sum(axis=1)
        return np.nonzero(has_vertex @ peaks.T > _ON_SIMPLEX)

    def _corners(self, cells: npt.NDArray, vertices: npt.NDArray) -> Array:
        return np.take_along_axis(self.spaces.corners(cells), vertices[..., None], axis=1)


def covering(spaces: Spaces, shape: Shape) -> Cover:
    """Return the cover of a set, with its rule on the solid. Each point counts once. Collective."""
    covered = cover(spaces.domain, spaces.own_shape(shape), spaces.quadrature_degree)
    if covered.dim == 0:
        return covered
    on_solid = spaces.solid.curve if covered.dim == 1 else spaces.solid.rule
    return replace(covered, samples=on_solid(covered.samples))


def region_patch(spaces: Spaces, shape: Shape) -> Patch:
    """Return the patch of a region, which may cut through cells. Collective."""
    covered = covering(spaces, shape)
    if covered.dim < spaces.dim:
        raise InputError(
            f"A region is made of cells, and this group has dimension {covered.dim}. On the "
            "boundary, use flux or dirichlet."
        )
    return patch_of(spaces, covered)


def patch_of(spaces: Spaces, covered: Cover) -> Patch:
    """Return the whole cells of a cover as simplices, with its samples for the rest."""
    vertices = np.tile(np.arange(spaces.dim + 1), (len(covered.whole_cells), 1))
    return Patch(spaces, covered.whole_cells, vertices, covered.samples)


def boundary_patch(spaces: Spaces, facets: npt.NDArray) -> Patch:
    """Return the patch of some boundary facets. Collective."""
    cells, opposite = np.nonzero(np.isin(cell_entities(spaces.mesh, spaces.dim - 1), facets))
    vertices = np.array(basix.topology(spaces.mesh.basix_cell())[spaces.dim - 1])[opposite]
    return Patch(spaces, cells.astype(np.int32), vertices, Samples.empty(spaces.dim))
