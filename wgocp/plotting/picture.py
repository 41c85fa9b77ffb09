"""A picture of a solution. It is reduced to pixels and lines before rank 0 sees any of it."""

import os
from pathlib import Path

import numpy as np
import numpy.typing as npt

from wgocp.core.parallel import on_root
from wgocp.meshes.domain import as_domain
from wgocp.plotting.outlines import domain_outline, trace
from wgocp.plotting.raster import Canvas, rasterize, stipple
from wgocp.plotting.scene import Scene
from wgocp.solution import Solution


def plot(solution: Solution, path: str | os.PathLike) -> None:
    """Draw the state, the control and the contact set, with the tracked sets on them. Collective.

    A 3D solution is shown in its widest slice through the vertex where the bounds push hardest or,
    if they do not, where the state is largest. No display is needed.

    Args:
        solution: The solution, converged or not.
        path: The file, whose ending chooses the format: PNG, PDF, SVG or any other that Matplotlib
            writes.
    """
    scene = compose(solution)

    def write() -> None:
        from wgocp.plotting.figure import draw

        draw(scene, Path(path))

    on_root(solution.state.function_space.mesh.comm, write)


def compose(solution: Solution) -> Scene:
    """Return the scene of a solution, which is complete on rank 0 only. Collective."""
    problem, mesh = solution.problem, solution.state.function_space.mesh
    canvas, domain = Canvas.through(mesh, _focus(solution)), as_domain(problem.mesh)
    images = rasterize([solution.state, solution.control, solution.contact], canvas)
    points = solution.contact.function_space.tabulate_dof_coordinates()
    sides = solution.contact.x.array
    return Scene(
        canvas,
        state=images[0],
        control=images[1],
        contact=images[2],
        vertices={side: stipple(points[sides == side], canvas, mesh.comm) for side in (-1, 1)},
        outline=domain_outline(mesh, canvas),
        tracked=[trace(term.shape, domain, canvas) for term in problem.tracking],
        titles=_titles(solution),
        converged=solution.converged,
    )


def _focus(solution: Solution) -> npt.NDArray:
    """Return the point of the largest force of the bounds, or else of the largest state."""
    function = solution.multiplier if solution.active else solution.state
    sizes = np.abs(np.nan_to_num(function.x.array))
    points = function.function_space.tabulate_dof_coordinates()
    largest = [(sizes.max(), *points[sizes.argmax()])] if len(sizes) else []
    return np.array(max(function.function_space.mesh.comm.allreduce(largest))[1:])


def _titles(solution: Solution) -> tuple[str, str, str]:
    contact = f"Contact set: {solution.active:,} {'vertex' if solution.active == 1 else 'vertices'}"
    return *solution.problem.titles, contact
