"""Running the solvers that an `Attempt` names on a `ControlProgram`. All is collective.

Each function returns where the optimiser stopped, and the verdict on that point. It raises
`Conflict` if the constraints cannot all hold, and `LinearSolveError` if it has no point to show.
"""

import math
from functools import partial
from typing import Protocol

from petsc4py import PETSc

from wgocp.core.arrays import Mask, global_any
from wgocp.core.errors import LinearSolveError, warn
from wgocp.core.lifetime import collect_garbage
from wgocp.linalg.direct import FACTORISATIONS
from wgocp.linalg.petsc_options import without_option
from wgocp.optimize import route
from wgocp.optimize.infeasibility import Conflict
from wgocp.optimize.interior.held import held_steps
from wgocp.optimize.interior.least_miss import least_miss
from wgocp.optimize.interior.loop import interior_point
from wgocp.optimize.interior.rough import RoughEnd
from wgocp.optimize.interior.sequential import SequentialIterate
from wgocp.optimize.interior.simultaneous import SimultaneousIterate
from wgocp.optimize.kkt.bordered import CycleGeometry
from wgocp.optimize.kkt.conditions import OptimalityConditions, Scales
from wgocp.optimize.kkt.factored import FactoredSystem
from wgocp.optimize.kkt.interface import KKTSystem
from wgocp.optimize.kkt.multigrid import REMEDY, MultigridSystem
from wgocp.optimize.kkt.swept import SweptSystem
from wgocp.optimize.options import SolverOptions
from wgocp.optimize.origin import Origin
from wgocp.optimize.program import ControlProgram, Guess, Minimum, SteadyProgram, SteppedProgram
from wgocp.optimize.progress import Progress
from wgocp.optimize.projected.model import ProjectedModel
from wgocp.optimize.reduced.constraint_generation import ConstraintGeneration
from wgocp.optimize.reduced.dense import DenseModel
from wgocp.optimize.reduced.low_rank import LowRankModel
from wgocp.optimize.reduced.model import ReducedModel
from wgocp.optimize.tao import Verdict, open_tao

_LENIENCE = 30  # Verifying a multigrid result may find an error of this many times the tolerance.


class MeshHints(Protocol):
    """What the solvers of a steady programme may ask of the mesh that it comes from."""

    is_planar: bool

    def scales(self, program: SteadyProgram) -> Scales:
        """Return the scales of its unknowns."""

    def undetermined(self) -> Mask:
        """Return the nodes at which only bounds can determine a constant in the state."""

    def geometry(self) -> CycleGeometry:
        """Return what multigrid needs."""


def minimize_steady(
    program: SteadyProgram,
    hints: MeshHints,
    attempt: route.Attempt,
    guess: Guess | None,
    options: SolverOptions,
    progress: Progress,
) -> tuple[Minimum, Verdict]:
    """Solve a steady programme."""
    origin = Origin(program)
    minimum, verdict = _steady(
        origin.program, hints, attempt, origin.shift(guess), options, progress
    )
    return origin.restore(minimum), verdict


def minimize_in_time(
    program: SteppedProgram,
    memory: float,
    attempt: route.Attempt,
    guess: Guess | None,
    options: SolverOptions,
    progress: Progress,
) -> tuple[Minimum, Verdict]:
    """Solve a programme in time, given the bytes that a rank has for dense factors."""
    tuning = options.tuning
    origin = Origin(program)
    program = origin.program
    if attempt.optimizer == route.REDUCED_DENSE:
        progress.say("making a small model of the steps")
        model = ProjectedModel(program, memory, tuning.projection)
        minimum, verdict = _in_controls(program, model, options, progress, origin.shift(guess))
        collect_garbage(program.comm)  # TAO's context has held the iterate.
        return origin.restore(minimum), verdict

    of_model = tuning.rough_riccati if options.control_error else tuning.riccati
    system = SweptSystem(program, options.prefix, memory, of_model)
    iterate = SequentialIterate(program, system, tuning.interior_point_in_time, origin.shift(guess))
    rough = RoughEnd(program, iterate, options.control_error)
    with open_tao(program.comm, options) as run:
        verdict = run.draw(interior_point(iterate, run.tolerance), progress.step, rough.suffices)
    if rough.minimum is not None:
        return origin.restore(rough.minimum), Verdict(verdict.residual, None, rough.error)
    return origin.restore(iterate.minimum(run.tolerance)), verdict


