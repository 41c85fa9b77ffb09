"""What a solve returns, and how that is made of a method's result."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from wgocp.core.arrays import Array, global_any, global_sum, max_norm
from wgocp.core.matrices import multiply
from wgocp.fem.actuators import Actuator
from wgocp.fem.controls import DEFAULT, NamedControls
from wgocp.fem.model import Model
from wgocp.fem.settings import Setting, describe, figures
from wgocp.fem.spaces import assign
from wgocp.geometry.evaluate import evaluate_at_points
from wgocp.meshes.functions import shared_space
from wgocp.methods.interface import Result
from wgocp.optimize.program import Step
from wgocp.problem.problems import Problem

_LARGE_OVERSHOOT = 0.1  # Of the state. Past it, the mesh does not resolve the contact.


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimal state and all that goes with it. The numbers are the same on every rank.

    Attributes:
        problem: The problem that was solved.
        state: The state y, in continuous P2.
        control: The control u, in DG0. With named controls, the mean of all sources in each cell.
        piecewise_control: The mean of Ly − f in each cell, with the operator applied inside it.
        multiplier: In P1, the force of the bounds at each vertex: ≥ 0 on the lower bound, ≤ 0 on
            the upper, and zero elsewhere. The values are point masses, so they add up to the total.
        contact: In P1, −1 at vertices on the lower bound, 1 on the upper, and 0 elsewhere. With
            named controls, an edge that touches a bound at its midpoint alone marks its ends.
        cost: The discrete cost.
        costs: The terms of the cost, by name.
        converged: Whether the optimality conditions were checked and hold.
        kkt_residual: How far they are from holding, free of units.
        overshoot: How far the state passes a bound between the points where it is constrained.
        unknowns: The number of P2 unknowns, those on the boundary included.
        active: The number of vertices on a bound.
        active_controls: The number of the controls' unknowns that are on a bound.
        history: The outer iterations on the finest level.
        seconds: The wall time of assembly and solve.
        warnings: The text of each `AccuracyWarning` about this problem.
        method: What gave the result: "weak-galerkin", "interior-penalty" or "state-adjoint".
        adjoint: The adjoint p in P2, for which βu + p has mean zero in each cell whose control is
            off its bounds. A plate has none.
        controls: Each control by name: the number of a uniform one, and else a function that is
            zero off its set, in P1 for a Dirichlet value and in DG0 for a source or a flux. The
            default control is called "control".
    """

    problem: Problem
    state: fem.Function
    control: fem.Function
    piecewise_control: fem.Function
    multiplier: fem.Function
    contact: fem.Function
    cost: float
    costs: dict[str, float]
    converged: bool
    kkt_residual: float
    overshoot: float
    unknowns: int
    active: int
    active_controls: int
    history: tuple[Step, ...]
    seconds: float
    warnings: tuple[str, ...]
    method: str = "weak-galerkin"
    adjoint: fem.Function | None = None
    controls: dict[str, fem.Function | float] = field(default_factory=dict)
    _figures: dict[str, dict[str, float]] = field(default_factory=dict, repr=False)  # Of controls.
    _settings: dict[str, Setting] = field(default_factory=dict, repr=False)
    _point_data: dict[str, Array] | None = field(default=None, repr=False)  # As it was solved for.

    @property
    def outer_iterations(self) -> int:
        """The number of outer iterations on the finest level."""
        return len(self.history)

    @property
    def linear_iterations(self) -> int:
        """The total of Krylov iterations on the finest level."""
        return sum(step.linear_iterations for step in self.history)

    def evaluate(self, points: npt.ArrayLike) -> npt.NDArray:
        """Return the state at points, one to a row. Collective, with the same points everywhere."""
        return evaluate_at_points(self.state, points)


class Postprocessor:
    """Makes the solutions of one model, with functions on the user's mesh. All is collective."""

    def __init__(self, model: Model) -> None:
        self._model, self._spaces = model, model.spaces
        self._linear = shared_space(model.spaces.mesh, ("Lagrange", 1))

    def solution(
        self,
        problem: Problem,
        result: Result,
        history: Sequence[Step],
        warnings: Sequence[str],
        started: float,
    ) -> Solution:
        """Describe the result of a solve, which began at the time `started` with some warnings."""
        spaces, comm = self._spaces, self._spaces.comm
        state = assign(fem.Function(spaces.V), result.state)
        excess = self._model.overshoot(state.x.array)
        warnings = [*warnings, *result.warnings]
        if result.failure is None and excess > _LARGE_OVERSHOOT * max_norm(comm, result.state):
            warnings.append(
                f"The state passes a bound by {excess:.3g} between vertices. Refine the mesh."
            )
        controls, source, settings = self._model.controls, result.control, dict[str, Setting]()
        if isinstance(controls, NamedControls):
            settings, summary, source = describe(spaces, controls, result.control)
        else:
            summary = (
                {DEFAULT: figures(spaces, source, spaces.volumes)} if problem.has_control else {}
            )
        forces, contact = self._onto_vertices(result), result.contact
        if controls.actuators:  # They often touch a bound at the midpoint of an edge alone.
            contact = np.where(contact, contact, -np.sign(forces))
        functions = {
            "state": state,
            "control": spaces.by_cell(source),
            "piecewise_control": spaces.by_cell(result.piecewise_control),
            "multiplier": self._at_vertices(forces),
            "contact": self._at_vertices(contact),
        }
        if result.adjoint is not None:
            functions["adjoint"] = assign(fem.Function(spaces.V), result.adjoint)
        functions = {name: self._hand_over(function, name) for name, function in functions.items()}
        named = dict.fromkeys(summary, functions["control"])
        if isinstance(controls, NamedControls):
            named = {a.name: self._control(controls, a, result.control) for a in controls.actuators}
        return Solution(
            problem=problem,
            **functions,
            cost=sum(result.costs.values()),
            costs=result.costs,
            converged=result.failure is None,
            kkt_residual=result.residual,
            overshoot=excess,
            unknowns=spaces.V.dofmap.index_map.size_global,
            active=int(global_sum(comm, contact[spaces.is_vertex] != 0)),
            active_controls=int(global_sum(comm, result.control_contact != 0)),
            history=tuple(history),
            seconds=comm.allreduce(time.perf_counter() - started, op=MPI.MAX),
            warnings=tuple(warnings),
            method=result.method,
            controls=named,
            _figures=summary,
            _settings=settings,
            _point_data=self._model.point_data,
        )

    def _hand_over(self, function: fem.Function, name: str) -> fem.Function:
        function.name = name
        return self._spaces.ghosted.to_user_mesh(function)

    def _control(
        self, controls: NamedControls, actuator: Actuator, u: Array
    ) -> fem.Function | float:
        spaces = self._spaces
        if actuator.control.uniform:
            return global_sum(spaces.comm, u[actuator.unknowns])
        values = multiply(controls.expansion(actuator), u)
        function = self._at_vertices if actuator.control.kind == "dirichlet" else spaces.by_cell
        return self._hand_over(function(values), actuator.name)

    def _onto_vertices(self, result: Result) -> Array:
        """Return the multiplier, with the force at each other node moved to the vertices beside it.

        Those on the same bound take it if there are any, or else those on no bound. So each force
        keeps its sign, and the total stays.
        """
        spaces, forces = self._spaces, result.multiplier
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
        spaces, function = self._spaces, fem.Function(self._linear)
        nodal = assign(fem.Function(spaces.V), values).x.array
        function.x.array[self._linear.dofmap.list] = nodal[
            spaces.V.dofmap.list[:, : spaces.dim + 1]
        ]
        return function
