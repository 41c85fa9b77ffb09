"""PETSc matrices acting on NumPy arrays, each of which holds a rank's own part of a vector."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from wgocp.core.arrays import Array, Mask
from wgocp.core.lifetime import Context

_PETSC = ctypes.CDLL(PETSc.__file__)


def call_petsc(name: str, handle: ctypes.c_void_p, *outputs: Any) -> None:
    """Call a function of PETSc's C interface that petsc4py lacks, with outputs by reference."""
    if code := getattr(_PETSC, name)(handle, *map(ctypes.byref, outputs)):
        raise PETSc.Error(code)


@contextmanager
def as_vec(array: Array, comm: MPI.Comm | PETSc.Comm) -> Iterator[PETSc.Vec]:
    """View an array as a PETSc vector. Collective."""
    vec = PETSc.Vec().createWithArray(array, size=(len(array), None), comm=comm)
    try:
        yield vec
    finally:
        vec.destroy()


def multiply(matrix: PETSc.Mat, x: Array | Mask, transposed: bool = False) -> Array:
    """Return the product of a matrix, or of its transpose, with a vector. Collective."""
    y = np.empty(matrix.getLocalSize()[transposed])
    with as_vec(np.asarray(x, float), matrix.comm) as source, as_vec(y, matrix.comm) as target:
        (matrix.multTranspose if transposed else matrix.mult)(source, target)
    return y


def multiply_rows(matrix: PETSc.Mat, rows: Array) -> Array:
    """Return `multiply` of each row of an array. Collective.

    PETSc's own product with a dense matrix crashes on a rank that has none of its rows.
    """
    products = np.empty((len(rows), matrix.getLocalSize()[0]))
    x, y = matrix.createVecs()
    for source, target in zip(rows, products, strict=True):
        x.array[:] = source
        matrix.mult(x, y)
        target[:] = y.array_r
    x.destroy()
    y.destroy()
    return products


def apply(pc: PETSc.PC, b: Array) -> Array:
    """Return what a preconditioner makes of a vector. Collective."""
    x = np.empty_like(b)
    with as_vec(b, pc.comm) as source, as_vec(x, pc.comm) as target:
        pc.apply(source, target)
    return x


def diagonal_of(matrix: PETSc.Mat) -> Array:
    """Return the diagonal of a square matrix. Collective."""
    diagonal = np.empty(matrix.getLocalSize()[0])
    with as_vec(diagonal, matrix.comm) as vec:
        matrix.getDiagonal(vec)
    return diagonal


def set_diagonal(matrix: PETSc.Mat, diagonal: Array) -> None:
    """Overwrite the diagonal of a square matrix. Collective."""
    with as_vec(diagonal, matrix.comm) as vec:
        matrix.setDiagonal(vec)


def scale_rows(matrix: PETSc.Mat, factors: Array) -> PETSc.Mat:
    """Scale the rows of a matrix in place, and return it. Collective."""
    with as_vec(factors, matrix.comm) as vec:
        matrix.diagonalScale(vec)
    return matrix


def map_entries(matrix: PETSc.Mat, function: Callable[[Array], Array]) -> PETSc.Mat:
    """Return the matrix whose stored entries are a function of those of another. Collective."""
    rows = own_rows(matrix)
    rows.data = function(rows.data)
    return from_rows(matrix.comm, rows, matrix.getLocalSize()[1])


def diagonal_matrix(comm: MPI.Comm, diagonal: Array) -> PETSc.Mat:
    """Return a diagonal AIJ matrix, in which zeros are stored too. Collective."""
    return block_diagonal(comm, diagonal[:, None, None])


