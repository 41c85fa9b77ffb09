"""A picture of a solution. It is reduced to pixels and lines before rank 0 sees any of it."""

import os
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from wgocp.core.arrays import global_any
from wgocp.core.parallel import collective
from wgocp.geometry.samples import lattice
from wgocp.meshes.domain import as_domain
from wgocp.meshes.functions import shared_function
from wgocp.plotting.form_scene import FormScene, compose_forms
from wgocp.plotting.outlines import domain_outline, gather, trace
from wgocp.plotting.raster import Canvas, bounding_box, rasterize, stipple
from wgocp.plotting.scene import Bar, LimitCourse, Refinement, Scene, Source, Timeline, Wall
from wgocp.problem.constraints import BOUNDS, key_of
from wgocp.problem.shapes import as_shape
from wgocp.results.form_solution import FormSolution
from wgocp.results.solution import ERRORS, Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LIMITS = 9
_WALLS = {
    "flux": "Flux on the wall",
    "dirichlet": "Value on the wall",
    "transfer": "Transfer on the wall",
}


def plot(solution: Solution, path: str | os.PathLike | None = None) -> "Figure | None":
    """Draw the state, the controls and the contact set, with the tracked sets. Collective.

    Boundary controls are drawn along their wall, and uniform ones as bars against their limits. A
    3D solution is shown in its widest slice through the vertex where the bounds push hardest or,
    if they do not, where the state is largest. A solve for an `accuracy` also shows its final mesh,
    and its estimated errors against the number of unknowns. A solution in time also shows the
    controls and the extremes of the state against time, and any readings against their fit.
    That of a `FormProblem` has a panel for
    each part of the state and of the controls, which shows a vector by its length, and is sliced
    through the middle.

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
    scene: Scene | FormScene
    if isinstance(solution, FormSolution):
        timeline = _timeline(solution, []) if solution.states else None
        scene = compose_forms(solution, timeline, _limits(solution))
    else:
        scene = compose(solution)
    comm = solution.state.function_space.mesh.comm
    figure = None
    with collective(comm):
        if comm.rank == 0:
            from wgocp.plotting.figure import draw, write  # Matplotlib is slow to load.
            from wgocp.plotting.form_figure import draw_forms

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
    images = rasterize([solution.state, solution.control, solution.contact], canvas)
    points = solution.contact.function_space.tabulate_dof_coordinates()
    sides = solution.contact.x.array
    outline = domain_outline(mesh, canvas)
    source = None
    regions = [c.region for c in problem.named_controls.values() if c.region is not None]
    if regions or not problem.named_controls:
        source = Source("Source" if regions else problem.titles[1], canvas, images[1], outline)
    if regions and canvas.is_slice and not global_any(mesh.comm, np.nan_to_num(images[1])):
        own = Canvas.through(mesh, _peak(solution.control))
        source = Source(
            "Source", own, rasterize([solution.control], own)[0], domain_outline(mesh, own)
        )
    tracked = [trace(term.shape, domain, canvas) for term in problem.tracking]
    tracked += [("control", trace(as_shape(region), domain, canvas)[1]) for region in regions]
    contact = f"Contact set: {solution.active:,} {'vertex' if solution.active == 1 else 'vertices'}"
    at_end = f" at $t$ = {solution.times[-1]:g}" if solution.states else ""
    if source and at_end:
        source = source._replace(title=f"{source.title} in the last step")
    sides_of_state = (problem.bounds.lower, problem.bounds.upper)
    bounds = [float(each) for each in sides_of_state if isinstance(each, Real)]
    return Scene(
        canvas,
        state=images[0],
        source=source,
        walls=_walls(solution),
        bars=[
            Bar(name, setting.kind, solution._figures[name]["value"], setting.limits)
            for name, setting in solution._settings.items()
            if setting.limits and not solution.states
        ],
        contact=None if solution.readings and all(v is None for v in sides_of_state) else images[2],
        vertices={side: stipple(points[sides == side], canvas, mesh.comm) for side in (-1, 1)},
        outline=outline,
        tracked=tracked,
        titles=(problem.titles[0] + at_end, contact + " at some time" * bool(at_end)),
        converged=solution.converged,
        refinement=_refinement(solution, canvas),
        timeline=_timeline(solution, bounds) if solution.states else None,
        limits=_limits(solution),
        readings=solution.readings,
        is_section=domain.axisymmetric,
    )


def _limits(solution: Solution) -> list[LimitCourse]:
    """Return the constraints that no other panel shows. Of too many, those that bind come first."""
    times = solution.times if solution.states else None
    shown = {BOUNDS, *(key_of("bounds", name) for name in solution.controls)}
    found = [
        LimitCourse(name, solution._courses[name], times, each["miss"], each["sensitivity"])
        for name, each in solution.constraints.items()
        if name not in shown and name in solution._courses
    ]
    return sorted(found, key=lambda each: (not each.miss, not each.sensitivity))[:_MOST_LIMITS]


def _timeline(solution: Solution, bounds: list[float]) -> Timeline:
    controls = {}
    for name, figures in solution._frames[0].figures.items():
        keys = ["value"] * 2 if "value" in figures else ["min", "max"]
        controls[name] = np.array(
            [[f.figures[name][key] for key in keys] for f in solution._frames]
        )
    return Timeline(solution.times, controls, solution._extremes, bounds)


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


def _walls(solution: Solution) -> list[Wall]:
    """Return, on rank 0, the boundary controls of each kind, since kinds differ in their units."""
    mesh = solution.state.function_space.mesh
    walls = []
    for kind, title in _WALLS.items():
        if settings := [each for each in solution._settings.values() if each.kind == kind]:
            corners = gather(mesh, np.concatenate([each.corners for each in settings]))
            dim = mesh.topology.dim - 1
            degree = max(each.degree for each in settings)
            points = lattice(dim, degree).points
            tables = (
                lattice(dim, each.degree).tabulate(0, points)[0, :, :, 0] for each in settings
            )
            values = np.vstack([s.values @ t.T for s, t in zip(settings, tables, strict=True)])
            values = gather(mesh, values)
            walls.append(Wall(title, corners, values, np.array(bounding_box(mesh))))
    return walls
