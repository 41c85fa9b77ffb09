"""The points between the nodes at which a state passes its bounds most. All is collective."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import numpy.typing as npt

from wgocp.core.arrays import Array, global_any
from wgocp.fem.boundary import Boundary
from wgocp.fem.bounds import SIDES, bound_reader, inset
from wgocp.fem.spaces import Spaces
from wgocp.geometry.samples import Samples, barycentric, lattice
from wgocp.problem.problems import Bounds

_HALVINGS = 22  # Of the search's stride. They find a smooth peak's height to rounding.
_NEAR_PEAK = 0.5  # A cell is searched if its lattice gets within this part of its own spread,
_NEAR_PEAK_LATER = 2  # and for as long as the trials get within this multiple of theirs.
_PRECISION = 0.01  # Of the excess that does not count. The search ends when no trial differs more.
_GIVEN = 1e-3  # A point at which the free nodes weigh less lies on a Dirichlet boundary.


class PointBounds(NamedTuple):
    """Bounds on the state at some of this rank's points.

    Attributes:
        samples: The points.
        box: The lower and the upper bound at each, in two rows.
    """

    samples: Samples
    box: Array

    @classmethod
    def none(cls, dim: int) -> Self:
        """Return no bounds, for a mesh of some dimension."""
        return cls(Samples.empty(dim), np.empty((2, 0)))

    def plus(self, other: "PointBounds") -> "PointBounds":
        """Return these and some others."""
        samples = Samples.joined([self.samples, other.samples])
        return PointBounds(samples, np.hstack([self.box, other.box]))


class Peaks(NamedTuple):
    """For some cells and one of the two bounds, the point at which the state passes that most.

    Attributes:
        sign: −1 for the lower bound, and 1 for the upper.
        samples: The points.
        excess: By how much the state passes the bound at each.
    """

    sign: int
    samples: Samples
    excess: Array

    def select(self, rows: npt.NDArray) -> "Peaks":
        """Return some of them."""
        return Peaks(self.sign, self.samples.select(rows), self.excess[rows])

    def beyond(self, margin: float) -> "Peaks":
        """Return those that pass the bound by more than a margin, with their excess past that."""
        return self._replace(excess=self.excess - margin).select(self.excess > margin)

    def plus(self, other: "Peaks") -> "Peaks":
        """Return the higher peak of each cell, among these and others of the same bound."""
        samples = Samples.joined([self.samples, other.samples])
        both = Peaks(self.sign, samples, np.concatenate([self.excess, other.excess]))
        order = np.argsort(-both.excess, kind="stable")
        return both.select(order[np.unique(samples.cells[order], return_index=True)[1]])

    def bounds_for(self, spaces: Spaces, state: Array) -> PointBounds:
        """Return the bounds that move a state back by the excess."""
        limits = spaces.at(spaces.in_cells(state), self.samples) - self.sign * self.excess
        open_side = np.full(len(limits), -self.sign * np.inf)
        return PointBounds(self.samples, np.array([open_side, limits][:: self.sign]))


def find_peaks(
    spaces: Spaces, bounds: Bounds, state: Array, boundary: Boundary, least: float
) -> list[Peaks]:
    """Return for each bound the peaks of the cells in which a state passes it by over `least`.

    Args:
        spaces: The spaces.
        bounds: The bounds, which are read at the present time.
        state: The state at the owned nodes.
        boundary: Its conditions. No point counts whose value they give, or beside a jump in them.
        least: The excess that does not count.
    """
    nodal = spaces.in_cells(state)
    is_free = spaces.in_cells(~boundary.given) * ~boundary.beside_jumps(state)
    found = []
    for side, sign in SIDES:
        if (value := getattr(bounds, side)) is not None:
            bound = bound_reader(spaces, value, side)
            peaks = _CompassSearch(spaces, bound, sign, nodal, is_free).run(least)
            found.append(peaks.select(np.flatnonzero(peaks.excess > least)))
    return found


def excess_at(spaces: Spaces, bounds: Bounds, state: Array, samples: Samples) -> Array:
    """Return how far a state passes the lower and the upper bound at some points, in two rows."""
    values = spaces.at(spaces.in_cells(state), samples)
    excess = np.full((2, len(values)), -np.inf)
    for row, (side, sign) in zip(excess, SIDES, strict=True):
        if (value := getattr(bounds, side)) is not None:
            row[:] = sign * (values - bound_reader(spaces, value, side)(samples))
    return excess


class _CompassSearch:
    """A compass search in each cell, from the best point of a lattice.

    It needs no derivative, so it finds the tip of a bound or its jump too. See Kolda, Lewis and
    Torczon, Optimization by direct search (2003).
    """

    def __init__(
        self,
        spaces: Spaces,
        bound: Callable[[Samples], Array],
        sign: int,
        nodal: Array,
        is_free: Array,
    ) -> None:
        self._spaces = spaces
        self._bound = bound
        self._sign = sign
        self._nodal = nodal
        self._is_free = is_free

    def run(self, least: float) -> Peaks:
        spaces = self._spaces
        divisions = 2 * max(spaces.degree, 2)
        mixes = barycentric(lattice(spaces.dim, divisions).points)
        cells = spaces.cells[: spaces.owned_cells]
        trials = np.broadcast_to(mixes, (len(cells), *mixes.shape))
        table = self._excess(cells, trials)
        corners = np.eye(spaces.dim + 1)
        edges = (corners[:, None] - corners)[~corners.astype(bool)]
        moves = np.vstack([np.zeros(spaces.dim + 1), edges]) / divisions
        reach = _NEAR_PEAK
        for halvings in np.arange(1, _HALVINGS).repeat(2):
            excess = table.max(axis=1)
            spread = excess - np.where(np.isfinite(table), table, np.inf).min(axis=1)
            is_near = excess + reach * np.maximum(spread, 0) > least
            cells = cells[is_near]
            best = trials[is_near, table[is_near].argmax(axis=1)]
            trials = np.maximum(best[:, None] + moves / 2**halvings, 0)
            trials /= trials.sum(axis=2, keepdims=True)
            table = self._excess(cells, trials)
            reach = _NEAR_PEAK_LATER
            if not global_any(spaces.comm, spread[is_near] > _PRECISION * least):
                break
        best = trials[np.arange(len(cells)), table.argmax(axis=1)]
        return Peaks(self._sign, self._samples(cells, best), table.max(axis=1))

    def _excess(self, cells: npt.NDArray, mixes: Array) -> Array:
        """Return a row of excesses for each cell, given barycentric coordinates in each."""
        spaces = self._spaces
        samples = self._samples(cells.repeat(mixes.shape[1]), mixes.reshape(-1, spaces.dim + 1))
        basis = spaces.basis(samples.reference)
        values = np.einsum("sn,ns->s", basis, self._nodal[:, samples.cells])
        freedom = np.einsum("sn,ns->s", abs(basis), self._is_free[:, samples.cells])
        limits = self._bound(samples)
        excess = np.where(freedom > _GIVEN, self._sign * (values - limits), -np.inf)
        return excess.reshape(mixes.shape[:2])

    def _samples(self, cells: npt.NDArray, mixes: Array) -> Samples:
        return self._spaces.samples(cells, inset(mixes))
