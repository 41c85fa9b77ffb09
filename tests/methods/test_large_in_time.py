"""Problems in time whose factors or arrays strain the memory."""

from dataclasses import replace

import numpy as np
import pytest

import wgocp
from support.tuned import tuned
from wgocp import Bounds, Control, ControlProblem, ConvectionDiffusion, Time, Tracking
from wgocp.core.arrays import max_norm
from wgocp.linalg import second_order
from wgocp.meshes.limits import LIBRARY_BYTES
from wgocp.methods.transient import memory

KELVIN = 293.15


def fading(x):
    return 1 - x.sum(axis=0) / 0.3


def far_wall(x):
    return x[0] > 0.099


def block(cells=(7, 7, 7), steps=3, **changes):
    """A steel block of 10 cm in SI units, with a source that fades from one corner."""
    settings = {
        "beta": 1e-13,
        "equation": ConvectionDiffusion(45, capacity=3.6e6),
        "tracking": Tracking("all", KELVIN + 10),
        "bounds": Bounds(upper=KELVIN + 15),
        "boundary": wgocp.Robin("all", 500, KELVIN),
        "controls": Control(region="all", profile=fading, uniform=True, lower=0),
        "time": Time(200, steps, KELVIN),
    }
    return ControlProblem(wgocp.box([[0, 0, 0], [0.1] * 3], cells), **settings | changes)


def with_law():
    problem = block(steps=2)
    law = 45 + (wgocp.State(problem.mesh) - KELVIN) / 2
    return replace(problem, equation=ConvectionDiffusion(law, capacity=3.6e6))


CASES = {
    "plain": block,
    "stretched, with a cold wall": lambda: block(
        (16, 7, 3), boundary=[wgocp.Neumann("all", 0), wgocp.Dirichlet(far_wall, KELVIN)]
    ),
    "convection": lambda: block(
        equation=ConvectionDiffusion(45, convection=[2e3, 0, -1e3], capacity=3.6e6)
    ),
    "nonlinear": with_law,
}


def limit_memory(monkeypatch, spare):
    monkeypatch.setattr(memory, "job_memory", lambda comm: LIBRARY_BYTES * comm.size + spare)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, marks=pytest.mark.parallel if case == "plain" else pytest.mark.slow)
        for case in CASES
    ],
)
def test_multigrid_takes_over_from_factors_that_do_not_fit(comm, monkeypatch, case):
    problem = CASES[case]()
    expected = wgocp.Solver(problem).solve(estimate=False)
    limit_memory(monkeypatch, 5e7 if case == "nonlinear" else 2.5e7)
    monkeypatch.setattr(second_order, "factor", lambda *_, **__: pytest.fail("It was factored."))
    found = wgocp.Solver(problem).solve(estimate=False)
    assert expected.active > 0
    assert found.cost == pytest.approx(expected.cost, rel=1e-9)
    assert np.ravel([*found.controls.values()]) == pytest.approx(
        np.ravel([*expected.controls.values()]), rel=1e-7
    )
    for first, second in zip(found.states, expected.states, strict=True):
        assert max_norm(comm, first.x.array - second.x.array) < 1e-7


def test_the_small_model_fits_where_the_interior_point_method_is_refused(monkeypatch):
    problem = block((3, 3, 3), steps=200)
    limit_memory(monkeypatch, 2.5e7)
    assert wgocp.Solver(problem).solve(estimate=False).active > 0
    for tuning in ({"thresholds": {"few_in_time": 0}}, {"projection": {"max_krylov": 1}}):
        with pytest.raises(wgocp.InputError, match="200 steps with 343 unknowns each would take"):
            tuned(**tuning)(problem)
