"""Laying out the panels of a picture as a Matplotlib figure, and writing it."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.layout_engine import ConstrainedLayoutEngine

from wgocp.core.errors import InputError, writing_to
from wgocp.plotting import actuators, limits, panels, readings, refinement, timeline
from wgocp.plotting.raster import Canvas
from wgocp.plotting.scene import Scene, Source

NOT_CONVERGED = "NOT CONVERGED: this is the last iterate, not a solution"

_DPI = 200
_SCREEN_DPI = 110
LAYOUT = ConstrainedLayoutEngine(h_pad=0.07, compress=True)
_ROOMY = ConstrainedLayoutEngine(h_pad=0.07)
_PROJECTED = {"points": "points", "curve": "curves"}
STYLE: dict[Any, Any] = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 11,
    "axes.titlesize": 12,
    "axes.formatter.limits": (-3, 4),
    "axes.linewidth": 0.6,
    "text.usetex": False,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "figure.facecolor": "white",
    "savefig.facecolor": "auto",
    "savefig.bbox": "tight",
}


class Picture(Figure):
    """A figure that keeps its style, much of which Matplotlib reads only when it draws."""

    @mpl.rc_context(STYLE)
    def draw(self, renderer: RendererBase) -> None:
        """Draw the figure in its own style."""
        super().draw(renderer)

    @mpl.rc_context(STYLE)
    def savefig(self, *args: Any, **options: Any) -> None:
        """Save the figure in its own style, by default without its margins."""
        super().savefig(*args, **options)

    def _repr_png_(self) -> bytes:
        """Let a notebook show the figure, which it otherwise does only after loading pyplot."""
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=_SCREEN_DPI)
        return image.getvalue()


@mpl.rc_context(STYLE)
def draw(scene: Scene) -> Picture:
    """Return the picture of a scene. Not collective."""
    canvas = scene.canvas
    count = 1 + (scene.contact is not None) + bool(scene.source) + len(scene.walls)
    count += bool(scene.bars) + len(scene.readings)
    count += 2 * bool(scene.refinement) + 2 * bool(scene.timeline) + len(scene.limits)
    aspect = max(canvas.aspect, 1) if scene.timeline else canvas.aspect  # Charts need the width.
    chart_height = max(1 / aspect, 0.3)
    figure, places = gridded(aspect, count)
    legend: panels.Legend = {}
    is_plain = not (scene.walls or scene.bars or scene.refinement or scene.timeline or scene.limits)

    def finish(axes: Axes, title: str, own: Source | None = None) -> None:
        if own and own.canvas is not canvas:
            legend.update(panels.draw_sets(axes, own.outline, []))
        else:
            legend.update(panels.draw_sets(axes, scene.outline, scene.tracked))
        panels.draw_frame(axes, canvas, title)
        if scene.is_section:
            panels.draw_axis(axes, canvas)
        if is_plain:
            axes.label_outer()

    axes = figure.add_subplot(next(places))
    panels.draw_state(axes, canvas, scene.state)
    finish(axes, scene.titles[0])
    if source := scene.source:
        axes = figure.add_subplot(next(places))
        panels.draw_control(axes, canvas, source.image)
        where = "" if source.canvas is canvas else f", at {level_of(source.canvas)}"
        finish(axes, source.title + where, source)
    for wall in scene.walls:
        if canvas.is_slice:
            actuators.draw_wall_in_space(figure.add_subplot(next(places), projection="3d"), wall)
        else:
            axes = figure.add_subplot(next(places))
            actuators.draw_wall(axes, canvas, wall)
            finish(axes, wall.title)
    if scene.bars:
        legend |= actuators.draw_bars(figure.add_subplot(next(places)), scene.bars)
    if scene.contact is not None:
        axes = figure.add_subplot(next(places))
        legend = panels.draw_contact(axes, canvas, scene.contact, scene.vertices) | legend
        finish(axes, scene.titles[1])
    if scene.refinement:
        axes = figure.add_subplot(next(places))
        refinement.draw_mesh(axes, canvas, scene.refinement)
        panels.draw_sets(axes, scene.outline, [])
        panels.draw_frame(axes, canvas, "Final mesh")
        refinement.draw_errors(figure.add_subplot(next(places)), canvas, scene.refinement)
    if scene.timeline:
        for chart in (timeline.draw_controls, timeline.draw_state):
            axes = figure.add_subplot(next(places))
            chart(axes, scene.timeline)
            axes.set_box_aspect(chart_height)
    for name, columns in scene.readings.items():
        axes = figure.add_subplot(next(places))
        readings.draw_readings(axes, name, columns)
        axes.set_box_aspect(chart_height)
    for limit in scene.limits:
        axes = figure.add_subplot(next(places))
        limits.draw_limit(axes, limit)
        axes.set_box_aspect(chart_height if scene.timeline else 0.3)
    _annotate(figure, scene, legend)
    (LAYOUT if aspect == canvas.aspect else _ROOMY).execute(figure)
    figure.set_layout_engine(None)
    return figure


@mpl.rc_context(STYLE)
def write(figure: Figure, path: Path) -> None:
    """Write a figure in the format that the ending of `path` names. Not collective."""
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise InputError(f"Cannot tell the format of {path}. End it in .png, .pdf or .svg.")
    # Left to itself, Matplotlib would draw all of it once more to find this box.
    box = figure.get_tightbbox().padded(0.1)
    quickly: Any = {"pil_kwargs": {"compress_level": 3}} if path.suffix == ".png" else {}
    with writing_to(path):
        figure.savefig(path, dpi=_DPI, bbox_inches=box, **quickly)


def gridded(aspect: float, count: int) -> tuple[Picture, Iterator[SubplotSpec]]:
    """Return a figure with places for panels: above each other if they are wide, or in rows."""
    if aspect > 1.6:
        width = min(7.0, 2.3 * aspect)
        columns = 2 if count > 3 and aspect < 3 else 1
        grid = (-(-count // columns), columns)
        size = (columns * (width + 1.4), grid[0] * (width / aspect + 2 / 3))
    else:
        width = min(3.2, 4.5 * aspect)
        columns = 2 if count == 4 else 3
        grid = (-(-count // columns), columns)
        size = (max(columns * (width + 0.9), 7), grid[0] * (width / aspect + 1.2))
    figure = Picture(figsize=size, dpi=_DPI, layout=LAYOUT)
    places = figure.add_gridspec(*grid)
    return figure, (places[index] for index in range(count))


def level_of(canvas: Canvas) -> str:
    """Return the equation of a slice's plane."""
    level = round(canvas.level, 4 - int(np.log10((canvas.high - canvas.low).min()))) + 0.0
    return f"${'xyz'[canvas.axes[2]]}$ = {level:.10g}"


