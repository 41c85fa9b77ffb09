"""The search for a local minimum: interior point steps, and a check of where they end."""

from collections.abc import Callable
from typing import NamedTuple

from wgocp.core.arrays import Array
from wgocp.optimize.interior.loop import interior_point
from wgocp.optimize.nonconvex.few_controls import ControlSystem
from wgocp.optimize.nonconvex.iterate import FeasibleIterate
from wgocp.optimize.nonconvex.program import SmoothProgram
from wgocp.optimize.nonconvex.whole import WholeSystem
from wgocp.optimize.options import SolverOptions
from wgocp.optimize.progress import Progress
from wgocp.optimize.tao import Verdict, open_tao


class LocalMinimum(NamedTuple):
    """Where a search has ended.

    Attributes:
        iterate: The point, with its multipliers.
        verdict: Whether it is a minimum.
        flat: A direction in which nothing changes, if there is one.
    """

    iterate: FeasibleIterate
    verdict: Verdict
    flat: Array | None = None


def local_minimum(
    program: SmoothProgram,
    x: Array,
    is_reduced: bool,
    options: SolverOptions,
    progress: Progress,
    suffices: Callable[[Array], bool],
) -> LocalMinimum:
    """Search from a point that solves the state equation. Collective.

    If it `is_reduced`, Newton's equations are solved in the controls alone. It ends early, with no
    minimum, at the first point that `suffices`.
    """
    tuning = options.tuning.nonconvex
    with open_tao(program.comm, options) as run:
        system = (
            ControlSystem(program, tuning) if is_reduced else WholeSystem(program, tuning, run.ksp)
        )
        iterate = FeasibleIterate(program, system, tuning, x)
        for _ in range(tuning.max_saddles):
            steps = interior_point(iterate, run.tolerance)
            verdict = run.draw(steps, progress.step, lambda _: suffices(iterate.x))
            if verdict.failure is not None:
                return LocalMinimum(iterate, verdict)
            direction, curvature = system.softest()
            if curvature > -tuning.least_shift:
                flat = direction if curvature < tuning.flat else None
                return LocalMinimum(iterate, verdict, flat)
            progress.say("This is a saddle point. Going on downhill.")
            iterate.leave_saddle(direction)
    return LocalMinimum(iterate, verdict._replace(failure="the steps end at saddle points"))
