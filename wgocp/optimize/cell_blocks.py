"""The diagonal blocks of the controls' Hessian, one for the coefficients in each cell."""

import numpy as np
import numpy.typing as npt
import scipy.sparse
from petsc4py import PETSc

from wgocp.core.arrays import Array, global_any
from wgocp.linalg.matrices import from_rows, own_rows

_MAX_SWEEPS = 200  # The most Gauss–Seidel sweeps: a few times the condition number of a block.
_SWEEP_RTOL = 1e-6  # A sweep that changes a block by less than this fraction is its last.
_PIVOT_ROUNDING = 1e-10  # Of the diagonal: a negative eigenvalue this small may be due to rounding.


class CellBlocks:
    """The square blocks along the diagonal of a matrix. Making one is collective.

    Attributes:
        is_whole: Whether the matrix has no other entries on any rank.
    """

    def __init__(self, matrix: PETSc.Mat, starts: npt.NDArray) -> None:
        """Take the blocks that begin at the local rows `starts`, and end at the next of these."""
        self._comm = matrix.comm.tompi4py()
        self._first, last = matrix.getOwnershipRange()
        self._shape = (last - self._first, matrix.getSize()[1])
        entries = own_rows(matrix).tocoo()
        sizes = np.diff(starts, append=self._shape[0])
        block = np.repeat(np.arange(len(starts)), sizes)[entries.row]
        row = entries.row - starts[block]
        column = entries.col - self._first - starts[block]
        inside = (column >= 0) & (column < sizes[block])
        self.is_whole = not self._comm.allreduce(np.count_nonzero(entries.data[~inside]))
        self._groups = []  # For each size, the rows of its blocks and their entries.
        for size in np.unique(sizes):
            chosen = np.flatnonzero(sizes == size)
            own = inside & (sizes[block] == size)
            blocks = np.zeros((len(chosen), size, size))
            blocks[chosen.searchsorted(block[own]), row[own], column[own]] = entries.data[own]
            self._groups.append((starts[chosen, None] + np.arange(size), blocks))

    def are_definite(self) -> bool:
        """Tell whether all blocks on all ranks are positive definite, to rounding. Collective."""
        has_failed = False
        try:
            for rows, blocks in self._groups:
                np.linalg.cholesky(blocks * (1 + _PIVOT_ROUNDING * np.eye(rows.shape[1])))
        except np.linalg.LinAlgError:
            has_failed = True
        return not global_any(self._comm, has_failed)

    def inverse(self, shift: Array) -> PETSc.Mat:
        """Invert the blocks plus a diagonal. Collective."""
        own = self.own_inverse(shift)
        rows = scipy.sparse.csr_array(
            (own.data, self._first + own.indices, own.indptr), self._shape
        )
        return from_rows(self._comm, rows, self._shape[0])

    def own_inverse(self, shift: Array, root: bool = False) -> scipy.sparse.csr_array:
        """Return this rank's part of `inverse`, or with `root` its Cholesky factor R, of R Rᵀ."""
        parts = [np.empty((3, 0))]
        for rows, blocks in self._groups:
            shifted = blocks + shift[rows][:, :, None] * np.eye(rows.shape[1])
            inverses = np.linalg.inv(shifted) if rows.shape[1] > 1 else 1 / shifted
            if root:
                inverses = np.linalg.cholesky(inverses)
            table = np.broadcast_arrays(inverses, rows[:, :, None], rows[:, None])
            parts.append(np.reshape(table, (3, -1)))
        values, *places = np.hstack(parts)
        return scipy.sparse.csr_array((values, np.array(places, int)), (len(shift),) * 2)

    def minimize(self, slope: Array, box: Array) -> tuple[Array, float]:
        """Return the d in a box that minimises slope·d + ½ dᵀK d, and that least value.

        Where the box binds, projected Gauss–Seidel sweeps find it. Collective.
        """
        move = np.zeros_like(slope)
        least = 0.0
        for rows, blocks in self._groups:
            g = slope[rows]
            lower, upper = box[:, rows]
            free = -np.linalg.solve(blocks, g[..., None])[..., 0]
            d = np.clip(free, lower, upper)
            left = np.flatnonzero((d != free).any(axis=1) & (rows.shape[1] > 1))
            for _ in range(_MAX_SWEEPS):
                if not len(left):
                    break
                own = blocks[left]
                before = d[left]
                for i in range(rows.shape[1]):
                    step = -(g[left, i] + (own[:, i] * d[left]).sum(axis=1)) / own[:, i, i]
                    d[left, i] = np.clip(d[left, i] + step, lower[left, i], upper[left, i])
                changes = abs(d[left] - before).max(axis=1)
                left = left[changes > _SWEEP_RTOL * abs(d[left]).max(axis=1)]
            move[rows] = d
            least += float((d * (g + np.einsum("cij,cj->ci", blocks, d) / 2)).sum())
        return move, self._comm.allreduce(least)
