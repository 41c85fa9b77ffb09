"""Corners at which the state is not in H², and the weight of the stabiliser near them.

There the state behaves like r^λ with λ < 1, and its flux jumps too much for the stabiliser to
vanish in the limit. Unweighted, the method then converges to the best state in H², which is another
one. The weight min(1, (r/R)²) removes that, and leaves the rate of standard finite elements.
"""

import numpy as np
from scipy.spatial import KDTree

from wgocp.discretization.boundary import Boundary
from wgocp.discretization.data import locate
from wgocp.discretization.materials import Materials
from wgocp.discretization.ridges import STRAIGHT, Ridges
from wgocp.discretization.spaces import Spaces
from wgocp.solvers.linalg import Array, Mask, total

_OBTUSE = np.radians(40)  # With less than this to spare, the error falls slower than h^0.6.


class Corners:
    """The singular corners of a problem, which are edges in 3D. All of it is collective.

    Attributes:
        ridges: The angles from which they were found.
        points: Points on them, the same on every rank.
        strengths: For each point, a number that is 1 for a re-entrant right angle or worse.
        bends: For each ridge at which the state is only just in H², the angle that it has to spare.
    """

    def __init__(self, spaces: Spaces, boundary: Boundary, materials: Materials) -> None:
        self._spaces, self._boundary = spaces, boundary
        self.ridges = ridges = Ridges(spaces, boundary, materials)
        excess = _excess(ridges)
        self.bends = np.where((excess < 0) & (excess > -_OBTUSE), -excess, 0)
        self.points, self.strengths = np.empty((0, spaces.dim)), np.empty(0)
        self._add_ridges(excess)
        self._add(*boundary.jumps())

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
        spaces, midpoints = self._spaces, self._spaces.midpoints[: self._spaces.owned_cells]
        width = 2 * spaces.dim * total(spaces.comm, spaces.volumes) / self._boundary.measure()
        octaves = np.rint(np.log2(self.strengths))
        weights = np.ones(len(midpoints))
        for octave in np.unique(octaves):
            radius = width / 4 * 2 ** (octave / 2)
            tree = KDTree(self.points[octaves == octave])
            distances, _ = tree.query(midpoints, distance_upper_bound=radius)
            weights = np.minimum(weights, (distances / radius) ** 2)
        return weights

    def name_worst(self) -> str | None:
        """Name the place of the strongest corner, if there is any."""
        worst = self.strengths > 0.99 * self.strengths.max(initial=0)
        return locate(self._spaces, self.points[worst])

    def name_one(self, marked: Mask) -> str | None:
        """Name the place of one of the marked ridges, if there is any."""
        return locate(self._spaces, self.ridges.points[marked & self.ridges.owned, 2])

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
    sides = ridges.walls + ridges.supports
    on_boundary, mixed = sides > 0, (ridges.walls > 0) & (ridges.supports > 0)
    # A change of condition, or an interface that ends on the boundary, acts as if mirrored.
    of_boundary = np.where(mixed, 2 * ridges.opening, ridges.opening * on_boundary) - np.pi
    of_interface = np.where(on_boundary, 2 * ridges.sector, ridges.sector) - np.pi
    junction = (ridges.interfaces > 2 - on_boundary) | (mixed & (ridges.interfaces > 0))
    of_interface = np.where(junction, np.pi / 2, of_interface) * ridges.contrast
    excess = np.where(ridges.interfaces > 0, np.maximum(of_boundary, of_interface), of_boundary)
    excess[ridges.curved & ~mixed & ~junction] = 0
    pinched = (sides > 2) & (ridges.walls > 0)  # No heat passes where two parts only touch.
    return np.where(ridges.data_meet | pinched, np.maximum(excess, np.pi / 2), excess)
