"""Solving a second-order equation and its adjoint, by multigrid or else by a factorisation.

The coarse levels are those of Vaněk, Mandel and Brezina, "Algebraic multigrid by smoothed
aggregation for second and fourth order elliptic problems" (1996), as PETSc's GAMG makes them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from wgocp.core.arrays import Array
from wgocp.core.lifetime import release_memory
from wgocp.linalg.direct import FACTORISATIONS, factor, is_mumps
from wgocp.linalg.matrices import as_vec, from_rows, galerkin, transpose
from wgocp.linalg.option_errors import blaming_options, set_multigrid_levels
from wgocp.linalg.petsc_options import given_options, petsc_defaults, refuse_options, set_tolerances

_ORDERING = "pc_factor_mat_ordering_type"
_GIVEN_ORDERING = 1  # The value of MUMPS's INFOG(7) if it has taken PETSc's ordering.


@dataclass(frozen=True)
class SecondOrderTuning:
    """The tuning of a `SecondOrderSolver`.

    Attributes:
        max_factored_unknowns: Up to this size, a factorisation is cheaper than multigrid.
        iterations_per_digit: What multigrid gets before a factorisation takes over. It should need
            a quarter of that.
        min_iterations: What it gets for however few digits.
        users_iterations: What a preconditioner gets that the PETSc options name. It is PETSc's
            default.
        max_sparse_share: The share of entries up to which right sides count as sparse.
        remembered: The last solutions from which an iteration takes its first guess, as in Fischer,
            "Projection techniques for iterative solution of Ax = b with successive right-hand
            sides" (1998).
    """

    max_factored_unknowns: int = 3000
    iterations_per_digit: int = 8
    min_iterations: int = 40
    users_iterations: int = 10_000
    max_sparse_share: float = 0.05
    remembered: int = 0


_DEFAULTS = SecondOrderTuning()


class SecondOrderSolver:
    """Solves with a stiffness matrix and with its transpose. All methods are collective.

    The multigrid cycle has a symmetric Gauss–Seidel sweep on the given space, and smoothed
    aggregation on the P1 functions below it. A `pc_type` among the PETSc options replaces the cycle
    or the factorisation. If an iteration fails, a factorisation takes over for good.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        p1_prolongation: PETSc.Mat | None,
        symmetric: bool,
        prefix: str,
        planar: bool = False,
        tuning: SecondOrderTuning = _DEFAULTS,
    ) -> None:
        """Take a regular matrix. Without a prolongation, it is factored.

        The PETSc options are read at the first solve.
        """
        self._matrix = matrix
        self._symmetric = symmetric
        self._prefix = prefix
        self._planar = planar
        self._tuning = tuning
        self._comm = matrix.comm.tompi4py()
        self._is_on_all_ranks = np.diff(matrix.getOwnershipRanges()).all()
        self._krylov: dict[bool, PETSc.KSP] = {}  # By whether it solves with the transpose.
        self._p1_prolongation = p1_prolongation

    def solve(self, rhs: Array, rtol: float, transposed: bool = False) -> Array:
        """Return the solution for a vector, or for each row of an array, to a relative error.

        Raises:
            InputError: If a PETSc option cannot be obeyed.
            LinearSolveError: If the matrix has to be factored, and that fails.
        """
        rhs = np.ascontiguousarray(rhs)
        transposed = transposed and not self._symmetric
        if rhs.ndim > 1:
            if len(rhs) and not transposed and self._solves_together():
                return self._solve_together(rhs)
            return np.reshape([self.solve(row, rtol, transposed) for row in rhs], rhs.shape)
        x = np.zeros_like(rhs)
        with as_vec(rhs, self._comm) as b, as_vec(x, self._comm) as solution:
            if self._iterates:
                if self._iterate(b, solution, rtol, transposed):
                    return x
                self._iterates = False
                self._p1_prolongation = None
                self._krylov = {}
            if transposed:
                self._factors.applyTranspose(b, solution)
            else:
                self._factors.apply(b, solution)
        return x

    @cached_property
    def _pc_type(self) -> str | None:
        """The preconditioner that the options name."""
        return given_options(self._prefix).get("pc_type")

    @cached_property
    def _iterates(self) -> bool:
        """Whether a Krylov method solves. It is set to false once that has failed."""
        if self._pc_type is not None:
            return self._pc_type not in FACTORISATIONS
        is_large = self._matrix.getSize()[0] > self._tuning.max_factored_unknowns
        return is_large and self._p1_prolongation is not None

    @property
    def _has_own_cycle(self) -> bool:
        return self._p1_prolongation is not None and self._pc_type in (None, "mg")

    def _iterate(self, b: PETSc.Vec, x: PETSc.Vec, rtol: float, transposed: bool) -> bool:
        """Solve by a Krylov method, and tell whether it has converged."""
        tuning = self._tuning
        most = tuning.users_iterations
        if self._has_own_cycle:
            digits = -np.log10(rtol)
            most = max(tuning.min_iterations, round(tuning.iterations_per_digit * digits))
        with blaming_options(self._prefix):
            if transposed not in self._krylov:
                self._krylov[transposed] = self._create_krylov(transposed)
            ksp = self._krylov[transposed]
            set_tolerances(ksp, rtol=rtol, max_it=most)
            ksp.solve(b, x)
        return ksp.getConvergedReason() > 0

    def _solves_together(self) -> bool:
        return not self._iterates and self._is_on_all_ranks and is_mumps(self._factors)

    def _solve_together(self, rows: Array) -> Array:
        """Apply the factors to many vectors at once, which reads them only once."""
        solutions = np.zeros_like(rows)
        size = ((rows.shape[1], None), (None, len(rows)))
        is_sparse = np.count_nonzero(rows) < self._tuning.max_sparse_share * rows.size
        if self._comm.size == 1 and is_sparse:
            # MUMPS then skips most of its forward sweep. It takes such vectors from one rank only.
            sparse = from_rows(self._comm, scipy.sparse.csr_array(rows), rows.shape[1])
            b = PETSc.Mat().createTranspose(sparse)
        else:
            b = PETSc.Mat().createDense(size, array=rows.T, comm=self._comm)
        x = PETSc.Mat().createDense(size, array=solutions.T, comm=self._comm)
        self._factors.getFactorMatrix().matSolve(b, x)
        b.destroy()
        x.destroy()
        return solutions

    @cached_property
    def _factors(self) -> PETSc.PC:
        # The options that describe a preconditioner of the user's do not describe its reserve.
        is_reserve = self._pc_type not in (None, *FACTORISATIONS)
        prefix = f"{self._prefix}reserve_" if is_reserve else self._prefix
        given = given_options(prefix)
        if given.get("ksp_type") == "preonly":
            PETSc.Options(prefix).hasName("ksp_type")  # That is obeyed, and so counts as used.
        # MUMPS takes an ordering of PETSc's only for LU on one rank, and in place of its default.
        is_ordered = given.get(_ORDERING, "external") != "external"
        needs_lu = is_ordered and "pc_type" not in given

        pc = PETSc.PC().create(self._comm)
        pc.setOptionsPrefix(prefix)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        pc.setOperators(self._matrix)
        factor(pc, self._symmetric and not needs_lu, planar=self._planar and not is_ordered)
        if is_ordered and is_mumps(pc) and pc.getFactorMatrix().getMumpsInfog(7) != _GIVEN_ORDERING:
            reason = f"MUMPS orders this matrix itself, as {prefix}mat_mumps_icntl_7 says"
            refuse_options(prefix, [_ORDERING], reason)
        return pc

    def _create_krylov(self, transposed: bool) -> PETSc.KSP:
        matrix = transpose(self._matrix) if transposed else self._matrix
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(matrix)
        ksp.setType("gmres")  # From the left, so that its residual estimates the error.
        ksp.setTolerances(atol=0)
        if self._has_own_cycle:
            _use_multigrid(ksp.pc, matrix, self._p1_prolongation)
        count = self._tuning.remembered
        guess = {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": f"2,{count}"}
        with petsc_defaults(self._prefix, guess if count else {}):
            ksp.setFromOptions()
        if ksp.getType() in ("preonly", "none") or ksp.getNormType() == PETSc.KSP.NormType.NONE:
            reason = "a solve that is not exact has to measure its residual"
            refuse_options(self._prefix, ["ksp_norm_type", "ksp_type"], reason)
        return ksp


def _use_multigrid(pc: PETSc.PC, matrix: PETSc.Mat, p1_prolongation: PETSc.Mat) -> None:
    """Make `pc` the V-cycle. Collective."""
    set_multigrid_levels(pc, 2)
    pc.setMGInterpolation(1, p1_prolongation)
    smoother = pc.getMGSmoother(1)
    smoother.setOperators(matrix)
    smoother.setType("richardson")
    smoother.setTolerances(max_it=1)
    smoother.pc.setType("sor")

    coarse = pc.getMGCoarseSolve()
    coarse.setOperators(galerkin(matrix, p1_prolongation))
    release_memory(matrix.comm.tompi4py())
    coarse.setType("preonly")
    coarse.pc.setType("gamg")
    defaults = {
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
        "mg_coarse_sub_pc_factor_zeropivot": 0,  # The default is not free of units.
    }
    with petsc_defaults(coarse.prefix, defaults):
        coarse.setFromOptions()
        coarse.setUp()
