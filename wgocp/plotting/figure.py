"""Choosing the panels of a picture, and their order."""

import matplotlib as mpl
from matplotlib.axes import Axes

from wgocp.plotting import actuators, limits, panels, readings, refinement, timeline
from wgocp.plotting.page import STYLE, Page, Picture
from wgocp.plotting.scene import Scene, Source


@mpl.rc_context(STYLE)
def draw(scene: Scene) -> Picture:
    """Return the picture of a scene. Not collective."""
    canvas = scene.canvas
    page = Page(canvas.aspect, scene.converged)

    def finish(axes: Axes, title: str, own: Source | None = None) -> None:
        if own and own.canvas is not canvas:
            panels.draw_sets(axes, own.outline, [])
            title += f", at {own.canvas.plane}"
        else:
            page.legend |= panels.draw_sets(axes, scene.outline, scene.sets)
        panels.draw_frame(axes, canvas, title)
        if scene.is_section:
            panels.draw_axis(axes, canvas)

    axes = page.panel()
    panels.draw_state(axes, canvas, scene.state)
    finish(axes, scene.titles[0])
    if source := scene.source:
        axes = page.panel()
        panels.draw_control(axes, canvas, source.image)
        finish(axes, source.title, source)
    for wall in scene.walls:
        if canvas.is_slice:
            actuators.draw_wall_in_space(page.panel("3d"), wall)
        else:
            axes = page.panel()
            panels.draw_ground(axes, canvas, scene.state)
            actuators.draw_wall(axes, canvas, wall)
            finish(axes, wall.title)
    if scene.bars:
        page.legend |= actuators.draw_bars(page.panel(), scene.bars)
    if any(each.any() for each in scene.vertices.values()):
        axes = page.panel()
        page.legend |= panels.draw_contact(
            axes, canvas, scene.contact, scene.vertices, canvas.is_slice
        )
        finish(axes, scene.titles[1])
    if scene.refinement:
        axes = page.panel()
        refinement.draw_mesh(axes, canvas, scene.refinement)
        panels.draw_sets(axes, scene.outline, [])
        panels.draw_frame(axes, canvas, "Final mesh")
        refinement.draw_errors(page.chart(), scene.refinement)
        if not scene.refinement.is_reached:
            page.alarms.append("SHORT OF THE ACCURACY that was asked for")
    if scene.timeline:
        timeline.draw_controls(page, scene.timeline)
        timeline.draw_state(page.chart(), scene.timeline)
    for name, columns in scene.readings.items():
        readings.draw_readings(page.chart(), name, columns)
    limits.draw_limits(page, scene.limits)

    page.notes += panels.notes_on(canvas, scene.sets)
    if scene.is_section:
        page.notes.append("Section of a solid of revolution, about the axis $x$ = 0")
    is_plain = not (scene.walls or scene.bars or scene.refinement or scene.timeline or scene.limits)
    return page.finish(shares_labels=is_plain)
