"""Laying out the picture of a `FormProblem`'s solution."""

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from wgocp.plotting import limits, panels, timeline
from wgocp.plotting.figure import LAYOUT, NOT_CONVERGED, STYLE, Picture, gridded, level_of
from wgocp.plotting.form_scene import FormPanel, FormScene

_ASPECT = 1.4  # Of a panel that has no canvas.


@mpl.rc_context(STYLE)
def draw_forms(scene: FormScene) -> Picture:
    """Return the picture of a scene. Not collective."""
    canvas = scene.canvas
    aspect = _ASPECT if canvas is None else canvas.aspect
    has_contact = any(each.any() for each in scene.contact.values())
    count = (
        len(scene.panels)
        + has_contact
        + bool(scene.numbers)
        + bool(scene.timeline)
        + len(scene.limits)
    )
    figure, places = gridded(aspect, count)

    def chart(box_aspect: float = max(1 / aspect, 0.3)) -> Axes:
        return figure.add_subplot(next(places), box_aspect=box_aspect)

    legend: panels.Legend = {}
    for panel in scene.panels:
        if canvas is None:
            _draw_points(chart(), scene, panel)
            continue
        axes = chart()
        (panels.draw_control if panel.is_signed else panels.draw_state)(axes, canvas, panel.values)
        legend |= panels.draw_sets(axes, np.empty((0, 2, 2)), scene.tracked)
        panels.draw_frame(axes, canvas, panel.title)
    if canvas is not None and has_contact:
        axes = chart()
        legend |= panels.draw_contact(axes, canvas, 0 * scene.panels[0].values, scene.contact)
        panels.mark_lone_contacts(axes, canvas, scene.contact)
        panels.draw_frame(axes, canvas, "Contact set" + " at some time" * bool(scene.timeline))
    if scene.numbers:
        _draw_numbers(chart(), scene)
    if scene.timeline:
        timeline.draw_controls(chart(), scene.timeline)
    for limit in scene.limits:
        limits.draw_limit(chart() if scene.timeline else chart(0.3), limit)

    if legend:
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=4, frameon=False)
    notes = [NOT_CONVERGED] * (not scene.converged)
    if canvas is not None and canvas.is_slice:
        notes.append(f"Slice at {level_of(canvas)}")
    if notes:
        figure.suptitle("\n".join(notes), color="black" if scene.converged else "red")
    LAYOUT.execute(figure)
    figure.set_layout_engine(None)
    return figure


def _draw_points(axes: Axes, scene: FormScene, panel: FormPanel) -> None:
    """Draw a graph over a line, or else coloured points in the plane of their widest extent."""
    x = scene.points
    if x.shape[2] == 1:
        broken = (
            np.pad(each, ((0, 0), (0, 1)), constant_values=np.nan)
            for each in (x[..., 0], panel.values)
        )
        axes.plot(*(each.ravel() for each in broken), solid_capstyle="round")
        axes.set_xlabel("x", style="italic")
    else:
        x = x.reshape(-1, x.shape[2])
        plane = np.sort(np.argsort(-np.ptp(x, axis=0), kind="stable")[:2])
        order = np.argsort(np.delete(x, plane, axis=1).sum(axis=1))
        dots = axes.scatter(
            x[order, plane[0]], x[order, plane[1]], c=panel.values.ravel()[order], s=4, linewidths=0
        )
        axes.figure.colorbar(dots, ax=axes)
        axes.set(xlabel="xyz"[plane[0]], ylabel="xyz"[plane[1]])
    axes.set_title(panel.title)
    axes.spines[["top", "right"]].set_visible(False)


def _draw_numbers(axes: Axes, scene: FormScene) -> None:
    """List them, since their units may differ."""
    lines = [
        f"{name} = {', '.join(f'{each:.6g}' for each in values)}"
        for name, values in scene.numbers.items()
    ]
    axes.text(0, 1, "\n".join(lines), va="top", linespacing=1.5, parse_math=False, wrap=True)
    axes.set_title("Controls", loc="left")
    axes.set_axis_off()
