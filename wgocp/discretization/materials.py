"""Finding the materials of a state equation: the pieces on which its diffusion is continuous."""

import numpy as np
import numpy.typing as npt
import scipy.sparse

from wgocp.discretization.data import quadratics, refuse
from wgocp.discretization.spaces import Spaces
from wgocp.solvers.linalg import Array

_SLIGHT = 0.005  # Relative changes of the diffusion below this do no harm, wherever they are.
_CLEAR = 0.1  # A smooth diffusion that is held in DG0 jumps by less, but at nearly every facet.
_FEW = 20
_SUDDEN = 10  # A jump changes the diffusion this many times as much as it changes next door.
_STEEP = 0.6


class Materials:
    """The diffusion in each cell, and where it jumps. Making one is collective.

    A cell that a jump runs through gets the value at its midpoint, which moves the jump onto
    facets. Left inside, it would ask for a kink where the state cannot have one, and the stabiliser
    would lock the flux there at zero.

    Attributes:
        values: The diffusion, scalar or matrix, as `tabulate` returns it.
        flattened: For each cell, the relative change that was taken out of it.
        diffusion: The symmetric part of the matrix K at the midpoint of each cell.
        interfaces: The facets across which it jumps, of those that touch an owned cell.
        labels: The number of each cell's material.
        count: The number of materials.

    Raises:
        InputError: If K is not positive definite, so that the equation is not elliptic.
    """

    def __init__(self, spaces: Spaces, values: Array) -> None:
        dim, cells = spaces.dim, spaces.cells
        matrices = values[..., None, None] if values.ndim == 2 else values
        matrices = (matrices + matrices.swapaxes(2, 3)) / 2
        indefinite = np.linalg.eigvalsh(matrices)[..., 0] <= 0
        refuse(spaces, cells, indefinite[: len(cells)], "The diffusion is not positive")
        middle = matrices[:, -1] * (np.eye(dim) if values.ndim == 2 else 1)

        self.values = values
        self.flattened = np.zeros(len(cells))
        self.diffusion = np.broadcast_to(middle, (len(cells), dim, dim))
        self.interfaces = np.empty(0, np.int32)
        self.labels, self.count = np.zeros(len(cells), np.int64), 1
        if values.shape[1] > 1:
            self._flatten(spaces)
            self._find_interfaces(spaces)

    def _flatten(self, spaces: Spaces) -> None:
        change, vertices = _change(self.values), spaces.V.dofmap.list[:, : spaces.dim + 1]
        calm = np.full(len(spaces.nodes.x), -np.inf)
        np.maximum.at(calm, vertices, -change[:, None])
        calm = -spaces.combine(spaces.V.dofmap.index_map, calm, greatest=True)
        sudden = change > np.maximum(_SLIGHT, _SUDDEN * calm[vertices].min(axis=1))
        cut = sudden | (change > _STEEP)
        self.values[cut] = self.values[cut, -1:]
        self.flattened = change * cut

    def _find_interfaces(self, spaces: Spaces) -> None:
        """Compare the two sides of each facet at its midpoint."""
        dim = spaces.dim
        midpoints = (1 - np.eye(dim + 1)[:, 1:]) / dim
        basis = quadratics(spaces).basix_element.tabulate(0, midpoints)[0, :, :, 0]
        on_facets = np.einsum("fn,cn...->cf...", basis, self.values[:, :-1])
        facets, cells, local = interior_facets(spaces)
        jumps = _change(on_facets[cells.T, local.T])
        for least in (_SLIGHT, _CLEAR):
            self.interfaces = facets[jumps > least]
            self.labels, self.count = pieces(spaces, cells[:, jumps <= least])
            if 1 < self.count <= _FEW:
                break


def interior_facets(spaces: Spaces) -> tuple[npt.NDArray, npt.NDArray, npt.NDArray]:
    """Return the facets that have two cells here, these cells, and their numbers in those."""
    facets = spaces.mesh.topology.connectivity(spaces.dim, spaces.dim - 1).array
    order = np.argsort(facets, kind="stable")
    paired = np.flatnonzero(np.diff(facets[order]) == 0)
    cells, local = np.divmod([order[paired], order[paired + 1]], spaces.dim + 1)
    return facets[order[paired]], cells, local


def pieces(spaces: Spaces, links: npt.NDArray) -> tuple[npt.NDArray, int]:
    """Number the connected sets of cells, given pairs that are linked, one to a column. Collective.

    Each rank finds its own pieces. Only the links between those are gathered.
    """
    count, labels = _components(len(spaces.cells), links)
    labels = labels + (spaces.mesh.comm.scan(count) - count)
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


def _change(values: Array) -> Array:
    """Return by what fraction the diffusion changes along each row of values or matrices."""
    if values.ndim == 2:
        return np.ptp(values, axis=1) / abs(values).max(axis=1)
    sizes = np.sqrt(abs(np.einsum("cpii->cpi", values)).max(axis=1))
    return (np.ptp(values, axis=1) / (sizes[:, :, None] * sizes[:, None])).max(axis=(1, 2))
