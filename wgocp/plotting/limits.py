"""Drawing the constraints against their limits, with what loosening each would gain."""

import numpy as np
import numpy.typing as npt
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from wgocp.plotting.page import BLUE, LIMIT, RED, Page
from wgocp.plotting.scene import LimitCourse

_MOST_LIMITS = 12
_MARGIN = 0.15
_BEYOND = "#f7e3e3"
_GAUGE_HEIGHT = 0.2
_ON_BOUND = 1e-7  # So that the axis does not zoom in on the last digits.


def draw_limits(page: Page, limits: list[LimitCourse]) -> None:
    """Give each a panel. Of too many, those that are missed or that bind come first."""
    ranked = sorted(limits, key=lambda each: (not each.miss, not each.sensitivity))
    for limit in ranked[:_MOST_LIMITS]:
        color = RED if limit.miss else BLUE
        if limit.course is None:
            axes = page.chart(_GAUGE_HEIGHT)
            _draw_gauge(axes, limit, color)
        else:
            axes = page.chart()
            _draw_course(axes, limit.course, color)
        verdict = f"missed by {limit.miss:.3g}, " * bool(limit.miss)
        figures = f"{verdict}sensitivity {limit.sensitivity:.3g}".replace(" -", " −")
        axes.set_title(f"{limit.name}\n{figures}", fontsize=10, parse_math=False)
        page.legend["limit"] = Line2D([], [], **LIMIT)
    if rest := ranked[_MOST_LIMITS:]:
        page.notes.append(
            f"Only {_MOST_LIMITS} of {_MOST_LIMITS + len(rest)} constraints are drawn"
        )


def _draw_gauge(axes: Axes, limit: LimitCourse, color: str) -> None:
    """Draw the values on a scale that includes zero, and shade what lies beyond the bounds."""
    axes.plot(limit.span, [0, 0], "o-", color=color, linewidth=3, zorder=3)
    known = [each for each in (0.0, *limit.span, *limit.bounds) if np.isfinite(each)]
    margin = _MARGIN * (np.ptp(known) or 1)
    ends = (min(known) - margin, max(known) + margin)
    for bound, end in zip(limit.bounds, ends, strict=True):
        if np.isfinite(bound):
            axes.axvline(bound, **LIMIT)
            axes.axvspan(bound, end, color=_BEYOND, linewidth=0)
    axes.set(xlim=ends, ylim=(-1, 1), yticks=[])
    if limit.time is not None:
        axes.set_xlabel(f"at $t$ = {limit.time:g}")
    axes.spines["left"].set_visible(False)


def _draw_course(axes: Axes, course: npt.NDArray, color: str) -> None:
    """Draw the worst value and its bound against the time."""
    times, values, bounds = course.T
    is_throughout = np.isfinite(course[1:, 1]).all()
    values = np.where(np.isclose(values, bounds, _ON_BOUND, 0), bounds, values)
    axes.plot(times, values, color=color, marker="" if is_throughout else "o")
    axes.plot(times, bounds, marker="" if is_throughout else "_", ms=16, **LIMIT)
    axes.set(xlabel="$t$", xlim=(0, 1.03 * times[-1]))
    axes.margins(y=_MARGIN)
