"""Newton's equations for a `ControlProgram`, solved without a factorisation of their matrix."""

import numpy as np
from petsc4py import PETSc

from wgocp.core.arrays import Array, dot, global_any
from wgocp.core.errors import LinearSolveError
from wgocp.core.matrices import Shell, as_vec, diagonal_of, gram, multiply, shell_matrix, transpose
from wgocp.optimize.control_program import ControlProgram
from wgocp.preconditioners.coupled import CoupledMultigrid

_REMEDY = 'On stretched cells or at high contrasts, use the preconditioner "direct"'
_MOST_ITERATIONS = 100  # For one system. Multigrid that works takes a few for each digit.
_USELESS = 0.1  # The relative error from which a step is not worth taking.
_ON_ADJOINT = 1e-6  # The adjoint's share in the norm. Its effects on y and u count there already.
_HIDDEN = 1e-6  # The probe finds the modes of which the preconditioner sees less than this.
_MISSED = 0.01  # The chance that noise has less than this along a mode is under 1%.


class IterativeSystem:
    """Solves by GMRES, preconditioned from the left by a `CoupledMultigrid`. All is collective.

    The unknowns are scaled to the energy norm, so that GMRES's residual estimates the error in it.
    """

    cap = 1e8  # With more, GMRES fails more often. With less, the bounds can take many more steps.

    def __init__(
        self, program: ControlProgram, ksp: PETSc.KSP, p1_prolongation: PETSc.Mat, x: Array
    ) -> None:
        """Take over a Krylov solver that has its options prefix. The nodes lie at x."""
        self._comm, self._ksp = program.constraints.comm, ksp
        self._operators = operators = _Operators(program, p1_prolongation, x, ksp.prefix or "")
        self._is_probed = False
        ksp.setOperators(shell_matrix(self._comm, len(operators.scaling), operators.multiply))
        ksp.setType("gmres")
        ksp.setGMRESRestart(_MOST_ITERATIONS)
        ksp.setInitialGuessNonzero(True)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(Shell(operators.precondition))

    def solve(self, penalty: Array, rhs: Array, rtol: float) -> tuple[Array, int]:
        """Return the step in (x, p), and the iterations that it took."""
        self._operators.set_penalty(penalty)
        if not self._is_probed:
            self._probe()
        step, iterations = self._solve_scaled(rhs, rtol)
        return step / self._operators.scaling, iterations

    def _solve_scaled(self, rhs: Array, rtol: float) -> tuple[Array, int]:
        """Iterate until the estimate of the error is small beside the solution itself.

        GMRES compares it with the first estimate, which a poor preconditioner can inflate.
        """
        ksp, step, iterations = self._ksp, np.zeros_like(rhs), 0
        ksp.setTolerances(rtol=rtol, atol=0, divtol=1e30)
        while True:
            ksp.setTolerances(max_it=_MOST_ITERATIONS - iterations)
            with as_vec(rhs, self._comm) as b, as_vec(step, self._comm) as x:
                ksp.solve(b, x)
            iterations += max(ksp.getIterationNumber(), 1)
            error, size = self._error(rhs, step), self._norm(step)
            if error <= rtol * size or iterations >= _MOST_ITERATIONS:
                break
            ksp.setTolerances(rtol=0, atol=ksp.getResidualNorm() * min(rtol * size / error, 1) / 2)
        if not error <= _USELESS * size:
            raise LinearSolveError(f"multigrid does not converge. {_REMEDY}")
        return step, iterations

    def _error(self, rhs: Array, step: Array) -> float:
        """Return the norm of the preconditioned residual, whatever the Krylov type."""
        operators = self._operators
        return self._norm(operators.precondition(rhs - operators.multiply(step)))

    def _probe(self) -> None:
        """Solve for known noise, which has a part of about one along every mode.

        A mode that the preconditioner barely sees stays in the error, whatever GMRES estimates.
        """
        self._is_probed = True
        noise = np.random.default_rng(self._comm.rank).standard_normal(len(self._operators.scaling))
        found, _ = self._solve_scaled(self._operators.multiply(noise), _HIDDEN / self._norm(noise))
        if not self._norm(found - noise) <= _MISSED:
            raise LinearSolveError(f"multigrid misses some errors. {_REMEDY}")

    def _norm(self, v: Array) -> float:
        return np.sqrt(dot(self._comm, v, v))


class _Operators:
    """The matrix and its preconditioner, for unknowns that are multiplied by `scaling`.

    The preconditioner eliminates the control, by the diagonal of its block.
    """

    def __init__(
        self, program: ControlProgram, p1_prolongation: PETSc.Mat, x: Array, prefix: str
    ) -> None:
        self._constraints = constraints = program.constraints
        self._hessian = program.hessian
        self._transposed = transpose(constraints.control_matrix)
        self._penalty = constraints.spread(np.nan, 0)  # Only G is up to date.
        on_state, self._curvature = constraints.split(program.weights)
        mobility = gram(self._transposed, 1 / self._curvature)
        self._multigrid = CoupledMultigrid(
            constraints.stiffness, program.hessian.get((0, 0)), mobility, p1_prolongation, x, prefix
        )
        # A smooth state has h⁴ times the energy of a rough one.
        on_state = on_state * constraints.stiffness.getSize()[0] ** (-4 / 3)
        if (0, 0) in program.hessian:
            on_state = on_state + abs(diagonal_of(program.hessian[0, 0]))
        self._energy = np.concatenate([on_state, self._curvature, _ON_ADJOINT * program.mobility])
        self.scaling = np.sqrt(self._energy)

    def set_penalty(self, penalty: Array) -> None:
        comm, split = self._constraints.comm, self._constraints.split
        if not global_any(comm, penalty != self._penalty):
            return
        on_state, on_control = split(penalty)
        if global_any(comm, on_control != split(self._penalty)[1]):
            self._multigrid.set_mobility(gram(self._transposed, 1 / (self._curvature + on_control)))
        self._multigrid.set_up(on_state)
        self._penalty = penalty
        self.scaling = np.sqrt(self._energy + np.pad(penalty, (0, len(on_state))))

    def multiply(self, scaled: Array) -> Array:
        constraints = self._constraints
        x, p = np.split(scaled / self.scaling, [len(self._penalty)])
        force = self._penalty * x + constraints.apply_transpose(p)
        for (row, column), block in self._hessian.items():
            constraints.split(force)[row][:] += multiply(block, constraints.split(x)[column])
        return np.concatenate([force, constraints.apply(x)])

    def precondition(self, rhs: Array) -> Array:
        constraints = self._constraints
        on_state, on_control = constraints.split(rhs)
        curvature = self._curvature + constraints.split(self._penalty)[1]
        load = multiply(constraints.control_matrix, on_control / curvature)
        y, p = self._multigrid(np.column_stack([on_state, rhs[len(self._penalty) :] + load])).T
        u = (on_control + multiply(self._transposed, p.copy())) / curvature
        return self.scaling * np.concatenate([y, u, p])
