"""Sparse factorisations, by MUMPS unless PETSc's options name another package.

MUMPS is described by Amestoy, Duff, L'Excellent and Koster, "A fully asynchronous multifrontal
solver using distributed dynamic scheduling" (2001).
"""

import re
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from wgocp.core.arrays import Array, global_any
from wgocp.core.errors import InputError, LinearSolveError
from wgocp.core.lifetime import Context
from wgocp.linalg.level import GridLevel
from wgocp.linalg.matrices import (
    apply,
    as_vec,
    diagonal_of,
    from_rows,
    map_entries,
    multiply,
    own_rows,
    set_diagonal,
)
from wgocp.linalg.option_errors import blaming_options
from wgocp.linalg.petsc_options import given_options, refuse_options

_SEMIDEFINITE_SHIFT = 1e-9  # Of the diagonal, which lifts the zero eigenvalues above rounding.


@dataclass(frozen=True)
class FactorTuning:
    """The tuning of the factorisations.

    Attributes:
        diagonal_shift: The part of its diagonal that a coarse or local matrix gains. It is above a
            Galerkin product's rounding, and below what a cycle notices.
        max_replicated_unknowns: Up to this size, factoring on each rank beats MUMPS's messages.
        workspace: What MUMPS first gets on top of its estimate, in percent.
        workspace_growth: The factor by which that grows whenever it is too little.
        max_workspace: The most that it grows to.
    """

    diagonal_shift: float = 1e-12
    max_replicated_unknowns: int = 2000
    workspace: int = 100
    workspace_growth: int = 4
    max_workspace: int = 10_000


FACTORISATIONS = ("cholesky", "lu")
"""The types of PC that solve exactly."""

_TUNING = FactorTuning()
_CONFIGURED = "wgocp_factorisation"  # The attribute that marks a PC which `factor` has configured.
_WORKSPACE_OPTION = "mat_mumps_icntl_14"
_MINIMUM_FILL = 2  # The value of MUMPS's ICNTL(7) for the ordering by approximate minimum fill.
_SHORT_OF_WORKSPACE = (-8, -9, -14, -15, -17, -20)  # Values of MUMPS's INFOG(1).
_CAUSES = {
    **dict.fromkeys((*_SHORT_OF_WORKSPACE, -5, -7, -13, -19), "a lack of memory"),
    **dict.fromkeys((-6, -10), "a zero pivot: it is singular"),
}


def direct(pc: PETSc.PC, level: GridLevel, penalty: Array, quick: bool = False) -> None:
    """Make `pc` a factorisation. Later calls reuse its ordering and its symbolic part.

    A `quick` ordering pays for a few factorisations on a planar mesh: see `factor`.
    """
    matrix = level.penalised(penalty)
    pc.setOperators(matrix, matrix)
    if pc.getType() != "cholesky":
        use_cholesky(pc, planar=quick)


def coarsest(pc: PETSc.PC, level: GridLevel, penalty: Array) -> None:
    """Make `pc` a factorisation of the coarsest level, by `solve_exactly` on several ranks."""
    if level.comm.size == 1:
        direct(pc, level, penalty)
    else:
        solve_exactly(pc, level.penalised(penalty).copy())


def use_cholesky(pc: PETSc.PC, planar: bool = False) -> None:
    """Make a PC, which has its matrix, a Cholesky factorisation, or what its options say.

    See `factor` for `planar`.
    """
    pc.getOperators()[1].setOption(PETSc.Mat.Option.SPD, True)
    _configure(pc, "cholesky", _TUNING.workspace, planar)


def native_lu(matrix: PETSc.Mat) -> PETSc.PC:
    """Return PETSc's own LU factorisation of a matrix that lies on one rank."""
    pc = PETSc.PC().create(matrix.comm)
    pc.setOperators(matrix)
    pc.setType("lu")
    pc.setFactorPivot(zeropivot=0)  # The default of 2e-14 is not free of units.
    pc.setUp()
    return pc


def solve_exactly(pc: PETSc.PC, matrix: PETSc.Mat) -> None:
    """Make `pc` the inverse of a coarse or local matrix, which may be barely definite. Collective.

    Each rank factors a small one for itself, which spares MUMPS's many messages in each solve.
    """
    # Splines that barely reach the mesh can be dependent there.
    set_diagonal(matrix, diagonal_of(matrix) * (1 + _TUNING.diagonal_shift))
    pc.setOperators(matrix)
    if matrix.comm.size > 1 and matrix.getSize()[0] <= _TUNING.max_replicated_unknowns:
        pc.setType("python")
        pc.setPythonContext(_OnEveryRank(matrix))
        pc.setFromOptions()
    else:
        use_cholesky(pc)
    pc.setUp()
    require_factored(pc)


