"""STEP files, which hold a part's shape and no mesh. Gmsh makes that."""

import re
from pathlib import Path

from wgocp.core.errors import InputError
from wgocp.meshes.gmsh_process import run_gmsh
from wgocp.meshes.readers.blocks import Elements
from wgocp.meshes.readers.msh import elements_of

_MAX_CELLS = 2e7  # Gmsh makes them on one rank.
_SECONDS = 3600
_UNITS = {  # The first that the file names counts. An inch is defined by way of millimetres.
    rb"CONVERSION_BASED_UNIT\s*\(\s*'INCH'": "INCH",
    rb"CONVERSION_BASED_UNIT\s*\(\s*'FOOT'": "FT",
    rb"SI_UNIT\s*\(\s*\.MILLI\.\s*,\s*\.METRE\.": "MM",
    rb"SI_UNIT\s*\(\s*\.CENTI\.\s*,\s*\.METRE\.": "CM",
    rb"SI_UNIT\s*\(\s*\.MICRO\.\s*,\s*\.METRE\.": "UM",
    rb"SI_UNIT\s*\(\s*\$\s*,\s*\.METRE\.": "M",
}


def mesh_step(path: Path, size: float) -> Elements:
    """Mesh the solids of a file, or else its faces, in the file's own unit. Not collective."""
    content = path.read_bytes().removeprefix(b"\xef\xbb\xbf").lstrip()
    if not content.startswith(b"ISO-10303-21"):
        raise InputError("It does not start with ISO-10303-21, as a STEP file does.")
    if b"END-ISO-10303-21" not in content:
        raise InputError("It is cut off: it has no END-ISO-10303-21.")
    units = (unit for pattern, unit in _UNITS.items() if re.search(pattern, content, re.IGNORECASE))
    arguments = ("part.step", next(units, "MM"), size, _MAX_CELLS)
    return elements_of(
        *run_gmsh("fill", *arguments, seconds=_SECONDS, files={"part.step": content})
    )
