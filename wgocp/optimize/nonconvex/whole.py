"""Newton's equations in the state, the controls and the adjoint together, by MUMPS's LDLᵀ.

    ⎡ W + CᵀΣC + δM   R′ᵀ   Dᵀ  ⎤
    ⎢ R′                        ⎥
    ⎣ D                   −Σ⁻¹  ⎦

The dense rows D stay apart from C, which they would fill. The problem is convex if the matrix has
no more negative eigenvalues than the last two blocks have rows.
"""

import numpy as np
from petsc4py import PETSc

from wgocp.core.arrays import Array, global_any, max_norm
from wgocp.core.errors import LinearSolveError
from wgocp.linalg.changing import forget_pattern, set_matrix
from wgocp.linalg.direct import factor, negative_pivots
from wgocp.linalg.matrices import (
    apply,
    as_vec,
    block_matrix,
    diagonal_matrix,
    diagonal_of,
    gram,
    map_entries,
    multiply,
    plus,
    product,
    set_diagonal,
    solution_of,
    submatrix,
    transpose,
)
from wgocp.linalg.petsc_options import refuse_options
from wgocp.optimize.kkt.interface import NewtonSolution
from wgocp.optimize.nonconvex.decoupling import decoupled, decoupling
from wgocp.optimize.nonconvex.program import SmoothProgram
from wgocp.optimize.nonconvex.shifted import ShiftedSystem
from wgocp.optimize.tuning import NonconvexTuning

_REFINEMENT_RTOL = 1e-12
_MAX_REFINEMENTS = 8
_BALANCING_SWEEPS = 30
_BALANCED = 0.1  # Each row then has a sum within this fraction of one.
_LEAST_PIVOT = 1e-6


class WholeSystem(ShiftedSystem):
    """Factors that matrix, with FGMRES as iterative refinement. All is collective."""

    _matrix: PETSc.Mat

    def __init__(self, program: SmoothProgram, tuning: NonconvexTuning, ksp: PETSc.KSP) -> None:
        """Take over a Krylov solver that has its options prefix."""
        super().__init__(program, tuning)
        reason = "only MUMPS's LDLᵀ shows where the problem is not convex"
        refuse_options(ksp.prefix, ["pc_type", "pc_factor_mat_solver_type"], reason)
        self._ksp = ksp
        self._scaling: Array | None = None
        self._may_decouple = True
        self._lift: PETSc.Mat | None = None
        self._zeros = _stored_zeros(program)
        ksp.setType("fgmres")
        ksp.setTolerances(rtol=_REFINEMENT_RTOL, atol=0, max_it=_MAX_REFINEMENTS)

    def _assemble(self) -> None:
        comm = self._comm
        is_dense = self._program.rows.is_dense
        equation = self._slopes.equation
        self._compliance = 1 / self._penalty[is_dense]
        curvature = self._hessian
        if global_any(comm, ~is_dense):
            curvature = plus(curvature, gram(self._slopes.rows, self._penalty * ~is_dense))
        dense = submatrix(self._slopes.rows, is_dense)
        if self._may_decouple:
            self._set_lift(decoupling(self._program, curvature, equation))
        on_x, on_equation, on_adjoint = self._zeros
        between = None
        if self._lift is not None:
            on_adjoint = plus(on_adjoint, product(equation, self._lift))
            between = product(dense, self._lift)
            equation = decoupled(self._program, curvature, equation, self._lift)
        equation = plus(equation, on_equation)
        blocks = [
            [plus(curvature, on_x), transpose(equation), transpose(dense)],
            [equation, on_adjoint, None if between is None else transpose(between)],
            [dense, between, diagonal_matrix(comm, -self._compliance)],
        ]
        self._matrix = block_matrix(blocks)
        self._diagonal = diagonal_of(self._matrix)

    def _set_lift(self, lift: PETSc.Mat | None) -> None:
        """Keep the controls decoupled, or give that up for good."""
        if lift is None and self._lift is not None:
            forget_pattern(self._ksp)
        self._lift = lift
        self._may_decouple = lift is not None

    def _factor(self, added: Array) -> bool:
        if self._lift is not None and self.shift > self._tuning.least_shift:
            self._set_lift(None)
            self._assemble()
        states = self._program.states
        below = states + len(self._compliance)
        set_diagonal(self._matrix, self._diagonal + np.pad(added, (states, below)))
        self._scaling = _balanced(self._matrix, self._scaling)
        scaled = self._matrix.copy()
        with as_vec(self._scaling, self._comm) as scaling:
            scaled.diagonalScale(scaling, scaling)
        is_first = self._ksp.pc.getType() is None
        set_matrix(self._ksp, scaled)
        try:
            factor(self._ksp.pc, symmetric=True, least_pivot=_LEAST_PIVOT)
        except LinearSolveError as error:
            if "singular" in str(error):
                return False
            raise
        if is_first:
            self._ksp.setFromOptions()
        return negative_pivots(self._ksp.pc) <= self._comm.allreduce(below)

    def _step(self, load: Array) -> NewtonSolution:
        assert self._scaling is not None
        adjoint = slice(len(load), len(load) + self._program.states)
        rhs = np.pad(load, (0, len(self._scaling) - len(load)))
        if self._lift is not None:
            rhs[adjoint] = multiply(self._lift, load, transposed=True)
        rhs *= self._scaling
        found = solution_of(self._ksp, rhs)
        self.iterations += self._ksp.getIterationNumber()
        if self._ksp.getIterationNumber() == 0:  # A zero step would pass for convergence.
            found = apply(self._ksp.pc, rhs)
        found *= self._scaling
        step = found[: len(load)]
        if self._lift is not None:
            step += multiply(self._lift, found[adjoint])
        change = multiply(self._slopes.rows, step)
        on_dense = found[adjoint.stop :]
        change[self._program.rows.is_dense] = self._compliance * on_dense
        return NewtonSolution(step, change)


def _stored_zeros(program: SmoothProgram) -> tuple[PETSc.Mat, PETSc.Mat, PETSc.Mat]:
    """Return zeros for the blocks of x, of the equation and of the adjoint.

    With them, all of y and p at a node have the same neighbours from the first step on. MUMPS then
    orders them together, sooner and only once.
    """
    comm = program.comm
    is_state = np.arange(program.states + len(program.controls.group)) < program.states
    identity = diagonal_matrix(comm, np.ones(len(is_state)))
    picking = submatrix(identity, is_state)
    on_adjoint = plus(program.neighbours(), diagonal_matrix(comm, np.zeros(program.states)))
    on_equation = product(on_adjoint, picking)
    return plus(product(transpose(picking), on_equation), identity, 0.0), on_equation, on_adjoint


def _balanced(matrix: PETSc.Mat, scaling: Array | None) -> Array:
    """Return the symmetric scaling that gives each row a sum of one, going on from an earlier one.

    The scaled matrix, and so the choice of pivots, is then the same in any units. See Knight, Ruiz
    and Uçar, A symmetry preserving algorithm for matrix scaling (2014).
    """
    sizes = map_entries(matrix, np.abs)
    scaling = np.ones(matrix.getLocalSize()[0]) if scaling is None else scaling
    for _ in range(_BALANCING_SWEEPS):
        sums = scaling * multiply(sizes, scaling)
        sums[sums == 0] = 1
        scaling = scaling / np.sqrt(sums)
        if max_norm(matrix.comm.tompi4py(), np.log(sums)) < _BALANCED:
            break
    return scaling
