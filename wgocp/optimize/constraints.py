"""All the rows of a programme as bounds on one vector of values.

Each rank holds its part of the values in three pieces, and each piece has all steps in turn:

    the state at the nodes | the general rows r = C_y y + C_u u + C_p u | the controls.

The first two pieces are the *outputs*, which follow from the controls. A steady problem has one
step. Plain bounds cost no matrix, and the solvers keep their penalties diagonal.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse
from petsc4py import PETSc

from wgocp.core.arrays import Array, Mask
from wgocp.linalg.matrices import from_rows, map_entries, multiply, own_rows, scale_rows
from wgocp.optimize.boxes import UNBOUNDED, ActiveSet
from wgocp.optimize.rows import IDENTITY, Rows


class RowMatrices(NamedTuple):
    """C_y, C_u and C_p for all the general rows of one step. Steps may share one such record."""

    on_state: PETSc.Mat
    on_control: PETSc.Mat
    on_previous: PETSc.Mat

    def sizes(self, units: Array) -> Array:
        """Return the most that each row moves if the state moves by one, and u by its units."""
        on_state, on_control, _ = (map_entries(each, np.abs) for each in self)
        return multiply(on_state, np.ones(on_state.getLocalSize()[1])) + multiply(on_control, units)


@dataclass(frozen=True, eq=False, kw_only=True)
class Constraints:
    """The bounds on the values. Methods that multiply by a matrix are collective.

    Attributes:
        bounds: The box of this rank's values.
        nodes: The number of this rank's nodes in one step.
        controls: That of its unknowns of the controls.
        matrices: Those of each step, or none if there are only plain bounds.
        groups: By name, which of this rank's general rows in one step have it.
        touches_state: Whether each of those rows has a C_y.
        joins_steps: Whether any has a C_p.
        factors: What each row of each step has been multiplied by.
        nearest: For each step, `Rows.nearest` of all its general rows, if any has that.
    """

    comm: MPI.Comm
    bounds: Array
    steps: int
    nodes: int
    controls: int
    matrices: Sequence[RowMatrices]
    groups: Mapping[str, Mask]
    touches_state: Mask
    joins_steps: bool
    factors: Array
    nearest: Sequence[PETSc.Mat]

    @classmethod
    def of(cls, comm: MPI.Comm, steps: Sequence[Sequence[Rows]], nodes: int, controls: int) -> Self:
        """Gather the rows of each step, which must be as many in all of them. Collective."""
        of_state = []
        of_rows = []
        of_control = []
        matrices = []
        nearest = []
        known: dict[tuple[int, ...], RowMatrices] = {}
        for rows in steps:
            general = [each for each in rows if not each.are_plain_bounds]
            of_state.append(_intersection([r for r in rows if r.on_state is IDENTITY], nodes))
            of_rows += [each.bounds for each in general]
            of_control.append(
                _intersection([r for r in rows if r.on_control is IDENTITY], controls)
            )
            parts = [(r.on_state, r.on_control, r.on_previous) for r in general]
            key = tuple(id(matrix) for each in parts for matrix in each)
            if general and key not in known:
                boxes = [each.bounds for each in general]
                columns = zip(zip(*parts, strict=True), (nodes, controls, controls), strict=True)
                known[key] = RowMatrices(*(_stack(comm, each, boxes, n) for each, n in columns))
            matrices += [known[key]] if general else []
            if any(each.nearest is not None for each in general):
                boxes = [each.bounds for each in general]
                nearest.append(_stack(comm, [each.nearest for each in general], boxes, nodes))
        counts = np.array([each.bounds.shape[1] for each in general], int)
        names = np.array([each.name for each in general])
        return cls(
            comm=comm,
            bounds=np.hstack([*of_state, *of_rows, *of_control]),
            steps=len(of_state),
            nodes=nodes,
            controls=controls,
            matrices=matrices,
            groups={name: (names == name).repeat(counts) for name in dict.fromkeys(names.tolist())},
            touches_state=np.array([r.on_state is not None for r in general], bool).repeat(counts),
            joins_steps=any(each.on_previous is not None for each in general),
            factors=np.ones((len(steps), counts.sum())),
            nearest=nearest,
        )

    @property
    def rows(self) -> int:
        """The number of this rank's general rows in one step."""
        return len(self.touches_state)

    @property
    def outputs(self) -> int:
        """The number of this rank's outputs in all steps."""
        return self.steps * (self.nodes + self.rows)

    @cached_property
    def depends_on_state(self) -> Mask:
        """Whether each output does. The bounds of those are what a conflict is blamed on."""
        of_nodes = np.ones(self.steps * self.nodes, bool)
        return np.concatenate([of_nodes, np.tile(self.touches_state, self.steps)])

    def split(self, values: npt.NDArray) -> tuple[npt.NDArray, npt.NDArray]:
        """Return the outputs and the controls among the values, or among their bounds."""
        return values[..., : self.outputs], values[..., self.outputs : self.bounds.shape[1]]

    def split_outputs(self, values: npt.NDArray) -> tuple[npt.NDArray, npt.NDArray]:
        """Return the state at the nodes and the general rows, among the values or the outputs."""
        count = self.steps * self.nodes
        return values[..., :count], values[..., count : self.outputs]

    def by_step(self, piece: npt.NDArray) -> npt.NDArray:
        """Return one piece of the values with an axis for the steps."""
        return piece.reshape(*piece.shape[:-1], self.steps, piece.shape[-1] // self.steps)

    def spread(self, for_outputs: float, for_controls: float | Array) -> Array:
        """Return values with one number for all outputs, and the given ones for each step's u."""
        values = np.full(self.bounds.shape[1], float(for_outputs))
        self.by_step(self.split(values)[1])[:] = for_controls
        return values

    def outputs_of(self, at_nodes: Array, u: Array) -> Array:
        """Return the outputs, given the state at the nodes and the controls."""
        if not self.matrices:
            return at_nodes
        steps = zip(self.matrices, self.by_step(at_nodes), self.by_step(u), strict=True)
        rows = [multiply(c.on_state, y) + multiply(c.on_control, v) for c, y, v in steps]
        for n in range(1, self.steps if self.joins_steps else 0):
            rows[n] += multiply(self.matrices[n].on_previous, self.by_step(u)[n - 1])
        return np.concatenate([at_nodes, *rows])

    def pull_back(self, forces: Array) -> tuple[Array, Array]:
        """Apply the transpose of `outputs_of`. Return the forces on the nodes and the controls."""
        on_nodes, on_rows = self.split_outputs(forces)
        if not self.matrices:
            return on_nodes, np.zeros(self.steps * self.controls)
        steps = list(zip(self.matrices, self.by_step(on_rows), strict=True))
        more = np.concatenate([multiply(c.on_state, w, transposed=True) for c, w in steps])
        on_controls = [multiply(c.on_control, w, transposed=True) for c, w in steps]
        for n, (c, w) in enumerate(steps[1:] if self.joins_steps else []):
            on_controls[n] += multiply(c.on_previous, w, transposed=True)
        return on_nodes + more, np.concatenate(on_controls)

    def on_nearest_nodes(self, forces: Array, active_set: npt.NDArray) -> tuple[Array, ActiveSet]:
        """Return the forces and the active set at the nodes, with those of the points beside."""
        on_nodes, on_rows = self.split_outputs(forces)
        contact = self.split_outputs(active_set)[0]
        if not self.nearest:
            return on_nodes, contact
        steps = zip(self.nearest, self.by_step(on_rows), strict=True)
        more = np.concatenate([multiply(picks, w, transposed=True) for picks, w in steps])
        return on_nodes + more, np.where(contact, contact, np.sign(more)).astype(np.int8)

    def forces_by_name(self, forces: Array) -> dict[str, Array]:
        """Return a table by step of the forces on the rows of each name, in the rows' own unit."""
        table = self.factors * self.by_step(self.split_outputs(forces)[1])
        return {name: table[:, rows] for name, rows in self.groups.items()}

    def forces_from(
        self, on_nodes: Array, by_name: Mapping[str, Array], on_controls: Array
    ) -> Array:
        """Return the forces on all values, with zeros for rows whose name or number is new."""
        table = np.zeros_like(self.factors)
        for name, rows in self.groups.items():
            if name in by_name and by_name[name].shape[1] == rows.sum():
                table[:, rows] = by_name[name]
        return np.concatenate([on_nodes, (table / self.factors).ravel(), on_controls])

    def dense_rows(self, step: int, numbers: npt.NDArray) -> tuple[Array, ...]:
        """Return this rank's columns of C_y, C_u and C_p, for rows of a step by global number."""
        matrices = self.matrices[step]
        units = numbers[:, None] == np.arange(*matrices.on_state.getOwnershipRange())
        return tuple(multiply(each, units, transposed=True) for each in matrices)

    def scaled(self, units: Array) -> Self:
        """Give the general rows the unit of the state, given those of the controls. Collective."""
        bounds = self.bounds.copy()
        of_rows = self.by_step(self.split_outputs(bounds)[1])
        sizes = {id(each): each.sizes(units) for each in self.distinct_matrices}
        table = np.array([sizes[id(each)] for each in self.matrices])
        factors = 1 / np.where(table, table, 1.0)
        lower, upper = of_rows = np.multiply(of_rows, factors, out=of_rows)
        of_rows[:, (table == 0) & (lower <= 0) & (upper >= 0)] = UNBOUNDED  # None could leave zero.
        scaled = {}
        for each, own in zip(self.matrices, factors, strict=True):
            if id(each) not in scaled:
                scaled[id(each)] = RowMatrices(*(scale_rows(part.copy(), own) for part in each))
        return replace(
            self,
            bounds=bounds,
            matrices=[scaled[id(each)] for each in self.matrices],
            nearest=[scale_rows(m.copy(), f) for m, f in zip(self.nearest, factors, strict=False)],
            factors=self.factors * factors,
        )

    @property
    def distinct_matrices(self) -> list[RowMatrices]:
        """The `matrices`, without those that an earlier step has too."""
        return list({id(each): each for each in self.matrices}.values())

    @property
    def state_bounds(self) -> Array:
        """The two bounds on the state, by step and node."""
        return self.by_step(self.split_outputs(self.bounds)[0])

    def with_state_bounds(self, state_bounds: Array) -> Self:
        """Return a copy with other `state_bounds`."""
        changed = replace(self, bounds=self.bounds.copy())
        changed.state_bounds[:] = state_bounds
        return changed

    def widened(self, margin: float) -> Self:
        """Widen the bounds on whatever `depends_on_state` by a margin, in a copy."""
        if not margin:
            return self
        bounds = self.bounds.copy()
        self.split(bounds)[0][:, self.depends_on_state] += [[-margin], [margin]]
        return replace(self, bounds=bounds)

    def land(
        self, values: Array, multipliers: Array, reach: Array
    ) -> tuple[Array, Array, ActiveSet]:
        """Put each value that is within `reach` of a bound exactly on it.

        Returns:
            The new values, the multipliers and the active set. A multiplier is set to zero unless
            its value is on a bound and it has the right sign.
        """
        lower, upper = self.bounds
        above = upper - values <= reach
        below = (values - lower <= reach) & (~above | (multipliers < 0))
        above &= ~below
        has_force = (above & (multipliers > 0)) | (below & (multipliers < 0))
        landed = np.where(below, lower, values)
        landed[above] = upper[above]
        return landed, np.where(has_force, multipliers, 0.0), above.astype(np.int8) - below


def _intersection(plain: Sequence[Rows], count: int) -> Array:
    """Return the box that all of some plain bounds leave."""
    if len(plain) == 1:
        return plain[0].bounds
    boxes = np.array([np.broadcast_to(UNBOUNDED, (2, count)), *(each.bounds for each in plain)])
    return np.array([boxes[:, 0].max(axis=0), boxes[:, 1].min(axis=0)])


def _stack(
    comm: MPI.Comm, parts: Sequence[PETSc.Mat | None], boxes: Sequence[Array], own_columns: int
) -> PETSc.Mat:
    """Stack each rank's rows of some matrices, which come with their bounds. `None` is zero."""
    columns = comm.allreduce(own_columns)
    blocks = [
        scipy.sparse.csr_array((box.shape[1], columns)) if matrix is None else own_rows(matrix)
        for matrix, box in zip(parts, boxes, strict=True)
    ]
    return from_rows(comm, scipy.sparse.vstack(blocks, format="csr"), own_columns)
