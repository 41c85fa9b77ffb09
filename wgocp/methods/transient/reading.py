"""The constraints and the layout of all steps, read from a model. All functions are collective."""

from collections.abc import Iterator, Sequence

import numpy as np

from wgocp.core.arrays import Array
from wgocp.fem.constraints import all_rows
from wgocp.fem.peaks import PointBounds
from wgocp.fem.time_model import TimeModel
from wgocp.methods.state_adjoint.translation import layout_of
from wgocp.optimize.boxes import UNBOUNDED
from wgocp.optimize.program import ControlLayout
from wgocp.optimize.rows import Rows
from wgocp.problem.time import naming_time


def read_rows(model: TimeModel, points: Sequence[PointBounds] = ()) -> list[list[Rows]]:
    """Return the constraints, on the controls of each step and the state at its end.

    Each step may have bounds at some `points` too.
    """
    most = max((each.box.shape[1] for each in points), default=0)
    bounds_vary = not model.varies.isdisjoint({"bounds", "boundary"})

    def steps() -> Iterator[list[Rows]]:
        last: dict[str, Rows] = {}
        for n in model.each_end():
            if points:
                model.point_bounds = _padded(model, points[n], most)
            with naming_time(model.time.instant(n + 1)):
                if n == 0 or bounds_vary:
                    model.require_room()
                rows = all_rows(model)
            rows = [_sharing_bounds(each, last.get(each.name, each)) for each in rows]
            last = {each.name: each for each in rows}
            yield rows

    try:
        return list(steps())
    finally:
        model.point_bounds = PointBounds.none(model.spaces.dim)


def read_layout(model: TimeModel) -> ControlLayout:
    """Return the layout of the controls, with the mean of their measures over the steps."""
    measures = sum(model.controls.measures for _ in model.each_step()) / model.time.steps
    return layout_of(model.controls)._replace(measures=np.asarray(measures))


def read_kinks(model: TimeModel, beta: float) -> tuple[Array, Array]:
    """Return by step the factors of |u| in the cost and, if there are any, those of ½ u²."""
    shape = (2, model.time.steps, len(model.controls.x))
    table = np.broadcast_to(0.0, shape)
    if any(each.l1 for each in model.problem.controls):
        steps = [
            (model.controls.l1, model.controls.hessian_diagonal(beta)) for _ in model.each_step()
        ]
        table = model.time.step * np.swapaxes(steps, 0, 1)
    return table[0], table[1]


def _sharing_bounds(rows: Rows, before: Rows) -> Rows:
    """Let some rows use the bounds of the step before, if those are the same."""
    is_same = np.array_equal(rows.bounds, before.bounds)
    return rows._replace(bounds=before.bounds) if is_same else rows


def _padded(model: TimeModel, points: PointBounds, count: int) -> PointBounds:
    """Add points without bounds, since all steps must have as many rows."""
    missing = count - points.box.shape[1]
    corners = model.spaces.dim + 1
    samples = model.spaces.samples(np.zeros(missing, int), np.full((missing, corners), 1 / corners))
    return points.plus(PointBounds(samples, np.broadcast_to(UNBOUNDED, (2, missing))))
