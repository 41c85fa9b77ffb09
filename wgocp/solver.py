"""From a problem to its solution: read the data, discretise, minimise."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal

import numpy.typing as npt
from dolfinx import fem
from ufl.core.expr import Expr

from wgocp.adaptivity.loop import Adaptivity, check_accuracy
from wgocp.adaptivity.mesh_tolerance import MeshTolerance
from wgocp.adaptivity.second_solve import confirmed
from wgocp.core.arrays import global_any
from wgocp.core.checks import one_of, whole_number
from wgocp.core.errors import ConvergenceError, InputError, warn
from wgocp.core.lifetime import collect_garbage, lasting_comm
from wgocp.core.parallel import one_thread
from wgocp.driver import Driver, Outcome
from wgocp.fem.spaces import interpolate_state
from wgocp.form_driver import FormDriver
from wgocp.linalg.direct import require_mumps
from wgocp.linalg.petsc_options import petsc_database, unused_options
from wgocp.linalg.subdomains import Schwarz
from wgocp.meshes.domain import as_domain
from wgocp.methods.automatic import Automatic
from wgocp.methods.interface import Method, Start
from wgocp.optimize.options import OPTIMIZERS, SolverOptions, as_preconditioner, as_tolerance
from wgocp.problem.changes import Changes
from wgocp.problem.data import Value
from wgocp.problem.form_problem import FormProblem
from wgocp.problem.frozen import Freezer
from wgocp.problem.problems import BiharmonicProblem, Bounds, ControlProblem, Problem
from wgocp.results.postprocessor import Postprocessor
from wgocp.results.solution import Solution

_NO_MESH_ERROR = (
    'A FormProblem has no estimate of its mesh\'s error, so its tolerance cannot be "auto". Give '
    "a number."
)


class Solver:
    """A problem that is assembled once, and can be solved for many values of β, targets and bounds.

    The problem's data are copied when it is assembled, so later changes to a function or a constant
    do not reach the solver. The exception is a solver with an `accuracy`, which reads them for each
    mesh. Making a solver is collective, and so are its methods.

    Args:
        problem: A `ControlProblem`, a `BiharmonicProblem` or a `FormProblem`. The last takes only
            the options from `tolerance` on.
        method: `WeakGalerkin`, `StateAdjoint` or `InteriorPenalty`, with its parameters. Without
            one, weak Galerkin goes first, and the state–adjoint method carries on if that does not
            converge or is found more than 2% off. Listed controls, β = 0, problems in time and most
            bounds on the control in 3D go to the state–adjoint method at once.
        degree: The degree of the state, if the method names none. Without either, it is 2, or what
            suits the `accuracy`.
        accuracy: A relative error in L², from 10⁻⁸ to below 1. Each solve then refines the mesh
            until the estimated errors of the state and of the control are below it, and chooses the
            method and the degree unless you name them. In time it shortens the steps too. A second
            solve, in a richer space, decides whether it is reached.
        max_unknowns: The number of the state's unknowns, in all steps together, at which that
            refinement stops.
        optimizer: "auto" for wgocp's own optimisers, or one of TAO's types "tron", "gpcg", "bnls",
            "bntr", "bntl", "bncg", "blmvm" and "bqnls". Those need weak Galerkin or interior
            penalty, and take no bounds on the control.
        preconditioner: "multigrid", "direct" for a factorisation by MUMPS, or "auto" to choose
            between the two. Weak Galerkin and interior penalty also take "schwarz",
            "two-level-schwarz", or a `Schwarz` with its subdomains and overlap. A problem in time
            takes only "auto" and "direct".
        tolerance: The bound on `Solution.kkt_residual` at which a solve has converged. An
            `accuracy` loosens it to suit each mesh. With "auto", a solve ends as soon as its error
            in the controls is under a tenth of the mesh's.
        max_iterations: The most outer steps that each method may take on the finest level. For a
            nonlinear equation, it limits the Newton steps too.
        petsc_options: Options for TAO and its linear solvers, such as `{"tao_monitor": None}`.
        petsc_options_prefix: The prefix of those options in PETSc's database.
        progress: Whether rank 0 prints each outer step to standard error.

    Raises:
        InputError: If the problem or an option is not valid.

    Warns:
        AccuracyWarning: If the mesh does not resolve the data.

    Example:
        Solve for three values of β, and then with a lower cap::

            solver = Solver(problem)
            costs = [solver.solve(beta).cost for beta in (1e-2, 1e-3, 1e-4)]
            solver.update(bounds=Bounds(upper=0.4))
            solution = solver.solve()
    """

    _is_kept = True  # Whether the user can change any data between its calls.

    def __init__(
        self,
        problem: Problem | FormProblem,
        *,
        method: Method | None = None,
        degree: int | None = None,
        accuracy: float | None = None,
        max_unknowns: int = 2_000_000,
        optimizer: str = "auto",
        preconditioner: str | Schwarz = "auto",
        tolerance: float | Literal["auto"] = 1e-8,
        max_iterations: int = 200,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "",
        progress: bool = False,
    ) -> None:
        started = time.perf_counter()
        follows_mesh = isinstance(tolerance, str) and tolerance == "auto"
        if isinstance(problem, FormProblem):
            if follows_mesh:
                raise InputError(_NO_MESH_ERROR)
            _refuse_for_forms(
                method=method is not None,
                degree=degree is not None,
                accuracy=accuracy is not None,
                optimizer=optimizer != "auto",
                preconditioner=preconditioner not in ("auto", "direct"),
            )
        elif not isinstance(problem, ControlProblem | BiharmonicProblem):
            raise InputError(
                "Expected a ControlProblem or BiharmonicProblem, or a FormProblem, "
                f"not {problem!r}."
            )
        method = Automatic() if method is None else method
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
            tolerance=as_tolerance(tolerance),
            max_iterations=whole_number(max_iterations, "max_iterations", 1),
            prefix=petsc_options_prefix,
        )
        self._options = options
        self._petsc_options = dict(petsc_options or {})
        self._unchecked_options = list(self._petsc_options)
        self._problem = problem
        self._progress = progress
        max_unknowns = whole_number(max_unknowns, "max_unknowns", 1)
        self._work: Driver | Adaptivity | FormDriver
        self._mesh_tolerance = None
        self._freeze = Freezer(keeps_answers=problem.time is not None)
        if isinstance(problem, FormProblem):
            with self._reading():
                self._work = FormDriver(problem, options)
            self._comm = self._work.model.comm
        elif accuracy is None:
            frozen = self._freeze(problem) if self._is_kept else problem
            with self._reading():
                self._work = Driver(frozen, method, options)
            self._comm = self._work.model.spaces.comm
            if follows_mesh:
                self._mesh_tolerance = MeshTolerance(self._work, options, progress)
            for warning in self._work.warnings:
                warn(warning)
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
        initial: Value | None = None,
    ) -> None:
        """Give the problem new targets, bounds or an initial state, for later solves. Collective.

        Only what is named is read, and no matrix is assembled again, except for new targets or
        bounds in time.
        After a change of up to 5%, in these or in β, the next solve starts from the last solution
        where that helps. Any other change, such as a new weight, needs a new `Solver`. With an
        `accuracy`, it is the next solve that reads the values, and so refuses bad ones.

        Args:
            targets: New targets, by the names that their terms have in `Solution.costs`.
            bounds: New `Bounds` on the state. They replace both the lower and the upper bound.
            control_bounds: New `Bounds` on the default control, or a dictionary of them by the
                names of listed controls.
            initial: A new `Time.initial`, such as one of `Solution.states`. The time starts at zero
                again. The next solve starts from the last one, shifted to its nearest state.

        Raises:
            InputError: If any of them is not valid. The solver then keeps all that it had.

        Warns:
            AccuracyWarning: If the mesh does not resolve a new target.
        """
        started = time.perf_counter()
        if isinstance(self._problem, FormProblem):
            raise InputError(
                "A FormProblem takes no update. Change its data, and make a new solver."
            )
        changes = Changes(self._problem, targets, bounds, control_bounds, initial)
        warnings = []
        if isinstance(self._work, Driver):
            frozen = self._freeze([targets, bounds, control_bounds, initial])
            with self._reading():
                warnings = self._work.update(Changes(self._work.model.problem, *frozen))
        self._problem = changes.problem
        self._unreported_seconds += time.perf_counter() - started
        for warning in warnings:
            warn(warning)

    def solve(
        self, beta: float | None = None, *, start: fem.Function | None = None, estimate: bool = True
    ) -> Solution:
        """Solve the problem, and check that the optimality conditions hold. Collective.

        Args:
            beta: A number to use for β in this solve. The problem's own β must be a number too.
            start: A state to start from, on any mesh of the same domain. Weak Galerkin uses it if
                it is closer to the solution than its own first guess is likely to be. For a
                nonlinear equation, it is where Newton's method begins. A problem in time takes
                none.
            estimate: Whether to estimate the errors, which may take a second solve. Without that
                they are NaN, and nothing warns of them. An `accuracy` needs them.

        Returns:
            The `Solution`, with the optimal state and control, the cost and the estimated errors.

        Raises:
            ConvergenceError: If the conditions do not hold. Its `solution` is the last iterate.
            InfeasibleError: If no state meets the bounds on the state and on the control together.
            InputError: If `beta` or `start` is not valid.

        Warns:
            AccuracyWarning: If the result may be far from the exact solution, or is short of the
                `accuracy`.
            UserWarning: If the first solve has had no use for some of the `petsc_options`.
        """
        if not estimate and isinstance(self._work, Adaptivity):
            raise InputError("A solver with an accuracy has to estimate the errors.")
        return self._solve(beta, start, last=False, estimate=estimate)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        with self._working(), self._freeze.listening():
            yield

    @contextmanager
    def _working(self) -> Iterator[None]:
        with one_thread(), petsc_database(self._options.prefix, self._petsc_options):
            yield

    def _solve(
        self, beta: float | None, start: fem.Function | None, last: bool, estimate: bool = True
    ) -> Solution:
        started = time.perf_counter() - self._unreported_seconds
        self._unreported_seconds = 0.0
        if start is not None and self._problem.time is not None:
            raise InputError("A problem in time takes no start. Its first state is Time.initial.")
        with self._working():
            solution, failure, already_warned = self._run(beta, start, last, estimate, started)
            unused = unused_options(self._comm, self._options.prefix, self._unchecked_options)
            self._unchecked_options = []  # Later solves reuse solvers that have read theirs.
        collect_garbage(self._comm)
        if failure is not None:
            message = f"No convergence after {solution.outer_iterations} iterations: {failure}."
            raise ConvergenceError(message, solution)
        for warning in solution.warnings[already_warned:]:
            warn(warning)
        if unused:
            warn(f"These PETSc options were never used: {' '.join(unused)}", UserWarning)
        return solution

    def _run(
        self,
        beta: float | None,
        start: fem.Function | None,
        last: bool,
        estimate: bool,
        started: float,
    ) -> tuple[Solution, str | None, int]:
        """Return the last iterate, any failure, and the number of its warnings that are old."""
        work = self._work
        if isinstance(work, FormDriver):
            _refuse_for_forms(beta=beta is not None)
            return *work.solve(start, self._progress, started), 0
        assert not isinstance(self._problem, FormProblem)
        problem = self._problem if beta is None else self._problem.with_beta(beta)
        if isinstance(work, Adaptivity):
            outcome, solution = _solve_to_accuracy(work, problem, start, started)
            return solution, outcome.result.failure, 0
        has_changed = global_any(self._comm, self._freeze.notice_changes())
        _require_same_bounds(problem, has_changed)
        guess = None if start is None else Start(interpolate_state(work.model.spaces, start))
        if self._mesh_tolerance is not None:
            outcome = self._mesh_tolerance.solve(beta, guess, estimate, not has_changed)
        else:
            outcome = work.solve(beta, guess, self._progress, last, estimate)
            if not has_changed:
                outcome = confirmed(outcome, self._options, self._progress)
        solution = Postprocessor(work.model).solution(problem, outcome, started)
        return solution, outcome.result.failure, len(work.warnings)


class _SolverForOnce(Solver):
    _is_kept = False


def solve(
    problem: Problem | FormProblem, *, start: fem.Function | None = None, **options: Any
) -> Solution:
    """Assemble and solve a problem. Collective.

    To solve it again with another β, other targets or other bounds, keep a `Solver` instead.

    Args:
        problem: A `ControlProblem`, a `BiharmonicProblem` or a `FormProblem`.
        start: A state to start from, as for `Solver.solve`.
        **options: Any options of `Solver`, such as `accuracy`, `degree`, `method` and `progress`.

    Returns:
        The `Solution`, with the optimal state and control, the cost and the estimated errors.

    Raises:
        InputError: If the problem or an option is not valid.
        InfeasibleError: If no state meets the bounds on the state and on the control together.
        ConvergenceError: If the optimality conditions do not hold at the end. Its `solution` is the
            last iterate.

    Warns:
        AccuracyWarning: If the result may be far from the exact solution, or is short of the
            `accuracy`.
    """
    solver = _SolverForOnce(problem, **options)
    comm = solver._comm
    try:
        return solver._solve(None, start, last=True)
    finally:
        del solver
        collect_garbage(comm)


def _refuse_for_forms(**is_given: bool) -> None:
    for name in filter(is_given.get, is_given):
        raise InputError(
            f"A FormProblem takes no {name}: its own forms and spaces state it, and it has one "
            "solver. For the state equation, that takes PETSc options under state_."
        )


def _require_same_bounds(problem: Problem, has_changed: bool) -> None:
    """Refuse to seek the peaks of the state against a callable that may no longer be the bound."""
    bounds = problem.bounds
    is_live = any(
        callable(each) and not isinstance(each, Expr) for each in (bounds.lower, bounds.upper)
    )
    if has_changed and is_live and bounds.everywhere:
        raise InputError(
            "A callable has changed its values since the solver read it, and bounds that hold "
            "everywhere have to be read in each solve. Pass it to update, or make a new solver."
        )


def _solve_to_accuracy(
    work: Adaptivity, problem: Problem, start: fem.Function | None, started: float
) -> tuple[Outcome, Solution]:
    """Refine and solve, and describe the result on the final mesh with the levels before it."""
    outcome, levels, shortfall = work.solve(problem, start)
    model = outcome.model
    solution = Postprocessor(model).solution(model.problem, outcome, started, work.accuracy)
    warnings = (*solution.warnings, *filter(None, [shortfall]))
    reached = solution.converged and shortfall is None
    return outcome, replace(solution, levels=levels, accuracy_reached=reached, warnings=warnings)
