"""What some states and controls make of each bound and constraint. All is collective."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from wgocp.core.arrays import Array, Mask, dot, max_norm
from wgocp.fem.constraints import rate_label, rate_of
from wgocp.fem.limits.limit import Limit
from wgocp.fem.limits.watch import Watch
from wgocp.fem.model import Model
from wgocp.optimize.boxes import UNBOUNDED
from wgocp.problem.constraints import BOUNDS, key_of


class Forces(NamedTuple):
    """The multipliers of a solution, each of which is positive at an upper bound.

    Attributes:
        on_state: Those of the bounds on the state.
        on_controls: Those of the bounds on the controls, with a row for each step.
        on_rows: Those of the other rows, by name.
    """

    on_state: Array
    on_controls: Array
    on_rows: Mapping[str, Array]


class Report(NamedTuple):
    """What is told of all limits, each under its key.

    Attributes:
        figures: `Solution.constraints`.
        courses: For each step, the worst value on the side that binds, and its bound.
        costs: The terms of the cost that have kinks: those for misses, and those of `Control.l1`.
    """

    figures: dict[str, dict[str, Any]]
    courses: dict[str, Array]
    costs: dict[str, float]

    def added_to(self, costs: dict[str, float]) -> dict[str, float]:
        """Return the smooth terms of a cost with these. Not collective."""
        return costs | {name: costs.get(name, 0.0) + each for name, each in self.costs.items()}


def report(
    model: Model,
    states: Array,
    controls: Array,
    forces: Forces | None,
    nodes: Mask | np.bool_ = np.True_,
    allowed: float = 0.0,
) -> Report:
    """Report on the state and the controls of each step.

    The bounds on the state count at some `nodes`, and as missed only by more than is `allowed`.
    """
    spaces = model.spaces
    time = model.problem.time
    watches = defaultdict[str, Watch](lambda: Watch(spaces.comm))
    watches[BOUNDS] = Watch(spaces.comm, allowed)
    l1 = 0.0
    for n in model.each_end():
        l1 += dot(spaces.comm, model.controls.l1, abs(controls[n]))
        _see_bounds(model, watches, states[n], controls[n], nodes)
        _see_rates(model, watches, controls[max(n - 1, 0) : n + 1])
        for limit in model.limits:
            _see_limit(model, watches[limit.key], limit, states[n], controls[n])

    costs = {"control": l1 * (1.0 if time is None else time.step)} if l1 else {}
    for limit in model.limits:
        terms = limit.terms
        if terms.price is not None:
            misses = watches[limit.key].misses()
            paid = misses.max() if terms.is_shared else misses @ terms.counts
            costs[limit.key] = terms.price * float(paid)
            if not terms.is_shared:
                del watches[limit.key]
    times = None if time is None else np.linspace(0, time.end, time.steps + 1)[1:]
    by_key = {} if forces is None else _by_key(model, forces)
    found = {
        key: watch.summary(by_key.get(key), times)
        for key, watch in watches.items()
        if watch.is_bounded
    }
    figures = {key: each[0] for key, each in found.items()}
    return Report(figures, {key: each[1] for key, each in found.items()}, costs)


def _see_bounds(
    model: Model, watches: dict[str, Watch], y: Array, u: Array, nodes: Mask | np.bool_
) -> None:
    spaces = model.spaces
    bounds = model.problem.bounds
    if bounds.lower is not None or bounds.upper is not None:
        box = np.where(nodes & ~model.boundary.given, model.state_bounds, UNBOUNDED)
        swing = max_norm(spaces.comm, y - model.level)
        watches[BOUNDS].see(y, box, spaces.nodes.x[: spaces.owned], swing)
    for each, own in model.controls.split(u):
        if each.control.lower is not None or each.control.upper is not None:
            box = np.where(each.measures > 0, each.bounds, UNBOUNDED)
            swing = max_norm(spaces.comm, own - model.rest[1][each.unknowns])
            x = None if each.control.uniform else each.x
            watches[key_of("bounds", each.name)].see(own, box, x, swing)


def _see_rates(model: Model, watches: dict[str, Watch], steps: Array) -> None:
    """Take the controls of a step, after those of the step before if there is one."""
    for each in model.controls.actuators:
        if (rate := rate_of(each)) is not None:
            assert model.problem.time is not None
            own = steps[:, each.unknowns]
            before = own[0] if len(own) > 1 else each.previous
            step = model.problem.time.step
            speeds = np.zeros(len(each.x)) if before is None else abs(own[-1] - before) / step
            box = np.outer([-np.inf, np.inf if before is None else rate], np.ones(len(speeds)))
            x = None if each.control.uniform else each.x
            swing = max_norm(model.spaces.comm, own) / step
            watches[key_of("rate", each.name)].see(speeds, box, x, swing)


def _see_limit(model: Model, watch: Watch, limit: Limit, y: Array, u: Array) -> None:
    quantity = limit.quantity
    with limit.moved(model.now):
        x = None if quantity.samples is None else quantity.samples.x
        values = quantity.values(y, u)
        watch.see(values, limit.box(model.now.step), x, quantity.swing(y, u, model.rest))


def _by_key(model: Model, forces: Forces) -> dict[str, Array]:
    nothing = np.zeros(0)
    found = {each.key: forces.on_rows.get(each.label, nothing) for each in model.limits}
    for each in model.controls.actuators:
        found[key_of("bounds", each.name)] = forces.on_controls[:, each.unknowns]
        found[key_of("rate", each.name)] = abs(forces.on_rows.get(rate_label(each), nothing))
    return {BOUNDS: forces.on_state} | found
