"""A solution as VTK's XML files, which every ParaView opens.

The writers of DOLFINx either drop the values at edge midpoints, take one kind of element to a file
and write it as text, or need a ParaView with ADIOS2.
"""

import base64
from collections.abc import Iterable, Mapping
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType

from wgocp.core.parallel import collective, on_root
from wgocp.geometry.samples import SIMPLICES, barycentric, interior_rule, lattice
from wgocp.io.results.folder import CONTROL_FIELDS, CONTROL_SERIES, FIELDS, PARTS, SERIES
from wgocp.meshes.coordinates import cell_corners, pad_to_3d
from wgocp.results.settings import Setting
from wgocp.results.solution import Solution

SIMPLEX_TYPES = {1: (3, 21, 68), 2: (5, 22, 69), 3: (10, 24, 71)}
"""By dimension, VTK's linear, quadratic and Lagrange simplex. They order their nodes alike."""

_AT_NODES = ("state", "multiplier", "contact", "adjoint")
_IN_CELLS = ("control", "piecewise_control", "error_indicator")

type Sections = dict[str, dict[str, npt.NDArray]]


def write_fields(solution: Solution, folder: Path) -> None:
    """Write the fields of a solution. Collective."""
    names = (*_AT_NODES, *_IN_CELLS)
    sections = _sections({name: f for name in names if (f := getattr(solution, name)) is not None})
    write_joined(sections, solution.state.function_space.mesh.comm, folder)


def write_joined(sections: Sections, comm: MPI.Comm, folder: Path) -> None:
    """Write one piece for each rank that has cells, and a file that joins them. Collective."""
    pieces = _write_pieces(sections, f"{PARTS}/solution", comm, folder)
    on_root(comm, lambda: _write_index(sections, pieces, folder / FIELDS))


def write_controls(solution: Solution, folder: Path) -> None:
    """Write each named control on its own cells or facets, as a block of one file. Collective."""
    comm = solution.state.function_space.mesh.comm
    _write_blocks(solution._settings, f"{PARTS}/", comm, folder / CONTROL_FIELDS)


def write_series(solution: Solution, folder: Path) -> None:
    """Write the fields and the named controls at each time, as ParaView's collections. Collective.

    A control is shown at the end of its step, and that of the first at time zero too.
    """
    comm = solution.state.function_space.mesh.comm
    frames = [solution._frames[0], *solution._frames]

    def step(n: int) -> Sections:
        frame = frames[n]
        fields = {"state": solution.states[n], "control": frame.control, "contact": frame.contact}
        sections = _sections(fields)
        if n == 0:
            sections["PointData"]["contact"] *= 0
        return sections

    write_steps(solution.times, map(step, range(len(frames))), comm, folder)
    if solution._settings:
        files = [[f"{PARTS}/step-{n}-controls.vtm"] for n in range(len(frames))]
        for n, (file,) in enumerate(files):
            _write_blocks(frames[n].settings, f"step-{n}-", comm, folder / file)
        on_root(comm, lambda: _write_collection(solution.times, files, folder / CONTROL_SERIES))


def write_steps(
    times: npt.NDArray, steps: Iterable[Sections], comm: MPI.Comm, folder: Path
) -> None:
    """Write this rank's piece at each time, and the file that lists them all. Collective."""
    files = [
        _write_pieces(sections, f"{PARTS}/step-{n}-solution", comm, folder)
        for n, sections in enumerate(steps)
    ]
    on_root(comm, lambda: _write_collection(times, files, folder / SERIES))


def _write_pieces(sections: Sections | None, stem: str, comm: MPI.Comm, folder: Path) -> list[str]:
    """Write a file for each rank that has cells, and give rank 0 their names. Collective."""
    names = []
    with collective(comm):
        if sections and len(sections["Cells"]["types"]):
            names.append(f"{stem}-{comm.rank}.vtu")
            _write_piece(sections, folder / names[0])
    return comm.reduce(names) or []


def _write_blocks(settings: Mapping[str, Setting], prefix: str, comm: MPI.Comm, path: Path) -> None:
    """Write a file with a named block for each control, and the ranks' pieces. Collective."""
    root, blocks = _document("vtkMultiBlockDataSet")
    for number, (name, setting) in enumerate(settings.items(), start=1):
        sections = _simplices(setting) if len(setting.corners) else None
        files = _write_pieces(sections, f"{prefix}control-{number}", comm, path.parent)
        block = SubElement(blocks, "Piece", index=str(number - 1), name=_printable(name))
        for index, file in enumerate(files):
            SubElement(block, "DataSet", index=str(index), file=file)
    on_root(comm, lambda: ElementTree(root).write(path, xml_declaration=True))


