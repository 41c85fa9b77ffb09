"""Sampling functions on a grid of pixels in a plane. Each rank samples its own cells."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Self

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh

from wgocp.core.arrays import lowest_corner

_MAX_ASPECT = 8.0  # A picture is no more oblong than this, however slender the mesh.


@dataclass(frozen=True, eq=False)
class Canvas:
    """A grid of pixels over a 2D mesh, or over a slice of a 3D mesh across one of its axes.

    Attributes:
        axes: The coordinates that run to the right, upward, and across the plane.
        level: The value of the third in the plane.
        low: The lower left corner, in the first two coordinates.
        high: The upper right corner.
        size: The numbers of pixels to the right and upward.
        is_slice: Whether the mesh is three-dimensional.
    """

    axes: tuple[int, int, int]
    level: float
    low: npt.NDArray
    high: npt.NDArray
    size: npt.NDArray
    is_slice: bool

    @classmethod
    def through(cls, mesh: Mesh, point: npt.NDArray, pixels: int = 500_000) -> Self:
        """Return the widest slice of a mesh through a point in it, in about so many pixels.

        Collective.
        """
        low, high = bounding_box(mesh)
        extent = high - low
        across = int(np.flatnonzero(extent <= 1.05 * extent.min())[-1])
        right, up = (axis for axis in range(3) if axis != across)
        # Step off the layer of vertices, so that the plane cuts cells and not their facets.
        inward = 1 if point[across] < low[across] + extent[across] / 2 else -1
        level = point[across] + inward * 1e-7 * extent[across]
        aspect = np.clip(extent[right] / extent[up], 1 / _MAX_ASPECT, _MAX_ASPECT)
        size = np.sqrt(pixels * np.array([aspect, 1 / aspect])).round().astype(int)
        plane = [right, up]
        is_slice = mesh.topology.dim == 3
        return cls((right, up, across), level, low[plane], high[plane], size, is_slice)

    @property
    def aspect(self) -> float:
        """The width of the picture over its height. That of a very oblong mesh is moderated."""
        return self.size[0] / self.size[1]

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """The left, right, bottom and top, as Matplotlib takes them for an image."""
        return self.low[0], self.high[0], self.low[1], self.high[1]

    @property
    def plane(self) -> str:
        """The equation of a slice's plane."""
        level = round(self.level, 4 - int(np.log10((self.high - self.low).min()))) + 0.0
        return f"${'xyz'[self.axes[2]]}$ = {level:.10g}"

    def project(self, points: npt.NDArray) -> npt.NDArray:
        """Return the two coordinates in the plane of points along the last axis."""
        return points[..., list(self.axes[:2])]

    def pixels(self, points: npt.NDArray) -> npt.NDArray:
        """Project points to coordinates in which the centres of the pixels are whole numbers."""
        return (self.project(points) - self.low) / (self.high - self.low) * self.size - 0.5

    def centres(self, mask: npt.NDArray) -> npt.NDArray:
        """Return the coordinates in the plane of the pixels in a mask, with shape (2, n)."""
        pixels = np.argwhere(mask)[:, ::-1]
        return (self.low + (pixels + 0.5) / self.size * (self.high - self.low)).T

    def heights(self, points: npt.NDArray) -> npt.NDArray:
        """Return the signed distances of points from the plane."""
        return points[..., self.axes[2]] - self.level


def bounding_box(mesh: Mesh) -> tuple[npt.NDArray, npt.NDArray]:
    """Return the least and the greatest of each of the three coordinates. Collective."""
    low = lowest_corner(mesh.comm, mesh.geometry.x)
    high = np.max(mesh.comm.allgather(mesh.geometry.x.max(axis=0, initial=-np.inf)), axis=0)
    return low, high


def rasterize(
    functions: Sequence[fem.Function], canvas: Canvas, batch: int = 50_000
) -> list[npt.NDArray]:
    """Sample Lagrange functions on one mesh at the pixels, a `batch` at a time. Collective.

    Returns:
        On rank 0, an image for each function, with the lowest row first and NaN outside the mesh.
    """
    mesh = functions[0].function_space.mesh
    images = np.full((len(functions), *canvas.size[::-1]), -np.inf)
    for cells, pixels, reference in _covered_pixels(mesh, canvas, batch):
        places = pixels[:, 1] * canvas.size[0] + pixels[:, 0]
        for image, function in zip(images, functions, strict=True):
            space = function.function_space
            basis = space.element.basix_element.tabulate(0, reference)[0, :, :, 0]
            coefficients = function.x.array[space.dofmap.list.take(cells, axis=0)]
            values = np.einsum("ij,ij->i", basis, coefficients)
            np.fmax.at(image.reshape(-1), places, values)
    return [np.where(np.isinf(image), np.nan, image) for image in _merge(images, mesh.comm)]


def stipple(points: npt.NDArray, canvas: Canvas, comm: MPI.Comm) -> npt.NDArray:
    """Return, on rank 0, the mask of the pixels onto which any rank's points fall. Collective."""
    column, row = np.clip(canvas.pixels(points).round().astype(int), 0, canvas.size - 1).T
    image = np.zeros(canvas.size[::-1], dtype=np.int8)
    image[row, column] = 1
    return _merge(image, comm) > 0


def _merge(images: npt.NDArray, comm: MPI.Comm) -> npt.NDArray:
    comm.Reduce(MPI.IN_PLACE if comm.rank == 0 else images, images, MPI.MAX)
    return images


def _covered_pixels(
    mesh: Mesh, canvas: Canvas, batch: int
) -> Iterator[tuple[npt.NDArray, npt.NDArray, npt.NDArray]]:
    """Yield, in batches, owned cells, pixels in them, and the pixels' reference coordinates."""
    dim = mesh.topology.dim
    corners = mesh.geometry.dofmaps[0][: mesh.topology.index_map(dim).size_local]
    nodes = np.column_stack([canvas.pixels(mesh.geometry.x), canvas.heights(mesh.geometry.x)])
    cells = np.arange(len(corners))
    if canvas.is_slice:
        above = (nodes[:, 2] > 0)[corners]
        cells = cells[above.any(axis=1) & ~above.all(axis=1)]

    # Number the pixels in the bounding boxes of all cells in a row, and try them batch by batch.
    flat = nodes[corners[cells], :2]
    first = np.ceil(flat.min(axis=1) - 1e-6).astype(int)
    spans = np.floor(flat.max(axis=1) + 1e-6).astype(int) + 1 - first
    starts = np.concatenate([[0], np.cumsum(spans.prod(axis=1))])
    vertices = nodes[corners[cells], :dim]
    inverses = np.linalg.inv(vertices[:, 1:] - vertices[:, :1])
    for begin in range(0, starts[-1], batch):
        trials = np.arange(begin, min(begin + batch, starts[-1]))
        box = np.searchsorted(starts, trials, side="right") - 1
        pixels = first[box] + np.column_stack(np.divmod(trials - starts[box], spans[box, 1]))
        offsets = np.pad(pixels, ((0, 0), (0, dim - 2))) - vertices[:, 0].take(box, axis=0)
        reference = np.einsum("nd,nda->na", offsets, inverses.take(box, axis=0))
        inside = (reduce(np.minimum, reference.T) > -1e-9) & (sum(reference.T) < 1 + 1e-9)
        yield cells[box[inside]], pixels[inside], reference[inside]
