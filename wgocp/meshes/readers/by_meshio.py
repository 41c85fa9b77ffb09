"""The formats that meshio reads: MED, VTU and Nastran."""

import io
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import redirect_stderr
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from wgocp.core.errors import InputError
from wgocp.meshes.limits import MAX_GROUPS
from wgocp.meshes.readers.blocks import Block, Elements
from wgocp.meshes.readers.sets import Sets, block_of
from wgocp.tables.text import read_text

_KINDS = {"vertex": "point", "quad": "quadrilateral", "tetra": "tetrahedron", "wedge": "prism"}
_LIKELY_TAGS = re.compile("physical|material|entity|region|group|domain|marker|tag", re.IGNORECASE)
# How HyperMesh, ANSA and Femap name a property in a comment.
_PROPERTY_NAMES = re.compile(
    r'^\$(?:HMNAME PROP\w*\s+|ANSA_NAME_COMMENT;| Femap(?: \w+)*? Property )(\d+)(?:"|;P\w+;| : )'
    r'([^";\n]+)',
    re.MULTILINE,
)


def read_med(path: Path) -> Elements:
    """Read a file of Salome's, whose families say which groups an element or a node is in."""
    mesh = _read("MED", lambda meshio: meshio.med.read(path))
    blocks = _blocks(mesh)
    sets = Sets(mesh.points, blocks)
    for family, parts in _by_tag(blocks, mesh.cell_data.get("cell_tags", [])):
        for name in mesh.cell_tags.get(family, []):
            sets.add(name, parts)
    for family, names in mesh.point_tags.items():
        for name in names:
            sets.add_nodes(name, np.flatnonzero(mesh.point_data.get("point_tags") == family))
    return sets.elements()


def read_vtu(path: Path) -> Elements:
    """Read an unstructured grid of VTK's. Its likeliest whole numbers on the cells are groups."""
    mesh = _read("VTU", lambda meshio: meshio.vtu.read(path))
    arrays = {name: each for name, each in mesh.cell_data.items() if _are_tags(name, each)}
    likeliest = min(arrays, key=lambda name: not _LIKELY_TAGS.search(name), default="")
    pairs = {name: np.ravel(pair) for name, pair in mesh.field_data.items()}
    names = {(pair[1], pair[0]): name for name, pair in pairs.items() if len(pair) == 2}
    return _numbered(mesh, arrays.get(likeliest, []), lambda dim, tag: names.get((dim, tag)))


def read_nastran(path: Path) -> Elements:
    """Read a bulk data file, with a group for each property."""
    text = read_text(path).content
    if re.search(r"^INCLUDE\b", text, re.MULTILINE | re.IGNORECASE):
        raise InputError("It includes other files. Write the whole mesh into one.")
    if not re.search(r"^ENDDATA", text, re.MULTILINE):
        raise InputError("It is cut off: it has no ENDDATA.")
    bulk = text if re.search(r"^\s*BEGIN BULK", text, re.MULTILINE) else f"BEGIN BULK\n{text}"
    mesh = _read("Nastran", lambda meshio: meshio.nastran.read(io.StringIO(bulk)))
    if np.any(mesh.point_data.get("nastran:ref", 0)):
        raise InputError("It has nodes in a local coordinate system. Export them in the basic one.")
    names = {int(number): name.strip() for number, name in _PROPERTY_NAMES.findall(text)}
    return _numbered(mesh, mesh.cell_data.get("nastran:ref", []), lambda _, tag: names.get(tag))


def _read(kind: str, read: Callable[[Any], Any]) -> Any:
    try:
        import meshio
    except ImportError as error:
        raise InputError(
            f"A {kind} file needs the package meshio, which does not load ({error}). Get it with "
            "`pip install meshio` or `conda install -c conda-forge meshio`."
        ) from None
    try:
        with redirect_stderr(io.StringIO()) as complaints:
            mesh = read(meshio)
    except Exception as error:  # On a damaged file, meshio raises whatever comes.
        raise InputError(f"It is cut off or is not a valid {kind} file ({error!r}).") from None
    if "cannot handle" in (said := " ".join(complaints.getvalue().split())):
        raise InputError(f"meshio would leave some of its cells out. {said}")
    return mesh


def _blocks(mesh: Any) -> list[Block]:
    kinds = (each.type.rstrip("0123456789") for each in mesh.cells)
    pairs = zip(kinds, mesh.cells, strict=True)
    return [block_of(_KINDS.get(kind, kind), np.asarray(each.data)) for kind, each in pairs]


def _are_tags(name: str, arrays: Sequence[npt.NDArray]) -> bool:
    values = np.concatenate(arrays)
    may_be = values.dtype.kind in "iu" or bool(_LIKELY_TAGS.search(name))
    is_whole = may_be and np.array_equal(values, values.round())
    is_own = name.startswith("vtk") or name == "gmsh:geometrical"
    is_scalar = values.size == len(values)
    return is_whole and is_scalar and not is_own and len(np.unique(values)) <= MAX_GROUPS


def _by_tag(blocks: list[Block], tags: Sequence[npt.NDArray]) -> Iterator[tuple[int, list[Block]]]:
    pairs = [(block, np.ravel(own)) for block, own in zip(blocks, tags, strict=False)]
    for tag in np.unique(np.concatenate([np.empty(0, int), *(own for _, own in pairs)])):
        yield int(tag), [replace(block, nodes=block.nodes[own == tag]) for block, own in pairs]


def _numbered(
    mesh: Any, tags: Sequence[npt.NDArray], name: Callable[[int, int], str | None]
) -> Elements:
    blocks = _blocks(mesh)
    sets = Sets(mesh.points, blocks)
    for tag, parts in _by_tag(blocks, tags):
        for part in parts:
            sets.add(name(part.dim, tag), [part], tag)
    return sets.elements()
