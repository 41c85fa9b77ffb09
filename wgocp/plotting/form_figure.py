"""Choosing the panels of the picture of a `FormProblem`'s solution."""

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from wgocp.core.arrays import Array
from wgocp.plotting import limits, panels, timeline
from wgocp.plotting.form_scene import FormScene
from wgocp.plotting.page import STYLE, Page, Picture
from wgocp.plotting.raster import Canvas

_ASPECT = 1.4  # Of a panel that has no canvas.
_INK = 40_000  # The area of all dots on a surface, in square points.


@mpl.rc_context(STYLE)
def draw_forms(scene: FormScene) -> Picture:
    """Return the picture of a scene. Not collective."""
    canvas = scene.canvas
    page = Page(_ASPECT if canvas is None else canvas.aspect, scene.converged)
    contact_title = "Contact set" + " at some time" * bool(scene.timeline)
    if canvas is None:
        _draw_at_points(page, scene, contact_title)
    else:
        _draw_on_canvas(page, scene, canvas, contact_title)
    if scene.numbers:
        _draw_numbers(page.chart(), scene)
    if scene.timeline:
        timeline.draw_controls(page, scene.timeline)
    limits.draw_limits(page, scene.limits)
    return page.finish()


def _draw_on_canvas(page: Page, scene: FormScene, canvas: Canvas, contact_title: str) -> None:
    def finish(axes: Axes, title: str) -> None:
        page.legend |= panels.draw_sets(axes, np.empty((0, 2, 2)), scene.sets)
        panels.draw_frame(axes, canvas, title)

    for panel in scene.panels:
        axes = page.panel()
        (panels.draw_control if panel.is_signed else panels.draw_state)(axes, canvas, panel.values)
        finish(axes, panel.title)
    if any(each.any() for each in scene.contact.values()):
        axes = page.panel()
        page.legend |= panels.draw_contact(axes, canvas, 0 * scene.panels[0].values, scene.contact)
        finish(axes, contact_title + ", projected" * canvas.is_slice)
    page.notes += panels.notes_on(canvas, scene.sets)


def _draw_at_points(page: Page, scene: FormScene, contact_title: str) -> None:
    """Draw graphs over a line, or else coloured points in the plane of their widest extent."""
    x = scene.points.reshape(-1, scene.points.shape[2])
    plane = np.sort(np.argsort(-np.ptp(x, axis=0), kind="stable")[:2])
    is_line = len(plane) == 1

    def chart(title: str) -> Axes:
        axes = page.chart()
        axes.set_title(title)
        for axis, number in zip((axes.xaxis, axes.yaxis), plane, strict=False):
            axis.set_label_text("xyz"[number], style="italic")
        return axes

    def flat(points: Array) -> Array:
        return np.pad(points[:, plane], ((0, 0), (0, int(is_line)))).T

    for panel in scene.panels:
        axes = chart(panel.title)
        if is_line:
            broken = (
                np.pad(each, ((0, 0), (0, 1)), constant_values=np.nan).ravel()
                for each in (scene.points[..., 0], panel.values)
            )
            axes.plot(*broken, solid_capstyle="round")
        else:
            order = np.argsort(np.delete(x, plane, axis=1).sum(axis=1))
            area = np.clip(_INK / len(x), 4, 150)
            right, up = flat(x[order])
            dots = axes.scatter(right, up, c=panel.values.ravel()[order], s=area, lw=0)
            panels.colorbar(axes, _ASPECT, dots)
    if any(map(len, scene.contact.values())):
        axes = chart(contact_title)
        axes.plot(*flat(x), "-" if is_line else ".", color="0.8", ms=2)
        for side, points in scene.contact.items():
            page.legend |= panels.mark_contact(axes, side, flat(points))
        if is_line:
            axes.set(yticks=[], box_aspect=0.3)
            axes.spines["left"].set_visible(False)


def _draw_numbers(axes: Axes, scene: FormScene) -> None:
    """List them, since their units may differ."""
    lines = [
        f"{name} = {', '.join(f'{each:.6g}' for each in values)}"
        for name, values in scene.numbers.items()
    ]
    axes.text(0, 1, "\n".join(lines), va="top", linespacing=1.5, parse_math=False, wrap=True)
    axes.set_title("Controls", loc="left")
    axes.set_axis_off()
