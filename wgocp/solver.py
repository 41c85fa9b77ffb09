"""From a problem to its solution: read the data, discretise, minimise."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy.typing as npt
from dolfinx import fem

from wgocp.adaptivity.loop import Adaptivity, check_accuracy
from wgocp.assembly import Assembly
from wgocp.core.checks import one_of, positive_number, whole_number
from wgocp.core.errors import ConvergenceError, InputError, warn
from wgocp.core.lifetime import collect_garbage, lasting_comm
from wgocp.core.parallel import one_thread
from wgocp.core.petsc_database import petsc_database
from wgocp.fem.spaces import interpolate_state
from wgocp.meshes.domain import as_domain
from wgocp.methods.automatic import Automatic
from wgocp.methods.interface import Method, Start
from wgocp.optimize.options import OPTIMIZERS, SolverOptions, as_preconditioner
from wgocp.postprocessor import Postprocessor
from wgocp.preconditioners.direct import require_mumps
from wgocp.preconditioners.subdomains import Schwarz
from wgocp.problem.changes import Changes
from wgocp.problem.data import Value
from wgocp.problem.problems import BiharmonicProblem, Bounds, ControlProblem, Problem
from wgocp.solution import Solution
from wgocp.time_assembly import TimeAssembly


class Solver:
    """A problem, assembled once, to be solved for any number of values of β, targets and bounds."""

    def __init__(
        self,
        problem: Problem,
        *,
        method: Method | None = None,
        degree: int | None = None,
        accuracy: float | None = None,
        max_unknowns: int = 2_000_000,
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
            degree: That of the state, if the method does not name it.
            accuracy: A relative error in L². Each solve then refines the mesh until the estimates
                for the state and the control are below it, and reads the problem's data anew.
            max_unknowns: Where that refinement stops.
            optimizer: "auto", or a TAO type such as "tron", "gpcg" or "bnls".
            preconditioner: "auto", "multigrid", "direct", "schwarz", "two-level-schwarz", or a
                `Schwarz` with its subdomains and overlap.
            tolerance: For `Solution.kkt_residual`. An `accuracy` loosens it to suit each mesh.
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
        if degree is not None:
            if method.degree not in (None, degree):
                raise InputError(f"The method has the degree {method.degree}, and not {degree!r}.")
            method = replace(method, degree=degree)
        require_mumps()
        options = SolverOptions(
            preconditioner=as_preconditioner(preconditioner),
            optimizer=one_of(optimizer, "optimizer", OPTIMIZERS),
            tolerance=positive_number(tolerance, "tolerance"),
            max_iterations=whole_number(max_iterations, "max_iterations", 1),
            prefix=petsc_options_prefix,
        )
        self._prefix, self._petsc_options = petsc_options_prefix, dict(petsc_options or {})
        self._problem, self._progress = problem, progress
        max_unknowns = whole_number(max_unknowns, "max_unknowns", 1)
        self._work: Assembly | TimeAssembly | Adaptivity
        if accuracy is None:
            with one_thread():
                kind = Assembly if problem.time is None else TimeAssembly
                self._work = kind(problem, method, options)
            self._comm = self._work.model.spaces.comm
            for warning in self._work.warnings:
                warn(warning)
        elif problem.time is not None:
            raise InputError(
                "A problem in time takes no accuracy. Its estimated_error tells when to refine."
            )
        else:
            self._work = Adaptivity(
                method, options, check_accuracy(accuracy), max_unknowns, progress
            )
            self._comm = lasting_comm(as_domain(problem.mesh).mesh.comm)
        self._unreported_seconds = time.perf_counter() - started

    def update(
        self,
        *,
        targets: Mapping[str, Value | npt.ArrayLike] | None = None,
        bounds: Bounds | None = None,
        control_bounds: Bounds | Mapping[str, Bounds] | None = None,
    ) -> None:
        """Change the problem for all later solves, without assembling it again. Collective.

        After a small change, the next solve starts from the last solution.

        Args:
            targets: New targets, by the names that their terms have in `Solution.costs`.
            bounds: Both new bounds on the state.
            control_bounds: Those on the default control, or on listed ones by their names.

        Raises:
            InputError: If one of them is not valid. The solver then keeps all that it had.

        Warns:
            AccuracyWarning: If the mesh does not resolve a new target.
        """
        started = time.perf_counter()
        changes = Changes(self._problem, targets, bounds, control_bounds)
        with one_thread():
            warnings = [] if isinstance(self._work, Adaptivity) else self._work.update(changes)
        self._problem = changes.problem
        self._unreported_seconds += time.perf_counter() - started
        for warning in warnings:
            warn(warning)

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
            AccuracyWarning: If the result is found off, or is short of the `accuracy`.
        """
        return self._solve(beta, start, last=False)

    def _solve(self, beta: float | None, start: fem.Function | None, last: bool) -> Solution:
        started, self._unreported_seconds = time.perf_counter() - self._unreported_seconds, 0.0
        work, problem = self._work, self._problem if beta is None else self._problem.with_beta(beta)
        with one_thread(), petsc_database(self._prefix, self._petsc_options):
            if not isinstance(work, Adaptivity):
                guess = (
                    None if start is None else Start(interpolate_state(work.model.spaces, start))
                )
                outcome, known = work.solve(beta, guess, self._progress, last), len(work.warnings)
                solution = Postprocessor(work.model).solution(problem, outcome, started)
            else:
                (outcome, levels, shortfall), known = work.solve(problem, start), 0
                solution = Postprocessor(outcome.model).solution(
                    outcome.model.problem, outcome, started, work.accuracy
                )
                warnings = (*solution.warnings, *filter(None, [shortfall]))
                reached = solution.converged and shortfall is None
                solution = replace(
                    solution, levels=levels, accuracy_reached=reached, warnings=warnings
                )
        failure = outcome.result.failure
        del outcome
        collect_garbage(self._comm)
        if failure is not None:
            message = f"No convergence after {solution.outer_iterations} iterations: {failure}."
            raise ConvergenceError(message, solution)
        for warning in solution.warnings[known:]:
            warn(warning)
        return solution


def solve(problem: Problem, *, start: fem.Function | None = None, **options: Any) -> Solution:
    """Assemble and solve a problem. Collective. The options are those of `Solver`."""
    solver = Solver(problem, **options)
    comm = solver._comm
    try:
        return solver._solve(None, start, last=True)
    finally:
        del solver
        collect_garbage(comm)
