"""The result of a problem in time, step by step."""

from dataclasses import dataclass, replace

import numpy as np

from wgocp.core.arrays import Array
from wgocp.core.sdirk import GAMMA, REACH
from wgocp.fem.data.coefficients import project
from wgocp.fem.time_model import TimeModel
from wgocp.methods.interface import Result
from wgocp.methods.reporting import reported
from wgocp.methods.transient.objective import costs_of


@dataclass(frozen=True, eq=False)
class Schedule:
    """The arrays of a `Result` in time, with a row for each step.

    Attributes:
        states: The state at time zero, and after each step.
        trajectory: Both stages of each step.
        adjoint: Both stages of the adjoint. Their sum is its integral over the step.
        multipliers: The force of the bounds at the end of each step.
    """

    result: Result
    states: Array
    trajectory: Array
    adjoint: Array
    controls: Array
    multipliers: Array

    @classmethod
    def of(cls, model: TimeModel, result: Result, beta: float) -> "Schedule":
        """Cut up a result, and evaluate its cost. Collective."""
        assert result.adjoint is not None
        shape = (model.time.steps, 2, model.spaces.owned)
        trajectory = result.state.reshape(shape)
        adjoint = result.adjoint.reshape(shape)
        states = np.vstack([model.initial, trajectory[:, 1]])
        u = result.control.reshape(shape[0], len(model.controls.x))
        costs = costs_of(model, trajectory, u, beta)
        costs = {"control": costs["control"], "stabilizer": 0.0} | costs
        result = reported(model, replace(result, costs=costs), states[1:])
        multipliers = result.multiplier.reshape(shape[::2])
        return cls(result, states, trajectory, adjoint, u, multipliers)

    def at(self, n: int, length: float) -> Result:
        """Return a step of some length as a steady result, whose forces are rates."""
        whole = self.result
        return replace(
            whole,
            state=self.states[n + 1],
            control=self.controls[n],
            adjoint=self.adjoint[n].sum(axis=0) / length,
            multiplier=self.multipliers[n] / length,
            contact=whole.contact.reshape(self.multipliers.shape)[n],
            control_multiplier=whole.control_multiplier.reshape(self.controls.shape)[n] / length,
            control_contact=whole.control_contact.reshape(self.controls.shape)[n],
        )

    def last_step(self, model: TimeModel) -> Result:
        """Return the last step with the costs, forces and contact of all steps. Collective."""
        spaces = model.spaces
        n = model.time.steps - 1
        last = self.at(n, model.time.step)
        piecewise = np.full(spaces.U.dofmap.index_map.size_local, np.nan)
        if last.failure is None:
            model.move_to_step(n, last.state, last.control)
            stored = project(spaces, self.storing(model, n))
            piecewise = model.piecewise_control()(last.state) + stored
        sides = self.result.contact.reshape(self.multipliers.shape)
        contact = np.where(sides.sum(axis=0) < 0, -1, sides.any(axis=0))  # A tie counts as upper.
        return replace(
            last,
            piecewise_control=piecewise,
            multiplier=self.multipliers.sum(axis=0),
            contact=contact.astype(np.int8),
            control_contact=self.result.control_contact,
        )

    def storing(self, model: TimeModel, n: int) -> Array:
        """Return ∂H/∂t at a step's end as the scheme has it, at the rule's points. Collective."""
        before, middle, end = map(model.storage.enthalpy, (self.states[n], *self.trajectory[n]))
        if n == 0:
            before = before + model.storage.initial_excess(self.states[0])
        return (end - before - REACH * (middle - before)) / (GAMMA * model.time.step)

    def adjoint_rate(self, n: int, length: float) -> Array:
        """Return the mean of ∂p/∂t over a step, from p at its start and at that of the next."""
        handed = np.array([1, 1 - REACH]) @ self.adjoint[n : n + 2] / (GAMMA * length)
        return ((handed[1] if len(handed) > 1 else 0.0) - handed[0]) / length