def block_diagonal(comm: MPI.Comm, blocks: Array) -> PETSc.Mat:
    """Return the matrix that has square blocks of one size along its diagonal. Collective."""
    count, size, _ = blocks.shape
    first = sum(comm.allgather(count * size)[: comm.rank])
    columns = first + np.arange(count * size).reshape(count, 1, size).repeat(size, axis=1)
    starts = size * np.arange(count * size + 1)
    csr = (starts.astype(PETSc.IntType), columns.astype(PETSc.IntType).ravel(), blocks.ravel())
    return PETSc.Mat().createAIJ(((count * size, None), (count * size, None)), csr=csr, comm=comm)


def mix_rows(matrix: PETSc.Mat, blocks: Array) -> PETSc.Mat:
    """Return `block_diagonal` times a matrix, in place if the blocks are numbers. Collective."""
    if blocks.shape[1] == 1:
        return scale_rows(matrix, np.ascontiguousarray(blocks.ravel()))
    return product(block_diagonal(matrix.comm.tompi4py(), blocks), matrix)


def multiply_blocks(blocks: Array, x: Array) -> Array:
    """Return the product of a block diagonal with this rank's part of a vector."""
    return np.einsum("cij,cj->ci", blocks, x.reshape(blocks.shape[:2])).ravel()


def add(
    matrix: PETSc.Mat, other: PETSc.Mat, factor: float = 1.0, within_pattern: bool = True
) -> None:
    """Add a multiple of another matrix in place. By default it has no new entries. Collective."""
    structure = PETSc.Mat.Structure
    matrix.axpy(factor, other, structure.SUBSET if within_pattern else structure.DIFFERENT)


def submatrix(matrix: PETSc.Mat, rows: Mask, columns: Mask | None = None) -> PETSc.Mat:
    """Copy some rows, and some or all columns. Each stays on its rank. Collective."""

    def index_set(mask: Mask, first: int) -> PETSc.IS:
        indices = (first + np.flatnonzero(mask)).astype(PETSc.IntType)
        return PETSc.IS().createGeneral(indices, comm=matrix.comm)

    kept = None if columns is None else index_set(columns, matrix.getOwnershipRangeColumn()[0])
    return matrix.createSubMatrix(index_set(rows, matrix.getOwnershipRange()[0]), kept)


def transpose(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return the transpose as a new matrix. Collective."""
    return matrix.transpose(PETSc.Mat())


def product(left: PETSc.Mat, right: PETSc.Mat) -> PETSc.Mat:
    """Return a product, without the factors and workspace that PETSc keeps with it. Collective."""
    result = left @ right
    call_petsc("MatProductClear", ctypes.c_void_p(result.handle))
    return result


def gram(matrix: PETSc.Mat, weights: Array) -> PETSc.Mat:
    """Return Bᵀ diag(weights) B for a matrix B and weights that are not negative. Collective."""
    used = weights > 0
    rows = scale_rows(submatrix(matrix, used), np.sqrt(weights[used]))
    return product(transpose(rows), rows)  # On several ranks, far faster than transposeMatMult.


def from_rows(comm: MPI.Comm, rows: scipy.sparse.csr_array, own_columns: int) -> PETSc.Mat:
    """Make a matrix of each rank's rows, which have global column indices. Collective."""
    rows.sum_duplicates()
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    return PETSc.Mat().createAIJ(((rows.shape[0], None), (own_columns, None)), csr=csr, comm=comm)


def own_rows(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    """Copy this rank's rows of a matrix, with global column indices."""
    shape = (matrix.getLocalSize()[0], matrix.getSize()[1])
    return scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape=shape)


class Shell(Context):
    """A function of arrays, as the context of a Python matrix or of a Python preconditioner."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function

    def mult(self, _: PETSc.Mat | PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the function of x."""
        y.array[:] = self._function(x.array_r)

    apply = mult


def shell_matrix(comm: MPI.Comm, size: int, function: Callable[[Array], Array]) -> PETSc.Mat:
    """Return the square matrix of a linear function, with `size` rows on this rank. Collective."""
    return PETSc.Mat().createPython(((size, None), (size, None)), Shell(function), comm).setUp()
