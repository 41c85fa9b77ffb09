"""Solving a programme: a first guess from the coarse levels, then TAO on the finest."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from wgocp.errors import InfeasibleError, InputError
from wgocp.solvers.active_set import active_set_steps, check
from wgocp.solvers.direct import direct
from wgocp.solvers.lagrangian import lagrangian_steps
from wgocp.solvers.linalg import Array, as_vec, largest, total
from wgocp.solvers.linear import LinearSolveError, LinearSystem, Preconditioner
from wgocp.solvers.multigrid import multigrid
from wgocp.solvers.options import OPTIMIZERS, one_of
from wgocp.solvers.program import Iterate, Program, Step
from wgocp.solvers.stock import run_stock
from wgocp.solvers.subproblems import CoarseProblem

_SETTLING_STEPS = 40
_GOOD_START = 0.02  # A given start with a larger residual is worse than the coarse levels' guess.


@dataclass(frozen=True)
class Settings:
    """How to minimise.

    Attributes:
        optimizer: "auto" for our TAO type, or one of TAO's own.
        tolerance: For the residual of the optimality conditions.
        max_iterations: For the outer steps on the finest level.
        prefix: Of the PETSc options.
        direct_in_reserve: Whether a factorisation takes over if the preconditioner proves too weak.
        maybe_indefinite: Whether the user's input could make the objective fail to be convex.
        preconditioner: For the inner systems on the finest level.
        cost_unit: The factor that turns the objective into the cost that is reported.
        report: Is told of each step on the finest level.
    """

    optimizer: str
    tolerance: float
    max_iterations: int
    prefix: str
    direct_in_reserve: bool
    maybe_indefinite: bool
    preconditioner: Preconditioner = multigrid
    cost_unit: float = 1.0
    report: Callable[[Step], None] = lambda step: None


class Outcome(NamedTuple):
    """The last iterate, its residual, and why that is no solution, if it is none."""

    point: Iterate
    residual: float
    failure: str | None


def minimise(program: Program, settings: Settings, x: Array, is_guess: bool = False) -> Outcome:
    """Solve a programme. Collective.

    Args:
        program: The programme.
        settings: How to solve it.
        x: A point that has the values of the fixed unknowns.
        is_guess: Whether that point may be close to the solution.

    Raises:
        InfeasibleError: If the bounds cannot all hold.
    """
    comm, prefix = program.level.comm, settings.prefix
    chosen = PETSc.Options(prefix or None).getString("tao_type", settings.optimizer)
    own = chosen == "python" or one_of(chosen, "optimizer", OPTIMIZERS) == "auto"
    if not own and program.rows is not None:
        raise InputError(f'TAO type {chosen!r} cannot bound the control. Use the optimizer "auto".')
    tao = PETSc.TAO().create(comm)
    tao.setOptionsPrefix(prefix or None)
    tao.setType("python" if own else chosen)
    tao.setTolerances(gatol=settings.tolerance, grtol=0, gttol=0)
    tao.setMaximumIterations(settings.max_iterations)
    ksp = tao.getKSP() if own else PETSc.KSP().create(comm)
    ksp.setOptionsPrefix(prefix or None)
    system = LinearSystem(
        ksp, settings.preconditioner, settings.direct_in_reserve, settings.maybe_indefinite
    )
    tao.setFromOptions()
    tolerance = tao.getTolerances()[0]

    def report(step: Step) -> None:
        settings.report(step._replace(cost=step.cost * settings.cost_unit))

    for bound in (program.lower[program.unknowns], program.upper[program.unknowns]):
        x = np.where(abs(x - bound) <= 1e-12 * largest(comm, abs(x)), bound, x)  # Undoes rounding.
    point = Iterate(program, x, program.sides(program.values(x)))
    if not math.isfinite(point.cost + total(comm, point.gradient)):
        raise InputError("The cost is not finite: some of the data are NaN or too large.")
    residual, failure = float("inf"), None
    try:
        if not is_guess or program.rows is not None or check(point, system) > _GOOD_START:
            point = _first_guess(point, prefix)
        if own:
            steps = _steps(point, system, tolerance, prefix)
            residual = _OwnType(steps, settings.cost_unit, report).run(tao, point)
        else:
            residual = run_stock(tao, point, system, report)
        if not residual <= tolerance:
            failure = f"the residual is {residual:.1e}, above the tolerance of {tolerance:.1e}"
    except LinearSolveError as error:
        failure = str(error)
    finally:
        tao.destroy()
        program.level.plain()
    return Outcome(point, residual, failure)


class _OwnType:
    """A Python TAO type that draws steps from our methods, so that TAO's monitors see them."""

    def __init__(self, steps: Iterator[Step], unit: float, report: Callable[[Step], None]) -> None:
        self._steps, self._unit, self._report = steps, unit, report
        self._residual = float("inf")
        self._error: BaseException | None = None

    def run(self, tao: PETSc.TAO, point: Iterate) -> float:
        """Solve, and return the last residual."""
        tao.setPythonContext(self)
        with as_vec(point.x.copy(), tao.comm) as solution:
            tao.solve(solution)
        if self._error is not None:
            raise self._error
        return self._residual

    def solve(self, tao: PETSc.TAO) -> None:
        try:
            for number, step in enumerate(self._steps, start=1):
                self._residual = step.residual
                self._report(step)
                tao.setIterationNumber(number)
                tao.monitor(number, step.cost * self._unit, min(step.residual, PETSc.INFINITY))
                if tao.checkConverged():
                    return
        except BaseException as error:  # Passing through PETSc would wrap it in a trace of C calls.
            self._error = error
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.DIVERGED_USER)


def _steps(point: Iterate, system: LinearSystem, tolerance: float, prefix: str) -> Iterator[Step]:
    if point.program.rows is not None:
        return lagrangian_steps(point, system, tolerance)
    return active_set_steps(
        point, system, tolerance, lambda patch: _settle(patch, f"{prefix}patch_")
    )


def _first_guess(point: Iterate, prefix: str) -> Iterate:
    """Correct a point from the next coarse space, which starts in turn from the one below it."""
    if not point.program.level.prolongations:
        return point
    coarse = CoarseProblem(point)
    solution = _first_guess(coarse.start, prefix)
    _settle(solution, f"{prefix}coarse_")
    step, sides = coarse.prolong(solution)
    return Iterate(point.program, point.x + step, sides)


def _settle(point: Iterate, prefix: str) -> None:
    """Take steps until the active set is still. This serves as a guess, so it may fail."""
    program = point.program
    if program.rows is None:
        system = LinearSystem(_new_ksp(program, prefix), multigrid, direct_in_reserve=True)
        steps = active_set_steps(point, system, 1e-10)
    else:
        steps = lagrangian_steps(point, LinearSystem(_new_ksp(program, prefix), direct), 1e-10)
    with suppress(InfeasibleError, LinearSolveError):
        for step in islice(steps, _SETTLING_STEPS):
            if step.changes == 0 or step.residual < 1e-10:
                break
    program.level.plain()


def _new_ksp(program: Program, prefix: str) -> PETSc.KSP:
    ksp = PETSc.KSP().create(program.level.comm)
    ksp.setOptionsPrefix(prefix or None)
    return ksp