class _OnEveryRank(Context):
    """A Python PC by which each rank factors all of a small matrix.

    PETSc's own, PCREDUNDANT, sends a message to every rank in each solve. This has one collective.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._comm = matrix.comm.tompi4py()
        self._own = slice(*matrix.getOwnershipRange())
        self._counts = np.diff(matrix.getOwnershipRanges())
        rows = scipy.sparse.vstack(self._comm.allgather(own_rows(matrix)), format="csr")
        self._pc = native_lu(from_rows(MPI.COMM_SELF, rows, rows.shape[0], consume=True))

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve."""
        whole = np.empty(self._counts.sum())
        self._comm.Allgatherv(b.array_r, [whole, self._counts])
        x.array[:] = apply(self._pc, whole)[self._own]


def factor(
    pc: PETSc.PC,
    symmetric: bool,
    workspace: int = _TUNING.workspace,
    planar: bool = False,
    must_be_exact: bool = True,
    least_pivot: float | None = None,
) -> None:
    """Make `pc` a factorisation of its matrix, and set it up. Collective.

    It is MUMPS's, with pivoting, unless the options under the PC's prefix say otherwise. Later
    calls reuse the ordering.

    Args:
        pc: Has the matrix.
        symmetric: Whether the matrix is.
        workspace: What MUMPS first gets on top of its estimate, in percent. Pivoting takes room
            that MUMPS cannot foresee, so it gets more until that is enough, unless the user has
            set the amount.
        planar: Whether the matrix is that of a second-order equation on a planar mesh. Approximate
            minimum fill then gives factors as small as those of nested dissection, in a third of
            the time.
        must_be_exact: Whether to refuse a `pc_type` that is no factorisation. A part of a
            preconditioner need not be one.
        least_pivot: The part of its column that a pivot must have, if not MUMPS's own 0.01.

    Raises:
        InputError: If an option cannot be obeyed.
        LinearSolveError: If the matrix is singular, or its factors do not fit in memory.
    """
    with blaming_options(pc.getOptionsPrefix()):
        while True:
            if not pc.getAttr(_CONFIGURED):
                kind = _chosen_type(pc, symmetric, must_be_exact)
                _configure(pc, kind, workspace, planar, least_pivot)
                pc.setAttr(_CONFIGURED, True)
            pc.setUp()
            failure = _failure(pc)
            if failure is None:
                return
            larger = _larger_workspace(pc)
            forget_factors(pc)  # A factorisation that failed cannot be used again.
            if larger is None:
                raise failure
            workspace = larger


def forget_factors(pc: PETSc.PC) -> None:
    """Let the next `factor` begin anew, with its own settings."""
    pc.setType("none")
    pc.setFailedReason(0)
    pc.setAttr(_CONFIGURED, None)


def require_factored(pc: PETSc.PC) -> None:
    """Raise `LinearSolveError` if `pc` is a factorisation by MUMPS whose set-up has failed."""
    if is_mumps(pc) and (failure := _failure(pc)):
        raise failure


def require_mumps() -> None:
    """Raise `InputError` if PETSc lacks MUMPS."""
    if not PETSc.Sys.hasExternalPackage("mumps"):
        raise InputError(
            "This PETSc was built without MUMPS, which wgocp needs. With Spack, install "
            "`py-fenics-dolfinx ^petsc+mumps`. From source, configure PETSc with "
            "`--download-mumps --download-scalapack`."
        )


def negative_pivots(pc: PETSc.PC) -> int:
    """Return the number of negative eigenvalues, if `pc` is MUMPS's LDLᵀ, or else zero."""
    is_ldlt = pc.getType() == "cholesky" and is_mumps(pc)
    return pc.getFactorMatrix().getMumpsInfog(12) if is_ldlt else 0


def is_mumps(pc: PETSc.PC) -> bool:
    """Tell whether `pc` is a factorisation by MUMPS."""
    return pc.getType() in FACTORISATIONS and pc.getFactorSolverType() == "mumps"


def _chosen_type(pc: PETSc.PC, symmetric: bool, must_be_exact: bool) -> str:
    """Return the factorisation that the options name, or else the one that suits the matrix."""
    prefix = pc.getOptionsPrefix()
    ours = "cholesky" if symmetric else "lu"
    chosen = PETSc.Options(prefix).getString("pc_type", ours)
    if chosen == "cholesky" and not symmetric:
        refuse_options(prefix, ["pc_type"], "the matrix is not symmetric, so it needs lu")
    if chosen in FACTORISATIONS:
        return chosen
    if must_be_exact:
        refuse_options(prefix, ["pc_type"], "this system is factored, by cholesky or lu")
    return ours


