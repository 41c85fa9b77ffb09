"""Saving a solution as a folder of results."""

import json
import os
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy.typing as npt

from wgocp.geometry.evaluate import evaluate_at_points
from wgocp.io.results.folder import PICTURE, replacing
from wgocp.io.results.paraview import write_controls, write_fields, write_series
from wgocp.io.results.state import write_state
from wgocp.io.results.tables import write_schedule, write_tables
from wgocp.plotting.picture import plot
from wgocp.solution import Solution

_FIGURES = (
    *("method", "degree", "converged", "cost", "costs", "estimated_error"),
    *("accuracy", "accuracy_reached", "unknowns", "active", "active_controls"),
    *("kkt_residual", "overshoot", "outer_iterations", "linear_iterations", "newton_steps"),
    *("seconds", "warnings"),
)


def save(
    solution: Solution, folder: str | os.PathLike, probes: npt.ArrayLike | None = None
) -> dict[str, Any]:
    """Write a summary, ParaView files, a picture, tables and the saved fields. Collective.

    Earlier results in the folder are replaced once the new ones are complete. Other files are never
    touched.

    Args:
        solution: The solution, converged or not.
        folder: Where to write. It is created if need be.
        probes: Points, one to a row, at which the summary reports the state.

    Returns:
        The content of `summary.json`.

    Raises:
        InputError: If the folder cannot be written, or a file of someone else's is in the way.
    """
    mesh = solution.state.function_space.mesh
    summary = _as_json(
        {
            **{name: getattr(solution, name) for name in _FIGURES},
            "controls": {name: solution._figures.get(name, {}) for name in solution.controls},
            "probes": [] if probes is None else solution.evaluate(probes),
            "history": [step._asdict() for step in solution.history],
            "levels": [level._asdict() for level in solution.levels],
            **_over_time(solution, probes),
            "dimension": mesh.topology.dim,
            "ranks": mesh.comm.size,
            "wgocp_version": version("wgocp"),
        }
    )
    with replacing(Path(folder), summary, mesh.comm) as stage:
        summary |= write_state(solution, stage)
        write_fields(solution, stage)
        plot(solution, stage / PICTURE)
        write_tables(solution, stage)
        if solution._settings:
            write_controls(solution, stage)
        if solution.states:
            write_series(solution, stage)
            write_schedule(solution, summary, stage)
    return summary


def _over_time(solution: Solution, probes: npt.ArrayLike | None) -> dict[str, Any]:
    """Return the times of a solution that has them, and some figures of the state at each."""
    if not solution.states:
        return {}
    least, greatest = solution._extremes.T
    values: list[Any] = [
        [] if probes is None else evaluate_at_points(y, probes) for y in solution.states
    ]
    return {"time": {"times": solution.times, "min": least, "max": greatest, "probes": values}}


def _as_json(data: dict[str, Any]) -> dict[str, Any]:
    """Turn NumPy's types into Python's, and NaN and the infinities, which JSON lacks, into null."""
    text = json.dumps(data, default=lambda array: array.tolist())
    return json.loads(text, parse_constant=lambda _: None)
