"""Constraints that are convex but not linear, by a sequence of programmes with linear rows.

Each round replaces such a constraint by its tangents, at the points where the last result is near
its bound. It adds their curvature to the cost, which makes the rounds Newton's method. A tangent
excludes nothing that the constraint allows, so a conflict among tangents is a true one. If a round
gains little, the tangents that bind are kept too, as in Kelley, The cutting-plane method for
solving convex programs (1960). All is collective.
"""

from collections.abc import Iterator
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import scipy.sparse

from wgocp.core.arrays import Array, dot, global_any, global_max, global_range, max_norm, ratio
from wgocp.core.errors import InputError
from wgocp.fem.constraints import BETWEEN_NODES
from wgocp.fem.limits.limit import Limit, Now
from wgocp.fem.limits.quantities import Slopes
from wgocp.fem.model import Model
from wgocp.linalg.matrices import multiply, plus
from wgocp.methods.interface import Result, Start
from wgocp.optimize.boxes import UNBOUNDED
from wgocp.optimize.objective import HessianBlocks
from wgocp.optimize.rows import Rows

_NEAR = 0.2  # A point gets a tangent if it is within this part of the values' range of its bound.
_HEADWAY = 0.3  # A round that leaves more of the last one's miss has gained little.
_CONCAVE = 1e-3  # A bend the wrong way counts from this part of how the values vary along a line.
_ROUNDING = 1e-10
_FAR = 100  # So many times the size of a result.
_WAVES = 1e3 * np.sqrt([2, 3, 5])


class Tangents(NamedTuple):
    """Linear rows for one limit in one step.

    Attributes:
        points: The number of the value that each stands for.
        bounds: The one finite bound of each.
    """

    points: npt.NDArray
    slopes: Slopes
    bounds: Array

    def select(self, rows: npt.NDArray) -> "Tangents":
        """Return some of them."""
        slopes = Slopes(*(None if each is None else each[rows] for each in self.slopes))
        return Tangents(self.points[rows], slopes, self.bounds[rows])

    def plus(self, other: "Tangents") -> "Tangents":
        """Return these and some others."""
        pairs = zip(self.slopes, other.slopes, strict=True)
        slopes = Slopes(
            *(None if a is None else scipy.sparse.vstack([a, b], "csr") for a, b in pairs)
        )
        points = np.concatenate([self.points, other.points])
        return Tangents(points, slopes, np.concatenate([self.bounds, other.bounds]))


class Approximation(NamedTuple):
    """What stands for the convex limits in a programme.

    Attributes:
        rows: The tangents of each step.
        curvatures: The Hessian of each step.
        states: The state after each step, at which those were taken.
        controls: The controls of each.
    """

    rows: list[list[Rows]]
    curvatures: list[HessianBlocks]
    states: Array
    controls: Array


class ConvexRounds:
    """The limits of a model that are not linear, as the rounds so far have approximated them.

    Attributes:
        approximation: That for the next solve, unless there has been none.
    """

    approximation: Approximation | None = None

    def __init__(self, model: Model) -> None:
        self._model = model
        self._limits = [
            _ConvexLimit(model, each) for each in model.limits if not each.quantity.is_linear
        ]

    def __bool__(self) -> bool:
        return bool(self._limits)

    def follow(self, result: Result, states: Array, controls: Array) -> float:
        """Approximate the limits at a result, and return how far that is from the solution.

        That is its relative miss or, if that is more, how far the last curvature has held it back.
        """
        model = self._model
        for each in self._limits:
            each.begin(result)
        curvatures: list[HessianBlocks] = []
        for n in model.each_end():
            blocks: dict = {}
            for each in self._limits:
                for key, block in each.follow(n, states[n], controls[n]).items():
                    blocks[key] = plus(blocks.get(key), block)
            curvatures.append(blocks)
        misses = [each.finish() for each in self._limits]
        held_back = ratio(self._energy(states, controls), sum(each.work for each in self._limits))
        by_limit = [each.rows() for each in self._limits]
        rows = [[r for each in by_limit for r in each[n]] for n in range(len(states))]
        self.approximation = Approximation(rows, curvatures, states, controls)
        return max(*misses, min(held_back, 1.0))

    def start(self, result: Result) -> Start:
        """Return the result that was last followed, as a start for the new tangents."""
        of_tangents = {each.label: each.forces() for each in self._limits}
        kept = {name: f for name, f in result.row_forces.items() if name != BETWEEN_NODES}
        start = result.as_start(np.sqrt(result.residual))
        return start._replace(contact=None, row_forces=kept | of_tangents)

    def confirm_conflict(self) -> None:
        """Refuse a limit that is not convex far away, as a conflict among tangents assumes."""
        for each in self._limits:
            each.require_convex(is_wide=True)

    def _energy(self, states: Array, controls: Array) -> float:
        """Return what the last curvature has added to the cost of a result."""
        last = self.approximation
        if last is None:
            return 0.0
        steps = zip(last.curvatures, states - last.states, controls - last.controls, strict=True)
        return sum(
            dot(self._model.spaces.comm, changes[row], multiply(block, changes[column])) / 2
            for blocks, *changes in steps
            for (row, column), block in blocks.items()
        )


