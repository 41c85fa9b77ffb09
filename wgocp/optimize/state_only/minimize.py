"""Solving a programme in the state: a first guess from the coarse levels, then the finest."""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from petsc4py import PETSc

from wgocp.core.arrays import Array, global_range, max_norm
from wgocp.core.errors import LinearSolveError
from wgocp.linalg.krylov import LinearSystem
from wgocp.optimize import route
from wgocp.optimize.boxes import excess
from wgocp.optimize.interior.rough import FEASIBLE
from wgocp.optimize.objective import require_finite
from wgocp.optimize.options import SolverOptions
from wgocp.optimize.program import Step
from wgocp.optimize.progress import Progress
from wgocp.optimize.state_only.active_set import active_set_steps, kkt_residual
from wgocp.optimize.state_only.lagrangian import lagrangian_steps
from wgocp.optimize.state_only.mild import mild_steps, solve_mildly
from wgocp.optimize.state_only.nested_iteration import first_guess, solve_inexactly
from wgocp.optimize.state_only.program import Point, StateProgram
from wgocp.optimize.state_only.tao_types import run_tao_type
from wgocp.optimize.tao import Verdict, open_tao

_OF_CONTROL_ERROR = 0.1  # The state is a digit better than the control, and a digit costs little.
_WITH_ROWS = 1e-6  # The residual covers their violation, so it stays small whatever error will do.
_ON_BOUND = 1e-12  # A start this near a bound, relative to its size, is taken to lie on it.


class StateGuess(NamedTuple):
    """A point to start from.

    Attributes:
        x: The unknowns, with the values of the fixed ones.
        worth: A "close" one is kept, and a "doubtful" one only if its residual is small. Otherwise
            the coarse levels give the first guess.
        multipliers: Those that go with a close x, if the programme has rows and they are known.
    """

    x: Array
    worth: Literal["none", "doubtful", "close"] = "none"
    multipliers: Array | None = None


def minimize_in_state(
    program: StateProgram,
    linear_system: Callable[[PETSc.KSP], LinearSystem],
    guess: StateGuess,
    options: SolverOptions,
    progress: Progress,
) -> tuple[Point, Verdict]:
    """Solve a programme, given a way to make its linear solver. Return the last point. Collective.

    Raises:
        InfeasibleError: If the bounds cannot all hold.
    """
    comm = program.level.comm
    tuning = options.tuning.state_only
    has_rows = program.constraint_matrix is not None
    point = _point_at(program, guess.x)

    def report(step: Step) -> None:
        """Pass a step on, with any change of solvers that led to it."""
        attempt = progress.route[-1]
        linear_solver = route.DIRECT if system.has_fallen_back else attempt.linear_solver
        optimizer = point.optimizer or attempt.optimizer
        progress.enter(attempt._replace(optimizer=optimizer, linear_solver=linear_solver))
        progress.step(step._replace(cost=step.cost * program.cost_unit))

    with open_tao(comm, options) as run:
        system = linear_system(run.ksp)
        try:
            is_kept = guess.worth == "close"
            if guess.worth == "doubtful" and not has_rows:
                is_kept = not kkt_residual(point, system) > tuning.good_start
        except LinearSolveError as error:
            return point, Verdict(np.inf, str(error))
        if not is_kept:
            solve = partial(solve_inexactly, prefix=f"{options.prefix}coarse_", tuning=tuning)
            point = first_guess(point, solve, progress)
        if options.optimizer != "auto":
            return point, run.judge(partial(run_tao_type, run.tao, point, system, report))
        enough = min(_OF_CONTROL_ERROR * options.control_error, _WITH_ROWS if has_rows else 1.0)
        goal = max(run.tolerance, enough)
        if has_rows:
            steps = lagrangian_steps(point, system, goal, tuning, guess.multipliers)
        else:
            on_patch = partial(solve_inexactly, prefix=f"{options.prefix}patch_", tuning=tuning)
            steps = active_set_steps(point, system, goal, tuning, on_patch)
        verdict = run.draw(steps, report, lambda step: step.residual <= enough)
    if verdict.residual <= enough:
        return point, Verdict(verdict.residual, None, verdict.residual)
    return point, verdict


def minimize_mildly(
    program: StateProgram,
    guess: StateGuess,
    options: SolverOptions,
    progress: Progress,
) -> tuple[Point, Verdict]:
    """Solve a programme whose rows are its control, to the `control_error`. Collective.

    Raises:
        LinearSolveError: If no point is good enough.
    """
    tuning = options.tuning.mild
    point = _point_at(program, guess.x)
    if guess.multipliers is None:
        solve = partial(solve_mildly, prefix=f"{options.prefix}coarse_", tuning=tuning)
        point = first_guess(point, solve, progress)
    else:
        point.multipliers = guess.multipliers
    comm = program.level.comm
    box = np.array([program.lower, program.upper])[:, program.unknowns]

    def suffices(step: Step) -> bool:
        beyond = max_norm(comm, excess(point.x, box))
        is_within = beyond <= FEASIBLE * global_range(comm, point.x)
        return is_within and step.residual <= options.control_error

    def report(step: Step) -> None:
        progress.step(step._replace(cost=step.cost * program.cost_unit))

    steps = mild_steps(point, options.prefix, tuning)
    with open_tao(comm, options) as run, closing(steps):
        verdict = run.draw(steps, report, suffices)
    if not suffices(Step(point.cost, verdict.residual, 0, 0)):
        raise LinearSolveError(verdict.failure or "the state passes its bounds")
    return point, Verdict(verdict.residual, None, verdict.residual)


def _point_at(program: StateProgram, x: Array) -> Point:
    comm = program.level.comm
    for bound in (program.lower[program.unknowns], program.upper[program.unknowns]):
        x = np.where(abs(x - bound) <= _ON_BOUND * max_norm(comm, x), bound, x)
    point = Point(program, x, program.reached_bounds(program.apply(x)))
    require_finite(comm, point.cost, point.gradient)
    return point
