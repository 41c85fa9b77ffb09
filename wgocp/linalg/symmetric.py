"""A symmetric matrix of which each rank keeps only the upper triangle of its own block.

That takes half the memory of PETSc's general matrix, and half the work in each product. What joins
one rank to the others is little, and is left to PETSc.

The `damping` of the sweeps is a form of the ℓ¹ smoothers of Baker, Falgout, Kolev and Yang,
"Multigrid smoothers for ultraparallel computing" (2011).
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Self

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse
from petsc4py import PETSc
from scipy.sparse import csr_array

from wgocp.core.arrays import Array, Mask
from wgocp.core.parallel import collective
from wgocp.linalg.kernels import Kernels
from wgocp.linalg.matrices import (
    add,
    blocks_of,
    diagonal_of,
    from_rows,
    galerkin,
    gram,
    multiply,
    product,
    shell_matrix,
    submatrix,
    transpose,
)


class SymmetricMatrix:
    """A symmetric matrix, for products and sweeps with any diagonal. All of it is collective.

    Attributes:
        comm: The ranks that share it.
    """

    def __init__(
        self, comm: MPI.Comm, kernels: Kernels, upper: csr_array, coupling: PETSc.Mat | None
    ) -> None:
        """Take this rank's triangle, and on several ranks a matrix of the entries between them."""
        self.comm = comm
        self._kernels = kernels
        self._upper = upper
        self._coupling = coupling
        self._size = upper.shape[0]

    @classmethod
    def sum_of(
        cls,
        comm: MPI.Comm,
        matrices: Sequence[tuple[PETSc.Mat, float]],
        squares: Sequence[tuple[PETSc.Mat, Array]] = (),
    ) -> Self:
        """Return a sum of symmetric matrices times factors, and of terms Bᵀ diag(weights) B.

        A matrix with the factor zero makes room for `add`.
        """
        first_matrix, _ = [*matrices, *squares][0]
        size = first_matrix.getLocalSize()[1]
        kernels = Kernels(comm)
        matrices = list(matrices)
        pairs = []
        coupling = None
        for rows, weights in squares:
            own, others = blocks_of(rows)
            is_shared = np.diff(others.indptr) > 0
            left = own.T.tocsr()
            left.data *= (weights * ~is_shared)[left.indices]
            pairs.append((left, own))
            if comm.size > 1:
                matrices.append((gram(rows, weights * is_shared), 1.0))
        for matrix, factor in matrices:
            own, others = blocks_of(matrix)
            places = np.arange(size + 1, dtype=PETSc.IntType)
            scaling = csr_array((np.full(size, factor), places[:-1], places), own.shape)
            pairs.append((scaling, own))
            if comm.size > 1:
                coupling = _plus(coupling, from_rows(comm, others * factor, size))
        with collective(comm):
            upper = kernels.sum_of_products(size, pairs)
        return cls(comm, kernels, upper, coupling)

    def add(self, matrix: PETSc.Mat, factor: float) -> None:
        """Add a multiple of a matrix for which there is room."""
        own, others = blocks_of(matrix)
        places = np.empty(self._size, PETSc.IntType)
        self._kernels("add_within", self._upper, own, float(factor), places)
        if self._coupling is not None:
            _plus(self._coupling, from_rows(self.comm, factor * others, self._size))
        vars(self).pop("_damping", None)

    @property
    def diagonal(self) -> Array:
        """Its own diagonal."""
        return 2 * self._upper.data[self._upper.indptr[:-1]]

    @diagonal.setter
    def diagonal(self, values: Array) -> None:
        self._upper.data[self._upper.indptr[:-1]] = values / 2

    def multiply(self, diagonal: Array, x: Array) -> Array:
        """Return the product with a vector."""
        y = np.zeros(len(x)) if self._coupling is None else multiply(self._coupling, x)
        self._kernels("add_product", self._upper, diagonal, np.ascontiguousarray(x), y)
        return y

    def sweep(self, diagonal: Array, b: Array, x: Array) -> None:
        """Do a symmetric Gauss–Seidel sweep in place, with other ranks' unknowns as they were."""
        rest = b.copy()
        self._subtract_ignored(rest, x)
        self._kernels("sweep", self._upper, self._damped(diagonal), rest, x)

    def sweep_from_zero(self, diagonal: Array, b: Array) -> tuple[Array, Array]:
        """Return the result of such a sweep from x = 0, and its residual."""
        x = np.empty_like(b)
        residual = b.copy()
        self._kernels("sweep_from_zero", self._upper, self._damped(diagonal), residual, x)
        self._subtract_ignored(residual, x)
        return x, residual

    def galerkin(self, prolongation: PETSc.Mat) -> PETSc.Mat:
        """Return PᵀAP as T + Tᵀ, where T takes half the work because it sees half of A."""
        own, others = blocks_of(prolongation)
        if self._coupling is None:
            half = from_rows(self.comm, self._kernels.galerkin(self._upper, own), own.shape[1])
            return _plus(transpose(half), half)

        # Here the coarse functions are numbered locally: this rank's, and then the others'.
        foreign = np.unique(others.indices)
        count = own.shape[1]
        numbers = np.concatenate([np.arange(*prolongation.getOwnershipRangeColumn()), foreign])
        local = scipy.sparse.hstack([own, others[:, foreign]], format="csr")
        own_half = self._kernels.galerkin(self._upper, local)
        rows, to_global = (
            from_rows(self.comm, _renumbered(each, numbers, others.shape[1]), count)
            for each in (own_half, scipy.sparse.eye_array(len(numbers), format="csr"))
        )
        half = product(transpose(to_global), rows)
        add(half, self._across(prolongation), 0.5, within_pattern=False)
        return _plus(transpose(half), half)

    def energies(self, functions: PETSc.Mat) -> Array:
        """Return the diagonal of PᵀAP."""
        own, others = blocks_of(functions)
        energies = self._kernels.energies(self._upper, own)
        if self._coupling is None:
            return energies
        foreign = np.unique(others.indices)
        of_foreign = self._kernels.energies(self._upper, others[:, foreign])
        parts = (of_foreign, foreign, [0, len(foreign)])
        row = from_rows(self.comm, csr_array(parts, (1, others.shape[1])), own.shape[1])
        energies += multiply(row, np.ones(1), transposed=True)
        return energies + diagonal_of(self._across(functions))

    def restricted(self, kept: Mask) -> Self:
        """Return the matrix of some of the unknowns."""
        coupling = None if self._coupling is None else submatrix(self._coupling, kept, kept)
        chosen = np.flatnonzero(kept)
        return type(self)(self.comm, self._kernels, self._upper[chosen][:, chosen], coupling)

    def rows(self, kept: Mask) -> PETSc.Mat:
        """Return some rows as a matrix of PETSc's."""
        chosen = np.flatnonzero(kept)
        upper = self._upper
        above = upper if kept.all() else upper[chosen]
        beside = upper if kept.all() else upper[:, chosen]
        # A sum of SciPy's would drop the zeros, and with them room that others count on.
        both = scipy.sparse.hstack([beside.T.tocsr(), above], format="csr")
        first = 0 if self._coupling is None else self._coupling.getOwnershipRange()[0]
        shape = (len(chosen), self.comm.allreduce(self._size))
        columns = first + both.indices % max(self._size, 1)
        own = csr_array((both.data, columns, both.indptr), shape)
        matrix = from_rows(self.comm, own, self._size, consume=True)
        return matrix if self._coupling is None else _plus(matrix, submatrix(self._coupling, kept))

    def as_shell(self, diagonal: Array) -> PETSc.Mat:
        """Return a PETSc matrix that Krylov methods can multiply with."""
        return shell_matrix(self.comm, self._size, partial(self.multiply, diagonal))

    def _across(self, functions: PETSc.Mat) -> PETSc.Mat:
        """Return the part of PᵀAP that comes from the entries between ranks."""
        used = np.diff(blocks_of(self._coupling)[1].indptr) > 0
        return galerkin(submatrix(self._coupling, used, used), submatrix(functions, used))

    @cached_property
    def _damping(self) -> Array:
        return damping(self._coupling, self.diagonal)

    def _damped(self, diagonal: Array) -> Array:
        return diagonal + self._damping if self.comm.size > 2 else diagonal

    def _subtract_ignored(self, b: Array, x: Array) -> None:
        """Subtract (A − M) x from b, where M is the damped local block that the sweeps relax."""
        if self._coupling is not None:
            b -= multiply(self._coupling, x)
        if self.comm.size > 2:
            b += self._damping * x


def damping(matrix: PETSc.Mat, diagonal: Array) -> Array:
    """Return what to add to the diagonal so that sweeps on all ranks at once converge. Collective.

    Each rank ignores the changes that the others make. Two ranks can afford that, but three that
    meet can overshoot. Half the ℓ¹ norm of the ignored entries, suitably scaled, prevents it.
    """
    root = np.sqrt(abs(diagonal))
    if matrix.comm.size <= 2:
        return np.zeros_like(root)
    ignored = from_rows(matrix.comm.tompi4py(), abs(blocks_of(matrix)[1]), len(root))
    return root * multiply(ignored, 1 / root) / 2


def _renumbered(rows: csr_array, numbers: npt.NDArray, columns: int) -> csr_array:
    return csr_array((rows.data, numbers[rows.indices], rows.indptr), (rows.shape[0], columns))


def _plus(matrix: PETSc.Mat | None, other: PETSc.Mat) -> PETSc.Mat:
    """Return the sum, which unlike that of `matrices.plus` is one of the two, changed in place."""
    if matrix is None:
        return other
    add(matrix, other, within_pattern=False)
    return matrix
