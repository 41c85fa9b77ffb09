"""The default control: a source that acts everywhere, and is a polynomial in each cell.

It has as many unknowns as the mesh has cells, or more. So it holds no matrix of samples, and works
on small dense blocks instead. Arrays at the samples have a row for each point of `Spaces.rule` and
a column for each owned cell. One row stands for all where the values are constant in each cell.
"""

from typing import Any, Self

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from petsc4py import PETSc

from wgocp.core.arrays import Array, Mask, dot, global_any
from wgocp.fem.bounds import inset, ordered_bounds, sampled_bounds
from wgocp.fem.controls.actuators import Actuator
from wgocp.fem.data.coefficients import at_points, project, sample
from wgocp.fem.spaces import Spaces
from wgocp.fem.upwind import upwinded_products
from wgocp.geometry.samples import Samples
from wgocp.linalg.matrices import block_diagonal, multiply_blocks, transpose
from wgocp.problem.controls import Control
from wgocp.problem.data import Value


class DomainActuator(Actuator):
    """A source on the whole domain, whose unknowns are its coefficients cell by cell.

    Attributes:
        beta_profile: The mean of β over each owned cell, divided by `Model.beta`.
        masses: The mass matrix of each owned cell, weighted by β over `Model.beta`.
    """

    fills_domain = True
    is_cellwise = True

    def __init__(self, spaces: Spaces, name: str, control: Control, beta: Value | None) -> None:
        """Read the data of a control, whose β is given unless it is the problem's number."""
        super().__init__(spaces, name, control)
        self._basis = basis = spaces.control_basis
        self._points = spaces.rule[0]
        self._table = basis(self._points)
        self.space = spaces.U
        self.samples = Samples.empty(spaces.dim)
        self.target = 0.0
        self.x = (basis.peaks @ spaces.corners(slice(spaces.owned_cells))).reshape(-1, spaces.dim)
        self.integrals = self.measures = self.moments(np.ones((len(self._points), 1)))
        self._read_bounds()
        self._read_beta(beta)

    def __str__(self) -> str:
        return "the control"

    def places(self) -> Samples:
        """Return the point at which each ψ peaks."""
        spaces = self._spaces
        cells = spaces.cells[: spaces.owned_cells]
        peaks = np.tile(self._basis.peaks, (len(cells), 1))
        return spaces.samples(cells.repeat(self._basis.size), peaks)

    def cell_starts(self) -> npt.NDArray:
        """Return the first unknown of each cell."""
        return self._basis.size * np.arange(self._spaces.owned_cells)

    def project(self, setting: Any) -> Array:
        """Return the coefficients that are closest to the setting in each cell."""
        return project(self._spaces, at_points(self._spaces, setting, "The control"))

    def cost(self, u: Array, beta: float) -> tuple[float, Array]:
        """Return ½ ∫ β u² and its gradient."""
        gradient = beta * multiply_blocks(self.masses, u)
        return dot(self._spaces.comm, u, gradient) / 2, gradient

    def hessian(self, beta: float) -> PETSc.Mat:
        """Return the mass matrix, weighted by β."""
        return block_diagonal(self._spaces.comm, beta * self.masses)

    def hessian_diagonal(self, beta: float) -> Array:
        """Return the diagonal of that matrix."""
        return beta * np.einsum("cii->ci", self.masses).ravel()

    def load_matrix(self, gain: Array | float = 1.0) -> PETSc.Mat:
        """Assemble the mass matrix between the control's space and the state's."""
        spaces = self._spaces
        means = gain * upwinded_products(spaces, self._table)
        cells = spaces.cells[: spaces.owned_cells].repeat(self._basis.size)
        return transpose(spaces.cell_rows(cells, spaces.volumes[:, None, None] * means))

    def at_samples(self, u: Array | Mask) -> Array:
        """Return the polynomial of each cell at the samples."""
        table = np.asarray(u, float).reshape(-1, self._basis.size).T
        return self._table @ table if self._basis.degree else table

    def at_samples_of(self, other: Self, u: Array) -> Array:
        """Return the polynomial of each cell at the points of another rule."""
        return self._basis(other._points) @ u.reshape(-1, self._basis.size).T

    def beta_at_samples(self, beta: float) -> Array | float:
        """Return β at the samples."""
        return beta * self._beta

    def field_at_samples(self, nodal: Array) -> Array:
        """Return a function in the state's space at the samples."""
        return self._spaces.basis(self._points) @ nodal

    def from_cells(self, values: Array) -> Array:
        """Return the values as they are, since they broadcast over the samples."""
        return values

    def integrals_by_cell(self, values: Array) -> Array:
        """Integrate over each owned cell."""
        rows = np.atleast_2d(values)
        means = self._spaces.means(rows.T) if len(rows) > 1 else rows[0]
        return means * self._spaces.volumes

    def moments(self, values: Array) -> Array:
        """Integrate against each ψ, given a row for every point of the rule."""
        means = self._spaces.means(values.T, self._table)
        return (self._spaces.volumes[:, None] * means).ravel()

    def density(self, moments: Array) -> Array:
        """Return at the samples the control that has exactly these moments."""
        means = moments.reshape(-1, self._basis.size) / self._spaces.volumes[:, None]
        return self.at_samples(self._spaces.fitted(means))

    def expansion(self) -> PETSc.Mat:
        """Return the matrix from the coefficients to the values at the nodes of each cell."""
        blocks = np.broadcast_to(self._basis.at_nodes, self.masses.shape)
        return block_diagonal(self._spaces.comm, blocks)

    def function(self, u: Array) -> fem.Function:
        """Return its function, without assembling the `expansion`."""
        return self._spaces.source_function(u)

    def reported_values(self, u: Array) -> Array:
        """Return its values at the nodes of each cell."""
        return u.reshape(-1, self._basis.size) @ self._basis.at_nodes.T

    def add_source(self, total: Array, u: Array) -> None:
        """Add its own coefficients."""
        total += u.reshape(total.shape)

    def drawing(self, u: Array) -> None:
        """Return nothing, since `Solution.control` is this control."""

    def _read_beta(self, beta: Value | None) -> None:
        spaces = self._spaces
        if beta is None:
            self.beta_profile = np.ones(spaces.owned_cells)
            self._beta = self.beta_profile
            means = spaces.control_mass
        else:
            values = at_points(spaces, beta, "beta", signed=False)
            self.beta_profile = spaces.means(values)
            self._beta = values.T
            means = spaces.mean_products(self._table, self._table, values)
        self.masses = spaces.volumes[:, None, None] * means

    def _read_bounds(self) -> None:
        self.bounds = self._bounds_of_unknowns()
        self.limits = tuple(side.T for side in map(np.asarray, self._bounds_at(self._points)))

    def _bounds_of_unknowns(self) -> Array:
        """Return the bounds where each ψ peaks. If none is finite, they take no memory."""
        spaces = self._spaces
        unbounded = np.broadcast_to([[-np.inf], [np.inf]], (2, len(self.x)))
        if self.control.lower is None and self.control.upper is None:
            return unbounded
        peaks = self._basis.peaks
        inside = inset(peaks)
        shape = (spaces.owned_cells, len(peaks))
        limits = [np.broadcast_to(side, shape).ravel() for side in self._bounds_at(inside[:, 1:])]
        bounds = np.array(ordered_bounds(spaces, limits, self.x, str(self))[:2])
        return bounds if global_any(spaces.comm, np.isfinite(bounds)) else unbounded

    def _bounds_at(self, points: Array) -> tuple[Array | float, ...]:
        """Return the two bounds as numbers, or at reference points with a row for each cell."""
        spaces = self._spaces
        cells = spaces.cells[: spaces.owned_cells]

        def read(value: Value, name: str) -> Array:
            return sample(spaces, value, points, name, cells, allow_infinite=True)

        return sampled_bounds(read, self.control, str(self))
