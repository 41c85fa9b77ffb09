"""Saving the fields of a result with their mesh, and reading them back on any number of ranks.

Format version 1 is three arrays: `vertices` (coordinates), `cells` (rows of `vertices`) and
`values` (the state at each cell's P2 nodes, in Basix's order). They are cut along their rows into
the NumPy archives `parts/state-0.npz`, `state-1.npz` and so on, whose checksums the summary holds.

Version 2 adds arrays like `values`: `adjoint`, and `control-1`, `control-2` and so on for the
controls that are fields, numbered as the summary lists them. Their width gives their degree.

In version 3 the degrees go up to 4, and the summary's `discontinuous` names the arrays whose
functions jump between cells. Before, those were the ones of degree zero.

Version 4 is for results in time. Its `values` are the last state, and `states` holds all. That
array and those of the controls have an axis for the time, between the cells and their nodes.

Version 5 adds `stages`, the first stage of each step, which gives the state within the steps.

Version 6 is for a `FormProblem`, steady or in time: see `form_fields.py`.
"""

import hashlib
import io
import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from wgocp.core.arrays import Array, offset
from wgocp.core.errors import InputError
from wgocp.core.parallel import collective, on_root
from wgocp.io.results.folder import FORMS_VERSION, PARTS, STEADY_VERSION, SUMMARY, read_summary
from wgocp.io.results.form_fields import coefficients, functions_of, restored, spaces_of
from wgocp.meshes.distribute import Share, distribute
from wgocp.results.form_solution import FormSolution
from wgocp.results.solution import Solution

# Small parts let many ranks share the reading of what a single rank wrote.
CELLS_PER_PART = 2**16

_OF_STATE = ("vertices", "cells", "values")
_DEGREES = range(5)


@dataclass(frozen=True, eq=False)
class Results:
    """What `load_results` reads from a folder. The functions share a new copy of the mesh.

    Attributes:
        state: The state, in the elements that it was solved in. For results in time, it is the
            last state.
        adjoint: The adjoint, in the same space. It is `None` for a plate, and for results in format
            version 1.
        controls: Each control by name, as in `Solution.controls`: a number for a uniform control
            and a function for a field, or in time one of them for each step. It is empty for a
            plate, and for results in format version 1.
        summary: The content of `summary.json`, such as "cost" and "converged".
        times: For results in time, zero and the end of each step. Otherwise it is empty.
        states: The state at each of those times.
    """

    state: fem.Function
    adjoint: fem.Function | None
    controls: dict[str, Any]
    summary: dict[str, Any]
    times: Array = field(default_factory=lambda: np.empty(0))
    states: tuple[fem.Function, ...] = ()
    _stages: tuple[fem.Function, ...] = field(default=(), repr=False)


def write_state(solution: Solution, folder: Path) -> dict[str, Any]:
    """Write a solution's fields in parts, and return their entries in the summary. Collective."""
    mesh = solution.state.function_space.mesh
    comm = mesh.comm
    dim = mesh.topology.dim
    nodes = mesh.geometry.index_map()
    cells = mesh.topology.index_map(dim).size_local
    corners = mesh.geometry.dofmaps[0][:cells]
    fields = {
        "values": solution.state,
        "adjoint": solution.adjoint,
        "states": solution.states or None,
        "stages": solution._stages or None,
    }
    fields |= {f"control-{i}": each for i, each in enumerate(solution.controls.values(), start=1)}
    arrays = {
        "vertices": mesh.geometry.x[: nodes.size_local, : mesh.geometry.dim],
        "cells": nodes.local_to_global(corners.ravel()).reshape(corners.shape),
    }
    firsts = {}
    for name, each in fields.items():
        if isinstance(each, fem.Function | tuple):
            series = each if isinstance(each, tuple) else (each,)
            rows = np.stack([coefficients(function)[:cells] for function in series], axis=1)
            arrays[name] = rows if isinstance(each, tuple) else rows[:, 0]
            firsts[name] = series[0]
    if isinstance(solution, FormSolution):
        spaces = spaces_of(mesh, firsts)
    else:
        spaces = {
            "discontinuous": [name for name, f in firsts.items() if f.ufl_element().discontinuous]
        }
    count = math.ceil(max(cells, nodes.size_local) * max(len(solution.states), 1) / CELLS_PER_PART)
    first = offset(comm, count)
    checksums = []
    with collective(comm):
        for i in range(count):
            part: dict[str, Any] = {key: np.array_split(a, count)[i] for key, a in arrays.items()}
            np.savez(_part(folder, first + i), **part)
            checksums.append(hashlib.sha256(_part(folder, first + i).read_bytes()).hexdigest())
    return spaces | {"state_sha256": comm.allreduce(checksums)}


