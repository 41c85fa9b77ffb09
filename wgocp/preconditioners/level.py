"""A symmetric matrix together with its coarse spaces."""

from collections.abc import Sequence
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from wgocp.core.arrays import Array, Mask
from wgocp.core.matrices import diagonal_of, multiply, set_diagonal, submatrix
from wgocp.preconditioners.symmetric import SymmetricMatrix

_PATCH_LEVELS = 2  # A patch is a thin band, so that its third level is small enough to factor.


class Level:
    """A Hessian, and the prolongations from the ever coarser spaces below it.

    Unknowns are held on their bounds by a penalty on the diagonal, which spares a copy of the
    matrix. `penalised` and `plain` switch the one PETSc matrix between its two states.

    Attributes:
        prolongations: From each level to the one above it, finest first.
        stiffness: At each unknown, the ratio of terms that a point smoother cannot relax, such as
            a heavily weighted point, to the rest of the diagonal.
        p1_prolongation: On a mesh, the P1 function of each vertex, in the column of its unknown.
        diagonal: That of the plain matrix.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        matrix: PETSc.Mat,
        prolongations: Sequence[PETSc.Mat],
        stiffness: Array,
        p1_prolongation: PETSc.Mat | None = None,
    ) -> None:
        self.comm = comm
        self.prolongations = prolongations
        self.stiffness = stiffness
        self.p1_prolongation = p1_prolongation
        self.diagonal = diagonal_of(matrix)
        self._matrix = matrix
        self._penalty: Array | None = None

    def plain(self) -> PETSc.Mat:
        """Return the matrix, free of any penalty. Collective."""
        if self._penalty is not None:
            set_diagonal(self._matrix, self.diagonal)
            self._penalty = None
        return self._matrix

    def penalised(self, penalty: Array) -> PETSc.Mat:
        """Return the matrix with `penalty` on its diagonal, until the next call. Collective."""
        if self._penalty is not penalty:
            set_diagonal(self._matrix, self.diagonal + penalty)
            self._penalty = penalty
        return self._matrix

    @cached_property
    def symmetric(self) -> SymmetricMatrix:
        """A copy of the matrix for fast products and sweeps. Collective."""
        return SymmetricMatrix(self.comm, self.plain(), self.diagonal)

    @cached_property
    def p1_diagonal(self) -> Array:
        """The energy of each vertex's P1 function, and ∞ at the other unknowns. Collective."""
        energies = self.symmetric.energies(self.p1_prolongation)
        return np.where(energies > 0, energies, np.inf)

    def multiply(self, x: Array) -> Array:
        """Return the product of the plain matrix with a vector. Collective."""
        return self.symmetric.multiply(self.diagonal, x)

    @cached_property
    def coarser(self) -> "Level":
        """The Galerkin projection onto the next coarse space. Collective."""
        prolongation, *others = self.prolongations
        stiffness = coarse_stiffness(prolongation, self.stiffness)
        return Level(self.comm, self.symmetric.galerkin(prolongation), others, stiffness)

    def around(self, marked: Mask) -> Mask:
        """Return the unknowns that share a spline with a marked one. Collective."""
        if not self.prolongations:
            return np.ones_like(marked)
        splines = self.prolongations[0]
        return multiply(splines, multiply(splines, marked.astype(float), transposed=True)) > 0

    def restricted(self, patch: Mask) -> "Level":
        """Return the level that has only the unknowns of a patch. Collective."""
        prolongations, rows = [], patch
        for prolongation in self.prolongations[:_PATCH_LEVELS]:
            columns = multiply(prolongation, rows.astype(float), transposed=True) > 0
            prolongations.append(submatrix(prolongation, rows, columns))
            rows = columns
        matrix = submatrix(self.plain(), patch, patch)
        return Level(self.comm, matrix, prolongations, self.stiffness[patch])


def coarse_stiffness(prolongation: PETSc.Mat, stiffness: Array) -> Array:
    """Carry `Level.stiffness` down a level, where bending costs 2⁴ times less. Collective."""
    support = multiply(prolongation, 1 + 0 * stiffness, transposed=True)
    return 16 * multiply(prolongation, stiffness, transposed=True) / support
