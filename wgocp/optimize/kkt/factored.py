"""A steady programme's Newton equations, solved by a factorisation of their matrix.

Controls without bounds never get a penalty. If their Hessian H₁₁ is block diagonal by cells, they
are eliminated first, which leaves a matrix in (y, p) with −B H₁₁⁻¹ Bᵀ for its last block.
"""

import numpy as np
from petsc4py import PETSc

from wgocp.core.arrays import Array, global_any
from wgocp.core.errors import LinearSolveError, NotConvexError
from wgocp.linalg.direct import (
    factor,
    factors_for_inertia,
    forget_factors,
    is_mumps,
    negative_pivots,
)
from wgocp.linalg.matrices import (
    add,
    apply,
    as_vec,
    block_matrix,
    diagonal_of,
    multiply,
    product,
    set_diagonal,
    solution_of,
    transpose,
)
from wgocp.optimize.cell_blocks import CellBlocks
from wgocp.optimize.kkt.conditions import OptimalityConditions
from wgocp.optimize.kkt.interface import KKTSystem, NewtonSolution, require_finite_step
from wgocp.optimize.objective import NOT_CONVEX

_REFINEMENT_RTOL = 1e-10  # Two digits more than a whole solve asks for by default.
_MAX_REFINEMENTS = 5  # Each gains as many digits as the factors have, or rounding ends the gain.

# With more rows than this for each node, nested dissection costs more than it saves in the plane.
_MANY_ROWS = 0.25
# Their pivots may then be this small, as refinement mends that. Delaying them takes up to eight
# times as long for each factorisation.
_LEAST_PIVOT = 1e-6


class FactoredSystem(KKTSystem):
    """Solves by MUMPS's LDLᵀ, with FGMRES as iterative refinement. All of it is collective."""

    def __init__(
        self, conditions: OptimalityConditions, ksp: PETSc.KSP, lu: bool, is_planar: bool
    ) -> None:
        """Take over a Krylov solver that has its options prefix. With `lu`, factor by LU."""
        constraints = conditions.constraints
        self._conditions = conditions
        self._comm = conditions.comm
        self._ksp = ksp
        self._is_symmetric = not lu
        self._penalty: Array | None = None
        rows, nodes = self._comm.allreduce(np.array([constraints.rows, constraints.nodes]))
        has_many_rows = bool(rows > _MANY_ROWS * nodes)
        self._is_quick = is_planar and has_many_rows
        self._least_pivot = _LEAST_PIVOT if has_many_rows else None
        self._inverse = _inverse_if_eliminable(conditions)
        self._matrix = _assemble(conditions, self._inverse)
        is_kept = constraints.spread(1, self._inverse is None) > 0
        self._kept = np.pad(is_kept, (0, constraints.outputs), constant_values=True)

        # With this scaling the matrix, and so the choice of pivots, is the same in any units.
        weights = np.concatenate([conditions.weights, conditions.scales.mobility])
        self._scaling = weights[self._kept] ** -0.5
        with as_vec(self._scaling, self._comm) as scaling:
            self._matrix.diagonalScale(scaling, scaling)
        self._diagonal = diagonal_of(self._matrix)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)

        ksp.setOperators(self._matrix)
        ksp.setType("fgmres")
        ksp.setTolerances(rtol=_REFINEMENT_RTOL, atol=0, max_it=_MAX_REFINEMENTS)
        ksp.setFromOptions()

    def update(self, penalty: Array) -> None:
        """Factor the matrix with a penalty, unless it has that one."""
        is_first = self._penalty is None
        if not is_first and not global_any(self._comm, penalty != self._penalty):
            return
        self._penalty = penalty
        added = np.pad(penalty, (0, len(self._kept) - len(penalty)))[self._kept]
        set_diagonal(self._matrix, self._diagonal + added * self._scaling**2)
        self._factor()
        if is_first:  # Great penalties on dependent bounds leave some eigenvalues to rounding.
            self._require_convex()

    def solve(
        self, residual: Array, force: Array, multipliers: Array, rtol: float
    ) -> NewtonSolution:
        """Return the step in (x, p), to all the digits that the factors give."""
        rhs = -residual
        rhs[: len(force)] -= force
        step = self._solve(rhs) if self._inverse is None else self._solve_eliminated(rhs)
        require_finite_step(self._comm, step)
        return NewtonSolution(step, step[: len(force)])

    def _factor(self) -> None:
        pc = self._ksp.pc
        try:
            factor(pc, self._is_symmetric, planar=self._is_quick, least_pivot=self._least_pivot)
        except LinearSolveError:
            if not self._distrust_small_pivots():
                raise

    def _distrust_small_pivots(self) -> bool:
        """Factor without them from now on, and tell whether that is a change."""
        if self._least_pivot is None:
            return False
        self._least_pivot = None
        forget_factors(self._ksp.pc)
        self._factor()
        return True

    def _solve_eliminated(self, rhs: Array) -> Array:
        equation = self._conditions.equation
        by_y, by_u = self._conditions.constraints.split(rhs)
        load = multiply(equation.control_matrix, multiply(self._inverse, by_u))
        load += rhs[len(by_y) + len(by_u) :]
        y, p = np.split(self._solve(np.concatenate([by_y, load])), 2)
        u = multiply(self._inverse, by_u + equation.on_controls(p))
        return np.concatenate([y, u, p])

    def _solve(self, rhs: Array) -> Array:
        rhs = rhs * self._scaling
        step = solution_of(self._ksp, rhs)
        if self._ksp.getConvergedReason() < 0 and self._distrust_small_pivots():
            step = solution_of(self._ksp, rhs)
        self.iterations += self._ksp.getIterationNumber()
        if self._ksp.getIterationNumber() == 0:  # A zero step would pass for convergence.
            step = apply(self._ksp.pc, rhs)
        return step * self._scaling

    def _require_convex(self) -> None:
        """Count the negative eigenvalues, of which a convex programme has one for each equation."""
        pc = self._ksp.pc
        if not (self._is_symmetric and is_mumps(pc)):  # Only MUMPS's LDLᵀ shows them.
            pc = factors_for_inertia(self._matrix)
        if negative_pivots(pc) > self._conditions.equation.stiffness.getSize()[0]:
            raise NotConvexError(NOT_CONVEX)