def load_state(folder: str | os.PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> fem.Function:
    """Read the state from a folder of results, exactly as it was saved. Collective.

    Any number of ranks can read it, whatever number wrote it. It may be the last iterate of a solve
    that did not converge, which the summary of `load_results` tells.

    Args:
        folder: A folder that `save` or the command `wgocp solve` wrote, in this version of wgocp or
            an earlier one.
        comm: The ranks that are to share the mesh.

    Returns:
        The state, on a new copy of its mesh. Of results in time, it is the last state. It can serve
        as a value in another problem, or as the `start` of a solve.

    Raises:
        InputError: If the results are missing, damaged or in a newer format.
    """
    return _load(Path(folder), comm, everything=False)[1]["values"]


def load_results(folder: str | os.PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> Results:
    """Read the fields and the summary from a folder of results, exactly as saved. Collective.

    Any number of ranks can read them, whatever number wrote them.

    Args:
        folder: A folder that `save` or the command `wgocp solve` wrote, in this version of wgocp or
            an earlier one.
        comm: The ranks that are to share the mesh.

    Returns:
        A `Results` with the `state`, the `adjoint`, the `controls` and the `summary`, and for
        results in time the `times` and the `states`.

    Raises:
        InputError: If the results are missing, damaged or in a newer format.
    """
    summary, fields = _load(Path(folder), comm, everything=True)
    listed = summary.get("controls", {})
    controls = dict[str, Any]()
    damaged = f"{Path(folder) / SUMMARY} is damaged: it does not list the"
    times = np.empty(0)
    is_of_forms = summary["format_version"] == FORMS_VERSION
    states = fields.pop("states", ())
    stages = fields.pop("stages", ())
    for number, name in enumerate(listed if isinstance(listed, dict) else [], start=1):
        match listed[name], fields.pop(f"control-{number}", None):
            case {"value": int() | float() | None as value}, None if not states:
                controls[name] = math.nan if value is None else float(value)
            case {"value": values}, None if _are_numbers(values, len(states) - 1) or (
                is_of_forms and _are_nested(values)
            ):
                controls[name] = np.array(values, float)
            case dict(figures), fem.Function() | tuple() as found if "value" not in figures:
                controls[name] = found
                for function in found if isinstance(found, tuple) else [found]:
                    function.name = name
    if len(controls) < len(listed or []) or fields.keys() - {"values", "adjoint"}:
        raise InputError(f"{damaged} controls.")
    match summary:
        case {"time": {"times": values}} if _are_numbers(values, len(states)):
            times = np.array(values, float)
        case _ if states or (summary["format_version"] > STEADY_VERSION and not is_of_forms):
            raise InputError(f"{damaged} times.")
    return Results(
        fields["values"], fields.get("adjoint"), controls, summary, times, states, stages
    )


def _are_numbers(values: Any, count: int) -> bool:
    is_list = isinstance(values, list) and len(values) == count > 0
    return is_list and all(isinstance(each, int | float | None) for each in values)


def _are_nested(values: Any) -> bool:
    """Tell whether a value is an array of numbers, of any shape."""
    try:
        return np.array(values, float).ndim > 0
    except (TypeError, ValueError):
        return False


def _load(folder: Path, comm: MPI.Comm, everything: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the summary, and the function or functions of the state's array or of each."""
    summary = on_root(comm, lambda: read_summary(folder))
    match summary:
        case {"dimension": 1 | 2 | 3 as dim, "state_sha256": [_, *_] as checksums}:
            mine = np.array_split(np.arange(len(checksums)), comm.size)[comm.rank]
        case _:
            raise InputError(f"{folder / SUMMARY} is damaged, or its results are incomplete.")

    jumping = summary.get("discontinuous", [])
    lists_jumps = STEADY_VERSION <= summary["format_version"] < FORMS_VERSION
    if not isinstance(jumping, list) or (lists_jumps and "discontinuous" not in summary):
        raise InputError(f"{folder / SUMMARY} is damaged: it does not say which fields jump.")

    with collective(comm):
        parts = [_read_part(_part(folder, i), checksums[i], everything) for i in mine.tolist()]
    nothing = comm.bcast({name: array[:0] for name, array in parts[0].items()} if parts else None)
    with collective(comm):
        arrays = {name: np.concatenate([p[name] for p in (nothing, *parts)]) for name in nothing}
        vertices = arrays["vertices"]
        cells = arrays["cells"]
        last = int(cells.max(initial=-1))
    if comm.allreduce(last, op=MPI.MAX) >= comm.allreduce(len(vertices)):
        raise InputError(f"{folder / SUMMARY} is damaged: it lists too few parts of the state.")

    if summary["format_version"] == FORMS_VERSION:
        try:
            return summary, functions_of(summary, arrays, comm)
        except (KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{folder / SUMMARY} is damaged: its elements do not fit its arrays."
            ) from error

    del arrays["vertices"], arrays["cells"]
    mesh = distribute(comm, Share(vertices, cells)).mesh
    fields = {}
    degrees = {math.comb(dim + degree, degree): degree for degree in _DEGREES}
    for name, values in arrays.items():
        degree = degrees[values.shape[-1]]
        element = ("DG" if name in jumping or not degree else "Lagrange", degree)
        fields[name] = restored(mesh, element, name, values)
    return summary, fields


def _part(folder: Path, index: int) -> Path:
    return folder / PARTS / f"state-{index}.npz"


def _read_part(path: Path, checksum: str, everything: bool) -> dict[str, npt.NDArray]:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if hashlib.sha256(data).hexdigest() != checksum:
        raise InputError(f"{path} is damaged, or belongs to other results.")
    with np.load(io.BytesIO(data)) as archive:
        return {name: archive[name] for name in (archive if everything else _OF_STATE)}
