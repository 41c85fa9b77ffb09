"""Drawing the panels of a picture onto Matplotlib axes."""

from typing import Any

import numpy as np
import numpy.typing as npt
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colorbar import Colorbar
from matplotlib.colors import to_rgba
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import Bbox, TransformedBbox

from wgocp.plotting.outlines import Kind, Trace
from wgocp.plotting.page import BLUE, RED, Legend
from wgocp.plotting.raster import Canvas

_BOUNDS = {-1: ("lower", BLUE), 1: ("upper", RED)}
_GROUND = "0.93"
_DOT = np.hypot(*np.ogrid[-3:4, -3:4]) < 3.3
_SETS: dict[Kind, tuple[str, str, float]] = {  # The label, the colour and the width of the lines.
    "points": ("tracked points", "black", 0),
    "curve": ("tracked curve", "black", 1.4),
    "surface": ("tracked surface", "#7b3294", 1.2),
    "region": ("tracked region", "#e66101", 1.2),
    "control": ("region of a control", "#1b7837", 0.9),
    "constraint": ("set of a constraint", "#c51b7d", 0.9),
}
_PROJECTED = {"points": "points", "curve": "curves"}
_WITH_RIM = Bbox.unit().padded(0.02)  # So that a line along a wall keeps its width.
_MOST_MARKERS = 5000
_FEW_CONTACTS = 50


def draw_state(axes: Axes, canvas: Canvas, image: npt.NDArray) -> None:
    """Draw the state with its level lines."""
    colorbar(axes, canvas.aspect, _show(axes, canvas, image, cmap="viridis"))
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
    bar = colorbar(axes, canvas.aspect, shown, extend)
    bar.ax.set_ylim(np.clip(values.min(), -limit, 0), np.clip(values.max(), 0, limit))


def draw_ground(axes: Axes, canvas: Canvas, image: npt.NDArray) -> None:
    """Shade the domain, which is where an image has values."""
    _show(axes, canvas, _ground(image))


def draw_contact(
    axes: Axes,
    canvas: Canvas,
    image: npt.NDArray,
    vertices: dict[int, npt.NDArray],
    is_cut: bool = False,
) -> Legend:
    """Draw the contact set, with its vertices as dark dots on a pale ground.

    Dots would hardly show on the boundary, or where there are few. Those vertices get markers,
    which lie above all lines and may stick out of the panel.

    Args:
        axes: Where to draw.
        canvas: The pixels.
        image: The function that is −1 on the lower bound and 1 on the upper.
        vertices: For −1 and 1, the pixels onto which such vertices fall.
        is_cut: Whether to draw the set dark in the slice, and the vertices off it in a pale colour.
    """
    colors = _ground(image)
    is_at_rim = _dotted(np.isnan(image), beyond=True)
    legend: Legend = {}
    for side, (name, color) in _BOUNDS.items():
        if not vertices[side].any():
            continue
        pale = tuple(0.35 * np.array(to_rgba(color)) + 0.65)
        ground = side * image > 0.5
        is_near = _dotted(ground) if is_cut else np.ones_like(ground)
        dots = _dotted(vertices[side])
        colors[ground | dots] = pale
        colors[(dots & is_near) | (ground & is_cut)] = to_rgba(color)

        is_marked = vertices[side] & (is_at_rim | (vertices[side].sum() <= _FEW_CONTACTS))
        _mark(axes, canvas.centres(is_marked & ~is_near), pale)
        _mark(axes, canvas.centres(is_marked & is_near), color)
        legend[f"on the {name} bound"] = Patch(color=color)
        if (vertices[side] & ~is_near).any():
            legend[f"{name} bound, off the slice"] = Patch(color=pale)
    _show(axes, canvas, colors)
    return legend


def mark_contact(axes: Axes, side: int, points: npt.NDArray) -> Legend:
    """Mark the points, of shape (2, n), that lie on the lower bound (−1) or on the upper (1)."""
    name, color = _BOUNDS[side]
    _mark(axes, points, color)
    return {f"on the {name} bound": Patch(color=color)} if points.size else {}


