"""Corners at which the state is not in H², and the weight of the stabiliser near them.

There the state behaves like r^λ with λ < 1, and its flux jumps too much for the stabiliser to
vanish in the limit. Unweighted, the method then converges to the best state in H², which is another
one. The weight min(1, (r/R)²) removes that, and leaves the rate of standard finite elements.
"""

from mpi4py import MPI  # noqa: F401

import numpy as np
from scipy.spatial import KDTree

from wgocp.discretization.boundary import Boundary
from wgocp.discretization.materials import Materials
from wgocp.discretization.ridges import STRAIGHT, Ridges
from wgocp.discretization.spaces import Spaces
from wgocp.meshes.validity import place
from wgocp.solvers.linalg import Array, Mask, total


class Corners:
    """The singular corners of a problem, which are edges in 3D. All of it is collective.

    Attributes:
        ridges: The angles from which they were found.
        points: Points on them, the same on every rank.
        strengths: For each point, a number that is 1 for a re-entrant right angle or worse.
    """

    def __init__(self, spaces: Spaces, boundary: Boundary, materials: Materials) -> None:
        self._spaces, self._boundary = spaces, boundary
        self.ridges = ridges = Ridges(spaces, boundary, materials)
        strength = np.minimum(_excess(ridges) / (np.pi / 2), 1)
        singular = ridges.owned & (strength > STRAIGHT)
        points = [ridges.points[singular].reshape(-1, spaces.dim), boundary.jumps()]
        strengths = [np.repeat(strength[singular], 3), np.ones(len(points[1]))]
        self.points = np.vstack(spaces.comm.allgather(np.vstack(points)))
        self.strengths = np.concatenate(spaces.comm.allgather(np.concatenate(strengths)))

    def weights(self) -> Array:
        """Return the weight of the stabiliser in each owned cell.

        The radius R is the corner's strength times half the width of the domain, so the weight is
        free of units. The width is 2d |Ω| / |∂Ω|, which is the side of a square or a cube.
        """
        spaces, midpoints = self._spaces, self._spaces.midpoints[: self._spaces.owned_cells]
        half_width = spaces.dim * total(spaces.comm, spaces.volumes) / self._boundary.measure()
        octaves = np.rint(np.log2(self.strengths))
        weights = np.ones(len(midpoints))
        for octave in np.unique(octaves):
            radius = half_width * 2**octave
            tree = KDTree(self.points[octaves == octave])
            distances, _ = tree.query(midpoints, distance_upper_bound=radius)
            weights = np.minimum(weights, (distances / radius) ** 2)
        return weights

    def name_worst(self) -> str | None:
        """Name the place of the strongest corner, if there is any."""
        return _first(self.points[self.strengths > 0.99 * self.strengths.max(initial=0)])

    def name_one(self, marked: Mask) -> str | None:
        """Name the place of one of the marked ridges, if there is any."""
        own = self.ridges.points[marked & self.ridges.owned, 2]
        return _first(np.vstack(self._spaces.comm.allgather(own)))


def _excess(ridges: Ridges) -> Array:
    """Return the angle by which each ridge is past the widest that keeps the state in H²."""
    on_boundary = ridges.walls + ridges.supports > 0
    mixed = (ridges.walls > 0) & (ridges.supports > 0)
    # A change of condition, or an interface that ends on the boundary, acts as if mirrored.
    of_boundary = np.where(mixed, 2 * ridges.opening, ridges.opening * on_boundary) - np.pi
    of_interface = np.where(on_boundary, 2 * ridges.sector, ridges.sector) - np.pi
    junction = (ridges.interfaces > 2 - on_boundary) | (mixed & (ridges.interfaces > 0))
    of_interface = np.where(junction, np.pi / 2, of_interface) * ridges.contrast
    excess = np.maximum(of_boundary, of_interface * (ridges.interfaces > 0))
    excess[ridges.curved & ~mixed & ~junction] = 0
    return np.where(ridges.data_meet, np.pi / 2, excess)


def _first(points: Array) -> str | None:
    return place(points[np.lexsort(points.T[::-1])[:1]]) if len(points) else None
