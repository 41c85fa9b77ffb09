"""A Krylov solver whose matrix changes from solve to solve, and keeps its ordering."""

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from wgocp.core.arrays import global_any
from wgocp.linalg.direct import forget_factors, is_mumps
from wgocp.linalg.matrices import add, blocks_of


def set_matrix(ksp: PETSc.KSP, matrix: PETSc.Mat) -> None:
    """Give a solver the entries of a matrix, which it may take over. Collective.

    The pattern is the union of all so far, so that entries which come and go cause no new analysis.
    """
    kept = ksp.getAttr("wgocp_matrix")
    if kept is not None:
        kept.zeroEntries()
        if _fits(matrix, kept):
            add(kept, matrix)
            return
        add(matrix, kept, within_pattern=False)
        forget_pattern(ksp)
    ksp.setAttr("wgocp_matrix", matrix)
    ksp.setOperators(matrix)


def forget_pattern(ksp: PETSc.KSP) -> None:
    """Let the next matrix begin a new union. Collective."""
    ksp.setAttr("wgocp_matrix", None)
    if is_mumps(ksp.pc):
        forget_factors(ksp.pc)


def _fits(matrix: PETSc.Mat, kept: PETSc.Mat) -> bool:
    if not global_any(matrix.comm.tompi4py(), not _has_same_pattern(matrix, kept)):
        return True
    room, wanted = (_positions(each) for each in (kept, matrix))
    found = np.append(room, -1)[room.searchsorted(wanted)]
    return not global_any(matrix.comm.tompi4py(), found != wanted)


def _has_same_pattern(first: PETSc.Mat, second: PETSc.Mat) -> bool:
    return all(
        np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)
        for a, b in zip(blocks_of(first), blocks_of(second), strict=True)
    )


def _positions(matrix: PETSc.Mat) -> npt.NDArray:
    """Return the sorted places of this rank's entries in its flattened rows."""
    starts, columns, _ = matrix.getValuesCSR()
    return np.repeat(matrix.getSize()[1] * np.arange(len(starts) - 1), np.diff(starts)) + columns
