"""Laying out the panels of a picture, and writing it."""

from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from wgocp.core.errors import InputError, writing_to
from wgocp.plotting import panels
from wgocp.plotting.raster import Canvas
from wgocp.plotting.scene import Scene

_PROJECTED = {"points": "points", "curve": "curves"}
_STYLE: dict[Any, Any] = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 11,
    "axes.titlesize": 12,
    "axes.formatter.limits": (-3, 4),
    "axes.linewidth": 0.6,
    "text.usetex": False,
}


@mpl.rc_context(_STYLE)
def draw(scene: Scene, path: Path) -> None:
    """Write the picture of a scene. Not collective."""
    canvas = scene.canvas
    figure = _figure(canvas)
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise InputError(f"Cannot tell the format of {path}. End it in .png, .pdf or .svg.")
    state, control, contact = figure.axes
    panels.draw_state(state, canvas, scene.state)
    panels.draw_control(control, canvas, scene.control)
    legend = panels.draw_contact(contact, canvas, scene.contact, scene.vertices)
    for axes, title in zip(figure.axes, scene.titles, strict=True):
        legend |= panels.draw_sets(axes, scene.outline, scene.tracked)
        panels.draw_frame(axes, canvas, title)
    _annotate(figure, scene, legend)
    with writing_to(path):
        figure.savefig(path, dpi=200, bbox_inches="tight", facecolor="white")


def _figure(canvas: Canvas) -> Figure:
    """Return a figure with three panels: above each other if they are wide, or else in a row."""
    if canvas.aspect > 1.6:
        width = min(7.0, 2.3 * canvas.aspect)
        grid, size = (3, 1), (width + 1.4, 3 * width / canvas.aspect + 2)
    else:
        width = min(3.2, 4.5 * canvas.aspect)
        grid, size = (1, 3), (max(3 * width + 2.6, 7), width / canvas.aspect + 1.2)
    figure = Figure(figsize=size, layout=ConstrainedLayoutEngine(h_pad=0.07, compress=True))
    figure.subplots(*grid, sharex=True, sharey=True)
    return figure


def _annotate(figure: Figure, scene: Scene, legend: panels.Legend) -> None:
    """Put the legend below the panels, and above them whatever a reader might take amiss."""
    if legend:
        columns = int(figure.get_figwidth() / 1.5)
        style: dict[str, Any] = {"frameon": False, "columnspacing": 1.2, "handlelength": 1.4}
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=columns, **style)
    canvas, converged, notes = scene.canvas, scene.converged, []
    tracked = {kind for kind, lines in scene.tracked if len(lines)}
    extent = canvas.high - canvas.low
    if not converged:
        notes.append("NOT CONVERGED: this is the last iterate, not a solution")
    if canvas.is_slice:
        level = round(canvas.level, 4 - int(np.log10(extent.min()))) + 0.0
        axis = "xyz"[canvas.axes[2]]
        kinds = " and ".join(name for kind, name in _PROJECTED.items() if kind in tracked)
        projected = f", with {kinds} projected onto it" if kinds else ""
        notes.append(f"Slice at ${axis}$ = {level:.10g}{projected}")
    if not np.isclose(canvas.aspect, extent[0] / extent[1], rtol=0.01):
        notes.append("The axes have different scales")
    if notes:
        figure.suptitle("\n".join(notes), color="black" if converged else "red")
