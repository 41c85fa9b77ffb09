"""From each rank's entries, with their ghosts and repetitions, to one distributed vector."""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse
from dolfinx import fem, la
from petsc4py import PETSc

from wgocp.core.arrays import Array, offset
from wgocp.linalg.matrices import from_rows, multiply, product, transpose


class Numbering:
    """The entry of a distributed vector that each of some local entries stands for, or else −1.

    All is collective.

    Attributes:
        owned: The length of this rank's part of the vector.
    """

    def __init__(self, comm: MPI.Comm, numbers: npt.NDArray, owned: int) -> None:
        self._comm = comm
        self.numbers = numbers
        self.owned = owned
        self._total = comm.allreduce(owned)
        self._spreading = self.columns(scipy.sparse.eye_array(numbers.size, format="csr"))
        self._collecting = transpose(self._spreading)

    def spread(self, vector: Array) -> Array:
        """Return the value of each local entry, which is zero if it has no number."""
        return multiply(self._spreading, vector).reshape(self.numbers.shape)

    def collect(self, entries: Array) -> Array:
        """Return the sum over the local entries of each number."""
        return multiply(self._collecting, entries.ravel())

    def columns(self, table: scipy.sparse.csr_array) -> PETSc.Mat:
        """Return the matrix of all ranks' tables, which have a column for each local entry."""
        numbers = self.numbers.ravel()[table.indices]
        kept = numbers >= 0
        starts = np.append(0, np.cumsum(kept))[table.indptr]
        arrays = (table.data[kept], numbers[kept], starts)
        rows = scipy.sparse.csr_array(arrays, (table.shape[0], self._total))
        return from_rows(self._comm, rows, self.owned, consume=True)

    def rows(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Add up the rows of each number, in a matrix with one for each local entry."""
        return product(self._collecting, matrix)


def owned_size(space: fem.FunctionSpace) -> int:
    """Return the number of entries in a function's array that are no ghosts."""
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def local_size(space: fem.FunctionSpace) -> int:
    """Return the number of all entries in a function's array."""
    return owned_size(space) + space.dofmap.index_map.num_ghosts * space.dofmap.index_map_bs


def with_ghosts(space: fem.FunctionSpace, owned: npt.NDArray, summed: bool = False) -> npt.NDArray:
    """Complete the owned entries of a function. If `summed`, add those of ghosts to them first.

    Collective.
    """
    vector = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
    vector.array[: len(owned)] = owned
    if summed:
        vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.astype(owned.dtype)


def counted(comm: MPI.Comm, owned: int) -> npt.NDArray:
    """Return the numbers of this rank's part of a vector. Collective."""
    return offset(comm, owned) + np.arange(owned)
