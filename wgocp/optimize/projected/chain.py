"""Small steps as a chain of blocks, whose Newton equations take a time linear in the steps.

Within a block, the states are eliminated. Its unknowns w are what it takes over, x, and then its
own controls. Here x is the state before it and the controls of the step before. Riccati's recursion
runs from block to block, so that its matrices are large enough for BLAS. Nothing is collective.

See Axehill, Controlling the level of sparsity in MPC (2015).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from scipy.linalg import blas, lapack

from wgocp.core.arrays import Array
from wgocp.optimize.projected.steps import SmallStep

_LEAST_BLOCK = 60  # The controls in a block. It has as many as x has entries, if those are more.


class _Link(NamedTuple):
    """Some steps, as functions of w.

    Attributes:
        ends: The state after each.
        hessian: That of their cost.
        handed: The next x.
    """

    ends: Array
    hessian: Array
    handed: Array


class Chain:
    """The Hessian H of the controls of all steps, step by step, and some rows R.

    Attributes:
        shape: The steps, and the controls in each.
        diagonal: That of H.
    """

    def __init__(self, steps: Sequence[SmallStep]) -> None:
        count = steps[0].cross.shape[1]
        self.shape = (len(steps), count)
        self._steps = steps
        self._taken = steps[0].stages.shape[1]
        self._length = length = -(-max(_LEAST_BLOCK, self._taken) // count)
        runs = [steps[first : first + length] for first in range(0, len(steps), length)]
        distinct = {tuple(map(id, run)): run for run in runs}
        condensed = {key: _condensed(run) for key, run in distinct.items()}
        self._blocks = [condensed[tuple(map(id, run))] for run in runs]
        self._own = [slice(j * length * count, (j + 1) * length * count) for j in range(len(runs))]
        self._rows = [np.empty((0, len(each.hessian))) for each in self._blocks]
        self._numbers = [np.empty(0, int) for _ in runs]  # Of those rows, among all.
        self.rows = 0
        self.diagonal = self._diagonal()

    def hold(self, steps: npt.NDArray, on_state: Array, on_controls: Array) -> None:
        """Add rows, given the step of each and its factors on z and on (d before, d)."""
        count = self.shape[1]
        for n in np.unique(steps).tolist():
            j, i = divmod(n, self._length)
            chosen = np.flatnonzero(steps == n)
            rows = on_state[chosen] @ self._blocks[j].ends[i]
            rows[:, self._taken + (i - 1) * count :][:, : 2 * count] += on_controls[chosen]
            self._rows[j] = np.vstack([self._rows[j], rows])
            self._numbers[j] = np.append(self._numbers[j], self.rows + chosen)
        self.rows += len(steps)

    def states(self, d: Array) -> Array:
        """Return z after each step."""
        pairs = zip(self._blocks, self._forward(d), strict=True)
        return np.vstack([block.ends @ w for block, w in pairs])

    def slope(self, on_stages: Array) -> Array:
        """Return the gradient by d of some forces on both stages of each step."""
        rank = on_stages.shape[1] // 2
        slopes = []
        pull = np.zeros(rank)
        for step, forces in zip(reversed(self._steps), on_stages[::-1], strict=True):
            pulled = forces @ step.stages + pull @ step.stages[rank:]
            pull = pulled[:rank]
            slopes.append(pulled[rank:])
        return np.concatenate(slopes[::-1])

    def row_values(self, d: Array) -> Array:
        """Return R d."""
        values = np.empty(self.rows)
        for rows, numbers, w in zip(self._rows, self._numbers, self._forward(d), strict=True):
            values[numbers] = rows @ w
        return values

    def times(self, d: Array) -> Array:
        """Return H d."""
        pairs = zip(self._blocks, self._forward(d), strict=True)
        return self._backward([block.hessian @ w for block, w in pairs])

    def on_controls(self, forces: Array) -> Array:
        """Return Rᵀ forces."""
        pairs = zip(self._numbers, self._rows, strict=True)
        return self._backward([forces[numbers] @ rows for numbers, rows in pairs])

    def factor(self, on_rows: Array, on_controls: Array, shift: float) -> bool:
        """Factor H + Rᵀ diag(on_rows) R + diag(on_controls), and tell whether that is definite.

        Each pivot is raised by the share `shift`.
        """
        taken = self._taken
        self._factors: list[tuple[Array, Array]] = []
        to_go = np.zeros((taken, taken))
        for j, block in reversed(list(enumerate(self._blocks))):
            weighted = self._rows[j] * np.sqrt(on_rows[self._numbers[j], None])
            matrix = block.handed.T @ (to_go @ block.handed) + weighted.T @ weighted + block.hessian
            own = np.arange(taken, len(matrix))
            matrix[own, own] += shift * abs(matrix[own, own]) + on_controls[self._own[j]]
            lower, failure = lapack.dpotrf(matrix[taken:, taken:], lower=True)
            if failure:
                return False
            gain = blas.dtrsm(1.0, lower, matrix[taken:, :taken], lower=True)
            to_go = matrix[:taken, :taken] - gain.T @ gain
            self._factors.insert(0, (lower, gain))
        return True

    def solve(self, rhs: Array) -> Array:
        """Solve with the matrix that was factored last."""
        taken = self._taken
        links = list(zip(self._blocks, self._own, self._factors, strict=True))
        d = np.empty_like(rhs)
        pull = np.zeros(taken)
        for block, own, (lower, gain) in reversed(links):
            forces = pull @ block.handed
            d[own] = blas.dtrsv(lower, rhs[own] + forces[taken:], lower=True)
            pull = forces[:taken] - d[own] @ gain
        x = np.zeros(taken)
        for block, own, (lower, gain) in links:
            d[own] = blas.dtrsv(lower, d[own] - gain @ x, lower=True, trans=True)
            x = block.handed @ np.concatenate([x, d[own]])
        return d

    def _forward(self, d: Array) -> list[Array]:
        """Return w for each block."""
        found = []
        x = np.zeros(self._taken)
        for block, own in zip(self._blocks, self._own, strict=True):
            found.append(np.concatenate([x, d[own]]))
            x = block.handed @ found[-1]
        return found

    def _backward(self, forces: list[Array]) -> Array:
        """Apply the transpose of `_forward`."""
        pull = np.zeros(self._taken)
        for block, own in zip(reversed(self._blocks), reversed(forces), strict=True):
            own += pull @ block.handed
            pull = own[: self._taken]
        return np.concatenate([own[self._taken :] for own in forces])

    def _diagonal(self) -> Array:
        taken = self._taken
        found: list[Array] = []
        to_go = np.zeros((taken, taken))
        for block in reversed(self._blocks):
            matrix = block.hessian + block.handed.T @ (to_go @ block.handed)
            found.append(matrix.diagonal()[taken:])
            to_go = matrix[:taken, :taken]
        return abs(np.concatenate(found[::-1]))


def _condensed(steps: Sequence[SmallStep]) -> _Link:
    count = steps[0].cross.shape[1]
    rank = len(steps[0].stages) // 2
    size = rank + (1 + len(steps)) * count
    ends = np.zeros((len(steps), rank, size))
    hessian = np.zeros((size, size))
    state = np.eye(rank, rank + count)
    for step, end in zip(steps, ends, strict=True):
        stages = np.hstack([step.stages[:, :rank] @ state, step.stages[:, rank:]])
        so_far = hessian[: stages.shape[1], : stages.shape[1]]
        cross = stages.T @ step.cross
        so_far += stages.T @ (step.on_stages @ stages)
        so_far[:, -count:] += cross
        so_far[-count:] += cross.T
        so_far[-2 * count :, -2 * count :] += step.on_controls
        state = end[:, : stages.shape[1]] = stages[rank:]
    return _Link(ends, hessian, np.vstack([state, np.eye(count, size, size - count)]))
