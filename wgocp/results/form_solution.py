"""The `Solution` of a `FormProblem`."""

import time
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from wgocp.core.arrays import Array, global_max, global_min, global_sum
from wgocp.meshes.functions import twin
from wgocp.optimize import route
from wgocp.optimize.progress import Progress
from wgocp.results.solution import Frame, Solution
from wgocp.variational.findings import findings, overshoot
from wgocp.variational.model import FormModel
from wgocp.variational.sampling import values_at_points
from wgocp.variational.search import Found


@dataclass(frozen=True, eq=False)
class FormSolution(Solution):
    """One whose functions are in the user's own spaces."""

    _contacts: dict[int, Array] = field(default_factory=dict, repr=False)  # This rank's, by side.

    @property
    def degree(self) -> int:
        """The highest polynomial degree in the state."""
        return self.state.ufl_element().embedded_superdegree

    def evaluate(self, points: npt.ArrayLike, time: float | None = None) -> npt.NDArray:
        """Evaluate the state at points, with a column for each component. Collective."""
        return values_at_points(self._state_at(time), points)


def shown_functions(solution: Solution, step: int = -1) -> dict[str, fem.Function]:
    """Return, by name, the state after some steps and the fields that steered the last."""
    found = {"state": solution.states[step] if solution.states else solution.state}
    for name, control in solution.controls.items():
        if isinstance(control, fem.Function | tuple):
            label = f"control {name}" if name in ("state", "adjoint") else name
            found[label] = control[step - (step > 0)] if isinstance(control, tuple) else control
    return found


def shown_degree(solution: Solution) -> int:
    """Return the degree of a Lagrange element that holds those, and the geometry."""
    elements = [each.ufl_element() for each in shown_functions(solution).values()]
    elements.append(solution.state.function_space.mesh.ufl_domain().ufl_coordinate_element())
    return max(each.embedded_superdegree or 0 for each in elements)


def states_of(model: FormModel, frames: Array) -> tuple[fem.Function, ...]:
    """Return the state at the start and at the end of each step, or the one steady state."""
    fields = model.fields
    return tuple(twin(fields.state, frame[fields.places[0]], "state") for frame in frames[::2])


def form_solution(found: Found, progress: Progress, started: float) -> FormSolution:
    """Describe the end of a search. Collective."""
    program, (iterate, verdict, _), frames, is_idle, warnings = found
    model = program.model
    comm = model.comm
    fields = model.fields
    steps = model.problem.time
    forces = iterate.active_multipliers
    rows = program.rows
    by_key = {
        key: forces[rows.group == number] for number, key in enumerate(program.stage_rows.keys)
    }
    costs, constraints, courses = findings(model, frames, is_idle, by_key)
    is_active = (forces != 0) & (rows.group < len(by_key))
    states = states_of(model, frames)
    at_ends = frames[::2, fields.places[0]]
    adjoint = -program.unknowns.equations.spread(iterate.adjoint)[-2:].sum(axis=0)
    is_placed = ~rows.is_control & ~rows.is_dense & is_active
    controls, figures, by_step = _controls(model, frames, is_idle)
    first = next(iter(controls.values()))
    boxes = model.box_keys()
    nothing: Any = None
    return FormSolution(
        problem=model.problem,  # type: ignore[arg-type]
        state=states[-1],
        control=first if steps is None else first[-1],
        piecewise_control=nothing,
        multiplier=nothing,
        contact=nothing,
        cost=sum(costs.values()),
        costs=costs,
        converged=verdict.failure is None,
        kkt_residual=verdict.residual,
        overshoot=overshoot(model, frames),
        unknowns=comm.allreduce(model.equation.nodes.owned),
        active=int(global_sum(comm, is_active & ~rows.is_control)),
        active_controls=int(global_sum(comm, is_active & rows.is_control)),
        history=tuple(progress.history),
        warnings=(*warnings, *model.warnings),
        method=route.FORMS,
        adjoint=twin(fields.state, adjoint / (steps.step if steps else 1), "adjoint"),
        controls=controls,
        newton_steps=len(progress.history),
        times=np.linspace(0, steps.end, steps.steps + 1) if steps else np.empty(0),
        states=states if steps else (),
        route=tuple(progress.route),
        constraints=constraints,
        _courses={key: each for key, each in courses.items() if key not in boxes},
        _extremes=np.array([[global_min(comm, y), global_max(comm, y)] for y in at_ends]),
        _figures=figures,
        _frames=tuple(Frame(nothing, nothing, {}, each) for each in by_step) if steps else (),
        _contacts={
            side: program.stage_rows.places[is_placed & (side * forces > 0)] for side in (-1, 1)
        },
        seconds=comm.allreduce(time.perf_counter() - started, op=MPI.MAX),
    )


def _controls(model: FormModel, frames: Array, is_idle: npt.NDArray) -> tuple[Any, Any, Any]:
    """Return `Solution.controls`, the figures of each for the summary, and those of each step."""
    fields = model.fields
    comm = model.comm
    is_steady = model.problem.time is None
    ends = frames[model.timetable.ends()]
    controls = dict[str, Any]()
    figures = dict[str, Any]()
    by_step = [dict[str, Any]() for _ in ends]
    for name, control in zip(model.problem.controls, fields.controls, strict=True):
        rows = ends[:, control.place]
        held = rows[:, ~is_idle[control.place]]
        figures[name] = _extremes(comm, held)
        if isinstance(model.problem.controls[name], fem.Constant):
            shape = control.function.ufl_shape
            numbers = comm.allreduce([rows] if rows.size else [])[0].reshape(-1, *shape)
            controls[name] = (numbers[0] if shape else float(numbers[0])) if is_steady else numbers
            figures[name]["value"] = controls[name]
            for step, number in zip(by_step, numbers, strict=True):
                for index in np.ndindex(shape):
                    step[f"{name}{list(index) or ''}"] = {"value": float(number[index])}
        else:
            functions = tuple(twin(control.function, row, name) for row in rows)
            controls[name] = functions[0] if is_steady else functions
            for step, row in zip(by_step, held, strict=True):
                step[name] = _extremes(comm, row)
    return controls, figures, by_step


def _extremes(comm: MPI.Comm, values: Array) -> dict[str, Any]:
    return {"min": global_min(comm, values), "max": global_max(comm, values)}
