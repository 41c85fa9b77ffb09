"""Drawing the panels of a picture onto Matplotlib axes."""

from typing import Any

import numpy as np
import numpy.typing as npt
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colorbar import Colorbar
from matplotlib.colors import to_rgba
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from wgocp.plotting.outlines import Kind
from wgocp.plotting.raster import Canvas

type Legend = dict[str, Artist]

_BOUNDS = {-1: ("lower", "#2166ac"), 1: ("upper", "#b2182b")}
_DOT = np.hypot(*np.ogrid[-3:4, -3:4]) < 3.3
_LINES: dict[Kind, dict[str, Any]] = {
    "curve": {"color": "black", "linewidth": 1.4},
    "surface": {"color": "#7b3294", "linewidth": 1.2},
    "region": {"color": "#e66101", "linewidth": 1.2},
    "control": {"color": "#1b7837", "linewidth": 0.9},
}
_MOST_MARKERS = 5000
_FEW_CONTACTS = 50


def draw_state(axes: Axes, canvas: Canvas, image: npt.NDArray) -> None:
    """Draw the state with its level lines."""
    colorbar(axes, canvas, _show(axes, canvas, image, cmap="viridis"))
    values = image[np.isfinite(image)]
    if values.size and np.ptp(values) > 1e-9 * np.abs(values).max():
        levels = np.linspace(values.min(), values.max(), 11)[1:-1]
        style: dict[str, Any] = {"colors": "#ffffff99", "linewidths": 0.4, "linestyles": "solid"}
        axes.contour(image, levels, extent=canvas.extent, origin="lower", **style)


def draw_control(axes: Axes, canvas: Canvas, image: npt.NDArray) -> None:
    """Draw the control with white for zero. Its peaks at points and corners may leave the scale."""
    values = image[np.isfinite(image)]
    values = values if values.any() else np.array([-1.0, 1.0])
    limit = np.quantile(np.abs(values[values != 0]), 0.998)
    shown = _show(axes, canvas, image, cmap="RdBu_r", vmin=-limit, vmax=limit)
    under = values.min() < -1.01 * limit
    over = values.max() > 1.01 * limit
    extend = ("both" if over else "min") if under else ("max" if over else "neither")
    bar = colorbar(axes, canvas, shown, extend)
    bar.ax.set_ylim(np.clip(values.min(), -limit, 0), np.clip(values.max(), 0, limit))


def draw_contact(
    axes: Axes, canvas: Canvas, image: npt.NDArray, vertices: dict[int, npt.NDArray]
) -> Legend:
    """Draw the contact set.

    In 2D its vertices are dark dots on a pale ground. In 3D it is dark in the slice, and all its
    vertices are projected in a pale colour.

    Args:
        axes: Where to draw.
        canvas: The pixels.
        image: The function that is −1 on the lower bound and 1 on the upper.
        vertices: For −1 and 1, the pixels onto which such vertices fall.
    """
    colors = np.zeros((*image.shape, 4), dtype=np.float32)
    colors[np.isfinite(image)] = to_rgba("0.93")
    legend: Legend = {}
    for side, (name, color) in _BOUNDS.items():
        if not vertices[side].any():
            continue
        pale = 0.35 * np.array(to_rgba(color)) + 0.65
        ground = side * image > 0.5
        dots = _dotted(vertices[side])
        colors[ground | dots] = pale
        legend[f"on the {name} bound"] = Patch(color=color)
        if canvas.is_slice:
            dots = ground | (dots & _dotted(ground))
            legend[f"{name} bound, off the slice"] = Patch(color=tuple(pale))
        colors[dots] = to_rgba(color)
    _show(axes, canvas, colors)
    return legend


def mark_lone_contacts(axes: Axes, canvas: Canvas, vertices: dict[int, npt.NDArray]) -> None:
    """Mark a few places of contact, which dots alone would hide, above all on the boundary."""
    for side, (_, color) in _BOUNDS.items():
        pixels = np.argwhere(vertices[side])[:, ::-1]
        if len(pixels) <= _FEW_CONTACTS:
            x = canvas.low + (pixels + 0.5) / canvas.size * (canvas.high - canvas.low)
            axes.plot(*x.T, "o", ms=4, color=color, clip_on=False, in_layout=False)


def draw_sets(axes: Axes, outline: npt.NDArray, tracked: list[tuple[Kind, npt.NDArray]]) -> Legend:
    """Draw the boundary and the tracked sets."""

    def stroke(lines: npt.NDArray, **style: Any) -> None:
        axes.add_collection(LineCollection(list(lines), capstyle="round", **style))

    stroke(outline, color="0.15", linewidth=0.7, clip_on=False)
    legend: Legend = {}
    for kind, lines in tracked:
        if kind == "points":
            size = np.clip(60 / np.sqrt(len(lines)), 0.7, 4.5)
            shown = lines[:: 1 + len(lines) // _MOST_MARKERS, 0]
            dots: dict[str, Any] = {"marker": "o", "ls": "", "color": "black", "mfc": "white"}
            axes.plot(*shown.T, ms=size, mew=size / 5, zorder=4, clip_on=False, **dots)
            legend["tracked points"] = Line2D([], [], ms=4.5, **dots)
        elif len(lines):
            stroke(lines, color="white", linewidth=2.4)
            stroke(lines, **_LINES[kind])
            legend["region of a control" if kind == "control" else f"tracked {kind}"] = Line2D(
                [], [], **_LINES[kind]
            )
    return legend


def draw_frame(axes: Axes, canvas: Canvas, title: str) -> None:
    """Set the title, the limits and the labels."""
    right, up = ("xyz"[axis] for axis in canvas.axes[:2])
    limits = np.column_stack([canvas.low, canvas.high])
    axes.set_xlabel(right, style="italic")  # Mathtext would take a tenth of a second to set up.
    axes.set_ylabel(up, style="italic")
    axes.set(title=title, xlim=limits[0], ylim=limits[1], aspect="auto")
    axes.set_box_aspect(1 / canvas.aspect)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_position(("outward", 4))


def draw_axis(axes: Axes, canvas: Canvas) -> None:
    """Draw the axis of revolution, if the section reaches it."""
    if canvas.low[0] <= 1e-3 * canvas.high[0]:
        axes.axvline(0, color="black", linestyle="-.", linewidth=1.2, clip_on=False, zorder=5)


def _dotted(marked: npt.NDArray) -> npt.NDArray:
    """Put a dot on each marked pixel. SciPy's dilation takes longer to load than all this draws."""
    padded = np.pad(marked, len(_DOT) // 2)
    dots = np.zeros_like(marked)
    for row, column in np.argwhere(_DOT):
        dots |= padded[row : row + marked.shape[0], column : column + marked.shape[1]]
    return dots


def _show(axes: Axes, canvas: Canvas, image: npt.NDArray, **style: Any) -> AxesImage:
    return axes.imshow(
        image, extent=canvas.extent, origin="lower", interpolation="nearest", **style
    )


def colorbar(
    axes: Axes, canvas: Canvas, shown: ScalarMappable, extend: str = "neither"
) -> Colorbar:
    """Put a colour bar beside a panel."""
    width = 0.04 / canvas.aspect**0.5
    bar = axes.figure.colorbar(shown, axes.inset_axes((1 + width, 0, width, 1)), extend=extend)
    bar.ax.ticklabel_format(axis="y", useOffset=False)
    bar.ax.yaxis.set_offset_position("left")
    return bar
