"""What the picture of a `FormProblem`'s solution shows, reduced to pixels and points."""

from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from wgocp.core.arrays import Array
from wgocp.geometry.mapped import MappedCells
from wgocp.geometry.pieces import Pieces
from wgocp.meshes.coordinates import pad_to_3d
from wgocp.meshes.functions import shared_function
from wgocp.plotting.courses import ControlBox, as_numbers, control_courses, limit_courses, over_time
from wgocp.plotting.outlines import Trace, gather, trace_terms
from wgocp.plotting.raster import Canvas, bounding_box, rasterize, stipple
from wgocp.plotting.scene import LimitCourse, Timeline
from wgocp.results.form_solution import FormSolution, shown_degree, shown_functions
from wgocp.variational.sampling import CellValues

_MOST_DIVISIONS = 4
_MOST_PIECES = 200_000  # Beyond these, cells are smaller than the eye resolves, and stay whole.
_MOST_POINTS = 40_000


class FormPanel(NamedTuple):
    """One part of a function, or its length if it is a vector.

    Attributes:
        values: An image if the scene has a canvas, or else a value for each of its points.
    """

    title: str
    values: npt.NDArray
    is_signed: bool


class FormScene(NamedTuple):
    """A picture's content, which is complete on rank 0 only.

    Attributes:
        canvas: The pixels, unless the cells are intervals or do not fill their space.
        points: Otherwise, the points at which the panels have values, with a row for each cell.
        contact: For −1 and 1, where the lower and the upper bounds bind: pixels, or else points.
        numbers: The steady controls that are constants.
    """

    canvas: Canvas | None
    points: Array
    panels: list[FormPanel]
    contact: dict[int, npt.NDArray]
    sets: list[Trace]
    numbers: dict[str, Array]
    timeline: Timeline | None
    limits: list[LimitCourse]
    converged: bool


def compose_forms(solution: FormSolution) -> FormScene:
    """Return the scene of a solution. Collective."""
    mesh = solution.state.function_space.mesh
    comm = mesh.comm
    tdim = mesh.topology.dim
    cells = MappedCells(mesh)
    count = comm.allreduce(cells.count)
    divisions = min(
        2 * shown_degree(solution), _MOST_DIVISIONS, (_MOST_PIECES / count) ** (1 / tdim)
    )
    pieces = Pieces(cells, max(int(divisions), 1))
    panels = _panels(solution, CellValues(pieces.points))
    numbers = {
        name: np.ravel(each["value"])
        for name, each in solution._figures.items()
        if "value" in each and not solution.states
    }
    x = cells.samples(np.arange(cells.count), pieces.points).x.reshape(
        cells.count, len(pieces.points), mesh.geometry.dim
    )
    boxes = _boxes(solution)
    timeline = None
    if solution.states:
        controls = control_courses(solution, boxes, {})
        timeline = Timeline(solution.times, controls, [], solution._extremes, ())
    rest = (numbers, timeline, limit_courses(solution, boxes), solution.converged)

    if tdim == 1 or tdim < mesh.geometry.dim:
        some = slice(None, None, 1 + count * len(pieces.points) // _MOST_POINTS)
        panels = [each._replace(values=gather(mesh, each.values[some])) for each in panels]
        contact = {side: gather(mesh, places) for side, places in solution._contacts.items()}
        return FormScene(None, gather(mesh, x[some]), panels, contact, [], *rest)

    canvas = Canvas.through(pieces.mesh, np.mean(bounding_box(mesh), axis=0))
    functions = [shared_function(pieces.mesh, ("DG", 1)) for _ in panels]
    for function, panel in zip(functions, panels, strict=True):
        function.x.array[function.function_space.dofmap.list] = panel.values[
            pieces.parents[:, None], pieces.corners
        ]
    panels = [
        each._replace(values=image)
        for each, image in zip(panels, rasterize(functions, canvas), strict=True)
    ]
    contact = {
        side: stipple(pad_to_3d(places), canvas, comm)
        for side, places in solution._contacts.items()
    }
    sets = trace_terms(solution.problem, mesh, (), canvas)
    return FormScene(canvas, x[:0], panels, contact, sets, *rest)


def _panels(solution: FormSolution, read: CellValues) -> list[FormPanel]:
    """Return the parts of the last state, and of the controls over all steps. Collective."""
    comm = solution.state.function_space.mesh.comm

    def parts(name: str, step: int) -> dict[str, Array]:
        found = {}
        for label, values in read(shown_functions(solution, step)[name], name).items():
            if values.shape[2] > 1:
                found[f"|{label}|"] = np.linalg.norm(values, axis=2)
            else:
                found[label] = values[:, :, 0]
        return found

    panels = []
    steps = range(1, len(solution.states))
    for name in shown_functions(solution):
        for label, values in parts(name, -1).items():
            when = f" at $t$ = {solution.times[-1]:g}" if steps else ""
            if steps and name != "state":
                values, when = over_time((parts(name, step)[label] for step in steps), comm)
            is_signed = name != "state" and not label.startswith("|")
            panels.append(FormPanel(label.replace("$", r"\$") + when, values, is_signed))
    return panels


def _boxes(solution: FormSolution) -> dict[str, ControlBox]:
    """Return, by control, the bounds that are numbers and hold for all of it at all times."""
    problem: Any = solution.problem
    return {
        name: ControlBox(key, bounds)
        for key, each in problem.named_constraints.items()
        for name, control in problem.controls.items()
        if each.of is control and each.on == "all" and each.at is None and not each.penalty
        if (bounds := as_numbers(each))
    }
