"""A source or a flux that is a polynomial in each cell of its set."""

from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.sparse

from wgocp.core.arrays import Array
from wgocp.fem.bounds import INSET
from wgocp.fem.controls.sampled import Entries, SampledActuator
from wgocp.fem.patches import Patch
from wgocp.geometry.samples import Samples
from wgocp.problem.controls import Control
from wgocp.problem.data import Value


class CellActuator(SampledActuator):
    """A field whose function is zero in the cells that do not meet its set.

    The facets that one cell has at a corner of the set share a polynomial, so the function can
    stand in any form as it is. A cell that the set cuts has only a constant: on a sliver, the mass
    matrix of a higher degree would be nearly singular.
    """

    is_cellwise = True

    def __init__(self, patch: Patch, name: str, control: Control, beta: Value | None) -> None:
        super().__init__(patch, name, control, beta)
        size = self._spaces.control_basis.size
        self.space = self._spaces.U
        self._cells = np.unique(self.samples.cells)
        samples, functions = _peaks(patch)
        rows = self._cells.searchsorted(samples.cells)
        keys, unknowns = np.unique(rows * size + functions, return_inverse=True)
        self._bounded_at = (samples, unknowns)
        self._number(samples.means(unknowns))

        # The unknown of each basis function of each of those cells.
        self._columns = np.full((len(self._cells), size), -1)
        self._columns.flat[keys] = self._first + np.arange(len(keys))
        cut = np.isin(self._cells, patch.cut.cells)
        self._columns[cut] = self._columns[cut, :1]
        self._assemble()

    def cell_starts(self) -> npt.NDArray:
        """Return the first unknown of each cell."""
        return np.unique(self._places.cells, return_index=True)[1]

    def project(self, setting: Any) -> Array:
        """Return the coefficients that are closest in L² over each cell's part of the set."""
        samples = self.patch.samples(self._spaces.quadrature_degree)
        values = self._evaluate(samples, setting, f"The setting of {self}")
        basis = self._own_basis(samples)
        return _solve_mass(basis, samples.weights, basis.T @ (samples.weights * values))

    def density(self, moments: Array) -> Array:
        """Return at the samples the control that has exactly these moments."""
        basis = self._own_basis(self.samples)
        return basis @ _solve_mass(basis, self.samples.weights, moments)

    def _own_basis(self, samples: Samples) -> scipy.sparse.csr_array:
        """Return the columns of `basis` that belong to this rank. The others are empty."""
        return self.basis(samples)[:, self._first : self._first + len(self.x)]

    def _entries(self, samples: Samples) -> Entries:
        columns = self._columns[self._cells.searchsorted(samples.cells)]
        return columns, self._spaces.control_basis(samples.reference)

    def _expansion(self) -> Entries:
        at_nodes = self._spaces.control_basis.at_nodes
        return self._cellwise_expansion(self._cells, self._columns, at_nodes)


def _peaks(patch: Patch) -> tuple[Samples, npt.NDArray]:
    """Return the points where basis functions peak on a patch, and the function of each point.

    They lie just inside their simplices. A cut cell has its centroid, for the first function.
    """
    spaces = patch.spaces
    basis = spaces.control_basis
    centroids = patch.centroids()
    if not basis.degree:
        return centroids, np.zeros(len(centroids.cells), int)
    simplices, functions = patch.peaking(basis.peaks)
    centres = np.eye(spaces.dim + 1)[patch.vertices].mean(axis=1)
    inside = basis.peaks[functions] + INSET * centres[simplices]
    whole = spaces.samples(patch.cells[simplices], inside / (1 + INSET))
    cut = centroids.select(slice(len(patch.cells), None))
    return Samples.joined([whole, cut]), np.pad(functions, (0, len(cut.cells)))


def _solve_mass(basis: scipy.sparse.csr_array, weights: Array, moments: Array) -> Array:
    """Return the coefficients that have some moments, given the basis at a quadrature rule."""
    if not len(moments):
        return moments
    return scipy.sparse.linalg.spsolve((basis.T * weights @ basis).tocsc(), moments)
