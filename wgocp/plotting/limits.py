"""Drawing the constraints against their limits, with what loosening each would gain."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from wgocp.plotting.scene import LimitCourse

_VALUE = "#2166ac"
_MISSED = "#b2182b"
_MARGIN = 0.15
_ON_BOUND = 1e-7  # So that the axis does not zoom in on the last digits.


def draw_limit(axes: Axes, limit: LimitCourse) -> None:
    """Draw the worst value against the time or, if there is none, as a bar."""
    bounds = limit.course[:, 1]
    is_on_bound = np.isclose(limit.course[:, 0], bounds, _ON_BOUND, 0)
    values = np.where(is_on_bound, bounds, limit.course[:, 0])
    color = _MISSED if limit.miss else _VALUE
    style: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 0.8}
    if limit.times is None:
        axes.barh(0, values[0], height=0.4, color=color)
        axes.axvline(bounds[0], **style)
        axes.set(ylim=(-0.5, 0.5), yticks=[])
        axes.margins(x=_MARGIN)
    else:
        is_throughout = np.isfinite(values[1:]).all()
        axes.plot(limit.times[1:], values, color=color, marker="" if is_throughout else "o")
        axes.plot(limit.times[1:], bounds, marker="" if is_throughout else "_", ms=16, **style)
        axes.set(xlabel="$t$", xlim=(0, 1.03 * limit.times[-1]))
        axes.margins(y=_MARGIN)
    axes.spines[["top", "right"]].set_visible(False)
    verdict = f"missed by {limit.miss:.3g}, " * bool(limit.miss)
    axes.set_title(
        f"{limit.name}\n{verdict}sensitivity {limit.sensitivity:.3g}", fontsize=10, parse_math=False
    )
