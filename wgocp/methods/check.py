"""Measuring how far a state and its control are from solving the conforming problem.

Let S be the conforming state of a control, and H the second derivative of the cost J by the state.
For a result (y, u) with multipliers μ, the check solves three second-order equations:

1. S u is the state that the control really gives. Its distance from y is the drift.
2. The adjoint p of y and μ gives the control ũ that minimises the Lagrangian within its bounds.
   That least value D is a lower bound on the optimal cost, by weak duality.
3. S ũ would be y at the optimum. So r = y − S ũ finds locking, where y and u agree and are not
   optimal.

The error e of the state solves (I + S S* H / β) e = r, and the optimal cost is D + ½ rᵀH e. So r
overstates e if β is small. If r alone fails the check, the method's own Hessian weighs it.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wgocp.core.arrays import Array, dot, global_range, max_norm, ratio
from wgocp.core.errors import LinearSolveError, percent
from wgocp.fem.constraints import linear_limits
from wgocp.linalg.matrices import multiply
from wgocp.methods.interface import Nonconformity, Result
from wgocp.methods.state_adjoint.conforming import ConformingProblem
from wgocp.optimize.cell_blocks import CellBlocks
from wgocp.optimize.equation import ROUGH
from wgocp.optimize.infeasibility import CERTIFICATE_RTOL, Conflict, require_feasible
from wgocp.optimize.kkt.slacks import SlackEquation

TOLERANCE = 0.02
"""The relative error from which a result counts as off."""

LOCAL_TOLERANCE = 0.1
"""The same limit at a single node, relative to the peak of the state."""

_ADJOINT_RTOL = 1e-4  # The adjoint's error must not be taken for one of the result.
_FLAT = 1e-4  # A state that varies by less than this fraction of its size counts as constant.
_ROUNDING = 1e-7  # Of its level, what the solvers may leave in such a state.
_COST_FLOOR = 1e-12  # A cost below this fraction of yᵀH y is zero.

type Weighing = Callable[[Array], tuple[Array, float]]
"""Maps r to estimates of e and of ½ rᵀH e."""


class Finding(NamedTuple):
    """One relative error, the sentence that states it, and the field that shows where it lies."""

    size: float
    statement: str
    field: Array


class Check:
    """Checks the results of another method against a conforming problem. All is collective."""

    def __init__(self, problem: ConformingProblem) -> None:
        self._problem = problem
        self._model = problem.model
        self._spaces = problem.model.spaces
        self._comm = problem.model.spaces.comm

    def __call__(self, result: Result, beta: float, weigh: Weighing, least_cost: float) -> Result:
        """Return a result with its adjoint, its `nonconformity`, and its `inaccuracy` if it is off.

        Args:
            result: A converged result.
            beta: Its value of `Model.beta`.
            weigh: Weighs r by the Hessian.
            least_cost: The cost below which the solver's own error outweighs the result.

        Raises:
            InfeasibleError: If its multipliers prove that the constraints cannot all hold.
        """
        try:
            result, findings = self._measure(result, beta, weigh, least_cost)
        except LinearSolveError as error:
            return replace(result, inaccuracy=f"It could not be checked: {error}.")
        sentences = []
        for group in findings:
            worst = max(group, key=lambda finding: np.nan_to_num(finding.size, nan=np.inf))
            if not worst.size <= TOLERANCE:
                where = self._spaces.name_greatest(abs(worst.field), self._spaces.nodes.x)
                sentences.append(f"{worst.statement}, most at {where}.")
        if sentences:
            self._require_feasible(result)
        return replace(result, inaccuracy=" ".join(sentences) or None)

    def _measure(
        self, result: Result, beta: float, weigh: Weighing, least_cost: float
    ) -> tuple[Result, list[list[Finding]]]:
        """Return the result with what was found, and the errors of its control and optimality."""
        problem = self._problem
        model = self._model
        comm = self._comm
        equation = problem.equation
        y = result.state
        u = result.control
        costs, by_y, by_u = model.costs(y, u, beta)
        residual = equation.residual(y[equation.free], u)
        drift = equation.extend(equation.solve(residual, ROUGH))

        rhs = (by_y + self._forces_on_nodes(result))[equation.free]
        rhs += self._shift_of_adjoint(by_u - result.control_multiplier)
        p = equation.solve(rhs, _ADJOINT_RTOL, transposed=True)
        slope = by_u + equation.on_controls(p)
        blocks = CellBlocks(problem.control_hessian(beta), model.controls.cell_starts)
        change, gain = blocks.minimize(slope, model.controls.bounds - u)
        dual = sum(costs.values()) - dot(comm, p, residual) + gain
        effect = equation.extend(equation.effect(change, ROUGH))
        r = drift - effect

        cost = sum(result.costs.values())
        peak = self._peak(y)
        size = min(self._spaces.root_mean_square(y - model.level) + _FLAT * abs(model.level), peak)
        cost_size = sum(map(abs, result.costs.values())) + least_cost
        cost_size += _COST_FLOOR * self._energy(y)
        unseen = self._cost_between_vertices(result)

        # The Rayleigh quotient of I + S S* H / β along the change of the control.
        overstated = 1 + ratio(self._energy(effect), abs(gain))

        def miss(above_dual: float) -> float:
            return max(abs(cost - dual), abs(cost - dual - above_dual - unseen))

        # H spreads an r that is small in L² but not at a tracked point, so take its greatest value.
        e = r
        above_dual = self._energy(r)
        if max(ratio(2 * max_norm(comm, r), size), ratio(miss(above_dual), cost_size)) > TOLERANCE:
            e, above_dual = weigh(r)
            error = np.maximum(abs(e), abs(drift))
        else:
            error = abs(drift) + abs(effect) / overstated
        state = ratio(self._spaces.root_mean_square(e), size)
        share = ratio(miss(above_dual), cost_size)
        of_optimum = [
            Finding(state, f"Its state may differ from the optimal one by {percent(state)}", e),
            Finding(share, f"Its cost may be off by {percent(share)}, as its state errs", e),
        ]
        found = Nonconformity(error, change / overstated, miss(above_dual), drift)
        result = replace(result, adjoint=equation.extend(p), nonconformity=found)
        return result, [self._of_control(y, drift, size, peak), of_optimum]

    def _of_control(self, y: Array, drift: Array, size: float, peak: float) -> list[Finding]:
        """Return the ways in which the true state of the control differs from what was reported."""
        comm = self._comm
        true_state = y - drift
        excess = true_state - np.clip(true_state, *self._model.state_bounds)
        share = ratio(self._spaces.root_mean_square(drift), size)
        local = max_norm(comm, drift)
        beyond = max_norm(comm, excess)
        gives = "Its control gives a state that"
        return [
            Finding(share, f"{gives} differs from its own by {percent(share)} in L²", drift),
            Finding(
                ratio(local, LOCAL_TOLERANCE / TOLERANCE * peak),
                f"{gives} differs from its own by {local:.3g}",
                drift,
            ),
            Finding(ratio(beyond, peak), f"{gives} passes a bound by {beyond:.3g}", excess),
            *self._of_limits(true_state, drift),
        ]

    def _of_limits(self, true_state: Array, drift: Array) -> Iterator[Finding]:
        """Yield how far that state misses each constraint, none of which holds the control."""
        model = self._model
        u = model.rest[1]
        for each in model.limits:
            values = each.quantity.values(true_state, u)
            miss = max_norm(self._comm, values - np.clip(values, *each.box(0)))
            share = ratio(miss, each.quantity.swing(true_state, u, model.rest))
            statement = f"Its control gives a state that misses {each.label} by {miss:.3g}"
            yield Finding(share, statement, drift)

    def _forces_on_nodes(self, result: Result) -> Array:
        """Return those of the bounds and of the constraints, which are positive at an upper one."""
        forces = -result.multiplier
        for rows in linear_limits(self._model):
            forces += multiply(rows.on_state, result.row_forces[rows.name][0], transposed=True)
        return forces

    def _require_feasible(self, result: Result) -> None:
        """Try the adjoint of the multipliers alone as a proof of infeasibility."""
        if self._model.control_bounds is None:  # Then the control can give any smooth state.
            return
        problem = self._problem
        auxiliary = problem.auxiliary()
        constraints = auxiliary.constraints
        equation = SlackEquation(problem.equation, constraints)
        of_state, of_control = (max_norm(self._comm, v) for v in (result.state, result.control))
        sizes = constraints.spread(of_state, of_control)
        on_rows = {name: -each for name, each in result.row_forces.items()}
        on_nodes = result.multiplier[problem.equation.free]
        forces = constraints.forces_from(on_nodes, on_rows, np.empty(0))
        try:
            with suppress(LinearSolveError):  # Then there is no proof.
                p = equation.solve(forces, CERTIFICATE_RTOL, transposed=True)
                require_feasible(constraints, equation.certificate(p), sizes)
        except Conflict as conflict:
            raise problem.infeasible(conflict, auxiliary) from None

    def _cost_between_vertices(self, result: Result) -> float:
        """Estimate what it would cost to keep the bounds at all nodes: force times overshoot."""
        spaces = self._spaces
        y = result.state
        excess = abs(y - np.clip(y, *self._model.state_bounds))
        nearby = spaces.greatest_around(spaces.in_cells(excess).max(axis=0))
        return dot(self._comm, abs(result.multiplier), nearby)

    def _shift_of_adjoint(self, by_u: Array) -> Array:
        """Return the term that `FreeNodeEquation.shift` adds to the right side of the adjoint.

        On a floating part, the solver has A + shift M. So the right side gains shift M p, with the
        result's own adjoint p, whose moments against the control's basis are −∂J/∂u.
        """
        by_cell = by_u.reshape(-1, self._spaces.control_basis.size).sum(axis=1)
        equation = self._problem.equation
        return -self._spaces.share_out(equation.shift * by_cell)[equation.free]

    def _peak(self, y: Array) -> float:
        """Return the greatest distance from the state's level, or the range if that is less."""
        level = self._model.level
        peak = max_norm(self._comm, y - level) + _FLAT * abs(level)
        return min(peak, global_range(self._comm, y) + _FLAT * peak + _ROUNDING * abs(level))

    def _energy(self, v: Array) -> float:
        """Return ½ vᵀH v."""
        return sum(dot(self._comm, v, multiply(h, v)) for h in self._model.hessians_in_state()) / 2
