"""What a solve returns."""

from dataclasses import dataclass

import numpy.typing as npt
from dolfinx import fem

from wgocp.problem.problems import Problem
from wgocp.sampling.evaluate import evaluate_at_points
from wgocp.solvers.program import Step


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimal state and all that goes with it. The numbers are the same on every rank.

    Attributes:
        problem: The problem that was solved.
        state: The state y, in continuous P2.
        control: The control u in DG0: the weak operator applied to y, less the source.
        piecewise_control: The same with the operator applied inside each cell, such as −Δy.
        multiplier: In P1, the force of the bounds at each vertex: ≥ 0 on the lower bound, ≤ 0 on
            the upper, and zero elsewhere. The values are point masses, so they add up to the total.
        contact: In P1, −1 at vertices on the lower bound, 1 on the upper, and 0 elsewhere.
        cost: The discrete cost.
        costs: The terms of the cost, by name.
        converged: Whether the optimality conditions were checked and hold.
        kkt_residual: How far they are from holding, free of units.
        overshoot: How far the state passes a bound between vertices, where it is not constrained.
        unknowns: The number of P2 unknowns, those on the boundary included.
        active: The number of vertices on a bound.
        active_controls: The number of cells whose control is on a bound.
        history: The outer iterations on the finest level.
        seconds: The wall time of assembly and solve.
        warnings: The text of each `AccuracyWarning` about this problem.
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
