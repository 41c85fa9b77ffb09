"""What every control is on the mesh: some unknowns, with a basis function ψ for each.

| Control | Module | Unknowns | ψ |
|---|---|---|---|
| The default source | `domain` | Some for each cell | Bernstein's, in that cell |
| A source, flux or transfer field | `cellwise` | Some for each cell that meets the set | Likewise |
| A Dirichlet field | `nodal` | One for each node of the set | Bernstein's, joined, at least P1 |
| A field with a smoothness | `smooth` | Likewise | Likewise |
| Uniform | `uniform` | One, on rank 0 | The profile |

A control keeps constant bounds everywhere if its unknowns do. At the lowest degree, each kind
leaves an error of order h² in the state.
"""

from abc import ABC, abstractmethod
from copy import copy
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from petsc4py import PETSc

from wgocp.core.arrays import Array, Mask
from wgocp.fem.spaces import Spaces, assign
from wgocp.geometry.samples import Samples
from wgocp.linalg.matrices import multiply
from wgocp.problem.controls import Control


class Drawing(NamedTuple):
    """A control on its own set, as its table and its file show it.

    Attributes:
        at_places: Its value for each unknown.
        corners: The cells or facets of the set, with shape (n, vertices, dim).
        values: Its values at the `lattice` of each.
        degree: That of the lattice.
    """

    at_places: Array
    corners: Array
    values: Array
    degree: int


class Actuator(ABC):
    """A control with its data at the points of a quadrature rule. All methods are collective.

    Vectors such as u cover this rank's unknowns of this control alone, and so do matrices. Arrays
    at the samples have a layout of the actuator's own, and all of them broadcast together.

    Attributes:
        fills_domain: Whether it is the default source, which no other control stands beside.
        is_cellwise: Whether it has a polynomial of its own in each cell.
        space: The space of the function that stands for it, in forms and in results.
        samples: The quadrature rule on its set. It is empty if the set `fills_domain`: the samples
            are then the points of `Spaces.rule`.
        target: The target at the samples.
        limits: Its two bounds at the samples, or as numbers.
        x: The point of each unknown.
        bounds: The lower and the upper bound of each unknown, in two rows.
        integrals: ∫ ψ for each unknown.
        measures: ∫ |ψ| for each unknown.
        unknowns: Where its unknowns lie among those of all controls.
        previous: Their values before the first time step, if those are given.
    """

    fills_domain: ClassVar[bool] = False
    is_cellwise: ClassVar[bool] = False

    space: fem.FunctionSpace
    samples: Samples
    target: Array | float
    limits: tuple[Array | float, ...]
    x: Array
    bounds: Array
    integrals: Array
    measures: Array
    unknowns: slice
    previous: Array | None = None

    def __init__(self, spaces: Spaces, name: str, control: Control) -> None:
        self._spaces = spaces
        self.name = name
        self.control = control

    def __str__(self) -> str:
        return f"the control {self.name!r}"

    def with_bounds(self, control: Control) -> Self:
        """Return a copy for a control that differs in its bounds alone."""
        new = copy(self)
        new.control = control
        new._read_bounds()
        return new

    @abstractmethod
    def _read_bounds(self) -> None:
        """Set `limits` and `bounds`."""

    # Its unknowns.

    @abstractmethod
    def places(self) -> Samples:
        """Return `x` as points in cells."""

    def cell_starts(self) -> npt.NDArray:
        """Return its part of `Controls.cell_starts`, counting from its own first unknown."""
        return np.arange(len(self.x))

    @abstractmethod
    def project(self, setting: Any) -> Array:
        """Return the unknowns that stand for a user's setting."""

    # Its part in the programme. There `beta` is a value of `Model.beta`.

    @abstractmethod
    def cost(self, u: Array, beta: float) -> tuple[float, Array]:
        """Return ½ ∫ β (u − target)² and its gradient."""

    @abstractmethod
    def hessian(self, beta: float) -> PETSc.Mat:
        """Return the mass matrix weighted by β, with all of its diagonal stored."""

    @abstractmethod
    def hessian_diagonal(self, beta: float) -> Array:
        """Return the diagonal of that matrix, without assembling it."""

    @abstractmethod
    def load_matrix(self, gain: Array | float = 1.0) -> PETSc.Mat:
        """Assemble ∫ gain ψ v, with a row for every node. A Dirichlet value has none."""

    # Integrals over its set.

    @abstractmethod
    def at_samples(self, u: Array | Mask) -> Array:
        """Return Σ u ψ at the samples."""

    @abstractmethod
    def at_samples_of(self, other: Self, u: Array) -> Array:
        """Return Σ u ψ at the samples of the same control in another space on the same mesh."""

    @abstractmethod
    def beta_at_samples(self, beta: float) -> Array | float:
        """Return β at the samples, for a value of `Model.beta`."""

    @abstractmethod
    def field_at_samples(self, nodal: Array) -> Array:
        """Return a function at the samples, which is given as by `Spaces.in_cells`."""

    @abstractmethod
    def from_cells(self, values: Array) -> Array:
        """Return for each sample the value of its cell, given one for each owned cell."""

    @abstractmethod
    def integrals_by_cell(self, values: Array) -> Array:
        """Integrate values at the samples over each owned cell's part of the set."""

    @abstractmethod
    def moments(self, values: Array) -> Array:
        """Integrate values at the samples against each ψ."""

    def density(self, moments: Array) -> Array:
        """Return at the samples the control that has some moments, by a lumped mass matrix."""
        return self.at_samples(moments / np.where(self.measures, self.measures, np.inf))

    # Its part in a result.

    @abstractmethod
    def expansion(self) -> PETSc.Mat:
        """Return the matrix from u to the owned values of its function in `space`."""

    def function(self, u: Array) -> fem.Function:
        """Return its function in `space`."""
        return assign(fem.Function(self.space), multiply(self.expansion(), u))

    @abstractmethod
    def reported_values(self, u: Array) -> Array:
        """Return the values among which a summary finds its least and its greatest."""

    @abstractmethod
    def add_source(self, total: Array, u: Array) -> None:
        """If it is a source, add its projection onto `Spaces.U` to coefficients, a row a cell."""

    @abstractmethod
    def drawing(self, u: Array) -> Drawing | None:
        """Return it on its own set, unless `Solution.control` shows it already."""
