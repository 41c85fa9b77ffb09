"""The summary of a solution: its figures as JSON holds them, and their layout as text."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import numpy.typing as npt

from wgocp.core.errors import percent
from wgocp.problem.controls import Control
from wgocp.results.form_solution import FormSolution
from wgocp.results.solution import Solution

_SPENT = 1e-6  # A total within this fraction of its budget has reached it.
_ATTRIBUTES = (
    *("method", "degree", "converged", "cost", "costs", "estimated_error"),
    *("accuracy", "accuracy_reached", "unknowns", "active", "active_controls"),
    *("kkt_residual", "overshoot", "outer_iterations", "linear_iterations", "newton_steps"),
    *("seconds", "warnings", "constraints", "extremes"),
)


def summarize(solution: Solution, probes: npt.ArrayLike | None = None) -> dict[str, Any]:
    """Return the figures of a solution in the types of JSON. Collective only with `probes`."""
    summary = {
        **{name: getattr(solution, name) for name in _ATTRIBUTES},
        "controls": {name: solution._figures.get(name, {}) for name in solution.controls},
        "probes": [] if probes is None else solution.evaluate(probes),
        "history": [step._asdict() for step in solution.history],
        "route": [attempt._asdict() for attempt in solution.route],
        "levels": [level._asdict() for level in solution.levels],
    }
    if solution.readings:
        summary["readings"] = {name: _misfit(each) for name, each in solution.readings.items()}
    if getattr(solution.problem.mesh, "axisymmetric", False):
        summary["axisymmetric"] = True
    if isinstance(solution, FormSolution):
        summary["no_estimate"] = "a FormProblem has none: solve on a finer mesh too, and compare"
    if solution.states:
        least, greatest = solution._extremes.T
        values: list[Any] = [
            [] if probes is None else replace(solution, state=y).evaluate(probes)
            for y in solution.states
        ]
        summary["time"] = {"times": solution.times, "min": least, "max": greatest, "probes": values}
    # NumPy's types become Python's. NaN and the infinities, which JSON lacks, become null.
    text = json.dumps(summary, default=lambda array: array.tolist())
    return json.loads(text, parse_constant=lambda _: None)


def _misfit(columns: Mapping[str, Any]) -> dict[str, float]:
    differences = abs(columns["fitted"] - columns["measured"])
    rms = np.sqrt(np.mean(differences**2))
    return {"count": len(differences), "rms": rms, "max": differences.max()}


def lay_out(
    summary: dict[str, Any],
    controls: Mapping[str, Control | None],
    heading: str,
    last: Sequence[tuple[str, str]],
) -> str:
    """Lay out a summary as lines of a label and a text.

    Args:
        summary: From `summarize`.
        controls: The problem's listed controls, whose limits and budgets are pointed out.
        heading: What stands above their settings.
        last: Lines to end with.
    """
    series = summary.get("time")
    settings = [
        (f"  {name}", _over_time(each) if series else _setting(each, controls.get(name)))
        for name, each in summary["controls"].items()
    ]
    limits = [(f"  {name}", _limit(each)) for name, each in summary["constraints"].items()]
    fits = [(f"  {name}", _fit(each)) for name, each in summary.get("readings", {}).items()]
    is_of_forms = "no_estimate" in summary
    places = "nodes" if is_of_forms else "vertices"
    gaps = f"{places} or steps" if series and not is_of_forms else places
    steps = summary["newton_steps"]
    lines = [
        ("Converged", "yes" if summary["converged"] else "NO"),
        ("Minimum", f"local, after {steps} Newton steps" if steps else ""),
        ("Method", summary["method"]),
        ("Degree", str(summary["degree"])),
        ("Time", series and f"{len(series['times']) - 1} steps, until {series['times'][-1]:g}"),
        ("Estimated error", summary.get("no_estimate") or _errors(summary["estimated_error"])),
        ("Accuracy", _accuracy(summary)),
        ("Cost", _figures(summary["cost"])),
        *((f"  {name}", _figures(cost)) for name, cost in summary["costs"].items()),
        *([("Controls", heading), *settings] if controls else []),
        *(("Control", text) for _, text in settings if not controls),
        *([("Constraints", "the worst value, and d cost / d bound"), *limits] if limits else []),
        *([("Readings", "fitted less measured"), *fits] if fits else []),
        ("Probes", _figures(*summary["probes"])),
        ("Unknowns", f"{summary['unknowns']:,}, with {summary['active']:,} {places} on a bound"),
        ("KKT residual", _figures(summary["kkt_residual"], digits=2)),
        ("Overshoot", f"{_figures(summary['overshoot'], digits=2)} past a bound, between {gaps}"),
        (
            "Iterations",
            f"{summary['outer_iterations']} outer, {summary['linear_iterations']} linear",
        ),
        ("Seconds", f"{summary['seconds']:.2f}"),
        *last,
    ]
    width = max(len(label) for label, _ in lines)
    return "\n".join(f"{label:{width}}  {text}" for label, text in lines if text)


def _errors(errors: dict[str, float | None]) -> str:
    return ", ".join(f"{name} {percent(e)}" for name, e in errors.items() if e is not None)


def _fit(figures: dict[str, Any]) -> str:
    rms, most = (_figures(figures[key], digits=3) for key in ("rms", "max"))
    return f"{rms} in the root mean square of {figures['count']:,}, and {most} at most"


def _accuracy(summary: dict[str, Any]) -> str:
    if summary["accuracy"] is None:
        return ""
    verdict = "reached" if summary["accuracy_reached"] else "NOT REACHED"
    return f"{summary['accuracy']:g}, {verdict} in {len(summary['levels'])} level(s)"


def _setting(figures: dict[str, float | None], control: Control | None) -> str:
    text = {
        key: _figures(*np.ravel(np.array(each, object)), digits=6) for key, each in figures.items()
    }
    setting = text.get("value", f"from {text['min']} to {text['max']}")
    if "total" not in figures:
        return setting
    total = figures["total"]
    for side in ("lower", "upper"):
        if control and control.uniform and figures["value"] == getattr(control, side):
            setting += f", at its {side} limit"
            break
    setting += f"; total {text['total']}"
    if control and control.budget is not None and total is not None:
        is_spent = abs(control.budget - total) < _SPENT * abs(total)
        setting += ", all of its budget" if is_spent else f" of a budget of {control.budget:g}"
    return setting


def _limit(figures: dict[str, Any]) -> str:
    value, lower, upper = (figures[key] for key in ("value", "lower", "upper"))
    text = _figures(value, digits=6)
    sides = [("from", lower), ("up to", upper)] if lower != upper else [("of", lower)]
    bounds = " ".join(f"{words} {bound:.6g}" for words, bound in sides if bound is not None)
    text += f", for a limit {bounds}"
    if figures["miss"]:
        text += f"; MISSED by {figures['miss']:.3g}"
        if figures["where"] is not None:
            text += f" at ({_figures(*figures['where'], digits=6)})"
        if figures["time"] is not None:
            text += f" at the time {figures['time']:g}"
    return f"{text}; sensitivity {_figures(figures['sensitivity'], digits=4)}"


def _over_time(figures: dict[str, Any]) -> str:
    if "total" not in figures:
        return _setting({key: figures[key] for key in ("min", "max")}, None)
    values = figures.get("value", [figures["min"], figures["max"]])
    ends = [None, None] if None in values else [min(values), max(values)]
    least, greatest, total = (_figures(each, digits=6) for each in (*ends, figures["total"]))
    return f"from {least} to {greatest}; total {total} over the time"


def _figures(*numbers: float | None, digits: int = 8) -> str:
    return ", ".join("not finite" if n is None else f"{n:.{digits}g}" for n in numbers)
