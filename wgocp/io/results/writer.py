"""Saving a solution as a folder of results."""

import os
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy.typing as npt

from wgocp.io.results.folder import PICTURE, replacing
from wgocp.io.results.form_paraview import write_forms
from wgocp.io.results.paraview import write_controls, write_fields, write_series
from wgocp.io.results.state import write_state
from wgocp.io.results.summary import summarize
from wgocp.io.results.tables import write_schedule, write_tables
from wgocp.plotting.picture import plot
from wgocp.results.form_solution import FormSolution
from wgocp.results.solution import Solution


def save(
    solution: Solution, folder: str | os.PathLike, probes: npt.ArrayLike | None = None
) -> dict[str, Any]:
    """Write a solution to a folder of results, as the command `wgocp solve` does. Collective.

    The folder gets the figures in `summary.json`, the picture of `plot` in `picture.png`, and the
    fields for ParaView in `solution.pvtu`. Where the problem has them, its tracked points go to
    `tracked-points.csv`, its logs to `readings.csv`, its listed controls to `controls.csv` and
    `controls.vtm`, and its time steps to `schedule.csv`, `solution.pvd` and `controls.pvd`. The
    subfolder `parts` holds the pieces of the ParaView files, and the fields that `load_state` and
    `load_results` read back. A `FormProblem` has its controls in `solution.pvtu` and
    `solution.pvd`, and no table but the schedule.

    Earlier results in the folder are replaced once the new ones are complete. Other files are never
    touched.

    Args:
        solution: The solution, converged or not.
        folder: Where to write. It is created if need be.
        probes: Points, one to a row, at which the summary reports the state.

    Returns:
        The content of `summary.json`, on every rank. A number that is not finite is `None` there.

    Raises:
        InputError: If the folder cannot be written, a file that wgocp did not write is in the way,
            or a probe lies outside the mesh.
    """
    mesh = solution.state.function_space.mesh
    run = {"dimension": mesh.topology.dim, "ranks": mesh.comm.size}
    summary = summarize(solution, probes) | run | {"wgocp_version": version("wgocp")}
    with replacing(Path(folder), summary, mesh.comm) as stage:
        summary |= write_state(solution, stage)
        (write_forms if isinstance(solution, FormSolution) else _write_for_viewing)(solution, stage)
        plot(solution, stage / PICTURE)
        if solution.states:
            write_schedule(solution, summary, stage)
    return summary


def _write_for_viewing(solution: Solution, folder: Path) -> None:
    write_fields(solution, folder)
    write_tables(solution, folder)
    if solution._settings:
        write_controls(solution, folder)
    if solution.states:
        write_series(solution, folder)
