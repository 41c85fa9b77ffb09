"""A polygon with holes: checking it, and filling it with triangles.

Points of the plane are complex numbers here.
"""

from collections.abc import Iterable
from itertools import chain

import numpy as np
import numpy.typing as npt
from scipy.spatial import KDTree

from wgocp.checks import finite_array
from wgocp.errors import InputError
from wgocp.meshes.distribute import Share
from wgocp.meshes.gmsh_process import run_gmsh

_DIGITS = 7
"""Gmsh sees the polygon at unit size and rounded, so that units and position do not matter."""

_GAP = 1e-6
"""Parts that come closer than this, relative to the polygon's size, touch."""


class Outline:
    """The boundary of a polygon with holes, which neither crosses nor touches itself."""

    def __init__(self, vertices: npt.ArrayLike, holes: Iterable[npt.ArrayLike] = ()) -> None:
        self._loops = [_loop(vertices, "the polygon")]
        self._loops += [_loop(hole, f"hole {i}") for i, hole in enumerate(holes, start=1)]
        outer = self._loops[0]
        self._origin = complex(outer.real.min(), outer.imag.min())
        self._scale = float(max(np.ptp(outer.real), np.ptp(outer.imag)))
        self._unit = [np.round((z - self._origin) / self._scale, _DIGITS) for z in self._loops]
        self._check_simple()
        self._check_holes()

    def estimate_cells(self, size: float) -> float:
        """Return about how many cells `fill` would make, without making them."""
        areas = [abs(_cross(z, np.roll(z, -1)).sum()) / 2 for z in self._unit]
        perimeter = sum(np.abs(np.roll(z, -1) - z).sum() for z in self._unit)
        across = self._scale / size
        return (float(areas[0] - sum(areas[1:])) * across / 0.433 + float(perimeter)) * across

    def fill(self, size: float) -> Share:
        """Mesh the inside with edges of length `size` at most, roughly. Not collective."""
        unit_size = float(f"{min(size / self._scale, 2):.6g}")
        pieces = [
            np.ceil(np.abs(np.roll(z, -1) - z) / unit_size * (1 - 1e-4)).astype(int)
            for z in self._unit
        ]
        loops = [_as_rows(loop) for loop in map(_divide, self._unit, pieces)]
        effort = self.estimate_cells(size) + 100 * sum(map(len, loops))
        inner, cells = run_gmsh("triangulate", loops, unit_size, seconds=30 + effort / 1000)
        boundary = map(_divide, self._loops, pieces)
        points = np.concatenate([*boundary, self._origin + self._scale * (inner @ [1, 1j])])
        if len(cells) != len(points) + len(inner) + 2 * len(loops) - 4:  # Euler's formula.
            raise InputError("Gmsh could not fill the polygon. Try a smaller size.")
        return Share(_as_rows(points), cells)

    def _check_simple(self) -> None:
        starts = np.concatenate(self._unit)
        bounds = np.cumsum([len(z) for z in self._unit])[:-1]
        after = np.concatenate([np.roll(i, -1) for i in np.split(np.arange(len(starts)), bounds)])
        sides = starts[after] - starts

        # Two sides can meet only if the longer one's length spans their midpoints.
        middles = _as_rows(starts + sides / 2)
        near = KDTree(middles).query_ball_point(middles, np.abs(sides) + _GAP)
        a = np.repeat(np.arange(len(near)), [len(others) for others in near])
        b = np.fromiter(chain.from_iterable(near), dtype=int)
        a, b = np.concatenate([a, b]), np.concatenate([b, a])

        side, first, last = sides[a], starts[b] - starts[a], starts[after[b]] - starts[a]
        along = (first * side.conj()).real / np.maximum(np.abs(side), _GAP) ** 2
        touches = (np.abs(first - along.clip(0, 1) * side) < _GAP) & (b != a) & (b != after[a])
        straddles = _cross(side, first) * _cross(side, last) < -((_GAP**2 * np.abs(side)) ** 2)
        crosses = straddles & np.roll(straddles, len(a) // 2)
        if (faults := touches | crosses).any():
            exact, at = np.concatenate(self._loops), faults.argmax()
            one, other = (
                f"from {_name(exact[i])} to {_name(exact[after[i]])}" for i in (a[at], b[at])
            )
            raise InputError(
                f"The polygon crosses or touches itself or a hole: the side {one} meets the side "
                f"{other}. List the vertices in their order along the boundary."
            )

    def _check_holes(self) -> None:
        samples = np.array([hole[0] for hole in self._unit[1:]])
        for i, loop in enumerate(self._unit):
            rays = loop - samples[:, None]
            inside = np.abs(np.angle(np.roll(rays, -1, axis=1) * rays.conj()).sum(axis=1)) > np.pi
            for hole, within in enumerate(inside, start=1):
                if i == 0 and not within:
                    raise InputError(f"Hole {hole} lies outside the polygon.")
                if i not in (0, hole) and within:
                    raise InputError(f"Hole {hole} lies inside hole {i}.")


def _loop(vertices: npt.ArrayLike, name: str) -> npt.NDArray[np.complex128]:
    """Return the vertices without repeats, such as a last one that closes the loop."""
    rows = finite_array(vertices, f"The vertices of {name}", (None, 2), "[[0, 0], [1, 0], [0, 1]]")
    z = rows[:, 0] + 1j * rows[:, 1]
    sides = np.abs(np.roll(z, -1) - z)
    z = z[sides > 1e-12 * sides.sum()]
    if len(z) < 3:
        raise InputError(f"There must be at least three distinct vertices in {name}.")
    return z


def _divide(loop: npt.NDArray, pieces: npt.NDArray) -> npt.NDArray:
    """Divide each side of a loop into its number of equal pieces."""
    marks = np.concatenate([[0], pieces.cumsum()])
    return np.interp(np.arange(marks[-1]), marks, np.append(loop, loop[0]))


def _cross(a: npt.NDArray, b: npt.NDArray) -> npt.NDArray:
    return (a.conj() * b).imag


def _as_rows(z: npt.NDArray) -> npt.NDArray[np.float64]:
    return np.column_stack([z.real, z.imag])


def _name(z: complex) -> str:
    return f"({z.real:.8g}, {z.imag:.8g})"
