"""The worst values of a limit, as `Solution.constraints` tells them. All is collective."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from wgocp.core.arrays import Array, global_any, global_max, global_sum, max_norm

_SIGNS = (-1, 1)
_NOISE = 1e-6  # A miss below this part of how far the controls move a value is the solver's.
_ROUNDING = 1e-11


class _Worst(NamedTuple):
    """The value that passes one bound most, or comes nearest to it."""

    excess: float
    value: float
    lower: float
    upper: float
    where: list[float] | None


class Watch:
    """The worst values of one limit, on both sides and in each step."""

    def __init__(self, comm: MPI.Comm, allowed: float = 0.0) -> None:
        """Take the miss that the solver was allowed to leave, besides its noise."""
        self._comm = comm
        self._steps: list[list[_Worst]] = []
        self._allowed = allowed
        self._noise = 0.0
        self._is_equality = True

    def see(self, values: Array, box: Array, x: Array | None, swing: float) -> None:
        """Take the values of the next step with their places, and how far they are from rest."""
        comm = self._comm
        noise = _NOISE * np.nan_to_num(swing) + _ROUNDING * max_norm(comm, np.nan_to_num(values))
        self._noise = max(self._noise, noise)
        self._is_equality &= not global_any(comm, (box[0] != box[1]) & np.isfinite(box).any(axis=0))
        self._steps.append([self._worst(values, box, x, sign, noise) for sign in _SIGNS])

    @property
    def is_bounded(self) -> bool:
        """Whether any bound has been finite."""
        return any(each.excess > -np.inf for step in self._steps for each in step)

    def misses(self) -> Array:
        """Return the greatest miss in each step."""
        excesses = np.array([max(each.excess for each in step) for step in self._steps])
        return self._counted(excesses)

    def summary(self, forces: Array | None, times: Array | None) -> tuple[dict[str, Any], Array]:
        """Return the figures and the course of the side that is missed, pressed on, or nearer."""
        excesses = np.array([[each.excess for each in step] for step in self._steps])
        greatest = excesses.max(axis=0)
        pressures = [0.0 if forces is None else self._pressure(forces, sign) for sign in _SIGNS]
        misses = self._counted(greatest)
        side = max((1, 0), key=lambda i: (misses[i], pressures[i], greatest[i]))
        step = int(np.argmax(excesses[:, side] >= greatest[side] - self._noise))
        worst = self._steps[step][side]
        sensitivity = -_SIGNS[side] * pressures[side]
        if self._is_equality:
            sensitivity = pressures[0] - pressures[1]
        figures = {
            "value": worst.value,
            "lower": worst.lower if np.isfinite(worst.lower) else None,
            "upper": worst.upper if np.isfinite(worst.upper) else None,
            "miss": float(misses[side]),
            "where": worst.where,
            "time": None if times is None else float(times[step]),
            "sensitivity": None if forces is None else sensitivity + 0.0,
        }
        course = np.array([[each[side].value, each[side][2 + side]] for each in self._steps])
        return figures, np.where(np.isfinite(excesses[:, [side]]), course, np.nan)

    def _counted(self, excesses: Array) -> Array:
        return np.where(excesses > max(self._noise, self._allowed), excesses, 0.0)

    def _pressure(self, forces: Array, sign: int) -> float:
        return global_sum(self._comm, np.maximum(sign * forces, 0))

    def _worst(self, values: Array, box: Array, x: Array | None, sign: int, noise: float) -> _Worst:
        """Among the values that tie within the noise, the place is the first in their order."""
        bound = box[int(sign > 0)]
        with np.errstate(invalid="ignore"):
            excess = np.where(np.isnan(values), np.inf, sign * (values - bound))
        excess[~np.isfinite(bound)] = -np.inf
        greatest = global_max(self._comm, excess)
        if greatest == -np.inf:
            return _Worst(greatest, np.nan, -np.inf, np.inf, None)
        places = np.zeros((len(values), 1)) if x is None else x
        tied = np.flatnonzero(excess >= greatest - noise)
        first = tied[np.lexsort(places[tied].T[::-1])[:1]]
        own = [(places[i].tolist(), *box[:, i].tolist()) for i in first]
        where, lower, upper = min(self._comm.allreduce(own))
        value = (upper if sign > 0 else lower) + sign * greatest
        return _Worst(greatest, value, lower, upper, None if x is None else where)
