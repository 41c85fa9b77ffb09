"""PETSc matrices acting on NumPy arrays, each of which holds a rank's own part of a vector."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse
from petsc4py import PETSc

from wgocp.core.arrays import Array, Mask, offset
from wgocp.core.lifetime import Context

INDEX = np.ctypeslib.as_ctypes_type(PETSc.IntType)
"""PETSc's integer, as a type of `ctypes`."""

_CHUNK = 2**16  # Entries that fit into the processor's cache.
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


def _act(owner: PETSc.Mat | PETSc.PC, name: str, x: Array | Mask, size: int) -> Array:
    """Call the method of a matrix or a preconditioner that maps one vector to another.

    The owner keeps two vectors for that, since making one sends each rank the sizes of all.
    """
    result = np.empty(size)
    arrays = (np.ascontiguousarray(x, float), result)
    vectors = []
    try:
        for number, array in enumerate(arrays):
            key = f"wgocp_{name}_{number}"
            vec = owner.query(key)
            if vec is None:
                unused = np.empty(len(array))
                vec = PETSc.Vec().createWithArray(unused, (len(array), None), comm=owner.comm)
                owner.compose(key, vec)
            vec.placeArray(array)
            vectors.append(vec)
        getattr(owner, name)(*vectors)
    finally:
        for vec in vectors:
            vec.resetArray()
            vec.destroy()  # This drops our reference, and the owner keeps its own.
    return result


def multiply(matrix: PETSc.Mat, x: Array | Mask, transposed: bool = False) -> Array:
    """Multiply a vector, or each row of an array, by a matrix or its transpose. Collective.

    PETSc's own product with a dense matrix crashes on a rank that has none of its rows.
    """
    name = "multTranspose" if transposed else "mult"
    size = matrix.getLocalSize()[transposed]
    if x.ndim == 1:
        return _act(matrix, name, x, size)
    products = np.empty((len(x), size))
    for row, target in zip(x, products, strict=True):
        target[:] = _act(matrix, name, row, size)
    return products


def apply(pc: PETSc.PC, b: Array, transposed: bool = False) -> Array:
    """Return what a preconditioner, or its transpose, makes of a vector. Collective."""
    return _act(pc, "applyTranspose" if transposed else "apply", b, len(b))


def solution_of(ksp: PETSc.KSP, rhs: Array) -> Array:
    """Return what a solver makes of a right side, from zero. Collective."""
    x = np.zeros(len(rhs))
    with as_vec(np.ascontiguousarray(rhs), ksp.comm) as b, as_vec(x, ksp.comm) as into:
        ksp.solve(b, into)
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
    return from_rows(matrix.comm.tompi4py(), rows, matrix.getLocalSize()[1])


def diagonal_matrix(comm: MPI.Comm, diagonal: Array) -> PETSc.Mat:
    """Return a diagonal AIJ matrix, in which zeros are stored too. Collective."""
    return block_diagonal(comm, diagonal[:, None, None])


def block_diagonal(comm: MPI.Comm, blocks: Array) -> PETSc.Mat:
    """Return the matrix that has square blocks of one size along its diagonal. Collective."""
    count, size, _ = blocks.shape
    first = offset(comm, count * size)
    columns = first + np.arange(count * size).reshape(count, 1, size).repeat(size, axis=1)
    starts = size * np.arange(count * size + 1)
    shape = (count * size, comm.allreduce(count * size))
    rows = scipy.sparse.csr_array((blocks.flatten(), columns.ravel(), starts), shape)
    return from_rows(comm, rows, count * size)


def mix_rows(matrix: PETSc.Mat, blocks: Array) -> PETSc.Mat:
    """Return `block_diagonal(blocks)` times a matrix, in place for 1 × 1 blocks. Collective."""
    if blocks.shape[1] == 1:
        return scale_rows(matrix, np.ascontiguousarray(blocks.ravel()))
    return product(block_diagonal(matrix.comm.tompi4py(), blocks), matrix)


def multiply_blocks(blocks: Array, x: Array) -> Array:
    """Return the product of a block diagonal with this rank's part of a vector."""
    return np.einsum("cij,cj->ci", blocks, x.reshape(blocks.shape[:2])).ravel()


def add(
    matrix: PETSc.Mat, other: PETSc.Mat, factor: float = 1.0, within_pattern: bool = True
) -> None:
    """Add a multiple of another matrix in place. Collective.

    With `within_pattern`, the other matrix must have entries only where this one has them.
    """
    structure = PETSc.Mat.Structure
    arrays = None if within_pattern or matrix.getAttr("__csr__") is None else matrix.getDict()
    matrix.axpy(factor, other, structure.SUBSET if within_pattern else structure.DIFFERENT)
    if arrays is not None and matrix.getAttr("__csr__") is None:
        arrays.clear()  # PETSc has moved to arrays of its own, and forgets those of `from_rows`.


