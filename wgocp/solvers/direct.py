"""Sparse Cholesky factorisation by MUMPS."""

from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc

from wgocp.solvers.level import Level
from wgocp.solvers.linalg import Array, diagonal_of, set_diagonal

_SHIFT = 1e-12


def direct(pc: PETSc.PC, level: Level, penalty: Array) -> None:
    """Make `pc` a factorisation. Later calls reuse its ordering and its symbolic part."""
    if pc.getType() != "cholesky":
        use_cholesky(pc)


def use_cholesky(pc: PETSc.PC) -> None:
    """Set up a preconditioner, which has its matrix, to factor it."""
    pc.getOperators()[1].setOption(PETSc.Mat.Option.SPD, True)
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    factor = pc.getFactorMatrix()
    factor.setMumpsIcntl(13, 1)  # ScaLAPACK would stop at a pivot that rounding made negative.
    factor.setMumpsIcntl(14, 100)  # Room to spare: the estimate falls short on several ranks.


def make_definite(matrix: PETSc.Mat) -> None:
    """Raise the diagonal a little: splines that barely reach the mesh can be dependent there."""
    set_diagonal(matrix, diagonal_of(matrix) * (1 + _SHIFT))
