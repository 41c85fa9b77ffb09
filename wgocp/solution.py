"""What a solve returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from wgocp.adaptivity.loop import Level
from wgocp.core.arrays import Array
from wgocp.fem.settings import Setting
from wgocp.geometry.evaluate import evaluate_at_points
from wgocp.optimize.program import Step
from wgocp.problem.problems import Problem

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
    """The optimal state and all that goes with it. The numbers are the same on every rank.

    For a problem in time, `state` is the last state, and `control` and `adjoint` are those of the
    last step. The cost, the errors, the multiplier and the contact are those of all steps together.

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
            is called "control". In time, each is an array of numbers or a tuple of functions, with
            one for each step.
        estimated_error: The relative errors of the "state" and the "control" in L², and of the
            "cost", against the exact solution. They are NaN unless it has converged.
        error_indicator: In DG0, where the first two lie. Its squares add up to the sum of theirs.
        accuracy: The one that was asked for, if any.
        accuracy_reached: Then whether the estimates meet it.
        levels: Then the `unknowns`, `estimated_error` and `seconds` so far of each mesh.
        newton_steps: The number of linearised problems that were solved on the last mesh. It is
            zero for a linear equation. With any other, the minimum is local.
        times: For a problem in time, zero and the end of each step. Otherwise it is empty.
        states: The state at each of those.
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
    _extremes: Array = field(default_factory=lambda: np.empty((0, 2)), repr=False)  # Of each.
    _frames: tuple[Frame, ...] = field(default=(), repr=False)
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
