"""What a mesh file lists, in the terms that all formats share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import numpy.typing as npt

VERTICES = {
    **{"point": 1, "line": 2, "triangle": 3, "quadrilateral": 4},
    **{"tetrahedron": 4, "pyramid": 5, "prism": 6, "hexahedron": 8},
}
"""The number of vertices of each kind of element. Gmsh and XDMF put them in the same order."""


@dataclass(frozen=True, eq=False)
class Block:
    """Elements of one kind, such as "triangle".

    Attributes:
        nodes: Rows of the mesh's points, one element to a row, with the vertices first.
        numbers: The groups that all these elements are in.
        source: Tells apart groups that have the same dimension and number.
        tags_only: Whether they only mark parts of the mesh, even if they have its dimension.
    """

    kind: str
    dim: int
    nodes: npt.NDArray
    numbers: Sequence[int] = ()
    source: int = 0
    tags_only: bool = False


@dataclass(frozen=True, eq=False)
class Elements:
    """What a mesh file lists. Elements may be repeated, and points unused.

    Attributes:
        points: Three coordinates to a row.
        names: The names of groups by dimension and number.
        ordering: Whose order the further nodes of an element are in: "gmsh" or "vtk".
        warnings: What the file holds that wgocp leaves out.
    """

    points: npt.NDArray[np.float64]
    blocks: Sequence[Block]
    names: Mapping[tuple[int, int], str | None] = field(default_factory=dict)
    ordering: str = "vtk"
    warnings: Sequence[str] = ()


def number_rows(rows: npt.NDArray) -> npt.NDArray:
    """Number the distinct rows. This is `numpy.unique` along an axis, several times as fast."""
    labels = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        labels = np.unique(labels * (column.max() + 1) + column, return_inverse=True)[1]
    return labels
