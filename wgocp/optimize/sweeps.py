"""Time steps by Alexander's two-stage SDIRK scheme, and their exact adjoint.

The scheme is of second order, L-stable and stiffly accurate. For M y′ + A y = B u + f and
γ = 1 − 1/√2, each stage solves

    (M / γτ + A) Y = (M / γτ) Z + B u + f.

The first has Z = y, the state before the step. The second has Z = y + (1 − γ) / γ (Y₁ − y), and its
Y is the next state. An array of shape (steps, 2, nodes) is a trajectory: it holds both stages.
"""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from wgocp.core.arrays import Array, global_any, max_norm
from wgocp.core.errors import InputError, LinearSolveError
from wgocp.core.sdirk import REACH
from wgocp.linalg.matrices import blocks_of, multiply, product
from wgocp.linalg.repeated import LinearSolver
from wgocp.optimize.equation import LinearEquation

STAGE_RTOL = 1e-12
"""The relative error of a stage that iterates with the factors of another."""

_ROUNDING = 5e-14  # What a step's solves add to a state at rest.


class Stage(NamedTuple):
    """The equation `matrix` Y = `history` Z + `control_matrix` u + load, with Dirichlet rows.

    Attributes:
        of_start: For a second stage, the `history` of the part of Z that comes from the step's
            start, if that has another. It does where the capacity depends on the state.
    """

    matrix: PETSc.Mat
    solver: LinearSolver
    history: PETSc.Mat
    control_matrix: PETSc.Mat
    of_start: PETSc.Mat | None = None

    def inertia_of(self, start: Array, middle: Array | None = None) -> Array:
        """Return `history` Z, given the state at the step's start and any first stage."""
        if middle is None:
            return multiply(self.history, start)
        if self.of_start is None:
            return multiply(self.history, start + REACH * (middle - start))
        return (1 - REACH) * multiply(self.of_start, start) + REACH * multiply(self.history, middle)


class Sweeps:
    """The steps of a linear equation. Methods are collective, and take vectors or rows of them.

    Attributes:
        steps: The two stages of each.
        nodes: The number of this rank's unknowns of the state.
        controls: The number of this rank's unknowns of the controls, in one step.
        is_invariant: Whether all stages have the same matrices.
        source: The same steps with the stated controls, if others have been substituted for those.
    """

    def __init__(self, steps: Sequence[tuple[Stage, Stage]], source: Self | None = None) -> None:
        self.steps = steps
        self.source = source
        first = steps[0][0]
        self.nodes, self.controls = first.control_matrix.getLocalSize()
        self.comm = first.matrix.comm.tompi4py()
        self.is_invariant = all(stage is first for step in steps for stage in step)

    def forward(self, u: Array, start: Array | None = None, loads: Array | None = None) -> Array:
        """Return the trajectory of the controls of each step, from a state or else from zero."""
        trajectory = np.empty((len(self.steps), 2, self.nodes))
        y = np.zeros(self.nodes) if start is None else start
        for n in range(len(self.steps)):
            trajectory[n] = self.step(n, y, u[n], (0.0, 0.0) if loads is None else loads[n])
            y = trajectory[n, 1]
        return trajectory

    def backward(self, forces: Array) -> Array:
        """Return the adjoint trajectory, given the derivative of a function by each stage."""
        adjoint = np.empty_like(forces)
        carried = np.zeros(self.nodes)
        for n in reversed(range(len(self.steps))):
            *adjoint[n], carried = self.step_back(n, forces[n, 1] + carried, forces[n, 0])
        return adjoint

    def gradient(self, adjoint: Array) -> Array:
        """Return the derivative of that function by the controls, given its adjoint."""
        return np.array([self.on_controls(n, *stages) for n, stages in enumerate(adjoint)])

    def step(
        self, n: int, y: Array, u: Array, loads: Sequence[Array | float] | Array = (0.0, 0.0)
    ) -> tuple[Array, Array]:
        """Return the two stages of a step."""
        first, second = self.steps[n]
        load = multiply(first.control_matrix, u)
        middle = first.solver.solve(first.inertia_of(y) + load + loads[0], STAGE_RTOL)
        if second.control_matrix is not first.control_matrix:
            load = multiply(second.control_matrix, u)
        load += second.inertia_of(y, middle)
        return middle, second.solver.solve(load + loads[1], STAGE_RTOL)

    def step_back(
        self, n: int, on_end: Array, on_middle: Array | float = 0.0
    ) -> tuple[Array, Array, Array]:
        """Return the adjoints of a step's two stages, and the derivative by the state before it."""
        first, second = self.steps[n]
        end = second.solver.solve(on_end, STAGE_RTOL, transposed=True)
        carried = multiply(second.history, end, transposed=True)
        middle = first.solver.solve(REACH * carried + on_middle, STAGE_RTOL, transposed=True)
        if second.of_start is not None:
            carried = multiply(second.of_start, end, transposed=True)
        on_start = (1 - REACH) * carried + multiply(first.history, middle, transposed=True)
        return middle, end, on_start

    def on_controls(self, n: int, middle: Array, end: Array) -> Array:
        """Return the derivative by the controls of a step, given the adjoints of its stages."""
        first, second = self.steps[n]
        if first.control_matrix is second.control_matrix:
            return multiply(first.control_matrix, middle + end, transposed=True)
        of_first = multiply(first.control_matrix, middle, transposed=True)
        return of_first + multiply(second.control_matrix, end, transposed=True)

    def loads_of(self, trajectory: Array) -> Array:
        """Return the loads that give a trajectory, from zero and with no control."""
        loads = np.empty_like(trajectory)
        y = np.zeros(self.nodes)
        for n, (middle, end) in enumerate(trajectory):
            first, second = self.steps[n]
            loads[n, 0] = multiply(first.matrix, middle) - first.inertia_of(y)
            loads[n, 1] = multiply(second.matrix, end) - second.inertia_of(y, middle)
            y = end
        return loads


