"""From the elements that a mesh file lists to cells and groups, on one rank."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import basix
import numpy as np
import numpy.typing as npt

from wgocp.core.errors import InputError
from wgocp.meshes.distribute import Share
from wgocp.meshes.groups import Group
from wgocp.meshes.validity import check_finite, is_flat, orientations, place

_SIMPLICES = ("point", "line", "triangle", "tetrahedron")
_SAVE_ALL = "Gmsh saves only the physical groups if there are any: put the {} in one too."


@dataclass(frozen=True, eq=False)
class Block:
    """Elements of one kind, such as "triangle".

    Attributes:
        nodes: Rows of the mesh's points, one element to a row, with the vertices first.
        numbers: The groups that all these elements are in.
        source: Tells apart groups that have the same dimension and number.
    """

    kind: str
    dim: int
    nodes: npt.NDArray
    numbers: Sequence[int] = ()
    source: int = 0


@dataclass(frozen=True, eq=False)
class Elements:
    """What a mesh file lists. Elements may be repeated, and points unused.

    Attributes:
        points: Three coordinates to a row.
        names: The names of groups by dimension and number.
    """

    points: npt.NDArray[np.float64]
    blocks: Sequence[Block]
    names: Mapping[tuple[int, int], str | None] = field(default_factory=dict)


def cells_and_groups(elements: Elements) -> Share:
    """Take the elements of the highest dimension as cells, and find the groups among them."""
    blocks = [block for block in elements.blocks if len(block.nodes)]
    dim = max((block.dim for block in blocks), default=0)
    if dim < 2:
        raise InputError(f"It has no triangles or tetrahedra. {_SAVE_ALL.format('surface')}")
    for block in sorted(blocks, key=lambda block: -block.dim):
        _check_block(block, elements.points)
    cells = np.vstack([_vertices(block) for block in blocks if block.dim == dim])
    cells = cells[np.unique(_labels(cells), return_index=True)[1]]
    used, renumbered = np.unique(cells, return_inverse=True)
    points, renumbered = elements.points[used], renumbered.reshape(cells.shape)
    _check_cells(points, renumbered)
    groups = [g for d in range(dim + 1) for g in _groups(d, cells, blocks, elements.names)]
    return Share(points[:, :dim], renumbered, groups)


def _check_block(block: Block, points: npt.NDArray) -> None:
    if block.kind not in _SIMPLICES:
        raise InputError(
            f"It has {block.kind} elements, and wgocp needs triangles or tetrahedra alone. "
            "Mesh it again without recombining (in Gmsh, remove Recombine)."
        )
    width = block.nodes.shape[1]
    if width <= block.dim or block.nodes.min() < 0 or block.nodes.max() >= len(points):
        raise InputError(f"It has {block.kind} elements whose nodes are missing.")
    if block.dim >= 2 and width > block.dim + 1:
        _check_straight(points[block.nodes], block.dim)


def _check_straight(nodes: npt.NDArray, dim: int) -> None:
    """Check that the nodes of higher-order simplices lie on the even lattice of their vertices."""
    order = next(p for p in range(2, nodes.shape[1]) if math.comb(p + dim, p) >= nodes.shape[1])
    check_finite(nodes)
    offsets = nodes[:, 1:] - nodes[:, :1]
    edges, others = offsets[:, :dim], offsets[:, dim:]
    lattice = np.round(order * others @ np.linalg.pinv(edges)) / order @ edges
    curved = np.abs(others - lattice).max(axis=(1, 2)) > 1e-6 * np.abs(edges).max(axis=(1, 2))
    if curved.any():
        raise InputError(
            f"It has curved cells of order {order}, as at {place(nodes[curved.argmax()])}, and "
            "wgocp needs straight ones. Mesh it again with order 1, finer where it is curved."
        )


def _check_cells(points: npt.NDArray, cells: npt.NDArray) -> None:
    """Check that the cells fill a domain, with at most one on each side of every facet."""
    dim = cells.shape[1] - 1
    check_finite(points)
    if dim == 2 and not is_flat(points):
        raise InputError(
            "It has no tetrahedra, and its triangles do not lie in the xy plane. "
            + _SAVE_ALL.format("volume")
        )
    facets = _sub_simplices(cells, dim - 1)
    # Facet i lacks vertex i, so the side on which its cell lies alternates with i.
    sides = np.outer(orientations(points[:, :dim], cells), (-1) ** np.arange(dim + 1)).ravel()
    taken = 2 * _labels(facets) + (sides > 0)
    overlapping = np.bincount(taken)[taken] > 1
    if overlapping.any():
        where = place(points[facets[overlapping.argmax()], :dim])
        raise InputError(f"Its cells overlap at {where}. Remesh that part.")


def _groups(
    dim: int, cells: npt.NDArray, blocks: list[Block], names: Mapping[tuple[int, int], str | None]
) -> list[Group]:
    """Find the tagged elements of one dimension in the table of the cells' entities."""
    tagged = [block for block in blocks if block.dim == dim and len(block.numbers)]
    if not tagged:
        return []
    tables = [_sub_simplices(cells, dim), *map(_vertices, tagged)]
    labels = _labels(np.vstack(tables))
    entities, *listed = np.split(labels, np.cumsum([len(table) for table in tables[:-1]]))
    position = np.full(len(labels), -1)
    position[entities] = np.arange(len(entities))
    members: dict[tuple[int, int], list[npt.NDArray]] = {}
    for block, block_labels in zip(tagged, listed, strict=True):
        for number in block.numbers:
            members.setdefault((number, block.source), []).append(position[block_labels])
    found = [(number, np.concatenate(members[number, s])) for number, s in sorted(members)]
    return [
        Group(dim, number, names.get((dim, number)), at[at >= 0], strays=int((at < 0).sum()))
        for number, at in found
    ]


def _vertices(block: Block) -> npt.NDArray[np.int64]:
    return np.sort(block.nodes[:, : block.dim + 1].astype(np.int64), axis=1)


def _sub_simplices(cells: npt.NDArray, dim: int) -> npt.NDArray:
    """List the vertices of each cell's entities of dimension `dim`, in the order of Basix."""
    reference = basix.topology(basix.CellType[_SIMPLICES[cells.shape[1] - 1]])
    return cells[:, reference[dim]].reshape(-1, dim + 1)


def _labels(rows: npt.NDArray) -> npt.NDArray:
    """Number the distinct rows. This is `numpy.unique` along an axis, several times as fast."""
    labels = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        labels = np.unique(labels * (column.max() + 1) + column, return_inverse=True)[1]
    return labels
