"""How far a result lies from one in a richer space on the same mesh. All is collective."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from wgocp.core.arrays import Array, global_min, global_range, global_sum, ratio
from wgocp.estimates.sizes import Variation, variation_of
from wgocp.fem.model import Model
from wgocp.fem.time_model import TimeModel

_LEAST_CONTROL = 1e-4  # No control counts as less than this part of one that would make the state,
_OF_LEVEL = 1e-6  # or this part of one that would make its level, whose rounding it has to follow.


class Solved(NamedTuple):
    """A result in plain arrays.

    Attributes:
        states: A row for the steady state, or for time zero and the end of each step.
        controls: A row for the steady controls, or for those of each step.
    """

    model: Model
    states: Array
    controls: Array
    cost: float


class Differences(NamedTuple):
    """Relative differences.

    Attributes:
        squares: The share of each owned cell in the squares of those of the state and of the
            control, in two rows.
        cost: That of the cost.
    """

    squares: Array
    cost: float


def differences(first: Solved, richer: Solved) -> Differences:
    """Compare two results, of which the richer may have several steps for each of the other's."""
    variation = variation_of(richer.model, richer.states)
    of_controls = _of_controls(first, richer, variation)
    squares = np.array([_of_states(first, richer, variation), of_controls])
    cost = ratio(abs(first.cost - richer.cost), abs(richer.cost) or abs(first.cost))
    return Differences(squares, cost)


def _of_states(first: Solved, richer: Solved, variation: Variation) -> Array:
    spaces = richer.model.spaces
    own = first.model.spaces
    points = spaces.rule[0]
    steps = len(first.controls)
    parts = len(richer.controls) // steps
    squares = np.zeros(spaces.owned_cells)
    ends = richer.states[-parts * steps :][parts - 1 :: parts]
    for y, better in zip(first.states[-steps:], ends, strict=True):
        change = own.basis(points) @ own.in_cells(y - variation.mean)
        change -= spaces.basis(points) @ spaces.in_cells(better - variation.mean)
        squares += spaces.means(change.T**2)
    shares = spaces.volumes / global_sum(spaces.comm, spaces.volumes)
    return shares * squares / steps / variation.deviation**2


def _of_controls(first: Solved, richer: Solved, variation: Variation) -> Array:
    """Return the squares of the worst kind of control."""
    model = richer.model
    spaces = model.spaces
    parts = len(richer.controls) // len(first.controls)
    steps: Iterable[int] = model.each_step() if isinstance(model, TimeModel) else [0]
    least = _least_controls(model, variation)
    tables = {
        each.control.kind: np.zeros((2, spaces.owned_cells)) for each in model.controls.actuators
    }
    for n in steps:
        pairs = zip(first.model.controls.actuators, model.controls.actuators, strict=True)
        for own, each in pairs:
            kind = each.control.kind
            better = each.at_samples(richer.controls[n, each.unknowns])
            u = own.at_samples_of(each, first.controls[n // parts, own.unknowns])
            size = variation.control_squares(each, better) + least[kind] ** 2
            tables[kind] += [each.integrals_by_cell(v) for v in ((u - better) ** 2, size)]
    totals = {kind: spaces.comm.allreduce(table.sum(axis=1)) for kind, table in tables.items()}
    worst = max(totals, key=lambda kind: ratio(*totals[kind]))
    return tables[worst][0] / (totals[worst][1] or 1.0)


def _least_controls(model: Model, variation: Variation) -> dict[str, float]:
    """Return for each kind of control the value below which it is as good as off."""
    spaces = model.spaces
    extent = math.hypot(*(global_range(spaces.comm, axis) for axis in spaces.nodes.x.T))
    diffusion = global_min(spaces.comm, model.operator.principal_diffusions())
    value = _LEAST_CONTROL * variation.deviation + _OF_LEVEL * abs(model.level)
    return {
        "dirichlet": 0.0,
        "flux": diffusion * value / extent,
        "transfer": _LEAST_CONTROL * diffusion / extent,
        "region": diffusion * value / extent**2,
    }
