"""Coarse spaces for any mesh: quadratic B-splines on ever coarser Cartesian grids.

The splines are C¹, as suits a fourth-order problem, and they need no coarser mesh: the first
prolongation evaluates them at the nodes, and each later one is the splines' subdivision rule. Each
material has splines of its own, so that coarse functions can kink where the diffusion jumps. On a
graded mesh, a node stays an unknown of its own until the grid has outgrown its cells.
"""

import itertools
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse
from petsc4py import PETSc

from wgocp.core.arrays import Array, Mask, global_sum, max_norm
from wgocp.core.matrices import from_rows

_COARSEST = 500  # Unknowns at which a direct solve is cheaper than another level.
_OUTGROWN = 1.3  # The ratio of grid spacing to cell size from which splines replace a node.
_NEGLIGIBLE = 1e-9  # A spline this small at a node would only make a coarse matrix singular.
_SUBDIVISION = np.array([[0.75, 0.25, 0.0], [0.25, 0.75, 0.0]])


@dataclass(frozen=True, eq=False)
class Nodes:
    """Where this rank's unknowns lie.

    Attributes:
        x: Their coordinates, one node to a row.
        size: The size of a cell at each.
        material: The number of the material at each.
        fixed: Whether its value is prescribed. Coarse functions vanish there.
    """

    comm: MPI.Comm
    x: Array
    size: Array
    material: npt.NDArray[np.int64]
    fixed: Mask


def finest_spacing(nodes: Nodes) -> float:
    """Return twice the cell size below which a twentieth of the nodes lie. Collective."""
    greatest = max_norm(nodes.comm, nodes.size)
    bins = np.minimum(np.rint(8 * np.log2(greatest / nodes.size)), 255).astype(int)
    counts = nodes.comm.allreduce(np.bincount(bins, minlength=256))
    chosen = np.searchsorted(np.cumsum(counts), 0.95 * counts.sum())
    return 2 * global_sum(nodes.comm, nodes.size[bins == chosen]) / counts[chosen]


def spline_prolongations(
    nodes: Nodes, spacing: float, most: int = 40, fewest: int = _COARSEST
) -> list[PETSc.Mat]:
    """Return the prolongations from grids whose spacing doubles, finest first. Collective.

    Args:
        nodes: The unknowns of the finest level.
        spacing: That of the first grid.
        most: The most levels to make.
        fewest: A level with no more unknowns than this is the last. It may be the finest.
    """
    comm, dim = nodes.comm, nodes.x.shape[1]
    origin = np.min(comm.allgather(nodes.x.min(axis=0, initial=np.inf)), axis=0)
    extent = max_norm(comm, nodes.x - origin)
    materials = int(max_norm(comm, nodes.material)) + 1
    spacing = max(spacing, 2 * extent / (2.0**62 / materials) ** (1 / dim))  # Keys fit in 63 bits.
    shape = (materials, *[int(extent / spacing) + 4] * dim)

    # A level's unknowns are its splines, by material and place, then the nodes that are left.
    splines = np.empty((0, 1 + dim), np.int64)
    left, present = np.arange(len(nodes.x)), ~nodes.fixed
    count = global_sum(comm, present)
    prolongations: list[PETSc.Mat] = []
    while count > fewest and len(prolongations) < most:
        replaced = spacing >= _OUTGROWN * nodes.size[left]
        points = left[present & replaced]
        cells, offsets = np.divmod((nodes.x[points] - origin) / spacing, 1)
        first = np.vstack([splines[:, 1:] // 2, cells.astype(np.int64)])
        material = np.concatenate([splines[:, 0], nodes.material[points]])
        weights = np.concatenate([_SUBDIVISION[splines[:, 1:] % 2], _values(offsets)])
        values, keys = _tensor_rows(
            np.ravel_multi_index((material, *first.T), shape), weights, shape
        )

        spanned = np.concatenate([np.ones(len(splines), bool), present & replaced])
        kept = np.concatenate([np.zeros(len(splines), bool), present & ~replaced])
        prolongation, own_keys = _distribute(comm, values, keys, spanned, kept)
        prolongations.append(prolongation)
        splines = np.column_stack(np.unravel_index(own_keys, shape))
        left = left[present & ~replaced]
        present = np.ones(len(left), bool)
        count = prolongation.getSize()[1] if spacing < extent else 0
        spacing *= 2
    return prolongations


def _values(t: Array) -> Array:
    """Return the values of the three splines that reach a place t in [0, 1) of a grid cell."""
    return np.stack([(1 - t) ** 2 / 2, 0.5 + t * (1 - t), t**2 / 2], axis=-1)


def _tensor_rows(
    first: npt.NDArray, weights: Array, shape: tuple[int, ...]
) -> tuple[scipy.sparse.csr_array, npt.NDArray]:
    """Multiply out rows that have three weights along each axis, from the spline `first` on.

    Returns:
        The rows, and the sorted keys of the splines that their columns stand for.
    """
    count, dim, _ = weights.shape
    values = weights[:, 0]
    for axis in range(1, dim):
        values = (values[:, :, None] * weights[:, axis, None, :]).reshape(count, 3 ** (axis + 1))
    values[values < _NEGLIGIBLE] = 0
    steps = np.array([(0, *step) for step in itertools.product(range(3), repeat=dim)])
    cells, cell_of_row = np.unique(first, return_inverse=True)
    reached = cells[:, None] + np.ravel_multi_index(tuple(steps.T), shape)
    keys, places = np.unique(reached, return_inverse=True)
    columns = places.reshape(reached.shape).astype(np.int32)[cell_of_row]
    starts = np.arange(count + 1, dtype=np.int32) * 3**dim
    rows = scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), (count, len(keys)))
    rows.eliminate_zeros()
    return rows, keys


