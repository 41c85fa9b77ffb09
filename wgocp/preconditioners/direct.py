"""Sparse Cholesky factorisation by MUMPS."""

from petsc4py import PETSc

from wgocp.core.arrays import Array
from wgocp.core.matrices import diagonal_of, set_diagonal
from wgocp.core.petsc_database import petsc_database
from wgocp.preconditioners.level import Level

_SHIFT = 1e-12  # Above the rounding of a Galerkin product, and below what a V-cycle notices.
_SMALL = 2000  # Unknowns up to which factoring on each rank beats MUMPS's messages.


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


def solve_exactly(pc: PETSc.PC, matrix: PETSc.Mat) -> None:
    """Make `pc` the inverse of a coarse or local matrix, which may be barely definite. Collective.

    Each rank factors a small one for itself, which spares MUMPS's many messages in each solve.
    """
    make_definite(matrix)
    pc.setOperators(matrix)
    defaults = {}
    if matrix.comm.size > 1 and matrix.getSize()[0] <= _SMALL:
        pc.setType("redundant")
        defaults["redundant_pc_factor_zeropivot"] = 0  # The default of 2e-14 is not free of units.
    else:
        use_cholesky(pc)
    with petsc_database(pc.getOptionsPrefix() or "", defaults):
        pc.setFromOptions()
        pc.setUp()


def make_definite(matrix: PETSc.Mat) -> None:
    """Raise the diagonal a little: splines that barely reach the mesh can be dependent there."""
    set_diagonal(matrix, diagonal_of(matrix) * (1 + _SHIFT))
