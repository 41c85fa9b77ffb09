"""The integral of a function of one number, by a table that grows as far as it is asked.

The table's panels depend on the function alone, so ranks agree without talking.
"""

from collections.abc import Callable

import numpy as np
import scipy

from wgocp.core.arrays import Array

_PANELS = 1024  # For each doubling of the reach. They find a peak as narrow as 1e-4 of it.
_POINTS = (1 - np.cos(np.linspace(0, np.pi, 7))) / 2
_TO_POWERS = np.linalg.inv(np.vander(_POINTS))
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _POINTS - 1, 6))
_TOLERANCE = 1e-10  # Of a panel's greatest value, for the last two of those coefficients.
_MAX_HALVINGS = 20
_MAX_PANELS = 100_000  # That are halved at once. More stand for noise.
_MAX_REACH = 1e15  # Of the first. Beyond that, the integral is NaN.


class Antiderivative:
    """The integral from an origin, with the function's own values and slopes."""

    def __init__(
        self, function: Callable[[Array], Array], origin: float, reach: float, corners: Array
    ) -> None:
        """Take the first reach of the table, and the places at which panels have to end."""
        self._origin = origin
        self._sides = {
            sign: _Side(function, origin, sign, reach, sign * (corners - origin))
            for sign in (-1, 1)
        }

    def __call__(self, x: Array, derivative: int = 0) -> Array:
        """Return the integral up to each x, or a derivative of it."""
        values = np.empty(x.shape)
        is_above = x >= self._origin
        for sign, chosen in ((-1, ~is_above), (1, is_above)):
            distances = abs(x[chosen] - self._origin)
            values[chosen] = sign ** (derivative + 1) * self._sides[sign](distances, derivative)
        return values


class _Side:
    """The table in one direction. A value that is not finite spoils only what lies beyond it."""

    def __init__(
        self,
        function: Callable[[Array], Array],
        origin: float,
        sign: int,
        reach: float,
        corners: Array,
    ) -> None:
        self._function = lambda distances: function(origin + sign * distances)
        self._first = reach
        self._corners = corners
        self._ends = np.zeros(1)
        self._coefficients = np.empty((0, len(_POINTS)))

    def __call__(self, distances: Array, derivative: int) -> Array:
        if not len(distances):
            return distances
        needed = distances[distances < _MAX_REACH * self._first].max(initial=0)
        while self._ends[-1] <= needed:
            self._double()
        return self._integral(distances, derivative)

    def _double(self) -> None:
        start = self._ends[-1]
        stop = max(2 * start, self._first)
        inside = self._corners[(self._corners > start) & (self._corners < stop)]
        ends = np.union1d(np.linspace(start, stop, _PANELS + 1), inside)
        for _ in range(_MAX_HALVINGS):
            lengths = np.diff(ends)
            values = self._function(ends[:-1, None] + np.outer(lengths, _POINTS))
            with np.errstate(invalid="ignore"):
                rest = abs(values @ _TO_CHEBYSHEV[-2:].T).max(axis=1)
            is_rough = rest > _TOLERANCE * abs(values).max(axis=1)
            fitted = ends
            if not 0 < is_rough.sum() < _MAX_PANELS:
                break
            ends = np.union1d(ends, (ends[:-1] + lengths / 2)[is_rough])
        with np.errstate(all="ignore"):
            powers = (values - values[:, :1]) @ _TO_POWERS.T
            powers[:, -1] = values[:, 0]
            powers /= np.vander(lengths, len(_POINTS))
        self._ends = np.append(self._ends, fitted[1:])
        self._coefficients = np.vstack([self._coefficients, powers])
        pieces = scipy.interpolate.PPoly(self._coefficients.T, self._ends, extrapolate=False)
        self._integral = pieces.antiderivative()
