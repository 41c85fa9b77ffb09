"""Saving a solution as a folder of results."""

import csv
import json
import os
import re
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from wgocp.core.parallel import collective
from wgocp.fem.model import Model
from wgocp.geometry.evaluate import evaluate
from wgocp.geometry.locate import locate_points
from wgocp.io.results.folder import PICTURE, POINTS, replacing
from wgocp.io.results.paraview import write_fields
from wgocp.io.results.state import write_state
from wgocp.plotting.picture import plot
from wgocp.problem.shapes import Points
from wgocp.solution import Solution

_FIGURES = (
    *("method", "converged", "cost", "costs", "unknowns", "active", "active_controls"),
    *("kkt_residual", "overshoot", "outer_iterations", "linear_iterations", "seconds", "warnings"),
)

# What a spreadsheet may take for a formula, a number, a truth value or a date such as MAR1.
_NOT_TEXT = re.compile(
    r"[\W\d]|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d",
    re.IGNORECASE,
)


def save(
    solution: Solution, folder: str | os.PathLike, probes: npt.ArrayLike | None = None
) -> dict[str, Any]:
    """Write a summary, ParaView files, a picture, the tracked points and the state. Collective.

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
            "probes": [] if probes is None else solution.evaluate(probes),
            "history": [step._asdict() for step in solution.history],
            "dimension": mesh.topology.dim,
            "ranks": mesh.comm.size,
            "wgocp_version": version("wgocp"),
        }
    )
    rows = list(_tracked_points(solution))
    with replacing(Path(folder), summary, mesh.comm) as stage:
        summary["state_sha256"] = write_state(solution.state, stage)
        write_fields(solution, stage)
        plot(solution, stage / PICTURE)
        with collective(mesh.comm):
            if rows:
                _write_rows(rows, mesh.topology.dim, stage / POINTS)
    return summary


def _as_json(data: dict[str, Any]) -> dict[str, Any]:
    """Turn NumPy's types into Python's, and NaN and the infinities, which JSON lacks, into null."""
    text = json.dumps(data, default=lambda array: array.tolist())
    return json.loads(text, parse_constant=lambda _: None)


def _tracked_points(solution: Solution) -> Iterator[list]:
    """Yield, on rank 0, a row for each point of each term that tracks points. Collective."""
    problem, mesh = solution.problem, solution.state.function_space.mesh
    for name, term in zip(problem.tracking_names, problem.tracking, strict=True):
        if not isinstance(points := term.shape, Points):
            continue
        samples = locate_points(mesh, points.coordinates)
        target, weight = (solution._point_data or Model(problem).point_data)[name][:, samples.index]
        achieved = evaluate(solution.state, mesh, samples, "The state", allow_infinite=True)
        columns = (samples.index, samples.x, target, achieved, achieved - target, weight)
        if shares := mesh.comm.gather(np.column_stack(columns)):  # type: ignore[arg-type]
            labels = points.labels or [""] * len(points.coordinates)
            for label, (_, *numbers) in zip(
                labels, sorted(np.vstack(shares).tolist()), strict=True
            ):
                yield [_as_text(name), _as_text(label), *numbers]


def _as_text(label: str) -> str:
    """Put an apostrophe before a label that a spreadsheet would not keep as text."""
    return f"'{label}" if _NOT_TEXT.match(label) else label


def _write_rows(rows: list[list], dim: int, path: Path) -> None:
    header = ["term", "label", *"xyz"[:dim], "target", "achieved", "difference", "weight"]
    # The byte-order mark is what tells Excel that the file is in UTF-8.
    with path.open("w", encoding="utf-8-sig", errors="replace", newline="") as file:
        csv.writer(file).writerow(header)
        csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
