"""Reading a mesh and its groups from a file."""

import os
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from wgocp.core.errors import AccuracyWarning, InputError
from wgocp.core.parallel import on_root
from wgocp.meshes.distribute import Share, distribute, made_on_root
from wgocp.meshes.domain import Domain
from wgocp.meshes.limits import check_refinements
from wgocp.meshes.readers.elements import cells_and_groups
from wgocp.meshes.readers.msh import read_msh
from wgocp.meshes.readers.xdmf import read_xdmf
from wgocp.meshes.refine import refine
from wgocp.meshes.validity import place

_READERS = {".msh": read_msh, ".xdmf": read_xdmf, ".xmf": read_xdmf}


def read_mesh(
    path: str | os.PathLike[str], *, refinements: int = 0, comm: MPI.Comm = MPI.COMM_WORLD
) -> Domain:
    """Read a mesh of triangles or tetrahedra, with its groups. Collective; rank 0 opens the file.

    Args:
        path: A Gmsh file (`.msh`, version 2.2 or 4.1, text or binary) or an XDMF file.
        refinements: How often to refine the mesh uniformly.
        comm: The ranks that share the mesh.

    Raises:
        InputError: If the file is missing or damaged, or wgocp cannot solve on its mesh.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A mesh file is given by its path, not by {path!r}.")
    check_refinements(refinements)
    share = made_on_root(comm, lambda: _read(Path(path)))
    if crack := on_root(comm, lambda: _find_crack(share)):
        warnings.warn(
            f"The mesh in {path} has separate nodes at {crack}, so the cells there are not joined "
            "and their sides are boundary. Unless that is a slit, merge the nodes (in Gmsh, "
            "fragment the geometry or use Coherence).",
            AccuracyWarning,
            stacklevel=2,
        )
    return refine(distribute(comm, share), refinements)


def _read(path: Path) -> Share:
    try:
        if not path.is_file():
            raise InputError("It is not a file." if path.exists() else "It does not exist.")
        if path.suffix.lower() not in _READERS:
            raise InputError("wgocp reads Gmsh meshes (.msh) and XDMF files (.xdmf).")
        return cells_and_groups(_READERS[path.suffix.lower()](path))
    except (InputError, OSError) as error:
        raise InputError(f"Cannot use the mesh file {path}. {error}") from None


def _find_crack(whole: Share) -> str | None:
    """Name a place where two vertices coincide, if there is one."""
    extent = np.ptp(whole.points, axis=0).max()
    pairs = KDTree(whole.points).query_pairs(1e-11 * extent, output_type="ndarray")
    return place(whole.points[pairs[0]]) if len(pairs) else None
