"""XDMF files, as DOLFINx and meshio write them, with their data inline or in HDF5."""

import math
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import numpy.typing as npt

from wgocp.core.errors import InputError
from wgocp.meshes.coordinates import pad_to_3d
from wgocp.meshes.limits import MAX_GROUPS
from wgocp.meshes.readers.blocks import Block, Elements

_TYPES = {
    "polyvertex": (1, "point", 0, 1),
    "polyline": (2, "line", 1, 2),
    "triangle": (4, "triangle", 2, 3),
    "quadrilateral": (5, "quadrilateral", 2, 4),
    "tetrahedron": (6, "tetrahedron", 3, 4),
    "pyramid": (7, "pyramid", 3, 5),
    "wedge": (8, "prism", 3, 6),
    "hexahedron": (9, "hexahedron", 3, 8),
    "edge_3": (34, "line", 1, 3),
    "quadrilateral_9": (35, "quadrilateral", 2, 9),
    "triangle_6": (36, "triangle", 2, 6),
    "quadrilateral_8": (37, "quadrilateral", 2, 8),
    "tetrahedron_10": (38, "tetrahedron", 3, 10),
    "pyramid_13": (39, "pyramid", 3, 13),
    "wedge_15": (40, "prism", 3, 15),
    "wedge_18": (41, "prism", 3, 18),
    "hexahedron_20": (48, "hexahedron", 3, 20),
    "hexahedron_27": (50, "hexahedron", 3, 27),
}
"""For each type of topology: its code in a mixed one, and its kind, dimension and node count."""

_UNSUPPORTED = "It has elements of type {}, and wgocp reads those of order 1 or 2."


def read_xdmf(path: Path, points: npt.NDArray | None = None) -> Elements:
    """Read the elements of all grids of an XDMF file, which must share their points.

    Not collective. Whole numbers on the elements of a grid are taken as numbers of groups. A file
    without a geometry refers to the given `points`.
    """
    try:
        root = ElementTree.parse(path).getroot()
        if points is None or root.find(".//Grid/Geometry[DataItem]") is not None:
            points = _points(root, path.parent)
        grids = enumerate(root.findall(".//Grid[Topology]"))
        return Elements(points, [b for i, grid in grids for b in _blocks(grid, i, path.parent)])
    except InputError:
        raise
    except (ElementTree.ParseError, ValueError, LookupError, TypeError) as error:
        raise InputError(f"It is cut off or is not valid XDMF ({error}).") from None


def _points(root: Element, folder: Path) -> npt.NDArray[np.float64]:
    geometries = root.findall(".//Grid/Geometry[DataItem]")
    if not geometries:
        raise InputError("It has no grid with a geometry.")
    first, *others = (_data(geometry, folder).astype(np.float64) for geometry in geometries)
    if not all(np.array_equal(first, other) for other in others):
        raise InputError("It holds several meshes. Write the one to use to a file of its own.")
    kind = geometries[0].get("GeometryType", geometries[0].get("Type", "XYZ"))
    width = {"XY": 2, "XYZ": 3}[kind.upper()]
    return pad_to_3d(first.reshape(-1, width))


def _blocks(grid: Element, source: int, folder: Path) -> Iterator[Block]:
    """Yield a grid's elements, and then those of each of its groups."""
    topology = grid.findall("Topology")[0]
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    data = _data(topology, folder).astype(np.int64)
    if name != "mixed" and name not in _TYPES:
        raise InputError(_UNSUPPORTED.format(repr(name)))
    parts = _unmix(data) if name == "mixed" else [(name, data.reshape(-1, _TYPES[name][3]))]
    values = _tags(grid, folder)
    if values is not None and len(values) != sum(len(nodes) for _, nodes in parts):
        raise InputError(f"The grid {grid.get('Name')!r} does not have one tag for each element.")
    start = 0
    for name, nodes in parts:
        _, kind, dim, _ = _TYPES[name]
        yield Block(kind, dim, nodes)
        if values is not None:
            own = values[start : start + len(nodes)]
            yield from (Block(kind, dim, nodes[own == n], [int(n)], source) for n in np.unique(own))
        start += len(nodes)


def _unmix(data: npt.NDArray) -> list[tuple[str, npt.NDArray]]:
    """Split a mixed topology, where a code leads each element, into runs of one type."""
    names = {code: name for name, (code, *_) in _TYPES.items()}
    runs = []
    while len(data):
        code = int(data[0])
        if code not in names:
            raise InputError(_UNSUPPORTED.format(code))
        width = _TYPES[names[code]][3]
        stride = width + (2 if code <= 2 else 1)  # Points and lines also state their node count.
        count = np.append(data[::stride] != code, True).argmax()
        runs.append((names[code], data[: count * stride].reshape(count, stride)[:, -width:]))
        data = data[count * stride :]
    return runs


def _tags(grid: Element, folder: Path) -> npt.NDArray | None:
    """Return the first data on a grid's elements that can be tags, with Gmsh's groups first."""
    attributes = grid.findall("Attribute[@Center='Cell']")
    for attribute in sorted(attributes, key=lambda a: a.get("Name") != "gmsh:physical"):
        is_slice = attribute.find("DataItem/DataItem") is not None  # Of a series in time.
        if is_slice or attribute.get("Name") == "gmsh:geometrical":
            continue
        values = _data(attribute, folder)
        whole = (np.isfinite(values) & (values == np.round(values))).all()
        scalar = attribute.get("AttributeType", "Scalar") == "Scalar"
        if scalar and whole and len(np.unique(values)) <= MAX_GROUPS:
            return values
    return None


def _data(parent: Element, folder: Path) -> npt.NDArray:
    """Return the numbers in an element's data item, flat."""
    item = parent.find("DataItem")
    if item is None:
        raise InputError(f"Its {parent.tag} has no data.")
    text = (item.text or "").strip()
    storage = item.get("Format", "XML")
    if storage not in ("XML", "HDF"):
        raise InputError(f"It stores data as {storage}. Write it with HDF5 or XML data.")
    values = np.array(text.split(), dtype=np.float64) if storage == "XML" else _hdf5(text, folder)
    if values.size != math.prod(map(int, item.attrib["Dimensions"].split())):
        raise InputError(f"The data of its {parent.tag} do not have the size that it states.")
    return values.ravel()


def _hdf5(address: str, folder: Path) -> npt.NDArray:
    import h5py  # It takes a while to load, and few runs need it.

    address, _, slab = address.partition("|")  # ParaView's way: starts, strides and counts.
    name, _, dataset = address.rpartition(":")
    axes = zip(*(map(int, part.split()) for part in slab.split(":")[:3]), strict=True)
    chosen = tuple(slice(start, start + by * count, by) for start, by, count in axes)
    if not (folder / name).is_file():
        raise InputError(f"Its data file {folder / name} is missing.")
    try:
        # Through a Python file, HDF5 minds neither locks nor other handles on the same file.
        with (folder / name).open("rb") as stream, h5py.File(stream, "r") as file:
            return np.asarray(file[dataset][chosen])
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(f"Its data file {name} is cut off or damaged ({error}).") from None
