"""Newton's equations on the tangent space of the state equation, made convex where they are not.

A step d minimises  force·Cd + r·d + ½ dᵀ(W + CᵀΣC + δM) d  subject to R′d = 0. W is the Hessian of
the Lagrangian, Σ the barrier's penalty and M a metric of the controls. The shift δ is the least of
a sequence that makes this convex. See Wächter and Biegler, On the implementation of an
interior-point filter line-search algorithm for large-scale nonlinear programming (2006), 3.1.
"""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from wgocp.core.arrays import Array, dot
from wgocp.core.errors import LinearSolveError
from wgocp.linalg.matrices import multiply
from wgocp.optimize.kkt.interface import KKTSystem, NewtonSolution, require_finite_step
from wgocp.optimize.nonconvex.program import FirstOrder, SmoothProgram
from wgocp.optimize.tuning import NonconvexTuning


class ShiftedSystem(KKTSystem):
    """What both ways of solving them share. All is collective.

    Attributes:
        shift: δ.
    """

    _slopes: FirstOrder
    _hessian: PETSc.Mat
    _hessians: Iterator[PETSc.Mat]
    _metric: Array
    _penalty: Array

    def __init__(self, program: SmoothProgram, tuning: NonconvexTuning) -> None:
        self._program = program
        self._comm = program.comm
        self._tuning = tuning
        self._useful_shift = tuning.first_shift
        self.shift = tuning.least_shift

    def linearize(self, slopes: FirstOrder, hessians: Iterator[PETSc.Mat], metric: Array) -> None:
        """Take the derivatives at a new point, the W to try in turn, and the diagonal of M."""
        self._slopes = slopes
        self._hessians = hessians
        self._metric = metric

    def update(self, penalty: Array) -> None:
        """Set Σ, and find the first W that is convex with it, or else the shift for the last."""
        tuning = self._tuning
        self._penalty = penalty
        self.shift = tuning.least_shift
        for hessian in self._hessians:
            self._hessian = hessian
            self._assemble()
            if self._factor(self.shift * self._metric):
                return
        self.shift = max(self._useful_shift / tuning.shift_decay, tuning.shift_growth * self.shift)
        while not self._factor(self.shift * self._metric):
            self.shift *= tuning.shift_growth
            if self.shift > tuning.max_shift:
                raise LinearSolveError("no shift makes Newton's equations regular")
        self._useful_shift = self.shift

    def solve(
        self, residual: Array, force: Array, multipliers: Array, rtol: float
    ) -> NewtonSolution:
        """Return the step in x, to all the digits that the factors give."""
        found = self._step(-residual - multiply(self._slopes.rows, force, transposed=True))
        require_finite_step(self._comm, found.step)
        return found

    def curvatures(self, step: Array) -> tuple[float, float, float]:
        """Return dᵀWd, dᵀCᵀΣCd and dᵀMd."""
        comm = self._comm
        return (
            dot(comm, step, multiply(self._hessian, step)),
            dot(comm, self._penalty, multiply(self._slopes.rows, step) ** 2),
            dot(comm, self._metric, step[self._program.states :] ** 2),
        )

    def softest(self) -> tuple[Array, float]:
        """Return a direction of about the least curvature, and that curvature over the metric."""
        states = self._program.states
        step = np.concatenate([np.zeros(states), self._program.controls.pattern])
        step[states:] /= np.sqrt(self._metric / self._program.controls.weights)
        for _ in range(self._tuning.inverse_iterations):
            step = self._step(np.pad(self._metric * step[states:], (states, 0))).step
            step /= np.sqrt(self.curvatures(step)[2])
        of_lagrangian, of_barrier, _ = self.curvatures(step)
        return step, of_lagrangian + of_barrier

    @abstractmethod
    def _assemble(self) -> None:
        """Prepare all that does not depend on the shift."""

    @abstractmethod
    def _factor(self, added: Array) -> bool:
        """Factor with an addition to the controls' diagonal, and tell whether that is convex."""

    @abstractmethod
    def _step(self, load: Array) -> NewtonSolution:
        """Return the minimiser for the linear term −load·d."""