def _steady(
    program: SteadyProgram,
    hints: MeshHints,
    attempt: route.Attempt,
    guess: Guess | None,
    options: SolverOptions,
    progress: Progress,
) -> tuple[Minimum, Verdict]:
    tuning = options.tuning
    if attempt.optimizer == route.REDUCED_DENSE:
        return _in_controls(program, DenseModel(program), options, progress)
    if attempt.optimizer == route.REDUCED_LOW_RANK:
        return _in_controls(program, LowRankModel(program, tuning.reduced), options, progress)

    conditions = OptimalityConditions(program, hints.scales(program), hints.undetermined())
    with open_tao(program.comm, options) as run, without_option(options.prefix, "pc_type"):
        system = _steady_system(conditions, hints, attempt, options, run.ksp)
        is_rough = options.control_error and attempt.linear_solver == route.MULTIGRID
        of_steps = tuning.rough_interior_point if is_rough else tuning.interior_point
        new_iterate = partial(SimultaneousIterate, conditions, system, of_steps)
        iterate = new_iterate(guess)
        rough = RoughEnd(program, iterate, options.control_error)
        if attempt.optimizer == route.ACTIVE_SET:
            assert guess is not None and guess.active_set is not None
            steps = held_steps(iterate, guess.active_set, tuning.thresholds.held_steps)
        else:
            steps = interior_point(iterate, run.tolerance)
        try:
            verdict = run.draw(steps, progress.step, rough.suffices)
        except Conflict as conflict:
            if program.controls.fills_domain:  # Each trial would cost as much as a large solve.
                raise
            progress.say("The bounds conflict. Finding out by how much.")
            raise least_miss(conflict, partial(new_iterate, None)) from None
    if rough.minimum is not None:
        return rough.minimum, Verdict(verdict.residual, None, rough.error)
    if attempt.linear_solver == route.MULTIGRID and verdict.failure is None:
        verdict = _verified(iterate, verdict, run.tolerance)
    return iterate.minimum(run.tolerance), verdict


def _in_controls(
    program: ControlProgram,
    model: ReducedModel,
    options: SolverOptions,
    progress: Progress,
    guess: Guess | None = None,
) -> tuple[Minimum, Verdict]:
    iterate = ConstraintGeneration(program, model, options.tuning.reduced, guess, progress.say)
    with open_tao(program.comm, options) as run:
        verdict = run.draw(iterate.steps(run.tolerance), progress.step)
    if verdict.residual == math.inf:
        raise LinearSolveError(verdict.failure)
    return iterate.minimum(run.tolerance), verdict


def _steady_system(
    conditions: OptimalityConditions,
    hints: MeshHints,
    attempt: route.Attempt,
    options: SolverOptions,
    ksp: PETSc.KSP,
) -> KKTSystem:
    if options.pc_type not in (None, *FACTORISATIONS):
        option = f"{options.prefix}pc_type {options.pc_type}"
        warn(f"The PETSc option {option} was not used by the {attempt.method} method.", UserWarning)
    if attempt.linear_solver == route.MULTIGRID:
        return MultigridSystem(conditions, ksp, hints.geometry(), options.tuning)
    return FactoredSystem(conditions, ksp, attempt.linear_solver == "lu", hints.is_planar)


def _verified(iterate: SimultaneousIterate, verdict: Verdict, tolerance: float) -> Verdict:
    """Check a result of multigrid, unless a source everywhere with β > 0 makes it trustworthy."""
    conditions = iterate.conditions
    has_costless = global_any(conditions.comm, conditions.is_costless)
    if conditions.program.controls.fills_domain and not has_costless:
        return verdict
    error = iterate.true_error()
    if error <= _LENIENCE * tolerance:
        return verdict
    return Verdict(math.inf, f"multigrid has left an error of {error:.0e}. {REMEDY}")
