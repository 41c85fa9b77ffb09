"""What Newton's method needs of a problem whose state equation it linearises."""

from abc import ABC, abstractmethod

from mpi4py import MPI

import numpy as np

from wgocp.core.arrays import Array, global_any
from wgocp.core.errors import LinearSolveError
from wgocp.methods.interface import Progress, Result, Start
from wgocp.methods.state_adjoint.conforming import ROUGH
from wgocp.optimize.options import SolverOptions

_LARGEST = np.sqrt(np.finfo(float).max)  # A load beyond this has no norm.


class LinearizedEquation(ABC):
    """A state equation R(y) = B u, with A = R′ at a base state. All methods are collective.

    Arrays cover the owned unknowns of the state. A load is zero where that has a Dirichlet value.

    Attributes:
        base: The state at which it is linearised.
    """

    comm: MPI.Comm
    base: Array

    @abstractmethod
    def linearize(self, y: Array, adjoint: Array | None = None, convex: bool = True) -> None:
        """Move the base, as `Model.linearize` does."""

    @abstractmethod
    def remainder(self, y: Array) -> Array:
        """Return the load N = R(y) − R(base) − A (y − base)."""

    @abstractmethod
    def apply(self, change: Array) -> Array:
        """Return the load of a change in the state, whose Dirichlet values are left out."""

    @abstractmethod
    def solve(self, load: Array, rtol: float, transposed: bool = False) -> Array:
        """Return the change in the state that a load gives, or that in the adjoint."""

    @abstractmethod
    def name_greatest(self, values: Array) -> str:
        """Name the place of the greatest value."""

    def response(self, load: Array, transposed: bool = False) -> Array:
        """Solve to two digits. If that fails, the result is infinite."""
        if not global_any(self.comm, ~(abs(load) < _LARGEST)):
            try:
                return np.nan_to_num(self.solve(load, ROUGH, transposed), nan=np.inf)
            except LinearSolveError:
                pass
        return np.full_like(load, np.inf)


class LinearizedProblem(LinearizedEquation):
    """A control problem with such an equation, whose cost may hold the equation's curvature C."""

    @abstractmethod
    def minimize(
        self, options: SolverOptions, margin: float, start: Start | None, progress: Progress
    ) -> Result:
        """Solve it, with the bounds on the state widened by a margin."""

    @abstractmethod
    def gradients(self, y: Array, u: Array) -> tuple[Array, Array]:
        """Return the gradients of the cost without C, by the state and by the control."""

    @abstractmethod
    def curvature(self, y: Array) -> Array:
        """Return C (y − base)."""

    @abstractmethod
    def adjoint_remainder(self, y: Array, p: Array) -> Array:
        """Return (R′(y) − A)ᵀ p."""

    @abstractmethod
    def norm(self, values: Array) -> float:
        """Return the root mean square of a state or an adjoint."""
