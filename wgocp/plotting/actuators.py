"""Drawing named controls: values along walls, and single numbers as bars against their limits."""

from typing import Any

import numpy as np
import numpy.typing as npt
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from wgocp.geometry.samples import lattice
from wgocp.plotting import panels
from wgocp.plotting.page import RED, Legend
from wgocp.plotting.raster import Canvas
from wgocp.plotting.scene import Bar, Wall, WallCourse

_COLORS = "plasma"
_BAR_COLOR = "#4393c3"
_MOST_LABELS = 40
_PIECES = 400  # Along a wall in 2D, at least, so that a linear value looks smooth.


def draw_wall(axes: Axes, canvas: Canvas, wall: Wall) -> None:
    """Draw a boundary control in 2D, as a thick coloured line along its wall."""
    cuts = np.linspace(0, 1, 2 + _PIECES // len(wall.values))
    mix = np.column_stack([1 - cuts, cuts])
    basis = lattice(1, wall.values.shape[1] - 1).tabulate(0, cuts[:, None])[0, :, :, 0]
    points = mix @ wall.corners
    values = wall.values @ basis.T
    lines = LineCollection(
        list(np.stack([points[:, :-1], points[:, 1:]], axis=2).reshape(-1, 2, 2)),
        array=(values[:, :-1] + values[:, 1:]).ravel() / 2,
        cmap=_COLORS,
        norm=_scale(wall.values),
        linewidth=5,
        capstyle="projecting",
        clip_on=False,
        zorder=5,
    )
    axes.add_collection(lines)
    panels.colorbar(axes, canvas.aspect, lines)


def draw_wall_in_time(axes: Axes, times: npt.NDArray, wall: WallCourse) -> None:
    """Draw a boundary control in 2D, against the time and the way along its wall."""
    shown = axes.pcolormesh(
        times, wall.distances, wall.values, cmap=_COLORS, norm=_scale(wall.values), rasterized=True
    )
    panels.colorbar(axes, 1 / (axes.get_box_aspect() or 1), shown)
    start = ", ".join(f"{each:z.4g}" for each in wall.start)
    axes.set(xlabel="$t$", ylabel=f"way from ({start})")
    axes.set_title(f"{wall.name} along its wall", parse_math=False)


def draw_wall_in_space(axes: Axes3D, wall: Wall) -> None:
    """Draw a boundary control in 3D, seen from outside, within the box around the domain."""
    faces = Poly3DCollection(
        wall.corners, cmap=_COLORS, norm=_scale(wall.values), antialiased=False
    )
    faces.set_array(wall.values.mean(axis=1))
    axes.add_collection3d(faces)
    low, high = wall.box
    corners = np.where(np.array(list(np.ndindex(2, 2, 2))), wall.box[1], wall.box[0])
    edges = [corners[[i, i | bit]] for i in range(8) for bit in (1, 2, 4) if not i & bit]
    axes.add_collection3d(Line3DCollection(edges, color="0.6", linewidth=0.6))
    side = (wall.corners.mean(axis=(0, 1)) - (low + high) / 2) / (high - low)
    x, y, z = side + np.where(side > 1e-6, 0.2, np.where(side < -1e-6, -0.2, [0.2, -0.3, 0.2]))
    axes.view_init(np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x)))
    axes.set_box_aspect(np.maximum(high - low, (high - low).max() / 8), zoom=0.85)
    axes.grid(False)
    for axis, name, ends in zip(
        (axes.xaxis, axes.yaxis, axes.zaxis), "xyz", wall.box.T, strict=True
    ):
        axes.set(**{f"{name}lim": ends, f"{name}label": f"${name}$"})
        axis.set_ticks(ends)
        axis.labelpad = -10
        axis.set_pane_color((1, 1, 1, 0))
    axes.tick_params(labelsize=8, pad=-1)
    axes.set_title(wall.title)
    axes.figure.colorbar(faces, ax=axes, shrink=0.7).ax.ticklabel_format(axis="y", useOffset=False)


def draw_bars(axes: Axes, bars: list[Bar]) -> Legend:
    """Draw each number as a bar from zero, with marks at its limits.

    Controls may be in different units, so each has a scale of its own unless their limits agree.
    """
    values = np.array([b.value for b in bars])
    limits = np.array([b.limits for b in bars])
    marks = np.where(np.isfinite(limits), limits, np.nan)
    rows = np.arange(len(bars))
    sizes = np.nanmax(abs(np.column_stack([0 * rows, values, marks])), axis=1)
    is_shared = len({(bar.kind, bar.limits) for bar in bars}) == 1
    scales = np.where(is_shared | (sizes == 0), 1.0, sizes)
    at_limit = (values[:, None] == limits).any(axis=1)
    axes.barh(rows, values / scales, 0.6, color=np.where(at_limit, RED, _BAR_COLOR).tolist())
    tick: dict[str, Any] = {"marker": "|", "ls": "", "color": "black", "mew": 1.4}
    axes.plot(marks / scales[:, None], rows, ms=min(16, 170 / len(bars)), clip_on=False, **tick)
    axes.axvline(0, color="0.6", linewidth=0.6)
    shown = rows[:: 1 + len(bars) // _MOST_LABELS]
    size = min(10, max(5, 190 / len(bars)))
    axes.set_yticks(shown, [bars[row].name for row in shown], fontsize=size, parse_math=False)
    labels = [_label(bars[row], with_limits=not is_shared) for row in shown]
    numbers = axes.secondary_yaxis("right")
    numbers.set_ticks(shown, labels, fontsize=size)
    for each in (axes, numbers):
        each.tick_params(axis="y", length=0)
        each.spines[[side for side in each.spines if side != "bottom"]].set_visible(False)
    axes.use_sticky_edges = False
    axes.set(title="Settings", ylim=(max(len(bars), 4) - 0.4, -0.6))
    if not is_shared:
        axes.set(xticks=[0], xlabel="each on a scale of its own")
    return (
        {"limit of a control": Line2D([], [], ms=10, **tick)} if np.isfinite(limits).any() else {}
    )


def _label(bar: Bar, with_limits: bool) -> str:
    is_limited = with_limits and np.isfinite(bar.limits).any()
    limits = f" in [{bar.limits[0]:.4g}, {bar.limits[1]:.4g}]" if is_limited else ""
    return f"{bar.value:.4g}{limits}".replace("-", "−").replace("inf", "∞")


def _scale(values: npt.NDArray) -> Normalize:
    values = np.nan_to_num(values)
    margin = 0.05 * (abs(values).max() or 1) * (np.ptp(values) <= 1e-9 * abs(values).max())
    return Normalize(values.min() - margin, values.max() + margin)
