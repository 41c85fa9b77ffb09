"""A quantity with its bounds, and the rows that they make. All is collective."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from wgocp.core.arrays import Array, global_any, global_max, global_min, max_norm
from wgocp.core.errors import InfeasibleError, InputError
from wgocp.fem.boundary import Boundary
from wgocp.fem.bounds import SIDES
from wgocp.fem.controls.vector import Controls
from wgocp.fem.limits.quantities import Quantity, Slopes
from wgocp.fem.spaces import Spaces
from wgocp.geometry.evaluate import evaluate
from wgocp.linalg.matrices import from_rows, map_entries, multiply
from wgocp.optimize.boxes import UNBOUNDED, excess
from wgocp.optimize.rows import Miss, Rows
from wgocp.problem.data import Value
from wgocp.problem.time import Time, depends_on_time

_ROUNDING = 1e-10  # Of the terms of a row.


class Now(NamedTuple):
    """The step that a model has been moved to, which is zero if it is steady, with its data."""

    step: int
    controls: Controls
    boundary: Boundary


class Terms(NamedTuple):
    """When a limit holds, and at what price it may be missed.

    Attributes:
        counts: How often it counts at the end of each step.
        price: That of a miss of one, if it is soft.
        is_shared: Whether the greatest miss of all steps is paid for, or else that of each.
    """

    counts: Array
    price: float | None = None
    is_shared: bool = True

    def price_in(self, step: int) -> float:
        """Return the price of a step's miss. One that does not count has no rows to miss."""
        assert self.price is not None
        return self.price * (1 if self.is_shared else max(self.counts[step], 1))


