"""A steady programme's Newton equations, solved without a factorisation of their matrix."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from wgocp.core.arrays import Array, dot
from wgocp.core.errors import LinearSolveError
from wgocp.linalg.matrices import Shell, as_vec, shell_matrix
from wgocp.optimize.kkt.bordered import BorderedCycle, CycleGeometry
from wgocp.optimize.kkt.conditions import OptimalityConditions
from wgocp.optimize.kkt.interface import KKTSystem, NewtonSolution, require_finite_step
from wgocp.optimize.tuning import Tuning

REMEDY = 'On stretched cells, at high contrasts or for beta = 0, use the preconditioner "direct"'

_PROBE_RTOL = 1e-6  # The probe finds the modes of which the preconditioner sees less than this.
_PROBE_ERROR = 0.01  # The chance that noise has less than this along a mode is under 1%.


class _Limits(NamedTuple):
    """When GMRES may stop: at a relative error, at a residual, or after some iterations."""

    rtol: float
    atol: float
    max_iterations: int


class MultigridSystem(KKTSystem):
    """Solves by GMRES, preconditioned from the left by a `BorderedCycle`. All is collective.

    The unknowns are scaled to the energy norm, so that GMRES's residual estimates the error in it.
    """

    _penalty: Array

    def __init__(
        self,
        conditions: OptimalityConditions,
        ksp: PETSc.KSP,
        geometry: CycleGeometry,
        tuning: Tuning,
    ) -> None:
        """Take over a Krylov solver that has its options prefix."""
        self._comm = conditions.comm
        self._ksp = ksp
        self._tuning = tuning.gmres
        self.state_cap = tuning.gmres.state_cap
        self._cycle = cycle = BorderedCycle(conditions, geometry, ksp.prefix or "", tuning.coupled)
        self._is_probed = False
        ksp.setOperators(shell_matrix(self._comm, len(cycle.scaling), cycle.multiply))
        ksp.setType("gmres")
        ksp.setGMRESRestart(self._tuning.max_iterations)
        ksp.setTolerances(divtol=1e30)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(Shell(cycle.precondition))
        ksp.setFromOptions()

    def update(self, penalty: Array) -> None:
        """Take a penalty. The cycle follows at the next solve, as it may have to widen by then."""
        if not self._cycle.is_definite:  # GMRES could converge, but to a saddle point.
            raise LinearSolveError("the cost is not convex in the controls, as multigrid needs")
        self._penalty = penalty

    def solve(
        self, residual: Array, force: Array, multipliers: Array, rtol: float
    ) -> NewtonSolution:
        """Return the step in (x, p)."""
        self._cycle.set_penalty(self._penalty)
        if not self._is_probed:
            self._probe()
        rhs = -residual
        rhs[: len(force)] -= force
        stop = self._users_stop(rtol)
        try:
            scaled, iterations = self._solve_scaled(rhs, stop)
        except LinearSolveError:
            if not self._cycle.widen():
                raise
            return self.solve(residual, force, multipliers, rtol)
        self.iterations += iterations
        if iterations > -self._tuning.slow_iterations * np.log10(stop.rtol or rtol):
            self._cycle.widen()
        step = scaled / self._cycle.scaling
        require_finite_step(self._comm, step)
        return NewtonSolution(step, step[: len(force)])

    def _users_stop(self, rtol: float) -> _Limits:
        """Return our limits, or those of the user's PETSc options in their place."""
        options = PETSc.Options(self._ksp.prefix)
        return _Limits(
            options.getReal("ksp_rtol", rtol),
            options.getReal("ksp_atol", 0.0),
            options.getInt("ksp_max_it", self._tuning.max_iterations),
        )

    def _solve_scaled(self, rhs: Array, stop: _Limits) -> tuple[Array, int]:
        """Iterate until the estimate of the error is small beside the solution itself.

        GMRES compares it with the first estimate, which a poor preconditioner can inflate.
        """
        ksp = self._ksp
        step = np.zeros_like(rhs)
        iterations = 0
        ksp.setTolerances(rtol=stop.rtol, atol=stop.atol)
        while True:
            ksp.setTolerances(max_it=stop.max_iterations - iterations)
            ksp.setInitialGuessNonzero(iterations > 0)  # A guess costs one more cycle.
            with as_vec(rhs, self._comm) as b, as_vec(step, self._comm) as x:
                ksp.solve(b, x)
            iterations += max(ksp.getIterationNumber(), 1)
            error = self._norm(self._cycle.precondition(rhs - self._cycle.multiply(step)))
            size = self._norm(step)
            if error <= max(stop.rtol * size, stop.atol) or iterations >= stop.max_iterations:
                break
            reduction = min(stop.rtol * size / error, 1) / 2
            ksp.setTolerances(rtol=0, atol=reduction * ksp.getResidualNorm())
        if not error <= max(self._tuning.useless_error, stop.rtol) * size:
            raise LinearSolveError(f"multigrid does not converge. {REMEDY}")
        return step, iterations

    def _probe(self) -> None:
        """Solve for known noise, which has a part of about one along every mode.

        A mode that the preconditioner barely sees stays in the error, whatever GMRES estimates.
        """
        self._is_probed = True
        noise = np.random.default_rng(self._comm.rank).standard_normal(len(self._cycle.scaling))
        stop = _Limits(_PROBE_RTOL / self._norm(noise), 0.0, self._tuning.max_iterations)
        found, _ = self._solve_scaled(self._cycle.multiply(noise), stop)
        if not self._norm(found - noise) <= _PROBE_ERROR:
            raise LinearSolveError(f"multigrid misses some errors. {REMEDY}")

    def _norm(self, v: Array) -> float:
        return np.sqrt(dot(self._comm, v, v))
