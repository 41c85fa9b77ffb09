"""Minimise f(x) subject to R(x) = 0 and lower ≤ c(x) ≤ upper, where x = (y, u).

R determines the state y for any controls u. All three functions are smooth, and none need be linear
or convex. Each rank holds its part of y, and then its part of u.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from mpi4py import MPI

import numpy.typing as npt
from petsc4py import PETSc

from wgocp.core.arrays import Array, Mask
from wgocp.core.errors import LinearSolveError


class NoState(LinearSolveError):
    """No state was found for some controls. The message says why."""


class FirstOrder(NamedTuple):
    """The first derivatives of f, R and c."""

    gradient: Array
    equation: PETSc.Mat
    rows: PETSc.Mat


class RowKinds(NamedTuple):
    """What is known of each entry of c.

    Attributes:
        group: The number of its constraint. The values of one constraint have one unit.
        is_dense: Whether it depends on much of x.
        is_control: Whether it is an entry of u.
    """

    group: npt.NDArray
    is_dense: Mask
    is_control: Mask


class ControlKinds(NamedTuple):
    """What is known of each entry of u.

    Attributes:
        group: The number of its field. The entries of one field have one unit.
        weights: Its share of that field, which add up to one.
        box: The bounds that the rows put on it. R and f need not be defined beyond them.
        pattern: Erratic numbers of size one, which do not depend on the ranks.
    """

    group: npt.NDArray
    weights: Array
    box: Array
    pattern: Array


class SmoothProgram(ABC):
    """Such a programme. All methods are collective.

    Attributes:
        states: The length of this rank's part of y.
        bounds: The box of c.
        has_constant_slope: Whether R is affine in x.
    """

    comm: MPI.Comm
    states: int
    bounds: Array
    rows: RowKinds
    controls: ControlKinds
    has_constant_slope: bool

    @abstractmethod
    def solved(self, x: Array) -> Array:
        """Return x with the state of its controls, for which its own is a guess.

        Raises:
            NoState: If none is found.
        """

    @abstractmethod
    def values(self, x: Array) -> tuple[float, Array]:
        """Return f and c, which may be NaN."""

    @abstractmethod
    def linearize(self, x: Array) -> FirstOrder:
        """Return the slopes at x, which the two methods below refer to from now on."""

    @abstractmethod
    def response(self, loads: Array, transposed: bool = False) -> Array:
        """Solve with ∂R/∂y or its transpose, for each row of `loads`."""

    @abstractmethod
    def neighbours(self) -> PETSc.Mat:
        """Return a square matrix of stored zeros, where unknowns of y are likely to meet."""

    @abstractmethod
    def hessian(self, adjoint: Array, multipliers: Array) -> PETSc.Mat:
        """Return that of the Lagrangian f + adjoint · R + multipliers · c."""
