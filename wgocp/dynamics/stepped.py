"""A state equation in time, whose state is the trajectory of all steps, flattened."""

from collections.abc import Iterator

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from wgocp.core.arrays import Array, dot, global_max
from wgocp.core.lifetime import collect_garbage
from wgocp.core.sdirk import GAMMA, gains_of, gains_transposed
from wgocp.dynamics.interface import Dynamics
from wgocp.dynamics.marching import march
from wgocp.dynamics.stages import assemble_stages, stage_times
from wgocp.fem.spaces import TIE, assign
from wgocp.fem.time_model import TimeModel
from wgocp.linalg.matrices import diagonal_matrix, multiply, plus
from wgocp.optimize.stepped_objective import Curvature
from wgocp.optimize.sweeps import SteppedEquation


class SteppedDynamics(Dynamics):
    """The stages of a model. Their `equation` keeps the nodes that have Dirichlet values.

    Attributes:
        shape: The shape of a trajectory: steps, the two stages, and owned nodes.
        curvature: That of each stage, if the last linearisation had an adjoint.
        couplings: Its blocks by each stage and the controls, if it has any.
    """

    model: TimeModel
    curvature: Curvature | None
    couplings: list[PETSc.Mat]
    _equation: SteppedEquation | None

    def __init__(self, model: TimeModel, factors: int, prefix: str = "state_") -> None:
        """Assemble it, at the initial state if it is nonlinear. See `assemble_stages`."""
        super().__init__(model)
        self.shape = (model.time.steps, 2, model.spaces.owned)
        self._factors = factors
        self._prefix = prefix
        self._fixed = model.boundary.fixed[: model.spaces.owned]
        self._mass = model.storage.mass(model.initial)
        self._rate = 1 / (GAMMA * model.time.step)
        self.restart()

    @property
    def equation(self) -> SteppedEquation:
        """The sweeps through its stages."""
        assert self._equation is not None
        return self._equation

    def restrict(self, values: npt.NDArray) -> npt.NDArray:
        """Return a trajectory with zeros at the Dirichlet nodes."""
        return np.where(self._fixed, 0.0, values.reshape(self.shape)).ravel()

    extend = restrict

    def linear_state(self, u: Array) -> Array:
        """Sweep forward."""
        return self.equation.simulate(u)

    def state_of(self, u: Array) -> Array:
        """Sweep forward, or march through the stages of a nonlinear equation."""
        if self.model.nonlinearity is None:
            return self.linear_state(u)
        return march(self.model, self._by_step(u), self.base, self._prefix, self._factors > 0)

    def restart(self) -> None:
        """Linearise at the initial state."""
        if self.model.nonlinearity is None:
            self._assemble(None)
        else:
            self.linearize(np.tile(self.model.initial, 2 * self.shape[0]))

    def follow_initial(self) -> None:
        """Take the model's new initial state, and keep the stages with their factors."""
        self._equation = self.equation.started_from(self.model.initial)

    def linearize(
        self, y: Array, u: Array | None = None, adjoint: Array | None = None, convex: bool = True
    ) -> None:
        """Move the base, and with an adjoint take the curvature of each stage."""
        model = self.model
        u = np.ravel([model.least_control for _ in model.each_step()]) if u is None else u
        self._assemble((y.reshape(self.shape), self._by_step(u)))
        self.base = y
        self.base_control = u
        if adjoint is not None:
            self._take_curvature(adjoint, convex)

    def damp(self, weight: float) -> None:
        """Add to the curvature of each stage."""
        steps, stages, nodes = self.shape
        identity = diagonal_matrix(self.comm, np.ones(nodes))
        matrices = [None] * (steps * stages) if self.curvature is None else self.curvature.matrices
        self.curvature = Curvature(self.base, [plus(each, identity, weight) for each in matrices])

    def remainder(self, y: Array, u: Array) -> Array:
        """Return what the linearisation leaves out at a trajectory."""
        model = self.model
        assert model.nonlinearity is not None
        changes = self._by_step(u - self.base_control)
        loads, stored = np.zeros((2, *self.shape))
        for at, base, own in self._each_stage(y):
            loads[at] = model.nonlinearity.remainder(own)
            if model.transfer is not None:
                loads[at] += model.transfer.load(changes[at[0]], own - base)
            if not model.storage.is_linear:
                stored[at] = model.storage.remainder(base, own)
        return self.restrict(loads + self._rate * gains_of(stored))

    def adjoint_remainder(self, y: Array, u: Array, p: Array) -> Array:
        """Return what it leaves out of the adjoint equation."""
        model = self.model
        assert model.nonlinearity is not None
        changes = self._by_step(u - self.base_control)
        loads = np.zeros(self.shape)
        for at, base, own, adjoint, on_stored in self._each_stage(y, p, self._on_stored(p)):
            loads[at] = model.nonlinearity.adjoint_remainder(own, adjoint)
            if model.transfer is not None:
                loads[at] += model.transfer.load(changes[at[0]], adjoint)
            if not model.storage.is_linear:
                loads[at] += model.storage.adjoint_remainder(base, own, on_stored)
        return loads.ravel()

    def control_slopes(self, y: Array, p: Array) -> Array:
        """Add up those of both stages of each step."""
        slopes = self._by_step(np.zeros_like(self.base_control))
        for (step, _), _, own, adjoint in self._each_stage(y, p):
            assert self.model.transfer is not None
            slopes[step] += self.model.transfer.slopes(own, adjoint)
        return slopes.ravel()

    def curvature_forces(self, y: Array, u: Array) -> tuple[Array, Array]:
        """Multiply by the `curvature` and by the `couplings`."""
        change = y - self.base
        on_state = np.zeros_like(y) if self.curvature is None else self.curvature.times(change)
        on_controls = self._by_step(np.zeros_like(u))
        of_controls = self._by_step(u - self.base_control)
        for at, matrix in zip(np.ndindex(self.shape[:2]), self.couplings, strict=False):
            on_state.reshape(self.shape)[at] += multiply(matrix, of_controls[at[0]])
            on_controls[at[0]] += multiply(matrix, change.reshape(self.shape)[at], transposed=True)
        return on_state, on_controls.ravel()

    def norm(self, values: Array) -> float:
        """Return the root mean square over the nodes and the stages."""
        return np.sqrt(dot(self.comm, values, values) / self.comm.allreduce(len(values)))

    def name_greatest(self, values: Array) -> str:
        """Name the node and the time of the greatest value."""
        return name_place_and_time(self.model, values.reshape(self.shape)[:, 1])

    def _assemble(self, base: tuple[Array, Array] | None) -> None:
        self._equation = self.curvature = None
        self.couplings = []
        collect_garbage(self.comm)
        sweeps, loads = assemble_stages(self.model, base, self._factors, self._prefix)
        self._equation = SteppedEquation(sweeps, self.model.initial, loads, self._mass)

    def _take_curvature(self, p: Array, convex: bool) -> None:
        model = self.model
        assert model.nonlinearity is not None
        matrices = []
        for _, base, adjoint, on_stored in self._each_stage(p, self._on_stored(p)):
            matrix = model.nonlinearity.curvature(adjoint, convex)
            if not model.storage.is_linear:
                matrix = plus(matrix, model.storage.curvature(base, on_stored, convex))
            if matrix is not None:
                matrices.append(matrix)
            if model.transfer is not None and not convex:
                self.couplings.append(model.transfer.coupling(adjoint))
        self.curvature = Curvature(self.base, matrices) if matrices else None

    def _on_stored(self, p: Array) -> Array:
        """Return what the enthalpy of each stage is multiplied by, in p·R."""
        return self._rate * gains_transposed(p.reshape(self.shape))

    def _each_stage(self, *trajectories: Array) -> Iterator[tuple]:
        """Move the model's laws to each stage, and yield its index, its base and other rows."""
        model = self.model
        assert model.nonlinearity is not None
        tables = [each.reshape(self.shape) for each in (self.base, *trajectories)]
        for at, t in np.ndenumerate(stage_times(model)):
            if model.controls.has_transfer and "profile" in model.varies:
                model.move_controls(at[0])
            model.move_laws(t)
            assign(model.nonlinearity.base, tables[0][at])
            yield at, *(each[at] for each in tables)

    def _by_step(self, u: Array) -> Array:
        return u.reshape(self.shape[0], len(u) // self.shape[0])


def name_place_and_time(model: TimeModel, values: Array) -> str:
    """Name the node and the end of the step at which some values are greatest. Collective."""
    peaks = np.array([global_max(model.spaces.comm, row) for row in values])
    step = int(np.argmax(peaks >= (1 - TIE) * peaks.max()))  # The first, if they nearly tie.
    place = model.spaces.name_greatest(values[step], model.spaces.nodes.x)
    return f"{place}, at the time {model.time.instant(step + 1):g}"
