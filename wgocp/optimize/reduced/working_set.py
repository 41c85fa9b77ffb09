"""The bounds on outputs that constraint generation holds, each as a row of its model."""

import numpy as np
import numpy.typing as npt

from wgocp.core.arrays import Array, Mask, global_any, max_norm, offset
from wgocp.linalg.matrices import blocks_of
from wgocp.optimize.boxes import excess
from wgocp.optimize.program import ControlProgram
from wgocp.optimize.reduced.model import ReducedModel

_OF_GENERAL_ROWS = 1e-4  # They are few and may be nearly parallel, so a smaller violation counts.


class WorkingSet:
    """Some bounds on outputs, which every rank knows. All methods are collective.

    Attributes:
        signs: For each, 1 if it is an upper bound and −1 if it is a lower one.
        forces: Its multiplier, which is not negative.
    """

    def __init__(self, program: ControlProgram, model: ReducedModel, guess: Array | None) -> None:
        """Hold the nodes on which a guess of the multipliers has a force."""
        self._program = program
        self._model = model
        self._comm = program.comm
        self._constraints = constraints = program.constraints
        self._box = constraints.split(constraints.bounds)[0]
        self._first = offset(self._comm, constraints.outputs)
        self._entries = np.empty(0, np.int64)  # Among the outputs of all ranks.
        self.signs = np.empty(0)
        self.forces = np.empty(0)
        if model.is_cheap and constraints.matrices:
            self._take_rows_on_controls()
        if guess is not None:
            self._take_guess(constraints.split_outputs(guess)[0])

    def __len__(self) -> int:
        return len(self.signs)

    def violation(self, outputs: Array) -> float:
        """Return how far the outputs pass their bounds at most."""
        return max_norm(self._comm, self._violations(outputs, 0.0, 0.0)[1])

    def slacks(self, outputs: Array, widening: float) -> Array:
        """Return how far the outputs are inside each bound of the set."""
        mine, entries = self._mine()
        signs = self.signs[mine]
        limits = self._box[(signs > 0).astype(int), entries]
        slacks = np.zeros(len(self))
        slacks[mine] = signs * (limits - outputs[entries])
        slacks[mine] += widening * self._constraints.depends_on_state[entries]
        return self._comm.allreduce(slacks)

    def on_outputs(self, values: Array) -> Array:
        """Add a value for each bound of the set to its output."""
        mine, entries = self._mine()
        on_outputs = np.zeros(self._constraints.outputs)
        np.add.at(on_outputs, entries, values[mine])
        return on_outputs

    def take_in(self, outputs: Array, widening: float, least: float, most: int) -> bool:
        """Add each bound that is violated by over `least`, and more than its neighbours.

        A flat or rough state has such peaks all over, of which the `most` highest will do for now.
        Tell whether any was added.
        """
        entries, beyond = self._violations(outputs, widening, _OF_GENERAL_ROWS * least)
        signs = np.sign(beyond)
        mine, held = self._mine()
        is_node = entries < self._constraints.steps * self._constraints.nodes
        counts = ~np.isin((entries + 1) * signs, (held + 1) * self.signs[mine])
        counts &= ~is_node | (abs(beyond) > least)
        is_peak = np.zeros(len(entries), bool)
        for kind, are_peaks in ((is_node, self._are_peak_nodes), (~is_node, self._are_peak_rows)):
            is_peak[counts & kind] = are_peaks(entries[counts & kind], abs(beyond[counts & kind]))
        heights = np.sort(np.concatenate(self._comm.allgather(abs(beyond[is_peak]))))
        if not len(heights):
            return False
        highest = np.flatnonzero(is_peak)[np.argsort(-abs(beyond[is_peak]), kind="stable")][:most]
        highest = highest[abs(beyond[highest]) >= heights[-most:][0]]

        nodes = highest[is_node[highest]]
        if global_any(self._comm, len(nodes)):
            self._model.hold_nodes(entries[nodes], signs[nodes])
            self._add(entries[nodes], signs[nodes])
        general = highest[~is_node[highest]]
        if global_any(self._comm, len(general)):
            self._add_rows(entries[general], signs[general])
        return True

    def _violations(
        self, outputs: Array, widening: float, least: float
    ) -> tuple[npt.NDArray, Array]:
        """Return the outputs that pass their bounds by over `least`, and their signed excess."""
        entries = np.flatnonzero((outputs < self._box[0]) | (outputs > self._box[1]))
        allowed = widening * self._constraints.depends_on_state[entries]
        beyond = excess(outputs[entries], self._box[:, entries] + [-allowed, allowed])
        return entries[abs(beyond) > least], beyond[abs(beyond) > least]

    def _take_rows_on_controls(self) -> None:
        """Hold all of these at once. They cost no solve, and a ramp would add one at a time."""
        is_bounded = np.isfinite(self._box) & ~self._constraints.depends_on_state
        sides, entries = is_bounded.nonzero()
        self._add_rows(entries, 2.0 * sides - 1)

    def _take_guess(self, forces: Array) -> None:
        nodes = np.flatnonzero(forces)
        nodes = nodes[np.isfinite(self._box[(forces[nodes] > 0).astype(int), nodes])]
        nodes = nodes[self._are_peak_nodes(nodes, abs(forces[nodes]))]
        known = len(self)
        self._model.hold_nodes(nodes, np.sign(forces[nodes]))
        self._add(nodes, np.sign(forces[nodes]))
        self.forces[known:] = np.concatenate(self._comm.allgather(abs(forces[nodes])))

    def _are_peak_nodes(self, entries: npt.NDArray, heights: Array) -> Mask:
        """Tell for some nodes in their order, whether none beside in the same step is higher."""
        steps, nodes = np.divmod(entries, max(self._constraints.nodes, 1))
        are_peaks = np.ones(len(entries), bool)
        for own in np.split(np.arange(len(entries)), 1 + np.flatnonzero(np.diff(steps))):
            at_nodes = np.zeros(self._constraints.nodes)
            at_nodes[nodes[own]] = heights[own]
            around = self._program.equation.graph[nodes[own]]
            highest = np.maximum.reduceat(at_nodes[around.indices], around.indptr[:-1])
            are_peaks[own] = heights[own] >= highest
        return are_peaks

    def _are_peak_rows(self, entries: npt.NDArray, heights: Array) -> Mask:
        """Tell for some general rows whether none of them that shares a node is higher."""
        constraints = self._constraints
        steps, numbers = self._places(entries)
        are_peaks = np.ones(len(entries), bool)
        for step in np.unique(steps).tolist():
            own = np.flatnonzero(steps == step)
            around = blocks_of(constraints.matrices[step].on_state)[0][numbers[own]].tocoo()
            rows = own[around.row]
            at_nodes = np.zeros(constraints.nodes)
            np.maximum.at(at_nodes, around.col, heights[rows])
            are_peaks[rows[heights[rows] < at_nodes[around.col]]] = False
        return are_peaks

    def _places(self, entries: npt.NDArray) -> tuple[npt.NDArray, npt.NDArray]:
        """Return the step of each of some general rows, and its number among this rank's."""
        constraints = self._constraints
        return np.divmod(entries - constraints.steps * constraints.nodes, max(constraints.rows, 1))

    def _add_rows(self, entries: npt.NDArray, signs: Array) -> None:
        self._model.hold_rows(*self._places(entries), signs)
        self._add(entries, signs)

    def _add(self, entries: npt.NDArray, signs: Array) -> None:
        signs = np.concatenate(self._comm.allgather(signs))
        self._entries = np.concatenate(
            [self._entries, *self._comm.allgather(self._first + entries)]
        )
        self.signs = np.concatenate([self.signs, signs])
        self.forces = np.pad(self.forces, (0, len(signs)))

    def _mine(self) -> tuple[npt.NDArray, npt.NDArray]:
        """Return the bounds whose outputs this rank has, and those outputs."""
        local = self._entries - self._first
        mine = np.flatnonzero((local >= 0) & (local < self._constraints.outputs))
        return mine, local[mine]
