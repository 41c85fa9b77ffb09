"""Drawing the controls, and the extremes of the state, against the time."""

import numpy as np
from matplotlib.axes import Axes

from wgocp.plotting.scene import Timeline

_MOST_LABELS = 10


def draw_controls(axes: Axes, timeline: Timeline) -> None:
    """Draw each number as stairs, and each field as a band between its extremes."""
    for number, (name, extremes) in enumerate(timeline.controls.items()):
        least, greatest = extremes.T
        color = f"C{number % _MOST_LABELS}"
        axes.stairs(greatest, timeline.times, baseline=None, color=color, label=f" {name}")
        if (least != greatest).any():
            axes.stairs(greatest, timeline.times, baseline=least, color=color, fill=True, alpha=0.2)
    _finish(axes, timeline, "Controls", len(timeline.controls) <= _MOST_LABELS)


def draw_state(axes: Axes, timeline: Timeline) -> None:
    """Draw the peak and the least value, with each bound that is near as a dashed line."""
    least, greatest = timeline.state.T
    times = timeline.times
    axes.plot(times, greatest, color="#b2182b", label="peak")
    axes.plot(times, least, color="#2166ac", label="least")
    middle = np.nanmean(timeline.state)
    spread = np.ptp(np.nan_to_num(timeline.state))
    near = [bound for bound in timeline.bounds if abs(bound - middle) <= 2 * spread]
    for bound, label in zip(near, ("bound", None), strict=False):
        axes.axhline(bound, color="black", linestyle="--", linewidth=0.8, label=label)
    _finish(axes, timeline, "State", True)


def _finish(axes: Axes, timeline: Timeline, title: str, has_legend: bool) -> None:
    axes.set(xlabel="$t$", xlim=timeline.times[[0, -1]], title=f"{title} against time")
    axes.spines[["top", "right"]].set_visible(False)
    if has_legend:
        put_legend_beside(axes)


def put_legend_beside(axes: Axes) -> None:
    """Give a chart a legend that covers none of it. Its texts are not mathematics."""
    legend = axes.legend(
        frameon=False,
        fontsize=9,
        handlelength=1.2,
        labelspacing=0.2,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        borderaxespad=0,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
