"""An augmented Lagrangian method whose penalties are so mild that nothing has to be factored.

The V-cycle ignores the rows, and is still a good preconditioner. The steps soon find all but the
finest features of the solution, and then slow down. So they suit a goal near the mesh's own error.
All is collective.
"""

import math
from collections.abc import Generator
from contextlib import closing
from itertools import islice

import numpy as np
from petsc4py import PETSc

from wgocp.core.arrays import Array, dot, global_sum, ratio
from wgocp.core.errors import LinearSolveError
from wgocp.linalg.direct import coarsest
from wgocp.linalg.krylov import RIGID
from wgocp.linalg.matrices import Shell, apply, shell_matrix, solution_of
from wgocp.linalg.multigrid import multigrid
from wgocp.optimize.boxes import excess
from wgocp.optimize.program import Step
from wgocp.optimize.state_only.lagrangian import best_length
from wgocp.optimize.state_only.program import Point
from wgocp.optimize.tuning import MildTuning

_LOOK_BACK = 2 / 3  # If the error falls like 1/k, it is twice the change since this part of k.
_CAUTION = 2
_LEAST_STEPS = 6  # Before these, a small change says nothing.


def mild_steps(point: Point, prefix: str, tuning: MildTuning) -> Generator[Step]:
    """Move a point whose rows are its control. The residual is the relative error of that.

    Raises:
        LinearSolveError: If too many steps are drawn.
    """
    program = point.program
    comm = program.level.comm
    unknowns = program.unknowns
    point.move_to(np.where(program.fixed, program.upper[unknowns], point.x))
    penalty = tuning.on_rows * program.weights
    penalty[unknowns] = tuning.on_unknowns * program.level.diagonal
    box = np.array([program.lower, program.upper])
    controls = []
    with closing(_MildSystem(point, prefix, tuning)) as system:
        for number in range(1, tuning.max_steps + 1):
            room = box - program.apply(point.x) - point.multipliers / penalty
            room[:, unknowns][:, program.fixed] = [[-np.inf], [np.inf]]  # The system holds these.
            forces = penalty * excess(np.zeros_like(penalty), room)
            step, iterations = system.step(forces, penalty * (forces != 0))
            change = program.apply(step)
            length = best_length(point, step, change, room, penalty)
            point.move(length * step)
            if length > tuning.long_step:
                point.multipliers = penalty * excess(length * change, room)

            if number % _LEAST_STEPS == 0:
                point.refresh()
            before = point.active_set
            point.active_set = program.active_set_of(point.multipliers)
            changes = int(global_sum(comm, point.active_set != before))
            controls.append(program.apply(point.x)[unknowns.stop :])
            yield Step(point.cost, _error(point, controls), changes, iterations)
    raise LinearSolveError("mild penalties do not reach the accuracy of the mesh")


def solve_mildly(point: Point, prefix: str, tuning: MildTuning) -> None:
    """Take the steps that make a guess."""
    for _ in islice(mild_steps(point, prefix, tuning), tuning.guess_steps):
        pass


def _error(point: Point, controls: list[Array]) -> float:
    """Estimate the relative error of the last of some controls, once it is within its bounds."""
    if len(controls) < _LEAST_STEPS:
        return 1.0
    program = point.program
    rows = slice(program.unknowns.stop, None)
    box = np.array([program.lower[rows], program.upper[rows]])
    earlier = controls[math.floor(_LOOK_BACK * len(controls)) - 1]
    errors = (np.clip(controls[-1], *box) - np.clip(earlier, *box), excess(controls[-1], box))
    square = sum(dot(program.level.comm, program.weights[rows], each**2) for each in errors)
    return min(ratio(_CAUTION * math.sqrt(square), point.scale), 1.0)


class _MildSystem:
    """Conjugate gradients for the Hessian plus the penalties."""

    def __init__(self, point: Point, prefix: str, tuning: MildTuning) -> None:
        self._point = point
        self._program = point.program
        self._level = level = point.program.level
        self._prefix = prefix
        self._tuning = tuning
        self._held = np.full(len(level.diagonal), np.nan)
        self._ksp = ksp = PETSc.KSP().create(level.comm)
        ksp.setOptionsPrefix(prefix or None)
        ksp.setOperators(shell_matrix(level.comm, len(level.diagonal), self._multiply))
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(rtol=tuning.rtol, atol=0, max_it=tuning.max_cycles)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(Shell(lambda residual: apply(self._cycle, residual)))
        ksp.setFromOptions()

    def step(self, forces: Array, penalty: Array) -> tuple[Array, int]:
        """Return a rough Newton step, and the cycles that it took."""
        program = self._program
        self._penalty = penalty
        penalty[program.unknowns] += RIGID * self._level.diagonal * program.fixed
        self._follow(penalty[program.unknowns])
        rhs = -(self._point.gradient + program.apply_transpose(forces)) * ~program.fixed
        step = solution_of(self._ksp, rhs)
        if self._ksp.getConvergedReason() < 0:
            raise LinearSolveError("multigrid does not converge under mild penalties")
        return step * ~program.fixed, self._ksp.getIterationNumber()

    def close(self) -> None:
        """Free the solver, which refers back to this object."""
        self._ksp.destroy()

    def _follow(self, held: Array) -> None:
        """Make a new cycle, unless the last one holds nearly the same unknowns."""
        level = self._level
        changes = global_sum(level.comm, held != self._held)
        if changes > self._tuning.stale_share * global_sum(level.comm, held > 0):
            self._held = held.copy()
            self._cycle = PETSc.PC().create(level.comm)
            self._cycle.setOptionsPrefix(self._prefix or None)
            (multigrid if level.prolongations else coarsest)(self._cycle, level, self._held)
            self._cycle.setUp()

    def _multiply(self, x: Array) -> Array:
        program = self._program
        return self._level.multiply(x) + program.apply_transpose(self._penalty * program.apply(x))
