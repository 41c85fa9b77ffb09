"""Assembling this rank's share of a form, with rows and columns for its ghosts and no messages."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import numpy.typing as npt
import scipy.sparse
from dolfinx import fem
from petsc4py import PETSc

from wgocp.core.arrays import Array
from wgocp.linalg.matrices import from_rows
from wgocp.variational.numbering import local_size

type Table = scipy.sparse.csr_array


def own_vector(form: fem.Form) -> Array:
    """Assemble a linear form."""
    return fem.assemble_vector(np.zeros(local_size(form.function_spaces[0])), form)


def assembler(
    form: fem.Form, corner: tuple[int, int], shape: tuple[int, int]
) -> Callable[[], Table]:
    """Return a function that assembles a row or a matrix at a corner in a table. Collective."""
    matrix = _sequential_matrix(form) if form.rank == 2 else None

    def assemble() -> Table:
        if matrix is None:
            entries = own_vector(form)
            columns = np.arange(len(entries))
            starts = np.array([0, len(entries)])
        else:
            matrix.zeroEntries()
            dolfinx.fem.petsc.assemble_matrix(matrix, form).assemble()
            starts, columns, entries = matrix.getValuesCSR()
        all_starts = np.full(shape[0] + 1, starts[-1])
        all_starts[: corner[0] + len(starts)] = np.append(np.zeros(corner[0], int), starts)
        table = scipy.sparse.csr_array((entries, columns + corner[1], all_starts), shape)
        table.eliminate_zeros()  # Among them are the columns that only other ranks' cells reach.
        return table

    return assemble


def summed(tables: Sequence[Table]) -> Table:
    """Return the sum of one table or more. If only one has entries, that is the sum itself."""
    return reduce(operator.add, [each for each in tables if each.nnz] or tables[:1])


def block_diagonal_of(tables: Sequence[Table]) -> Table:
    """Return the table that has others along its diagonal, without converting any of them."""
    firsts = np.cumsum([0, *(each.shape[1] for each in tables)])
    counts = np.concatenate([[0], *(np.diff(each.indptr) for each in tables)])
    columns = np.concatenate(
        [each.indices + first for each, first in zip(tables, firsts, strict=False)]
    )
    entries = np.concatenate([each.data for each in tables])
    shape = (len(counts) - 1, firsts[-1])
    return scipy.sparse.csr_array((entries, columns, counts.cumsum()), shape)


def even_table(entries: Array, columns: npt.NDArray, width: int) -> Table:
    """Return the table that has equally many entries in each row, less the zeros."""
    starts = entries.shape[1] * np.arange(len(entries) + 1)
    arrays = (entries.flatten(), columns.flatten(), starts)
    table = scipy.sparse.csr_array(arrays, (len(entries), width))
    table.eliminate_zeros()
    return table


def _sequential_matrix(form: fem.Form) -> PETSc.Mat:
    """Return one of PETSc's, since DOLFINx's own takes no two block sizes."""
    blocks = fem.create_matrix(form)
    sizes = blocks.block_size
    counts = [blocks.index_map(i).size_local + blocks.index_map(i).num_ghosts for i in range(2)]
    arrays = (np.ones((len(blocks.indices), *sizes)), blocks.indices, blocks.indptr)
    shape = np.multiply(counts, sizes)
    pattern = scipy.sparse.bsr_array(arrays, shape=shape, blocksize=sizes).tocsr()
    matrix = from_rows(MPI.COMM_SELF, pattern, pattern.shape[1], consume=True)
    maps = [
        PETSc.LGMap().create(np.arange(count, dtype=PETSc.IntType), size, MPI.COMM_SELF)
        for count, size in zip(counts, sizes, strict=True)
    ]
    matrix.setBlockSizes(*sizes)
    matrix.setLGMap(*maps)
    return matrix
