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


class Linearization(ABC):
    """An equation R(y, u) = 0 as Newton's method sees it, with A = ∂R/∂y at a base.

    All methods are collective. A state covers the owned nodes. A load is zero where the state has
    a Dirichlet value.

    Attributes:
        base: The state at which it is linearised.
        base_control: The controls there. R is linear in all but those of a transfer.
    """

    base: Array
    base_control: Array

    def __init__(self, model: Model) -> None:
        self.model = model
        self.comm = model.spaces.comm

    @abstractmethod
    def linearize(self, y: Array, u: Array | None = None) -> None:
        """Move the base. Without controls, it gets those that are nearest to rest.

        Raises:
            InputError: If the equation is not defined or not elliptic there.
        """

    @abstractmethod
    def linear_state(self, u: Array) -> Array:
        """Return the state that some controls give in the linearised equation.

        Raises:
            InputError: If they determine none.
        """

    @abstractmethod
    def remainder(self, y: Array, u: Array) -> Array:
        """Return the load N by which R differs from its linearisation."""

    @abstractmethod
    def load_of(self, change: Array) -> Array:
        """Return A times a change in the state, whose Dirichlet values are left out."""

    @abstractmethod
    def name_greatest(self, values: Array) -> str:
        """Name the place of the greatest value of a state."""

    def response(self, load: Array, transposed: bool = False) -> Array:
        """Solve with A or its transpose to two digits. If that fails, the result is infinite."""
        if not global_any(self.comm, ~(abs(load) < _LARGEST)):
            with suppress(LinearSolveError):
                return np.nan_to_num(self._solve(load, transposed), nan=np.inf)
        return np.full_like(load, np.inf)

    @abstractmethod
    def _solve(self, load: Array, transposed: bool) -> Array:
        """Do so, or raise `LinearSolveError`."""


class Dynamics(Linearization):
    """The state equation of a whole problem. In time, a state has both stages of every step.

    A linear equation is its own linearisation, so it needs only `equation` and `linear_state`.
    """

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
    def state_of(self, u: Array) -> Array:
        """Return the true state of some controls. A steady equation moves its base there.

        Raises:
            ConvergenceError: If none is found.
        """

    @abstractmethod
    def restart(self) -> None:
        """Linearise at the state from which Newton's method starts if it is given none."""

    @abstractmethod
    def linearize(
        self, y: Array, u: Array | None = None, adjoint: Array | None = None, convex: bool = True
    ) -> None:
        """Move the base, and with an adjoint p take the curvature C = −p·R″ or its convex part."""

    @abstractmethod
    def damp(self, weight: float) -> None:
        """Add a multiple of the identity to the block of C for the state, until the base moves."""

    @abstractmethod
    def adjoint_remainder(self, y: Array, u: Array, p: Array) -> Array:
        """Return (∂R/∂y − A)ᵀ p."""

    @abstractmethod
    def control_slopes(self, y: Array, p: Array) -> Array:
        """Return −(∂R/∂u)ᵀ p for the controls of a transfer, and zero for the others."""

    @abstractmethod
    def curvature_forces(self, y: Array, u: Array) -> tuple[Array, Array]:
        """Return both parts of C times the way from the base to a point."""

    @abstractmethod
    def norm(self, values: Array) -> float:
        """Return the root mean square of a state or an adjoint."""

    def instability(self) -> list[str]:
        """Return a warning if the base is a state that its controls would not lead to."""
        return []

    def load_of(self, change: Array) -> Array:
        """Multiply by the matrix of the `equation`."""
        return self.extend(self.equation.apply(self.restrict(change)))

    def _solve(self, load: Array, transposed: bool) -> Array:
        return self.extend(self.equation.solve(self.restrict(load), ROUGH, transposed))
