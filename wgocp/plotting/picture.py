"""A picture of a solution. It is reduced to pixels and lines before rank 0 sees any of it."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from wgocp.core.arrays import global_any
from wgocp.core.parallel import collective
from wgocp.meshes.domain import as_domain
from wgocp.meshes.functions import shared_function, twin
from wgocp.plotting.courses import (
    ControlBox,
    as_numbers,
    control_courses,
    limit_courses,
    over_time,
)
from wgocp.plotting.form_scene import compose_forms
from wgocp.plotting.outlines import domain_outline, trace, trace_terms
from wgocp.plotting.raster import Canvas, rasterize, stipple
from wgocp.plotting.scene import Bar, LimitCourse, Refinement, Scene, Source, Timeline
from wgocp.plotting.walls import wall_courses, walls_by_kind
from wgocp.problem.constraints import BOUNDS, key_of
from wgocp.results.form_solution import FormSolution
from wgocp.results.solution import ERRORS, Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(solution: Solution, path: str | os.PathLike | None = None) -> "Figure | None":
    """Draw the state, the controls and the contact set, with the tracked sets. Collective.

    Boundary controls are drawn along their wall, and uniform ones as bars against their limits.
    Each constraint is drawn against its limit too. A 3D solution is shown in its widest slice
    through the vertex where the bounds push hardest or, if they do not, where the state is largest.
    A solve for an `accuracy` also shows its final mesh, and its estimated errors against the number
    of unknowns.

    A solution in time shows the last state, and the mean of the controls over time, or their root
    mean square if the signs cancel. Charts follow with the controls, the extremes of the state and
    the constraints against time, and with any readings against their fit.

    That of a `FormProblem` has a panel for each part of the state and of the controls, which shows
    a vector by its length, and is sliced through the middle.

    No display is needed. The figure is not known to pyplot, and Matplotlib's settings are left as
    they were.

    Args:
        solution: The solution. If it has not converged, the picture says so.
        path: A file to write, if any. Its ending chooses the format: PNG, PDF, SVG or any other
            that Matplotlib writes.

    Returns:
        The Matplotlib figure on rank 0 of the mesh's communicator, and `None` on the other ranks.
        A notebook shows it, and you may add to it and save it with its `savefig`.

    Raises:
        InputError: If the ending of `path` names no format, or the file cannot be written.
    """
    scene = compose_forms(solution) if isinstance(solution, FormSolution) else compose(solution)
    comm = solution.state.function_space.mesh.comm
    figure = None
    with collective(comm):
        if comm.rank == 0:
            from wgocp.plotting.figure import draw  # Matplotlib is slow to load.
            from wgocp.plotting.form_figure import draw_forms
            from wgocp.plotting.page import write

            figure = draw(scene) if isinstance(scene, Scene) else draw_forms(scene)
            if path is not None:
                write(figure, Path(path))
    return figure


def compose(solution: Solution) -> Scene:
    """Return the scene of a solution, which is complete on rank 0 only. Collective."""
    problem = solution.problem
    mesh = solution.state.function_space.mesh
    focus = solution.multiplier if solution.active else solution.state
    canvas = Canvas.through(mesh, _peak(focus))
    domain = as_domain(problem.mesh)
    control = solution.control
    how = ""
    if solution.states:
        values, how = over_time((frame.control.x.array for frame in solution._frames), mesh.comm)
        control = twin(control, values, "control")
    images = rasterize([solution.state, control, solution.contact], canvas)
    outline = domain_outline(mesh, canvas)
    regions = [c.region for c in problem.named_controls.values() if c.region is not None]
    source = None
    if regions or not problem.named_controls:
        title = ("Source" if regions else problem.titles[1]) + how
        source = Source(title, canvas, images[1], outline)
        if regions and canvas.is_slice and not global_any(mesh.comm, np.nan_to_num(images[1])):
            own = Canvas.through(mesh, _peak(control))
            source = Source(title, own, rasterize([control], own)[0], domain_outline(mesh, own))

    sets = trace_terms(problem, domain.mesh, domain.groups, canvas)
    sets += [("control", trace(each, domain.mesh, domain.groups, canvas)[1]) for each in regions]
    points = solution.contact.function_space.tabulate_dof_coordinates()
    sides = solution.contact.x.array
    contact = f"Contact set: {solution.active:,} {'vertex' if solution.active == 1 else 'vertices'}"
    at_end = f" at $t$ = {solution.times[-1]:g}" if solution.states else ""
    bars = [
        Bar(name, setting.kind, solution._figures[name]["value"], setting.limits)
        for name, setting in solution._settings.items()
        if setting.limits and not solution.states
    ]
    boxes = {
        name: ControlBox(key_of("bounds", name), bounds)
        for name, each in problem.acting_controls.items()
        if (bounds := as_numbers(each))
    }
    return Scene(
        canvas,
        state=images[0],
        source=source,
        walls=walls_by_kind(solution),
        bars=bars,
        contact=images[2],
        vertices={side: stipple(points[sides == side], canvas, mesh.comm) for side in (-1, 1)},
        outline=outline,
        sets=sets,
        titles=(problem.titles[0] + at_end, contact + " at some time" * bool(at_end)),
        converged=solution.converged,
        refinement=_refinement(solution, canvas),
        timeline=_timeline(solution, boxes) if solution.states else None,
        limits=_limits(solution, boxes, bars),
        readings=solution.readings,
        is_section=domain.axisymmetric,
    )


def _limits(solution: Solution, boxes: dict[str, ControlBox], bars: list[Bar]) -> list[LimitCourse]:
    """Return the constraints that no other panel shows."""
    shown = [key_of("bounds", bar.name) for bar in bars]
    if as_numbers(solution.problem.bounds) if solution.states else solution.active:
        shown.append(BOUNDS)  # In the chart of the state, or as the contact set.
    return limit_courses(solution, boxes, shown)


def _timeline(solution: Solution, boxes: dict[str, ControlBox]) -> Timeline:
    problem = solution.problem
    kinds = {name: each.kind for name, each in problem.acting_controls.items()}
    controls = control_courses(solution, boxes, kinds)
    bounds = as_numbers(problem.bounds) or ()
    return Timeline(solution.times, controls, wall_courses(solution), solution._extremes, bounds)


def _refinement(solution: Solution, canvas: Canvas) -> Refinement | None:
    if solution.accuracy is None or not solution.levels:
        return None
    numbers = shared_function(solution.state.function_space.mesh, ("DG", 0))
    numbers.x.array[:] = numbers.function_space.dofmap.index_map.local_range[0] + np.arange(
        len(numbers.x.array)
    )
    return Refinement(
        rasterize([numbers], replace(canvas, size=canvas.size * 5 // 4))[0],
        [level.unknowns for level in solution.levels],
        {name: [level.estimated_error[name] for level in solution.levels] for name in ERRORS},
        solution.accuracy,
        bool(solution.accuracy_reached),
    )


def _peak(function: fem.Function) -> npt.NDArray:
    """Return the node at which a function is largest in size."""
    sizes = np.abs(np.nan_to_num(function.x.array))
    points = function.function_space.tabulate_dof_coordinates()
    largest = [(sizes.max(), *points[sizes.argmax()])] if len(sizes) else []
    return np.array(max(function.function_space.mesh.comm.allreduce(largest))[1:])
