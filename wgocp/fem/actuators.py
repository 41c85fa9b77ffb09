"""One named control on the mesh: its unknowns, their basis functions ψ, and its data.

| Control | Unknowns | ψ |
|---|---|---|
| Uniform | One, on rank 0 | The profile |
| A source or flux field | One for each cell that meets the set | DG0 |
| A Dirichlet field | One for each vertex of the set | P1 |

Each keeps its bounds everywhere if its unknowns do, and leaves an error of order h² in the state.
"""

from abc import ABC, abstractmethod
from numbers import Real
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.sparse
from dolfinx import fem

from wgocp.core.arrays import Array, global_any, global_sum
from wgocp.core.errors import InputError
from wgocp.fem.bounds import ordered_bounds
from wgocp.fem.coefficients import compare_integrals
from wgocp.fem.patches import Patch
from wgocp.fem.spaces import assign
from wgocp.geometry.evaluate import evaluate
from wgocp.geometry.samples import Samples, barycentric
from wgocp.problem.controls import Control
from wgocp.problem.data import Value

_ROUNDING = 1e-12  # In a barycentric coordinate.

type Entries = tuple[npt.NDArray, Array]
"""For each sample, a row of unknowns and a row of the values of their ψ. The unknown −1 is none."""


class Actuator(ABC):
    """A control with its data at the points of a quadrature rule. All methods are collective.

    Attributes:
        space: The space of the function that stands for it, in forms and in results.
        samples: The rule.
        x: The place of each owned unknown.
        bounds: Their lower and upper bounds, in two rows.
        target: The target at the samples.
        beta: Its own β there, or else `None`.
        unknowns: Where its owned unknowns lie among those of all controls.
    """

    space: fem.FunctionSpace
    x: Array
    bounds: Array
    unknowns: slice

    def __init__(self, name: str, control: Control, patch: Patch, beta: Value | None) -> None:
        """Read the data of a control, whose β is given unless it is the problem's number."""
        self.name, self.control, self.patch = name, control, patch
        self._spaces = spaces = patch.spaces
        varies = any(map(callable, (control.profile, control.target, beta)))
        self.samples = patch.samples(spaces.quadrature_degree if varies else 2)
        self.target = self._integrand(control.target, "target")
        self.beta = None if beta is None else self._integrand(beta, "beta")
        if self.beta is not None and (where := spaces.name_one(self.samples.x[self.beta < 0])):
            raise InputError(f"The beta of {self} is negative at {where}.")

    def __str__(self) -> str:
        return f"the control {self.name!r}"

    def number(self, local: int, first: int, total: int) -> None:
        """Say where its owned unknowns begin, on this rank and among the `total` of all ranks."""
        self.unknowns, self._first, self._total = slice(local, local + len(self.x)), first, total

    def basis(self, samples: Samples | None = None) -> scipy.sparse.csr_array:
        """Return each ψ at `samples`, or at some nodes of a Dirichlet part, a row for each."""
        return self._rows(*self._entries(samples))

    def expansion(self) -> scipy.sparse.csr_array:
        """Return the owned rows of the matrix from the unknowns to their function in `space`."""
        return self._rows(*self._expansion())

    @abstractmethod
    def project(self, value: Any, name: str) -> Array:
        """Return the owned unknowns that stand for a user's setting."""

    @abstractmethod
    def _entries(self, samples: Samples | None) -> Entries: ...

    @abstractmethod
    def _expansion(self) -> Entries: ...

    def _rows(self, columns: npt.NDArray, values: Array) -> scipy.sparse.csr_array:
        used = columns >= 0
        starts = np.concatenate([[0], np.cumsum(used.sum(axis=1))])
        return scipy.sparse.csr_array(
            (values[used], columns[used], starts), shape=(len(columns), self._total)
        )

    def _at(self, samples: Samples, value: Value, name: str, infinite: bool = False) -> Array:
        spaces = self._spaces
        return evaluate(spaces.read(value, name), spaces.mesh, samples, name, infinite)

    def _integrand(self, value: Value, what: str) -> Array:
        """Return a datum at the samples, and note a warning if another rule disagrees on it."""
        spaces, name = self._spaces, f"The {what} of {self}"
        values = self._at(self.samples, value, name)
        if callable(value):
            other = self.patch.samples(spaces.quadrature_degree + 2)
            cells = np.unique(self.samples.cells)
            first, second = (
                np.bincount(cells.searchsorted(rule.cells), rule.weights * at, len(cells))
                for rule, at in ((self.samples, values), (other, self._at(other, value, name)))
            )
            compare_integrals(spaces, name, cells, first, second)
        return values

    def _read_bounds(self, samples: Samples, unknowns: npt.NDArray) -> Array:
        """Return for each unknown the tightest bounds at the samples that belong to it."""
        limits = []
        for side, sign in (("lower", -1), ("upper", 1)):
            tightness = np.full(len(self.x), -np.inf)
            if (value := getattr(self.control, side)) is not None:
                values = self._at(samples, value, f"The {side} bound on {self}", infinite=True)
                np.maximum.at(tightness, unknowns, -sign * values)
            limits.append(-sign * tightness)
        return np.array(ordered_bounds(self._spaces, limits, self.x, f"control {self.name!r}")[:2])


