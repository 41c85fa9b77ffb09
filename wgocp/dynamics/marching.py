"""The true trajectory of a nonlinear equation, by Newton's method on one stage after another.

That finds it wherever each stage has a solution. On all stages at once, Newton's method has to
shorten its step for all if a single one needs that, and so cannot follow a melting front.
"""

import numpy as np

from wgocp.core.arrays import Array, global_any
from wgocp.core.errors import InputError, LinearSolveError
from wgocp.dynamics.interface import Linearization
from wgocp.dynamics.newton import solve_state
from wgocp.dynamics.stages import StageAssembly
from wgocp.fem.time_model import TimeModel
from wgocp.linalg.matrices import multiply
from wgocp.optimize.sweeps import STAGE_RTOL


def march(
    model: TimeModel, u: Array, near: Array, prefix: str, is_factored: bool, parts: int = 1
) -> Array:
    """Return the trajectory of a row of controls for each step. Collective.

    Args:
        model: The model.
        u: The controls.
        near: A trajectory whose changes from stage to stage give the first guesses.
        prefix: That of PETSc's options.
        is_factored: Whether the stages are factored, or else solved by multigrid.
        parts: The number of steps that each of the model's is cut into.

    Raises:
        ConvergenceError: If a stage has no solution that can be found.
        InputError: If the equation is not valid for the state before a stage.
    """
    assembly = StageAssembly(model, prefix, is_factored, parts)
    rows = near.reshape(assembly.times.size, model.spaces.owned)
    changes = np.diff(rows, axis=0, prepend=[model.initial])
    states = [model.initial]
    for number, change in enumerate(changes):
        assembly.enter(number)
        controls = u[number // 2 // parts]
        stage = _OneStage(model, assembly, states[-1 - number % 2 :], assembly.times.flat[number])
        try:
            stage.linearize(states[-1] + change, controls)
        except InputError:
            stage.linearize(states[-1], controls)
        states.append(solve_state(stage, controls))
    return np.reshape(states[1:], near.shape)


class _OneStage(Linearization):
    """The equation of one stage, given the state at its step's start and at any stage since."""

    model: TimeModel

    def __init__(
        self, model: TimeModel, assembly: StageAssembly, past: list[Array], t: float
    ) -> None:
        super().__init__(model)
        self._assembly = assembly
        self._past = past
        self._t = t
        self._is_free = ~model.boundary.fixed[: model.spaces.owned]

    def linearize(self, y: Array, u: Array | None = None) -> None:
        assert u is not None
        self._assembly.linearize(y, u)
        self._stage, self._load = self._assembly.assemble()
        self.base = y
        self.base_control = u

    def linear_state(self, u: Array) -> Array:
        stage = self._stage
        load = self._load + multiply(stage.control_matrix, u) + stage.inertia_of(*self._past)
        try:
            y = stage.solver.solve(load, STAGE_RTOL)
        except LinearSolveError as error:
            raise InputError(f"A time step cannot be solved: {error}. Take more steps.") from None
        if global_any(self.comm, ~np.isfinite(y)):
            raise InputError("The state equation cannot be solved: its state grows without bound.")
        return y

    def remainder(self, y: Array, u: Array) -> Array:
        model = self.model
        assert model.nonlinearity is not None
        left = model.nonlinearity.remainder(y)
        if not model.storage.is_linear:
            left = left + self._assembly.rate * model.storage.remainder(self.base, y)
        return np.where(self._is_free, left, 0.0)

    def load_of(self, change: Array) -> Array:
        return multiply(self._stage.matrix, change * self._is_free)

    def name_greatest(self, values: Array) -> str:
        spaces = self.model.spaces
        return f"{spaces.name_greatest(values, spaces.nodes.x)}, at the time {self._t:g}"

    def _solve(self, load: Array, transposed: bool) -> Array:
        return self._stage.solver.solve(load, STAGE_RTOL, transposed)