class SteppedEquation(LinearEquation):
    """All steps as one equation, whose state is a flattened trajectory.

    Attributes:
        sweeps: The steps.
        mass: A mass matrix, by which states are compared.
        shape: That of a trajectory.
    """

    def __init__(self, sweeps: Sweeps, initial: Array, loads: Array, mass: PETSc.Mat) -> None:
        """Take the steps, the state before them, and the right side of each stage for u = 0."""
        self.comm = sweeps.comm
        self.steps = len(sweeps.steps)
        self.sweeps = sweeps
        self.mass = mass
        self.shape = (self.steps, 2, sweeps.nodes)
        self._initial = initial
        self._loads = loads

    def started_from(self, initial: Array) -> "SteppedEquation":
        """Return the equation with another state before the steps."""
        return SteppedEquation(self.sweeps, initial, self._loads, self.mass)

    def simulate(self, u: Array) -> Array:
        """Return the state of some controls, by one sweep.

        Raises:
            InputError: If the matrix of a stage is singular.
        """
        try:
            return self.sweeps.forward(self._by_step(u), self._initial, self._loads).ravel()
        except LinearSolveError as error:
            raise InputError(f"A time step cannot be solved: {error}. Take more steps.") from None

    def apply(self, y: Array) -> Array:
        """Multiply by the matrix of all stages."""
        return self.sweeps.loads_of(y.reshape(self.shape)).ravel()

    def solve(self, load: Array, rtol: float, transposed: bool = False) -> Array:
        """Sweep forward or backward."""
        if transposed:
            return self.adjoint_of(load)
        nothing = np.zeros((self.steps, self.sweeps.controls))
        return self.sweeps.forward(nothing, loads=load.reshape(self.shape)).ravel()

    def effect(self, d: Array, rtol: float = 0.0) -> Array:
        """Return S d."""
        return self.sweeps.forward(self._by_step(d)).ravel()

    def state_of(self, u: Array, near: Array | None = None) -> Array:
        """Add the effect of the controls to the state without them, which keeps its digits."""
        is_controlled = global_any(self.comm, u)
        trajectory = self.effect(u).reshape(self.shape) if is_controlled else np.zeros(self.shape)
        trajectory += self._uncontrolled
        return trajectory.ravel()

    def adjoint_of(self, forces: Array, near: Array | None = None) -> Array:
        """Sweep backward."""
        return self.sweeps.backward(forces.reshape(self.shape)).ravel()

    def on_controls(self, adjoint: Array) -> Array:
        """Return Bᵀ adjoint."""
        return self.sweeps.gradient(adjoint.reshape(self.shape)).ravel()

    def at_nodes(self, y: Array) -> Array:
        """Return the state at the end of each step."""
        return y.reshape(self.shape)[:, 1].flatten()

    def with_nodes(self, y: Array | None, values: Array) -> Array:
        """Return a copy of a trajectory, or else of zero, with other ends of its steps."""
        trajectory = np.empty(self.shape)
        trajectory[:, 0] = 0 if y is None else y.reshape(self.shape)[:, 0]
        trajectory[:, 1] = values.reshape(self.shape[::2])
        return trajectory.ravel()

    def shifted(self, level: float, rest: Array) -> "SteppedEquation":
        """Return the equation for y − level and u − rest. It serves `state_of`, not `simulate`."""
        at_rest = self._uncontrolled
        if global_any(self.comm, rest):
            at_rest = self.state_of(rest).reshape(self.shape)
        equation = copy(self)
        equation._uncontrolled = at_rest - level
        return equation

    def substituted(self, matrix: PETSc.Mat) -> "SteppedEquation":
        """Return the equation for other controls. What stages have shared, they go on sharing."""
        stages = {id(stage): stage for step in self.sweeps.steps for stage in step}
        matrices = {id(each.control_matrix): each.control_matrix for each in stages.values()}
        matrices = {key: product(each, matrix) for key, each in matrices.items()}
        for key, each in stages.items():
            stages[key] = each._replace(control_matrix=matrices[id(each.control_matrix)])
        steps = [(stages[id(a)], stages[id(b)]) for a, b in self.sweeps.steps]
        equation = copy(self)
        equation.sweeps = Sweeps(steps, source=self.sweeps)
        equation._uncontrolled = self._uncontrolled
        return equation

    @cached_property
    def graph(self) -> scipy.sparse.csr_array:
        """This rank's diagonal block of the mass matrix."""
        return blocks_of(self.mass)[0]

    @cached_property
    def _uncontrolled(self) -> Array:
        """The trajectory for u = 0, or just its one state if that stays at rest."""
        if self._stays_at_rest():
            return self._initial
        return self.simulate(np.zeros(self.steps * self.sweeps.controls)).reshape(self.shape)

    def _stays_at_rest(self) -> bool:
        if not self.sweeps.is_invariant or global_any(self.comm, self._loads != self._loads[0, 0]):
            return False
        first = SteppedEquation(
            Sweeps(self.sweeps.steps[:1]), self._initial, self._loads, self.mass
        )
        change = first.simulate(np.zeros(self.sweeps.controls)) - np.tile(self._initial, 2)
        return max_norm(self.comm, change) <= _ROUNDING * max_norm(self.comm, self._initial)

    def _by_step(self, u: Array) -> Array:
        return u.reshape(self.steps, self.sweeps.controls)
