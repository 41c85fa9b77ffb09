"""The angles at which the boundary and the interfaces between materials bend.

A ridge is where facets meet: a vertex in 2D, an edge in 3D. Angles are measured in the metric of
the diffusion, in which the equation is Laplace's.
"""

import basix
import numpy as np
import numpy.typing as npt

from wgocp.core.arrays import Array, Mask, global_any
from wgocp.fem.boundary import Boundary
from wgocp.fem.data.facets import barycentric_gradients
from wgocp.fem.spaces import Spaces
from wgocp.meshes.groups import cell_entities
from wgocp.methods.weak_galerkin.materials import Materials

STRAIGHT = 1e-3
"""A bend below this angle is rounding."""

_MAX_CURVE_BEND = np.radians(35)  # A run of smaller bends is a curve: a circle of 11 sides or more.


class Ridges:
    """What meets at each ridge on the boundary or on an interface. Making one is collective.

    Each attribute has an entry for each ridge of the mesh, which is zero away from these.

    Attributes:
        opening: The angle that the domain fills around it: 2π inside, π on a flat boundary.
        sector: The greater of the angles of one material and of the others.
        contrast: The relative jump of the diffusion, between 0 and 1.
        dirichlet_facets: The number of boundary facets there whose flux is free.
        flux_facets: The number of those whose flux is given.
        interfaces: The number of interface facets.
        data_meet: Whether two conditions meet there, of which one has data.
        curved: Whether it is one of a run of gentle bends, which stand for a smooth curve.
        points: Its ends and its midpoint, of shape (ridges, 3, dim).
        owned: Whether this rank owns it.
    """

    opening: Array
    sector: Array

    def __init__(self, spaces: Spaces, boundary: Boundary, materials: Materials) -> None:
        dim = spaces.dim
        topology = spaces.mesh.topology
        self._spaces = spaces
        self._of_cell = cell_entities(spaces.mesh, dim - 2)
        self._numbering = topology.index_map(dim - 2)
        self._size = self._numbering.size_local + self._numbering.num_ghosts
        self.owned = np.arange(self._size) < self._numbering.size_local

        # Facet i of a cell lies opposite its vertex i, so a ridge joins the facets that it omits.
        ends = basix.topology(spaces.mesh.basix_cell())[dim - 2]
        self._between = np.array([sorted(set(range(dim + 1)) - set(pair)) for pair in ends])
        facets = cell_entities(spaces.mesh, dim - 1)
        self._special = np.isin(facets, np.concatenate([boundary.facets, materials.interfaces]))
        self._adjacent_cells = np.flatnonzero(self._special.any(axis=1))
        self._facets = facets[self._adjacent_cells]

        has_flux = boundary.has_flux[boundary.facet_condition]
        self.flux_facets = self._count(boundary.facets, has_flux)
        self.dirichlet_facets = self._count(boundary.facets, ~has_flux)
        self.interfaces = self._count(materials.interfaces, 0.5)  # Each is seen from two cells.
        numbers, squares = (
            self._count(boundary.facets, boundary.facet_condition**k) for k in (1, 2)
        )
        with_data = self._count(boundary.facets, boundary.has_data[boundary.facet_condition])
        self.data_meet = (2 * squares != numbers**2) & (with_data > 0)

        relevant = self.flux_facets + self.dirichlet_facets + self.interfaces > 0
        cells = np.flatnonzero(relevant[self._of_cell].any(axis=1))
        self._measure(cells, materials)
        self.opening = self.opening * relevant
        self.curved = self._find_curved(np.where(relevant, abs(self.sector - np.pi), 0))
        corners = spaces.corners(cells)[:, np.array(ends)[:, [0, -1]]]
        self.points = np.zeros((self._size, 3, dim))
        self.points[self._of_cell[cells]] = np.array([[1, 0], [0, 1], [0.5, 0.5]]) @ corners

    def _measure(self, cells: npt.NDArray, materials: Materials) -> None:
        spaces = self._spaces
        diffusion = materials.diffusion[cells]
        normals = barycentric_gradients(spaces.corners(cells))
        products = normals @ diffusion @ normals.swapaxes(1, 2)
        i, j = self._between.T
        cosines = -products[:, i, j] / np.sqrt(products[:, i, i] * products[:, j, j])
        angles = np.arccos(np.clip(cosines, -1, 1))

        ridges = self._of_cell[cells]
        labels = materials.labels[cells, None]
        self.opening = self._sum(ridges, angles)
        one = self._sum(ridges, angles * (labels == self._greatest(ridges, labels)[ridges]))
        self.sector = np.maximum(one, self.opening - one)
        self.contrast = np.zeros(self._size)
        for k in range(spaces.dim if global_any(spaces.comm, self.interfaces) else 0):
            entry = diffusion[:, k, k, None]
            ratio = self._greatest(ridges, entry) * self._greatest(ridges, 1 / entry)
            self.contrast = np.maximum(self.contrast, (ratio - 1) / (ratio + 1))

    def _find_curved(self, bend: Array) -> Mask:
        """Return the gently bent ridges that share a facet with another one."""
        ridges = self._of_cell[self._adjacent_cells]
        gentle = ((bend > STRAIGHT) & (bend < _MAX_CURVE_BEND))[ridges]
        incidence = np.eye(self._spaces.dim + 1)[self._between].sum(axis=1)
        rounded = (gentle @ incidence > 1) & self._special[self._adjacent_cells]
        return self._sum(ridges, gentle * (rounded @ incidence.T)) > 0

    def _count(self, facets: npt.NDArray, weights: npt.ArrayLike) -> Array:
        """Sum a weight of each of some facets onto its ridges."""
        table = np.zeros(max(self._facets.max(initial=0), facets.max(initial=0)) + 1)
        table[facets] = weights
        by_cell = table[self._facets][:, self._between].sum(axis=2)
        return self._sum(self._of_cell[self._adjacent_cells], by_cell)

    def _sum(self, ridges: npt.NDArray, values: npt.NDArray) -> Array:
        sums = np.bincount(ridges.ravel(), values.ravel(), self._size)
        return self._spaces.combine(self._numbering, sums)

    def _greatest(self, ridges: npt.NDArray, values: npt.NDArray) -> Array:
        greatest = np.zeros(self._size)
        np.maximum.at(greatest, ridges, np.broadcast_to(values, ridges.shape))
        return self._spaces.combine(self._numbering, greatest, greatest=True)
