"""Drawing the controls, and the extremes of the state, against the time."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import numpy.typing as npt
from matplotlib.axes import Axes

from wgocp.plotting import actuators
from wgocp.plotting.page import BLUE, LIMIT, RED, Page, label_of, put_legend_beside
from wgocp.plotting.scene import ControlCourse, Timeline

_TITLES = {"flux": "Fluxes", "dirichlet": "Wall values", "transfer": "Transfers"}
_MOST_NAMES = 3
_NEAR = 2  # A limit further from the curves than this many times their spread would flatten them.


def draw_controls(page: Page, timeline: Timeline) -> None:
    """Give each kind of control a chart, since kinds differ in their units."""
    kinds = dict.fromkeys(each.kind for each in timeline.controls)
    for kind in kinds:
        axes = page.chart()
        _draw_stairs(axes, timeline.times, [c for c in timeline.controls if c.kind == kind])
        _finish(axes, timeline, _TITLES.get(kind, "Sources") if len(kinds) > 1 else "Controls")
    for wall in timeline.walls:
        actuators.draw_wall_in_time(page.chart(), timeline.times, wall)


def draw_state(axes: Axes, timeline: Timeline) -> None:
    """Draw the peak and the least value."""
    least, greatest = timeline.state.T
    axes.plot(timeline.times, greatest, color=RED, label=label_of("peak"))
    axes.plot(timeline.times, least, color=BLUE, label=label_of("least"))
    _draw_limits(axes, _near(timeline.bounds, timeline.state), "limit", "black")
    _finish(axes, timeline, "State")


def _draw_stairs(axes: Axes, times: npt.NDArray, controls: list[ControlCourse]) -> None:
    """Draw each number as stairs, and each field as a band between its extremes."""
    # Controls often agree by symmetry. Each is thinner than the one before, so that both show.
    widths = np.linspace(0.8, min(1 + 0.6 * len(controls), 2.8), len(controls) + 1)[:0:-1]
    for number, (control, width) in enumerate(zip(controls, widths, strict=True)):
        least, greatest = control.extremes.T
        color = f"C{number}"
        label = label_of(control.name)
        axes.stairs(greatest, times, baseline=None, color=color, linewidth=width, label=label)
        if (least != greatest).any():
            axes.stairs(least, times, baseline=None, color=color, linewidth=width)
            axes.stairs(greatest, times, baseline=least, color=color, fill=True, alpha=0.2)
    axes.use_sticky_edges = False
    _draw_limits_of(axes, controls)


def _draw_limits_of(axes: Axes, controls: list[ControlCourse]) -> None:
    """Draw in black the limits that all share, and any other in the colour of its first control."""
    values = np.array([each.extremes for each in controls])
    by_owners = defaultdict(list)
    for bound in _near({bound for each in controls for bound in each.bounds}, values):
        by_owners[tuple(n for n, each in enumerate(controls) if bound in each.bounds)].append(bound)
    for owners, bounds in by_owners.items():
        if len(owners) == len(controls):
            _draw_limits(axes, bounds, "limit", "black")
        else:
            names = ",\n    ".join(controls[number].name for number in owners[:_MOST_NAMES])
            more = ", …" * (len(owners) > _MOST_NAMES)
            _draw_limits(axes, bounds, f"limit of {names}{more}", f"C{owners[0]}")


def _near(bounds: Iterable[float], values: npt.NDArray) -> list[float]:
    values = np.nan_to_num(values)
    reach = _NEAR * (np.ptp(values) or abs(values).max())
    return sorted(each for each in bounds if values.min() - reach <= each <= values.max() + reach)


def _draw_limits(axes: Axes, bounds: list[float], label: str, color: str) -> None:
    style: dict[str, Any] = LIMIT | {"color": color}
    for number, bound in enumerate(bounds):
        axes.axhline(bound, label=None if number else label_of(label), **style)


def _finish(axes: Axes, timeline: Timeline, title: str) -> None:
    axes.set(xlabel="$t$", xlim=timeline.times[[0, -1]], title=f"{title} against time")
    put_legend_beside(axes)
