"""The names of the solvers, as a plan and a solution's route give them."""

from typing import NamedTuple

ACTIVE_SET = "active-set"
AUGMENTED_LAGRANGIAN = "augmented-lagrangian"
INTERIOR_POINT = "interior-point"
MILD_PENALTY = "mild-penalty"
REDUCED_DENSE = "reduced-dense"
REDUCED_LOW_RANK = "reduced-low-rank"

FORMS = "forms"

DIRECT = "direct"
MULTIGRID = "multigrid"
RICCATI = "riccati"


class Attempt(NamedTuple):
    """A method with its solvers, as an entry of `Solution.route`.

    Attributes:
        method: "weak-galerkin", "state-adjoint", "interior-penalty" or "forms".
        optimizer: "active-set", "augmented-lagrangian", "mild-penalty", "interior-point",
            "reduced-dense", "reduced-low-rank", or the name of one of TAO's types.
        linear_solver: "multigrid", "direct", "riccati", "schwarz", "two-level-schwarz", or the
            `pc_type` of your PETSc options. It is "petsc" for a `FormProblem` whose options name
            a `ksp_type` alone.
    """

    method: str
    optimizer: str
    linear_solver: str
