"""The slacks and multipliers of Mehrotra's predictor–corrector method, for bounds on some values.

For a bound v ≤ b with slack s and multiplier z, a step linearises s z = σμ and

    v + s − b = Δz / γ.

The right side is a proximal term, which vanishes at a solution. It caps the penalty z/s of the
Newton matrix at γ. That keeps the matrix regular when active constraints are dependent, and lets
the multipliers grow along a Farkas certificate when the bounds cannot hold.

On a plateau of contact, a few pairs s z far from their mean keep the steps short. One of Gondzio's
centrality correctors, with the best of a few weights, then saves a quarter of the steps.

Sources:
    Mehrotra, On the implementation of a primal-dual interior point method (1992).
    Gondzio, Multiple centrality corrections in a primal-dual method for linear programming (1996).
    Friedlander and Orban, A primal–dual regularized interior-point method for convex quadratic
    programs (2012), for the proximal term.
    El-Bakry, Tapia and Zhang, A study of indicators for identifying zero variables in
    interior-point methods (1994), for the active set.
"""

from collections.abc import Callable
from itertools import chain
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from wgocp.core.arrays import Array, Mask, global_max, global_sum
from wgocp.optimize.kkt.interface import NewtonSolution
from wgocp.optimize.tuning import InteriorPointTuning

_ON_BOUND = 1e-14  # A value within this fraction of a bound is on it.
_SIGNS = np.array([[-1.0], [1.0]])  # Arrays here have a row for the lower and the upper bounds.

type NewtonSolve = Callable[[Array], NewtonSolution]
"""Solves Newton's equations for a force on each value."""


class Direction(NamedTuple):
    """A Newton step in the unknowns, slacks and multipliers, and how much of it can be taken."""

    step: Array
    slack: Array
    multiplier: Array
    length: float


