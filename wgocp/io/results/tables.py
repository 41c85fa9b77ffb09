"""The tracked points and the controls of a solution, as tables for a spreadsheet."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from wgocp.core.parallel import collective, on_root
from wgocp.fem.model import Model
from wgocp.geometry.evaluate import evaluate
from wgocp.geometry.locate import locate_points
from wgocp.io.results.folder import CONTROL_TABLE, POINTS, READINGS, SCHEDULE
from wgocp.problem.shapes import Points
from wgocp.results.solution import Solution

_GRID = 2**30  # Places are sorted on a grid this fine, so that rounding does not reorder them.

# What a spreadsheet may take for a formula, a number, a truth value or a date such as MAR1.
_NOT_TEXT = re.compile(
    r"[\W\d]|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d",
    re.IGNORECASE,
)


def write_tables(solution: Solution, folder: Path) -> None:
    """Write each table that has any rows. Collective."""
    mesh = solution.state.function_space.mesh
    axes = "xyz"[: mesh.topology.dim]
    points = list(_tracked_points(solution))
    controls = list(_controls(solution))
    with collective(mesh.comm):
        header = ["term", "label", *axes, "target", "achieved", "difference", "weight"]
        _write_rows(header, points, folder / POINTS)
        header = ["control", "kind", *axes, "measure", "value", "lower", "upper"]
        _write_rows(header, controls, folder / CONTROL_TABLE)
        header = ["term", "label", *axes, "time", "measured", "fitted", "difference", "weight"]
        _write_rows(header, [] if mesh.comm.rank else list(_readings(solution)), folder / READINGS)


def write_schedule(solution: Solution, summary: dict[str, Any], folder: Path) -> None:
    """Write a row for each time step: its controls, and the state at its end. Collective."""
    series = summary["time"]
    frames = solution._frames
    header = ["step", "start", "end"]
    table = [range(1, len(frames) + 1), series["times"][:-1], series["times"][1:]]
    for name, figures in frames[0].figures.items():
        for key in ["value"] if "value" in figures else figures:
            header.append(_as_text(name if key == "value" else f"{name} {key}"))
            table.append([frame.figures[name][key] for frame in frames])
    probes = np.array(series["probes"][1:], object).reshape(len(frames), -1).T.tolist()
    header += ["state min", "state max", *(f"probe {i + 1}" for i in range(len(probes)))]
    table += [series["min"][1:], series["max"][1:], *probes]
    rows = [list(row) for row in zip(*table, strict=True)]
    comm = solution.state.function_space.mesh.comm
    on_root(comm, lambda: _write_rows(header, rows, folder / SCHEDULE))


def _controls(solution: Solution) -> Iterator[list]:
    """Yield, on rank 0, a row for each unknown of each named control, by place. Collective."""
    comm = solution.state.function_space.mesh.comm
    for name, setting in solution._settings.items():
        if shares := comm.gather(setting.table):
            table = np.vstack(shares)
            places = table[:, :-4] - table[:, :-4].min(axis=0)
            order = np.lexsort(np.rint(_GRID * places / (places.max() or 1)).T[::-1])
            for *numbers, lower, upper in table[order].tolist():
                limits = [limit if np.isfinite(limit) else None for limit in (lower, upper)]
                yield [_as_text(name), setting.kind, *numbers, *limits]


def _tracked_points(solution: Solution) -> Iterator[list]:
    """Yield, on rank 0, a row for each point of each term that tracks points. Collective."""
    problem = solution.problem
    mesh = solution.state.function_space.mesh
    for name, term in problem.named_tracking.items():
        points = term.shape
        if not isinstance(points, Points) or term.log is not None:
            continue
        samples = locate_points(mesh, points.coordinates)
        target, weight = (solution._point_data or Model(problem).point_data)[name][:, samples.index]
        achieved = evaluate(solution.state, mesh, samples, "The state", allow_infinite=True)
        columns = (samples.index, samples.x, target, achieved, achieved - target, weight)
        if shares := mesh.comm.gather(np.column_stack(columns)):  # type: ignore[arg-type]
            labels = points.labels or [""] * len(points.coordinates)
            rows = sorted(np.vstack(shares).tolist())
            for label, (_, *numbers) in zip(labels, rows, strict=True):
                yield [_as_text(name), _as_text(label), *numbers]


def _readings(solution: Solution) -> Iterator[list]:
    """Yield a row for each reading of each log."""
    for name, each in solution.readings.items():
        numbers = [each[key] for key in ("point", "time", "measured", "fitted")]
        table = np.column_stack([*numbers, each["fitted"] - each["measured"], each["weight"]])
        for label, row in zip(each["label"].tolist(), table.tolist(), strict=True):
            yield [_as_text(name), _as_text(label), *row]


def _as_text(label: str) -> str:
    """Put an apostrophe before a label that a spreadsheet would not keep as text."""
    return f"'{label}" if _NOT_TEXT.match(label) else label


def _write_rows(header: list[str], rows: list[list], path: Path) -> None:
    if not rows:
        return
    # The byte-order mark is what tells Excel that the file is in UTF-8.
    with path.open("w", encoding="utf-8-sig", errors="replace", newline="") as file:
        csv.writer(file).writerow(header)
        csv.writer(file, quoting=csv.QUOTE_STRINGS).writerows(rows)