def _distribute(
    comm: MPI.Comm, rows: scipy.sparse.csr_array, keys: npt.NDArray, spanned: Mask, kept: Mask
) -> tuple[PETSc.Mat, npt.NDArray]:
    """Give each spline to the lowest rank that uses it, and make the prolongation.

    Args:
        comm: The communicator.
        rows: The rows of the unknowns that are `spanned` by splines.
        keys: The splines of its columns.
        spanned: Which fine unknowns have these rows.
        kept: Which fine unknowns are coarse unknowns too.

    Returns:
        The prolongation, and the keys of this rank's splines.
    """
    used = np.bincount(rows.indices, minlength=len(keys)) > 0
    own = used & (_least(comm, keys, np.where(used, comm.rank, comm.size)) == comm.rank)
    own_splines, own_nodes = int(own.sum()), int(kept.sum())
    counts = comm.allgather(own_splines + own_nodes)
    start, columns = sum(counts[: comm.rank]), sum(counts)
    numbers = _least(comm, keys, np.where(own, start + np.cumsum(own) - 1, columns))

    lengths = kept.astype(np.int64)
    lengths[spanned] = np.diff(rows.indptr)
    starts = np.concatenate([[0], np.cumsum(lengths)])
    places = starts[:-1][kept] - np.arange(own_nodes)
    indices = np.insert(numbers[rows.indices], places, start + own_splines + np.arange(own_nodes))
    matrix = scipy.sparse.csr_array(
        (np.insert(rows.data, places, 1.0), indices, starts), (len(kept), columns)
    )
    return from_rows(comm, matrix, own_splines + own_nodes, consume=True), keys[own]


def _least(comm: MPI.Comm, keys: npt.NDArray, values: npt.NDArray) -> npt.NDArray:
    """Return the least value that any rank gives to each key. They meet on rank key mod size."""
    order = np.argsort(keys % comm.size, kind="stable")
    ends = np.cumsum(np.bincount(keys % comm.size, minlength=comm.size))[:-1]
    received = comm.alltoall(np.split(np.column_stack([keys, values])[order], ends))
    pairs = np.vstack(received)
    distinct, group = np.unique(pairs[:, 0], return_inverse=True)
    least = np.full(len(distinct), np.iinfo(np.int64).max)
    np.minimum.at(least, group, pairs[:, 1])
    replies = np.split(least[group], np.cumsum([len(part) for part in received])[:-1])
    answers = np.empty_like(values)
    answers[order] = np.concatenate(comm.alltoall(replies))
    return answers