def plus(matrix: PETSc.Mat | None, other: PETSc.Mat, factor: float = 1.0) -> PETSc.Mat:
    """Return a new matrix, which is one or none plus a multiple of another. Collective."""
    total = other * factor
    if matrix is not None:
        add(total, matrix, within_pattern=False)
    return total


def block_matrix(blocks: list[list[PETSc.Mat | None]]) -> PETSc.Mat:
    """Return a block matrix, in which each rank has its rows and columns of all blocks in turn."""
    first = blocks[0][0]
    assert first is not None
    return PETSc.Mat().createNest(blocks, comm=first.comm).convert("aij")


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


def galerkin(matrix: PETSc.Mat, prolongation: PETSc.Mat) -> PETSc.Mat:
    """Return PᵀAP. Collective."""
    return product(transpose(prolongation), product(matrix, prolongation))


def gram(matrix: PETSc.Mat, weights: Array) -> PETSc.Mat:
    """Return Bᵀ diag(weights) B for a matrix B and weights that are not negative. Collective."""
    used = weights > 0
    rows = scale_rows(submatrix(matrix, used), np.sqrt(weights[used]))
    return product(transpose(rows), rows)  # On several ranks, far faster than transposeMatMult.


def from_rows(
    comm: MPI.Comm, rows: scipy.sparse.csr_array, own_columns: int, consume: bool = False
) -> PETSc.Mat:
    """Make a matrix of each rank's rows, which have global column indices. Collective.

    PETSc takes over the CSR arrays, which is five times as fast as setting the entries. They are
    copied first, unless `consume` allows `rows` to be overwritten.
    """
    rows = rows if consume else rows.copy()
    rows.sum_duplicates()
    starts, columns = (np.asarray(each, PETSc.IntType) for each in (rows.indptr, rows.indices))
    values = np.asarray(rows.data, float)
    sizes = ((rows.shape[0], None), (own_columns, None))
    arrays: tuple = (starts, columns, values)
    if comm.size > 1:
        first = offset(comm, own_columns)
        others = np.flatnonzero((columns < first) | (columns >= first + own_columns))
        other_starts = np.searchsorted(others, starts).astype(PETSc.IntType)
        coupling = (other_starts, columns[others], values[others])
        columns -= first
        own = (starts - other_starts, _close_up(columns, others), _close_up(values, others))
        arrays = (own, coupling)
    matrix = PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=comm)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATIONS, True)
    return matrix


def single_row(comm: MPI.Comm, factors: Array) -> PETSc.Mat:
    """Return a matrix of one row, on rank 0, given each rank's part of that. Collective."""
    column = scipy.sparse.csr_array(factors.reshape(len(factors), 1))
    return transpose(from_rows(comm, column, int(comm.rank == 0)))


def _close_up(array: npt.NDArray, gaps: npt.NDArray) -> npt.NDArray:
    """Delete entries in place, since fresh memory takes longer to map than to fill."""
    for start in range(0, len(array), _CHUNK):
        first, last = np.searchsorted(gaps, [start, start + _CHUNK])
        kept = np.delete(array[start : start + _CHUNK], gaps[first:last] - start)
        array[start - first : start - first + len(kept)] = kept
    return array[: len(array) - len(gaps)]


def blocks_of(matrix: PETSc.Mat) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
    """Return a view of a rank's own block, and its rows' other entries with global columns.

    The view is valid for as long as the matrix lives and keeps its pattern.
    """
    local = matrix.getLocalSize()
    shape = (local[0], matrix.getSize()[1])
    own = ctypes.c_void_p(matrix.handle)
    others = ctypes.c_void_p()
    if matrix.comm.size == 1:
        return scipy.sparse.csr_array(_view(own, shape[0]), local), scipy.sparse.csr_array(shape)
    numbers = ctypes.POINTER(INDEX)()
    call_petsc("MatMPIAIJGetSeqAIJ", ctypes.c_void_p(matrix.handle), own, others, numbers)
    values, columns, starts = _view(others, shape[0])
    columns = _array(numbers, columns.max(initial=-1) + 1)[columns]
    coupling = scipy.sparse.csr_array((values, columns, starts), shape, copy=True)
    return scipy.sparse.csr_array(_view(own, shape[0]), local), coupling


def _view(handle: ctypes.c_void_p, rows: int) -> tuple[npt.NDArray, ...]:
    pointers = [ctypes.POINTER(kind)() for kind in (INDEX, INDEX, ctypes.c_double)]
    call_petsc("MatSeqAIJGetCSRAndMemType", handle, *pointers, ctypes.c_int())
    starts = _array(pointers[0], rows + 1)
    return _array(pointers[2], starts[-1]), _array(pointers[1], starts[-1]), starts


def _array(pointer: Any, length: int) -> npt.NDArray:
    return np.ctypeslib.as_array(pointer, (length,)) if length else np.empty(0, pointer._type_)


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
