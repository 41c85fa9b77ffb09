"""From a problem to its solution: discretise, minimise, check."""

import sys
import time
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem
from threadpoolctl import threadpool_limits

from wgocp.checks import positive_number, whole_number
from wgocp.discretization.discrete import DiscreteProblem
from wgocp.discretization.forms import InteriorPenalty, Method, WeakGalerkin
from wgocp.discretization.transfer import interpolate_state
from wgocp.errors import AccuracyWarning, ConvergenceError, InputError
from wgocp.postprocess import Postprocessor
from wgocp.problem.problems import BiharmonicProblem, ControlProblem, Problem
from wgocp.solution import Solution
from wgocp.solvers.direct import direct
from wgocp.solvers.lifetime import collect_garbage
from wgocp.solvers.linear import Preconditioner
from wgocp.solvers.minimise import Settings, minimise
from wgocp.solvers.multigrid import multigrid
from wgocp.solvers.options import OPTIMIZERS, Schwarz, as_preconditioner, one_of, petsc_database
from wgocp.solvers.program import Step
from wgocp.solvers.schwarz import AdditiveSchwarz


class Solver:
    """A problem, assembled once, to be solved for any number of prices β."""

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
            method: The discretisation, by default `WeakGalerkin()`.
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
            AccuracyWarning: If the method is known to be inaccurate on this problem.
        """
        started, method = time.perf_counter(), method or WeakGalerkin()
        if not isinstance(problem, ControlProblem | BiharmonicProblem):
            raise InputError(f"Expected a ControlProblem or BiharmonicProblem, not {problem!r}.")
        if not isinstance(method, WeakGalerkin | InteriorPenalty):
            raise InputError(f"method must be WeakGalerkin() or InteriorPenalty(), not {method!r}.")
        choice = as_preconditioner(preconditioner)
        self._settings = Settings(
            optimizer=one_of(optimizer, "optimizer", OPTIMIZERS),
            tolerance=positive_number(tolerance, "tolerance"),
            max_iterations=whole_number(max_iterations, "max_iterations", 1),
            prefix=petsc_options_prefix,
            direct_in_reserve=choice == "auto",
            maybe_indefinite=isinstance(method, InteriorPenalty)
            or getattr(problem, "extra_cost", None) is not None,
        )
        self._petsc_options, self._progress = dict(petsc_options or {}), progress

        with threadpool_limits(1):  # The ranks fill the cores already.
            self._discrete = DiscreteProblem(problem, method)
            self._postprocessor = Postprocessor(self._discrete)
            self._settings = replace(self._settings, preconditioner=self._preconditioner(choice))
        for note in self._discrete.effort.notes:
            warnings.warn(note, AccuracyWarning, stacklevel=2)
        self._unreported_seconds = time.perf_counter() - started

    def solve(self, beta: float | None = None, *, start: fem.Function | None = None) -> Solution:
        """Solve the problem, and check that the optimality conditions hold. Collective.

        Args:
            beta: A price of control to use instead of the problem's, which must be a number too.
            start: A state to start from, on any mesh of the same domain. It is used if it is closer
                to the solution than the guess from the coarse levels would be.

        Raises:
            ConvergenceError: If the conditions do not hold. It carries the last iterate.
            InfeasibleError: If no state meets all the bounds.
        """
        started, discrete = time.perf_counter() - self._unreported_seconds, self._discrete
        self._unreported_seconds, spaces = 0.0, discrete.spaces
        problem = discrete.problem
        if beta is not None:
            if not isinstance(problem, ControlProblem) or callable(problem.beta):
                raise InputError("Only a control problem whose beta is a number takes another.")
            problem = replace(problem, beta=positive_number(beta, "beta"))
        beta = discrete.beta if beta is None else float(beta)
        history: list[Step] = []

        def report(step: Step) -> None:
            history.append(step)
            self._say(
                f"step {len(history):3d}: cost {step.cost:.10g}, residual {step.residual:.1e}, "
                f"{step.changes} changes of contact, {step.linear_iterations} linear iterations"
            )

        settings = replace(self._settings, cost_unit=beta, report=report)
        self._say(
            f"{spaces.V.dofmap.index_map.size_global:,} unknowns on {spaces.comm.size} rank(s)"
        )
        with threadpool_limits(1), petsc_database(settings.prefix, self._petsc_options):
            program = discrete.program(beta)
            x = np.zeros(spaces.owned) if start is None else interpolate_state(spaces, start)
            x = np.where(program.fixed, program.upper[program.unknowns], x)
            outcome = minimise(program, settings, x, is_guess=start is not None)
            solution = self._postprocessor.solution(problem, beta, outcome, history, started)
        failure = outcome.failure
        del program, outcome
        collect_garbage(spaces.comm)
        if failure is not None:
            message = f"No convergence after {len(history)} iterations: {failure}."
            raise ConvergenceError(message, solution)
        for note in solution.warnings[len(discrete.effort.notes) :]:
            warnings.warn(note, AccuracyWarning, stacklevel=2)
        return solution

    def _preconditioner(self, choice: str | Schwarz) -> Preconditioner:
        discrete = self._discrete
        if isinstance(choice, Schwarz):
            return AdditiveSchwarz(choice, discrete.layout.cells, discrete.layout.nodes)
        if choice == "direct" or (choice == "auto" and discrete.bounds_control):
            return direct
        return multigrid

    def _say(self, line: str) -> None:
        if self._progress and self._discrete.spaces.comm.rank == 0:
            print(line, file=sys.stderr, flush=True)


def solve(problem: Problem, *, start: fem.Function | None = None, **options: Any) -> Solution:
    """Assemble and solve a problem. Collective. The options are those of `Solver`."""
    solver = Solver(problem, **options)
    comm = solver._discrete.spaces.comm
    try:
        return solver.solve(start=start)
    finally:
        del solver
        collect_garbage(comm)