def _inverse_if_eliminable(conditions: OptimalityConditions) -> PETSc.Mat | None:
    """Return the inverse of H₁₁, if the controls are to be eliminated."""
    constraints = conditions.constraints
    controls = conditions.program.controls
    is_bounded = np.isfinite(constraints.split(constraints.bounds)[1]).any(axis=0)
    if (0, 1) in conditions.hessian or global_any(conditions.comm, is_bounded | controls.uniform):
        return None
    blocks = CellBlocks(conditions.hessian[1, 1], controls.cell_starts)
    # Eliminating indefinite blocks would hide their negative eigenvalues from the count.
    if not blocks.is_whole or not blocks.are_definite():
        return None
    return blocks.inverse(np.zeros(len(is_bounded)))


def _assemble(conditions: OptimalityConditions, inverse: PETSc.Mat | None) -> PETSc.Mat:
    """Return the matrix, in the order (y, u, p) on each rank, or without u given H₁₁⁻¹."""
    hessian = conditions.hessian
    a = conditions.equation.stiffness
    minus_b = -conditions.equation.control_matrix
    # Stored zeros give y and p at a node the same neighbours, so that MUMPS orders them together
    # and finds them as a 2 × 2 pivot where nothing is tracked.
    on_state = a.duplicate()
    on_adjoint = a.duplicate()
    if (0, 0) in hessian:
        add(on_state, hessian[0, 0], within_pattern=False)
    blocks = [
        [on_state, hessian.get((0, 1)), transpose(a)],
        [hessian.get((1, 0)), hessian[1, 1], transpose(minus_b)],
        [a, minus_b, on_adjoint],
    ]
    if inverse is None:
        return block_matrix(blocks)
    mobility = product(minus_b, product(inverse, blocks[1][2]))
    add(on_adjoint, mobility, -1.0, within_pattern=False)
    return block_matrix([blocks[0][::2], blocks[2][::2]])
