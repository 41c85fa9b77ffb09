"""Costs with kinks, as linear costs of further unknowns. All is collective.

The optimisers take these unknowns for controls w, of which the true ones are u = T w:

- The cost c |u| becomes c (u⁺ + u⁻), with u = u⁺ − u⁻ and both parts not negative.
- The cost c × the greatest miss of some rows becomes c t, where t ≥ 0 widens each of those rows.

See Boyd and Vandenberghe, Convex Optimization (2004), section 6.1.
"""

from collections.abc import Sequence
from functools import cache

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse
from petsc4py import PETSc

from wgocp.core.arrays import Array, global_any, offset
from wgocp.linalg.matrices import from_rows, multiply, own_rows, product
from wgocp.optimize.boxes import ActiveSet
from wgocp.optimize.constraints import Constraints
from wgocp.optimize.equation import LinearEquation
from wgocp.optimize.objective import Objective
from wgocp.optimize.program import ControlLayout, ControlProgram
from wgocp.optimize.rows import IDENTITY, Rows

# The cost gains this times u⁺u⁻ by the diagonal of the mass matrix. That vanishes at a solution,
# and makes the Hessian definite, as no mass matrix has an eigenvalue so far below its diagonal.
_COUPLING = 1e-2


class Auxiliary:
    """The unknowns w of each step: each control's own or its two parts, and on rank 0 the misses.

    Attributes:
        layout: That of w, with its prices.
        constraints: All rows and bounds, in w.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        layout: ControlLayout,
        steps: Sequence[Sequence[Rows]],
        nodes: int,
        l1: Array,
    ) -> None:
        """Take the layout of u, each step's rows, and the cost c of each unknown in each step."""
        self._comm = comm
        self._misses = {each.name: each.miss for each in steps[0] if each.miss is not None}
        is_split = np.zeros(len(layout.measures), bool)
        for part in layout.parts if global_any(comm, l1) else []:
            lowers = [r.bounds[0, part] for rows in steps for r in rows if r.on_control is IDENTITY]
            may_be_negative = global_any(comm, np.array(lowers) < 0)
            is_split[part] = global_any(comm, l1[:, part]) & may_be_negative
        self._is_identity = not (self._misses or global_any(comm, is_split))
        if self._is_identity:
            self.layout = layout._replace(prices=l1.ravel() if global_any(comm, l1) else 0.0)
            self.constraints = Constraints.of(comm, steps, nodes, len(is_split))
            return

        self._sources = np.arange(len(is_split)).repeat(1 + is_split)  # The u of each part.
        self._is_split = is_split[self._sources]
        self._signs = np.where(np.diff(self._sources, prepend=-1), 1.0, -1.0)
        self._extra = len(self._misses) * (comm.rank == 0)
        self._first_miss = comm.bcast(len(self._sources))
        self._size = len(self._sources) + self._extra
        self._matrix = self._substitution(len(is_split))
        self.layout = self._lay_out(layout, self._prices(steps, l1))
        self.constraints = Constraints.of(comm, self._restate(steps), nodes, self._size)

    def program[E: LinearEquation, J: Objective](
        self, equation: E, objective: J, constraints: Constraints, masses: Array, level: float
    ) -> ControlProgram:
        """Return the programme in w.

        Args:
            equation: The equation in u.
            objective: The smooth part of the cost, in u.
            constraints: Its own `constraints`, perhaps with other bounds.
            masses: For each step, the diagonal of the Hessian of ½ ∫ β u².
            level: That of the programme.
        """
        layout = self.layout
        if self._is_identity:
            priced = objective.priced(layout.prices) if np.ndim(layout.prices) else objective
            return ControlProgram(equation, priced, constraints, layout, level)
        cost = objective.substituted(self._matrix, lambda n: self._coupling(masses[n]))
        equation_in_w = equation.substituted(self._matrix)
        return ControlProgram(equation_in_w, cost.priced(layout.prices), constraints, layout, level)

    def unknowns(self, controls: Array) -> Array:
        """Return w in all steps, with no misses."""
        if self._is_identity:
            return controls
        parts = self._signed(controls)
        return self._padded(np.where(self._is_split, np.maximum(parts, 0), parts), 0.0).ravel()

    def on_unknowns(self, forces: Array) -> Array:
        """Return a guess of the forces on the bounds of w, given those of u."""
        if self._is_identity:
            return forces
        return self._padded(self._signed(forces), 0.0).ravel()

    def controls(self, w: Array) -> Array:
        """Return u in all steps."""
        if self._is_identity:
            return w
        return multiply(self._matrix, self.constraints.by_step(w)).ravel()

    def sizes(self, values: Array) -> Array:
        """Return for each unknown of a steady u the sum of some values of its parts."""
        if self._is_identity:
            return values
        return np.bincount(self._sources, values[: len(self._sources)]).astype(float)

    def on_bounds(self, forces: Array, active_set: ActiveSet) -> tuple[Array, ActiveSet]:
        """Return the forces and the active set of the bounds on u, given those of w."""
        if self._is_identity:
            return forces, active_set
        box = self.constraints.split(self.constraints.bounds)[1]
        is_split = np.tile(self._padded(self._is_split, False), self.constraints.steps)
        counts = ~is_split | (np.where(active_set < 0, *box) != 0)
        contact = np.sign(self.controls(counts * active_set)).astype(np.int8)
        return self.controls(counts * forces), contact

    def _signed(self, values: Array) -> Array:
        """Return a table by step with each part's sign times the value of its unknown in u."""
        steps = self.constraints.steps
        return self._signs * values.reshape(steps, len(values) // steps)[:, self._sources]

    def _padded(self, values: npt.NDArray, of_misses: float) -> npt.NDArray:
        """Return values for the parts of u, along their last axis, with one for the misses."""
        shape = (*values.shape[:-1], self._extra)
        return np.concatenate([values, np.full(shape, of_misses, values.dtype)], axis=-1)

    def _substitution(self, controls: int) -> PETSc.Mat:
        columns = offset(self._comm, self._size) + np.arange(len(self._sources))
        shape = (controls, self._comm.allreduce(self._size))
        rows = scipy.sparse.csr_array((self._signs, (self._sources, columns)), shape)
        return from_rows(self._comm, rows, self._size)

    def _coupling(self, masses: Array) -> PETSc.Mat:
        """Return the Hessian of the term in u⁺u⁻, with all of its diagonal stored."""
        negated = np.flatnonzero(self._signs < 0)
        each = np.arange(self._size)
        values = _COUPLING * masses[self._sources[negated]]
        rows = np.concatenate([each, negated, negated - 1])
        columns = offset(self._comm, self._size) + np.concatenate([each, negated - 1, negated])
        entries = (np.concatenate([0.0 * each, values, values]), (rows, columns))
        shape = (self._size, self._matrix.getSize()[1])
        return from_rows(self._comm, scipy.sparse.csr_array(entries, shape), self._size)

    def _prices(self, steps: Sequence[Sequence[Rows]], l1: Array) -> Array:
        """Return the linear cost. A miss that all steps share is paid for in the last."""
        prices = self._padded(l1[:, self._sources], 0.0)
        for n, rows in enumerate(steps if self._extra else []):
            for each in rows:
                if each.miss is not None and (n == len(steps) - 1 or not each.miss.is_shared):
                    prices[n, self._column(each.name)] = each.miss.price
        return prices.ravel()

    def _column(self, name: str) -> int:
        return self._first_miss + list(self._misses).index(name)

    def _lay_out(self, layout: ControlLayout, prices: Array) -> ControlLayout:
        start = self._sources.searchsorted
        count = len(self._sources)
        of_misses = [count + min(i, self._extra) for i in range(len(self._misses) + 1)]
        is_carried = np.broadcast_to(layout.carried, layout.measures.shape)
        return ControlLayout(
            parts=[
                *(slice(start(part.start), start(part.stop)) for part in layout.parts),
                *map(slice, of_misses[:-1], of_misses[1:]),
            ],
            measures=self._padded(layout.measures[self._sources], 1.0),
            cell_starts=np.concatenate([start(layout.cell_starts), np.arange(count, self._size)]),
            uniform=self._padded(layout.uniform[self._sources], True),
            follows_level=self._padded(layout.follows_level[self._sources] & ~self._is_split, 0),
            fills_domain=layout.fills_domain,
            carried=self._padded(is_carried[self._sources], True),
            negated=self._padded(self._signs < 0, False),
            misses=np.arange(self._size) >= count,
            prices=prices,
            kinds=layout.kinds,
        )

    def _restate(self, steps: Sequence[Sequence[Rows]]) -> list[list[Rows]]:
        """Return the rows in w. Steps that share a matrix go on sharing it."""
        given = {id(m): m for rows in steps for r in rows for m in (r.on_control, r.on_previous)}

        @cache
        def matrix(key: int, count: int, column: int, factor: float) -> PETSc.Mat | None:
            if given[key] is None and not factor:
                return None
            rows = self._units(np.full(count, column)) * factor
            if given[key] is not None:
                rows = rows + own_rows(product(given[key], self._matrix))
            return from_rows(self._comm, rows, self._size)

        def restated(rows: Rows) -> Rows:
            if rows.on_control is IDENTITY:
                return rows._replace(bounds=self._box(rows.bounds))
            count = rows.bounds.shape[1]
            miss = (0, 0.0) if rows.miss is None else (self._column(rows.name), -rows.miss.sign)
            return rows._replace(
                on_control=matrix(id(rows.on_control), count, *miss),
                on_previous=matrix(id(rows.on_previous), count, 0, 0.0),
            )

        links = self._links(len(steps))
        return [[*map(restated, rows), *links] for rows in steps]

    def _links(self, steps: int) -> list[Rows]:
        """Return the rows by which a miss that all steps share never falls."""
        shared = [self._column(name) for name, miss in self._misses.items() if miss.is_shared]
        if steps == 1 or not shared:
            return []
        columns = np.array(shared[: len(shared) * bool(self._extra)], int)
        now, before = (from_rows(self._comm, s * self._units(columns), self._size) for s in (1, -1))
        bounds = np.outer([0.0, np.inf], np.ones(len(columns)))
        return [Rows("", None, now, bounds, on_previous=before)]

    def _units(self, columns: npt.NDArray) -> scipy.sparse.csr_array:
        """Return rows that each pick one unknown, by its global number."""
        count = len(columns)
        entries = (np.ones(count), columns, np.arange(count + 1))
        return scipy.sparse.csr_array(entries, (count, self._matrix.getSize()[1]))

    def _box(self, box: Array) -> Array:
        own = box[:, self._sources]
        own = np.where(self._signs < 0, -own[::-1], own)
        own = np.where(self._is_split, np.maximum(own, 0), own)
        return np.array([self._padded(own[0], 0.0), self._padded(own[1], np.inf)])
