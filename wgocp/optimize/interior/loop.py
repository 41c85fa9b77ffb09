"""The primal–dual interior point method, for every kind of `Iterate`.

It follows the central path with the steps of `barrier.py`, from a point that need not keep its
bounds, and starts again from a larger duality gap whenever the steps jam. See Nocedal and Wright,
Numerical Optimization (2006), section 16.6.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from wgocp.core.arrays import global_sum, ratio
from wgocp.core.errors import LinearSolveError
from wgocp.optimize.interior.barrier import Barrier, Direction
from wgocp.optimize.interior.iterate import Iterate
from wgocp.optimize.program import Step


def interior_point(iterate: Iterate, tolerance: float) -> Iterator[Step]:
    """Move an iterate toward the solution for as long as steps are drawn. Collective.

    The residual of a step is the greatest of the violation of the bounds, the duality gap and the
    error that the predictor showed, each relative to the iterate's own scale.

    Args:
        iterate: The point, with its solver and its tuning.
        tolerance: A residual within this is reported only once the iterate has confirmed it.

    Raises:
        Conflict: If the constraints cannot all hold.
        LinearSolveError: If a step cannot be found, or the steps make no headway.
    """
    tuning = iterate.tuning
    history = _History(iterate)
    yield from map(history.step, iterate.free_steps())

    start = iterate.start()
    gap = start.gap
    margins = iterate.margins(start.error)
    negligible = tuning.negligible_violation * start.error**2
    for _ in range(tuning.max_starts):
        barrier = Barrier(
            iterate.comm, iterate.bounds, iterate.values, margins, gap, tuning, start.multipliers
        )
        yield from _follow_path(iterate, barrier, history, tolerance, negligible)
        gap = tuning.gap_growth * max(gap, barrier.gap())
        margins = iterate.restart()
        history.forget_best()
    raise _failure(iterate, "stay short")


def _follow_path(
    iterate: Iterate, barrier: Barrier, history: "_History", tolerance: float, negligible: float
) -> Iterator[Step]:
    """Take Mehrotra's steps, until several in a row are short and leave a violation that counts.

    A new start would lose the steps so far. So the more of them there are, the more may be short.
    """
    tuning = iterate.tuning
    steps = short_steps = stuck_steps = 0
    violation = iterate.violation()
    energy = iterate.energy()
    gap = ratio(barrier.true_gap(iterate.values), energy)
    while short_steps < max(tuning.short_steps, steps // 2):
        steps += 1
        least_gap = max(tuning.least_gap * tolerance * energy, iterate.least_gap())
        predictor, direction = _directions(iterate, barrier, least_gap)
        predicted = iterate.predicted_error(predictor.step, gap)

        barrier.advance(direction)
        iterate.predictor = predictor.step
        iterate.move(direction.length * direction.step)
        iterate.multipliers = barrier.multipliers()
        iterate.active_multipliers = barrier.active_multipliers(direction)

        before = violation
        violation = iterate.violation()
        is_jammed = direction.length < tuning.short_step and violation >= negligible
        is_jammed &= violation > min(gap, tuning.crawl_below)  # Or else the gap is what is left.
        short_steps = short_steps + 1 if is_jammed else 0
        stuck_steps += violation > max(tuning.stuck_violation * before, negligible)
        if stuck_steps == tuning.stuck_steps or short_steps == tuning.short_steps:
            iterate.require_feasible(direction.step)
            stuck_steps = 0

        energy = iterate.energy()
        gap = ratio(barrier.true_gap(iterate.values), energy)
        residual = max(predicted, violation, gap)
        history.see_gap(barrier.gap(), residual)
        yield history.step(iterate.confirmed(residual) if residual <= tolerance else residual)
        if history.is_crawling:
            iterate.weaken_proximal_terms()


def _directions(
    iterate: Iterate, barrier: Barrier, least_gap: float
) -> tuple[Direction, Direction]:
    """Return the predictor and the direction to take, which share one Newton matrix."""
    tuning = iterate.tuning
    multipliers = barrier.multipliers()
    iterate.linearize(multipliers)
    iterate.penalty = barrier.linearize(iterate.values, iterate.caps(multipliers))
    iterate.system.update(iterate.penalty)
    solve = partial(iterate.system.solve, iterate.residual, multipliers=multipliers)
    predictor = barrier.predictor(partial(solve, rtol=tuning.predictor_rtol))
    direction = barrier.corrector(partial(solve, rtol=tuning.corrector_rtol), predictor, least_gap)
    length = iterate.trusted(direction.step, direction.length, barrier.gap())
    return predictor, direction._replace(length=length)


def _failure(iterate: Iterate, what: str) -> LinearSolveError:
    handicap = iterate.system.handicap
    cause = f", as {handicap}" if handicap else ""
    return LinearSolveError(f"the interior point steps {what}{cause}")


class _History:
    """Makes a `Step` of each move, and notices when the residual has stopped falling."""

    def __init__(self, iterate: Iterate) -> None:
        self._iterate = iterate
        self._iterations = iterate.system.iterations
        self._active = iterate.active_multipliers != 0
        self._best = self._least_gap = np.inf
        self._idle = 0

    def step(self, residual: float) -> Step:
        iterate = self._iterate
        self._idle = 0 if iterate.is_descending else self._idle + 1
        if residual < self._best / 2:
            self._best = residual
            self._idle = 0
        if self._idle > iterate.tuning.patience:
            raise _failure(iterate, "make no headway")
        active = iterate.active_multipliers != 0
        changes = int(global_sum(iterate.comm, active != self._active))
        iterations = iterate.system.iterations - self._iterations
        self._active = active
        self._iterations += iterations
        return Step(iterate.cost, residual, changes, iterations)

    def see_gap(self, gap: float, residual: float) -> None:
        """Count it as headway if the gap halves far from the end, where its scale still falls."""
        if gap < self._least_gap / 2 and residual > self._iterate.tuning.crawl_below:
            self._least_gap = gap
            self._idle = 0

    @property
    def is_crawling(self) -> bool:
        """Whether the residual is small, and has stopped falling."""
        tuning = self._iterate.tuning
        return self._best < tuning.crawl_below and self._idle >= tuning.crawl_steps

    def forget_best(self) -> None:
        self._best = self._least_gap = np.inf
