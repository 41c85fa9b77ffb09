"""The programme that every linear control problem becomes, steady or in time.

    minimise J(y, u)  subject to  A y = B u + f  and  lower ≤ C_y y + C_u u ≤ upper.

J is an `Objective`, the equation a `LinearEquation`, and the rows are `Constraints`.
"""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple, Self

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from wgocp.core.arrays import Array, Mask, dot, global_any, global_sum, max_norm
from wgocp.linalg.matrices import map_entries, multiply
from wgocp.optimize.boxes import ActiveSet, excess
from wgocp.optimize.constraints import Constraints
from wgocp.optimize.equation import ROUGH, LinearEquation, MatrixEquation
from wgocp.optimize.objective import MatrixObjective, Objective
from wgocp.optimize.stepped_objective import SteppedObjective
from wgocp.optimize.sweeps import SteppedEquation

LEVEL_ROUNDING = 1e-5
"""No state counts as less than this part of its level, of which 1e-8 then asks for 1e-13."""
DEAREST = 1e6
"""No control's unit costs more than so many times what the cheapest way to move the state does."""


class Step(NamedTuple):
    """One outer iteration of an optimiser, as an entry of `Solution.history`.

    Attributes:
        cost: The discrete cost after the step. It need not fall from step to step, since an iterate
            may violate the bounds.
        residual: An estimate of how far the optimality conditions are from holding. Like
            `Solution.kkt_residual`, it is relative to the solution, and so free of units.
        changes: The number of constraints that entered or left the active set in the step.
        linear_iterations: The number of Krylov iterations that the step took. It is zero for a step
            in a few controls alone, which solves a small dense programme instead.
    """

    cost: float
    residual: float
    changes: int
    linear_iterations: int


class ControlLayout(NamedTuple):
    """This rank's unknowns of the controls, in one step.

    Attributes:
        parts: Where those of each control lie.
        measures: The measure of each.
        cell_starts: The first unknown in each block that holds the coefficients of one cell.
        uniform: Whether each is a uniform control, whose column of B reaches many nodes.
        follows_level: Whether each is a value of the state, and so at rest on the state's level.
        fills_domain: Whether they are those of one source, with a polynomial in every cell.
        carried: Whether each is tied to its neighbours in time, or by a cost in space.
        negated: Whether each is the negative part of a control.
        misses: Whether each is no control, but widens some rows.
        prices: The part of the cost's gradient that stands for kinks, in all steps.
        kinds: For each part that is no miss, a name that those with the same unit share.
    """

    parts: Sequence[slice]
    measures: Array
    cell_starts: npt.NDArray
    uniform: Mask
    follows_level: Mask
    fills_domain: bool = False
    carried: Mask | np.bool_ = np.False_
    negated: Mask | np.bool_ = np.False_
    misses: Mask | np.bool_ = np.False_
    prices: Array | float = 0.0
    kinds: Sequence[str] = ()


class Guess(NamedTuple):
    """A point to start from.

    Attributes:
        state: The state.
        control: The controls.
        error: Their relative error. If that is infinite, both are ignored.
        active_set: That of the state's bounds, if it is known.
        multipliers: The force on each of the constraints' values, if it is known.
    """

    state: Array
    control: Array
    error: float
    active_set: ActiveSet | None = None
    multipliers: Array | None = None


class Minimum(NamedTuple):
    """Where an optimiser stopped. A value that is within its tolerance of a bound lies on it.

    Attributes:
        state: The state y.
        control: The controls u.
        adjoint: A⁻ᵀ times the sum of ∂J/∂y and the forces of the constraints on y.
        multipliers: The force on each of the constraints' values, positive at an upper bound.
        active_set: Which bound each of these is on.
    """

    state: Array
    control: Array
    adjoint: Array
    multipliers: Array
    active_set: ActiveSet


class Responses(NamedTuple):
    """What each control does if all its unknowns are one.

    Attributes:
        peaks: The greatest change in the state, or one if there is none.
        energies: yᵀH₀₀y for that change, once it is scaled to a peak of one.
    """

    peaks: Array
    energies: Array


