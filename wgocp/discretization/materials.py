"""Finding the materials of a state equation: the pieces on which its diffusion is continuous."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import numpy.typing as npt
import scipy.sparse
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients

from wgocp.discretization.data import refuse
from wgocp.discretization.spaces import Spaces
from wgocp.jit import compile_expression
from wgocp.problem.equation import Equation
from wgocp.solvers.linalg import Array

_JUMP = 0.1  # Smaller relative jumps, as of a smooth diffusion held in DG0, part no materials.


class Materials:
    """The diffusion in each cell, and where it jumps. Making one is collective.

    Attributes:
        diffusion: The symmetric matrix K in flux = K∇y, for each cell.
        interfaces: The facets across which it jumps, of those that touch an owned cell.
        labels: The number of each cell's material.
        count: The number of materials.

    Raises:
        InputError: If K is not positive definite, so that the equation is not elliptic.
    """

    def __init__(self, spaces: Spaces, equation: Equation) -> None:
        dim, tensor = spaces.dim, _diffusion(spaces, equation)
        cells = spaces.cells if extract_coefficients(tensor) else spaces.cells[:1]
        vertices = np.eye(dim + 1)[:, 1:]
        near_facets = (1 - 1e-6) * (1 - vertices) / dim + 1e-6 / (dim + 1)
        values = compile_expression(tensor, near_facets, spaces.comm).eval(spaces.mesh, cells)
        values = (values + values.swapaxes(2, 3)) / 2
        refuse(spaces, cells, ~np.isfinite(values), "The diffusion is not finite")
        mean = values.mean(axis=1)
        minors = np.array([np.linalg.det(mean[:, :k, :k]) for k in range(1, dim + 1)]).T
        refuse(spaces, cells, ~(minors > 0), "The diffusion is not positive")

        self.diffusion = np.broadcast_to(mean, (len(spaces.cells), dim, dim))
        self.interfaces = np.empty(0, np.int32)
        self.labels, self.count = np.zeros(len(spaces.cells), np.int64), 1
        if extract_coefficients(tensor):
            self._find_interfaces(spaces, values.reshape(-1, dim * dim))

    def _find_interfaces(self, spaces: Spaces, values: Array) -> None:
        """Compare the two sides of each facet, given the diffusion by cell and local facet."""
        facets = spaces.mesh.topology.connectivity(spaces.dim, spaces.dim - 1).array
        order = np.argsort(facets, kind="stable")
        paired = np.flatnonzero(np.diff(facets[order]) == 0)
        sides = np.array([order[paired], order[paired + 1]])
        here, there = values[sides]
        jumps = abs(here - there).max(axis=1) > _JUMP * abs(here + there).max(axis=1) / 2
        self.interfaces = facets[sides[0, jumps]]
        self.labels, self.count = pieces(spaces, sides[:, ~jumps] // (spaces.dim + 1))


def pieces(spaces: Spaces, links: npt.NDArray) -> tuple[npt.NDArray, int]:
    """Number the connected sets of cells, given pairs that are linked, one to a column. Collective.

    Each rank finds its own pieces. Only the links between those are gathered.
    """
    count, labels = _components(len(spaces.cells), links)
    labels = labels + (spaces.comm.scan(count) - count)
    at_owner = spaces.by_cell(labels).x.array.astype(np.int64)
    ghosts = slice(spaces.owned_cells, None)
    joints = np.unique([labels[ghosts], at_owner[ghosts]], axis=1)
    count, merged = _components(
        spaces.comm.allreduce(count), np.hstack(spaces.comm.allgather(joints))
    )
    return merged[labels], count


def _components(count: int, links: npt.NDArray) -> tuple[int, npt.NDArray]:
    graph = scipy.sparse.coo_array((np.ones(links.shape[1]), tuple(links)), (count, count))
    number, labels = scipy.sparse.csgraph.connected_components(graph, directed=False)
    return number, labels.astype(np.int64)


def _diffusion(spaces: Spaces, equation: Equation) -> ufl.core.expr.Expr:
    """Return the transpose of the matrix that multiplies ∇y in the flux."""
    y = fem.Function(spaces.V)
    flux = expand_derivatives(equation.flux(y))
    one = fem.Constant(spaces.mesh, 1.0)  # Ties the expression to the mesh.
    rows = [ufl.replace(flux, {ufl.grad(y): one * unit}) for unit in ufl.unit_vectors(spaces.dim)]
    return ufl.replace(ufl.as_tensor(rows), {y: 0})
