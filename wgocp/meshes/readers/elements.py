"""From the elements that a mesh file lists to cells and groups, on one rank."""

from collections.abc import Mapping
from dataclasses import replace

import basix
import numpy as np
import numpy.typing as npt

from wgocp.core.errors import InputError
from wgocp.meshes.distribute import Share
from wgocp.meshes.groups import Group
from wgocp.meshes.readers.blocks import VERTICES, Block, Elements, number_rows
from wgocp.meshes.readers.curved import straighten
from wgocp.meshes.readers.split import to_simplices
from wgocp.meshes.validity import check_finite, is_flat, orientations, place

_SIMPLICES = ("point", "line", "triangle", "tetrahedron")
_SAVE_ALL = "Gmsh saves only the physical groups if there are any: put the {} in one too."


def cells_and_groups(elements: Elements) -> tuple[Share, str | None]:
    """Take the elements of the highest dimension as cells, and find the groups among them.

    Returns:
        The mesh, and a sentence on how its cells were split, if they were.
    """
    blocks = [block for block in elements.blocks if len(block.nodes)]
    dim = max((block.dim for block in blocks if not block.tags_only), default=0)
    if dim < 2:
        raise InputError(f"It has no triangles or tetrahedra. {_SAVE_ALL.format('surface')}")
    blocks = [block for block in blocks if block.dim <= dim]
    for block in sorted(blocks, key=lambda block: -block.dim):
        _check_block(block, elements.points)
    kinds = sorted({block.kind for block in blocks if block.dim == dim} - {*_SIMPLICES})
    elements, was_curved = straighten(replace(elements, blocks=blocks))
    elements = to_simplices(elements)
    blocks = list(elements.blocks)
    cells = np.vstack([_vertices(b) for b in blocks if b.dim == dim and not b.tags_only])
    cells = cells[np.unique(number_rows(cells), return_index=True)[1]]
    used, renumbered = np.unique(cells, return_inverse=True)
    points = elements.points[used]
    renumbered = renumbered.reshape(cells.shape)
    _check_cells(points, renumbered)
    groups = [g for d in range(dim + 1) for g in _groups(d, cells, blocks, elements.names)]
    note = None
    if kinds or was_curved:
        what = " ".join(["second-order"] * was_curved + [" and ".join(kinds) or _SIMPLICES[dim]])
        note = (
            f"Its {what} cells were split{' at their extra nodes' * was_curved} into "
            f"{len(cells):,} straight {'triangles' if dim == 2 else 'tetrahedra'}."
        )
    return Share(points[:, :dim], renumbered, groups), note


def _check_block(block: Block, points: npt.NDArray) -> None:
    if block.kind not in VERTICES:
        raise InputError(f"It has {block.kind} elements, which wgocp cannot split into simplices.")
    nodes = block.nodes
    if nodes.shape[1] < VERTICES[block.kind] or nodes.min() < 0 or nodes.max() >= len(points):
        raise InputError(f"It has {block.kind} elements whose nodes are missing.")
    if block.dim >= 2 and nodes.shape[1] > block.dim + 1:
        check_finite(points[nodes])


def _check_cells(points: npt.NDArray, cells: npt.NDArray) -> None:
    """Check that the cells fill a domain, with at most one on each side of every facet."""
    dim = cells.shape[1] - 1
    check_finite(points)
    if dim == 2 and not is_flat(points):
        remedy = _SAVE_ALL.format("volume")
        for plane, axes in (("xz", [0, 2, 1]), ("yz", [1, 2, 0])):
            if is_flat(points[:, axes]):
                remedy = f"If it is a section, turn it there from the {plane} plane. {remedy}"
        raise InputError(
            f"It has no tetrahedra, and its triangles do not lie in the xy plane. {remedy}"
        )
    facets = _sub_simplices(cells, dim - 1)
    # Facet i lacks vertex i, so the side on which its cell lies alternates with i.
    sides = np.outer(orientations(points[:, :dim], cells), (-1) ** np.arange(dim + 1)).ravel()
    taken = 2 * number_rows(facets) + (sides > 0)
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
    labels = number_rows(np.vstack(tables))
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
