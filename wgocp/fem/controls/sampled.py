"""What the listed controls share: a set of any shape, and a sparse matrix of ψ at its samples."""

from abc import abstractmethod
from functools import cached_property, partial
from typing import Self

import numpy as np
import numpy.typing as npt
import scipy.sparse
from petsc4py import PETSc

from wgocp.core.arrays import Array, Mask, global_any, offset
from wgocp.core.errors import InputError
from wgocp.fem.bounds import ordered_bounds, sampled_bounds
from wgocp.fem.controls.actuators import Actuator, Drawing
from wgocp.fem.costs.terms import LeastSquares
from wgocp.fem.data.coefficients import compare_integrals
from wgocp.fem.patches import Patch
from wgocp.fem.upwind import upwinded_basis
from wgocp.geometry.evaluate import evaluate
from wgocp.geometry.samples import Samples, barycentric, lattice
from wgocp.linalg.matrices import (
    add,
    diagonal_matrix,
    from_rows,
    gram,
    multiply,
    product,
    transpose,
)
from wgocp.problem.controls import Control
from wgocp.problem.data import Value

type Entries = tuple[npt.NDArray, Array]
"""For each sample, a row of unknowns and a row of the values of their ψ. The unknown −1 is none."""


class SampledActuator(Actuator):
    """A control on a patch. Arrays at the samples have one entry for each of `samples`.

    A subclass calls `_number` and then `_assemble` when it is made.

    Attributes:
        patch: Its set.
    """

    target: Array
    _bounded_at: tuple[Samples, npt.NDArray]  # Where bounds are read, and for which unknown.
    _elsewhere: tuple[Samples, PETSc.Mat] | None = None  # Each ψ at some other samples.

    def __init__(self, patch: Patch, name: str, control: Control, beta: Value | None) -> None:
        """Read the data of a control, whose β is given unless it is the problem's number."""
        spaces = patch.spaces
        super().__init__(spaces, name, control)
        self.patch = patch
        varies = any(map(callable, (control.profile, control.target, beta))) or spaces.degree > 2
        varies |= control.kind == "transfer"
        least = 3 if control.smoothness else 2  # For a linear u times a quadratic test.
        least += spaces.solid.is_revolved
        self.samples = patch.samples(spaces.quadrature_degree if varies else least)
        self.target = self._integrand(control.target, "target")
        self._beta = None
        if beta is not None:
            self._beta = self._integrand(beta, "beta")
            if where := spaces.name_one(self.samples.x[self._beta < 0]):
                raise InputError(f"The beta of {self} is negative at {where}.")

    @property
    def cut_cells(self) -> npt.NDArray:
        """The owned cells that its set cuts."""
        return self.patch.cut.cells

    def places(self) -> Samples:
        """Return the point of each unknown."""
        return self._places

    def basis(self, samples: Samples) -> scipy.sparse.csr_array:
        """Return each ψ of all ranks at points of its set, with a row for each point."""
        return self._rows(*self._entries(samples))

    def cost(self, u: Array, beta: float) -> tuple[float, Array]:
        """Return ½ ∫ β (u − target)² and its gradient."""
        term = LeastSquares(self._spaces.comm, self._sampling, self.target, self._weighted(beta))
        return term.evaluate(u)

    def hessian(self, beta: float) -> PETSc.Mat:
        """Return the mass matrix, weighted by β."""
        return self.mass(self.beta_at_samples(beta))

    def mass(self, factor: Array | float) -> PETSc.Mat:
        """Return the mass matrix, weighted by a factor at the samples."""
        comm = self._spaces.comm
        matrix = diagonal_matrix(comm, np.zeros(len(self.x)))
        weights = factor * self.samples.weights
        if global_any(comm, weights):
            add(matrix, gram(self._sampling, weights), within_pattern=False)
        return matrix

    def hessian_diagonal(self, beta: float) -> Array:
        """Return ∫ β ψ² for each unknown."""
        return self._column_sums(self._sampled_basis.power(2), self._weighted(beta))

    @cached_property
    def traces(self) -> PETSc.Mat:
        """The matrix from a state to its values at the samples."""
        return self._spaces.cell_rows(
            self.samples.cells, self._spaces.basis(self.samples.reference)
        )

    def load_matrix(self, gain: Array | float = 1.0) -> PETSc.Mat:
        """Assemble ∫ gain ψ v over its set, unless it is a Dirichlet value."""
        spaces = self._spaces
        kind = self.control.kind
        acting = slice(0 if kind == "dirichlet" else None)
        samples = self.samples.select(acting)
        is_inside = kind == "region"
        values = upwinded_basis(spaces, samples) if is_inside else spaces.basis(samples.reference)
        values = values * (gain * samples.weights)[:, None]
        tests = transpose(spaces.cell_rows(samples.cells, values))
        return product(tests, self._matrix(self._sampled_basis[acting]))

    def at_samples(self, u: Array | Mask) -> Array:
        """Return Σ u ψ at the samples."""
        return multiply(self._sampling, u)

    def at_samples_of(self, other: Self, u: Array) -> Array:
        """Return Σ u ψ at the samples of another actuator on the same set."""
        if self._elsewhere is None or self._elsewhere[0] is not other.samples:
            self._elsewhere = other.samples, self._matrix(self.basis(other.samples))
        return multiply(self._elsewhere[1], u)

    def beta_at_samples(self, beta: float) -> Array | float:
        """Return its own β, or else the problem's number."""
        return beta if self._beta is None else self._beta

    def field_at_samples(self, nodal: Array) -> Array:
        """Return a function in the state's space at the samples."""
        return self._spaces.at(nodal, self.samples)

    def from_cells(self, values: Array) -> Array:
        """Return for each sample the value of its cell."""
        return values[self.samples.cells]

    def integrals_by_cell(self, values: Array) -> Array:
        """Integrate over each owned cell's part of the set."""
        weighted = values * self.samples.weights
        return np.bincount(self.samples.cells, weighted, self._spaces.owned_cells).astype(float)

    def moments(self, values: Array) -> Array:
        """Integrate against each ψ."""
        return multiply(self._sampling, values * self.samples.weights, transposed=True)

    def expansion(self) -> PETSc.Mat:
        """Return the matrix from u to the owned values of its function."""
        return self._matrix(self._rows(*self._expansion()))

    def reported_values(self, u: Array) -> Array:
        """Return its values at the places and at the samples."""
        return np.concatenate([multiply(self._at_places, u), self.at_samples(u)])

    def add_source(self, total: Array, u: Array) -> None:
        """Add its projection in the cells that its region meets."""
        if self.control.kind != "region":
            return
        basis = self._spaces.control_basis
        cells, rows = np.unique(self.samples.cells, return_inverse=True)
        weighted = self.at_samples(u) * self.samples.weights
        moments = np.zeros((len(cells), basis.size))
        np.add.at(moments, rows, weighted[:, None] * basis(self.samples.reference))
        total[cells] += self._spaces.fitted(moments / self._spaces.volumes[cells, None], cells)

    def drawing(self, u: Array) -> Drawing:
        """Return its values on a lattice that holds its polynomials."""
        degree = max(1, self._spaces.control_basis.degree)
        return Drawing(multiply(self._at_places, u), *self._on_lattice(u, degree), degree)

    @abstractmethod
    def _entries(self, samples: Samples) -> Entries:
        """Return the entries of `basis`."""

    @abstractmethod
    def _expansion(self) -> Entries:
        """Return the entries of `expansion`."""

    def _cellwise_expansion(
        self, cells: npt.NDArray, columns: npt.NDArray, at_nodes: Array
    ) -> Entries:
        """Return them for a discontinuous space, given the unknowns of each cell of its set."""
        count = self._spaces.owned_cells
        table = np.full((count, len(at_nodes)), -1)
        table[cells] = columns
        return table.repeat(len(at_nodes), axis=0), np.tile(at_nodes, (count, 1))

    def _number(self, places: Samples) -> None:
        """Take the points of this rank's unknowns, which follow those of the ranks before it."""
        comm = self._spaces.comm
        self._places = places
        self.x = places.x
        self._first = offset(comm, len(self.x))
        self._total = comm.allreduce(len(self.x))

    def _assemble(self) -> None:
        """Read the bounds, and integrate the basis."""
        self._read_bounds()
        self._sampled_basis = self.basis(self.samples)
        self._sampling = self._matrix(self._sampled_basis)
        self.integrals = multiply(self._sampling, self.samples.weights, transposed=True)
        self.measures = self._column_sums(abs(self._sampled_basis), self.samples.weights)

    @cached_property
    def _at_places(self) -> PETSc.Mat:
        return self._matrix(self.basis(self._places))

    def _on_lattice(self, u: Array, degree: int) -> tuple[Array, Array]:
        """Return the corners of the simplices of its set, and its values on a lattice in each."""
        spaces = self._spaces
        cells, vertices, corners = self.patch.simplices()
        mixes = barycentric(lattice(vertices.shape[1] - 1, degree).points)
        in_cells = (mixes @ np.eye(spaces.dim + 1)[vertices]).reshape(-1, spaces.dim + 1)
        samples = spaces.samples(cells.repeat(len(mixes)), in_cells)
        values = multiply(self._matrix(self.basis(samples)), u)
        return corners, values.reshape(len(cells), len(mixes))

    def _weighted(self, beta: float) -> Array:
        """Return β times the weight, at each sample."""
        return self.beta_at_samples(beta) * self.samples.weights

    def _rows(self, columns: npt.NDArray, values: Array) -> scipy.sparse.csr_array:
        used = columns >= 0
        starts = np.concatenate([[0], np.cumsum(used.sum(axis=1))])
        shape = (len(columns), self._total)
        return scipy.sparse.csr_array((values[used], columns[used], starts), shape)

    def _matrix(self, rows: scipy.sparse.csr_array) -> PETSc.Mat:
        return from_rows(self._spaces.comm, rows, len(self.x))

    def _column_sums(self, rows: scipy.sparse.csr_array, weights: Array) -> Array:
        """Return for each owned unknown the weighted sum of its column, over all ranks' rows."""
        return multiply(self._matrix(rows), weights, transposed=True)

    def _evaluate(self, samples: Samples, value: Value, name: str, infinite: bool = False) -> Array:
        spaces = self._spaces
        return evaluate(spaces.read(value, name), spaces.mesh, samples, name, infinite)

    def _integrand(self, value: Value, what: str) -> Array:
        """Return a datum at the samples, and note a warning if another rule disagrees on it."""
        spaces = self._spaces
        name = f"The {what} of {self}"
        values = self._evaluate(self.samples, value, name)
        if callable(value):
            finer = self.patch.samples(spaces.quadrature_degree + 2)
            at_finer = self._evaluate(finer, value, name)
            cells = np.unique(self.samples.cells)
            first, second = (
                np.bincount(cells.searchsorted(rule.cells), rule.weights * at, len(cells))
                for rule, at in ((self.samples, values), (finer, at_finer))
            )
            compare_integrals(spaces, name, cells, first, second)
        return values

    def _read_bounds(self) -> None:
        self.limits = self._bounds_at(self.samples)
        self.bounds = self._bounds_of_unknowns()

    def _bounds_of_unknowns(self) -> Array:
        """Return for each unknown the tightest bounds at the samples that belong to it."""
        samples, unknowns = self._bounded_at
        lower, upper = self._bounds_at(samples)
        tightest = [np.full(len(self.x), side) for side in (-np.inf, np.inf)]
        np.maximum.at(tightest[0], unknowns, lower)
        np.minimum.at(tightest[1], unknowns, upper)
        return np.array(ordered_bounds(self._spaces, tightest, self.x, str(self))[:2])

    def _bounds_at(self, samples: Samples) -> tuple[Array | float, ...]:
        read = partial(self._evaluate, samples, infinite=True)
        return sampled_bounds(read, self.control, str(self))
