"""A state equation in time, whose state is the trajectory of all steps, flattened."""

from collections.abc import Callable
from functools import partial

import numpy as np
import numpy.typing as npt

from wgocp.core.arrays import Array, dot, global_max
from wgocp.core.lifetime import collect_garbage
from wgocp.dynamics.interface import Dynamics
from wgocp.dynamics.stages import assemble_stages, stage_times
from wgocp.fem.spaces import TIE, assign
from wgocp.fem.time_model import TimeModel
from wgocp.linalg.matrices import diagonal_matrix, plus
from wgocp.optimize.stepped_objective import Curvature
from wgocp.optimize.sweeps import SteppedEquation


class SteppedDynamics(Dynamics):
    """The stages of a model. Their `equation` keeps the nodes that have Dirichlet values.

    Attributes:
        shape: The shape of a trajectory: steps, the two stages, and owned nodes.
        curvature: That of each stage, if the last linearisation had an adjoint.
    """

    model: TimeModel
    curvature: Curvature | None
    _equation: SteppedEquation | None

    def __init__(self, model: TimeModel, factors: int, prefix: str = "state_") -> None:
        """Assemble it, at the initial state if it is nonlinear. See `assemble_stages`."""
        super().__init__(model)
        self.shape = (model.time.steps, 2, model.spaces.owned)
        self._factors = factors
        self._prefix = prefix
        self._fixed = model.boundary.fixed[: model.spaces.owned]
        self._mass = model.mass()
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

    def restart(self) -> None:
        """Linearise at the initial state."""
        self.linearize(np.broadcast_to(self.model.initial, self.shape).ravel())

    def follow_initial(self) -> None:
        """Take the model's new initial state, and keep the stages with their factors."""
        self._equation = self.equation.started_from(self.model.initial)

    def linearize(self, y: Array, adjoint: Array | None = None, convex: bool = True) -> None:
        """Move the base, and with an adjoint take the curvature of each stage."""
        model = self.model
        self._equation = self.curvature = None
        collect_garbage(self.comm)
        base = None if model.nonlinearity is None else y.reshape(self.shape)
        sweeps, loads = assemble_stages(model, base, self._factors, self._prefix)
        self._equation = SteppedEquation(sweeps, model.initial, loads, self._mass)
        self.base = y
        if adjoint is not None and model.nonlinearity is not None:
            matrices = self._by_stage(partial(model.nonlinearity.curvature, convex=convex), adjoint)
            if matrices[0] is not None:
                self.curvature = Curvature(y, matrices)

    def damp(self, weight: float) -> None:
        """Add to the curvature of each stage."""
        steps, stages, nodes = self.shape
        identity = diagonal_matrix(self.comm, np.ones(nodes))
        matrices = [None] * (steps * stages) if self.curvature is None else self.curvature.matrices
        self.curvature = Curvature(self.base, [plus(each, identity, weight) for each in matrices])

    def remainder(self, y: Array) -> Array:
        """Return what the linearisation leaves out at a trajectory."""
        assert self.model.nonlinearity is not None
        return self.restrict(np.array(self._by_stage(self.model.nonlinearity.remainder, y)))

    def adjoint_remainder(self, y: Array, p: Array) -> Array:
        """Return (R′(y) − A)ᵀ p."""
        assert self.model.nonlinearity is not None
        return np.ravel(self._by_stage(self.model.nonlinearity.adjoint_remainder, y, p))

    def curvature_force(self, y: Array) -> Array:
        """Return C (y − base)."""
        return np.zeros_like(y) if self.curvature is None else self.curvature.times(y - self.base)

    def norm(self, values: Array) -> float:
        """Return the root mean square over the nodes and the stages."""
        return np.sqrt(dot(self.comm, values, values) / self.comm.allreduce(len(values)))

    def name_greatest(self, values: Array) -> str:
        """Name the node and the time of the greatest value."""
        return name_place_and_time(self.model, values.reshape(self.shape)[:, 1])

    def _by_stage[T](self, function: Callable[..., T], *trajectories: Array) -> list[T]:
        """Call a method of the model's nonlinearity at each stage, with its time and its base."""
        model = self.model
        assert model.nonlinearity is not None
        times = stage_times(model).ravel()
        shape = (len(times), model.spaces.owned)
        tables = (each.reshape(shape) for each in (self.base, *trajectories))
        results = []
        for t, base, *rows in zip(times, *tables, strict=True):
            model.spaces.set_time(t)
            assign(model.nonlinearity.base, base)
            results.append(function(*rows))
        return results


def name_place_and_time(model: TimeModel, values: Array) -> str:
    """Name the node and the end of the step at which some values are greatest. Collective."""
    peaks = np.array([global_max(model.spaces.comm, row) for row in values])
    step = int(np.argmax(peaks >= (1 - TIE) * peaks.max()))  # The first, if they nearly tie.
    place = model.spaces.name_greatest(values[step], model.spaces.nodes.x)
    return f"{place}, at the time {model.time.instant(step + 1):g}"
