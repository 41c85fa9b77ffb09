"""A steady equation with one more unknown for each general row, and the equation r = C_y y + C_u u.

Its state is then the constraints' outputs (y, r), and every constraint is a plain bound:

    [  A     0 ] [ y ]   [  B  ]       [ f ]
    [ −C_y   I ] [ r ] = [ C_u ] u  +  [ 0 ].

All is collective.
"""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from wgocp.core.arrays import Array
from wgocp.linalg.matrices import block_matrix, diagonal_matrix, map_entries, multiply, transpose
from wgocp.optimize.constraints import Constraints
from wgocp.optimize.equation import MatrixEquation
from wgocp.optimize.infeasibility import SUM_ROUNDING, Certificate, level_of
from wgocp.optimize.objective import HessianBlocks


class SlackEquation(MatrixEquation):
    """That equation, as E x = f for the constraints' values x. Without rows it is the given one."""

    def __init__(self, equation: MatrixEquation, constraints: Constraints) -> None:
        self._equation = equation
        self._constraints = constraints
        stiffness = equation.stiffness
        control_matrix = equation.control_matrix
        for on_state, on_control, _ in constraints.matrices:
            identity = diagonal_matrix(equation.comm, np.ones(constraints.rows))
            stiffness = block_matrix([[stiffness, None], [-on_state, identity]])
            control_matrix = block_matrix([[control_matrix], [on_control]])
        load = np.pad(equation.load, (0, constraints.rows))
        super().__init__(equation.comm, stiffness, control_matrix, load)

    def solve(self, load: Array, rtol: float, transposed: bool = False) -> Array:
        """Solve by substitution."""
        constraints = self._constraints
        of_nodes, of_rows = constraints.split_outputs(load)
        if transposed:
            p = self._equation.solve(constraints.pull_back(load)[0], rtol, transposed=True)
            return np.concatenate([p, of_rows])
        y = self._equation.solve(of_nodes, rtol)
        outputs = constraints.outputs_of(y, np.zeros(constraints.controls))
        return outputs + np.pad(of_rows, (len(y), 0))

    def times(self, x: Array) -> Array:
        """Return E x."""
        outputs, u = self._constraints.split(x)
        return self.apply(outputs) - multiply(self.control_matrix, u)

    def times_transposed(self, p: Array) -> Array:
        """Return Eᵀp."""
        return np.concatenate([multiply(self.stiffness, p, transposed=True), -self.on_controls(p)])

    def certificate(self, p: Array) -> Certificate:
        """Return the equation p·E x = p·f, for any p."""
        terms = np.concatenate([multiply(m, abs(p), transposed=True) for m in self._magnitudes])
        level, level_error = level_of(self.comm, p, self.load)
        return Certificate(self.times_transposed(p), level, SUM_ROUNDING * terms, level_error)

    def padded(self, hessian: HessianBlocks) -> HessianBlocks:
        """Return a Hessian with zeros for the new unknowns. Their diagonal is stored."""
        if not self._constraints.matrices:
            return hessian
        zero = diagonal_matrix(self.comm, np.zeros(self._constraints.rows))
        blocks = dict(hessian)
        if (0, 0) in hessian:
            blocks[0, 0] = block_matrix([[hessian[0, 0], None], [None, zero]])
        if (0, 1) in hessian:
            no_rows = self._constraints.matrices[0].on_control.duplicate()
            blocks[0, 1] = block_matrix([[hessian[0, 1]], [no_rows]])
            blocks[1, 0] = transpose(blocks[0, 1])
        return blocks

    @cached_property
    def _magnitudes(self) -> list[PETSc.Mat]:
        return [map_entries(matrix, np.abs) for matrix in (self.stiffness, self.control_matrix)]
