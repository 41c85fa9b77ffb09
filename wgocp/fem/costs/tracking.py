"""Tracking terms: whole cells as a UFL functional, all else as a sum over samples."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags
from petsc4py import PETSc
from ufl.core.expr import Expr

from wgocp.core.arrays import Array
from wgocp.core.errors import InputError
from wgocp.core.parallel import collective
from wgocp.fem.costs.terms import Functional, LeastSquares, Sum, Term
from wgocp.fem.data.coefficients import held_plus, held_values, integrand
from wgocp.fem.patches import covering
from wgocp.fem.spaces import Spaces
from wgocp.geometry.evaluate import evaluate
from wgocp.geometry.samples import Samples
from wgocp.linalg.matrices import add
from wgocp.problem.data import format_point
from wgocp.problem.problems import Tracking
from wgocp.problem.shapes import Points


class Tracked(NamedTuple):
    """One tracked set with its data.

    Attributes:
        terms: The terms whose sum is ½ ∫ weight (y − target)² over it.
        dim: Its dimension.
        cells: The owned cells that it fills.
        in_cells: The target and the weight in those, unless no rank has any.
        samples: A quadrature rule for the rest of the set: points, curves, facets and cut cells.
        on_samples: The term for those samples, unless no rank has any.
        listed: For `Points`, the targets and the weights of all of them, in two rows.
    """

    terms: list[Term]
    dim: int
    cells: npt.NDArray
    in_cells: tuple[Expr, Expr] | None
    samples: Samples
    on_samples: LeastSquares | None
    listed: Array | None

    def value(self, y: Array) -> float:
        """Return its cost for a state. Collective."""
        return sum(term.value(y) for term in self.terms)

    def evaluate(self, y: Array) -> tuple[float, Array]:
        """Return that cost and its gradient. Collective."""
        return Sum(self.terms).evaluate(y)

    def hessian(self) -> PETSc.Mat:
        """Assemble its Hessian. Collective."""
        first, *others = (term.hessian() for term in self.terms)
        for other in others:
            add(first, other, within_pattern=False)
        return first

    def with_target(self, spaces: Spaces, target: Any, name: str, y: fem.Function) -> "Tracked":
        """Return the same set and weight with another target. Collective."""
        label = f"The target of {name}"
        terms = list[Term]()
        in_cells = self.in_cells
        on_samples = self.on_samples
        listed = self.listed
        spaces.data_warnings.pop(label, None)
        if in_cells is not None:
            held = integrand(spaces, target, label, self.cells)
            weight = in_cells[1]
            in_cells = (held, weight)
            tags = meshtags(spaces.mesh, spaces.dim, self.cells, 1)
            degree = spaces.quadrature_degree
            dx = ufl.dx(1, domain=spaces.mesh, subdomain_data=tags, degree=degree)
            form = spaces.solid.form(weight * (y - held) ** 2 / 2 * dx)
            terms.append(Functional(spaces, form, y))
        if on_samples is not None:
            targets = evaluate(spaces.read(target, label), spaces.mesh, self.samples, label)
            on_samples = replace(on_samples, targets=targets)
            terms.append(on_samples)
            if listed is not None:
                listed = np.array([_listed(spaces, self.samples, targets, listed), listed[1]])
        return self._replace(terms=terms, in_cells=in_cells, on_samples=on_samples, listed=listed)

    def weighted(self, spaces: Spaces, factor: float) -> "Tracked":
        """Return the data with the weight times a factor, and the same terms. Collective."""
        in_cells = self.in_cells
        on_samples = self.on_samples
        if in_cells is not None:
            weights = np.zeros((len(spaces.cells), len(spaces.rule[0]) + 1))
            weights[: spaces.owned_cells, :-1] = (factor - 1) * held_values(spaces, in_cells[1])
            in_cells = in_cells[0], held_plus(spaces, in_cells[1], weights)
        if on_samples is not None:
            on_samples = replace(on_samples, weights=factor * on_samples.weights)
        return self._replace(in_cells=in_cells, on_samples=on_samples)

    def targets(self, spaces: Spaces) -> Array:
        """Return the values of the target at all of this rank's quadrature points."""
        parts = [np.empty(0)] if self.on_samples is None else [self.on_samples.targets]
        if self.in_cells is not None:
            parts.append(held_values(spaces, self.in_cells[0])[self.cells].ravel())
        return np.concatenate(parts)


def read_tracking(spaces: Spaces, tracking: Tracking, name: str, y: fem.Function) -> Tracked:
    """Read a tracking term. Collective."""
    shape = tracking.shape
    covered = covering(spaces, shape)
    cells = covered.whole_cells
    samples = covered.samples
    label = f"The weight of {name}"
    in_cells = None
    on_samples = None
    listed = np.zeros((2, len(shape.coordinates))) if isinstance(shape, Points) else None
    if spaces.comm.allreduce(len(cells)):
        in_cells = (ufl.zero(), integrand(spaces, tracking.weight, label, cells, signed=False))
    if spaces.comm.allreduce(len(samples.cells)):
        weights = evaluate(spaces.read(tracking.weight, label), spaces.mesh, samples, label)
        with collective(spaces.comm):
            if (weights < 0).any():
                where = format_point(samples.x[weights.argmin()])
                raise InputError(f"{label} is negative at {where}.")
        rows = spaces.cell_rows(samples.cells, spaces.basis(samples.reference))
        on_samples = LeastSquares(spaces.comm, rows, 0 * weights, weights * samples.weights)
        if listed is not None:
            listed[1] = _listed(spaces, samples, weights, listed)
    untargeted = Tracked([], covered.dim, cells, in_cells, samples, on_samples, listed)
    return untargeted.with_target(spaces, tracking.target, name, y)


def _listed(spaces: Spaces, samples: Samples, values: Array, listed: Array) -> Array:
    """Return the values of all ranks' points, in the order of the user's list."""
    row = np.zeros(listed.shape[1])
    row[samples.index] = values
    return spaces.comm.allreduce(row)