def _annotate(figure: Figure, scene: Scene, legend: panels.Legend) -> None:
    """Put the legend below the panels, and above them whatever a reader might take amiss."""
    if legend:
        columns = int(figure.get_figwidth() / 1.5)
        style: dict[str, Any] = {"frameon": False, "columnspacing": 1.2, "handlelength": 1.4}
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=columns, **style)
    canvas = scene.canvas
    converged = scene.converged
    notes = []
    tracked = {kind for kind, lines in scene.tracked if len(lines)}
    extent = canvas.high - canvas.low
    if not converged:
        notes.append(NOT_CONVERGED)
    if is_short := bool(scene.refinement and not scene.refinement.is_reached):
        notes.append("SHORT OF THE ACCURACY that was asked for")
    if canvas.is_slice:
        kinds = " and ".join(name for kind, name in _PROJECTED.items() if kind in tracked)
        projected = f", with {kinds} projected onto it" if kinds else ""
        notes.append(f"Slice at {level_of(canvas)}{projected}")
    if scene.is_section:
        notes.append("Section of a solid of revolution, about the axis $x$ = 0")
    if not np.isclose(canvas.aspect, extent[0] / extent[1], rtol=0.01):
        notes.append("The axes have different scales")
    if notes:
        figure.suptitle("\n".join(notes), color="black" if converged and not is_short else "red")
