"""Drawing measured against fitted."""

from collections.abc import Mapping

import numpy as np
import numpy.typing as npt
from matplotlib.axes import Axes

from wgocp.plotting.page import label_of, put_legend_beside


def draw_readings(axes: Axes, name: str, columns: Mapping[str, npt.NDArray]) -> None:
    """Draw each sensor's readings as dots, and the state there as a line."""
    labels = dict.fromkeys(columns["label"].tolist())
    for number, label in enumerate(labels):
        rows = np.flatnonzero(columns["label"] == label)
        rows = rows[np.argsort(columns["time"][rows])]
        times, measured, fitted = (columns[key][rows] for key in ("time", "measured", "fitted"))
        color = f"C{number}"
        axes.plot(times, measured, ".", color=color, markersize=4, alpha=0.5)
        axes.plot(times, fitted, color=color, linewidth=1, label=label_of(label))
    axes.set_xlabel("$t$")
    axes.set_title(f"{name}: measured (dots) and fitted", parse_math=False)
    put_legend_beside(axes)
