"""Tracking terms: whole cells as a UFL functional, all else as a sum over samples."""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags
from ufl.core.expr import Expr

from wgocp.core.arrays import Array
from wgocp.core.errors import InputError
from wgocp.core.parallel import collective
from wgocp.fem.coefficients import integrand
from wgocp.fem.spaces import Spaces
from wgocp.fem.terms import Functional, LeastSquares, Term
from wgocp.geometry.cover import cover
from wgocp.geometry.evaluate import evaluate
from wgocp.geometry.samples import Samples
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
        samples: A rule for the rest.
        on_samples: The term for that, unless no rank has any.
        listed: For `Points`, the targets and the weights of all of them, in two rows.
    """

    terms: list[Term]
    dim: int
    cells: npt.NDArray
    in_cells: tuple[Expr, Expr] | None
    samples: Samples
    on_samples: LeastSquares | None
    listed: Array | None


def read_tracking(spaces: Spaces, tracking: Tracking, name: str, y: fem.Function) -> Tracked:
    """Read a tracking term. Collective."""
    shape = spaces.own_shape(tracking.shape)
    covered = cover(spaces.domain, shape, spaces.quadrature_degree)
    cells, samples = covered.whole_cells, covered.samples
    names = (f"The target of {name}", f"The weight of {name}")
    terms: list[Term] = []
    in_cells = on_samples = None
    listed = np.zeros((2, len(shape.coordinates))) if isinstance(shape, Points) else None

    if spaces.comm.allreduce(len(cells)):
        target = integrand(spaces, tracking.target, names[0], cells)
        weight = integrand(spaces, tracking.weight, names[1], cells, signed=False)
        in_cells = (target, weight)
        tags = meshtags(spaces.mesh, spaces.dim, cells, 1)
        dx = ufl.dx(1, domain=spaces.mesh, subdomain_data=tags, degree=spaces.quadrature_degree)
        terms.append(Functional(spaces, weight * (y - target) ** 2 / 2 * dx, y))

    if spaces.comm.allreduce(len(samples.cells)):
        targets, weights = (
            evaluate(spaces.read(value, label), spaces.mesh, samples, label)
            for value, label in zip((tracking.target, tracking.weight), names, strict=True)
        )
        with collective(spaces.comm):
            if (weights < 0).any():
                raise InputError(
                    f"{names[1]} is negative at {format_point(samples.x[weights.argmin()])}."
                )
        rows = spaces.cell_rows(samples.cells, spaces.basis(samples.reference))
        terms.append(
            on_samples := LeastSquares(spaces.comm, rows, targets, weights * samples.weights)
        )
        if listed is not None:
            listed[:, samples.index] = targets, weights
            listed = spaces.comm.allreduce(listed)
    return Tracked(terms, covered.dim, cells, in_cells, samples, on_samples, listed)
