"""A mesh of any cells as one of straight simplices, for all that knows only those."""

from functools import cache
from typing import Any

import basix
import basix.ufl
import numpy as np
import numpy.typing as npt
import scipy.spatial
import ufl
from dolfinx import cpp, graph
from dolfinx.mesh import Mesh, create_mesh

from wgocp.core.arrays import Array, offset
from wgocp.geometry.mapped import MappedCells
from wgocp.geometry.samples import SIMPLICES
from wgocp.meshes.domain import free_late


class Pieces:
    """The owned cells of a mesh, cut into simplices that stay on their rank. Collective.

    Attributes:
        mesh: The simplices. Those of different cells share no vertices.
        parents: The cell of each.
        points: The reference points at which each cell has vertices.
        corners: For each simplex, the rows of `points` that are its vertices.
    """

    def __init__(self, cells: MappedCells, divisions: int) -> None:
        comm = cells.mesh.comm
        self.points, simplices = split_cell(cells.cell, divisions)
        x = cells.samples(np.arange(cells.count), self.points).x
        firsts = offset(comm, len(x)) + len(self.points) * np.arange(cells.count)
        vertices = (firsts[:, None, None] + simplices).reshape(-1, simplices.shape[1])
        element = basix.ufl.element("P", SIMPLICES[self.points.shape[1]], 1, shape=x.shape[1:])
        self.mesh: Mesh = create_mesh(comm, vertices, ufl.Mesh(element), x, _stay)
        free_late(self.mesh)
        numbers = self.mesh.topology.original_cell_index - offset(comm, len(vertices))
        self.parents = (numbers // len(simplices)).astype(np.int32)
        geometry = self.mesh.geometry
        self.corners = geometry.input_global_indices[geometry.dofmaps[0]] % len(self.points)


@cache
def split_cell(cell: basix.CellType, divisions: int) -> tuple[Array, npt.NDArray]:
    """Return an even lattice in a reference cell, and simplices of its points that fill it."""
    points = basix.create_lattice(cell, divisions, basix.LatticeType.equispaced, True)
    if points.shape[1] == 1:
        return points, np.arange(divisions)[:, None] + np.arange(2)
    simplices = scipy.spatial.Delaunay(points).simplices.astype(np.int64)
    volumes = np.linalg.det(divisions * (points[simplices[:, 1:]] - points[simplices[:, :1]]))
    return points, simplices[abs(volumes) > 0.5]


def _stay(comm: Any, _parts: int, types: Any, cells: list[npt.NDArray]) -> Any:
    """Leave each cell where it is."""
    count = len(cells[0]) // (cpp.mesh.cell_dim(types[0]) + 1)
    return graph.adjacencylist(np.full((count, 1), comm.rank, np.int32))._cpp_object
