"""Tracking terms: whole cells as a UFL functional, all else as a sum over samples."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags

from wgocp.discretization.data import QUADRATURE_DEGREE, integrand
from wgocp.discretization.spaces import Spaces
from wgocp.discretization.terms import Functional, LeastSquares, Term
from wgocp.errors import InputError
from wgocp.parallel import collective
from wgocp.problem.coordinates import spell
from wgocp.problem.shapes import Tagged
from wgocp.problem.tracking import Tracking
from wgocp.sampling.cover import cover
from wgocp.sampling.evaluate import evaluate


def tracking_terms(spaces: Spaces, tracking: Tracking, name: str, y: fem.Function) -> list[Term]:
    """Return the terms whose sum is ½ ∫ weight (y − target)² over a tracked set. Collective."""
    shape = tracking.shape
    if isinstance(shape, Tagged) and shape.tags is not None:
        shape = replace(shape, tags=spaces.ghosted.adopt_tags(shape.tags))
    covered = cover(spaces.domain, shape)
    cells, samples = covered.whole_cells, covered.samples
    names = (f"The target of {name}", f"The weight of {name}")
    terms: list[Term] = []

    if spaces.comm.allreduce(len(cells)):
        target = integrand(spaces, tracking.target, names[0], cells)
        weight = integrand(spaces, tracking.weight, names[1], cells, signed=False)
        tags = meshtags(spaces.mesh, spaces.dim, cells, 1)
        dx = ufl.dx(1, domain=spaces.mesh, subdomain_data=tags, degree=QUADRATURE_DEGREE)
        terms.append(Functional(spaces, weight * (y - target) ** 2 / 2 * dx, y))

    if spaces.comm.allreduce(len(samples.cells)):
        targets, weights = (
            evaluate(spaces.ghosted.adopt(value), spaces.mesh, samples, label)
            for value, label in zip((tracking.target, tracking.weight), names, strict=True)
        )
        with collective(spaces.comm):
            if (weights < 0).any():
                raise InputError(f"{names[1]} is negative at {spell(samples.x[weights.argmin()])}.")
        basis = spaces.V.element.basix_element.tabulate(0, np.ascontiguousarray(samples.reference))
        rows = spaces.cell_rows(samples.cells, basis)
        terms.append(LeastSquares(spaces.comm, rows, targets, weights * samples.weights))
    return terms