def draw_sets(axes: Axes, outline: npt.NDArray, sets: list[Trace]) -> Legend:
    """Draw the boundary, and the sets that are tracked, controlled or constrained."""

    def stroke(lines: npt.NDArray, **style: Any) -> None:
        strokes = LineCollection(list(lines), capstyle="round", in_layout=False, **style)
        axes.add_collection(strokes)
        strokes.set_clip_box(TransformedBbox(_WITH_RIM, axes.transAxes))

    stroke(outline, color="0.15", linewidth=0.7)
    legend: Legend = {}
    for kind, lines in sets:
        label, color, width = _SETS[kind]
        if len(lines) and lines.shape[1] == 1:
            size = np.clip(60 / np.sqrt(len(lines)), 0.7, 4.5)
            shown = lines[:: 1 + len(lines) // _MOST_MARKERS, 0]
            dots: dict[str, Any] = {"marker": "o", "ls": "", "color": color, "mfc": "white"}
            axes.plot(*shown.T, ms=size, mew=size / 5, zorder=4, clip_on=False, **dots)
            legend[label] = Line2D([], [], ms=4.5, **dots)
        elif len(lines):
            stroke(lines, color="white", linewidth=width + 1.1)
            stroke(lines, color=color, linewidth=width)
            legend[label] = Line2D([], [], color=color, linewidth=width)
    return legend


def notes_on(canvas: Canvas, sets: list[Trace]) -> list[str]:
    """Return what a reader must know about how the maps show the domain."""
    notes = []
    if canvas.is_slice:
        drawn = {kind for kind, lines in sets if len(lines)}
        kinds = " and ".join(name for kind, name in _PROJECTED.items() if kind in drawn)
        notes.append(f"Slice at {canvas.plane}" + f", with {kinds} projected onto it" * bool(kinds))
    width, height = canvas.high - canvas.low
    if not np.isclose(canvas.aspect, width / height, rtol=0.01):
        notes.append("The axes have different scales")
    return notes


def draw_frame(axes: Axes, canvas: Canvas, title: str) -> None:
    """Set the title, the limits and the labels."""
    right, up = ("xyz"[axis] for axis in canvas.axes[:2])
    limits = np.column_stack([canvas.low, canvas.high])
    axes.set_xlabel(right, style="italic")  # Mathtext would take a tenth of a second to set up.
    axes.set_ylabel(up, style="italic")
    axes.set(title=title, xlim=limits[0], ylim=limits[1], aspect="auto")
    axes.set_box_aspect(1 / canvas.aspect)
    axes.spines[["left", "bottom"]].set_position(("outward", 4))


def draw_axis(axes: Axes, canvas: Canvas) -> None:
    """Draw the axis of revolution, if the section reaches it."""
    if canvas.low[0] <= 1e-3 * canvas.high[0]:
        axes.axvline(0, color="black", linestyle="-.", linewidth=1.2, clip_on=False, zorder=5)


def _ground(image: npt.NDArray) -> npt.NDArray:
    colors = np.zeros((*image.shape, 4), dtype=np.float32)
    colors[np.isfinite(image)] = to_rgba(_GROUND)
    return colors


def _mark(axes: Axes, points: npt.NDArray, color: Any) -> None:
    axes.plot(*points, "o", ms=4.5, mew=0, color=color, zorder=6, clip_on=False, in_layout=False)


def _dotted(marked: npt.NDArray, beyond: bool = False) -> npt.NDArray:
    """Put a dot on each marked pixel. SciPy's dilation takes longer to load than all this draws."""
    padded = np.pad(marked, len(_DOT) // 2, constant_values=beyond)
    dots = np.zeros_like(marked)
    for row, column in np.argwhere(_DOT):
        dots |= padded[row : row + marked.shape[0], column : column + marked.shape[1]]
    return dots


def _show(axes: Axes, canvas: Canvas, image: npt.NDArray, **style: Any) -> AxesImage:
    return axes.imshow(
        image, extent=canvas.extent, origin="lower", interpolation="nearest", **style
    )


def colorbar(axes: Axes, aspect: float, shown: ScalarMappable, extend: str = "neither") -> Colorbar:
    """Put a colour bar beside a panel whose width is `aspect` times its height."""
    width = 0.04 / aspect**0.5
    bar = axes.figure.colorbar(shown, axes.inset_axes((1 + width, 0, width, 1)), extend=extend)
    bar.ax.ticklabel_format(axis="y", useOffset=False)
    bar.ax.yaxis.set_offset_position("left")
    return bar
