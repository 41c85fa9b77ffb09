"""A symmetric matrix that multiplies and smooths about twice as fast as PETSc's general one.

Both are bound by memory, so each rank keeps only the upper triangle of its own block. The loops are
in `symmetric.c`, which is compiled on first use, as forms are.
"""

import ctypes
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse
from petsc4py import PETSc

from wgocp.core.arrays import Array
from wgocp.core.cache import compile_library
from wgocp.core.lifetime import release_memory
from wgocp.core.matrices import (
    add,
    call_petsc,
    diagonal_of,
    from_rows,
    multiply,
    product,
    shell_matrix,
    transpose,
)

_INDEX = np.ctypeslib.as_ctypes_type(PETSc.IntType)


class SymmetricMatrix:
    """A copy of a symmetric AIJ matrix, for products with any diagonal. All of it is collective."""

    def __init__(self, comm: MPI.Comm, matrix: PETSc.Mat, diagonal: Array) -> None:
        self._comm, self._size = comm, len(diagonal)
        definitions = {"Index": "int" if PETSc.IntType == np.int32 else "long long"}
        self._loops = compile_library(Path(__file__).with_suffix(".c"), definitions, comm)
        full, self._coupling = _blocks(matrix)
        self._damping = damping(matrix)
        starts = np.empty(self._size + 1, PETSc.IntType)
        self._call("count_upper", full[0], full[1], starts)
        self._upper = (starts, np.empty(starts[-1], PETSc.IntType), np.empty(starts[-1]))
        self._call("copy_upper", *self._upper, *full, diagonal / 2)

    def multiply(self, diagonal: Array, x: Array) -> Array:
        """Return the product with a vector."""
        y = self._from_other_ranks(x)
        self._call("add_product", *self._upper, diagonal, np.ascontiguousarray(x), y)
        return y

    def sweep(self, diagonal: Array, b: Array, x: Array) -> None:
        """Do a symmetric Gauss–Seidel sweep in place, with other ranks' unknowns as they were."""
        rest = b - self._from_other_ranks(x) + self._damping * x
        self._call("sweep", *self._upper, diagonal + self._damping, rest, x)

    def sweep_from_zero(self, diagonal: Array, b: Array) -> tuple[Array, Array]:
        """Return the result of such a sweep from x = 0, and its residual."""
        x, residual = np.empty_like(b), b.copy()
        self._call("sweep_from_zero", *self._upper, diagonal + self._damping, residual, x)
        return x, residual - self._from_other_ranks(x) + self._damping * x

    def galerkin(self, prolongation: PETSc.Mat) -> PETSc.Mat:
        """Return PᵀAP as T + Tᵀ, where T takes half the work because it sees half of A."""
        half = product(transpose(prolongation), product(self._half, prolongation))
        coarse = transpose(half)
        add(coarse, half, within_pattern=False)
        return coarse

    def energies(self, functions: PETSc.Mat) -> Array:
        """Return the diagonal of PᵀAP."""
        release_memory(self._comm)  # A solve's memory peaks here, on top of the gaps of `galerkin`.
        return 2 * diagonal_of(product(transpose(functions), product(self._half, functions)))

    def as_petsc(self, diagonal: Array) -> PETSc.Mat:
        """Return a PETSc matrix that Krylov methods can multiply with."""
        return shell_matrix(self._comm, self._size, partial(self.multiply, diagonal))

    @cached_property
    def _half(self) -> PETSc.Mat:
        """The matrix H with A = H + Hᵀ, which shares the arrays of the upper triangle."""
        starts, columns = (
            a.astype(PETSc.IntType) for a in (self._coupling.indptr, self._coupling.indices)
        )
        arrays, size = (self._upper, (starts, columns, self._coupling.data / 2)), (self._size, None)
        return PETSc.Mat().createAIJWithArrays((size, size), arrays, comm=self._comm)

    @cached_property
    def _coupling_matrix(self) -> PETSc.Mat:
        return from_rows(self._comm, self._coupling, self._size)

    def _from_other_ranks(self, x: Array) -> Array:
        return np.zeros(len(x)) if self._comm.size == 1 else multiply(self._coupling_matrix, x)

    def _call(self, name: str, *arguments: object) -> None:
        plain = [a.ctypes if isinstance(a, np.ndarray) else a for a in arguments]
        getattr(self._loops, name)(_INDEX(self._size), *plain)


def damping(matrix: PETSc.Mat) -> Array:
    """Return what to add to the diagonal so that sweeps on all ranks at once converge. Collective.

    Each rank ignores the changes that the others make. Two ranks can afford that, but three that
    meet can overshoot. Half the ℓ¹ norm of the ignored entries, suitably scaled, prevents it.
    """
    root = np.sqrt(abs(diagonal_of(matrix)))
    if matrix.comm.size <= 2:
        return np.zeros_like(root)
    ignored = from_rows(matrix.comm, abs(_blocks(matrix)[1]), len(root))
    return root * multiply(ignored, 1 / root) / 2


def _blocks(matrix: PETSc.Mat) -> tuple[tuple[npt.NDArray, ...], scipy.sparse.csr_array]:
    """Return a view of a rank's own block, and its rows' other entries with global columns."""
    shape = (matrix.getLocalSize()[0], matrix.getSize()[1])
    own, others = ctypes.c_void_p(matrix.handle), ctypes.c_void_p()
    if matrix.comm.size == 1:
        return _view(own, shape[0]), scipy.sparse.csr_array(shape)
    numbers = ctypes.POINTER(_INDEX)()
    call_petsc("MatMPIAIJGetSeqAIJ", ctypes.c_void_p(matrix.handle), own, others, numbers)
    starts, columns, values = _view(others, shape[0])
    columns = _array(numbers, columns.max(initial=-1) + 1)[columns]
    return _view(own, shape[0]), scipy.sparse.csr_array((values, columns, starts), shape, copy=True)


def _view(handle: ctypes.c_void_p, rows: int) -> tuple[npt.NDArray, ...]:
    pointers = [ctypes.POINTER(kind)() for kind in (_INDEX, _INDEX, ctypes.c_double)]
    call_petsc("MatSeqAIJGetCSRAndMemType", handle, *pointers, ctypes.c_int())
    starts = _array(pointers[0], rows + 1)
    return starts, _array(pointers[1], starts[-1]), _array(pointers[2], starts[-1])


def _array(pointer: Any, length: int) -> npt.NDArray:
    return np.ctypeslib.as_array(pointer, (length,)) if length else np.empty(0, pointer._type_)
