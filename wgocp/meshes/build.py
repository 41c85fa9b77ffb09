"""Meshes of simple shapes. Each is collective, and gives the same cells on any number of ranks."""

import math
from collections.abc import Iterable, Sequence
from itertools import permutations

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from wgocp.core.checks import finite_array, positive_number, whole_number
from wgocp.core.errors import InputError
from wgocp.meshes.distribute import Share, distribute, made_on_root
from wgocp.meshes.domain import Domain
from wgocp.meshes.limits import check_refinements, check_size
from wgocp.meshes.polygons import Outline
from wgocp.meshes.refine import refine


def rectangle(
    corners: npt.ArrayLike,
    cells: Sequence[int],
    *,
    refinements: int = 0,
    axisymmetric: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Mesh a rectangle with a uniform grid of triangles. Collective.

    Each grid cell is cut by its right diagonal, from the lower left corner to the upper right one.
    The triangles are the same on any number of ranks.

    Args:
        corners: Two opposite corners, as in `[[0, 0], [2, 1]]`.
        cells: The numbers of grid cells along x and y, as in `[64, 32]`.
        refinements: How many times to double `cells`.
        axisymmetric: Whether it is the section of a solid of revolution, as for a `Domain`.
        comm: The ranks that share the mesh.

    Returns:
        A `Domain` without groups.

    Raises:
        InputError: If an argument is not valid, or a solve on the mesh could not fit into memory.
    """
    ends = finite_array(corners, "The rectangle's corners", (2, 2), "[[0, 0], [2, 1]]")
    return _grid(ends, cells, refinements, comm).revolved_if(axisymmetric)


def box(
    corners: npt.ArrayLike,
    cells: Sequence[int],
    *,
    refinements: int = 0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Mesh a box with a uniform grid of tetrahedra. Collective.

    Each grid cell is cut into six tetrahedra around its main diagonal (Kuhn's triangulation).
    The tetrahedra are the same on any number of ranks.

    Args:
        corners: Two opposite corners, as in `[[0, 0, 0], [2, 1, 1]]`.
        cells: The numbers of grid cells along x, y and z, as in `[16, 8, 8]`.
        refinements: How many times to double `cells`.
        comm: The ranks that share the mesh.

    Returns:
        A `Domain` without groups.

    Raises:
        InputError: If an argument is not valid, or a solve on the mesh could not fit into memory.
    """
    ends = finite_array(corners, "The box's corners", (2, 3), "[[0, 0, 0], [2, 1, 1]]")
    return _grid(ends, cells, refinements, comm)


def polygon(
    vertices: npt.ArrayLike,
    size: float,
    *,
    holes: Iterable[npt.ArrayLike] = (),
    refinements: int = 0,
    axisymmetric: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Mesh a simple polygon, which may have holes, with Gmsh. Collective.

    The triangles are the same on any number of ranks. Moving the polygon, or scaling it together
    with `size`, moves or scales the same mesh.

    Args:
        vertices: Its vertices, one to a row, in their order along the boundary in either direction.
        size: The length of the cells' edges before refinement. Cells are smaller near sides that
            are shorter than this.
        holes: Polygons to cut out, each given like `vertices`. They must touch neither the outline
            nor each other.
        refinements: How many times to halve every edge afterwards.
        axisymmetric: Whether it is the section of a solid of revolution, as for a `Domain`.
        comm: The ranks that share the mesh.

    Returns:
        A `Domain` without groups.

    Raises:
        InputError: If the boundary crosses or touches itself, another argument is not valid, Gmsh
            is not installed, or a solve on the mesh could not fit into memory.
    """
    if not isinstance(holes, Iterable):
        raise InputError(f"holes must be a list of polygons, not {holes!r}.")
    outline = Outline(vertices, holes)
    size = positive_number(size, "size")
    check_size(comm, outline.estimate_cells(size), 2, refinements)
    coarse = distribute(comm, made_on_root(comm, lambda: outline.fill(size)))
    return refine(coarse.revolved_if(axisymmetric), refinements)


def disc(
    center: npt.ArrayLike,
    radius: float,
    size: float,
    *,
    refinements: int = 0,
    axisymmetric: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Mesh a disc with Gmsh. Collective.

    The triangles are straight, and the same on any number of ranks. The boundary vertices lie on
    the circle, as do those that `refinements` or a solve to an `accuracy` add.

    Args:
        center: The two coordinates of its center.
        radius: Its radius.
        size: The length of the cells' edges before refinement.
        refinements: How many times to halve every edge afterwards.
        axisymmetric: Whether it is the section of a solid of revolution, as for a `Domain`.
        comm: The ranks that share the mesh.

    Returns:
        A `Domain` without groups.

    Raises:
        InputError: If an argument is not valid, Gmsh is not installed, or a solve on the mesh could
            not fit into memory.
    """
    middle = finite_array(center, "The disc's center", (2,), "[0, 0]")
    radius = positive_number(radius, "radius")
    size = positive_number(size, "size")
    check_size(comm, 7 * (radius / size) * (radius / size), 2, refinements)  # About 2π r² / h².
    sides = 4 * max(2, math.ceil(math.pi / 2 * radius / size))
    angles = np.linspace(0, 2 * np.pi, sides, endpoint=False)

    def fill() -> Share:
        unit = Outline(np.column_stack([np.cos(angles), np.sin(angles)])).fill(size / radius)
        return Share(middle + radius * unit.points, unit.cells)

    def onto_circle(points: npt.NDArray) -> npt.NDArray:
        rays = points - middle
        return middle + radius * rays / np.linalg.norm(rays, axis=1, keepdims=True)

    coarse = distribute(comm, made_on_root(comm, fill))
    coarse.onto_boundary = onto_circle
    return refine(coarse.revolved_if(axisymmetric), refinements)


def _grid(corners: npt.NDArray, cells: Sequence[int], refinements: int, comm: MPI.Comm) -> Domain:
    """Make the mesh of `create_rectangle` or `create_box`, with each rank describing a slab.

    `create_rectangle` builds all cells on rank 0. For 1024 × 1024 squares on four ranks, that rank
    then peaks at 563 MB, against 334 MB here, and the gap grows with the ranks. `create_box` takes
    about a quarter longer on two ranks.
    """
    dim = corners.shape[1]
    if (corners[0] == corners[1]).any():
        raise InputError(f"The corners {corners.tolist()} must differ in every coordinate.")
    if np.asarray(cells, dtype=object).shape != (dim,):
        raise InputError(f"cells must be {dim} whole numbers, one for each axis, not {cells!r}.")
    counts = [whole_number(n, "Each of cells", 1) << check_refinements(refinements) for n in cells]
    check_size(comm, math.factorial(dim) * math.prod(counts), dim)

    def slab(shape: Sequence[int]) -> tuple[npt.NDArray, ...]:
        start, stop = (math.prod(shape) * r // comm.size for r in (comm.rank, comm.rank + 1))
        return np.unravel_index(np.arange(start, stop), shape)

    shape = [n + 1 for n in counts]
    axes = map(np.linspace, corners.min(axis=0), corners.max(axis=0), shape)
    points = np.column_stack([axis[i] for axis, i in zip(axes, slab(shape), strict=True)])
    # Each simplex is a walk across a grid cell, along the axes in some order.
    strides = [math.prod(shape[axis + 1 :]) for axis in range(dim)]
    walks = np.cumsum([(0, *steps) for steps in permutations(strides)], axis=1)
    origins = np.ravel_multi_index(slab(counts), shape)
    return distribute(comm, Share(points, np.add.outer(origins, walks).reshape(-1, dim + 1)))