class Barrier:
    """An iterate's slacks and multipliers, one pair for each bound. All methods are collective.

    Attributes:
        count: The number of bounds on all ranks.
    """

    _penalty: Array
    _mismatch: Array  # How far each slack exceeds the room that its value has.

    def __init__(
        self,
        comm: MPI.Comm,
        bounds: Array,
        values: Array,
        margin: Array,
        gap: float,
        tuning: InteriorPointTuning,
        forces: Array | None,
    ) -> None:
        """Start on the central path.

        Args:
            comm: The ranks that share the values.
            bounds: The box of the values, which may be infinite.
            values: The values at the first iterate, which need not keep the bounds.
            margin: What to add to the slack of each.
            gap: The first duality gap.
            tuning: For the steps.
            forces: A guess of the `multipliers`, below which none starts.
        """
        self._comm = comm
        self._tuning = tuning
        self._used = np.isfinite(bounds)
        self._bounds = np.where(self._used, bounds, 0.0)
        self.count = global_sum(comm, self._used)
        self._slack = np.maximum(self._room(values), 0) + self._per_bound(margin)
        self._multiplier = gap / max(self.count, 1) / self._slack
        if forces is not None:
            self._multiplier = np.maximum(self._multiplier, (_SIGNS * forces)[self._used])

    def gap(self) -> float:
        """Return the duality gap Σ s z."""
        return global_sum(self._comm, self._slack * self._multiplier)

    def true_gap(self, values: Array) -> float:
        """Return the gap, with the distance from a bound in place of any slack that is less.

        A slack can vanish far from its bound, while the cap keeps its multiplier from falling fast.
        """
        distance = self._room(values) - _ON_BOUND * abs(self._bounds[self._used])
        return global_sum(self._comm, np.maximum(self._slack, distance) * self._multiplier)

    def multipliers(self) -> Array:
        """Return the force on each value, which is positive at an upper bound."""
        return self._per_value(self._multiplier, _SIGNS)

    def active_multipliers(self, last: Direction) -> Array:
        """Return those, without each bound whose multiplier has vanished faster than its slack."""
        is_active: Mask = abs(last.slack) / self._slack > abs(last.multiplier) / self._multiplier
        return self._per_value(self._multiplier * is_active, _SIGNS)

    def linearize(self, values: Array, cap: Array) -> Array:
        """Prepare a step from some values, and return the penalty on each, which is below `cap`."""
        self._penalty = self._multiplier / (self._slack + self._multiplier / self._per_bound(cap))
        self._mismatch = self._slack - self._room(values)
        return self._per_value(self._penalty)

    def predictor(self, solve: NewtonSolve) -> Direction:
        """Return the direction that aims at a zero gap."""
        return self._direction(solve, self._slack * self._multiplier)

    def corrector(self, solve: NewtonSolve, predictor: Direction, least_gap: float) -> Direction:
        """Return the direction to take, which aims at a gap of no less than `least_gap`."""
        tuning = self._tuning
        gap = self.gap()
        predicted_gap = global_sum(self._comm, self._products(predictor, predictor.length))
        centring = min((predicted_gap / gap) ** 3, tuning.max_centring)
        aim = max(centring * gap, least_gap) / self.count
        trust = min(1, predictor.length / tuning.short_predictor)
        second_order = trust * predictor.slack * predictor.multiplier
        excess = self._slack * self._multiplier + second_order - aim
        plain = self._direction(solve, excess)
        if plain.length > tuning.corrector_up_to:
            return plain

        products = self._products(plain, 1)
        least = aim / tuning.corrector_spread
        most = aim * tuning.corrector_spread
        outlying = np.minimum(products - np.clip(products, least, most), most)
        centred = self._direction(solve, excess + outlying)
        mixtures = (self._mixture(plain, centred, weight) for weight in tuning.corrector_weights)
        return max(chain([plain], mixtures), key=lambda direction: direction.length)

    def advance(self, direction: Direction) -> None:
        """Move the slacks and multipliers as far along a direction as it allows."""
        self._slack = self._slack + direction.length * direction.slack
        self._multiplier = self._multiplier + direction.length * direction.multiplier

    def _direction(self, solve: NewtonSolve, excess: Array) -> Direction:
        """Return Newton's step, for products s z that exceed their aims by `excess`."""
        pull = self._penalty * (self._mismatch - excess / self._multiplier)
        step, change = solve(self._per_value(self._multiplier + pull, _SIGNS))
        d_multiplier = pull + self._penalty * (_SIGNS * change)[self._used]
        d_slack = -(excess + self._slack * d_multiplier) / self._multiplier
        return self._limited(step, d_slack, d_multiplier)

    def _mixture(self, first: Direction, second: Direction, weight: float) -> Direction:
        return self._limited(
            first.step + weight * (second.step - first.step),
            first.slack + weight * (second.slack - first.slack),
            first.multiplier + weight * (second.multiplier - first.multiplier),
        )

    def _limited(self, step: Array, slack: Array, multiplier: Array) -> Direction:
        """Give a direction the length, up to one, that keeps slacks and multipliers positive."""
        falls = -np.minimum(slack / self._slack, multiplier / self._multiplier)
        length = 1 / max(1, global_max(self._comm, falls) / self._tuning.max_step_fraction)
        return Direction(step, slack, multiplier, length)

    def _products(self, direction: Direction, length: float) -> Array:
        slack = self._slack + length * direction.slack
        return slack * (self._multiplier + length * direction.multiplier)

    def _room(self, values: Array) -> Array:
        """Return how far the values are inside each finite bound."""
        return (_SIGNS * (self._bounds - values))[self._used]

    def _per_bound(self, values: Array) -> Array:
        return np.broadcast_to(values, self._used.shape)[self._used]

    def _per_value(self, values: Array, signs: Array | float = 1.0) -> Array:
        spread = np.zeros(self._used.shape)
        spread[self._used] = values
        return (signs * spread).sum(axis=0)