class UniformActuator(Actuator):
    """One number times a profile. Its function has that number in every cell."""

    def __init__(self, name: str, control: Control, patch: Patch, beta: Value | None) -> None:
        super().__init__(name, control, patch, beta)
        spaces, samples = self._spaces, self.samples
        self.space = spaces.Q
        profile = 1.0 if control.profile is None else control.profile
        self._source, self._profile = profile, self._integrand(profile, "profile")
        if not global_any(spaces.comm, self._profile):
            raise InputError(f"The profile of {self} is zero all over its set.")
        moments = spaces.comm.allreduce(samples.weights @ samples.x)
        centroid = moments / global_sum(spaces.comm, samples.weights)
        self.x = centroid[None][: spaces.comm.rank == 0]
        lower = -np.inf if control.lower is None else float(control.lower)  # type: ignore[arg-type]
        upper = np.inf if control.upper is None else float(control.upper)  # type: ignore[arg-type]
        if lower > upper or lower == np.inf or upper == -np.inf:
            raise InputError(f"The bounds on {self} cross: {lower:g} lies above {upper:g}.")
        self.bounds = np.outer([lower, upper], np.ones(len(self.x)))

    def number(self, local: int, first: int, total: int) -> None:
        """Say where its unknown is, which only rank 0 knows."""
        super().number(local, self._spaces.comm.bcast(first), total)

    def project(self, value: Any, name: str) -> Array:
        """Return the number, on rank 0."""
        if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
            raise InputError(f"{name} must be a finite number, as that control is uniform.")
        return np.full(len(self.x), float(value))

    def _entries(self, samples: Samples | None) -> Entries:
        values = self._profile
        if samples is not None:
            values = self._at(samples, self._source, f"The profile of {self}")
        return np.full((len(values), 1), self._first), values[:, None]

    def _expansion(self) -> Entries:
        shape = (self._spaces.owned_cells, 1)
        return np.full(shape, self._first), np.ones(shape)


class CellActuator(Actuator):
    """A source or a flux that is constant in each cell. Its function is zero in the other cells.

    So the facets that one cell has at a corner of the set share a value, and the function can stand
    in any form as it is.
    """

    def __init__(self, name: str, control: Control, patch: Patch, beta: Value | None) -> None:
        super().__init__(name, control, patch, beta)
        self.space, centroids = self._spaces.Q, patch.centroids()
        self._cells, which = np.unique(centroids.cells, return_inverse=True)
        self.x = np.column_stack([self._means(centroids, column) for column in centroids.x.T])
        self.bounds = self._read_bounds(centroids, which)

    def project(self, value: Any, name: str) -> Array:
        """Return the mean over each cell's part of the set."""
        samples = self.patch.samples(self._spaces.quadrature_degree)
        return self._means(samples, self._at(samples, value, name))

    def _means(self, samples: Samples, values: Array) -> Array:
        which = self._cells.searchsorted(samples.cells)
        return np.bincount(which, samples.weights * values) / np.bincount(which, samples.weights)

    def _entries(self, samples: Samples | None) -> Entries:
        columns = self._first + self._cells.searchsorted(self.samples.cells)[:, None]
        return columns, np.ones(columns.shape)

    def _expansion(self) -> Entries:
        columns = np.full((self._spaces.owned_cells, 1), -1)
        columns[self._cells, 0] = self._first + np.arange(len(self._cells))
        return columns, np.ones(columns.shape)


class VertexActuator(Actuator):
    """A Dirichlet value that is linear on each facet. Its function is zero at other vertices.

    A quadratic one would pass its bounds between the nodes, and gains no digits on coarse meshes.
    """

    def __init__(self, name: str, control: Control, patch: Patch, beta: Value | None) -> None:
        super().__init__(name, control, patch, beta)
        spaces, self.space = self._spaces, self._spaces.V
        marks = np.zeros(len(spaces.nodes.x))
        marks[spaces.V.dofmap.list[patch.cells[:, None], patch.vertices]] = 1
        marks = spaces.combine(spaces.V.dofmap.index_map, marks)
        self._nodes = np.flatnonzero(marks[: spaces.owned])
        self._vertices = spaces.nodes.select(self._nodes)
        self.x = self._vertices.x
        self.bounds = self._read_bounds(self._vertices, np.arange(len(self._nodes)))

    def number(self, local: int, first: int, total: int) -> None:
        """Say where its owned unknowns begin, and tell the ranks that have them as ghosts."""
        super().number(local, first, total)
        columns = np.full(self._spaces.owned, -1)
        columns[self._nodes] = first + np.arange(len(self._nodes))
        self._columns = assign(fem.Function(self.space), columns).x.array.astype(np.int64)

    def project(self, value: Any, name: str) -> Array:
        """Return the values at the vertices."""
        return self._at(self._vertices, value, name)

    def _entries(self, samples: Samples | None) -> Entries:
        samples, spaces = samples or self.samples, self._spaces
        values = barycentric(samples.reference)
        columns = self._columns[spaces.V.dofmap.list[samples.cells, : spaces.dim + 1]]
        return np.where(values > _ROUNDING, columns, -1), values

    def _expansion(self) -> Entries:
        return self._entries(self._spaces.nodes.select(slice(self._spaces.owned)))


def make_actuator(name: str, control: Control, patch: Patch, beta: Value | None) -> Actuator:
    """Return the actuator of a control's kind. Collective."""
    if control.uniform:
        return UniformActuator(name, control, patch, beta)
    kind = VertexActuator if control.kind == "dirichlet" else CellActuator
    return kind(name, control, patch, beta)
