"""What a solve returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from wgocp.adaptivity.levels import Level
from wgocp.core.arrays import Array
from wgocp.geometry.evaluate import evaluate_at_points
from wgocp.optimize.program import Step
from wgocp.optimize.route import Attempt
from wgocp.problem.problems import Problem
from wgocp.results.figures import state_at
from wgocp.results.settings import Setting

ERRORS = ("state", "control", "cost")


class Frame(NamedTuple):
    """What is saved and drawn of one time step, besides the state at its end.

    Attributes:
        control: As in `Solution`.
        contact: Likewise, at its end.
        settings: Each named control.
        figures: Those of each control.
    """

    control: fem.Function
    contact: fem.Function
    settings: dict[str, Setting]
    figures: dict[str, dict[str, float]]


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimal state and controls of a problem, with their cost and their estimated errors.

    `solve` and `Solver.solve` return it. Its numbers are the same on every rank. Its functions live
    on the mesh of its `problem`, which is yours unless an `accuracy` has refined it. The solutions
    on one mesh share their spaces and communicators, so a script may keep thousands. Each mesh that
    is kept takes communicators of its own, of which MPICH has about 2,000.

    `print(solution)` gives a summary with the warnings. A notebook shows that summary and, if the
    mesh is on one rank, the picture of `plot`. Neither is collective, so one rank may do it alone.

    For a problem in time, `state` is the last state, and `control` and `adjoint` are those of the
    last step. The cost, the errors, the multiplier and the contact are those of all steps together.

    For a `FormProblem`, the functions are in your own spaces, and `control` is the first of the
    `controls`. The `piecewise_control`, `multiplier` and `contact` are `None`, and no error is
    estimated. The `costs` have the functional as "form", and the `method` is "forms".

    Attributes:
        problem: The problem, with the β and the mesh of this solve.
        state: The state y, in continuous Lagrange elements, which are P2 by default.
        control: The control u, in discontinuous elements, which are DG0 by default. With listed
            controls, it is the sum of all sources, projected onto the polynomials of each cell.
        piecewise_control: Ly − f in the space of `control`, where the operator L of the state
            equation is applied inside each cell, and f is its source.
        multiplier: A P1 function that holds the force of the bounds at each vertex. That is ≥ 0 on
            the lower bound, ≤ 0 on the upper, and zero elsewhere. The values are point masses, so
            they add up to the total force.
        contact: A P1 function that is −1 at the vertices on the lower bound, 1 at those on the
            upper, and 0 elsewhere. With listed controls, above degree 2 or in time, a contact that
            lies between vertices alone marks those vertices too.
        cost: The discrete cost.
        costs: The terms of the cost by name: "control", "stabilizer", each tracking term under its
            own name, each constraint that has a penalty, "extra" for an `extra_cost`, and
            "load" for a plate.
        converged: Whether the optimality conditions were checked and hold. It is false only in the
            last iterate that a `ConvergenceError` carries.
        kkt_residual: How far the optimality conditions are from holding, free of units.
        overshoot: How far the state passes a bound between the points where it is constrained. It
            is measured on a lattice in each cell, with twice as many steps along an edge as the
            degree, and at least four.
        unknowns: The number of the state's unknowns, those on the boundary included.
        active: The number of vertices in contact with a bound.
        active_controls: The number of the controls' unknowns that are on a bound.
        history: The outer iterations on the last mesh, of both methods if two ran. Each is a named
            tuple of the `cost` and the `residual` after it, the number of `changes` to the active
            set, and its `linear_iterations`.
        seconds: The wall time of assembly and solve on all levels. It leaves out the making of your
            own mesh.
        warnings: The text of each `AccuracyWarning` about this problem.
        method: What gave the result: "weak-galerkin", "state-adjoint" or "interior-penalty".
        adjoint: The adjoint p, in the state's space. In each cell whose control is off its bounds,
            βu + p is orthogonal to the control's space. It is `None` for a plate.
        controls: Each control by name, where the default control is called "control". A uniform
            control is a number. Any other is a function that is zero off its set, and that is
            continuous only for a Dirichlet value. In time, each is an array of numbers or a tuple
            of functions, with one for each step.
        estimated_error: Estimates of the relative errors against the exact solution: those of the
            "state" and the "control" in L², and that of the "cost". They are NaN unless the solve
            has converged.
        error_indicator: A DG0 function that shows where the errors of the state and the control
            lie. Its squares over the cells add up to the sum of the squares of those two.
        accuracy: The accuracy that was asked for, or else `None`.
        accuracy_reached: Whether the estimates meet that accuracy, or `None` if there is none.
        levels: The meshes on the way to that accuracy, or else an empty tuple. Each is a named
            tuple of its `unknowns`, its `estimated_error` and the `seconds` so far.
        newton_steps: The number of linearised problems that were solved on the last mesh. It is
            zero for a linear equation. With any other equation, the minimum is local.
        times: For a problem in time, zero and the end of each step. Otherwise it is empty.
        states: The state at each of those times.
        route: The solvers that ran on the last mesh, in order. Each is a named tuple of the
            `method`, the `optimizer` and the `linear_solver`.
        constraints: A dictionary of figures for each `Constraint` by name, for the "bounds" on the
            state, and for each control's, as "bounds of heater", "budget of heater" and "rate of
            heater". It has the worst `value`, the `lower` and the `upper` bound there, by how much
            it is a `miss`, `where` it lies and at what `time`. The `sensitivity` is the derivative
            of the optimal cost by the bound that binds. What does not apply is `None`.
        extremes: The "min" and the "max" of the state at the nodes of each group of the mesh, by
            its name. In time, they are those of all steps.
        readings: For each term that has a log, by name, a dictionary of arrays with an entry for
            each reading: "label", "point", "time", "measured", "fitted" and "weight".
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
    controls: dict[str, Any] = field(default_factory=dict)
    estimated_error: dict[str, float] = field(default_factory=lambda: dict.fromkeys(ERRORS, np.nan))
    error_indicator: fem.Function | None = None
    accuracy: float | None = None
    accuracy_reached: bool | None = None
    levels: tuple[Level, ...] = ()
    newton_steps: int = 0
    times: Array = field(default_factory=lambda: np.empty(0))
    states: tuple[fem.Function, ...] = ()
    route: tuple[Attempt, ...] = ()
    constraints: dict[str, dict[str, Any]] = field(default_factory=dict)
    extremes: dict[str, dict[str, float]] = field(default_factory=dict)
    readings: dict[str, dict[str, Any]] = field(default_factory=dict, repr=False)
    _courses: dict[str, Array] = field(default_factory=dict, repr=False)  # Of those, by step.
    _extremes: Array = field(default_factory=lambda: np.empty((0, 2)), repr=False)  # Of each.
    _stages: tuple[fem.Function, ...] = field(default=(), repr=False)  # Each step's first.
    _frames: tuple[Frame, ...] = field(default=(), repr=False)
    _figures: dict[str, dict[str, float]] = field(default_factory=dict, repr=False)  # Of controls.
    _settings: dict[str, Setting] = field(default_factory=dict, repr=False)
    _point_data: dict[str, Array] | None = field(default=None, repr=False)  # As it was solved for.

    @property
    def degree(self) -> int:
        """The polynomial degree of the state."""
        return self.state.ufl_element().degree

    @property
    def outer_iterations(self) -> int:
        """The number of outer iterations on the last mesh, which is the length of `history`."""
        return len(self.history)

    @property
    def linear_iterations(self) -> int:
        """The total of the Krylov iterations in `history`."""
        return sum(step.linear_iterations for step in self.history)

    def evaluate(self, points: npt.ArrayLike, time: float | None = None) -> npt.NDArray:
        """Evaluate the state at points. Collective.

        Args:
            points: Coordinates, with one point to a row. They must be the same on every rank.
            time: For a problem in time, any instant of it. Without one, it is the end.

        Returns:
            The value at each point, on every rank. A state with components has a column for each.

        Raises:
            InputError: If a point lies outside the mesh, or the instant outside the time.
        """
        return evaluate_at_points(self._state_at(time), points)

    def _state_at(self, time: float | None) -> fem.Function:
        return self.state if time is None else state_at(time, self.times, self.states, self._stages)
