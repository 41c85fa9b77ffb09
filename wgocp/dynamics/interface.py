"""What the rest of wgocp needs of a state equation, steady or in time."""

from abc import ABC, abstractmethod
from contextlib import suppress

import numpy as np
import numpy.typing as npt

from wgocp.core.arrays import Array, global_any
from wgocp.core.errors import LinearSolveError
from wgocp.fem.model import Model
from wgocp.optimize.equation import ROUGH, LinearEquation

_LARGEST = np.sqrt(np.finfo(float).max)  # A load beyond this has no norm.


class Dynamics(ABC):
    """A state equation R(y) = B u, with A = R′ at a base state. All methods are collective.

    A state covers the owned nodes, and in time both stages of every step. A load is zero where the
    state has a Dirichlet value. A linear equation is its own linearisation, so it needs only
    `equation` and `linear_state`.

    Attributes:
        base: The state at which it is linearised.
    """

    base: Array

    def __init__(self, model: Model) -> None:
        self.model = model
        self.comm = model.spaces.comm

    @property
    @abstractmethod
    def equation(self) -> LinearEquation:
        """The equation as it is linearised now, in the form that the optimisers take."""

    @abstractmethod
    def restrict(self, values: npt.NDArray) -> npt.NDArray:
        """Return a load or a change in the state as a vector of that `equation`."""

    @abstractmethod
    def extend(self, values: npt.NDArray) -> npt.NDArray:
        """Return a vector of that `equation` as a load or a change in the state."""

    @abstractmethod
    def linear_state(self, u: Array) -> Array:
        """Return the state that some controls give in that equation.

        Raises:
            InputError: If they determine none.
        """

    @abstractmethod
    def restart(self) -> None:
        """Linearise at the state from which Newton's method starts if it is given none."""

    @abstractmethod
    def linearize(self, y: Array, adjoint: Array | None = None, convex: bool = True) -> None:
        """Move the base, and with an adjoint p take the curvature C = −p·R″ or its `convex` part.

        Raises:
            InputError: If the equation is not defined or not elliptic there.
        """

    @abstractmethod
    def damp(self, weight: float) -> None:
        """Add a multiple of the identity to C, until the base moves."""

    @abstractmethod
    def remainder(self, y: Array) -> Array:
        """Return the load N = R(y) − R(base) − A (y − base)."""

    @abstractmethod
    def adjoint_remainder(self, y: Array, p: Array) -> Array:
        """Return (R′(y) − A)ᵀ p."""

    @abstractmethod
    def curvature_force(self, y: Array) -> Array:
        """Return C (y − base)."""

    @abstractmethod
    def norm(self, values: Array) -> float:
        """Return the root mean square of a state or an adjoint."""

    @abstractmethod
    def name_greatest(self, values: Array) -> str:
        """Name the place of the greatest value of a state."""

    def instability(self) -> list[str]:
        """Return a warning if the base is a state that its controls would not lead to."""
        return []

    def load_of(self, change: Array) -> Array:
        """Return A times a change in the state, whose Dirichlet values are left out."""
        return self.extend(self.equation.apply(self.restrict(change)))

    def response(self, load: Array, transposed: bool = False) -> Array:
        """Solve with A or its transpose to two digits. If that fails, the result is infinite."""
        if not global_any(self.comm, ~(abs(load) < _LARGEST)):
            with suppress(LinearSolveError):
                solution = self.equation.solve(self.restrict(load), ROUGH, transposed)
                return np.nan_to_num(self.extend(solution), nan=np.inf)
        return np.full_like(load, np.inf)
