"""What a solve returns, and how that is made of a method's result."""

import time
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from wgocp.adaptivity.loop import Level
from wgocp.assembly import Outcome
from wgocp.core.arrays import Array, dot, global_any, global_sum, max_norm
from wgocp.core.errors import percent
from wgocp.core.matrices import multiply
from wgocp.fem.actuators import Actuator
from wgocp.fem.controls import NamedControls
from wgocp.fem.model import Model
from wgocp.fem.settings import Setting, describe, figures
from wgocp.fem.spaces import assign
from wgocp.geometry.evaluate import evaluate_at_points
from wgocp.meshes.functions import shared_space
from wgocp.methods.interface import Result
from wgocp.optimize.program import Step
from wgocp.problem.controls import DEFAULT
from wgocp.problem.problems import Problem

ERRORS = ("state", "control", "cost")

_LARGE_ERROR = 0.05  # In the state, by its estimate.
_LARGE_OVERSHOOT = 0.1  # Of the state. Past it, the mesh does not resolve the contact.


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimal state and all that goes with it. The numbers are the same on every rank.

    Attributes:
        problem: The problem that was solved. With an `accuracy`, it has the final mesh.
        state: The state y, in continuous Lagrange elements.
        control: The control u, in discontinuous ones. With named controls, all sources together.
        piecewise_control: Ly − f in that space, with the operator applied inside each cell.
        multiplier: In P1, the force of the bounds at each vertex: ≥ 0 on the lower bound, ≤ 0 on
            the upper, and zero elsewhere. The values are point masses, so they add up to the total.
        contact: In P1, −1 at vertices on the lower bound, 1 on the upper, and 0 elsewhere. With
            named controls or above degree 2, a contact between vertices alone marks those too.
        cost: The discrete cost.
        costs: The terms of the cost, by name.
        converged: Whether the optimality conditions were checked and hold.
        kkt_residual: How far they are from holding, free of units.
        overshoot: How far the state passes a bound between the points where it is constrained.
        unknowns: The number of the state's unknowns, those on the boundary included.
        active: The number of vertices on a bound.
        active_controls: The number of the controls' unknowns that are on a bound.
        history: The outer iterations on the finest level.
        seconds: The wall time of assembly and solve.
        warnings: The text of each `AccuracyWarning` about this problem.
        method: What gave the result: "weak-galerkin", "interior-penalty" or "state-adjoint".
        adjoint: The adjoint p in the state's space, for which βu + p is orthogonal to the control's
            space in each cell whose control is off its bounds. A plate has none.
        controls: Each control by name: the number of a uniform one, and else a function that is
            zero off its set, which is continuous for a Dirichlet value alone. The default control
            is called "control".
        estimated_error: The relative errors of the "state" and the "control" in L², and of the
            "cost", against the exact solution. They are NaN unless it has converged.
        error_indicator: In DG0, where the first two lie. Its squares add up to the sum of theirs.
        accuracy: The one that was asked for, if any.
        accuracy_reached: Then whether the estimates meet it.
        levels: Then the `unknowns`, `estimated_error` and `seconds` so far of each mesh.
        newton_steps: The number of linearised problems that were solved on the last mesh. It is
            zero for a linear equation. With any other, the minimum is local.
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
    estimated_error: dict[str, float] = field(default_factory=lambda: dict.fromkeys(ERRORS, np.nan))
    error_indicator: fem.Function | None = None
    accuracy: float | None = None
    accuracy_reached: bool | None = None
    levels: tuple[Level, ...] = ()
    newton_steps: int = 0
    _figures: dict[str, dict[str, float]] = field(default_factory=dict, repr=False)  # Of controls.
    _settings: dict[str, Setting] = field(default_factory=dict, repr=False)
    _point_data: dict[str, Array] | None = field(default=None, repr=False)  # As it was solved for.

    @property
    def degree(self) -> int:
        """The degree of the state."""
        return self.state.ufl_element().degree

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
        self, problem: Problem, outcome: Outcome, started: float, accuracy: float | None = None
    ) -> Solution:
        """Describe the outcome of a solve, which began at the time `started`."""
        spaces, comm, result = self._spaces, self._spaces.comm, outcome.result
        state = assign(fem.Function(spaces.V), result.state)
        excess = self._model.overshoot(result.state)
        warnings = [*outcome.warnings, *result.warnings]
        errors, shares = dict.fromkeys(ERRORS, np.nan), np.full((2, spaces.owned_cells), np.nan)
        if outcome.estimate is not None:
            errors, shares = outcome.estimate.errors, outcome.estimate.indicators
        if errors["state"] > _LARGE_ERROR and accuracy is None:
            where = spaces.name_greatest(shares[0], spaces.midpoints)
            warnings.append(
                f"The mesh is too coarse: the state is off by an estimated "
                f"{percent(errors['state'])}, most at {where}. Refine it, or ask for an accuracy."
            )
        if result.failure is None and excess > _LARGE_OVERSHOOT * max_norm(comm, result.state):
            warnings.append(
                f"The state passes a bound by {excess:.3g} between vertices. Refine the mesh."
            )
        controls, source, settings = self._model.controls, result.control, dict[str, Setting]()
        if isinstance(controls, NamedControls):
            settings, summary, source = describe(spaces, controls, result.control)
        else:
            nodal = spaces.source_function(source).x.array[: len(source)]
            total = dot(comm, source, controls.integrals)
            summary = {DEFAULT: figures(spaces, nodal, total)} if problem.has_control else {}
        forces, contact = self._onto_vertices(result), result.contact
        if controls.actuators or spaces.degree > 2:  # These often touch a bound at no vertex.
            contact = np.where(contact, contact, -np.sign(forces))
        functions = {
            "state": state,
            "control": spaces.source_function(source),
            "piecewise_control": spaces.source_function(result.piecewise_control),
            "multiplier": self._at_vertices(forces),
            "contact": self._at_vertices(contact),
            "error_indicator": spaces.by_cell(np.sqrt(shares.sum(axis=0))),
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
            unknowns=spaces.unknowns,
            active=int(global_sum(comm, contact[spaces.is_vertex] != 0)),
            active_controls=int(global_sum(comm, result.control_contact != 0)),
            history=outcome.history,
            seconds=comm.allreduce(time.perf_counter() - started, op=MPI.MAX),
            warnings=tuple(warnings),
            method=result.method,
            controls=named,
            estimated_error=errors,
            accuracy=accuracy,
            newton_steps=result.newton_steps,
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
        function = assign(fem.Function(actuator.space), values)
        if actuator.control.kind == "dirichlet" and spaces.degree <= 2:
            function = self._at_vertices(values)
        return self._hand_over(function, actuator.name)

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
