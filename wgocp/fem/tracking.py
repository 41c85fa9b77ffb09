"""Tracking terms: whole cells as a UFL functional, all else as a sum over samples."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags

from wgocp.core.arrays import Array
from wgocp.core.errors import InputError
from wgocp.core.parallel import collective
from wgocp.fem.coefficients import integrand
from wgocp.fem.spaces import Spaces
from wgocp.fem.terms import Functional, LeastSquares, Term
from wgocp.geometry.cover import cover
from wgocp.geometry.evaluate import evaluate
from wgocp.problem.data import format_point
from wgocp.problem.problems import Tracking
from wgocp.problem.shapes import Points


def tracking_terms(
    spaces: Spaces, tracking: Tracking, name: str, y: fem.Function
) -> tuple[list[Term], Array | None]:
    """Return the terms whose sum is ½ ∫ weight (y − target)² over a tracked set. Collective.

    For `Points`, the targets and the weights of all of them come too, in two rows.
    """
    shape = spaces.own_shape(tracking.shape)
    covered = cover(spaces.domain, shape)
    cells, samples = covered.whole_cells, covered.samples
    names = (f"The target of {name}", f"The weight of {name}")
    terms: list[Term] = []
    listed = np.zeros((2, len(shape.coordinates))) if isinstance(shape, Points) else None

    if spaces.comm.allreduce(len(cells)):
        target = integrand(spaces, tracking.target, names[0], cells)
        weight = integrand(spaces, tracking.weight, names[1], cells, signed=False)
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
        basis = spaces.V.element.basix_element.tabulate(0, np.ascontiguousarray(samples.reference))
        rows = spaces.cell_rows(samples.cells, basis)
        terms.append(LeastSquares(spaces.comm, rows, targets, weights * samples.weights))
        if listed is not None:
            listed[:, samples.index] = targets, weights
            listed = spaces.comm.allreduce(listed)
    return terms, listed
