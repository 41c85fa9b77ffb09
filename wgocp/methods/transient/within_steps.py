"""Holding the bounds between the nodes and within the steps. All is collective.

The controls are applied again with shorter steps. Where that state has a peak past a bound, the
state at the nearer end of the step gets a bound that moves it back by as much. Each such bound then
follows the later results, until the peak that it stands for lies just inside.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from wgocp.core.arrays import Array, global_any, max_norm
from wgocp.fem.peaks import Peaks, PointBounds, excess_at, find_peaks
from wgocp.fem.time_model import TimeModel

PARTS = 8
"""The shorter steps in each."""

_ROUNDING = 1e-10
_SIGNS = np.array([[-1.0], [1.0]])
_MARGIN = 25  # A peak is aimed this many times the excess that does not count inside its bound.
_LOOSENING = 0.7  # A bound goes this part of the way outward. All of it would overshoot.
_LOOSENING_ROUNDS = 12  # After these, bounds only tighten, so that the rounds end.


class Findings(NamedTuple):
    """What a result has shown.

    Attributes:
        worst: The greatest excess, beyond what is excused, of a peak that counts. It may be zero.
        slack: The most by which a bound has held its peak back too far.
    """

    worst: float
    slack: float


class WithinSteps:
    """The bounds at the end of each step that stand for the peaks around it.

    Attributes:
        points: Those of each step.
    """

    def __init__(self, model: TimeModel) -> None:
        self._model = model
        self._rounds = 0
        self.points = [PointBounds.none(model.spaces.dim)] * model.time.steps

    def follow(self, states: Array, finer: Array, least: float, excused: Array) -> Findings:
        """Move the bounds and add some, for a result.

        Args:
            states: Its state after each step.
            finer: The state of its controls after each of the shorter steps.
            least: The excess that does not count.
            excused: What counts for the elements' undershoot, past the lower and the upper bound.
        """
        self._rounds += 1
        found = [self._follow(n, y, finer, least, excused) for n, y in enumerate(states)]
        return Findings(*np.max(found, axis=0).tolist())

    def _follow(self, n: int, y: Array, finer: Array, least: float, excused: Array) -> Findings:
        model = self._model
        spaces = model.spaces
        bounds = model.problem.bounds
        samples, box = self.points[n]
        excess = np.full(box.shape, -np.inf)
        highest: dict[int, Peaks] = {}
        for t, state in self._nearby(n, y, finer):
            model.move_bounds(t)
            at_points = excess_at(spaces, bounds, state, samples) - excused[:, None]
            excess = np.maximum(excess, at_points)
            for each in find_peaks(spaces, bounds, state, model.boundary, least + excused.min()):
                each = each._replace(excess=each.excess - excused[int(each.sign > 0)])
                highest[each.sign] = highest.get(each.sign, each).plus(each)

        margin = _MARGIN * least
        is_used = np.isfinite(box)
        room = _SIGNS * (np.where(is_used, box, 0) - spaces.at(spaces.in_cells(y), samples))
        outward = np.where(is_used & np.isfinite(excess), -excess - margin - room, 0)
        loosening = _LOOSENING * (self._rounds <= _LOOSENING_ROUNDS)
        points = PointBounds(samples, box + _SIGNS * outward * np.where(outward > 0, loosening, 1))
        slack = max_norm(spaces.comm, np.maximum(outward, 0) * (room < least) * (loosening > 0))
        worst = 0.0
        for peaks in highest.values():
            peaks = peaks.select(np.flatnonzero(peaks.excess > least))
            worst = max(worst, max_norm(spaces.comm, peaks.excess))
            side = int(peaks.sign > 0)
            covered = np.full(spaces.owned_cells, -np.inf)  # By the points that each cell has.
            np.maximum.at(covered, samples.cells[is_used[side]], excess[side, is_used[side]])
            is_new = peaks.excess > covered[peaks.samples.cells] + least / 2
            new = peaks._replace(excess=peaks.excess + margin).select(np.flatnonzero(is_new))
            points = points.plus(new.bounds_for(spaces, y))
        self.points[n] = points
        return Findings(worst, slack)

    def _nearby(self, n: int, y: Array, finer: Array) -> Iterator[tuple[float, Array]]:
        """Yield the end of a step, and the ends of the shorter steps that it stands for."""
        model = self._model
        end = (n + 1) * PARTS
        first = end - PARTS // 2
        if n == 0:
            first = PARTS if starts_outside(model) else 1
        yield model.time.instant(n + 1), y
        for part in range(first, min(end + PARTS // 2, len(finer) + 1)):
            yield model.time.instant(part / PARTS), finer[part - 1]


def starts_outside(model: TimeModel) -> bool:
    """Tell whether the initial state passes a bound, which then cannot hold in the first step."""
    model.move_bounds(model.time.instant(1))
    y = model.initial
    excess = abs(y - np.clip(y, *model.state_bounds))
    return global_any(model.spaces.comm, excess > _ROUNDING * abs(y))
