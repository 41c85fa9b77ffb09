"""A control that is one number times a profile."""

from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import numpy.typing as npt
import scipy.sparse
from petsc4py import PETSc

from wgocp.core.arrays import Array, dot, global_any, global_sum
from wgocp.core.errors import InputError
from wgocp.fem.controls.actuators import Drawing
from wgocp.fem.controls.sampled import Entries, SampledActuator
from wgocp.fem.patches import Patch
from wgocp.geometry.samples import Samples
from wgocp.linalg.matrices import diagonal_matrix
from wgocp.problem.controls import Control
from wgocp.problem.data import Value
from wgocp.problem.time import depends_on_time

NOWHERE = "all over its set, or lies in a spot that the mesh misses. For that, give a small region"
"""What a message says of a profile that vanishes."""


class UniformActuator(SampledActuator):
    """One unknown, on rank 0. Its function has that number in every cell.

    In time, ψ is the mean of the profile over the step. If that vanishes, the control is off, and
    its number is held as near to zero as its bounds allow.
    """

    def __init__(self, patch: Patch, name: str, control: Control, beta: Value | None) -> None:
        super().__init__(patch, name, control, beta)
        comm = self._spaces.comm
        samples = self.samples
        self.space = self._spaces.Q
        self._profile = 1.0 if control.profile is None else control.profile
        self._sampled_profile, self._variance = self._in_step(samples)
        self._is_off = not global_any(comm, self._sampled_profile**2 + self._variance)
        if self._is_off and self._spaces.clock is None:
            raise InputError(f"The profile of {self} is zero {NOWHERE}.")
        centroid = comm.allreduce(samples.weights @ samples.x) / global_sum(comm, samples.weights)
        x = centroid[None][: comm.rank == 0]
        self._number(Samples(np.zeros(len(x), np.int32), 0 * x, x, np.ones(len(x))))  # In no cell.
        self._assemble()

    def project(self, setting: Any) -> Array:
        """Return the number, on rank 0."""
        is_number = isinstance(setting, Real) and not isinstance(setting, bool)
        if not is_number or not np.isfinite(float(setting)):
            raise InputError(
                f"The setting of {self} must be a finite number, as that control is uniform."
            )
        return np.full(len(self.x), float(setting))

    def cost(self, u: Array, beta: float) -> tuple[float, Array]:
        """Return the cost of the mean profile, and of the profile's variance within the step."""
        value, gradient = super().cost(u, beta)
        more = self._of_variance(beta) * u
        return value + dot(self._spaces.comm, more, u) / 2, gradient + more

    def hessian(self, beta: float) -> PETSc.Mat:
        """Return the mean of ∫ β profile² over the step."""
        return diagonal_matrix(self._spaces.comm, self.hessian_diagonal(beta))

    def hessian_diagonal(self, beta: float) -> Array:
        """Return that one number."""
        return super().hessian_diagonal(beta) + self._of_variance(beta)

    def at_samples_of(self, other: Self, u: Array) -> Array:
        """Return the number times the other's profile, which is the mean over its own step."""
        return other.at_samples(u)

    def reported_values(self, u: Array) -> Array:
        """Return the number times the profile at the samples."""
        return self.at_samples(u)

    def drawing(self, u: Array) -> Drawing:
        """Return a Dirichlet value at the corners, or else each cell's mean, as a profile jumps."""
        if self.control.kind == "dirichlet":
            return Drawing(u, *self._on_lattice(u, 1), 1)
        corners, means = self._unit_drawing
        return Drawing(u, corners, global_sum(self._spaces.comm, u) * means, 1)

    def add_source(self, total: Array, u: Array) -> None:
        """Add a multiple of the profile's projection."""
        cells, coefficients = self._unit_source
        total[cells] += global_sum(self._spaces.comm, u) * coefficients

    @cached_property
    def _unit_drawing(self) -> tuple[Array, Array]:
        cells, vertices, corners = self.patch.simplices()
        samples = self.samples
        integrals = np.bincount(samples.cells, self._sampled_profile * samples.weights)[cells]
        means = integrals / np.bincount(samples.cells, samples.weights)[cells]
        return corners, means[:, None].repeat(vertices.shape[1], axis=1)

    @cached_property
    def _unit_source(self) -> tuple[npt.NDArray, Array]:
        total = np.zeros((self._spaces.owned_cells, self._spaces.control_basis.size))
        super().add_source(total, np.ones(len(self.x)))
        cells = np.flatnonzero(total.any(axis=1))
        return cells, total[cells]

    def _in_step(self, samples: Samples) -> tuple[Array, Array]:
        """Return the mean and the variance of the profile over the present step."""
        spaces = self._spaces
        name = f"The profile of {self}"
        is_own = samples is self.samples
        if not (spaces.step_rule and depends_on_time(self._profile)):
            if is_own:
                return self._integrand(self._profile, "profile"), np.zeros(len(samples.x))
            return self._evaluate(samples, self._profile, name), np.zeros(len(samples.x))
        if is_own:
            self._integrand(self._profile, "profile")  # It warns if the mesh is too coarse.
        mean, square = np.zeros((2, len(samples.x)))
        for t, weight in spaces.step_rule:
            with spaces.at_time(t):
                values = self._evaluate(samples, self._profile, name)
            mean += weight * values
            square += weight * values**2
        return mean, np.maximum(square - mean**2, 0)

    def _of_variance(self, beta: float) -> float:
        return dot(self._spaces.comm, self._weighted(beta), self._variance)

    def _entries(self, samples: Samples) -> Entries:
        values = self._sampled_profile if samples is self.samples else self._in_step(samples)[0]
        return np.zeros((len(values), 1), int), values[:, None]

    def _expansion(self) -> Entries:
        shape = (self._spaces.owned_cells, 1)
        return np.zeros(shape, int), np.ones(shape)

    def _column_sums(self, rows: scipy.sparse.csr_array, weights: Array) -> Array:
        """Sum the one column without a PETSc matrix, since a problem may have many of these."""
        return np.full(len(self.x), global_sum(self._spaces.comm, weights @ rows))

    def _bounds_of_unknowns(self) -> Array:
        lower, upper = map(float, self.limits)
        if lower > upper or lower == np.inf or upper == -np.inf:
            raise InputError(f"The bounds on {self} cross: {lower:g} lies above {upper:g}.")
        if self._is_off:
            lower = upper = min(max(lower, 0.0), upper)
        return np.outer([lower, upper], np.ones(len(self.x)))
