"""A solution as VTK's XML files, which every ParaView opens.

The writers of DOLFINx either drop the values at edge midpoints, take one kind of element to a file
and write it as text, or need a ParaView with ADIOS2.
"""

import base64
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np
import numpy.typing as npt
from dolfinx import fem, plot

from wgocp.core.parallel import collective, on_root
from wgocp.fem.settings import Setting
from wgocp.io.results.folder import CONTROL_FIELDS, FIELDS, PARTS
from wgocp.solution import Solution

# The quadratic triangle and tetrahedron, whose nodes come in the order of the Lagrange cells.
_CELL_TYPES = {2: 22, 3: 24}
_LINEAR_TYPES = {2: 3, 3: 5, 4: 10}  # The line, triangle and tetrahedron, by their vertices.
_MIRRORED = {2: [0, 2, 1, 5, 4, 3], 3: [0, 2, 1, 3, 6, 5, 4, 7, 9, 8]}

type _Sections = dict[str, dict[str, npt.NDArray]]


def write_fields(solution: Solution, folder: Path) -> None:
    """Write one piece for each rank that has cells, and a file that joins them. Collective."""
    comm = solution.state.function_space.mesh.comm
    sections = _sections(solution)
    cells = len(sections["Cells"]["types"])
    name = f"{PARTS}/solution-{comm.rank}.vtu"
    pieces = comm.gather(name if cells else None)
    with collective(comm):
        if cells:
            _write_piece(sections, folder / name)
        if pieces:
            _write_index(sections, list(filter(None, pieces)), folder / FIELDS)


def write_controls(solution: Solution, folder: Path) -> None:
    """Write each named control on its own cells or facets, as a block of one file. Collective."""
    comm = solution.state.function_space.mesh.comm
    root, blocks = _document("vtkMultiBlockDataSet")
    for number, (name, setting) in enumerate(solution._settings.items(), start=1):
        file = f"{PARTS}/control-{number}-{comm.rank}.vtu"
        with collective(comm):
            if len(setting.corners):
                _write_piece(_simplices(setting), folder / file)
        block = SubElement(blocks, "Piece", index=str(number - 1), name=_printable(name))
        files = comm.gather(file if len(setting.corners) else None) or []
        for index, piece in enumerate(filter(None, files)):
            SubElement(block, "DataSet", index=str(index), file=piece)
    on_root(comm, lambda: ElementTree(root).write(folder / CONTROL_FIELDS, xml_declaration=True))


def _printable(name: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in name)


def _simplices(setting: Setting) -> _Sections:
    """Give each simplex points of its own, so that the control may jump between them."""
    count, width, dim = setting.corners.shape
    nodes = np.arange(count * width, dtype=np.int32).reshape(count, width)
    if width > dim:
        inverted = np.linalg.det(setting.corners[:, 1:] - setting.corners[:, :1]) < 0
        nodes[inverted, :2] = nodes[inverted, 1::-1]
    return {
        "PointData": {"control": setting.values.ravel()},
        "Points": {"Points": np.pad(setting.corners.reshape(-1, dim), ((0, 0), (0, 3 - dim)))},
        "Cells": {
            "connectivity": nodes.ravel(),
            "offsets": width * np.arange(1, count + 1, dtype=np.int32),
            "types": np.full(count, _LINEAR_TYPES[width], dtype=np.int32),
        },
    }


def _sections(solution: Solution) -> _Sections:
    """Collect this rank's arrays as VTK groups them."""
    space = solution.state.function_space
    dim = space.mesh.topology.dim
    cells = space.mesh.topology.index_map(dim).size_local
    topology, _, points = plot.vtk_mesh(space, np.arange(cells, dtype=np.int32))
    width = len(_MIRRORED[dim])
    nodes = topology.reshape(-1, width + 1)[:, 1:]
    # DOLFINx takes cells of either orientation, but ParaView would integrate some as negative.
    inverted = np.linalg.det(points[nodes[:, 1 : dim + 1], :dim] - points[nodes[:, :1], :dim]) < 0
    nodes[inverted] = nodes[inverted][:, _MIRRORED[dim]]
    used, connectivity = np.unique(nodes, return_inverse=True)

    def at_nodes(function: fem.Function) -> npt.NDArray:
        quadratic = fem.Function(space)
        quadratic.interpolate(function)
        return quadratic.x.array[used]

    def in_cells(function: fem.Function) -> npt.NDArray:
        return function.x.array[function.function_space.dofmap.list[:cells]].mean(axis=1)

    return {
        "PointData": {
            "state": solution.state.x.array[used],
            "multiplier": at_nodes(solution.multiplier),
            "contact": at_nodes(solution.contact),
            **({} if solution.adjoint is None else {"adjoint": solution.adjoint.x.array[used]}),
        },
        "CellData": {
            "control": in_cells(solution.control),
            "piecewise_control": in_cells(solution.piecewise_control),
        },
        "Points": {"Points": points[used]},
        "Cells": {
            "connectivity": connectivity.ravel().astype(np.int32),
            "offsets": width * np.arange(1, cells + 1, dtype=np.int32),
            "types": np.full(cells, _CELL_TYPES[dim], dtype=np.int32),
        },
    }


def _write_piece(sections: _Sections, path: Path) -> None:
    root, grid = _document("UnstructuredGrid")
    points, cells = len(sections["Points"]["Points"]), len(sections["Cells"]["types"])
    piece = SubElement(grid, "Piece", NumberOfPoints=str(points), NumberOfCells=str(cells))
    for section, arrays in sections.items():
        parent = SubElement(piece, section)
        for name, array in arrays.items():
            data = array.astype(array.dtype.newbyteorder("<")).tobytes()
            element = SubElement(parent, "DataArray", _describe(name, array), format="binary")
            element.text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    ElementTree(root).write(path, xml_declaration=True)


def _write_index(sections: _Sections, pieces: list[str], path: Path) -> None:
    root, grid = _document("PUnstructuredGrid")
    for section in ("PointData", "CellData", "Points"):
        parent = SubElement(grid, f"P{section}")
        for name, array in sections[section].items():
            SubElement(parent, "PDataArray", _describe(name, array))
    grid[0].set("Scalars", "state")
    for piece in pieces:
        SubElement(grid, "Piece", Source=piece)
    ElementTree(root).write(path, xml_declaration=True)


def _document(kind: str) -> tuple[Element, Element]:
    root = Element(
        "VTKFile", type=kind, version="1.0", byte_order="LittleEndian", header_type="UInt64"
    )
    return root, SubElement(root, kind)


def _describe(name: str, array: npt.NDArray) -> dict[str, str]:
    components = {"NumberOfComponents": str(array.shape[1])} if array.ndim > 1 else {}
    return {"Name": name, "type": array.dtype.name.capitalize(), **components}
