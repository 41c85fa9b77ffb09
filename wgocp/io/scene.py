"""Reducing a solution to pixels and lines, so that rank 0 never holds more than the picture."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from wgocp.io.outlines import Kind, domain_outline, trace
from wgocp.io.raster import Canvas, rasterize, stipple
from wgocp.meshes.domain import as_domain
from wgocp.problem.problems import ControlProblem
from wgocp.solution import Solution


@dataclass(frozen=True, eq=False)
class Scene:
    """All that a picture shows. The state, the control and the contact are images on the canvas.

    Attributes:
        vertices: For −1 and 1, the pixels of the vertices on the lower and on the upper bound.
        outline: The segments of the boundary.
        tracked: The kind and the lines of each tracked set.
    """

    canvas: Canvas
    state: npt.NDArray
    control: npt.NDArray
    contact: npt.NDArray
    vertices: dict[int, npt.NDArray]
    outline: npt.NDArray
    tracked: list[tuple[Kind, npt.NDArray]]
    titles: tuple[str, str, str]
    converged: bool


def compose(solution: Solution) -> Scene:
    """Return the scene of a solution, which is complete on rank 0 only. Collective."""
    problem, mesh = solution.problem, solution.state.function_space.mesh
    canvas, domain = Canvas.through(mesh, _focus(solution)), as_domain(problem.mesh)
    images = rasterize([solution.state, solution.control, solution.contact], canvas)
    points = solution.contact.function_space.tabulate_dof_coordinates()
    sides = solution.contact.x.array
    terms = problem.tracking if isinstance(problem, ControlProblem) else ()
    return Scene(
        canvas,
        state=images[0],
        control=images[1],
        contact=images[2],
        vertices={side: stipple(points[sides == side], canvas, mesh.comm) for side in (-1, 1)},
        outline=domain_outline(mesh, canvas),
        tracked=[trace(term.shape, domain, canvas) for term in terms],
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
    if isinstance(solution.problem, ControlProblem):
        return "State", "Control", contact
    return "Deflection", r"$-\Delta_w$ of the deflection", contact