class _ConvexLimit:
    """The tangents of one limit in all steps.

    Attributes:
        work: Σ |force| × how far the controls move a value, for the last result.
    """

    def __init__(self, model: Model, limit: Limit) -> None:
        self._model = model
        self._comm = model.spaces.comm
        self._limit = limit
        self.label = limit.label
        (self._sign,) = limit.signs
        self._tangents: list[Tangents] = []
        self._miss = np.inf
        self._probe: tuple[Now, Array, Array] | None = None  # The step that was worst.

    def begin(self, result: Result) -> None:
        """Take the forces of a result."""
        forces = result.row_forces.get(self._limit.label)
        self._earlier = self._tangents
        self._binding: list[Tangents] = []
        self._forces = []
        for n, each in enumerate(self._tangents):
            own = np.zeros(len(each.points)) if forces is None else forces[n, : len(each.points)]
            self._binding.append(each.select(np.flatnonzero(own)))
            self._forces.append(np.bincount(each.points, own, self._limit.quantity.count))
        self._tangents = []
        self._worst = self._allowed = -np.inf
        self._size = self._force = 0.0

    def follow(self, n: int, y: Array, u: Array) -> HessianBlocks:
        """Take the tangents of the present step, and return their curvature."""
        model = self._model
        limit = self._limit
        quantity = limit.quantity
        comm = self._comm
        sign = self._sign
        forces = self._forces[n] if self._forces else np.zeros(quantity.count)
        with limit.moved(model.now):
            bound = limit.box(n)[int(sign > 0)]
            is_bounded = np.isfinite(bound)
            values = np.where(is_bounded, quantity.values(y, u), 0.0)
            if global_any(comm, ~np.isfinite(values)):
                raise InputError(f"{limit.title} is not defined for a state that the solver tries.")
            excess = np.where(is_bounded, sign * (values - bound), -np.inf)
            if (worst := global_max(comm, excess)) > self._worst:
                self._worst = worst
                self._probe = model.now, y, u
            swing = quantity.swing(y, u, model.rest)
            self._size = max(self._size, swing)
            reach = _NEAR * max(global_range(comm, values[is_bounded]), swing)
            points = np.flatnonzero(is_bounded & ((excess > -reach) | (forces != 0)))
            slopes = quantity.slopes(y, u, points)
            curvature = quantity.curvature(y, u, forces) if global_any(comm, forces) else {}
        bounds = (bound - values)[points] + self._times(slopes, y, u)
        self._tangents.append(Tangents(points, slopes, bounds))
        self._force += comm.allreduce(float(abs(forces).sum()))
        if self._earlier:
            old = self._earlier[n]
            beyond = sign * (self._times(old.slopes, y, u) - old.bounds)
            self._allowed = max(self._allowed, global_max(comm, beyond))
        return curvature

    def finish(self) -> float:
        """Return the result's relative miss, beyond that of the tangents that it was for."""
        self.work = self._force * self._size
        self.require_convex()
        miss = max(self._worst - max(self._allowed, 0.0), 0.0)
        if miss > _HEADWAY * self._miss and self._binding:
            self._tangents = list(map(Tangents.plus, self._tangents, self._binding))
        self._miss = miss or np.inf
        return min(ratio(miss, self._size), 1.0)

    def rows(self) -> list[list[Rows]]:
        """Return the rows of each step, with empty ones so that all have as many."""
        most = max(len(each.points) for each in self._tangents)
        if not global_any(self._comm, most):
            return [[] for _ in self._tangents]
        found = []
        for n, (points, slopes, bounds) in enumerate(self._tangents):
            box = np.repeat(UNBOUNDED, most, axis=1)
            box[int(self._sign > 0), : len(points)] = bounds
            padded = Slopes(*(None if each is None else _padded(each, most) for each in slopes))
            matrices = self._limit.matrices_of(padded, len(self._model.controls.x))
            found.append(list(self._limit.rows_of(n, matrices, box)))
        return found

    def forces(self) -> Array:
        """Return a table for those rows, with each point's last force on its first tangent."""
        table = np.zeros((len(self._tangents), max(len(each.points) for each in self._tangents)))
        for row, tangents, forces in zip(table, self._tangents, self._forces, strict=False):
            points, first = np.unique(tangents.points, return_index=True)
            row[first] = forces[points]
        return table

    def _times(self, slopes: Slopes, y: Array, u: Array) -> Array:
        pairs = zip(self._limit.matrices_of(slopes, len(u)), (y, u), strict=True)
        return np.sum([multiply(matrix, x) for matrix, x in pairs if matrix is not None], axis=0)

    def require_convex(self, is_wide: bool = False) -> None:
        """Refuse a quantity that bends the wrong way along some lines through the last result."""
        if self._probe is None:
            return
        now, y, u = self._probe
        limit = self._limit
        comm = self._comm
        with limit.moved(now):
            is_bounded = np.isfinite(limit.box(now.step)).any(axis=0)
            for start, end in self._wide_lines(y, u) if is_wide else self._lines(y, u):
                points = (
                    [a + share * (b - a) for a, b in zip(start, end, strict=True)]
                    for share in np.linspace(0, 1, 5)
                )
                table = np.array([limit.quantity.values(*each) for each in points])
                table = table[:, is_bounded & np.isfinite(table).all(axis=0)]
                size = _CONCAVE * max_norm(comm, table - table[0])
                size += _ROUNDING * max_norm(comm, table)
                if global_any(comm, self._sign * np.diff(table, 2, axis=0) < -size):
                    side = "an upper" if self._sign > 0 else "a lower"
                    shape = "convex" if self._sign > 0 else "concave"
                    raise InputError(
                        f"{limit.title} is not convex: what has {side} bound must be linear or "
                        f"{shape} in the state and the controls."
                    )

    def _lines(self, y: Array, u: Array) -> Iterator[tuple[tuple[Array, Array], ...]]:
        """Yield the ends of some lines, which stay among the values that the result has."""
        model = self._model
        spaces = model.spaces
        y_at_rest, u_at_rest = model.rest
        extent = max(global_range(self._comm, axis) for axis in spaces.nodes.x.T)
        phases = spaces.nodes.x[: spaces.owned] / extent @ _WAVES[: spaces.dim]
        peak = global_max(self._comm, y)
        rough = peak - global_range(self._comm, y) * np.cos(phases) ** 2
        ends = [(y_at_rest, u_at_rest), (y, u), (rough, u_at_rest), (y_at_rest, u), (y, u_at_rest)]
        return pairwise(ends)

    def _wide_lines(self, y: Array, u: Array) -> Iterator[tuple[tuple[Array, Array], ...]]:
        """Yield the ends of lines that reach far beyond those values."""
        sizes = [max_norm(self._comm, each) for each in (y, u)]
        for by_y, by_u in product((-_FAR, -1, 0, 1, _FAR), repeat=2):
            yield (y, u), (y + by_y * sizes[0], u + by_u * sizes[1])


def _padded(rows: scipy.sparse.csr_array, count: int) -> scipy.sparse.csr_array:
    padded = rows.copy()
    padded.resize((count, rows.shape[1]))
    return padded
