"""Saving the state with its mesh, and reading it back on any number of ranks.

Format version 1 is three arrays: `vertices` (coordinates), `cells` (rows of `vertices`) and
`values` (the state at each cell's P2 nodes, in Basix's order). They are cut along their rows into
the NumPy archives `parts/state-0.npz`, `state-1.npz` and so on, whose checksums the summary holds.
"""

import hashlib
import io
import math
import os
from pathlib import Path

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from wgocp.core.errors import InputError
from wgocp.core.parallel import collective, on_root
from wgocp.io.results.folder import PARTS, SUMMARY, read_summary
from wgocp.meshes.distribute import Share, distribute, fetch_rows

# Small parts let many ranks share the reading of what a single rank wrote.
CELLS_PER_PART = 2**16

_ARRAYS = ("vertices", "cells", "values")


def write_state(state: fem.Function, folder: Path) -> list[str]:
    """Write the parts of a P2 function, and return their checksums in order. Collective."""
    mesh = state.function_space.mesh
    comm, dim, nodes = mesh.comm, mesh.topology.dim, mesh.geometry.index_map()
    cells = mesh.topology.index_map(dim).size_local
    corners = mesh.geometry.dofmaps[0][:cells]
    arrays = (
        mesh.geometry.x[: nodes.size_local, :dim],
        nodes.local_to_global(corners.ravel()).reshape(corners.shape),
        state.x.array[state.function_space.dofmap.list[:cells]],
    )
    count = math.ceil(max(cells, nodes.size_local) / CELLS_PER_PART)
    first = comm.exscan(count) or 0
    checksums = []
    with collective(comm):
        for i in range(count):
            part = [np.array_split(array, count)[i] for array in arrays]
            np.savez(_part(folder, first + i), vertices=part[0], cells=part[1], values=part[2])
            checksums.append(hashlib.sha256(_part(folder, first + i).read_bytes()).hexdigest())
    return comm.allreduce(checksums)


def load_state(folder: str | os.PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> fem.Function:
    """Read the state from a folder of results, exactly as it was saved. Collective.

    The function lives on a new copy of the mesh, spread over `comm`. It may be the last iterate of
    a solve that did not converge: the summary tells.

    Raises:
        InputError: If the results are missing, damaged or in a newer format.
    """
    folder = Path(folder)
    match on_root(comm, lambda: read_summary(folder)):
        case {"dimension": 2 | 3 as dim, "state_sha256": [_, *_] as checksums}:
            mine = np.array_split(np.arange(len(checksums)), comm.size)[comm.rank]
        case _:
            raise InputError(f"{folder / SUMMARY} is damaged, or its results are incomplete.")

    nothing = np.empty((0, dim)), np.empty((0, dim + 1), int), np.empty((0, math.comb(dim + 2, 2)))
    with collective(comm):
        parts = [_read_part(_part(folder, i), checksums[i]) for i in mine.tolist()]
        vertices, cells, values = map(np.concatenate, zip(nothing, *parts, strict=True))
        last = int(cells.max(initial=-1))
    if comm.allreduce(last, op=MPI.MAX) >= comm.allreduce(len(vertices)):
        raise InputError(f"{folder / SUMMARY} is damaged: it lists too few parts of the state.")

    mesh = distribute(comm, Share(vertices, cells)).mesh
    state = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)), name="state")
    rows = fetch_rows(comm, values, mesh.topology.original_cell_index)
    state.x.array[state.function_space.dofmap.list] = rows
    return state


def _part(folder: Path, index: int) -> Path:
    return folder / PARTS / f"state-{index}.npz"


def _read_part(path: Path, checksum: str) -> list[npt.NDArray]:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if hashlib.sha256(data).hexdigest() != checksum:
        raise InputError(f"{path} is damaged, or belongs to other results.")
    with np.load(io.BytesIO(data)) as archive:
        return [archive[name] for name in _ARRAYS]
