"""What the interior point loop needs of the point that it moves."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from wgocp.core.arrays import Array, max_norm
from wgocp.optimize.boxes import excess
from wgocp.optimize.kkt.interface import KKTSystem, NewtonSolution
from wgocp.optimize.tuning import InteriorPointTuning


class PathStart(NamedTuple):
    """Where to take up the central path: at a duality gap, and as if u had a relative error."""

    gap: float
    error: float
    multipliers: Array | None = None


class Iterate(ABC):
    """A point with the solver for its steps, and the scales that make its errors free of units.

    Its kinds differ in what they take for unknowns. All methods are collective.

    Attributes:
        bounds: The box of the constraints' values.
        values: Those values at the point.
        cost: The objective there.
        residual: That of the optimality conditions without the bounds, as `system` takes it.
        multipliers: The force of the bounds on each value, positive at an upper one.
        active_multipliers: The same, with zeros for the bounds that the last step showed inactive.
        penalty: That on each value in the last step.
        predictor: That step's predictor, if it had one.
        is_descending: Whether that step has made headway that the residual need not show.
    """

    values: Array
    cost: float
    residual: Array
    predictor: Array | None = None
    is_descending = False

    def __init__(
        self, comm: MPI.Comm, bounds: Array, system: KKTSystem, tuning: InteriorPointTuning
    ) -> None:
        self.comm = comm
        self.bounds = bounds
        self.system = system
        self.tuning = tuning
        self.multipliers = self.active_multipliers = self.penalty = np.zeros(bounds.shape[1])

    def free_steps(self) -> Iterator[float]:
        """Step without a barrier for as long as no bound matters, and yield each residual."""
        return iter(())

    @abstractmethod
    def start(self) -> PathStart:
        """Move to the point at which the barrier begins."""

    @abstractmethod
    def move(self, step: Array) -> None:
        """Add a step to the unknowns."""

    @abstractmethod
    def sizes(self) -> Array:
        """Return the size that each value is measured against."""

    @abstractmethod
    def energy(self) -> float:
        """Return the size that the duality gap is measured against."""

    @abstractmethod
    def margins(self, error: float) -> Array:
        """Return what to add to each first slack, if the controls have a relative error."""

    @abstractmethod
    def caps(self, multipliers: Array) -> Array:
        """Return the greatest penalty on each value, under some multipliers."""

    def restart(self) -> Array:
        """Prepare for a new start after the steps have jammed, and return its margins."""
        return np.maximum(self.margins(1.0), 2 * self.violation() * self.sizes())

    def linearize(self, multipliers: Array) -> None:  # noqa: B027
        """Give the system the derivatives at the point, if they change."""

    def least_gap(self) -> float:
        """Return the gap below which the next step is not to aim."""
        return 0.0

    def trusted(self, step: Array, length: float, gap: float) -> float:
        """Return how much of a step's length to take, at some duality gap."""
        return length

    def predicted_error(self, predictor: Array, gap: float) -> float:
        """Return the relative error that a step toward a zero gap shows, at a relative gap."""
        return 0.0

    def confirmed(self, residual: float) -> float:
        """Return a residual that is within the tolerance, or else the true one."""
        return residual

    def weaken_proximal_terms(self) -> None:  # noqa: B027
        """Let later steps go further along what the problem hardly determines."""

    def require_feasible(self, last_step: Array) -> None:  # noqa: B027
        """Raise `Conflict` if the multipliers, or their last step, are a Farkas certificate."""

    def violation(self) -> float:
        """Return the greatest excess of a value over its bounds, relative to its size."""
        return max_norm(self.comm, excess(self.values, self.bounds) / self.sizes())

    def newton(self, penalty: Array, force: Array, rtol: float) -> NewtonSolution:
        """Return the step under a penalty and a force of one's own, in place of the barrier's."""
        self.system.update(penalty)
        return self.system.solve(self.residual, force, np.zeros_like(force), rtol)
