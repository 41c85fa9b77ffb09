"""The inner linear systems: preconditioned conjugate gradients with some unknowns held.

The method is that of Hestenes and Stiefel, "Methods of conjugate gradients for solving linear
systems" (1952). For the Ritz values that it yields, see Saad, "Iterative methods for sparse linear
systems" (2003), section 6.7.3.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from wgocp.core.arrays import Array, Mask, dot, global_any
from wgocp.core.errors import InputError, LinearSolveError, NotConvexError
from wgocp.core.lifetime import collect_garbage
from wgocp.linalg.direct import direct, is_mumps, negative_pivots, require_factored
from wgocp.linalg.level import GridLevel
from wgocp.linalg.matrices import apply, solution_of
from wgocp.linalg.option_errors import blaming_options
from wgocp.linalg.petsc_options import refuse_options, set_tolerances

type Preconditioner = Callable[[PETSc.PC, GridLevel, Array], None]
"""Gives a PC its matrix and configures it, for a level and the penalty on its diagonal."""

RIGID = 1e25
"""A penalty of this many times the diagonal holds an unknown to the last digit."""

PATIENCE = 150
"""So many V-cycles cost about as much as a few factorisations, except large ones in 3D."""

_NEVER_DIVERGED = 1e30  # As a `divtol`: CG's residual may grow while its error falls.
_EXPLAINED = {
    "DIVERGED_PCSETUP_FAILED": "a factorisation in the preconditioner ran out of memory, or met a "
    "zero pivot"
}


@dataclass(frozen=True)
class KrylovTuning:
    """The tuning of a `LinearSystem`.

    Attributes:
        max_iterations: The steps for one system if no factorisation is in reserve. They are enough
            for one-level Schwarz with many subdomains.
        probe_residual: What `probe` reduces its noise to. The chance that noise has less than this
            along a mode is under 1%.
        ritz_rtol: The accuracy of a solve that serves only to find the least Ritz value.
    """

    max_iterations: int = 20_000
    probe_residual: float = 0.01
    ritz_rtol: float = 1e-3


_TUNING = KrylovTuning()


class Correction(NamedTuple):
    """The outcome of a linear solve, with an estimate of its error in the energy norm."""

    step: Array
    iterations: int
    error: float


class LinearSystem:
    """Solves with a level's matrix plus a diagonal penalty. All methods are collective.

    Attributes:
        ksp: The Krylov solver.
        has_fallen_back: Whether it has changed to its factorisation in reserve.
    """

    def __init__(
        self,
        ksp: PETSc.KSP,
        preconditioner: Preconditioner,
        patience: int | None = None,
        maybe_indefinite: bool = False,
        is_regular: bool = True,
    ) -> None:
        """Take over a Krylov solver that has its options prefix.

        Args:
            ksp: The solver.
            preconditioner: What to make of its PC, unless PETSc options name a `pc_type`.
            patience: The steps for one system after which it is factored. `None` means never.
            maybe_indefinite: Whether the user's input could make the matrix indefinite. That is an
                `InputError` once a factorisation shows it, and one is made if CG breaks down.
            is_regular: Whether the preconditioner can be trusted to have no modes that it barely
                sees. If not, `probe` looks for them.

        Raises:
            InputError: If a PETSc option cannot be obeyed.
        """
        self.ksp = ksp
        self.has_fallen_back = False
        self._maybe_indefinite = maybe_indefinite
        self._is_probed = is_regular
        self._least_eigenvalue: float | None = None  # The least of BA that has been seen.
        self._level: GridLevel | None = None
        self._penalty = np.empty(0)

        options = PETSc.Options(ksp.prefix)
        with blaming_options(ksp.prefix):
            if options.getBool("ksp_reuse_preconditioner", False):
                reason = "the errors are measured by a preconditioner that fits the active set"
                refuse_options(ksp.prefix, ["ksp_reuse_preconditioner"], reason)
            is_cg = options.getString("ksp_type", "cg") == "cg"
        self._preconditioner = None if options.hasName("pc_type") else preconditioner
        self._has_reserve = patience is not None and self._preconditioner is not None
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL if is_cg else PETSc.KSP.NormType.DEFAULT)
        ksp.setComputeSingularValues(True)
        ksp.setTolerances(max_it=patience if self._has_reserve else _TUNING.max_iterations)

        self._referee = None
        if not is_cg or self._preconditioner is None:  # It may have no Ritz values, or no energy.
            self._referee = LinearSystem(
                _referee_ksp(ksp),
                preconditioner,
                patience or PATIENCE,
                maybe_indefinite,
                is_regular,
            )

    def set_operator(self, level: GridLevel, penalty: Array) -> None:
        """Set the matrix and the penalty, and bring the preconditioner up to date with them."""
        if level is self._level and not global_any(level.comm, penalty != self._penalty):
            return
        self._level = level
        self._penalty = penalty
        self._set_up(level)

    def fix_unknowns(self, level: GridLevel, fixed: Mask) -> None:
        """Set the matrix, with the penalty that keeps a step at zero on some unknowns."""
        self.set_operator(level, RIGID * level.diagonal * fixed)

    def solve(self, rhs: Array, rtol: float, atol: float = 0.0) -> Correction:
        """Reduce the error by the factor `rtol`, or to `atol` in the energy norm.

        The PETSc options `ksp_rtol` and `ksp_atol` replace the two.

        Raises:
            LinearSolveError: If neither is reached.
        """
        options = PETSc.Options(self.ksp.prefix)
        return self._iterate(rhs, rtol, options.getReal("ksp_atol", self._residual_of(atol)))

    def probe(self) -> None:
        """Find the least eigenvalue of BA, once, unless the problem is regular.

        CG finds only the eigenvalues whose modes show in its residual, and an error e with the
        eigenvalue λ leaves a residual of √λ times its energy. On stretched cells λ can be 10⁻¹³, so
        that an error of some percent hides below any tolerance. Noise, scaled by the root of the
        diagonal, has a part of about one along every mode. CG cannot reduce it far below that
        without finding them all, or else giving up for the factorisation in reserve.
        """
        if self._is_probed or self.ksp.pc.getType() == "cholesky":
            return
        self._is_probed = True
        level = self._penalised()
        noise = np.random.default_rng(level.comm.rank).standard_normal(len(level.diagonal))
        self._least_eigenvalue = None
        goal = self._residual_of(_TUNING.probe_residual)
        self._iterate(np.sqrt(level.diagonal) * noise, rtol=0, atol=goal)

    def precondition(self, residual: Array) -> Array:
        """Apply the preconditioner."""
        self._penalised()
        return apply(self.ksp.pc, residual)

    def error(self, residual: Array) -> float:
        """Estimate the energy norm of the error that leaves a residual r.

        The estimate is √(rᵀBr/λ), for the preconditioner B and the least Ritz value λ of BA. So a
        weak preconditioner cannot make an iterate look better than it is. If the user chose the
        Krylov method or the preconditioner by PETSc's options, a solver of our own gives it.
        """
        if self._referee is not None:
            self._referee.set_operator(self._penalised(), self._penalty)
            return self._referee.error(residual)
        self.probe()
        if self._least_eigenvalue is None:
            self._iterate(residual, _TUNING.ritz_rtol, atol=0)
        energy = dot(self._penalised().comm, residual, self.precondition(residual))
        return np.sqrt(abs(energy) / (self._least_eigenvalue or 1))

    @property
    def _measures_energy(self) -> bool:
        """Whether the Krylov solver's residual is √(rᵀBr)."""
        return self.ksp.getNormType() == PETSc.KSP.NormType.NATURAL

    def _residual_of(self, error: float) -> float:
        """Return the residual that vouches for an error in the energy norm."""
        return error * np.sqrt(self._least_eigenvalue or 1) if self._measures_energy else 0.0

    def _iterate(self, rhs: Array, rtol: float, atol: float) -> Correction:
        """Reduce the residual by the factor `rtol`, or to `atol`.

        The user's `ksp_atol` is for steps only. In a search for Ritz values it would hide them.
        """
        level = self._penalised()
        rigid = self._penalty >= RIGID * level.diagonal
        rhs = np.where(rigid, 0.0, rhs)
        set_tolerances(self.ksp, rtol=rtol, divtol=_NEVER_DIVERGED)
        self.ksp.setTolerances(atol=atol)
        with blaming_options(self.ksp.prefix):
            step = solution_of(self.ksp, rhs)
        iterations = self.ksp.getIterationNumber()
        if self.ksp.getConvergedReason() < 0:
            self._fall_back(level)
            again = self._iterate(rhs, rtol, atol)
            return again._replace(iterations=iterations + again.iterations)
        if iterations and (least := self.ksp.computeExtremeSingularValues()[1]) > 0:
            self._least_eigenvalue = min(least, self._least_eigenvalue or least)
        step[rigid] = 0
        if not self._measures_energy:
            return Correction(step, iterations, 0.0)
        error = self.ksp.getResidualNorm() / np.sqrt(self._least_eigenvalue or 1)
        return Correction(step, iterations, error)

    def _fall_back(self, level: GridLevel) -> None:
        """After a failed solve, change to the factorisation in reserve, or raise the failure."""
        names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
        reason = names[self.ksp.getConvergedReason()]
        had_reserve = self._has_reserve
        if had_reserve or self._maybe_indefinite:  # A factorisation shows if it is indefinite.
            self._preconditioner = direct
            self._has_reserve = False
            self._least_eigenvalue = None
            self.has_fallen_back |= had_reserve
            self._set_up(level)
        if not had_reserve:
            cause = _EXPLAINED.get(reason, f"the linear solver stopped with {reason}")
            raise LinearSolveError(cause)

    def _penalised(self) -> GridLevel:
        """Return the level, after putting our penalty back on the matrix that it shares."""
        assert self._level is not None, "set_operator() comes first"
        if self.ksp.getOperators()[1].getType() != "python":  # Another may have changed it.
            self._level.penalised(self._penalty)
        return self._level

    def _set_up(self, level: GridLevel) -> None:
        pc = self.ksp.pc
        pc.setReusePreconditioner(False)
        with blaming_options(self.ksp.prefix):
            if self._preconditioner is None:
                matrix = level.penalised(self._penalty)
                pc.setOperators(matrix, matrix)
            else:
                self._preconditioner(pc, level, self._penalty)
            self.ksp.setOperators(*pc.getOperators())  # Or else it would not notice them.
            self.ksp.setFromOptions()
            self.ksp.setUp()
            pc.setUpOnBlocks()
        pc.setReusePreconditioner(True)  # Switching the penalty off and on again changes nothing.
        collect_garbage(level.comm)
        require_factored(pc)
        if self._maybe_indefinite:
            self._require_convex()

    def _require_convex(self) -> None:
        """Raise `NotConvexError` if the preconditioner is a factorisation with a negative pivot."""
        pc = self.ksp.pc
        if self._referee is None and pc.getType() == "cholesky" and not is_mumps(pc):
            reason = "only MUMPS tells whether the cost is convex"
            refuse_options(self.ksp.prefix, ["pc_factor_mat_solver_type"], reason)
        if negative_pivots(pc):
            raise NotConvexError(
                "The discrete cost is not convex, so it has no minimum. Raise the interior penalty "
                "rho, or make the extra cost convex."
            )


def _referee_ksp(ksp: PETSc.KSP) -> PETSc.KSP:
    """Return the solver that estimates the errors of one that the user's options have changed."""
    referee = PETSc.KSP().create(ksp.comm)
    referee.setOptionsPrefix(f"{ksp.prefix or ''}check_")
    for name in ("ksp_type", "pc_type"):
        if PETSc.Options(referee.prefix).hasName(name):
            raise InputError(f"The check takes no {name}: it needs CG's Ritz values.")
    return referee
