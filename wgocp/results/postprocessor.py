"""Making a `Solution` of a method's result."""

import time
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from wgocp.core.arrays import Array, global_any, global_max, global_min, global_sum
from wgocp.driver import Outcome
from wgocp.estimates.assessment import Steps
from wgocp.fem.controls.actuators import Actuator
from wgocp.fem.model import Model
from wgocp.fem.spaces import assign
from wgocp.fem.time_model import TimeModel
from wgocp.linalg.matrices import multiply
from wgocp.meshes.functions import shared_space
from wgocp.methods.interface import Result
from wgocp.problem.problems import Problem
from wgocp.results import doubts
from wgocp.results.figures import extremes_by_group, readings_of
from wgocp.results.settings import describe
from wgocp.results.solution import ERRORS, Frame, Solution


class Postprocessor:
    """Makes the solutions of one model, with functions on the user's mesh. All is collective."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._spaces = model.spaces
        self._linear = shared_space(model.spaces.mesh, ("Lagrange", 1))

    def solution(
        self, problem: Problem, outcome: Outcome, started: float, accuracy: float | None = None
    ) -> Solution:
        """Describe the outcome of a solve, which began at the time `started`."""
        model = self._model
        spaces = self._spaces
        comm = spaces.comm
        result = outcome.result
        assert result.report is not None
        steps = outcome.steps
        excess = model.overshoot(result.state) if steps is None else steps.overshoot
        errors = dict.fromkeys(ERRORS, np.nan)
        shares = np.full((2, spaces.owned_cells), np.nan)
        if outcome.estimate is not None:
            errors = outcome.estimate.errors
            shares = outcome.estimate.indicators
        warnings = [*outcome.warnings, *result.warnings]
        if accuracy is None:
            warnings += doubts.on_errors(outcome)
        warnings += doubts.on_bounds(outcome, excess)

        described = describe(spaces, model.controls, result.control)
        forces = self._onto_vertices(result)
        contact = result.contact
        # These often touch at no vertex.
        if not model.controls.fills_domain or spaces.degree > 2 or steps:
            contact = np.where(contact, contact, -np.sign(forces).astype(np.int8))
        functions = {
            "state": assign(fem.Function(spaces.V), result.state),
            "control": described.source,
            "piecewise_control": spaces.source_function(result.piecewise_control),
            "multiplier": self._at_vertices(forces),
            "contact": self._at_vertices(contact),
            "error_indicator": spaces.by_cell(np.sqrt(shares.sum(axis=0))),
        }
        if result.adjoint is not None:
            functions["adjoint"] = assign(fem.Function(spaces.V), result.adjoint)
        functions = {name: self._hand_over(function, name) for name, function in functions.items()}
        controls = {}
        figures = {}
        if model.problem.has_control:
            controls = self._named(result.control, functions["control"])
            figures = described.figures
        solution = Solution(
            problem=problem,
            **functions,
            cost=sum(result.costs.values()),
            costs=result.costs,
            converged=result.failure is None,
            kkt_residual=result.residual,
            overshoot=excess,
            unknowns=spaces.unknowns,
            active=int(global_sum(comm, contact[spaces.is_vertex] != 0)),
            active_controls=int(global_sum(comm, result.control_contact != 0)),
            history=outcome.history,
            seconds=0.0,
            warnings=tuple(warnings),
            method=result.method,
            controls=controls,
            estimated_error=errors,
            accuracy=accuracy,
            newton_steps=result.newton_steps,
            route=outcome.route,
            constraints=result.report.figures,
            extremes=extremes_by_group(spaces, outcome.states),
            _courses=result.report.courses,
            _figures=figures,
            _settings=described.settings,
            _point_data=model.point_data,
        )
        if steps is not None:
            solution = self._over_time(solution, steps)
        return replace(solution, seconds=comm.allreduce(time.perf_counter() - started, op=MPI.MAX))

    def _over_time(self, solution: Solution, steps: Steps) -> Solution:
        """Add all steps to the solution of the last."""
        model = self._model
        spaces = self._spaces
        schedule = steps.schedule
        assert isinstance(model, TimeModel)
        frames = []
        named = []
        for n in model.each_step():
            step = schedule.at(n, model.time.step)
            described = describe(spaces, model.controls, step.control)
            source = self._hand_over(described.source, "control")
            contact = self._hand_over(self._at_vertices(step.contact), "contact")
            frames.append(Frame(source, contact, described.settings, described.figures))
            named.append(self._named(step.control, source))
        totals = dict[str, dict[str, Any]]()
        controls = dict[str, Any]()
        for name in solution.controls:
            each = [frame.figures[name] for frame in frames]
            own = [step[name] for step in named]
            totals[name] = {
                "min": min(step["min"] for step in each),
                "max": max(step["max"] for step in each),
                "total": model.time.step * sum(step["total"] for step in each),
            }
            controls[name] = np.array(own) if "value" in each[0] else tuple(own)
            if "value" in each[0]:
                totals[name]["value"] = controls[name]
        state = fem.Function(spaces.V)
        states = tuple(self._hand_over(assign(state, y), "state") for y in schedule.states)
        firsts = schedule.trajectory[:, 0]
        comm = spaces.comm
        extremes = [[global_min(comm, y), global_max(comm, y)] for y in schedule.states]
        return replace(
            solution,
            _extremes=np.array(extremes),
            times=steps.times,
            readings=readings_of(model, schedule.trajectory),
            states=states,
            _stages=tuple(self._hand_over(assign(state, y), "state") for y in firsts),
            controls=controls,
            _figures=totals,
            _frames=tuple(frames),
        )

    def _named(self, u: Array, source: fem.Function) -> dict[str, fem.Function | float]:
        """Return `Solution.controls`, given the unknowns and the function of all sources."""
        controls = self._model.controls
        if controls.fills_domain:  # It is all the sources, and so needs no second function.
            return {each.name: source for each in controls.actuators}
        return {each.name: self._control(each, own) for each, own in controls.split(u)}

    def _hand_over(self, function: fem.Function, name: str) -> fem.Function:
        """Return a function under a name, on the user's mesh."""
        function.name = name
        return self._spaces.ghosted.to_user_mesh(function)

    def _control(self, actuator: Actuator, u: Array) -> fem.Function | float:
        """Return the number of a uniform control, or else the function of a field."""
        spaces = self._spaces
        if actuator.control.uniform:
            return global_sum(spaces.comm, u)
        function = actuator.function(u)
        if actuator.control.kind == "dirichlet" and spaces.degree <= 2:
            function = self._at_vertices(function.x.array[: spaces.owned])
        return self._hand_over(function, actuator.name)

    def _onto_vertices(self, result: Result) -> Array:
        """Return the multiplier, with the force at each other node moved to the vertices beside it.

        Those on the same bound take it if there are any, or else those on no bound. So each force
        keeps its sign, and the total stays.
        """
        spaces = self._spaces
        forces = result.multiplier
        if not global_any(spaces.comm, forces[~spaces.is_vertex]):
            return forces
        beside = spaces.p1_prolongation(np.zeros(len(spaces.nodes.x), bool))
        moved = np.zeros_like(forces)
        for side in (-1, 1):
            left = np.where(result.contact == side, forces, 0.0)
            for takes in (result.contact == side, result.contact == 0, spaces.is_vertex):
                total = multiply(beside, takes)
                shares = np.divide(left, total, out=np.zeros_like(left), where=total > 0)
                moved += takes * multiply(beside, shares, transposed=True)
                left = left * (total == 0)
        return moved

    def _at_vertices(self, values: npt.NDArray) -> fem.Function:
        """Return the P1 function that has the vertex values of an array over the owned nodes."""
        spaces = self._spaces
        function = fem.Function(self._linear)
        nodal = assign(fem.Function(spaces.V), values).x.array
        vertices = spaces.V.dofmap.list[:, : spaces.dim + 1]
        function.x.array[self._linear.dofmap.list] = nodal[vertices]
        return function
