"""The answer does not depend on units, or on where the domain lies."""

import numpy as np
import pytest

import wgocp
from support.every_datum import PROBES
from support.grids import ell
from support.problems import WG
from support.warned import coarse_mesh, inexact_elimination, overshoot
from wgocp import Bounds, ControlProblem, Dirichlet, Neumann, Points, Tracking
from wgocp import ConvectionDiffusion as Diffusion

OPTIONS = {
    "WG": {"method": WG},
    "default": {},
    "multigrid": {"method": wgocp.StateAdjoint(), "preconditioner": "multigrid"},
}


def in_units(make, options, length=1.0, size=1.0, shift=0.0):
    """Solve one problem in other units, and return its results in the first."""
    domain = make(lambda points: shift + length * points)
    probes = shift + length * PROBES

    def unit(x):
        return (x[:2] - shift) / length

    problem = ControlProblem(
        domain,
        beta=1e-3 * length**4,
        tracking=[
            Tracking("all", lambda x: size * (2 + unit(x)[0])),
            Tracking(Points(probes[1]), -size, 0.01 * length**2),
            Tracking(wgocp.Circle(probes[0], 0.2 * length), size, 0.1 * length),
        ],
        bounds=Bounds(upper=0.3 * size),
        equation=Diffusion(
            lambda x: np.where(unit(x)[1] < 0.25, 2.0, 1.0),
            [1 / length, 0],
            2 / length**2,
            size / length**2,
        ),
        boundary=[
            Dirichlet("all", lambda x: 0.1 * size * unit(x)[1]),
            Neumann(lambda x: unit(x)[0] < 1e-6, lambda x: size / length * unit(x)[1]),
        ],
    )
    solution = wgocp.solve(problem, **options)
    assert solution.active
    return [solution.cost / (size * length) ** 2, *solution.evaluate(probes) / size]


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("shape", ["square", "L"])
@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
@coarse_mesh
@overshoot
@inexact_elimination
def test_units_do_not_matter(shape, options):
    def make(move):
        return ell(12, move=move) if shape == "L" else wgocp.rectangle(move(np.eye(2)), [12, 12])

    expected = in_units(make, options)
    changes = [{name: factor} for name in ("length", "size") for factor in (1e-6, 1e6)]
    for change in [*changes, {"shift": 1e6}]:
        assert in_units(make, options, **change) == pytest.approx(expected, rel=1e-6), change