def _configure(
    pc: PETSc.PC, kind: str, workspace: int, planar: bool, least_pivot: float | None = None
) -> None:
    """Make `pc` a factorisation by MUMPS, and then let its options change any of that."""
    require_mumps()
    pc.setType(kind)
    pc.setFactorSolverType("mumps")
    pc.setFromOptions()  # Once the factor exists, its package cannot change.
    options = PETSc.Options(pc.getOptionsPrefix())
    if not is_mumps(pc):
        if pc.getType() == kind:  # PETSc's default of 2e-14 is not free of units.
            pc.setFactorPivot(zeropivot=options.getReal("pc_factor_zeropivot", 0))
        return
    pc.setFactorSetUpSolverType()
    factors = pc.getFactorMatrix()
    # MUMPS reads its options as it is set up, so they prevail over the values below.
    factors.setOptionsPrefix(_mumps_prefix(pc.getOptionsPrefix() or ""))
    # ScaLAPACK would not count the inertia, and would stop at a pivot that rounding made negative.
    factors.setMumpsIcntl(13, 1)
    factors.setMumpsIcntl(14, workspace)
    if planar:
        factors.setMumpsIcntl(7, _MINIMUM_FILL)
    if least_pivot is not None:
        factors.setMumpsCntl(1, least_pivot)


def _mumps_prefix(prefix: str) -> str | None:
    """Return the longest start of a prefix under which there are options for MUMPS.

    So `mat_mumps_` reaches each factorisation that has no such options of its own.
    """
    unnumbered = re.sub(r"_\d+_", "_", prefix)  # PETSc reads mg_levels_ for mg_levels_1_ too.
    used = [name.partition("mat_mumps_")[0] for name in given_options(None) if "mat_mumps_" in name]
    starts = [start for start in used if prefix.startswith(start) or unnumbered.startswith(start)]
    return max(starts, key=len, default="") or None


def _users_workspace(factors: PETSc.Mat) -> str | None:
    """Return the name of the option that has set MUMPS's workspace, if one has."""
    prefix = factors.getOptionsPrefix() or ""
    return prefix + _WORKSPACE_OPTION if _WORKSPACE_OPTION in given_options(prefix) else None


def _larger_workspace(pc: PETSc.PC) -> int | None:
    """Return the workspace with which to try a failed factorisation again, if that can help."""
    if not is_mumps(pc):
        return None
    factors = pc.getFactorMatrix()
    if factors.getMumpsInfog(1) not in _SHORT_OF_WORKSPACE or _users_workspace(factors):
        return None
    larger = _TUNING.workspace_growth * factors.getMumpsIcntl(14)
    return larger if 0 < larger <= _TUNING.max_workspace else None


def _failure(pc: PETSc.PC) -> LinearSolveError | None:
    """Return the error that says why the set-up of `pc` has failed, if it has. Collective."""
    if not is_mumps(pc):
        if not global_any(pc.comm.tompi4py(), pc.getFailedReason() != 0):
            return None
        return LinearSolveError(
            "the factorisation that the PETSc options chose met a zero pivot, or ran out of memory"
        )
    factors = pc.getFactorMatrix()
    status = factors.getMumpsInfog(1)
    if status >= 0:
        return None
    cause = _CAUSES.get(status, f"its error {status}")
    if status in _SHORT_OF_WORKSPACE and (option := _users_workspace(factors)):
        cause += f": the PETSc option {option} gives it too little workspace"
    return LinearSolveError(f"MUMPS could not factor a matrix, because of {cause}")


def is_semidefinite(matrix: PETSc.Mat) -> bool:
    """Tell whether a symmetric matrix is so, to rounding. It is overwritten. Collective."""
    comm = matrix.comm.tompi4py()
    diagonal = diagonal_of(matrix)
    sizes = multiply(map_entries(matrix, np.abs), np.ones_like(diagonal))
    if global_any(comm, (diagonal <= 0) & (sizes > 0)):
        return False
    with as_vec(np.where(sizes, diagonal, 1.0) ** -0.5, comm) as scaling:
        matrix.diagonalScale(scaling, scaling)
    set_diagonal(matrix, np.full_like(diagonal, 1 + _SEMIDEFINITE_SHIFT))
    return negative_pivots(factors_for_inertia(matrix)) == 0


def factors_for_inertia(matrix: PETSc.Mat) -> PETSc.PC:
    """Return MUMPS's LDLᵀ of a symmetric matrix, under a prefix of its own. Collective."""
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix("wgocp_inertia_")
    pc.setOperators(matrix)
    factor(pc, symmetric=True)
    return pc
