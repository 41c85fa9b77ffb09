"""The general rows of a programme in time, as a `StepModel` sees them. All is collective.

After a step, the model gives a row as G z, which leaves out the controls that z does not carry.
A row that is watched is F z + E d instead, for the z before the step, with E = C_y Γ + C_u.
"""

import numpy as np

from wgocp.core.arrays import Array, Mask, global_any, offset
from wgocp.linalg.matrices import map_entries, multiply
from wgocp.optimize.constraints import Constraints, RowMatrices
from wgocp.optimize.kkt.step_model import StepModel

_BLOCK = 64  # Rows at a time.
# A carried control has no error, but counts with this part of its square. A greater penalty would
# swamp the rest of the cost to go, unless its row is watched.
_OF_CARRIED = 1e-4


class ModelRows:
    """Finds G, F and E as they are needed, once for all the steps that share their matrices."""

    def __init__(self, constraints: Constraints, model: StepModel) -> None:
        self._constraints = constraints
        self._comm = constraints.comm
        self._model = model
        self._modelled: dict[int, Array] = {}
        self._squares: dict[int, RowMatrices] = {}
        self._exact: dict[tuple[int, int], tuple[Array, Array]] = {}

    def hessian(self, step: int, penalty: Array) -> Array | float:
        """Return this rank's share of Gᵀ diag(penalty) G."""
        if not self._constraints.matrices:
            return 0.0
        matrices = self._constraints.matrices[step]
        model = self._model
        if id(matrices) not in self._modelled:
            of_end = multiply(matrices.on_state, np.split(model.basis, 2)[0])
            of_controls = [multiply(each, model.picks) for each in matrices[1:]]
            self._modelled[id(matrices)] = np.vstack([of_end, 0 * of_end, *of_controls]).T
        used = np.flatnonzero(penalty)
        weighted = self._modelled[id(matrices)][used] * np.sqrt(penalty[used, None])
        return weighted.T @ weighted

    def squared_error(self, step: int, of_nodes: Array, of_controls: Array) -> Array:
        """Return that of G z, given the squares of the nodes' errors and of the controls."""
        if not self._constraints.matrices:
            return np.empty(0)
        matrices = self._constraints.matrices[step]
        if id(matrices) not in self._squares:
            squares = (map_entries(each, np.square) for each in matrices)
            self._squares[id(matrices)] = RowMatrices(*squares)
        on_state, on_control, _ = self._squares[id(matrices)]
        left_out = of_controls * np.where(self._model.picks.any(axis=0), _OF_CARRIED, 1.0)
        return multiply(on_state, of_nodes) + multiply(on_control, left_out)

    def exact(self, steps: range, watched: Mask) -> tuple[Array, Array]:
        """Return F and this rank's columns of E by step, for each rank's watched rows in turn."""
        constraints = self._constraints
        first = offset(self._comm, constraints.rows)
        shares = self._comm.allgather([first + np.flatnonzero(each) for each in watched])
        numbers = [np.concatenate(each).tolist() for each in zip(*shares, strict=True)]
        shape = (len(steps), max(map(len, numbers)))
        by_model = np.zeros((*shape, len(self._model.transition)))
        by_controls = np.zeros((*shape, constraints.controls))
        kept = {}
        for i, (n, wanted) in enumerate(zip(steps, numbers, strict=True)):
            keys = [(id(constraints.matrices[n]), number) for number in wanted]
            self._find(n, [key for key in keys if key not in self._exact])
            for j, key in enumerate(keys):
                by_model[i, j], by_controls[i, j] = kept[key] = self._exact[key]
        self._exact = kept
        return by_model, by_controls

    def _find(self, step: int, keys: list[tuple[int, int]]) -> None:
        model = self._model
        for start in range(0, len(keys), _BLOCK):
            block = keys[start : start + _BLOCK]
            numbers = np.array([number for _, number in block])
            on_state, on_control, on_previous = self._constraints.dense_rows(step, numbers)
            of_previous = on_previous @ model.picks.T
            by_model = np.hstack([on_state @ model.moved.T, of_previous, 0 * of_previous])
            if global_any(self._comm, on_state):
                on_control += model.pull_back(on_state)
            rows = zip(self._comm.allreduce(by_model), on_control, strict=True)
            self._exact.update(zip(block, rows, strict=True))
