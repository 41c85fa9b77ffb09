"""From arrays that are spread over the ranks to a partitioned mesh with ghost cells.

Cells go to the ranks by recursive coordinate bisection. It takes a fraction of the time of a graph
partitioner, and minds neither separate pieces nor ranks that get no cells. See Berger and Bokhari,
"A partitioning strategy for nonuniform problems on multiprocessors" (1987).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import cpp, fem, graph, la
from dolfinx.common import IndexMap
from dolfinx.mesh import GhostMode, Mesh, create_cell_partitioner

from wgocp.core.parallel import collective
from wgocp.meshes.domain import Domain
from wgocp.meshes.groups import Group, cell_entities, on_all_ranks

_SAMPLES_PER_RANK = 4000
"""The cuts are placed by a sample of the cells, which balances the ranks to a percent or two."""

_HALVINGS = 30  # These place a cut among cells that are 10⁹ times as small as the mesh.


@dataclass(frozen=True, eq=False)
class Share:
    """One rank's part of the description of a mesh. It may be empty.

    Attributes:
        points: Coordinates, one point to a row. Points are numbered through the ranks in turn.
        cells: The numbers of each cell's vertices, which any rank may hold.
        groups: The same groups on every rank. Here their `entities` are flat positions in the
            table with a row for each of these cells and a column for each of its entities.
    """

    points: npt.NDArray[np.float64]
    cells: npt.NDArray[np.int64]
    groups: Sequence[Group] = ()


def made_on_root(comm: MPI.Comm, make: Callable[[], Share]) -> Share:
    """Make a whole mesh on rank 0, and give the others empty shares or its error. Collective."""
    whole = empty = None
    with collective(comm):
        if comm.rank == 0:
            whole = make()
            groups = [replace(group, entities=group.entities[:0]) for group in whole.groups]
            empty = Share(whole.points[:0], whole.cells[:0], groups)
    empty = comm.bcast(empty, root=0)
    return whole or empty


def distribute(comm: MPI.Comm, share: Share, source: Domain | None = None) -> Domain:
    """Join the shares of all ranks into a balanced domain with ghost cells. Collective.

    A refinement of a `source` keeps the warnings and the curved boundary of that.
    """
    mesh = ghosted_mesh(comm, share, _partition(comm, share))
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    origins = mesh.topology.original_cell_index[:owned]

    def on_new_mesh(group: Group) -> Group:
        table = cell_entities(mesh, group.dim)
        member = np.zeros((len(share.cells), table.shape[1]), dtype=np.int8)
        member.flat[group.entities] = 1
        entities = table[fetch_rows(comm, member, origins) == 1]
        return replace(group, entities=on_all_ranks(mesh, group.dim, entities))

    return Domain.from_groups(mesh, map(on_new_mesh, share.groups), source)


def bisecting_partitioner(comm: MPI.Comm, share: Share) -> Callable:
    """Return a partitioner for DOLFINx's `create_mesh`, for cells of any kind. Collective.

    DOLFINx's own may be ParMETIS, which aborts the job on a mesh of very few cells.
    """
    return _partitioner(comm, _partition(comm, share))


def _partitioner(comm: MPI.Comm, owners: npt.NDArray[np.int32]) -> Callable:
    """Return a partitioner that sends cells to `owners`, and to their neighbours' as ghosts."""

    def destinations(_comm: MPI.Comm, _parts: int, neighbours: Any, _ghosts: bool) -> Any:
        cells = np.repeat(np.arange(len(owners)), np.diff(neighbours.offsets))
        ranks = fetch_rows(comm, owners[:, None], neighbours.array)[:, 0]
        across = ranks != owners[cells]
        cells, ranks = np.unique([cells[across], ranks[across]], axis=1)
        links = np.insert(owners, cells + 1, ranks)  # A cell's owner comes first.
        counts = 1 + np.bincount(cells, minlength=len(owners))
        return graph.adjacencylist(links, np.r_[0, counts.cumsum()].astype(np.int32))._cpp_object

    return create_cell_partitioner(destinations, GhostMode.shared_facet, 2)


