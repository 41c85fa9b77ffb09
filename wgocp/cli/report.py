"""The summary of results, as the command prints it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from wgocp.core.errors import percent
from wgocp.io.results.folder import CONTROL_TABLE, PICTURE, SCHEDULE
from wgocp.problem.controls import Control

_SPENT = 1e-6  # A total within this fraction of its budget has reached it.


def report(summary: dict[str, Any], controls: Mapping[str, Control], folder: Path) -> str:
    """Lay out a summary, with the setting of each of the problem's named controls."""
    settings = [
        (
            f"  {name}",
            _over_time(figures) if "time" in summary else _setting(figures, controls.get(name)),
        )
        for name, figures in summary["controls"].items()
    ]
    series = summary.get("time")
    table = SCHEDULE if series else CONTROL_TABLE
    lines = [
        ("Converged", "yes" if summary["converged"] else "NO"),
        (
            "Minimum",
            f"local, after {steps} Newton steps" if (steps := summary["newton_steps"]) else "",
        ),
        ("Method", summary["method"]),
        ("Degree", str(summary["degree"])),
        ("Time", series and f"{len(series['times']) - 1} steps, until {series['times'][-1]:g}"),
        ("Estimated error", _errors(summary["estimated_error"])),
        ("Accuracy", _accuracy(summary)),
        ("Cost", _figures(summary["cost"])),
        *((f"  {name}", _figures(cost)) for name, cost in summary["costs"].items()),
        *([("Controls", str(folder / table)), *settings] if controls else []),
        ("Control", "" if controls else settings[0][1]),
        ("Probes", _figures(*summary["probes"])),
        ("Unknowns", f"{summary['unknowns']:,}, with {summary['active']:,} vertices on a bound"),
        ("KKT residual", _figures(summary["kkt_residual"], digits=2)),
        (
            "Overshoot",
            _figures(summary["overshoot"], digits=2)
            + " past a bound, between vertices"
            + " or steps" * bool(series),
        ),
        (
            "Iterations",
            f"{summary['outer_iterations']} outer, {summary['linear_iterations']} linear",
        ),
        ("Seconds", f"{summary['seconds']:.2f}"),
        ("Results", str(folder)),
        ("Picture", str(folder / PICTURE)),
    ]
    width = max(len(label) for label, _ in lines)
    return "\n".join(f"{label:{width}}  {text}" for label, text in lines if text)


def _errors(errors: dict[str, float | None]) -> str:
    return ", ".join(f"{name} {percent(e)}" for name, e in errors.items() if e is not None)


def _accuracy(summary: dict[str, Any]) -> str:
    if summary["accuracy"] is None:
        return ""
    verdict = "reached" if summary["accuracy_reached"] else "NOT REACHED"
    return f"{summary['accuracy']:g}, {verdict} in {len(summary['levels'])} level(s)"


def _setting(figures: dict[str, float | None], control: Control | None) -> str:
    text = {key: _figures(number, digits=6) for key, number in figures.items()}
    setting, total = text.get("value", f"from {text['min']} to {text['max']}"), figures["total"]
    for side in ("lower", "upper"):
        if control and control.uniform and figures["value"] == getattr(control, side):
            setting += f", at its {side} limit"
            break
    setting += f"; total {text['total']}"
    if control and control.budget is not None and total is not None:
        is_spent = abs(control.budget - total) < _SPENT * abs(total)
        setting += ", all of its budget" if is_spent else f" of a budget of {control.budget:g}"
    return setting


def _over_time(figures: dict[str, Any]) -> str:
    values = figures.get("value", [figures["min"], figures["max"]])
    ends = [None, None] if None in values else [min(values), max(values)]
    least, greatest, total = (_figures(each, digits=6) for each in (*ends, figures["total"]))
    return f"from {least} to {greatest}; total {total} over the time"


def _figures(*numbers: float | None, digits: int = 8) -> str:
    return ", ".join("not finite" if n is None else f"{n:.{digits}g}" for n in numbers)
