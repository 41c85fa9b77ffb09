"""Linear solves of one stage's state equation: by MUMPS, or by the user's own PETSc solver."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from wgocp.core.arrays import Array, max_norm
from wgocp.core.errors import LinearSolveError
from wgocp.linalg.changing import set_matrix
from wgocp.linalg.direct import factor
from wgocp.linalg.matrices import apply, multiply, solution_of, transpose
from wgocp.linalg.option_errors import blaming_options
from wgocp.linalg.petsc_options import given_options
from wgocp.optimize import route
from wgocp.optimize.nonconvex.program import NoState

_RTOL = 1e-10
_ROUNDING = 1e-14
_MAX_REFINEMENTS = 20  # Of a solver that is less accurate than that.


class StageSolver:
    """Solves with the matrix that it was last given, or its transpose. All is collective.

    Attributes:
        name: "direct", or the `pc_type` of the options under `state_`.
    """

    def __init__(
        self, comm: MPI.Comm, prefix: str, block_size: int, parts: Sequence[npt.NDArray]
    ) -> None:
        """Take the options' prefix, and this rank's unknowns of each part of a mixed space."""
        self._comm = comm
        self._prefix = f"{prefix}state_"
        self._block_size = block_size
        self._parts = parts
        given = given_options(self._prefix)
        self.is_users = "pc_type" in given or "ksp_type" in given
        self.name = given.get("pc_type", "petsc") if self.is_users else route.DIRECT
        self._solvers: dict[bool, PETSc.KSP] = {}
        self._matrices: dict[bool, PETSc.Mat | None] = {}

    def solve(self, matrix: PETSc.Mat, loads: Array, transposed: bool = False) -> Array:
        """Solve for a load, or for each row of some. A matrix is set up unless it was the last.

        Raises:
            NoState: If the matrix is singular, or the solver does not converge.
        """
        found = np.zeros_like(loads)
        rows, solutions = (np.atleast_2d(each) for each in (loads, found))
        with blaming_options(self._prefix):
            for row in np.flatnonzero(self._comm.allreduce(np.count_nonzero(rows, axis=1))):
                ksp = self._ready(matrix, transposed and self.is_users)
                if self.is_users:
                    solutions[row] = self._refined(ksp, rows[row])
                else:
                    solutions[row] = apply(ksp.pc, rows[row], transposed)
        return found

    def _refined(self, ksp: PETSc.KSP, load: Array) -> Array:
        """Check the true residual, since the user's options may promise less, and go on from it."""
        comm = self._comm
        matrix = ksp.getOperators()[0]
        norm = matrix.norm(PETSc.NormType.INFINITY)
        allowed = 10 * _RTOL * max_norm(comm, load)
        x = np.zeros_like(load)
        left = load
        for _ in range(_MAX_REFINEMENTS):
            x += solution_of(ksp, left)
            left = load - multiply(matrix, x)
            if ksp.getConvergedReason() < 0:
                break
            rounding = _ROUNDING * norm * max_norm(comm, x)
            if max_norm(comm, left) <= allowed + rounding:
                return x
        raise NoState(
            f"the solver of the PETSc options {self._prefix}ksp_type {ksp.getType()} and "
            f"{self._prefix}pc_type {ksp.pc.getType()} does not converge on the state equation"
        )

    def _ready(self, matrix: PETSc.Mat, transposed: bool) -> PETSc.KSP:
        is_new = transposed not in self._solvers
        if is_new:
            self._solvers[transposed] = PETSc.KSP().create(self._comm)
            self._solvers[transposed].setOptionsPrefix(self._prefix)
        ksp = self._solvers[transposed]
        if self._matrices.get(transposed) is matrix:
            return ksp
        self._matrices[transposed] = None
        own = transpose(matrix) if transposed else matrix.copy()
        own.setBlockSize(self._block_size)
        set_matrix(ksp, own)
        if not self.is_users:
            ksp.setType("preonly")
            try:
                factor(ksp.pc, symmetric=False)
            except LinearSolveError as error:
                raise NoState(f"the state equation cannot be solved: {error}") from None
        elif is_new:
            self._configure(ksp)
        self._matrices[transposed] = matrix
        return ksp

    def _configure(self, ksp: PETSc.KSP) -> None:
        ksp.setTolerances(rtol=_RTOL, atol=0)
        ksp.setFromOptions()
        if ksp.pc.getType() == "fieldsplit" and len(self._parts) > 1:
            first = ksp.getOperators()[0].getOwnershipRange()[0]
            for number, dofs in enumerate(self._parts):
                indices = (first + dofs).astype(PETSc.IntType)
                ksp.pc.setFieldSplitIS((str(number), PETSc.IS().createGeneral(indices, self._comm)))
