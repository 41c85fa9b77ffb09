"""Calculus on the owned cells, for polynomials that are given at the nodes of each cell alone.

Arrays have the cells along their last axis. NumPy does this work, and not forms: those would have
to be compiled for each equation, and would take longer than the estimates may.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import basix
import basix.ufl
import numpy as np
import numpy.typing as npt
from dolfinx import la

from wgocp.core.arrays import Array
from wgocp.fem.data.facets import barycentric_gradients
from wgocp.fem.spaces import Spaces
from wgocp.geometry.samples import SIMPLICES, Samples, barycentric, interior_rule
from wgocp.meshes.groups import cell_entities

_CHUNK = 2**11  # Cells at a time.
_ON_FACET = 1e-8  # In a barycentric coordinate.


class Reference(NamedTuple):
    """The tables of a Lagrange element.

    Attributes:
        points: The quadrature points at which data are held.
        weights: Their weights, which add up to one.
        values: The basis at those points, a row for each.
        derivatives: For each direction, the derivative of the basis at the nodes.
        mass: The mean of each product of two basis functions.
        facet_nodes: The nodes of each facet.
        facet_masses: Those means over each facet, for the facet's nodes.
    """

    points: Array
    weights: Array
    values: Array
    derivatives: Array
    mass: Array
    facet_nodes: npt.NDArray
    facet_masses: Array


@cache
def _reference(cell: basix.CellType, degree: int, quadrature_degree: int) -> Reference:
    element = basix.ufl.element("Lagrange", cell, degree).basix_element
    points, weights = interior_rule(cell, quadrature_degree)
    weights = weights / weights.sum()
    values = element.tabulate(0, points)[0, :, :, 0]
    dim = points.shape[1]
    nodes = np.array(element.entity_closure_dofs[dim - 1])
    masses = []
    on_facet, shares = interior_rule(SIMPLICES[dim - 1], 2 * degree)
    for own, corners in zip(nodes, basix.topology(cell)[dim - 1], strict=True):
        places = barycentric(on_facet) @ basix.geometry(cell)[corners]
        basis = element.tabulate(0, places)[0, :, :, 0][:, own]
        masses.append(basis.T * (shares / shares.sum()) @ basis)
    derivatives = element.tabulate(1, element.points)[1:, :, :, 0]
    mass = values.T * weights @ values
    return Reference(points, weights, values, derivatives, mass, nodes, np.array(masses))


class Cells:
    """The geometry of the owned cells. Making one is collective.

    Attributes:
        slopes: The gradient of each barycentric coordinate, which points away from its facet.
        heights: The height of the cell over each facet.
        facets: The number of each facet.
    """

    def __init__(self, spaces: Spaces) -> None:
        self.spaces = spaces
        owned = slice(spaces.owned_cells)
        self.reference = _reference(
            spaces.mesh.basix_cell(), spaces.degree, spaces.quadrature_degree
        )
        self.slopes = barycentric_gradients(spaces.corners(owned)).transpose(1, 2, 0).copy()
        self.heights = np.einsum("fdc,fdc->fc", self.slopes, self.slopes) ** -0.5
        self.facets = cell_entities(spaces.mesh, spaces.dim - 1).T.astype(np.int64)
        self._numbering = spaces.mesh.topology.index_map(spaces.dim - 1)

        # The two cells at a facet agree on the order of its nodes by their global numbers.
        dofs = spaces.V.dofmap.list[owned].T
        names = spaces.V.dofmap.index_map.local_to_global(dofs.ravel()).reshape(dofs.shape)
        names = names[self.reference.facet_nodes]
        self._slots = np.repeat(names.shape[1] * self.facets[:, None], names.shape[1], axis=1)
        for node in range(names.shape[1]):
            self._slots += names > names[:, node, None]

    def chunks(self) -> Iterator[slice]:
        """Yield runs of cells whose arrays stay in the processor's cache."""
        return (slice(first, first + _CHUNK) for first in range(0, self.spaces.owned_cells, _CHUNK))

    def gradient(self, nodal: Array, part: slice = slice(None)) -> Array:
        """Return the gradient at the nodes of a run of cells, with shape (dim, nodes, cells)."""
        steps = self.reference.derivatives @ nodal
        return np.einsum("adc,anc->dnc", self.slopes[1:, :, part], steps)

    def divergence(self, vector: Array, part: slice) -> tuple[Array, Array]:
        """Return the divergence at those nodes, and the outward part at those of each facet."""
        along = np.einsum("fdc,dnc->fnc", self.slopes[..., part], vector)
        nodes = self.reference.facet_nodes
        derivatives = self.reference.derivatives
        outward = along[np.arange(len(nodes))[:, None], nodes] * -self.heights[:, None, part]
        return np.hstack(list(derivatives)) @ np.vstack(list(along[1:])), outward

    def mean(self, nodal: Array, other: Array) -> Array:
        """Return the mean of a product over each cell."""
        return np.einsum("nc,nc->c", self.reference.mass @ nodal, other)

    def facet_square(self, values: Array) -> Array:
        """Return the mean of a square over each facet of each cell."""
        return np.einsum("fnc,fnc->fc", self.reference.facet_masses @ values, values)

    def across(self, values: Array) -> Array:
        """Return the sum of both cells' values on each facet, or at its nodes. Collective."""
        at_nodes = values.ndim > 2
        slots = self._slots if at_nodes else self.facets
        width = values.shape[1] if at_nodes else 1
        sums = la.vector(self._numbering, width)
        sums.array[:] = np.bincount(slots.ravel(), values.ravel(), len(sums.array))
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        return sums.array[slots]

    def add_to_cells(self, density: Array, samples: Samples, forces: Array) -> None:
        """Add the load at the quadrature points that has the moments of some forces."""
        cells, moments = self._moments(samples.cells, samples, forces)
        nodal = np.linalg.solve(self.reference.mass, moments.T / self.spaces.cell_measures[cells])
        density[:, cells] += self.reference.values @ nodal

    def add_to_facets(self, density: Array, samples: Samples, forces: Array) -> None:
        """Add the load on facets that has the moments of those forces that lie inside a facet."""
        spaces = self.spaces
        mixes = barycentric(samples.reference)
        on = (mixes < _ON_FACET).sum(axis=1) == 1
        samples = samples.select(on)
        keys = mixes[on].argmin(axis=1) * spaces.owned_cells
        keys, moments = self._moments(keys + samples.cells, samples, forces[on])
        facets, cells = np.divmod(keys, max(spaces.owned_cells, 1))
        moments = np.take_along_axis(moments, self.reference.facet_nodes[facets], axis=1)
        areas = spaces.dim * spaces.cell_measures[cells] / self.heights[facets, cells]
        inverses = np.linalg.inv(self.reference.facet_masses)[facets]
        density[facets, :, cells] += np.einsum("sij,sj->si", inverses, moments / areas[:, None])

    def _moments(
        self, keys: npt.NDArray, samples: Samples, forces: Array
    ) -> tuple[npt.NDArray, Array]:
        """Return the distinct keys, and the sum for each of the forces times the basis.

        The forces act on the solid, and the sums are those in the mesh.
        """
        girths = self.spaces.solid.girth(samples.x)
        forces = forces / np.where(girths, girths, np.inf)
        distinct, which = np.unique(keys, return_inverse=True)
        columns = self.spaces.basis(samples.reference).T
        sums = [np.bincount(which, forces * column, len(distinct)) for column in columns]
        return distinct, np.column_stack(sums).astype(float)
