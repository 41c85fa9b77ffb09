"""A symmetric matrix together with its coarse spaces."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from wgocp.core.arrays import Array, Mask, global_any
from wgocp.linalg.matrices import diagonal_of, multiply, set_diagonal, submatrix
from wgocp.linalg.splines import Prolongation
from wgocp.linalg.symmetric import SymmetricMatrix

_PATCH_LEVELS = 2  # A patch is a thin band, so that its third level is small enough to factor.


class Zigzags(NamedTuple):
    """Functions with a peak at one vertex, in which multigrid takes a Jacobi step.

    Attributes:
        functions: Each one's values, in the column of the unknown at its vertex.
        relaxation: The factor on that step.
    """

    functions: PETSc.Mat
    relaxation: float


class GridLevel:
    """A Hessian, and the prolongations from the ever coarser spaces below it.

    Unknowns are held on their bounds by a penalty on the diagonal, which spares a copy of the
    matrix. Multigrid needs only its triangle. A matrix of PETSc's is made when one is asked for,
    and `penalised` and `plain` switch that between its two states.

    Attributes:
        prolongations: From each level to the one above it, finest first.
        stiffness: At each unknown, the ratio of terms that a point smoother cannot relax, such as
            a heavily weighted point, to the rest of the diagonal.
        zigzags: On a mesh, the rough functions that a point smoother cannot relax either.
        diagonal: That of the plain matrix.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        matrix: PETSc.Mat | SymmetricMatrix,
        prolongations: Sequence[Prolongation],
        stiffness: Array,
        zigzags: Zigzags | None = None,
    ) -> None:
        self.comm = comm
        self.prolongations = prolongations
        self.stiffness = stiffness
        self.zigzags = zigzags
        self._matrix: PETSc.Mat | None = None
        self._penalty: Array | None = None
        if isinstance(matrix, SymmetricMatrix):
            self.symmetric = matrix
            self.diagonal = matrix.diagonal
        else:
            self._matrix = matrix
            self.diagonal = diagonal_of(matrix)

    def plain(self) -> PETSc.Mat:
        """Return the matrix, free of any penalty. Collective."""
        return self.penalised(None)

    def penalised(self, penalty: Array | None) -> PETSc.Mat:
        """Return the matrix with `penalty` on its diagonal, until the next call. Collective."""
        if self._matrix is None:
            self._matrix = self.symmetric.rows(np.ones(len(self.diagonal), bool))
        if self._penalty is not penalty:
            set_diagonal(self._matrix, self.diagonal + (0 if penalty is None else penalty))
            self._penalty = penalty
        return self._matrix

    @cached_property
    def symmetric(self) -> SymmetricMatrix:
        """The matrix for fast products and sweeps. Collective."""
        return SymmetricMatrix.sum_of(self.comm, [(self.plain(), 1.0)])

    @cached_property
    def stiff(self) -> Mask:
        """The unknowns that a V-cycle has to solve for exactly."""
        return is_stiff(self.stiffness, self.prolongations[0])

    @cached_property
    def stiff_rows(self) -> PETSc.Mat | None:
        """Their rows of the plain matrix, if there are any. Collective."""
        return self.symmetric.rows(self.stiff) if global_any(self.comm, self.stiff) else None

    @cached_property
    def zigzag_energies(self) -> Array:
        """The energy of each of the `zigzags`, and ∞ at the other unknowns. Collective."""
        assert self.zigzags is not None
        energies = self.symmetric.energies(self.zigzags.functions)
        return np.where(energies > 0, energies, np.inf)

    def multiply(self, x: Array) -> Array:
        """Return the product of the plain matrix with a vector. Collective."""
        return self.symmetric.multiply(self.diagonal, x)

    @cached_property
    def coarser(self) -> "GridLevel":
        """The Galerkin projection onto the next coarse space. Collective."""
        prolongation = self.prolongations[0].matrix
        stiffness = coarse_stiffness(prolongation, self.stiffness)
        matrix = self.symmetric.galerkin(prolongation)
        return GridLevel(self.comm, matrix, self.prolongations[1:], stiffness)

    def around(self, marked: Mask) -> Mask:
        """Return the unknowns that share a spline with a marked one. Collective."""
        if not self.prolongations:
            return np.ones_like(marked)
        splines = self.prolongations[0].matrix
        return multiply(splines, multiply(splines, marked.astype(float), transposed=True)) > 0

    def restricted(self, patch: Mask) -> "GridLevel":
        """Return the level that has only the unknowns of a patch. Collective."""
        prolongations = []
        rows = patch
        for prolongation, stranded in self.prolongations[:_PATCH_LEVELS]:
            columns = multiply(prolongation, rows.astype(float), transposed=True) > 0
            matrix = submatrix(prolongation, rows, columns)
            prolongations.append(Prolongation(matrix, stranded[rows]))
            rows = columns
        return GridLevel(
            self.comm, self.symmetric.restricted(patch), prolongations, self.stiffness[patch]
        )


def is_stiff(stiffness: Array, prolongation: Prolongation) -> Mask:
    """Return the unknowns of a level that neither a sweep nor the next level corrects."""
    return (stiffness > 1) | prolongation.stranded


def coarse_stiffness(prolongation: PETSc.Mat, stiffness: Array) -> Array:
    """Return `GridLevel.stiffness` on the next coarser level. Collective.

    That is its mean over each spline, times 2⁴, as a fourth-order term falls by that factor beside
    a term of order zero when the spacing doubles.
    """
    support = multiply(prolongation, np.ones_like(stiffness), transposed=True)
    return 16 * multiply(prolongation, stiffness, transposed=True) / support
