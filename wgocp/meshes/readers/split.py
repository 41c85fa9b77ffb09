"""Splitting quadrilaterals, pyramids, prisms and hexahedra into simplices that fit together.

In 3D each quadrilateral face is cut from its vertex of lowest number, so that both cells at it
agree. A cell is the cone from its own lowest vertex over the faces that do not hold it. See
Dompierre, Labbé, Vallet and Camarero, "How to subdivide pyramids, prisms and hexahedra into
tetrahedra" (1999).
"""

from dataclasses import replace

import numpy as np
import numpy.typing as npt

from wgocp.core.arrays import Array
from wgocp.meshes.readers.blocks import Block, Elements, number_rows

FACES = {  # All turn the same way, seen from outside.
    "pyramid": ["0321", "014", "124", "234", "304"],
    "prism": ["021", "345", "0143", "1254", "2035"],
    "hexahedron": ["0321", "4567", "0154", "1265", "2376", "3047"],
}
_SLIVER = 0.01  # A tetrahedron with less than this part of its cell's volume is too flat.


def to_simplices(elements: Elements) -> Elements:
    """Split all elements that are no simplices. They have their vertices alone."""
    top = max(block.dim for block in elements.blocks)
    points = elements.points
    blocks = list(elements.blocks)
    for kind in ("quadrilateral", *FACES):
        chosen = [i for i, block in enumerate(blocks) if block.kind == kind]
        if not chosen:
            continue
        # An element is listed again for each of its groups, and must be split the same way.
        listed = np.vstack([blocks[i].nodes for i in chosen]).astype(np.int64)
        labels = number_rows(np.sort(listed, axis=1))
        cells = listed[np.unique(labels, return_index=True)[1]]
        if kind in FACES:
            pieces, points = _tetrahedra(cells, FACES[kind], points)
        else:
            pieces = _halves(cells) if top == 3 else _best_halves(cells, points)
        ends = np.cumsum([len(blocks[i].nodes) for i in chosen])
        for i, own in zip(chosen, np.split(labels, ends[:-1]), strict=True):
            blocks[i] = _of_pieces(blocks[i], pieces[own])
    return replace(elements, points=points, blocks=blocks)


def _of_pieces(block: Block, pieces: npt.NDArray) -> Block:
    """Return a block of simplices, without those that have a vertex twice and so no volume."""
    nodes = np.sort(pieces.reshape(-1, block.dim + 1), axis=1)
    kind = "triangle" if block.dim == 2 else "tetrahedron"
    return replace(block, kind=kind, nodes=nodes[np.diff(nodes, axis=1).all(axis=1)])


def _halves(quadrilaterals: npt.NDArray, start: npt.NDArray | None = None) -> npt.NDArray:
    """Cut each from one of its corners, by default the lowest. The shape is (n, 2, 3)."""
    start = quadrilaterals.argmin(axis=1) if start is None else start
    places = (start[:, None].astype(int) + np.array([0, 1, 2, 0, 2, 3])) % 4
    return np.take_along_axis(quadrilaterals, places, axis=1).reshape(-1, 2, 3)


def _best_halves(quadrilaterals: npt.NDArray, points: Array) -> npt.NDArray:
    """Cut plane ones by Delaunay's rule, through the two corners whose angles exceed π in sum.

    So the cut meets any re-entrant corner. A rectangle is cut from its first corner.
    """
    z = points[quadrilaterals, :2] @ [1, 1j]
    ahead = np.roll(z, -1, axis=1) - z
    behind = np.roll(z, 1, axis=1) - z
    turn = np.sign(((z[:, 2] - z[:, 0]).conj() * (z[:, 3] - z[:, 1])).imag)[:, None]
    angles = turn * np.angle(ahead.conj() * behind) % (2 * np.pi)
    return _halves(quadrilaterals, 1 * (angles[:, 1::2].sum(axis=1) > np.pi + 1e-6))


def _tetrahedra(cells: npt.NDArray, faces: list[str], points: Array) -> tuple[npt.NDArray, Array]:
    """Return the cones over the cells' faces, and the points with any new apexes."""
    sides = [cells[:, [*map(int, face)]] for face in faces]
    triangles = np.hstack(
        [_halves(side) if side.shape[1] == 4 else side[:, None] for side in sides]
    )
    apex = cells.min(axis=1)
    volumes = np.linalg.det(points[triangles] - points[apex, None, None])
    total = volumes.sum(axis=1)
    shares = volumes / np.where(total, total, 1)[:, None]
    proper = (triangles != apex[:, None, None]).all(axis=2)  # Cones with four distinct vertices.
    proper &= np.diff(np.sort(triangles, axis=2), axis=2).all(axis=2)
    twisted = (proper & (shares < _SLIVER)).any(axis=1)  # These get their centroid as the apex.
    apex[twisted] = len(points) + np.arange(twisted.sum())
    apexes = np.broadcast_to(apex[:, None, None], (*triangles.shape[:2], 1))
    centres = points[cells[twisted]].mean(axis=1)
    return np.concatenate([triangles, apexes], axis=2), np.vstack([points, centres])
