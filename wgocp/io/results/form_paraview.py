"""The solution of a `FormProblem` for ParaView: each part of each function, at the cells' nodes."""

from pathlib import Path

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.io.utils import cell_perm_vtk

from wgocp.geometry.mapped import MappedCells
from wgocp.io.results.paraview import (
    SIMPLEX_TYPES,
    Sections,
    mirrored,
    write_joined,
    write_steps,
)
from wgocp.meshes.coordinates import pad_to_3d
from wgocp.results.form_solution import shown_degree, shown_functions
from wgocp.results.solution import Solution
from wgocp.variational.sampling import CellValues

_LAGRANGE = {"quadrilateral": 70, "hexahedron": 72}  # VTK's numbers.
_LINEAR = {"prism": 13, "pyramid": 14}  # These two are written with their corners.


def write_forms(solution: Solution, folder: Path) -> None:
    """Write the last fields and, in time, those at the start and after each step. Collective."""
    mesh = solution.state.function_space.mesh
    cells = MappedCells(mesh)
    kind = cells.cell.name
    degree = 1 if kind in _LINEAR else shown_degree(solution)
    points = basix.create_element(
        basix.ElementFamily.P, cells.cell, degree, basix.LagrangeVariant.equispaced
    ).points
    x = cells.samples(np.arange(cells.count), points).x
    order = np.argsort(cell_perm_vtk(mesh.topology.cell_type, len(points)))
    if kind == "hexahedron":  # In files of our version, VTK swaps the last two edges.
        edges = 8 + (degree - 1) * 10 + np.arange(2 * (degree - 1))
        order[edges] = np.roll(order[edges], degree - 1)
    number = (_LAGRANGE | _LINEAR).get(kind) or SIMPLEX_TYPES[mesh.topology.dim][min(degree, 3) - 1]
    nodes = np.arange(len(x), dtype=np.int32).reshape(-1, len(points))
    inverted = cells.are_inverted()
    nodes[inverted] = nodes[inverted][:, mirrored(points)]
    grid = {
        "Points": {"Points": pad_to_3d(x)},
        "Cells": {
            "connectivity": nodes[:, order].ravel(),
            "offsets": len(points) * np.arange(1, cells.count + 1, dtype=np.int32),
            "types": np.full(cells.count, number, dtype=np.int32),
        },
    }
    read = CellValues(points)

    def sections(functions: dict[str, fem.Function]) -> Sections:
        data = {}
        for name, function in functions.items():
            for label, values in read(function, name).items():
                data[label] = _as_vtk_takes(values.reshape(len(x), values.shape[2]))
        return {"PointData": data, "CellData": {}, **grid}

    assert solution.adjoint is not None
    write_joined(
        sections({"adjoint": solution.adjoint} | shown_functions(solution)), mesh.comm, folder
    )
    if solution.states:
        steps = (sections(shown_functions(solution, n)) for n in range(len(solution.states)))
        write_steps(solution.times, steps, mesh.comm, folder)


def _as_vtk_takes(rows: npt.NDArray) -> npt.NDArray:
    """Give a vector in the plane three components, and a scalar no axis for them."""
    if rows.shape[1] == 2:
        return pad_to_3d(rows)
    return rows[:, 0] if rows.shape[1] == 1 else rows
