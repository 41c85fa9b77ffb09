"""Rough solves of smaller programmes: on the coarse levels for a first guess, and on patches."""

from collections.abc import Callable
from contextlib import suppress
from itertools import islice

from petsc4py import PETSc

from wgocp.core.errors import InfeasibleError, LinearSolveError
from wgocp.linalg.direct import coarsest, direct
from wgocp.linalg.krylov import PATIENCE, LinearSystem
from wgocp.linalg.multigrid import multigrid
from wgocp.optimize.progress import Progress
from wgocp.optimize.state_only.active_set import active_set_steps
from wgocp.optimize.state_only.lagrangian import lagrangian_steps
from wgocp.optimize.state_only.program import Point
from wgocp.optimize.state_only.subproblems import CoarseProblem
from wgocp.optimize.tuning import StateOnlyTuning

_NOTICEABLE = 1000  # The unknowns of a coarse level from which the user may have to wait for it.


def first_guess(point: Point, solve: Callable[[Point], None], progress: Progress) -> Point:
    """Correct a point by nested iteration: each coarse problem starts from the next coarser."""
    prolongations = point.program.level.prolongations
    if not prolongations:
        return point
    coarse = CoarseProblem(point)
    solution = first_guess(coarse.start, solve, progress)
    size = prolongations[0].matrix.getSize()[1]
    if size >= _NOTICEABLE:
        progress.say(f"first guess on {size:,} splines")
    solve(solution)
    step, active_set = coarse.prolong(solution)
    guess = Point(point.program, point.x + step, active_set)
    if point.program.constraint_matrix is not None:  # Otherwise the active set gives them.
        guess.multipliers = coarse.spread(solution.multipliers)
    return guess


def solve_inexactly(point: Point, prefix: str, tuning: StateOnlyTuning) -> None:
    """Take steps until the active set stops changing. It is a guess, so a failure is ignored."""
    program = point.program
    ksp = PETSc.KSP().create(program.level.comm)
    ksp.setOptionsPrefix(prefix)
    tolerance = enough = tuning.final_rtol
    if program.constraint_matrix is None:
        preconditioner = multigrid if program.level.prolongations else coarsest
        system = LinearSystem(ksp, preconditioner, PATIENCE)
        steps = active_set_steps(point, system, tolerance, tuning)
    else:
        steps = lagrangian_steps(point, LinearSystem(ksp, direct), tolerance, tuning)
        enough = tuning.guess_residual
    with suppress(InfeasibleError, LinearSolveError):
        for step in islice(steps, tuning.guess_steps):
            if step.changes == 0 or step.residual < enough:
                break
