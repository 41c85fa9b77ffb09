"""Solving with many matrices that differ little, by GMRES with the factors of one of them."""

import numpy as np
from petsc4py import PETSc

from wgocp.core.arrays import Array
from wgocp.core.matrices import Shell, as_vec, multiply, shell_matrix
from wgocp.preconditioners.second_order import SecondOrderSolver

_MOST_ITERATIONS = 30  # A matrix that takes more gets factors of its own.


class BorrowingSolver:
    """Solves with a matrix and with its transpose. All methods are collective."""

    def __init__(
        self, matrix: PETSc.Mat, own: SecondOrderSolver, lender: SecondOrderSolver
    ) -> None:
        """Take the matrix, a solver that would factor it, and that of a matrix near it."""
        self._matrix, self._own, self._lender = matrix, own, lender
        self._comm = matrix.comm.tompi4py()

    def solve(self, rhs: Array, rtol: float, transposed: bool = False) -> Array:
        """Return the solution for a vector, or for each row of an array, to a relative error."""
        if self._lender is self._own:
            return self._own.solve(rhs, rtol, transposed)
        if rhs.ndim > 1:
            return np.reshape([self.solve(row, rtol, transposed) for row in rhs], rhs.shape)
        comm, x, ksp = self._comm, np.zeros(len(rhs)), PETSc.KSP().create(self._comm)
        operator = shell_matrix(comm, len(rhs), lambda v: multiply(self._matrix, v, transposed))
        try:
            ksp.setOperators(operator)
            ksp.setType("gmres")  # From the left, so that its residual estimates the error.
            ksp.setTolerances(rtol=rtol, atol=0, max_it=_MOST_ITERATIONS)
            ksp.pc.setType("python")
            ksp.pc.setPythonContext(Shell(lambda v: self._lender.solve(v.copy(), rtol, transposed)))
            with as_vec(np.ascontiguousarray(rhs), comm) as b, as_vec(x, comm) as solution:
                ksp.solve(b, solution)
            if ksp.getConvergedReason() > 0:
                return x
        finally:
            ksp.destroy()
            operator.destroy()
        self._lender = self._own
        return self.solve(rhs, rtol, transposed)
