"""Solvers for matrices that are solved with thousands of times, as those of time steps are."""

from functools import cached_property
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from wgocp.core.arrays import Array
from wgocp.core.errors import LinearSolveError
from wgocp.linalg.direct import native_lu
from wgocp.linalg.matrices import Shell, apply, multiply, shell_matrix, solution_of
from wgocp.linalg.petsc_options import given_options
from wgocp.linalg.second_order import SecondOrderSolver, SecondOrderTuning

_MAX_NATIVE_3D = 3000  # Unknowns in 3D up to which PETSc's own factorisation is not too slow.
_MAX_BORROWED_STEPS = 30  # A matrix that takes more with borrowed factors gets its own.
_REMEMBERED = 40  # So many solutions halve the cycles of a sweep.


class LinearSolver(Protocol):
    """Solves with a matrix or its transpose."""

    def solve(self, rhs: Array, rtol: float, transposed: bool = False) -> Array:
        """Return the solution for a vector, or for each row of an array. Collective."""


def is_native(ranks: int, unknowns: int, dim: int) -> bool:
    """Tell whether `factored` takes PETSc's own LU, whose solves are twice as fast as MUMPS's."""
    return ranks == 1 and (dim == 2 or unknowns <= _MAX_NATIVE_3D)


def factored(matrix: PETSc.Mat, symmetric: bool, prefix: str, dim: int) -> LinearSolver:
    """Return a solver that factors a matrix at its first use. The matrix must need no pivoting.

    PETSc options for a preconditioner or for MUMPS have it solved as a steady equation is.
    """
    general = SecondOrderSolver(matrix, None, symmetric, prefix, planar=dim == 2)
    if is_native(matrix.comm.size, matrix.getSize()[0], dim):
        return _NativeSolver(matrix, symmetric, prefix, general)
    return general


def cycled(
    matrix: PETSc.Mat, p1_prolongation: PETSc.Mat, symmetric: bool, prefix: str, is_shared: bool
) -> LinearSolver:
    """Return a solver by multigrid, for a matrix whose factors would be too large.

    One that all stages share starts each solve from the span of its last solutions.
    """
    tuning = SecondOrderTuning(remembered=_REMEMBERED * is_shared)
    return SecondOrderSolver(matrix, p1_prolongation, symmetric, prefix, tuning=tuning)


class _NativeSolver:
    """Solves by PETSc's own LU, on one rank. It leaves the user's options to a general solver."""

    def __init__(
        self, matrix: PETSc.Mat, symmetric: bool, prefix: str, general: LinearSolver
    ) -> None:
        self._matrix = matrix
        self._symmetric = symmetric
        self._prefix = prefix
        self._general = general

    def solve(self, rhs: Array, rtol: float, transposed: bool = False) -> Array:
        if self._has_options:
            return self._general.solve(rhs, rtol, transposed)
        if rhs.ndim > 1:
            return np.reshape([self.solve(row, rtol, transposed) for row in rhs], rhs.shape)
        return apply(self._factors, rhs, transposed and not self._symmetric)

    @cached_property
    def _has_options(self) -> bool:
        """Whether there are any at the first solve. Before that they need not be set."""
        return any(name.startswith(("pc_", "mat_")) for name in given_options(self._prefix))

    @cached_property
    def _factors(self) -> PETSc.PC:
        pc = native_lu(self._matrix)
        if pc.getFailedReason():
            raise LinearSolveError("its matrix has a zero pivot")
        return pc


class BorrowingSolver:
    """Solves by GMRES, with the factors of a matrix that differs little. It is collective."""

    def __init__(self, matrix: PETSc.Mat, own: LinearSolver, lender: LinearSolver) -> None:
        """Take the matrix, its `own` solver for when GMRES fails, and that of a matrix near it."""
        self._matrix = matrix
        self._own = own
        self._lender = lender
        self._comm = matrix.comm.tompi4py()

    def solve(self, rhs: Array, rtol: float, transposed: bool = False) -> Array:
        """Return the solution for a vector, or for each row of an array, to a relative error."""
        if self._lender is self._own:
            return self._own.solve(rhs, rtol, transposed)
        if rhs.ndim > 1:
            return np.reshape([self.solve(row, rtol, transposed) for row in rhs], rhs.shape)
        comm = self._comm
        ksp = PETSc.KSP().create(comm)
        operator = shell_matrix(comm, len(rhs), lambda v: multiply(self._matrix, v, transposed))
        try:
            ksp.setOperators(operator)
            ksp.setType("gmres")  # From the left, so that its residual estimates the error.
            ksp.setTolerances(rtol=rtol, atol=0, max_it=_MAX_BORROWED_STEPS)
            ksp.pc.setType("python")
            ksp.pc.setPythonContext(Shell(lambda v: self._lender.solve(v.copy(), rtol, transposed)))
            x = solution_of(ksp, rhs)
            if ksp.getConvergedReason() > 0:
                return x
        finally:
            ksp.destroy()
            operator.destroy()
        self._lender = self._own
        return self.solve(rhs, rtol, transposed)
