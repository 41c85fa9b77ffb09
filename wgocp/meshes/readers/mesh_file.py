"""Reading a mesh and its groups from a file."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

from wgocp.core.checks import positive_number
from wgocp.core.errors import InputError, warn
from wgocp.meshes.distribute import Share, distribute, made_on_root
from wgocp.meshes.domain import Domain
from wgocp.meshes.limits import check_refinements
from wgocp.meshes.overlap import check_overlap
from wgocp.meshes.readers.abaqus import read_abaqus
from wgocp.meshes.readers.blocks import Elements
from wgocp.meshes.readers.by_meshio import read_med, read_nastran, read_vtu
from wgocp.meshes.readers.elements import cells_and_groups
from wgocp.meshes.readers.exodus import read_exodus
from wgocp.meshes.readers.group_files import beside, with_groups
from wgocp.meshes.readers.msh import read_msh
from wgocp.meshes.readers.step import mesh_step
from wgocp.meshes.readers.xdmf import read_xdmf
from wgocp.meshes.refine import refine

type Name = str | os.PathLike[str]

_READERS: dict[str, Callable[[Path], Elements]] = {
    ".msh": read_msh,
    **dict.fromkeys((".xdmf", ".xmf"), read_xdmf),
    ".med": read_med,
    ".inp": read_abaqus,
    **dict.fromkeys((".bdf", ".nas", ".fem"), read_nastran),
    ".vtu": read_vtu,
    **dict.fromkeys((".exo", ".e", ".ex2", ".g"), read_exodus),
}
_STEP = (".step", ".stp")
_FORMATS = (
    "wgocp reads Gmsh meshes (.msh), XDMF files (.xdmf), MED (.med), Abaqus (.inp), Nastran "
    "(.bdf), VTU (.vtu) and Exodus (.exo), and meshes STEP files (.step)."
)


def read_mesh(
    path: Name,
    *,
    refinements: int = 0,
    axisymmetric: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
    groups: Name | Sequence[Name] | None = None,
    size: float | None = None,
    scale: float = 1.0,
) -> Domain:
    """Read a mesh and its groups from a file, or mesh a STEP file. Collective.

    Rank 0 reads the file, and then shares the mesh out. The file may have no groups, overlapping
    groups, unused nodes, cells of either orientation, a constant z or several pieces. Groups go
    by their names, where the file has any, or by their numbers.

    wgocp solves on straight triangles or tetrahedra, so other cells are converted:

    - Quadrilaterals, hexahedra, prisms and pyramids are split into simplices that fit together and
      keep their groups. A warning says so.
    - Curved cells of order 2 are split likewise, at their extra nodes, which halves the mesh size.
    - Straight simplices of any order lose their extra nodes.

    Args:
        path: A file of Gmsh (`.msh`, version 2.2 or 4.1), XDMF, MED, Abaqus (`.inp`), Nastran
            (`.bdf`), VTU, Exodus (`.exo`) or STEP. The first and the last need Gmsh to be
            installed, and MED, Nastran and VTU need meshio.
        refinements: How many times to halve every edge afterwards.
        axisymmetric: Whether it is the section of a solid of revolution, as for a `Domain`.
        comm: The ranks that share the mesh.
        groups: For an XDMF mesh, one or more XDMF files that hold further groups. By default these
            are the files beside `mesh.xdmf` that are called `mesh_subdomains.xdmf` or
            `mesh_boundaries.xdmf`, or that end likewise in `_domains`, `_cells`, `_facets`,
            `_physical_region` or `_facet_region`. They may number their points in any way. A group
            that the mesh's own file has is not read again.
        size: For a STEP file, the length of the cells' edges, after scaling.
        scale: The factor from the file's coordinates to the problem's, such as 0.001 from
            millimetres to metres.

    Returns:
        A `Domain` with the groups of the files.

    Raises:
        InputError: If a file is missing or damaged, or the mesh has curved cells of an order above
            2, degenerate cells, or cells or parts that overlap.

    Warns:
        AccuracyWarning: If parts touch without sharing nodes, or a Gmsh file has periodic sides.
            Both count as boundary. `Solution.warnings` keeps the text.
    """
    listed = groups if isinstance(groups, list | tuple) else [groups]
    files = None if groups is None else [_as_path(name) for name in listed]
    mesh_file = _as_path(path)
    check_refinements(refinements)
    scale = positive_number(scale, "scale")
    size = None if size is None else positive_number(size, "size") / scale
    notes: list[str] = []  # On how the files were read.
    warnings: list[str] = []  # On the mesh, which the domain keeps.

    def read() -> Share:
        elements = _elements(mesh_file, files, size, notes)
        share, splitting = cells_and_groups(replace(elements, points=scale * elements.points))
        if splitting:
            notes.append(f"{path}: {splitting}")
        warnings.extend(elements.warnings)
        return share

    try:
        domain = distribute(comm, made_on_root(comm, read)).revolved_if(axisymmetric)
        domain.warnings = (*comm.bcast(warnings), *check_overlap(domain.mesh))
    except (InputError, OSError) as error:
        raise InputError(f"Cannot use the mesh file {path}. {error}") from None
    for note in comm.bcast(notes):
        warn(note, UserWarning)
    for warning in domain.warnings:
        warn(warning)
    return refine(domain, refinements)


def _as_path(name: object) -> Path:
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"A mesh file is given by its path, not by {name!r}.")
    return Path(name)


def _elements(
    path: Path, groups: list[Path] | None, size: float | None, notes: list[str]
) -> Elements:
    """Read a file and those of its groups. One that was not asked for by name may be left out."""
    if not path.is_file():
        raise InputError("It is not a file." if path.exists() else "It does not exist.")
    suffix = path.suffix.lower()
    reader = _READERS.get(suffix)
    if reader is None and suffix not in _STEP:
        raise InputError(_FORMATS)
    if (size is None) == (suffix in _STEP):
        raise InputError("A STEP file needs a size for its cells, and no other file takes one.")
    if groups and reader is not read_xdmf:
        raise InputError("It holds its own groups. Only an XDMF mesh takes more files.")
    elements = mesh_step(path, size or 0.0) if reader is None else reader(path)
    if reader is not read_xdmf:
        return elements
    for file in beside(path) if groups is None else groups:
        try:
            elements = with_groups(elements, file)
        except InputError as error:
            if groups is not None:
                raise
            notes.append(str(error))
    return elements
