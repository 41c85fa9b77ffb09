"""Gmsh's mesh files, versions 2.2 and 4.1, as text or binary."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import numpy.typing as npt

from wgocp.core.errors import InputError
from wgocp.meshes.gmsh_process import run_gmsh
from wgocp.meshes.readers.blocks import Block, Elements

_HEADER = re.compile(
    rb"(?:\xef\xbb\xbf)?\s*(?>\$Comments\b.*?\$EndComments\s*)*(\$MeshFormat\r?\n\s*(\d\.?\d*)\s)",
    re.DOTALL,
)
_PERIODIC = (
    "The mesh is marked as periodic, but wgocp has no such condition: those sides are boundary."
)


def read_msh(path: Path) -> Elements:
    """Read the elements of a Gmsh file. Not collective.

    Gmsh runs as a script any file that it does not recognise, and any `.opt` file beside the one
    that it opens. So it gets only a copy that starts with the header of a mesh, in an empty folder.
    """
    content = path.read_bytes()
    header = _HEADER.match(content)
    if header is None:
        raise InputError("It does not start with $MeshFormat. Save it from Gmsh as version 4.1.")
    if b"$EndElements" not in content:
        raise InputError("It is cut off, or was saved before meshing: it has no $EndElements.")
    found = run_gmsh(
        "read",
        "mesh.msh",
        float(header[2]),
        seconds=30 + len(content) / 1e6,
        files={"mesh.msh": content[header.start(1) :]},
    )
    is_periodic = re.search(rb"^\$Periodic\s+(?!0\s)", content, re.MULTILINE)
    return replace(elements_of(*found), warnings=[_PERIODIC] if is_periodic else [])


def elements_of(tags: npt.NDArray, points: npt.NDArray, blocks: list, names: dict) -> Elements:
    """Return the elements that Gmsh's worker has listed."""
    order = np.argsort(tags)
    tags = tags[order]
    return Elements(
        points[order],
        [Block(kind, dim, tags.searchsorted(nodes), groups) for kind, dim, nodes, groups in blocks],
        names,
        ordering="gmsh",
    )
