"""What constraint generation needs of the reduced Hessian Sᵀ H₀₀ S + H₁₁, or of a stand-in."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np
import numpy.typing as npt

from wgocp.core.arrays import Array, global_any, offset
from wgocp.optimize.constraints import Constraints


class Subproblem(NamedTuple):
    """Minimise gradient·d + ½ dᵀH d for d in a box, with rows·d ≤ limits.

    Attributes:
        room: That box.
        start: A guess of d.
        forces: A guess of the rows' multipliers.
        controls: Those that d changes.
        size: That of the outputs.
        error: The error that will do, relative to those two.
    """

    gradient: Array
    room: Array
    limits: Array
    start: Array
    forces: Array
    controls: Array
    size: float
    error: float


class ReducedModel(Protocol):
    """The reduced Hessian and some rows, or stand-ins for them, with a solver for their programmes.

    A row is the derivative of an output by the controls, times a sign. Vectors over u are shared
    among the ranks, and those over rows are whole on each. All methods are collective, and raise
    `LinearSolveError` if the problem does not suit the model.

    Attributes:
        diagonal: The diagonal of that Hessian.
        is_cheap: Whether its effects and its rows take no solves.
        first_error: The `Subproblem.error` that saves time while rows are missing, or zero.
    """

    diagonal: Array
    is_cheap: bool
    first_error: float

    def effect(self, d: Array) -> Array:
        """Return S d at the nodes."""

    def slope(self, forces: Array) -> Array:
        """Return Sᵀ forces, for forces on the whole state."""

    def times(self, d: Array) -> Array:
        """Return the product of the Hessian with d."""

    def hold_nodes(self, nodes: npt.NDArray, signs: Array) -> None:
        """Add a row for each rank's nodes in turn, which count through all steps."""

    def hold_rows(self, steps: npt.NDArray, numbers: npt.NDArray, signs: Array) -> None:
        """Add each rank's general rows in turn, given the step of each and its number there."""

    def on_controls(self, forces: Array) -> Array:
        """Return the sum of the rows, each times its force."""

    def magnitudes(self, forces: Array) -> Array:
        """Return the sum of the absolute values of those terms."""

    def minimize(self, task: Subproblem) -> tuple[Array | None, Array]:
        """Return the step d and the multipliers of the rows.

        If there is no such step, d is `None`, and the multipliers may be a Farkas certificate.
        """


class DenseRows(ABC):
    """The part of a steady `ReducedModel` that keeps this rank's columns of its rows."""

    first_error = 0.0

    def __init__(self, constraints: Constraints) -> None:
        self._constraints = constraints
        self._comm = constraints.comm
        self._rows = np.empty((0, constraints.controls))

    def slope(self, forces: Array) -> Array:
        """Return Sᵀ forces."""
        return self._pull_back(forces[None])[0]

    def hold_nodes(self, nodes: npt.NDArray, signs: Array) -> None:
        """Add the rows of S for each rank's nodes in turn."""
        self._add(self._at_nodes(nodes), signs)

    def hold_rows(self, steps: npt.NDArray, numbers: npt.NDArray, signs: Array) -> None:
        """Add C_y S + C_u for each rank's general rows in turn."""
        first = offset(self._comm, self._constraints.rows)
        numbers = np.concatenate(self._comm.allgather(first + numbers))
        on_state, rows, _ = self._constraints.dense_rows(0, numbers)
        if global_any(self._comm, on_state):
            rows += self._pull_back(on_state)
        self._add(rows, signs)

    def on_controls(self, forces: Array) -> Array:
        """Return the sum of the rows, each times its force."""
        return forces @ self._rows

    def magnitudes(self, forces: Array) -> Array:
        """Return the sum of the absolute values of those terms."""
        return forces @ abs(self._rows)

    @abstractmethod
    def _at_nodes(self, nodes: npt.NDArray) -> Array:
        """Return the rows of S for each rank's nodes in turn."""

    @abstractmethod
    def _pull_back(self, forces: Array) -> Array:
        """Apply Sᵀ to each row."""

    def _add(self, rows: Array, signs: Array) -> None:
        signs = np.concatenate(self._comm.allgather(signs))
        self._rows = np.vstack([self._rows, signs[:, None] * rows])
