"""Weak forms in time."""

import csv
from xml.etree import ElementTree

import numpy as np
import pytest
import ufl
from ufl import dot, dx

import wgocp
from support.weak_forms import Flow, Poisson, square, total
from wgocp import Clock, Constraint, Time


@pytest.mark.parallel
def test_a_flow_whose_pressure_has_no_time_derivative(folder):
    flow = Flow(square(3))
    x = ufl.SpatialCoordinate(flow.W.mesh)
    problem = flow.problem(
        ufl.as_vector([x[1] - 0.5, 0.5 - x[0]]),
        1e-5,
        time=Time(0.1, 3),
        mass=dot(flow.w, flow.v) * dx,
        constraints=Constraint(flow.w[0], upper=0.1, name="cap"),
    )
    solution = wgocp.solve(problem)
    assert solution.constraints["cap"]["value"] == pytest.approx(0.1)
    for state in solution.states:
        assert total(ufl.div(ufl.split(state)[0]) * x[0] * dx) == pytest.approx(0, abs=1e-13)

    summary = wgocp.save(solution, folder, [[0.3, 0.4]])
    results = wgocp.load_results(folder)
    assert results.times == pytest.approx(solution.times)
    again = wgocp.simulate(problem, results.controls)
    assert again.cost == pytest.approx(solution.cost, rel=1e-9)
    assert again.evaluate([[0.3, 0.4]]) == pytest.approx(np.array(summary["probes"]), abs=1e-9)
    assert (
        len(
            {
                each.get("timestep")
                for each in ElementTree.parse(folder / "solution.pvd").iter("DataSet")
            }
        )
        == 4
    )
    rows = list(csv.DictReader((folder / "schedule.csv").read_text("utf-8-sig").splitlines()))
    assert float(rows[-1]["probe 2"]) == pytest.approx(summary["probes"][0][1])


@pytest.mark.parallel
def test_a_nonlinear_mass_is_conserved():
    """d/dt (y + y³) = u everywhere, so the cheapest way to y = 1 is u = 2 throughout."""
    own = Poisson(square(2), ("P", 1))
    u = own.number(0)
    problem = own.problem(
        own.laplace - u * own.v * dx,
        u**2 * dx(own.mesh),
        controls={"u": u},
        bcs=[],
        time=Time(1, 4),
        mass=(own.y + own.y**3) * own.v * dx,
        constraints=Constraint(own.y * dx, lower=1, at=1, name="end"),
    )
    solution = wgocp.solve(problem)
    assert solution.controls["u"] == pytest.approx([2] * 4, rel=1e-7)
    assert solution.constraints["end"]["sensitivity"] == pytest.approx(16, rel=1e-6)
    assert solution.constraints["end"]["time"] == 1


def timed(own, source, **more):
    F = own.F - source * own.v * dx
    return own.problem(F, bcs=[], time=Time(1, 4), mass=own.y * own.v * dx, **more)


def test_a_load_that_switches_at_the_end_of_a_step_is_exact():
    own = Poisson(square(2), ("P", 1))
    problem = timed(own, ufl.conditional(Clock(own.mesh) < 0.5, 2, 0))
    assert wgocp.simulate(problem, {"u": 0}).evaluate([[0.3, 0.3]]) == pytest.approx(1, rel=1e-12)
    assert wgocp.simulate(problem, {"u": lambda x, t: t}).evaluate([[0, 0]]) == pytest.approx(1.5)


@pytest.mark.parallel
def test_a_pulse_between_the_stages_delivers_its_heat_or_draws_a_warning():
    own = Poisson(square(2), ("P", 1))
    pulse = ufl.conditional(abs(Clock(own.mesh) - 0.4) < 0.01, 2, 0)
    simulation = wgocp.simulate(timed(own, pulse, cost=pulse * own.u * dx), {"u": 3})
    assert simulation.evaluate([[0.3, 0.3]]) == pytest.approx(3.04, rel=1e-9)
    assert simulation.cost == pytest.approx(0.12, rel=1e-8)
    with pytest.warns(wgocp.AccuracyWarning, match="F varies too fast.* 0.25 and 0.5"):
        wgocp.solve(timed(own, pulse * own.u))


def test_bounds_may_move():
    own = Poisson(square(2), ("P", 1))
    for cap in (lambda x, t: t / 2, Clock(own.mesh) / 2):
        solution = wgocp.solve(timed(own, own.number(0), constraints=Constraint(own.y, upper=cap)))
        assert [total(y * dx) for y in solution.states] == pytest.approx(
            solution.times / 2, abs=1e-8
        )


def test_a_state_that_would_be_taken_for_the_initial_one_draws_a_warning():
    own = Poisson(square(2), ("P", 1))
    own.y.x.array[:] = 300
    with pytest.warns(UserWarning, match="pass it as initial"):
        wgocp.simulate(timed(own, own.number(0)), {"u": 0})