class ControlProgram[E: LinearEquation, J: Objective]:
    """A convex quadratic programme in the state and the controls. All methods are collective.

    Attributes:
        constraints: Those that it was given, with the general rows in the unit of the state.
        level: A value near the state. It sets the start and the rounding, and not the solution.
    """

    def __init__(
        self,
        equation: E,
        objective: J,
        constraints: Constraints,
        controls: ControlLayout,
        level: float = 0.0,
    ) -> None:
        self.level = level
        self.comm = equation.comm
        self.equation = equation
        self.objective = objective
        self.controls = controls
        self.constraints = constraints
        if constraints.matrices:
            self.constraints = constraints.scaled(self.units)

    def widened(self, margin: float) -> Self:
        """Return the programme in which the bounds on the state are wider by a margin."""
        wider = copy(self)
        wider.constraints = self.constraints.widened(margin)
        return wider

    def outputs(self, y: Array, u: Array) -> Array:
        """Return the outputs of a state and its controls, or the change in them."""
        return self.constraints.outputs_of(self.equation.at_nodes(y), u)

    def pull_back(
        self, forces: Array, by_y: Array | None = None, near: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the adjoint of forces·outputs + by_y·y, and its gradient by the controls.

        The adjoint of nearly the same forces may be given as `near`.
        """
        equation = self.equation
        on_nodes, on_controls = self.constraints.pull_back(forces)
        load = equation.with_nodes(None, on_nodes)
        if by_y is not None:
            load += by_y
        adjoint = equation.adjoint_of(load, near)
        return adjoint, equation.on_controls(adjoint) + on_controls

    def minimum(
        self, y: Array, adjoint: Array, values: Array, multipliers: Array, active_set: ActiveSet
    ) -> Minimum:
        """Return a result whose state and controls have the constraints' `values`."""
        state = self.equation.with_nodes(y, self.constraints.split_outputs(values)[0])
        return Minimum(state, self.constraints.split(values)[1], adjoint, multipliers, active_set)

    @property
    def reaches_any_state(self) -> bool:
        """Whether an unbounded source acts everywhere. A certificate p would then need Bᵀp = 0."""
        constraints = self.constraints
        is_bounded = global_any(self.comm, np.isfinite(constraints.split(constraints.bounds)[1]))
        return self.controls.fills_domain and not is_bounded and not constraints.matrices

    @cached_property
    def responses(self) -> Responses:
        """What each control does. It takes one rough solve for each."""
        peaks, energies = np.empty((2, len(self.controls.parts)))
        for number, part in enumerate(self.controls.parts):
            u = np.zeros((self.equation.steps, len(self.controls.measures)))
            u[:, part] = 1
            u *= ~self.controls.negated
            y = self.equation.effect(u.ravel(), ROUGH)
            peaks[number] = max_norm(self.comm, self.equation.at_nodes(y)) or 1.0
            energies[number] = abs(self.objective.state_energy(y / peaks[number]))
        return Responses(peaks, energies)

    @property
    def held_stiffness(self) -> Array:
        """For each unknown in one step, the diagonal of its own cost, summed over all steps."""
        return self.constraints.by_step(self.objective.control_diagonal).sum(axis=0)

    @cached_property
    def units(self) -> Array:
        """For each unknown in one step, the value of its control that moves the state by one.

        A miss has the mean of what its rows then move by. A control that is too weak to be worth
        its price, as a fan is at the ambient temperature, has less.
        """
        peaks, energies = self.responses
        units = np.ones_like(self.controls.measures)
        stiffness = self.held_stiffness
        prices = np.array([global_sum(self.comm, stiffness[part]) for part in self.controls.parts])
        worth = energies.max() + (prices / peaks**2)[energies > 0].min(initial=np.inf)
        least_peaks = np.sqrt(abs(prices) / (DEAREST * worth))
        for part, peak in zip(self.controls.parts, np.maximum(peaks, least_peaks), strict=True):
            units[part] = 1 / peak
        misses = self.controls.misses
        if not global_any(self.comm, misses):
            return units
        sums = np.zeros((2, len(units)))
        for each in self.constraints.distinct_matrices:
            sizes = each.sizes(units * ~misses)
            factors = map_entries(each.on_control, np.abs)
            sums += multiply(factors, np.array([sizes, sizes > 0]), transposed=True)
        return np.divide(sums[0], sums[1], out=units, where=misses & (sums[1] > 0))

    @cached_property
    def reach(self) -> Array:
        """How far each unknown of all steps is expected to move if it is a miss, or else ∞."""
        constraints = self.constraints
        reach = np.full((constraints.steps, constraints.controls), np.inf)
        if global_any(self.comm, self.controls.misses):
            rest = np.zeros(reach.size)
            outputs = self.outputs(self.equation.state_of(rest), rest)
            gaps = constraints.split_outputs(constraints.split(constraints.bounds)[0] - outputs)[1]
            size = max_norm(self.comm, gaps[np.isfinite(gaps)]) or 1.0
            reach[:] = np.where(self.controls.misses, size * self.units, np.inf)
        return reach.ravel()

    def within_reach(self, room: Array) -> Array:
        """Return a box for a step in the controls, in which misses keep within their `reach`."""
        return np.clip(room, -self.reach, self.reach)

    def with_misses(self, y: Array, u: Array) -> Array:
        """Return some controls with misses that are so much larger that their rows all hold."""
        constraints = self.constraints
        table = constraints.by_step(u.copy())
        is_miss = np.broadcast_to(self.controls.misses, constraints.controls)
        count = int(global_sum(self.comm, is_miss))
        if not count:
            return u
        units = np.zeros((count, constraints.controls))
        units[:, is_miss] = np.eye(count, is_miss.sum())
        beyond = excess(self.outputs(y, u), constraints.split(constraints.bounds)[0])
        beyond = constraints.by_step(constraints.split_outputs(beyond)[1])
        columns = {id(m): multiply(m.on_control, units) for m in constraints.distinct_matrices}
        needed = np.zeros((constraints.steps, count))
        for row, matrices, own in zip(needed, constraints.matrices, beyond, strict=True):
            factors = columns[id(matrices)]
            row[:] = (-own / np.where(factors, factors, np.inf)).max(axis=1, initial=0)
        self.comm.Allreduce(MPI.IN_PLACE, needed, MPI.MAX)
        return (table + np.maximum.accumulate(needed) @ units).ravel()

    def first_multipliers(self, u: Array, guess: Array | None) -> Array | None:
        """Return a guess of the multipliers, with the prices on the lower bounds."""
        prices = self.controls.prices
        if not np.ndim(prices):
            return guess
        forces = np.zeros(self.constraints.bounds.shape[1]) if guess is None else guess.copy()
        self.constraints.split(forces)[1][:] -= prices * ((guess is None) | (u <= 0))
        return forces

    def switched_off(self, u: Array, multipliers: Array, limits: Array) -> Mask:
        """Mark the unknowns with a price that a force holds at zero, to within some limits."""
        lower = self.constraints.split(self.constraints.bounds)[1][0]
        has_price = np.asarray(self.controls.prices) > 0
        return has_price & (lower == 0) & (multipliers < 0) & (u < limits)

    @cached_property
    def shares(self) -> Array:
        """For each unknown in one step, its share in the measure of its control."""
        shares = self.controls.measures.copy()
        for part in self.controls.parts:
            shares[part] /= global_sum(self.comm, shares[part])
        return shares

    @cached_property
    def unit_energy(self) -> float:
        """About the second derivative of the cost along controls that move the state by one."""
        units = np.tile(self.units, self.equation.steps)
        own = dot(self.comm, self.objective.control_diagonal, units**2)
        return float(self.responses.energies.max()) + own or 1.0

    @cached_property
    def control_weights(self) -> Array:
        """For each unknown in one step, about the energy of a unit change, tracking included."""
        return self.unit_energy * self.shares / self.equation.steps / self.units**2


type SteadyProgram = ControlProgram[MatrixEquation, MatrixObjective]
type SteppedProgram = ControlProgram[SteppedEquation, SteppedObjective]
