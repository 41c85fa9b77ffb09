"""Solving a reduced problem, and checking the result."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
from petsc4py import PETSc

from wgocp.core.arrays import Array, dot, global_any
from wgocp.core.errors import LinearSolveError
from wgocp.core.lifetime import release_memory
from wgocp.fem.constraints import rows_on_state
from wgocp.fem.model import Model
from wgocp.fem.operator import PiecewiseControl, with_offset
from wgocp.linalg.direct import direct
from wgocp.linalg.krylov import LinearSystem, Preconditioner
from wgocp.linalg.matrices import multiply
from wgocp.linalg.multigrid import multigrid
from wgocp.linalg.schwarz import AdditiveSchwarz
from wgocp.linalg.subdomains import Schwarz
from wgocp.methods.check import Check
from wgocp.methods.interface import Nonconformity, Request, Result, Start
from wgocp.methods.state_adjoint.conforming import ConformingProblem
from wgocp.methods.warm_start import WarmStart
from wgocp.methods.weak_galerkin import plates
from wgocp.methods.weak_galerkin.reduced import ReducedProblem
from wgocp.optimize import route
from wgocp.optimize.equation import ROUGH
from wgocp.optimize.options import SolverOptions
from wgocp.optimize.state_only.minimize import StateGuess, minimize_in_state, minimize_mildly
from wgocp.optimize.state_only.program import Point, StateProgram
from wgocp.optimize.tao import Verdict

_SMOOTH_RTOL = 1e-6  # A rougher state would have a large control.
_NOISE = 1e-4  # An energy below the square of this fraction of the solution's size is solver error.


class ReducedDiscretization:
    """A reduced problem with its solver and its check. All methods are collective.

    Attributes:
        warnings: Reasons to doubt its results that are known before any solve.
    """

    def __init__(
        self,
        reduced: ReducedProblem,
        conforming: ConformingProblem,
        options: SolverOptions,
        maybe_indefinite: bool,
    ) -> None:
        """Take a problem, and the conforming one that its results are checked against."""
        self._reduced = reduced
        self._model = model = reduced.model
        self._options = options
        self._check_prefix = f"{options.prefix}check_"
        self._conforming = conforming
        self._warm_start = WarmStart(model)
        self._maybe_indefinite = maybe_indefinite or bool(model.extra_cost or model.curvature)
        self.warnings = reduced.control_cost.warnings

        weak = reduced.control_cost.operator
        equation = with_offset(weak.equation, weak.offset)
        self._piecewise_control = PiecewiseControl(model.spaces, equation, model.source)
        tuning = options.tuning.state_only
        of_large = model.spaces.unknowns // tuning.nodes_per_cycle if model.spaces.dim == 3 else 0
        self._patience = max(tuning.cg_patience, of_large)
        self._schwarz = None
        if isinstance(options.preconditioner, Schwarz):
            hierarchy = reduced.hierarchy
            self._schwarz = AdditiveSchwarz(
                options.preconditioner, hierarchy.cells, hierarchy.nodes
            )

    @property
    def is_multigrid_futile(self) -> bool:
        """Whether multigrid would solve exactly for most of the unknowns."""
        return self._reduced.hierarchy.is_futile

    def solve(self, request: Request, attempt: route.Attempt, start: Start | None) -> Result:
        """Solve by the solvers that are named, and measure the error of a converged result."""
        model = self._model
        beta = request.beta
        with _widened(model, request.margin):
            if model.spaces.degree > 2:
                model.require_room()
            program = self._reduced.program(beta)
            guess = self._guess(program, start or self._near(program, beta), beta)
            options = request.options
            if attempt.optimizer == route.MILD_PENALTY:
                found = minimize_mildly(program, self._smooth(guess), options, request.progress)
            else:
                system = partial(self._linear_system, attempt)
                found = minimize_in_state(program, system, guess, options, request.progress)
            point, verdict = found
            result = self._describe(attempt.method, point, verdict, beta)
            self._warm_start.remember(result, beta)
            if result.failure is not None:
                return result
            if not model.problem.has_control:
                return self._check_plate(point, result)
            release_memory(model.spaces.comm)  # The solver's, before the check makes its own.
            self._conforming.dynamics.use_solver(self._check_prefix, factored=False)
            weigh = partial(self._weigh, point, beta)
            return Check(self._conforming)(result, beta, weigh, beta * (_NOISE * point.scale) ** 2)

    def _guess(self, program: StateProgram, start: Start | None, beta: float) -> StateGuess:
        """Return a start for the optimiser. One that comes with its contact is close."""
        guess = StateGuess(np.zeros(self._model.spaces.owned))
        if start is not None:
            guess = StateGuess(start.state, "doubtful")
        if start is not None and start.contact is not None:
            if program.constraint_matrix is None:
                on_bounds = program.bounds_at(start.contact, start.state)
                x = np.where(np.isfinite(on_bounds), on_bounds, start.state)
                guess = StateGuess(x, "close")
            elif start.multipliers is not None and not rows_on_state(self._model):
                guess = StateGuess(start.state, "close", -start.multipliers / beta)
        return guess._replace(x=np.where(program.fixed, program.upper[program.unknowns], guess.x))

    def _smooth(self, guess: StateGuess) -> StateGuess:
        """Return the state of the least control, in place of a guess that has no multipliers.

        Mild steps would take long to remove the kinks beside the Dirichlet values of a flat one.
        """
        if guess.multipliers is not None:
            return guess
        self._conforming.dynamics.use_solver(self._check_prefix, factored=False)
        equation = self._conforming.equation
        flat = np.full(len(equation.load), self._model.level)
        residual = equation.residual(flat, np.clip(0, *self._model.controls.bounds))
        return StateGuess(equation.whole_state(flat - equation.solve(residual, _SMOOTH_RTOL)))

    def _near(self, program: StateProgram, beta: float) -> Start | None:
        """Return the last solution as a start, if it is near and its contact has not moved.

        A state that is put onto a new bound at the vertices alone is rougher than the first guess.
        """
        last = self._warm_start.start(beta)
        if last is None or last.contact is None or program.constraint_matrix is not None:
            return None
        moved = program.bounds_at(last.contact, last.state) != last.state
        return None if global_any(program.level.comm, moved) else last

    def _linear_system(self, attempt: route.Attempt, ksp: PETSc.KSP) -> LinearSystem:
        """Return the solver for the steps. With "auto" it has a factorisation in reserve."""
        model = self._model
        preconditioner: Preconditioner = self._schwarz or multigrid
        if attempt.linear_solver == route.DIRECT or self._options.preconditioner == "direct":
            are_few = model.control_bounds is None  # Otherwise each step has a factorisation.
            preconditioner = partial(direct, quick=are_few and model.spaces.dim == 2)
        patience = self._patience if self._options.preconditioner == "auto" else None
        return LinearSystem(ksp, preconditioner, patience, self._maybe_indefinite, model.is_regular)

    def _describe(self, method: str, point: Point, verdict: Verdict, beta: float) -> Result:
        model = self._model
        program = point.program
        x = point.x
        free = ~model.state_equation.fixed
        general = rows_on_state(model)
        counts = [each.bounds.shape[1] for each in general]
        ends = [len(x), len(point.multipliers) - sum(counts)]
        multiplier, control_multiplier, at_points = np.split(-beta * point.multipliers, ends)
        contact = program.reached_bounds(program.apply(x))[program.unknowns] * free
        contact = np.where(contact, contact, point.active_set[program.unknowns] * free)
        contact[program.fixed & free & (multiplier > 0)] = -1
        row_forces = {}
        by_rows = np.split(at_points, np.cumsum(counts, dtype=int))
        for rows, forces in zip(general, by_rows, strict=False):
            if rows.nearest is None:
                row_forces[rows.name] = -forces[None]
                continue
            beside = multiply(rows.nearest, forces, transposed=True)
            contact = np.where(contact, contact, -np.sign(beside)).astype(np.int8)
            multiplier = multiplier + beside

        u = self._reduced.control_cost.operator.control.misfit(x)
        control_contact = point.active_set[slice(*ends)]
        if model.control_bounds is None:
            control_multiplier = np.zeros_like(u)
            control_contact = np.zeros(len(u), np.int8)
        elif verdict.failure is None:  # It is on its bounds to the tolerance, so put it there.
            on_bound = [control_contact < 0, control_contact > 0]
            u = np.select(on_bound, list(model.control_bounds), np.clip(u, *model.control_bounds))
        return Result(
            method=method,
            state=x,
            control=u,
            piecewise_control=self._piecewise_control(x),
            adjoint=None,
            multiplier=multiplier * free,
            contact=contact,
            control_multiplier=control_multiplier,
            control_contact=control_contact,
            costs=self._reduced.costs(x, beta),
            residual=verdict.residual,
            failure=verdict.failure,
            solver_error=verdict.error,
            nonconformity=Nonconformity(0 * x, 0 * u, 0.0, 0 * x),
            row_forces=row_forces,
        )

    def _weigh(self, point: Point, beta: float, r: Array) -> tuple[Array, float]:
        """Return the e, zero on the active set, that minimises ½ β a(r − e, r − e) + ½ eᵀH e.

        The least value comes with it. An energy that locks is too stiff, and so leaves e near r.
        """
        level = point.program.level
        hessians = self._model.hessians_in_state()

        def by_state(v: Array) -> Array:
            return sum((multiply(matrix, v) for matrix in hessians), np.zeros_like(v))

        def by_control(v: Array) -> Array:
            return level.multiply(v) - by_state(v) / beta

        e = self._solve_roughly(point, by_control(r))
        energy = beta * dot(level.comm, r - e, by_control(r - e)) + dot(level.comm, e, by_state(e))
        return e, energy / 2

    def _check_plate(self, point: Point, result: Result) -> Result:
        penalty, force = self._reduced.control_cost.penalty.evaluate(point.x)
        try:
            sensitivity = self._solve_roughly(point, -force)
        except LinearSolveError as error:
            return replace(result, inaccuracy=f"It could not be checked: {error}.")
        return replace(
            result,
            nonconformity=Nonconformity(abs(sensitivity), 0 * result.control, penalty, sensitivity),
            inaccuracy=plates.inaccuracy(self._model.spaces, point.x, sensitivity),
        )

    def _solve_roughly(self, point: Point, rhs: Array) -> Array:
        """Solve with the Hessian, with the unknowns on a bound held at zero."""
        program = point.program
        level = point.program.level
        ksp = PETSc.KSP().create(level.comm)
        ksp.setOptionsPrefix(self._check_prefix)
        is_regular = self._model.is_regular
        system = LinearSystem(ksp, multigrid, self._patience, is_regular=is_regular)
        system.fix_unknowns(level, program.fixed | (point.active_set[program.unknowns] != 0))
        system.probe()
        return system.solve(rhs, ROUGH).step


@contextmanager
def _widened(model: Model, margin: float) -> Iterator[None]:
    """Widen a model's bounds on the state for a while, wherever its value is not given."""
    bounds = model.state_bounds
    if margin:
        room = np.where(model.boundary.given, 0.0, margin)
        model.state_bounds = bounds[0] - room, bounds[1] + room
    try:
        yield
    finally:
        model.state_bounds = bounds
