"""A picture of a solution: its state, its control and its contact set.

The ranks reduce the solution to pixels and lines, so rank 0 never holds more than the picture.
"""

import os
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import numpy.typing as npt
from matplotlib.figure import Figure

from wgocp.errors import InputError
from wgocp.io import panels
from wgocp.io.folder import writing_to
from wgocp.io.outlines import domain_outline, trace
from wgocp.io.raster import Canvas, rasterize, stipple
from wgocp.meshes.domain import as_domain
from wgocp.parallel import on_root
from wgocp.problem.problems import ControlProblem
from wgocp.solution import Solution

_STYLE: dict[Any, Any] = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 11,
    "axes.titlesize": 12,
    "axes.formatter.limits": (-3, 4),
    "axes.linewidth": 0.6,
    "text.usetex": False,
}


def plot(solution: Solution, path: str | os.PathLike) -> None:
    """Draw the state, the control and the contact set, with the tracked sets on them. Collective.

    A 3D solution is shown in its widest slice through the vertex where the bounds push hardest or,
    if they do not, where the state is largest. No display is needed.

    Args:
        solution: The solution, converged or not.
        path: The file, whose ending chooses the format: PNG, PDF, SVG or any other that Matplotlib
            writes.
    """
    path, problem, mesh = Path(path), solution.problem, solution.state.function_space.mesh
    canvas = Canvas.through(mesh, _focus(solution))
    images = rasterize([solution.state, solution.control, solution.contact], canvas)
    points = solution.contact.function_space.tabulate_dof_coordinates()
    sides = solution.contact.x.array
    vertices = {side: stipple(points[sides == side], canvas, mesh.comm) for side in (-1, 1)}
    outline, domain = domain_outline(mesh, canvas), as_domain(problem.mesh)
    terms = problem.tracking if isinstance(problem, ControlProblem) else ()
    tracked = [trace(term.shape, domain, canvas) for term in terms]

    @mpl.rc_context(_STYLE)
    def draw() -> None:
        figure = _figure(canvas)
        if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
            raise InputError(f"Cannot tell the format of {path}. End it in .png, .pdf or .svg.")
        state, control, contact = figure.axes
        panels.draw_state(state, canvas, images[0])
        panels.draw_control(control, canvas, images[1])
        legend = panels.draw_contact(contact, canvas, images[2], vertices)
        for axes, title in zip(figure.axes, _titles(solution), strict=True):
            legend |= panels.draw_sets(axes, outline, tracked)
            panels.draw_frame(axes, canvas, title)
        _annotate(figure, canvas, legend, solution.converged)
        with writing_to(path):
            figure.savefig(path, dpi=200, bbox_inches="tight", facecolor="white")

    on_root(mesh.comm, draw)


def _focus(solution: Solution) -> npt.NDArray:
    """Return the point of the largest force of the bounds, or else of the largest state."""
    function = solution.multiplier if solution.active else solution.state
    sizes = np.abs(np.nan_to_num(function.x.array))
    points = function.function_space.tabulate_dof_coordinates()
    largest = [(sizes.max(), *points[sizes.argmax()])] if len(sizes) else []
    return np.array(max(function.function_space.mesh.comm.allreduce(largest))[1:])


def _figure(canvas: Canvas) -> Figure:
    """Return a figure with three panels: above each other if they are wide, or else in a row."""
    if canvas.aspect > 1.6:
        width = min(7.0, 2.3 * canvas.aspect)
        grid, size = (3, 1), (width + 1.4, 3 * width / canvas.aspect + 2)
    else:
        width = min(3.2, 4.5 * canvas.aspect)
        grid, size = (1, 3), (max(3 * width + 2.6, 7), width / canvas.aspect + 1.2)
    figure = Figure(figsize=size, layout="compressed")
    figure.subplots(*grid, sharex=True, sharey=True)
    return figure


def _titles(solution: Solution) -> tuple[str, str, str]:
    contact = f"Contact set: {solution.active:,} {'vertex' if solution.active == 1 else 'vertices'}"
    if isinstance(solution.problem, ControlProblem):
        return "State", "Control", contact
    return "Deflection", r"$-\Delta_w$ of the deflection", contact


def _annotate(figure: Figure, canvas: Canvas, legend: panels.Legend, converged: bool) -> None:
    """Put the legend below the panels, and above them whatever a reader might take amiss."""
    if legend:
        columns = int(figure.get_figwidth() / 1.5)
        style: dict[str, Any] = {"frameon": False, "columnspacing": 1.2, "handlelength": 1.4}
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=columns, **style)
    notes = []
    extent = canvas.high - canvas.low
    if not converged:
        notes.append("NOT CONVERGED: this is the last iterate, not a solution")
    if canvas.is_slice:
        level = round(canvas.level, 4 - int(np.log10(extent.min()))) + 0.0
        axis = "xyz"[canvas.axes[2]]
        notes.append(f"Slice at ${axis}$ = {level:.10g}, with points and curves projected onto it")
    if not np.isclose(canvas.aspect, extent[0] / extent[1], rtol=0.01):
        notes.append("The axes have different scales")
    if notes:
        figure.suptitle("\n".join(notes), color="black" if converged else "red")
