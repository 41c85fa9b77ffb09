"""A mesh of a single cell, which rank 0 holds."""

import basix.ufl
import numpy as np
from dolfinx import graph, mesh


def one_cell(comm, points, degree=1, cell="triangle"):
    x = np.array(points, dtype=float)
    element = basix.ufl.element("P", cell, degree, shape=x.shape[1:])
    here = slice(None if comm.rank == 0 else 0)
    cells = np.arange(len(x))[None][here]
    on_root = graph.adjacencylist(np.zeros((len(cells), 1), np.int32))._cpp_object
    # DOLFINx's own partitioner may be ParMETIS, which aborts on a single cell.
    return mesh.create_mesh(comm, cells, element, x[here], lambda *_: on_root)
