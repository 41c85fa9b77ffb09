"""From a problem to its solution: read the data, discretise, minimise."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from wgocp.core.arrays import global_any
from wgocp.core.checks import one_of, positive_number, whole_number
from wgocp.core.errors import ConvergenceError, InputError, warn
from wgocp.core.lifetime import collect_garbage
from wgocp.core.parallel import one_thread
from wgocp.core.petsc_database import petsc_database
from wgocp.fem.model import Model
from wgocp.fem.spaces import interpolate_state
from wgocp.methods.automatic import Automatic
from wgocp.methods.interface import Method, Progress
from wgocp.optimize.options import OPTIMIZERS, SolverOptions, as_preconditioner
from wgocp.preconditioners.direct import require_mumps
from wgocp.preconditioners.subdomains import Schwarz
from wgocp.problem.problems import BiharmonicProblem, ControlProblem, Problem
from wgocp.solution import Postprocessor, Solution


class Solver:
    """A problem, assembled once, to be solved for any number of values of β."""

    def __init__(
        self,
        problem: Problem,
        *,
        method: Method | None = None,
        optimizer: str = "auto",
        preconditioner: str | Schwarz = "auto",
        tolerance: float = 1e-8,
        max_iterations: int = 200,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "",
        progress: bool = False,
    ) -> None:
        """Check and assemble a problem. Collective.

        Args:
            problem: A `ControlProblem` or a `BiharmonicProblem`.
            method: The discretisation. By default `WeakGalerkin()`, and then `StateAdjoint()` if
                that does not converge or its check finds it more than 2% off.
            optimizer: "auto", or a TAO type such as "tron", "gpcg" or "bnls".
            preconditioner: "auto", "multigrid", "direct", "schwarz", "two-level-schwarz", or a
                `Schwarz` with its subdomains and overlap.
            tolerance: For `Solution.kkt_residual`.
            max_iterations: The most outer iterations on the finest level.
            petsc_options: Options for TAO and its linear solvers, such as `{"tao_monitor": None}`.
            petsc_options_prefix: Their prefix in PETSc's database.
            progress: Whether rank 0 prints each outer iteration to standard error.

        Raises:
            InputError: If the problem or an option is not valid.

        Warns:
            AccuracyWarning: If the mesh does not resolve the coefficients.
        """
        started, method = time.perf_counter(), Automatic() if method is None else method
        if not isinstance(problem, ControlProblem | BiharmonicProblem):
            raise InputError(f"Expected a ControlProblem or BiharmonicProblem, not {problem!r}.")
        if not isinstance(method, Method):
            raise InputError(
                f"method must be WeakGalerkin(), StateAdjoint() or InteriorPenalty(), "
                f"not {method!r}."
            )
        require_mumps()
        options = SolverOptions(
            preconditioner=as_preconditioner(preconditioner),
            optimizer=one_of(optimizer, "optimizer", OPTIMIZERS),
            tolerance=positive_number(tolerance, "tolerance"),
            max_iterations=whole_number(max_iterations, "max_iterations", 1),
            prefix=petsc_options_prefix,
        )
        self._prefix, self._petsc_options = petsc_options_prefix, dict(petsc_options or {})
        self._progress = progress

        with one_thread():
            self._model = Model(problem)
            self._discretization = method.discretize(self._model, options)
            self._warnings = (*self._model.diagnose(), *self._discretization.warnings)
            self._postprocessor = Postprocessor(self._model)
        for warning in self._warnings:
            warn(warning)
        self._unreported_seconds = time.perf_counter() - started

    def solve(self, beta: float | None = None, *, start: fem.Function | None = None) -> Solution:
        """Solve the problem, and check that the optimality conditions hold. Collective.

        Args:
            beta: A value of β to use instead of the problem's, which must be a number too.
            start: A state to start from, on any mesh of the same domain. It is used if it is closer
                to the solution than the guess from the coarse levels would be.

        Raises:
            ConvergenceError: If the conditions do not hold. It carries the last iterate.
            InfeasibleError: If no state meets all the bounds.

        Warns:
            AccuracyWarning: If the result is found off, and no other method may take over.
        """
        started, self._unreported_seconds = time.perf_counter() - self._unreported_seconds, 0.0
        model, spaces = self._model, self._model.spaces
        problem = model.problem if beta is None else model.problem.with_beta(beta)
        progress = Progress(show=self._progress and spaces.comm.rank == 0)
        unknowns = spaces.V.dofmap.index_map.size_global
        progress.say(f"{unknowns:,} unknowns on {spaces.comm.size} rank(s)")
        with one_thread(), petsc_database(self._prefix, self._petsc_options):
            guess = None if start is None else interpolate_state(spaces, start)
            result = self._discretization.solve(
                model.beta if beta is None else float(beta), guess, progress
            )
            numbers = (result.state, result.control, list(result.costs.values()))
            if global_any(spaces.comm, ~np.isfinite(np.concatenate(numbers))):
                result = replace(result, failure=result.failure or "the result is not finite")
            solution = self._postprocessor.solution(
                problem, result, progress.history, self._warnings, started
            )
        collect_garbage(spaces.comm)
        if result.failure is not None:
            message = f"No convergence after {len(progress.history)} iterations: {result.failure}."
            raise ConvergenceError(message, solution)
        for warning in solution.warnings[len(self._warnings) :]:
            warn(warning)
        return solution


def solve(problem: Problem, *, start: fem.Function | None = None, **options: Any) -> Solution:
    """Assemble and solve a problem. Collective. The options are those of `Solver`."""
    solver = Solver(problem, **options)
    comm = solver._model.spaces.comm
    try:
        return solver.solve(start=start)
    finally:
        del solver
        collect_garbage(comm)
