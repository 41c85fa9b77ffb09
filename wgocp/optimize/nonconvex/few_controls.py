"""Newton's equations in a few controls alone, which need only solves of the state equation.

Each control has a tangent (−R_y⁻¹ R_u e, e). With those as the rows of Z, the matrix is the small,
dense Z (W + CᵀΣC + δM) Zᵀ, which every rank factors.
"""

import numpy as np
import scipy.linalg

from wgocp.core.arrays import Array, offset
from wgocp.linalg.matrices import multiply
from wgocp.optimize.kkt.interface import NewtonSolution
from wgocp.optimize.nonconvex.program import FirstOrder, SmoothProgram
from wgocp.optimize.nonconvex.shifted import ShiftedSystem

COPIES = 3
"""The number of arrays as large as Z that are held at once."""


def tangents(program: SmoothProgram, slopes: FirstOrder, controls: Array) -> Array:
    """Complete each row of changes in the controls by the change in the state. Collective."""
    steps = np.pad(controls, ((0, 0), (program.states, 0)))
    steps[:, : program.states] = program.response(-multiply(slopes.equation, steps))
    return steps


class ControlSystem(ShiftedSystem):
    """Solves them by a dense Cholesky factorisation. All is collective."""

    _tangents: Array | None = None

    def _assemble(self) -> None:
        comm = self._comm
        program = self._program
        own = len(self._metric)
        if self._tangents is None or not program.has_constant_slope:
            self._units = np.eye(comm.allreduce(own), own, -offset(comm, own))
            self._tangents = tangents(program, self._slopes, self._units)
        self._changes = multiply(self._slopes.rows, self._tangents)
        matrix = self._tangents @ multiply(self._hessian, self._tangents).T
        matrix += (self._changes * self._penalty) @ self._changes.T
        self._matrix = comm.allreduce(matrix)

    def _factor(self, added: Array) -> bool:
        matrix = self._matrix + np.diag(self._comm.allreduce(self._units @ added))
        try:
            self._factors = scipy.linalg.cho_factor(matrix, check_finite=False)
        except np.linalg.LinAlgError:
            self._factors = None
        return not self._comm.allreduce(self._factors is None)

    def _step(self, load: Array) -> NewtonSolution:
        assert self._tangents is not None
        reduced = self._comm.allreduce(self._tangents @ load)
        amounts = scipy.linalg.cho_solve(self._factors, reduced, check_finite=False)
        return NewtonSolution(amounts @ self._tangents, amounts @ self._changes)
