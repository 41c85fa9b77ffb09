"""The `Solution` of a `FormProblem`."""

import time
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from wgocp.core.arrays import Array, global_max, global_min, global_sum
from wgocp.meshes.functions import twin
from wgocp.optimize import route
from wgocp.optimize.progress import Progress
from wgocp.results.solution import Solution
from wgocp.variational.findings import findings, overshoot, unresolved_in_time
from wgocp.variational.model import FormModel
from wgocp.variational.parts import values_at_points
from wgocp.variational.search import Found


@dataclass(frozen=True, eq=False)
class FormSolution(Solution):
    """One whose functions are in the user's own spaces."""

    @property
    def degree(self) -> int:
        """The highest polynomial degree in the state."""
        return self.state.ufl_element().embedded_superdegree

    def evaluate(self, points: npt.ArrayLike) -> npt.NDArray:
        """Evaluate the state at points, with a column for each component. Collective."""
        return values_at_points(self.state, points)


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
    state = fields.places[0]
    adjoint = -program.unknowns.equations.spread(iterate.adjoint)[-2:].sum(axis=0)
    controls, figures = _controls(model, frames, is_idle)
    first = next(iter(controls.values()))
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
        warnings=(*warnings, *unresolved_in_time(model, frames)),
        method=route.FORMS,
        adjoint=twin(fields.state, adjoint / (steps.step if steps else 1), "adjoint"),
        controls=controls,
        newton_steps=len(progress.history),
        times=np.linspace(0, steps.end, steps.steps + 1) if steps else np.empty(0),
        states=states if steps else (),
        route=tuple(progress.route),
        constraints=constraints,
        _courses=courses,
        _extremes=np.array([_extremes(comm, frame[state]) for frame in frames[::2]]),
        _figures=figures,
        seconds=time.perf_counter() - started,
    )


def _controls(model: FormModel, frames: Array, is_idle: npt.NDArray) -> tuple[dict[str, Any], ...]:
    """Return `Solution.controls`, and the figures of each for the summary."""
    fields = model.fields
    is_steady = model.problem.time is None
    controls = dict[str, Any]()
    figures = dict[str, Any]()
    for (name, original), function, place in zip(
        model.problem.controls.items(), fields.functions[1:], fields.places[1:], strict=True
    ):
        rows = frames[model.timetable.ends(), place]
        figures[name] = dict(
            zip(("min", "max"), _extremes(model.comm, rows[:, ~is_idle[place]]), strict=True)
        )
        if isinstance(original, fem.Constant):
            shares = model.comm.allreduce([rows] if rows.size else [])
            numbers = shares[0].reshape(-1, *original.ufl_shape)
            controls[name] = (
                (numbers[0] if original.ufl_shape else float(numbers[0])) if is_steady else numbers
            )
            figures[name]["value"] = controls[name]
        else:
            functions = tuple(twin(function, row, name) for row in rows)
            controls[name] = functions[0] if is_steady else functions
    return controls, figures


def _extremes(comm: MPI.Comm, values: Array) -> tuple[float, float]:
    return global_min(comm, values), global_max(comm, values)
