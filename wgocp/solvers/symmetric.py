"""A symmetric matrix that multiplies and smooths about twice as fast as PETSc's general one.

Both are bound by memory, so each rank keeps only the upper triangle of its own block. The loops are
in `symmetric.c`, which is compiled on first use, as forms are.
"""

from __future__ import annotations

import ctypes
from functools import cached_property
from pathlib import Path

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse
from petsc4py import PETSc

from wgocp.jit import compile_library
from wgocp.solvers.linalg import Array, add, from_rows, multiply

_INDEX = np.ctypeslib.as_ctypes_type(PETSc.IntType)
_PETSC = ctypes.CDLL(PETSc.__file__)  # For its arrays, which petsc4py hands out only as copies.


class SymmetricMatrix:
    """A copy of a symmetric AIJ matrix, for products with any diagonal. All of it is collective."""

    def __init__(self, comm: MPI.Comm, matrix: PETSc.Mat, diagonal: Array) -> None:
        self._comm, self._size = comm, len(diagonal)
        definitions = {"Index": "int" if PETSc.IntType == np.int32 else "long long"}
        self._loops = compile_library(Path(__file__).with_suffix(".c"), definitions, comm)
        full, self._coupling = _blocks(matrix)
        starts = np.empty(self._size + 1, PETSc.IntType)
        self._call("count_upper", full[0], full[1], starts)
        self._upper = (starts, np.empty(starts[-1], PETSc.IntType), np.empty(starts[-1]))
        self._call("copy_upper", *self._upper, *full, diagonal / 2)

    def multiply(self, diagonal: Array, x: Array) -> Array:
        """Return the product with a vector."""
        y = self._from_other_ranks(x)
        self._call("add_product", *self._upper, diagonal, np.ascontiguousarray(x), y)
        return y

    def sweep(self, diagonal: Array, b: Array, x: Array, omega: float, from_zero: bool) -> None:
        """Do a symmetric SOR sweep in place, with the unknowns of other ranks as they were."""
        rest = b.copy() if from_zero or self._comm.size == 1 else b - self._from_other_ranks(x)
        self._call("sweep", *self._upper, diagonal, rest, x, ctypes.c_double(omega), from_zero)

    def galerkin(self, prolongation: PETSc.Mat) -> PETSc.Mat:
        """Return PᵀAP as T + Tᵀ, where T takes half the work because it sees half of A."""
        others = self._coupling / 2
        others = (
            others.indptr.astype(PETSc.IntType),
            others.indices.astype(PETSc.IntType),
            others.data,
        )
        size = (self._size, None)
        half = PETSc.Mat().createAIJWithArrays((size, size), (self._upper, others), comm=self._comm)
        product = half.ptap(prolongation)
        coarse = product.transpose(PETSc.Mat())
        add(coarse, product, within_pattern=False)
        return coarse

    def as_petsc(self, diagonal: Array) -> PETSc.Mat:
        """Return a PETSc matrix that Krylov methods and PCSOR can use."""
        size = (self._size, None)
        return PETSc.Mat().createPython((size, size), _Shell(self, diagonal), self._comm).setUp()

    @cached_property
    def _coupling_matrix(self) -> PETSc.Mat:
        return from_rows(self._comm, self._coupling, self._size)

    def _from_other_ranks(self, x: Array) -> Array:
        return np.zeros(len(x)) if self._comm.size == 1 else multiply(self._coupling_matrix, x)

    def _call(self, name: str, *arguments: object) -> None:
        plain = [a.ctypes if isinstance(a, np.ndarray) else a for a in arguments]
        getattr(self._loops, name)(_INDEX(self._size), *plain)


class _Shell:
    """The methods that PETSc calls on a Python matrix."""

    def __init__(self, matrix: SymmetricMatrix, diagonal: Array) -> None:
        self._matrix, self._diagonal = matrix, diagonal

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._matrix.multiply(self._diagonal, x.array_r)

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        diagonal.array[:] = self._diagonal

    def SOR(
        self,
        _: PETSc.Mat,
        b: PETSc.Vec,
        omega: float,
        kind: int,
        shift: float,
        its: int,
        local_its: int,
        x: PETSc.Vec,
    ) -> None:
        for count in range(its * local_its):
            from_zero = count == 0 and bool(kind & PETSc.Mat.SORType.ZERO_INITIAL_GUESS)
            diagonal = self._diagonal + shift if shift else self._diagonal
            self._matrix.sweep(diagonal, b.array_r, x.array, omega, from_zero)


def _blocks(matrix: PETSc.Mat) -> tuple[tuple[npt.NDArray, ...], scipy.sparse.csr_array]:
    """Return a view of a rank's own block, and its rows' other entries with global columns."""
    shape = (matrix.getLocalSize()[0], matrix.getSize()[1])
    own, others = ctypes.c_void_p(matrix.handle), ctypes.c_void_p()
    if matrix.comm.size == 1:
        return _view(own, shape[0]), scipy.sparse.csr_array(shape)
    numbers = ctypes.POINTER(_INDEX)()
    _petsc("MatMPIAIJGetSeqAIJ", ctypes.c_void_p(matrix.handle), own, others, numbers)
    starts, columns, values = _view(others, shape[0])
    columns = _array(numbers, columns.max(initial=-1) + 1)[columns]
    return _view(own, shape[0]), scipy.sparse.csr_array((values, columns, starts), shape, copy=True)


def _view(handle: ctypes.c_void_p, rows: int) -> tuple[npt.NDArray, ...]:
    pointers = [ctypes.POINTER(kind)() for kind in (_INDEX, _INDEX, ctypes.c_double)]
    _petsc("MatSeqAIJGetCSRAndMemType", handle, *pointers, ctypes.c_int())
    starts = _array(pointers[0], rows + 1)
    return starts, _array(pointers[1], starts[-1]), _array(pointers[2], starts[-1])


def _array(pointer: ctypes._Pointer, length: int) -> npt.NDArray:
    return np.ctypeslib.as_array(pointer, (length,)) if length else np.empty(0, pointer._type_)


def _petsc(name: str, handle: ctypes.c_void_p, *outputs: ctypes._CData) -> None:
    if code := getattr(_PETSC, name)(handle, *map(ctypes.byref, outputs)):
        raise PETSc.Error(code)
