"""The choices that a user can make about the solver."""

from dataclasses import dataclass, field, replace
from typing import Self

from petsc4py import PETSc

from wgocp.core.checks import one_of, positive_number
from wgocp.core.errors import InputError
from wgocp.linalg.petsc_options import given_options, refuse_options
from wgocp.linalg.subdomains import Schwarz
from wgocp.optimize.tuning import Tuning

OPTIMIZERS = ("auto", "tron", "gpcg", "bnls", "bntr", "bntl", "bncg", "blmvm", "bqnls")
PRECONDITIONERS = ("auto", "multigrid", "direct", "schwarz", "two-level-schwarz")


def as_preconditioner(choice: str | Schwarz) -> str | Schwarz:
    """Check the choice of a preconditioner, and spell out the names of the Schwarz methods."""
    if isinstance(choice, Schwarz):
        return choice
    one_of(choice, "preconditioner", PRECONDITIONERS)
    return Schwarz(two_level=choice != "schwarz") if "schwarz" in choice else choice


def as_tolerance(choice: float | str) -> float:
    """Check a tolerance. "auto" may end a solve sooner, and so has the default."""
    if not isinstance(choice, str):
        return positive_number(choice, "tolerance")
    if choice != "auto":
        raise InputError(f'tolerance must be a positive, finite number or "auto", not {choice!r}.')
    return SolverOptions.tolerance


@dataclass(frozen=True, kw_only=True)
class SolverOptions:
    """The checked options of `Solver`, which mean the same to every method.

    Attributes:
        optimizer: "auto" for our own optimisers, or one of TAO's types.
        preconditioner: "auto", "multigrid", "direct" or a Schwarz method.
        tolerance: For the residual of the optimality conditions.
        control_error: A relative error in the controls at which a solve may end sooner, or zero.
        max_iterations: For the outer steps on the finest level.
        prefix: Of the PETSc options.
        pc_type: The preconditioner that those name, if any.
    """

    optimizer: str = "auto"
    preconditioner: str | Schwarz = "auto"
    tolerance: float = 1e-8
    control_error: float = 0.0
    max_iterations: int = 200
    prefix: str = ""
    pc_type: str | None = None
    tuning: Tuning = field(default_factory=Tuning)

    @property
    def asks_for_state_only(self) -> bool:
        """Whether they name a solver that only a programme in the state alone has."""
        return self.optimizer != "auto" or isinstance(self.preconditioner, Schwarz)

    def with_petsc_choices(self) -> Self:
        """Return a copy with the `tao_type` and the `pc_type` that PETSc's database has now.

        Raises:
            InputError: If those options would let the state be less accurate than the tolerance.
        """
        given = given_options(self.prefix)
        if _number(given.get("state_ksp_rtol")) > self.tolerance:
            reason = f"the state rests on those solves, and the tolerance is {self.tolerance:g}"
            refuse_options(self.prefix, ["state_ksp_rtol"], reason)
        tao_type = PETSc.Options(self.prefix or None).getString("tao_type", self.optimizer)
        if tao_type == "python":
            tao_type = "auto"
        return replace(
            self,
            optimizer=one_of(tao_type, "The optimizer or tao_type", OPTIMIZERS),
            pc_type=given.get("pc_type"),
        )


def _number(value: str | None) -> float:
    """Return the value of an option, or zero if it is no number. PETSc refuses that itself."""
    try:
        return float(value or 0)
    except ValueError:
        return 0.0
