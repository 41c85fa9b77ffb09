"""Corners at which the state is not in H², and the weight of the stabiliser near them.

There the state behaves like r^λ with λ < 1, and its flux jumps too much for the stabiliser to
vanish in the limit. Unweighted, the method then converges to the best state in H², which is another
one. The weight min(1, (r/R)²) removes that, and leaves the rate of standard finite elements.
"""

import numpy as np
import scipy

from wgocp.core.arrays import Array, Mask, global_range, global_sum
from wgocp.fem.boundary import Boundary
from wgocp.fem.spaces import Spaces
from wgocp.methods.weak_galerkin.materials import Materials
from wgocp.methods.weak_galerkin.ridges import STRAIGHT, Ridges

_SAFE_SPARE_ANGLE = np.radians(40)  # With less to spare, the error falls slower than h^0.6.
_SURE_JUMP = 0.3  # A second difference of this fraction of the data's range is a jump on any mesh.
_STEEPEST_CURVATURE = 40  # Of smooth data, in units of range and extent: that of one sine wave.


class Corners:
    """The singular corners of a problem, which are edges in 3D. All of it is collective.

    Attributes:
        ridges: The angles from which they were found.
        points: Points on them, the same on every rank.
        strengths: For each point, a number that is 1 for a re-entrant right angle or worse.
        bends: For each ridge at which the state is only just in H², the angle that it has to spare.
    """

    def __init__(self, spaces: Spaces, boundary: Boundary, materials: Materials) -> None:
        self._spaces = spaces
        self._boundary = boundary
        self.ridges = Ridges(spaces, boundary, materials)
        excess = _excess(self.ridges)
        self.bends = np.where((excess < 0) & (excess > -_SAFE_SPARE_ANGLE), -excess, 0)
        self.points = np.empty((0, spaces.dim))
        self.strengths = np.empty(0)
        self._add_ridges(excess)
        self._add(*_dirichlet_jumps(spaces, boundary))

    def add_obtuse(self) -> None:
        """Treat the corners that have `bends` like the singular ones."""
        self._add_ridges(self.bends)
        self.bends = np.zeros_like(self.bends)

    def weights(self) -> Array:
        """Return the weight of the stabiliser in each owned cell.

        The radius R is a quarter of the width of the domain, times about the root of the corner's
        strength. The width is 2d |Ω| / |∂Ω|, which is the side of a square or a cube, so the weight
        is free of units. A wider radius loosens the state where it is smooth, and a narrower one
        leaves it too stiff at the corner.
        """
        spaces = self._spaces
        midpoints = spaces.midpoints[: spaces.owned_cells]
        volume = global_sum(spaces.comm, spaces.cell_measures)
        width = 2 * spaces.dim * volume / self._boundary.measure()
        octaves = np.rint(np.log2(self.strengths))
        weights = np.ones(len(midpoints))
        for octave in np.unique(octaves):
            radius = width / 4 * 2 ** (octave / 2)
            tree = scipy.spatial.KDTree(self.points[octaves == octave])
            distances, _ = tree.query(midpoints, distance_upper_bound=radius)
            weights = np.minimum(weights, (distances / radius) ** 2)
        return weights

    def name_one(self, marked: Mask) -> str | None:
        """Name the place of one of the marked ridges, if there is any."""
        return self._spaces.name_one(self.ridges.points[marked & self.ridges.owned, 2])

    def _add_ridges(self, angles: Array) -> None:
        chosen = self.ridges.owned & (angles > STRAIGHT)
        points = self.ridges.points[chosen].reshape(-1, self._spaces.dim)
        self._add(points, np.repeat(angles[chosen] / (np.pi / 2), 3))

    def _add(self, points: Array, strengths: Array) -> None:
        gather = self._spaces.comm.allgather
        self.points = np.vstack([self.points, *gather(points)])
        self.strengths = np.concatenate([self.strengths, *gather(np.minimum(strengths, 1))])


def _excess(ridges: Ridges) -> Array:
    """Return the angle by which each ridge is past the widest that keeps the state in H²."""
    sides = ridges.flux_facets + ridges.dirichlet_facets
    on_boundary = sides > 0
    mixed = (ridges.flux_facets > 0) & (ridges.dirichlet_facets > 0)
    # A change of condition, or an interface that ends on the boundary, acts as if mirrored.
    of_boundary = np.where(mixed, 2 * ridges.opening, ridges.opening * on_boundary) - np.pi
    of_interface = np.where(on_boundary, 2 * ridges.sector, ridges.sector) - np.pi
    junction = (ridges.interfaces > 2 - on_boundary) | (mixed & (ridges.interfaces > 0))
    of_interface = np.where(junction, np.pi / 2, of_interface) * ridges.contrast
    excess = np.where(ridges.interfaces > 0, np.maximum(of_boundary, of_interface), of_boundary)
    excess[ridges.curved & ~mixed & ~junction] = 0
    pinched = (sides > 2) & (ridges.flux_facets > 0)  # No heat passes where two parts only touch.
    return np.where(ridges.data_meet | pinched, np.maximum(excess, np.pi / 2), excess)


def _dirichlet_jumps(spaces: Spaces, boundary: Boundary) -> tuple[Array, Array]:
    """Find this rank's boundary edges on which the Dirichlet value jumps. Collective.

    A smooth value strays from the chord of an edge like the square of its length, and a jump
    by half its height.

    Returns:
        Their midpoints, and the heights as fractions of the range of all Dirichlet values.
    """
    x = spaces.nodes.x
    spread = global_range(spaces.comm, boundary.values[boundary.fixed])
    if spread == 0:
        return np.empty((0, spaces.dim)), np.empty(0)
    ends = np.array(spaces.V.element.basix_element.entity_closure_dofs[1])
    edges = spaces.V.dofmap.list[: spaces.owned_cells, ends].reshape(-1, ends.shape[1])
    edges = edges[boundary.fixed[edges[:, 2]]]
    extent = max(global_range(spaces.comm, column) for column in x.T)
    distances = np.linalg.norm(x[edges] - x[edges[:, :1]], axis=2) / extent
    lengths = distances[:, 1]
    values = boundary.values[edges]
    chords = values[:, :1] + distances / lengths[:, None] * (values[:, 1:2] - values[:, :1])
    heights = 2 * abs(values - chords).max(axis=1) / spread
    found = heights > np.minimum(_SURE_JUMP, _STEEPEST_CURVATURE * lengths**2)
    return x[edges[found, :2]].mean(axis=1), heights[found]