class Limit:
    """A constraint, a budget, or a tracking term in the maximum norm, whose bounds are zero.

    Attributes:
        key: Its name in a solution.
        label: What messages call it.
        signs: The sides on which it has a bound, as −1 for the lower and 1 for the upper.
    """

    def __init__(
        self,
        spaces: Spaces,
        time: Time | None,
        names: tuple[str, str],
        quantity: Quantity,
        bounds: Mapping[str, Value | None],
        terms: Terms,
    ) -> None:
        """Take the key and the label, and the "lower" and the "upper" bound."""
        self._spaces = spaces
        self._time = time
        self.key, self.label = names
        self.quantity = quantity
        self.terms = terms
        self._bounds = bounds
        self._box = None if depends_on_time(bounds) else self._read_box()
        self.signs = [sign for row, (side, sign) in enumerate(SIDES) if self._has_bound(side, row)]
        self._slopes: Slopes | None = None
        if len(self.signs) > 1 and not quantity.is_linear:
            raise InputError(
                f"{self.title} is not convex: what is not linear can have only one of a lower "
                "and an upper bound."
            )

    @property
    def title(self) -> str:
        """The label, to begin a sentence with."""
        return self.label[0].upper() + self.label[1:]

    @property
    def is_on_state_at_points(self) -> bool:
        """Whether it is hard and linear, and holds at points for the state alone."""
        quantity = self.quantity
        is_plain = quantity.is_linear and self.terms.price is None
        return is_plain and quantity.samples is not None and not quantity.touches_controls

    def moved(self, now: Now) -> AbstractContextManager:
        """Read data at the end of a step, or in its middle if only the controls are limited."""
        self.quantity.follow(now.controls)
        if self._time is None:
            return nullcontext()
        share = 1.0 if self.quantity.touches_state else 0.5
        return self._spaces.at_time(self._time.instant(now.step + share))

    def box(self, step: int) -> Array:
        """Return the bounds of its numbers, once it has been `moved`."""
        if not self.terms.counts[step]:
            return np.repeat(UNBOUNDED, self.quantity.count, axis=1)
        return self._read_box() if self._box is None else self._box

    def rows(self, now: Now) -> Iterator[Rows]:
        """Yield the rows of a linear quantity. Steps share their matrices if they can."""
        with self.moved(now):
            if self._slopes is None or self.quantity.varies:
                self._linearize(len(now.controls.x))
            box = self.box(now.step) - self._offset
        if self._sizes is not None:
            box = self._without_given(box, now.boundary)
        yield from self.rows_of(now.step, self._matrices, box)

    def rows_of(self, step: int, matrices: list[PETSc.Mat | None], box: Array) -> Iterator[Rows]:
        """Yield its rows for some matrices and bounds. A soft one has rows for each side."""
        terms = self.terms
        if terms.price is None:
            yield Rows(self.label, matrices[0], matrices[1], box)
            return
        for sign in self.signs:
            side = np.where(np.sign(UNBOUNDED) == sign, box, UNBOUNDED)
            miss = Miss(terms.price_in(step), sign, terms.is_shared)
            yield Rows(self.label, matrices[0], matrices[1], side, miss=miss)

    def matrices_of(self, slopes: Slopes, controls: int) -> list[PETSc.Mat | None]:
        """Return some slopes as matrices, given the number of this rank's unknowns in u."""
        spaces = self._spaces
        pairs = zip(slopes, (spaces.owned, controls), strict=True)
        return [None if rows is None else from_rows(spaces.comm, rows, n) for rows, n in pairs]

    def _linearize(self, controls: int) -> None:
        spaces = self._spaces
        quantity = self.quantity
        origin = (np.zeros(spaces.owned), np.zeros(controls))
        self._offset = quantity.values(*origin)
        if global_any(spaces.comm, ~np.isfinite(self._offset)):
            raise InputError(f"{self.title} has data that are not finite.")
        slopes = quantity.slopes(*origin, np.arange(quantity.count))
        old = self._slopes
        if old is None or global_any(spaces.comm, list(map(_differ, slopes, old))):
            self._slopes = slopes
            self._matrices = on_state, on_control = self.matrices_of(slopes, controls)
            self._sizes = map_entries(on_state, np.abs) if on_control is None else None

    def _without_given(self, box: Array, boundary: Boundary) -> Array:
        """Drop the bounds that the Dirichlet values meet by themselves, which leave no room."""
        spaces = self._spaces
        given = boundary.values[: spaces.owned]
        is_given = multiply(self._sizes, ~boundary.given) == 0
        beyond = abs(excess(multiply(self._matrices[0], given), box))
        sizes = multiply(self._sizes, np.full_like(given, max_norm(spaces.comm, given)))
        is_met = beyond <= _ROUNDING * (sizes + abs(self._offset))
        is_missed = is_given & ~is_met
        if self.terms.price is None and global_any(spaces.comm, is_missed):
            samples = self.quantity.samples
            where = "" if samples is None else f" at {spaces.name_one(samples.x[is_missed])}"
            raise InfeasibleError(
                f"The problem is infeasible: the boundary values miss {self.label}{where}."
            )
        return np.where(is_given & is_met, UNBOUNDED, box)

    def _has_bound(self, side: str, row: int) -> bool:
        """Tell whether a bound is given and, unless the time changes the box, finite anywhere."""
        if self._bounds[side] is None:
            return False
        return self._box is None or global_any(self._spaces.comm, np.isfinite(self._box[row]))

    def _read_box(self) -> Array:
        box = np.repeat(UNBOUNDED, self.quantity.count, axis=1)
        for row, (side, _) in zip(box, SIDES, strict=True):
            if (value := self._bounds[side]) is not None:
                row[:] = self._read_bound(value, f"The {side} bound of {self.label}")
        is_crossed = (box[0] > box[1]) | (box[0] == np.inf) | (box[1] == -np.inf)
        if global_any(self._spaces.comm, is_crossed):
            raise InputError(f"The bounds of {self.label} cross: the lower lies above the upper.")
        return box

    def _read_bound(self, value: Value, name: str) -> Array | float:
        spaces = self._spaces
        samples = self.quantity.samples
        places = spaces.nodes.select(slice(spaces.owned)) if samples is None else samples
        values = evaluate(spaces.read(value, name), spaces.mesh, places, name, allow_infinite=True)
        if samples is not None:
            return values
        least = global_min(spaces.comm, values)
        if not np.isclose(least, global_max(spaces.comm, values), rtol=_ROUNDING, atol=0):
            raise InputError(f"{name} varies in space, but bounds a single number.")
        return least


def _differ(new: scipy.sparse.csr_array | None, old: scipy.sparse.csr_array | None) -> bool:
    return new is not None and (new != old).nnz > 0