def _write_collection(times: npt.NDArray, files: list[list[str]], path: Path) -> None:
    root, collection = _document("Collection")
    for t, parts in zip(times.tolist(), files, strict=True):
        for part, file in enumerate(parts):
            SubElement(collection, "DataSet", timestep=repr(t), part=str(part), file=file)
    ElementTree(root).write(path, xml_declaration=True)


def _printable(name: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in name)


def _simplices(setting: Setting) -> Sections:
    """Give each simplex points of its own, so that the control may jump between them."""
    nodes = np.arange(setting.values.size).reshape(setting.values.shape)
    return _grid(setting.corners, setting.degree, nodes, {"control": setting.values})


def _sections(fields: dict[str, fem.Function]) -> Sections:
    """Collect this rank's arrays as VTK groups them.

    A control that is not constant in each cell is given at the nodes too. As it jumps, each cell
    then has nodes of its own.
    """
    space = fields["state"].function_space
    degree = fields["state"].ufl_element().degree
    mesh = space.mesh
    dim = mesh.topology.dim
    cells = slice(mesh.topology.index_map(dim).size_local)
    points = lattice(dim, degree).points
    centres, weights = interior_rule(mesh.basix_cell(), 3)

    def at(function: fem.Function, reference: npt.NDArray) -> npt.NDArray:
        own = function.function_space
        basis = own.element.basix_element.tabulate(0, reference)[0, :, :, 0].T
        if reference is points and np.array_equal(own.element.interpolation_points, points):
            return function.x.array[own.dofmap.list[cells]]
        return function.x.array[own.dofmap.list[cells]] @ basis

    at_nodes = list(_AT_NODES)
    nodes = space.dofmap.list[cells]
    if fields["control"].ufl_element().degree:
        at_nodes = [*at_nodes, "control"]
        nodes = np.arange(nodes.size).reshape(nodes.shape)
    corners = cell_corners(mesh, cells)
    values = {name: at(fields[name], points) for name in at_nodes if name in fields}
    sections = _grid(corners, degree, nodes, values)
    means = {
        name: _mean(at(fields[name], centres), weights) for name in _IN_CELLS if name in fields
    }
    return {"PointData": sections.pop("PointData"), "CellData": means, **sections}


def _mean(values: npt.NDArray, weights: npt.NDArray) -> npt.NDArray:
    """Return the weighted mean of each row, which for a constant is that to the last digit."""
    return values[:, 0] + (values - values[:, :1]) @ (weights / weights.sum())


def _grid(
    corners: npt.NDArray, degree: int, nodes: npt.NDArray, values: dict[str, npt.NDArray]
) -> Sections:
    """Describe simplices, given a row for each of the numbers and the values at its `lattice`."""
    count = len(corners)
    dim = corners.shape[1] - 1
    gdim = corners.shape[2]
    reference = lattice(dim, degree).points
    _, first, nodes = np.unique(nodes, return_index=True, return_inverse=True)
    x = (barycentric(reference) @ corners).reshape(-1, gdim)[first]
    if dim == gdim:  # ParaView would integrate over cells of the other orientation as negative.
        inverted = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
        nodes[inverted] = nodes[inverted][:, mirrored(reference)]
    order = np.argsort(cell_perm_vtk(CellType[SIMPLICES[dim].name], len(reference)))
    return {
        "PointData": {name: each.ravel()[first] for name, each in values.items()},
        "Points": {"Points": pad_to_3d(x)},
        "Cells": {
            "connectivity": nodes[:, order].ravel().astype(np.int32),
            "offsets": len(reference) * np.arange(1, count + 1, dtype=np.int32),
            "types": np.full(count, SIMPLEX_TYPES[dim][min(degree, 3) - 1], dtype=np.int32),
        },
    }


def mirrored(points: npt.NDArray) -> npt.NDArray:
    """Return the order of a reference cell's nodes that turns the cell inside out."""
    turned = 1 - points if points.shape[1] == 1 else points[:, [1, 0, *range(2, points.shape[1])]]
    return abs(points[:, None] - turned).sum(axis=2).argmin(axis=0)


def _write_piece(sections: Sections, path: Path) -> None:
    root, grid = _document("UnstructuredGrid")
    points = len(sections["Points"]["Points"])
    cells = len(sections["Cells"]["types"])
    piece = SubElement(grid, "Piece", NumberOfPoints=str(points), NumberOfCells=str(cells))
    for section, arrays in sections.items():
        parent = SubElement(piece, section)
        for name, array in arrays.items():
            data = array.astype(array.dtype.newbyteorder("<")).tobytes()
            element = SubElement(parent, "DataArray", _describe(name, array), format="binary")
            element.text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    ElementTree(root).write(path, xml_declaration=True)


def _write_index(sections: Sections, pieces: list[str], path: Path) -> None:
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
    return {"Name": _printable(name), "type": array.dtype.name.capitalize(), **components}
