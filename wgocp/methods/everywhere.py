"""Holding the bounds between the nodes, by rows at the points where a result has passed them.

Each solve adds the peaks of its own state, until none is left that matters. This is an exchange
method, as in Hettich and Kortanek, Semi-infinite programming (1993).
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from wgocp.core.arrays import Array, dot, global_any, global_range, max_norm, ratio
from wgocp.fem.model import Model
from wgocp.methods.interface import Result

TOLERANCE = 1e-4
"""The part of its range by which a state may pass a bound that holds everywhere."""

_AIM = 0.5  # Of what is allowed, the excess at which the solves stop,
_NOTICED = 0.2  # and that from which a peak gets a row.
_ROUNDING = 1e-12  # Of the state.
_SOLVER_NOISE = 3  # A row may be passed by so many times the solver's tolerance.
_MOST_SLACK = 10  # In time, a state may stay short of a bound by so many times the excess aimed at.
_MAX_ROUNDS = 40


class Allowed(NamedTuple):
    """What may be left when the rounds end.

    Attributes:
        excess: Past a bound, over the state's range.
        settings: The relative change of a uniform control in a round.
        fields: That of any other listed control.
    """

    excess: float = TOLERANCE
    settings: float = 1e-4
    fields: float = np.inf


class Exchange:
    """Decides, for the solves of one problem in turn, which peaks get a row. All is collective.

    A contact beside the true peak tilts the constraint by its distance, while the excess is only
    its square. So steady rounds go on for as long as they move a listed control.

    Attributes:
        is_within_bounds: Whether the last result passes its bounds by no more than is allowed.
    """

    is_within_bounds = False

    def __init__(self, model: Model, tolerance: float, allowed: Allowed) -> None:
        """Take the solver's tolerance too."""
        self._model = model
        self._comm = model.spaces.comm
        self._tolerance = tolerance
        self._allowed = allowed
        self._is_steady = model.problem.time is None
        self._controls = [np.zeros(len(model.controls.x))]  # Of each round, counted from rest.

    def least_excess(self, y: Array, u: Array) -> float:
        """Take a round's result, and return the excess from which a peak of it gets a row."""
        comm = self._comm
        model = self._model
        if self._is_steady:
            u = u - model.level * model.controls.follows_level
        self._controls.append(u)
        rounding = _ROUNDING * max_norm(comm, y)
        noise = _SOLVER_NOISE * self._tolerance * max_norm(comm, y - model.level) + rounding
        allowed = self._allowed.excess * global_range(comm, y)
        self._enough = _AIM * allowed + noise
        self._is_moving = self._is_steady and not model.controls.fills_domain and self._are_moving()
        return rounding if self._is_moving else _NOTICED * allowed + noise

    def goes_on(self, worst: float, sway: float = np.inf) -> bool:
        """Tell whether another round is due.

        Args:
            worst: The greatest excess of such a peak, or zero.
            sway: The most, relative to its size, that those peaks could move any control.
        """
        self.is_within_bounds = worst <= self._enough
        matters = worst > 0 and sway > min(self._allowed.settings, self._allowed.fields)
        is_due = not self.is_within_bounds or (self._is_moving and matters)
        return is_due and len(self._controls) <= _MAX_ROUNDS

    def goes_on_in_time(self, worst: float, slack: float) -> bool:
        """Tell that in time, given also by how much too far a bound holds the state back."""
        is_slack = slack > _MOST_SLACK * self._enough and len(self._controls) <= _MAX_ROUNDS
        return self.goes_on(worst) or is_slack

    def _are_moving(self) -> bool:
        """Tell whether a field has changed in the last round, or a setting in the last two."""
        for each in self._model.controls.actuators:
            allowed = self._allowed.settings if each.control.uniform else self._allowed.fields
            recent = self._controls[-2 - each.control.uniform :]
            for before, after in pairwise(u[each.unknowns] for u in recent):
                change = dot(self._comm, each.measures, (after - before) ** 2)
                size = dot(self._comm, each.measures, after**2)
                if ratio(change, size) > allowed**2:
                    return True
        return False


def sway_of(model: Model, result: Result, beta: float, excesses: Array) -> float:
    """Return how far peaks could move a steady control, given the excess in each owned cell.

    The cost would rise by about force × excess, and by at least ½ ∫ β δu². Collective.
    """
    spaces = model.spaces
    work = dot(spaces.comm, abs(result.multiplier), spaces.greatest_around(excesses))
    controls = model.controls
    change = result.control - model.level * controls.follows_level
    energies = [
        dot(spaces.comm, each.hessian_diagonal(beta), u**2)
        for each, u in controls.split(change)
        if global_any(spaces.comm, u)
    ]
    return float(np.sqrt(ratio(2 * work, min(energies, default=np.inf))))
