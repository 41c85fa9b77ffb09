"""Which meshes wgocp can solve on, and what to do about the others."""

from mpi4py import MPI

import dolfinx
import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from wgocp.core.errors import InputError
from wgocp.core.parallel import collective
from wgocp.meshes.limits import check_size

_MAX_PLANE_HEIGHT = 1e-9
"""The height of a plane mesh, relative to its width."""

_DEGENERATE_THICKNESS = 1e-13
"""The thickness of a degenerate cell, relative to the size of its coordinates."""


def check_mesh(mesh: Mesh) -> None:
    """Raise `InputError` unless the mesh is one of straight triangles or tetrahedra. Collective."""
    if not isinstance(mesh, Mesh):
        raise InputError(
            f"Expected a DOLFINx mesh or a Domain, not {type(mesh).__name__}. "
            "To load a mesh file, use read_mesh."
        )
    check_precision(mesh)
    _check_cell_type(mesh)
    dim = mesh.topology.dim
    cells = mesh.topology.index_map(dim).size_global
    if cells == 0:
        raise InputError("The mesh has no cells.")
    check_size(mesh.comm, cells, dim)
    with collective(mesh.comm):
        check_finite(mesh.geometry.x)
        orientations(mesh.geometry.x[:, :dim], mesh.geometry.dofmaps[0])


def check_finite(points: npt.NDArray) -> None:
    """Raise `InputError` if a coordinate is NaN or infinite."""
    if not np.isfinite(points).all():
        raise InputError("The mesh has coordinates that are NaN or infinite.")


def orientations(points: npt.NDArray, cells: npt.NDArray) -> npt.NDArray:
    """Return the sign of each simplex's volume, or raise `InputError` if one has none."""
    corners = np.take(points.T, cells.T, axis=1)  # Axis, corner, cell.
    edges = corners[:, 1:] - corners[:, :1]
    length = np.abs(edges).max(axis=(0, 1))
    rows = edges / np.where(length > 0, length, 1)
    if len(rows) == 2:
        volume = rows[0, 0] * rows[1, 1] - rows[0, 1] * rows[1, 0]
    else:
        volume = (rows[0] * np.cross(rows[1], rows[2], axis=0)).sum(axis=0)
    thin = np.abs(volume) * length <= _DEGENERATE_THICKNESS * np.abs(corners).max(axis=(0, 1))
    if thin.any():
        raise InputError(
            f"The mesh has a degenerate cell at {place(points[cells[thin.argmax()]])}: it is flat, "
            "or too small for its distance from the origin. Remesh that part."
        )
    return np.sign(volume)


def is_flat(points: npt.NDArray) -> bool:
    """Tell whether points in space lie in a plane of constant z."""
    extent = np.ptp(points, axis=0)
    return bool(extent[2] <= _MAX_PLANE_HEIGHT * extent.max())


def place(points: npt.NDArray) -> str:
    """Name the midpoint of some points in a message."""
    return "(" + ", ".join(f"{x:.8g}" for x in points.mean(axis=0)) + ")"


def name_one(comm: MPI.Comm, points: npt.NDArray) -> str | None:
    """Name one of the points of all ranks, if there is any: the first in order. Collective."""
    firsts = comm.allreduce(points[np.lexsort(points.T[::-1])[:1]].tolist())
    return place(np.array([min(firsts)])) if firsts else None


def check_precision(mesh: Mesh) -> None:
    """Raise `InputError` unless PETSc and the mesh have real numbers in double precision."""
    scalar = np.dtype(dolfinx.default_scalar_type)
    if scalar != np.float64:
        raise InputError(
            f"This PETSc is built for {scalar} numbers, and wgocp needs real float64 ones. Use a "
            "real build: in the DOLFINx Docker image, run `source dolfinx-real-mode`."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise InputError(
            f"The mesh has {mesh.geometry.x.dtype} coordinates, too coarse for a fourth-order "
            "problem. Create it with dtype=numpy.float64."
        )


def _check_cell_type(mesh: Mesh) -> None:
    kinds = [kind.name for kind in mesh.topology.entity_types[mesh.topology.dim]]
    if kinds not in (["triangle"], ["tetrahedron"]):
        raise InputError(
            f"The mesh has {' and '.join(kinds)} cells, and wgocp needs triangles in 2D or "
            "tetrahedra in 3D. Create it with CellType.triangle or CellType.tetrahedron, or load "
            "its file with read_mesh, which splits the cells."
        )
    if mesh.geometry.cmaps[0].degree > 1:
        raise InputError(
            f"The mesh has geometry of order {mesh.geometry.cmaps[0].degree}, and wgocp needs "
            "straight cells. Create it with order 1, or load its file with read_mesh."
        )
    if mesh.geometry.dim != mesh.topology.dim:
        x = mesh.geometry.x
        boxes = mesh.comm.allgather([x.min(axis=0), x.max(axis=0)] if len(x) else [])
        if is_flat(np.array([corner for box in boxes for corner in box])):
            raise InputError(
                "The mesh is flat, but has three coordinates. Create it with gdim=2, or load its "
                "file with read_mesh."
            )
        raise InputError(
            "The mesh is a surface in space. wgocp needs triangles in the xy plane, or tetrahedra."
        )
