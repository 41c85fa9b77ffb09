"""Galerkin multigrid through PCMG, for a matrix some of whose unknowns are held by a penalty."""

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from wgocp.solvers.direct import direct, make_definite, use_cholesky
from wgocp.solvers.level import Level, coarse_stiffness
from wgocp.solvers.linalg import Array, Mask, add, as_vec, gram, scale_rows, submatrix, total


def multigrid(pc: PETSc.PC, level: Level, penalty: Array) -> None:
    """Make `pc` a V-cycle with one symmetric Gauss–Seidel sweep before and after. Collective."""
    if not level.prolongations:
        direct(pc, level, penalty)
        return
    stiffness = level.stiffness
    smoothers = galerkin_levels(pc, level, penalty)
    matrices = [smoother.getOperators()[0] for smoother in smoothers]
    fast = level.symmetric.as_petsc(level.diagonal + penalty)
    pc.setOperators(fast, fast)
    smoothers[0].setOperators(fast, fast)
    for smoother, matrix, prolongation in zip(
        smoothers, matrices, level.prolongations, strict=True
    ):
        smoother.setType("richardson")
        smoother.setTolerances(max_it=1)
        smoother.pc.setType("sor")
        if total(level.comm, stiffness > 1):
            smoother.pc.setType("python")
            smoother.pc.setPythonContext(_StiffSmoother(matrix, stiffness > 1, smoother.prefix))
        stiffness = coarse_stiffness(prolongation, stiffness)


def galerkin_levels(pc: PETSc.PC, level: Level, penalty: Array) -> list[PETSc.KSP]:
    """Give PCMG its operators and its coarsest solver, and return its smoothers, finest first.

    Coarse functions are cut off at the held unknowns. The energy of that cut is replaced by twice
    the diagonal there, so that the costly first Galerkin product serves for every active set.
    """
    cut = penalty / (penalty + 2 * level.diagonal)
    first, *others = level.prolongations
    matrices = [level.coarser.plain().copy()]
    add(matrices[0], gram(first, 2 * level.diagonal * cut))
    for prolongation in others:
        matrices.append(matrices[-1].ptap(prolongation))
    make_definite(matrices[-1])
    prolongations = [scale_rows(first.copy(), 1 - cut), *others]

    pc.setType("none")  # Drops the levels of the last active set.
    pc.setType("mg")
    pc.setMGLevels(len(matrices) + 1)
    solvers = [pc.getMGSmoother(number) for number in range(len(matrices), -1, -1)]
    for solver, matrix in zip(solvers, [level.penalised(penalty), *matrices], strict=True):
        solver.setOperators(matrix)
    for number, prolongation in enumerate(reversed(prolongations), start=1):
        pc.setMGInterpolation(number, prolongation)
    use_cholesky(solvers[-1].pc)
    return solvers[:-1]


class _StiffSmoother:
    """Gauss–Seidel between two exact solves for the stiff unknowns, as a Python PC."""

    def __init__(self, matrix: PETSc.Mat, stiff: Mask, prefix: str) -> None:
        self._stiff = stiff
        self._rows = submatrix(matrix, stiff)
        block = submatrix(matrix, stiff, stiff)
        make_definite(block)
        self._pc = PETSc.PC().create(matrix.comm)
        self._pc.setOptionsPrefix(f"{prefix}stiff_")
        self._pc.setOperators(block)
        use_cholesky(self._pc)
        self._pc.setFromOptions()
        self._product, self._change = block.createVecs()

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Smooth from zero, symmetrically."""
        x.zeroEntries()
        self._solve_stiff(b, x)
        pc.getOperators()[1].SOR(b, x, sortype=PETSc.Mat.SORType.LOCAL_SYMMETRIC_SWEEP)
        self._solve_stiff(b, x)

    def _solve_stiff(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._rows.mult(x, self._product)
        residual = np.asarray(b.array_r[self._stiff] - self._product.array_r)
        with as_vec(residual, b.comm) as vec:
            self._pc.apply(vec, self._change)
        x.array[self._stiff] += self._change.array_r
