"""What the charts of any solution show: its controls in time, and its constraints."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from wgocp.core.arrays import Array, max_norm
from wgocp.plotting.scene import ControlCourse, LimitCourse
from wgocp.results.solution import Solution

_CANCELLED = 0.1  # A mean below this part of the root mean square shows too little of a control.


class ControlBox(NamedTuple):
    """The bounds of a control, if they are numbers, and their key in `Solution.constraints`."""

    key: str
    bounds: tuple[float, float]


def as_numbers(limited: Any) -> tuple[float, float] | None:
    """Return the `lower` and the `upper` bound of something, unless one of them varies."""
    lower = -np.inf if limited.lower is None else limited.lower
    upper = np.inf if limited.upper is None else limited.upper
    if isinstance(lower, Real) and isinstance(upper, Real):
        return float(lower), float(upper)
    return None


def over_time(steps: Iterable[Array], comm: MPI.Comm) -> tuple[Array, str]:
    """Return the mean of a control over equal steps, and words for a title. Collective.

    If its signs cancel, it is the root mean square instead.
    """
    count = 0
    total: Any = 0.0
    squares: Any = 0.0
    for values in steps:
        count += 1
        total = total + values
        squares = squares + values**2
    mean = total / count
    root = np.sqrt(squares / count)
    if max_norm(comm, mean.ravel()) < _CANCELLED * max_norm(comm, root.ravel()):
        return root, ", RMS over time"
    return mean, ", mean over time"


def control_courses(
    solution: Solution, boxes: Mapping[str, ControlBox], kinds: Mapping[str, str]
) -> list[ControlCourse]:
    """Return each control against the time. The parts of a vector are `name[0]` and so on."""
    courses = []
    for name, figures in solution._frames[0].figures.items():
        keys = ["value"] * 2 if "value" in figures else ["min", "max"]
        extremes = np.array([[f.figures[name][key] for key in keys] for f in solution._frames])
        box = boxes.get(name) or boxes.get(name.rpartition("[")[0])
        courses.append(
            ControlCourse(name, kinds.get(name, ""), extremes, box.bounds if box else ())
        )
    return courses


def limit_courses(
    solution: Solution, boxes: Mapping[str, ControlBox], shown: Iterable[str] = ()
) -> list[LimitCourse]:
    """Return the constraints but those that are `shown` already, or with the controls in time."""
    controls = {box.key: name for name, box in boxes.items()}
    left_out = {*shown, *(controls if solution.states else ())}
    limits = []
    for key, figures in solution.constraints.items():
        if key in left_out:
            continue
        span: tuple[float, ...] = (figures["value"],) * 2
        if key in controls:
            span = tuple(solution._figures[controls[key]][end] for end in ("min", "max"))
        lower = -np.inf if figures["lower"] is None else figures["lower"]
        upper = np.inf if figures["upper"] is None else figures["upper"]
        steps = solution._courses.get(key, np.empty((0, 2)))
        is_lasting = np.isfinite(steps[:, 1]).sum() > 1
        course = np.column_stack([solution.times[1:], steps]) if is_lasting else None
        verdict = (figures["miss"], figures["sensitivity"])
        limits.append(LimitCourse(key, span, (lower, upper), figures["time"], course, *verdict))
    return limits
