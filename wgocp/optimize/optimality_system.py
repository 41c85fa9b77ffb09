"""Newton's equations for a `ControlProgram`, and their solution by a factorisation.

With the adjoint p, a diagonal penalty D and E = [A, −B], their symmetric matrix in (x, p) is

    [ H + D   Eᵀ ]
    [   E     0  ].
"""

from typing import Protocol

import numpy as np
from petsc4py import PETSc

from wgocp.core.arrays import Array, global_any
from wgocp.core.errors import InputError
from wgocp.core.matrices import add, as_vec, diagonal_of, set_diagonal, transpose
from wgocp.optimize.control_program import NOT_CONVEX, ControlProgram
from wgocp.preconditioners.direct import factor, negative_pivots

_RTOL = 1e-10  # Two digits more than a whole solve asks for by default.
_MOST_REFINEMENTS = 5  # Each gains as many digits as the factors have, or rounding ends the gain.


class OptimalitySystem(Protocol):
    """A solver for Newton's equations.

    Attributes:
        cap: The greatest penalty on the state that it takes, over `ControlProgram.weights`.
    """

    cap: float

    def solve(self, penalty: Array, rhs: Array, rtol: float) -> tuple[Array, int]:
        """Return the step in (x, p), and the iterations that it took. Collective.

        Args:
            penalty: The diagonal D.
            rhs: The right side.
            rtol: The relative error that will do.

        Raises:
            LinearSolveError: If the solver breaks down.
        """


class FactoredSystem:
    """Solves by MUMPS's LDLᵀ, with FGMRES as iterative refinement. All of it is collective."""

    cap = 1e13  # Three digits of the rest of the matrix survive beside it.

    def __init__(self, program: ControlProgram, ksp: PETSc.KSP) -> None:
        """Take over a Krylov solver that has its options prefix."""
        self._comm, self._ksp = program.constraints.comm, ksp
        self._equations = program.constraints.stiffness.getSize()[0]
        self._matrix, self._penalty = _assemble(program), np.full(len(program.weights), np.nan)
        # With this scaling the matrix, and so the choice of pivots, is the same in any units.
        self._scaling = np.concatenate([program.weights, program.scales.mobility]) ** -0.5
        with as_vec(self._scaling, self._comm) as scaling:
            self._matrix.diagonalScale(scaling, scaling)
        self._diagonal = diagonal_of(self._matrix)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        ksp.setOperators(self._matrix)
        ksp.setType("fgmres")
        ksp.setTolerances(rtol=_RTOL, atol=0, max_it=_MOST_REFINEMENTS)

    def solve(self, penalty: Array, rhs: Array, rtol: float) -> tuple[Array, int]:
        """Return the step in (x, p), and the iterations that it took."""
        if global_any(self._comm, penalty != self._penalty):
            self._factor(penalty)
        step = np.zeros_like(rhs)
        with as_vec(rhs * self._scaling, self._comm) as b, as_vec(step, self._comm) as x:
            self._ksp.solve(b, x)
        return step * self._scaling, self._ksp.getIterationNumber()

    def _factor(self, penalty: Array) -> None:
        is_first = not global_any(self._comm, np.isfinite(self._penalty))
        self._penalty, extra = penalty, np.pad(penalty, (0, len(self._scaling) - len(penalty)))
        set_diagonal(self._matrix, self._diagonal + extra * self._scaling**2)
        factor(self._ksp.pc, symmetric=True)
        # A convex programme has one negative eigenvalue for each equation. Great penalties on
        # dependent bounds leave some to rounding, so only the first matrix is counted.
        if is_first and negative_pivots(self._ksp.pc) > self._equations:
            raise InputError(NOT_CONVEX)


def _assemble(program: ControlProgram) -> PETSc.Mat:
    """Return the matrix, in the order (y, u, p) on each rank."""
    constraints, hessian = program.constraints, program.hessian
    a, minus_b = constraints.stiffness, constraints.control_matrix.copy()
    minus_b.scale(-1)
    # Stored zeros give y and p at a node the same neighbours, so that MUMPS orders them together
    # and finds them as a 2 × 2 pivot where nothing is tracked.
    on_state, zero = a.duplicate(), a.duplicate()
    if (0, 0) in hessian:
        add(on_state, hessian[0, 0], within_pattern=False)
    blocks = [
        [on_state, hessian.get((0, 1)), transpose(a)],
        [hessian.get((1, 0)), hessian[1, 1], transpose(minus_b)],
        [a, minus_b, zero],
    ]
    return PETSc.Mat().createNest(blocks, comm=constraints.comm).convert("aij")
