"""The functions of a `FormProblem`'s results, as arrays with a row for each cell.

This is format version 6. Its arrays are named as in `state.py`, with these differences. `vertices`
are all the nodes of the geometry. A function's row holds its coefficients in the basis of the
reference cell. The summary's `cell` and `elements` describe the mesh and the space of each array.
"""

import math
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_mesh

from wgocp.core.arrays import Array
from wgocp.io.results.elements import described, element_of
from wgocp.meshes.distribute import Share, bisecting_partitioner, fetch_rows
from wgocp.meshes.domain import free_late
from wgocp.meshes.functions import shared_function
from wgocp.variational.parts import cell_dofs, parts_of


def spaces_of(mesh: Mesh, functions: dict[str, fem.Function]) -> dict[str, Any]:
    """Return the entries of the summary that describe a mesh and the spaces of some arrays."""
    elements = {name: described(each.ufl_element()) for name, each in functions.items()}
    elements["vertices"] = described(mesh.ufl_domain().ufl_coordinate_element())
    return {"cell": mesh.basix_cell().name, "elements": elements}


def coefficients(function: fem.Function) -> Array:
    """Return a row for each cell, ghosts included. Collective."""
    space = function.function_space
    return _transformed(space, function.x.array[cell_dofs(space)], "Tt_apply")


def functions_of(
    summary: dict[str, Any], arrays: dict[str, npt.NDArray], comm: MPI.Comm
) -> dict[str, Any]:
    """Return the function of each array on a new mesh, or a tuple of them in time. Collective."""
    cell = basix.CellType[summary["cell"]]
    elements = {
        name: element_of(summary["elements"][name], cell) for name in arrays if name != "cells"
    }
    domain = ufl.Mesh(elements.pop("vertices"))
    partitioner = bisecting_partitioner(comm, Share(arrays["vertices"], arrays["cells"]))
    mesh = create_mesh(comm, arrays["cells"], domain, arrays["vertices"], partitioner)
    free_late(mesh)
    return {name: restored(mesh, each, name, arrays[name]) for name, each in elements.items()}


def restored(
    mesh: Mesh, element: Any, name: str, values: Array
) -> fem.Function | tuple[fem.Function, ...]:
    """Return the function of some `coefficients`, or a tuple of them in time. Collective.

    The ranks hold the rows of the array in turn, as they held the cells that made the mesh.
    """
    label = "state" if name in ("values", "states", "stages") else name
    table = values.reshape(len(values), math.prod(values.shape[1:]))
    rows = fetch_rows(mesh.comm, table, mesh.topology.original_cell_index)
    series = []
    for each in np.hsplit(rows, table.shape[1] // values.shape[-1]):
        function = shared_function(mesh, element, label)
        space = function.function_space
        function.x.array[cell_dofs(space)] = _transformed(space, each, "Tt_inv_apply")
        series.append(function)
    return tuple(series) if values.ndim > 2 else series[0]


def _transformed(space: fem.FunctionSpace, rows: Array, transform: str) -> Array:
    """Turn the coefficients that depend on how the mesh orients its edges and faces."""
    if not space.element.needs_dof_transformations:
        return rows
    topology = space.mesh.topology
    topology.create_entity_permutations()
    parts = parts_of(space)
    ends = np.cumsum([part.element.dim for part in parts])
    columns = [each.copy() for each in np.hsplit(rows, ends[:-1])]
    for part, own in zip(parts, columns, strict=True):  # DOLFINx crashes on a mixed element.
        element = part.of(space).element
        if element.needs_dof_transformations and len(rows):
            turns = topology.get_cell_permutation_info()
            getattr(element, transform)(own.reshape(-1), turns, part.element.block_size)
    return np.hstack(columns)
