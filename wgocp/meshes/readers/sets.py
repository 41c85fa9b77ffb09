"""Groups from the sets that other programs keep: of elements, of their sides, and of nodes."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import numpy.typing as npt

from wgocp.core.arrays import Array
from wgocp.meshes.coordinates import pad_to_3d
from wgocp.meshes.readers.blocks import VERTICES, Block, Elements, number_rows
from wgocp.meshes.readers.split import FACES

DIMENSIONS = {"point": 0, "line": 1, "triangle": 2, "quadrilateral": 2}

_SIDES = {
    "triangle": ["01", "12", "20"],
    "quadrilateral": ["01", "12", "23", "30"],
    "tetrahedron": ["021", "013", "123", "203"],
    **FACES,
}
_SIDE_KINDS = {2: "line", 3: "triangle", 4: "quadrilateral"}


def block_of(kind: str, nodes: npt.NDArray) -> Block:
    """Return the block of some elements, which are in no group."""
    return Block(kind, DIMENSIONS.get(kind, 3), nodes)


def side_of(block: Block, rows: npt.NDArray | slice, vertices: str) -> Block:
    """Return one side of some of a block's elements, given the digits of its vertices."""
    return block_of(_SIDE_KINDS[len(vertices)], block.nodes[rows][:, [*map(int, vertices)]])


class Sets:
    """Collects the groups of a mesh. Those without a number of their own get the next free one."""

    def __init__(self, points: Array, blocks: Sequence[Block]) -> None:
        self._points = pad_to_3d(np.asarray(points, float))
        self._blocks = [block for block in blocks if len(block.nodes)]
        self._groups: list[tuple[str | None, int | None, Block]] = []
        self._node_sets: dict[str, list[npt.NDArray]] = {}

    def add(self, name: str | None, parts: Iterable[Block], number: int | None = None) -> None:
        """Add elements or sides to a group. Each dimension among them has a group of its own."""
        self._groups += [(name, number, part) for part in parts if len(part.nodes)]

    def add_nodes(self, name: str, nodes: npt.ArrayLike) -> None:
        """Add to a set of nodes. It stands for the boundary, cells or points that it fills."""
        self._node_sets.setdefault(name, []).append(np.asarray(nodes, np.int64))

    def elements(self) -> Elements:
        """Return the mesh with its groups."""
        taken = {(block.dim, name) for name, _, block in self._groups}
        for label, nodes in self._node_sets.items():
            parts = self._filled_by(np.concatenate(nodes))
            self.add(label, (part for part in parts if (part.dim, label) not in taken))
        numbers = {(b.dim, name or n): n for name, n, b in self._groups if n is not None}
        names = {}
        blocks = list(self._blocks)
        for name, number, block in self._groups:
            if number is None:
                key = (block.dim, name or "")
                last = max((n for (dim, _), n in numbers.items() if dim == block.dim), default=0)
                number = numbers.setdefault(key, last + 1)
            numbers.setdefault((block.dim, number), number)
            names[block.dim, number] = name or None
            blocks.append(replace(block, numbers=[number], tags_only=True))
        return Elements(self._points, blocks, names)

    def _filled_by(self, nodes: npt.NDArray) -> list[Block]:
        top = max((block.dim for block in self._blocks), default=0)
        cells = [b for b in self._blocks if b.dim == top and b.kind in _SIDES]
        if not cells:
            return []
        vertices = np.concatenate([b.nodes[:, : VERTICES[b.kind]].ravel() for b in cells])
        nodes = np.intersect1d(nodes, vertices)

        def within(block: Block) -> Block:
            is_in = np.isin(block.nodes[:, : VERTICES[block.kind]], nodes).all(axis=1)
            return replace(block, nodes=block.nodes[is_in])

        def fill(blocks: list[Block]) -> bool:
            return bool(np.isin(nodes, np.concatenate([b.nodes.ravel() for b in blocks])).all())

        outer = _once([within(side_of(b, slice(None), s)) for b in cells for s in _SIDES[b.kind]])
        if fill(outer) and len(nodes) < len(np.unique(vertices)):
            return outer
        filled = list(map(within, cells))
        return filled if fill(filled) else [block_of("point", nodes[:, None])]


def _once(sides: list[Block]) -> list[Block]:
    """Return those sides that are listed just once, and so lie on the boundary."""
    found = []
    for kind in dict.fromkeys(side.kind for side in sides):
        nodes = np.vstack([side.nodes for side in sides if side.kind == kind])
        labels = number_rows(np.sort(nodes, axis=1)) if len(nodes) else np.empty(0, int)
        found.append(block_of(kind, nodes[np.bincount(labels)[labels] == 1]))
    return found
