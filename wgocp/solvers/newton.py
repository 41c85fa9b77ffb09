"""The matrix of a Newton step in which constraints are penalised."""

import numpy as np

from wgocp.solvers.level import Level
from wgocp.solvers.linalg import Array, add, dot, gram, total
from wgocp.solvers.linear import RIGID, Correction, LinearSystem
from wgocp.solvers.program import Iterate, Program


class NewtonSystem:
    """Solves with the Hessian plus a penalty on each constrained value. All of it is collective."""

    def __init__(self, program: Program, system: LinearSystem) -> None:
        self.system = system
        self._program, self._level = program, program.level
        self._on_rows: Array | None = None
        if program.rows is not None and program.row_weights is not None:
            # One matrix with room for every row, so that a factorisation keeps its symbolic part.
            self._matrix = gram(program.rows, program.row_weights)
            add(self._matrix, program.level.plain(), within_pattern=False)

    def solve(self, penalty: Array, rhs: Array) -> Correction:
        """Solve for a step that leaves the fixed unknowns where they are."""
        program, base = self._program, self._program.level
        on_unknowns, on_rows = np.split(penalty, [program.unknowns.stop])
        if program.rows is not None and (
            self._on_rows is None or total(base.comm, on_rows != self._on_rows)
        ):
            self._matrix.zeroEntries()
            add(self._matrix, base.plain())
            add(self._matrix, gram(program.rows, on_rows))
            self._level = Level(
                base.comm, self._matrix, base.prolongations, base.stiffness, base.hats
            )
            self._level.stiffness = base.stiffness + (self._level.diagonal / base.diagonal - 1)
            self._on_rows = on_rows
        rigid = RIGID * self._level.diagonal
        self.system.hold(self._level, np.where(program.fixed, rigid, on_unknowns))
        return self.system.solve(rhs, rtol=1e-6)


def hardest_penalty(point: Iterate) -> float:
    """Return the factor on `Program.weights` at which rounding would start to spoil the steps.

    The penalised matrix is off by ε times its entries, which must stay below the energy of a smooth
    function such as the iterate. Collective.
    """
    level = point.program.level
    rounding = np.finfo(float).eps * dot(level.comm, level.diagonal, point.x**2)
    energy = abs(dot(level.comm, point.x, level.multiply(point.x)))
    return float(np.clip(0.01 * energy / rounding, 1e2, 1e9)) if rounding else 1e6