def ghosted_mesh(comm: MPI.Comm, share: Share, owners: npt.NDArray[np.int32]) -> Mesh:
    """Create a mesh whose cells go to `owners`, and to their neighbours' as ghosts. Collective."""
    dim = share.points.shape[1]
    element = basix.ufl.element("P", "triangle" if dim == 2 else "tetrahedron", 1, shape=(dim,))
    # `dolfinx.mesh.create_mesh` spends most of its time trying the cells as a list of arrays.
    mesh = cpp.mesh.create_mesh(
        comm,
        [share.cells.ravel()],
        [fem.coordinate_element(element.basix_element)._cpp_object],
        np.ascontiguousarray(share.points),
        _partitioner(comm, owners) if comm.size > 1 else None,
        2,
    )
    return Mesh(mesh, ufl.Mesh(element))


def _partition(comm: MPI.Comm, share: Share) -> npt.NDArray[np.int32]:
    """Choose the rank of each cell, by cutting boxes in two across their longest side."""
    owners = np.zeros(len(share.cells), dtype=np.int32)
    if comm.size == 1:
        return owners
    corners = fetch_rows(comm, share.points, share.cells.T)
    midpoints = corners.mean(axis=0)
    fraction = _SAMPLES_PER_RANK * comm.size / comm.allreduce(len(midpoints))
    drawn = np.random.default_rng(comm.rank).random(len(midpoints)) < fraction

    # Box r is shared among the ranks from r up to ends[r], and its cells have the owner r so far.
    sample = midpoints[drawn]
    ends = np.append(comm.size, np.zeros(comm.size - 1, int))
    widths = ends - np.arange(comm.size)
    while widths.max() > 1:
        boxes = np.flatnonzero(widths > 1)
        halves = widths[boxes] // 2
        in_box = np.isin(owners, boxes)
        which = boxes.searchsorted(owners[drawn & in_box])
        axes, levels = _cuts(comm, sample[in_box[drawn]], which, halves / widths[boxes])
        cells = np.flatnonzero(in_box)
        which = boxes.searchsorted(owners[cells])
        owners[cells] += halves[which] * (midpoints[cells, axes[which]] > levels[which])
        ends[boxes + halves] = ends[boxes]
        ends[boxes] = boxes + halves
        widths = ends - np.arange(comm.size)
    return owners


def _cuts(
    comm: MPI.Comm, points: npt.NDArray, boxes: npt.NDArray, shares: npt.NDArray
) -> tuple[npt.NDArray, npt.NDArray]:
    """Return each box's longest axis, and the level below which a share of its points lie there.

    The levels are found by halving intervals, so that only a few numbers for each box are sent.
    """
    count = len(shares)
    every = np.arange(count)
    limits = np.full((2, count, points.shape[1]), -np.inf)
    for side, sign in zip(limits, (-1, 1), strict=True):
        np.maximum.at(side, boxes, sign * points)
    comm.Allreduce(MPI.IN_PLACE, limits, MPI.MAX)
    limits[np.isinf(limits)] = 0  # A box may be empty.
    axes = limits.sum(axis=0).argmax(axis=1)
    low = -limits[0, every, axes]
    high = limits[1, every, axes]
    along = points[np.arange(len(points)), axes[boxes]]
    wanted = shares * comm.allreduce(np.bincount(boxes, minlength=count))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        below = np.bincount(boxes[along <= middle[boxes]], minlength=count)
        comm.Allreduce(MPI.IN_PLACE, below)
        low, high = np.where(below < wanted, [middle, high], [low, middle])
    return axes, high


def fetch_rows(comm: MPI.Comm, rows: npt.NDArray, wanted: npt.NDArray) -> npt.NDArray:
    """Return `table[wanted]`, for the table that the rows of all ranks make in turn. Collective."""
    starts = np.cumsum([0, *comm.allgather(len(rows))])
    local = wanted - starts[comm.rank]
    remote = (local < 0) | (local >= len(rows))
    ghosts, position = np.unique(wanted[remote], return_inverse=True)
    local[remote] = len(rows) + position
    holders = (np.searchsorted(starts, ghosts, side="right") - 1).astype(np.int32)
    index_map = IndexMap(comm, len(rows), ghosts, holders, tag=1)
    table = la.vector(index_map, rows.shape[1], dtype=rows.dtype)
    table.array[: rows.size] = rows.ravel()
    table.scatter_forward()
    return np.take(table.array.reshape(-1, rows.shape[1]), local, axis=0)
