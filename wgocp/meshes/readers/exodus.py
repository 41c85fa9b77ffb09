"""Exodus II files, with their blocks, side sets and node sets. meshio leaves out the first two."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy

from wgocp.core.errors import InputError
from wgocp.meshes.readers.blocks import Block, Elements
from wgocp.meshes.readers.sets import Sets, block_of, side_of

_KINDS = {
    **dict.fromkeys(("BAR", "BEA", "EDG", "TRU"), "line"),
    **{"TRI": "triangle", "QUA": "quadrilateral", "SHE": "quadrilateral", "SPH": "point"},
    **{"TET": "tetrahedron", "HEX": "hexahedron", "WED": "prism", "PYR": "pyramid"},
}
_SIDES = {
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30",
    "tetrahedron": "013 123 032 021",
    "hexahedron": "0154 1265 2376 0473 0321 4567",
    "prism": "0143 1254 0352 021 345",
    "pyramid": "014 124 234 043 0321",
}
# Where VTK's nodes lie among those of Exodus. The centres of faces and cells are left out.
_IN_VTK_ORDER = {
    "triangle": [*range(6)],
    "tetrahedron": [*range(10)],
    "pyramid": [*range(13)],
    "prism": [*range(9), 12, 13, 14, 9, 10, 11],
    "hexahedron": [*range(12), *range(16, 20), *range(12, 16)],
}
_WANTED = re.compile(
    r"coord[xyz]?|connect\d+|(eb|ss|ns)_(prop1|names)|(elem|side)_ss\d+|node_ns\d+"
)


def read_exodus(path: Path) -> Elements:
    """Read the mesh of a file in either format of netCDF. Not collective."""
    try:
        return _elements(*_variables(path))
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(f"It is cut off or is not a valid Exodus file ({error!r}).") from None


def _variables(path: Path) -> tuple[dict[str, npt.NDArray], dict[str, Any]]:
    """Return the arrays of the mesh by name, and the type of element of each block's."""
    with path.open("rb") as stream:
        is_classic = stream.read(3) == b"CDF"
        stream.seek(0)
        if is_classic:
            with scipy.io.netcdf_file(stream, mmap=False) as file:
                found = {k: v for k, v in file.variables.items() if _WANTED.fullmatch(k)}
                types = {name: getattr(each, "elem_type", b"") for name, each in found.items()}
                return {name: np.array(each.data) for name, each in found.items()}, types
        import h5py  # It takes a while to load, and few runs need it.

        with h5py.File(stream, "r") as file:
            found = {name: file[name] for name in file if _WANTED.fullmatch(name)}
            types = {name: each.attrs.get("elem_type", b"") for name, each in found.items()}
            return {name: np.array(each) for name, each in found.items()}, types


def _elements(arrays: dict[str, npt.NDArray], types: dict[str, Any]) -> Elements:
    axes = arrays.get("coord", [arrays[f"coord{a}"] for a in "xyz" if f"coord{a}" in arrays])
    blocks = {
        place: (number, name, _block(arrays[f"connect{place}"], types[f"connect{place}"]))
        for place, number, name in _listed(arrays, "eb", "connect")
    }
    cells = [block for _, _, block in blocks.values()]
    sets = Sets(np.transpose(axes), cells)
    for number, name, block in blocks.values():
        sets.add(name, [block], number)
    for place, number, name in _listed(arrays, "ss", "elem_ss"):
        listed = (arrays[f"{each}_ss{place}"] - 1 for each in ("elem", "side"))
        sets.add(name, _sides(cells, *listed), number)
    for place, number, name in _listed(arrays, "ns", "node_ns"):
        sets.add_nodes(name or f"nodes {number}", arrays[f"node_ns{place}"] - 1)
    return sets.elements()


def _listed(arrays: dict[str, npt.NDArray], kind: str, stem: str) -> Iterator[tuple[int, int, str]]:
    """Yield the place, the number and the name of each block or set that is not empty."""
    places = sorted(int(name[len(stem) :]) for name in arrays if name.startswith(stem))
    numbers = arrays.get(f"{kind}_prop1")
    names = arrays.get(f"{kind}_names")
    for place in places:
        name = b"" if names is None else names[place - 1].tobytes().partition(b"\0")[0]
        number = place if numbers is None else int(numbers[place - 1])
        yield place, number, name.decode(errors="replace").strip()


def _block(connectivity: npt.NDArray, element: Any) -> Block:
    name = (element.decode() if isinstance(element, bytes) else str(element)).upper()
    kind = _KINDS.get(name[:3], name)
    nodes = connectivity.astype(np.int64) - 1
    order = _IN_VTK_ORDER.get(kind, [])
    return block_of(kind, nodes[:, order] if 0 < len(order) <= nodes.shape[1] else nodes)


def _sides(cells: list[Block], elements: npt.NDArray, sides: npt.NDArray) -> Iterator[Block]:
    """Yield the sides of some elements, which are counted through all blocks."""
    top = max(block.dim for block in cells)
    for block in cells:
        is_own = (elements >= 0) & (elements < len(block.nodes))
        if block.dim < top:  # The sides of a shell are that shell.
            yield replace(block, nodes=block.nodes[elements[is_own]])
        else:
            vertices = _SIDES.get(block.kind, "").split()
            for side in np.unique(sides[is_own]):
                yield side_of(block, elements[is_own & (sides == side)], vertices[side])
        elements = elements - len(block.nodes)
