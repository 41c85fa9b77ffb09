"""Galerkin's projection of the steps and their cost onto a basis. All is collective."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from wgocp.core.arrays import Array
from wgocp.core.errors import LinearSolveError
from wgocp.core.sdirk import REACH
from wgocp.linalg.matrices import multiply
from wgocp.optimize.program import SteppedProgram
from wgocp.optimize.sweeps import Stage

_NUMBERS_PER_PAIR = 16  # Of shapes, in what is kept for a step that is like no other.


class SmallStep(NamedTuple):
    """One step in the coordinates z of the basis, for the controls d of all ranks.

    Attributes:
        stages: The map from (z before it, d) to both of its stages.
        on_stages: The Hessian of its cost by those.
        cross: That by the stages and by d.
        on_controls: That by (d of the step before, d).
    """

    stages: Array
    on_stages: Array
    cross: Array
    on_controls: Array


def small_steps(
    program: SteppedProgram, basis: Array, units: Array, memory: float
) -> list[SmallStep]:
    """Project each step. Those that have the same matrices share one record.

    Raises:
        LinearSolveError: If they would take more than some bytes.
    """
    projection = _Projection(program, basis, units)
    keys = list(map(projection.key, range(program.equation.steps)))
    distinct = {key: n for n, key in enumerate(keys)}
    if 8 * _NUMBERS_PER_PAIR * (len(basis) + len(units)) ** 2 * len(distinct) > memory:
        raise LinearSolveError("the small model would not fit in memory")
    steps = {key: projection.step(n) for key, n in distinct.items()}
    return [steps[key] for key in keys]


class _Projection:
    """Projects each matrix once, however many steps have it."""

    def __init__(self, program: SteppedProgram, basis: Array, units: Array) -> None:
        self._program = program
        self._objective = program.objective
        self._basis = basis
        self._units = units
        self._matrices: dict[int, Array] = {}

    def key(self, n: int) -> tuple:
        """Return what steps that are alike have in common."""
        objective = self._objective
        curvature = objective.curvature
        terms = [*objective.tracking, *objective.crosses]
        return (
            *map(id, self._program.equation.sweeps.steps[n]),
            *((tables[n].tobytes(), id(matrices[n])) for tables, matrices in terms),
            id(objective.control_hessians[n]),
            n if curvature is not None else n == 0 and objective.of_changes is not None,
        )

    def step(self, n: int) -> SmallStep:
        return SmallStep(self._stages(n), self._on_stages(n), self._cross(n), self._on_controls(n))

    def _stages(self, n: int) -> Array:
        first, second = self._program.equation.sweeps.steps[n]
        basis = self._basis
        histories = (first.history, second.history, second.of_start or second.history)
        of_first, of_middle, of_start = (self._small(each, basis, basis) for each in histories)
        start = np.eye(len(basis), len(basis) + len(self._units))
        middle = self._stage(first, of_first @ start)
        end = self._stage(second, REACH * of_middle @ middle + (1 - REACH) * of_start @ start)
        return np.vstack([middle, end])

    def _stage(self, stage: Stage, inertia: Array) -> Array:
        """Return the map from (z, d) to a stage, given that to the load of the states before."""
        basis = self._basis
        inertia[:, len(basis) :] += self._small(stage.control_matrix, basis, self._units)
        try:
            return np.linalg.solve(self._small(stage.matrix, basis, basis), inertia)
        except np.linalg.LinAlgError:
            raise LinearSolveError("a step of the small model is singular") from None

    def _on_stages(self, n: int) -> Array:
        basis = self._basis
        hessian = np.zeros((2, len(basis), 2, len(basis)))
        for tables, matrices in self._objective.tracking:
            if tables[n].any():
                small = self._small(matrices[n], basis, basis)
                hessian += tables[n][:, None, :, None] * small[:, None]
        if (curvature := self._objective.curvature) is not None:
            for stage in (0, 1):
                matrix = curvature.matrices[2 * n + stage]
                hessian[stage, :, stage] += self._small(matrix, basis, basis)
        return hessian.reshape(2 * len(basis), 2 * len(basis))

    def _cross(self, n: int) -> Array:
        cross = np.zeros((2 * len(self._basis), len(self._units)))
        for mixes, matrices in self._objective.crosses:
            cross += np.kron(mixes[n][:, None], self._small(matrices[n], self._basis, self._units))
        return cross

    def _on_controls(self, n: int) -> Array:
        objective = self._objective
        units = self._units
        hessian = np.zeros((2, len(units), 2, len(units)))
        for matrix in filter(None, (objective.control_hessians[n], objective.smoothing)):
            hessian[1, :, 1] += self._small(matrix, units, units)
        if n and objective.of_changes is not None:
            signs = np.array([[1, -1], [-1, 1]])[:, None, :, None]
            hessian += signs * self._small(objective.of_changes, units, units)[:, None]
        return hessian.reshape(2 * len(units), 2 * len(units))

    def _small(self, matrix: PETSc.Mat, left: Array, right: Array) -> Array:
        if id(matrix) not in self._matrices:
            own = left @ multiply(matrix, right).T
            self._matrices[id(matrix)] = self._program.comm.allreduce(own)
        return self._matrices[id(matrix)]
