"""Assembling this rank's share of a form, with rows and columns for its ghosts and no messages."""

from collections.abc import Callable

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import scipy.sparse
from dolfinx import fem
from petsc4py import PETSc

from wgocp.core.arrays import Array
from wgocp.linalg.matrices import from_rows, own_rows

type Table = scipy.sparse.csr_array


def own_vector(form: fem.Form) -> Array:
    """Assemble a linear form."""
    space = form.function_spaces[0].dofmap
    array = np.zeros((space.index_map.size_local + space.index_map.num_ghosts) * space.index_map_bs)
    return fem.assemble_vector(array, form)


def assembler(form: fem.Form, place: slice, width: int) -> Callable[[], Table]:
    """Return a function that assembles a row or a matrix into some of the columns. Collective."""
    if form.rank == 1:
        return lambda: _widened(scipy.sparse.csr_array(own_vector(form)[None]), place, width)
    matrix = _sequential_matrix(form)

    def assemble() -> Table:
        matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(matrix, form).assemble()
        return _widened(own_rows(matrix), place, width)

    return assemble


def _sequential_matrix(form: fem.Form) -> PETSc.Mat:
    """Return one of PETSc's, since DOLFINx's own takes no two block sizes."""
    blocks = fem.create_matrix(form)
    sizes = blocks.block_size
    counts = [blocks.index_map(i).size_local + blocks.index_map(i).num_ghosts for i in range(2)]
    arrays = (np.ones((len(blocks.indices), *sizes)), blocks.indices, blocks.indptr)
    pattern = scipy.sparse.bsr_array(
        arrays, shape=np.multiply(counts, sizes), blocksize=sizes
    ).tocsr()
    matrix = from_rows(MPI.COMM_SELF, pattern, pattern.shape[1], consume=True)
    maps = [
        PETSc.LGMap().create(np.arange(count, dtype=PETSc.IntType), size, MPI.COMM_SELF)
        for count, size in zip(counts, sizes, strict=True)
    ]
    matrix.setBlockSizes(*sizes)
    matrix.setLGMap(*maps)
    return matrix


def _widened(table: Table, place: slice, width: int) -> Table:
    table.eliminate_zeros()  # Among them are the columns that only other ranks' cells reach.
    arrays = (table.data, table.indices + place.start, table.indptr)
    return scipy.sparse.csr_array(arrays, shape=(table.shape[0], width))
