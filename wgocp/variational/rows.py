"""The constraints of all stages, as the rows c of one programme.

A constraint with a penalty has its rows twice, as c − miss ≤ upper and lower ≤ c + miss.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import scipy.sparse
from petsc4py import PETSc

from wgocp.core.arrays import Array, Mask, global_any, max_norm, offset
from wgocp.core.errors import InfeasibleError
from wgocp.linalg.matrices import add, from_rows, multiply
from wgocp.meshes.validity import name_one
from wgocp.optimize.boxes import UNBOUNDED, excess
from wgocp.optimize.nonconvex.program import RowKinds
from wgocp.variational.assembly import Table, block_diagonal_of
from wgocp.variational.model import FormModel
from wgocp.variational.numbering import Numbering
from wgocp.variational.quantities import OfEntries
from wgocp.variational.restraints import Restraint
from wgocp.variational.unknowns import Unknowns

_ROUNDING = 1e-12


class _RowBlock(NamedTuple):
    """The rows of a restraint in one stage. `sign` is the factor of its miss."""

    stage: int
    restraint: Restraint
    kept: npt.NDArray
    box: Array
    sign: int


def penalties(restraints: Sequence[Restraint]) -> dict[str, float]:
    """Return the penalty of each constraint that has one, in the order of their misses."""
    return {each.key: each.penalty for each in restraints if each.penalty is not None}


class StageRows:
    """Those rows, and after them one for each miss, which is not negative. All is collective.

    Attributes:
        keys: The name of each group of rows, without those of the misses.
        bounds: The box of this rank's rows.
        places: Where each holds, or zeros if it has no place.
        kinds: What else is known of them.
    """

    def __init__(
        self, model: FormModel, unknowns: Unknowns, restraints: Sequence[Restraint]
    ) -> None:
        comm = model.comm
        self._model = model
        self._unknowns = unknowns
        self.keys = list(dict.fromkeys(each.key for each in restraints))
        blocks = [block for each in restraints for block in self._blocks(each)]
        blocks.sort(key=lambda block: block.stage)
        ends = np.cumsum([0, *(len(block.kept) for block in blocks)])
        self._by_stage = defaultdict[int, list[tuple[_RowBlock, slice]]](list)
        for block, start, end in zip(blocks, ends[:-1], ends[1:], strict=True):
            self._by_stage[block.stage].append((block, slice(start, end)))

        soft = list(penalties(restraints))
        misses = np.arange(len(soft))

        def column(of_block: list[int] | list[bool], of_misses: npt.ArrayLike) -> npt.NDArray:
            at_end = np.broadcast_to(of_misses, len(soft))
            return np.append(np.repeat(np.array(of_block, int), np.diff(ends)), at_end)

        is_dense = column([block.restraint.is_functional for block in blocks], 0) > 0
        is_shared = is_dense | (column([0] * len(blocks), 1) > 0)
        is_own = ~is_shared | (comm.rank == 0)
        numbers = offset(comm, int(is_own.sum())) + np.cumsum(is_own) - 1
        numbers[is_shared] = comm.bcast(numbers[is_shared])
        self._numbering = Numbering(comm, numbers, int(is_own.sum()))
        boxes = [*(block.box for block in blocks), np.tile([[0], [np.inf]], len(soft))]
        self.bounds = np.hstack(boxes)[:, is_own]
        group_of_block = [self.keys.index(block.restraint.key) for block in blocks]
        groups = column(group_of_block, len(self.keys) + misses)
        is_control = column([model.is_control_box(block.restraint) for block in blocks], 1) > 0
        self.kinds = RowKinds(groups[is_own], is_dense[is_own], is_control[is_own])
        nowhere = np.zeros((1, model.fields.mesh.geometry.dim))
        places = [nowhere if b.restraint.x is None else b.restraint.x[b.kept] for b in blocks]
        self.places = np.vstack([*places, nowhere.repeat(len(soft), axis=0)])[is_own]

        signs = column([block.sign for block in blocks], 1)[is_own]
        miss_of_block = [soft.index(b.restraint.key) if b.sign else 0 for b in blocks]
        which = column(miss_of_block, misses)[is_own]
        rows = np.flatnonzero(signs)
        shape = (len(signs), comm.allreduce(unknowns.entries.owned))
        columns = unknowns.misses[which[rows]]
        table = scipy.sparse.csr_array((1.0 * signs[rows], (rows, columns)), shape)
        self._of_misses = from_rows(comm, table, unknowns.entries.owned)

    def shares(self, stage: int) -> list[Array]:
        """Return this rank's shares of a stage's rows, at the fields' frame. Not collective."""
        return [b.restraint.quantity.values()[b.kept] for b, _ in self._by_stage[stage]]

    def values(self, shares: list[Array], x: Array) -> Array:
        """Return c, from the shares of all stages."""
        padding = np.zeros(len(self._unknowns.misses))
        of_stages = self._numbering.collect(np.concatenate([*shares, padding]))
        return of_stages + multiply(self._of_misses, x)

    def table(self, stage: int) -> Table:
        """Return the derivatives of a stage's shares. Not collective."""
        nothing = scipy.sparse.csr_array((0, self._model.fields.size))
        tables = [b.restraint.quantity.slope()[b.kept] for b, _ in self._by_stage[stage]]
        return scipy.sparse.vstack([nothing, *tables], format="csr")

    def slope(self, tables: list[Table]) -> PETSc.Mat:
        """Return c′, from the tables of all stages."""
        padding = scipy.sparse.csr_array((len(self._unknowns.misses), 0))
        table = block_diagonal_of([*tables, padding])
        matrix = self._numbering.rows(self._unknowns.entries.columns(table))
        add(matrix, self._of_misses, within_pattern=False)
        return matrix

    def weights(self, multipliers: Array) -> Array:
        """Return the multiplier of each share."""
        return self._numbering.spread(multipliers)

    def curvatures(self, stage: int, weights: Array) -> Iterator[Table]:
        """Yield the terms of the Hessian of a stage's shares. Not collective."""
        for block, place in self._by_stage[stage]:
            if not block.restraint.quantity.is_linear:
                own = np.zeros(block.restraint.boxes.shape[2])
                own[block.kept] = weights[place]
                yield block.restraint.quantity.curvature(own)

    def _blocks(self, restraint: Restraint) -> Iterator[_RowBlock]:
        for stage, box in zip(restraint.stages, restraint.boxes, strict=True):
            if restraint.penalty is None:
                versions = [(0, np.where(self._is_movable(restraint, stage, box), box, UNBOUNDED))]
            else:
                versions = [
                    (sign, np.where([[sign > 0], [sign < 0]], box, UNBOUNDED)) for sign in (1, -1)
                ]
            for sign, own in versions:
                kept = np.flatnonzero(np.isfinite(own).any(axis=0))
                if global_any(self._model.comm, len(kept)):
                    yield _RowBlock(stage, restraint, kept, own[:, kept], sign)

    def _is_movable(self, restraint: Restraint, stage: int, box: Array) -> Mask | bool:
        """Tell which values are unknowns, and refuse a Dirichlet value that is out of bounds."""
        model = self._model
        if not isinstance(restraint.quantity, OfEntries):
            return True
        entries = restraint.quantity.entries
        is_movable = self._unknowns.entries.numbers[stage, entries] >= 0
        values = model.fixings.values[entries]
        is_fixed = ~is_movable & model.fixings.is_fixed[entries]
        is_out = is_fixed & (abs(excess(values, box)) > _ROUNDING * max_norm(model.comm, values))
        assert restraint.x is not None
        if where := name_one(model.comm, restraint.x[is_out]):
            raise InfeasibleError(
                f"A Dirichlet value passes the constraint {restraint.key!r} at {where}."
            )
        return is_movable
