"""The Hessian of a cost divided by β, which follows β without being assembled again."""

import numpy as np
from petsc4py import PETSc

from wgocp.discretization.effort import Effort
from wgocp.discretization.spaces import Spaces
from wgocp.discretization.terms import Functional, LeastSquares, Term
from wgocp.solvers.lifetime import release_memory
from wgocp.solvers.linalg import add, diagonal_of, largest

_MOST_CANCELLATION = 1e6


class Hessian:
    """The effort's Hessian, plus those of the other terms over β. All of it is collective.

    Attributes:
        others: The Hessians of the other terms, which are far sparser than the effort's.
        sampled: The diagonal of those on points, curves and cut cells, relative to the effort's.
    """

    def __init__(self, spaces: Spaces, effort: Effort, others: list[Term], fit: bool) -> None:
        """Assemble the terms. If they `fit`, they couple no unknowns that the effort does not."""
        self._comm, self._effort, self._fit = spaces.comm, effort, fit
        self._matrix = self._of_effort()
        self._factor = self._greatest_factor = 0.0
        own = diagonal_of(self._matrix)
        self.others: list[PETSc.Mat] = []
        self.sampled, self._relative = np.zeros_like(own), np.zeros_like(own)
        for term in others:
            for matrix in term.hessians():
                self.others.append(matrix)
                self._relative += (diagonal := abs(diagonal_of(matrix)) / own)
                self.sampled += diagonal * isinstance(term, LeastSquares)

    def at(self, beta: float) -> PETSc.Mat:
        """Return the matrix for a price β. It is the one of earlier calls, changed in place."""
        cancellation = self._greatest_factor * self._relative / (1 + self._relative / beta)
        if largest(self._comm, cancellation) > _MOST_CANCELLATION:  # Only rounding would be left.
            self._matrix = self._of_effort()
            self._factor = self._greatest_factor = 0.0
        if change := 1 / beta - self._factor:
            for matrix in self.others:
                add(self._matrix, matrix, change, within_pattern=self._fit)
        self._factor, self._greatest_factor = 1 / beta, max(1 / beta, self._greatest_factor)
        return self._matrix

    def _of_effort(self) -> PETSc.Mat:
        (matrix,) = self._effort.terms["control"].hessians()
        if isinstance(stabilizer := self._effort.terms.get("stabilizer"), Functional):
            stabilizer.add_hessian(matrix)
        release_memory(self._comm)
        return matrix
