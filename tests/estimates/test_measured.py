"""Errors that a second solve measures, and verdicts that do not depend on where zero lies."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import wgocp
from support import known, random_problems
from support.grids import left, square
from support.two_settings import PAD, two_settings
from support.warned import coarse_mesh, inexact_elimination, long_steps, overshoot
from wgocp import AccuracyWarning, Bounds, Control, ControlProblem, Time, Tracking
from wgocp.adaptivity import second_solve

pytestmark = pytest.mark.measured


@pytest.mark.parallel
@pytest.mark.parametrize("case", ["plateau", "layer", "plate"])
@coarse_mesh
@overshoot
@inexact_elimination
def test_measured_errors_are_near_the_true_ones(case):
    given = known.CASES[case](8)
    solution = wgocp.solve(given.problem)
    for name, true in known.true_errors(solution, given).items():
        assert 0.7 < solution.estimated_error[name] / true < 2, name
    assert all(type(each) is float for each in solution.estimated_error.values())


@pytest.mark.serial
@pytest.mark.parametrize("seed", [0, 1, 5, 8, 9, 12, 16, 38, 3000])
@coarse_mesh
@long_steps
def test_random_problems_have_one_verdict_in_any_units_and_true_estimates(seed):
    s = random_problems.draw(seed)
    first, twin = (
        wgocp.solve(random_problems.build(s, units), degree=s.degree)
        for units in (random_problems.PLAIN, s.units)
    )
    assert random_problems.verdict(twin) == random_problems.verdict(first)
    assert twin.estimated_error == pytest.approx(first.estimated_error, rel=0.05, abs=1e-6)
    finer = random_problems.build(s, finer=2, shorter=4)
    better = wgocp.Solver(finer, degree=max(s.degree, 5 - s.dim)).solve(estimate=False)
    samples = (random_problems.sample(s, each) for each in (first, better))
    for name, true in random_problems.true_errors(*samples).items():
        assert random_problems.is_near(first.estimated_error[name], true), name


@pytest.mark.parametrize("measured", [False, True])
@coarse_mesh
@overshoot
def test_kelvin_silences_no_warning(measured, monkeypatch):
    if not measured:
        monkeypatch.setattr("wgocp.solver.confirmed", lambda outcome, *_: outcome)
    found = [
        wgocp.solve(
            ControlProblem(
                square(8),
                beta=1e-5,
                boundary=wgocp.Dirichlet("all", zero + 20),
                tracking=Tracking(wgocp.Points([[0.43, 0.58]]), zero + 40),
                bounds=Bounds(upper=zero + 30),
            )
        )
        for zero in (-20, 0, 273.15, 1e5)
    ]
    for each in found:
        assert random_problems.verdict(each) == ["The mesh is too", "The state passes a"]
        assert each.estimated_error == pytest.approx(found[0].estimated_error, rel=1e-3)
    assert "everywhere" in found[0].warnings[1]


def test_newtons_method_sees_no_runaway_in_kelvin():
    def cost(zero):
        mesh = square(6)
        problem = ControlProblem(
            mesh,
            beta=1e-3,
            equation=wgocp.ConvectionDiffusion(1 + 9 * (wgocp.State(mesh) - zero) ** 2),
            boundary=[wgocp.Neumann("all"), wgocp.Dirichlet(left, zero + 0.1)],
            tracking=Tracking(wgocp.Points([[0.76, 0.27], [0.47, 0.56]]), zero + 0.87, 10),
            bounds=Bounds(zero - 0.15, zero + 0.6),
            controls=Control(dirichlet=lambda x: x[0] > 0.99, uniform=True, target=zero),
        )
        return wgocp.solve(problem).cost

    assert cost(293.15) == pytest.approx(cost(0.0), rel=1e-7)


def test_a_false_alarm_is_measured_away_on_a_mesh_of_any_size(monkeypatch):
    """The wall is on the cap exactly. The residuals at its corners are large on any mesh."""
    monkeypatch.setattr(second_solve, "_is_cheap", lambda *_: False)
    wall = Control(name="wall", dirichlet=left, uniform=True)
    data = {"beta": 1e-4, "tracking": Tracking("all", 1), "bounds": Bounds(upper=0.6)}
    solution = wgocp.solve(ControlProblem(square(32), controls=wall, **data))
    assert solution.warnings == () and solution.estimated_error["control"] < 1e-9
    solution = wgocp.solve(ControlProblem(square(4), controls=wall, **data), accuracy=1e-2)
    assert solution.accuracy_reached and solution.controls["wall"] == pytest.approx(0.6)


@pytest.mark.parametrize("accuracy", [1e-3, 1e-5])
def test_a_setting_has_the_accuracy_that_is_claimed(accuracy):
    solution = wgocp.solve(two_settings(8), accuracy=accuracy)
    assert solution.accuracy_reached
    assert solution.controls["pad"] == pytest.approx(PAD, rel=accuracy)


def test_an_accuracy_in_time_refines_the_mesh_and_the_steps():
    """One mode, whose optimality conditions are y′ + λy = u and u′ − λu = (y − 1) / β."""
    beta, end, rate = 1e-2, 0.3, 2 * np.pi**2
    heater = Control(name="u", region="all", uniform=True, profile=known.bump)
    problem = ControlProblem(
        square(2),
        beta=beta,
        time=Time(end, 2),
        tracking=Tracking("all", known.bump),
        controls=heater,
    )
    solution = wgocp.solve(problem, accuracy=0.02)
    values, modes = np.linalg.eig([[-rate, 1], [1 / beta, rate]])
    steady = np.array([1, rate]) / (1 + beta * rate**2)
    factors = np.linalg.solve([modes[0], modes[1] * np.exp(values * end)], -steady)
    t = (np.arange(10_000) + 0.5) / 10_000 * end
    exact = steady[1] + np.exp(np.outer(t, values)) @ (modes[1] * factors)
    steps = solution.problem.time.steps
    held = solution.controls["u"][(t / end * steps).astype(int)]
    assert solution.accuracy_reached and steps > 2 and len(solution.states) == steps + 1
    assert 0.005 < np.linalg.norm(held - exact) / np.linalg.norm(exact) < 0.025
    with pytest.warns(AccuracyWarning, match="short of the accuracy.* all steps together"):
        assert not wgocp.solve(problem, accuracy=1e-3, max_unknowns=5000).accuracy_reached


def test_an_accuracy_that_no_second_solve_confirms_is_not_claimed(monkeypatch):
    def refuse(*_):
        raise wgocp.InputError("A richer space would not fit in memory.")

    monkeypatch.setattr("wgocp.adaptivity.loop.measure", refuse)
    with pytest.warns(AccuracyWarning, match="may be short of"):
        solution = wgocp.solve(known.smooth(8).problem, accuracy=0.1)
    assert not solution.accuracy_reached and "may be short of" in solution.warnings[-1]


@coarse_mesh
def test_a_solve_without_estimates_has_none():
    solver = wgocp.Solver(known.smooth(2).problem)
    bare = solver.solve(estimate=False)
    assert np.isnan(list(bare.estimated_error.values())).all() and bare.warnings == ()
    assert bare.cost == pytest.approx(solver.solve().cost)
    with pytest.raises(wgocp.InputError, match="has to estimate"):
        wgocp.Solver(known.smooth(2).problem, accuracy=0.1).solve(estimate=False)


@pytest.mark.parallel
def test_a_well_that_the_mesh_cannot_resolve_is_named():
    """Its true drawdown, at the centre of a round aquifer, is Q ln(R / r) / 2πT."""
    radius = 0.15
    profile = -1 / (np.pi * radius**2)
    well = Control(name="well", region=wgocp.Disc([0, 0], radius), uniform=True, profile=profile)
    problem = ControlProblem(
        wgocp.disc([0, 0], 1000, 100),
        beta=1e-9,
        equation=wgocp.ConvectionDiffusion(0.01),
        tracking=Tracking("all", -100),
        bounds=Bounds(lower=-8),
        controls=well,
    )
    with pytest.warns(AccuracyWarning, match="does not resolve the control 'well'"):
        solution = wgocp.solve(problem)
    beyond = solution.controls["well"] * np.log(1000 / radius) / (2 * np.pi * 0.01) - 8
    (warning,) = (
        each for each in solution.warnings if "does not resolve the control 'well'" in each
    )
    assert float(warning.split("by about ")[1].split(". ")[0]) == pytest.approx(beyond, rel=0.3)
    assert not any(
        "'well'" in each for each in wgocp.solve(replace(problem, bounds=Bounds())).warnings
    )


@pytest.mark.parallel
def test_a_source_that_falls_between_the_quadrature_points_is_named():
    def dot(x):
        return 1 + x[0] + 1e5 * (np.hypot(x[0] - 0.556, x[1] - 0.536) < 0.002)

    problem = ControlProblem(square(24), beta=1, equation=wgocp.ConvectionDiffusion(source=dot))
    with pytest.warns(AccuracyWarning, match=r"source has a spot at \(0\.5\d*, 0\.5\d*\)"):
        wgocp.Solver(problem)


@pytest.mark.serial
def test_a_warning_on_the_file_stands_in_the_summary(write, folder, clean_environment):
    text = "beta = 1\nmesh = { rectangle = [[0, 0], [1, 1]], cells = [2, 2] }\n"
    path = write("p.toml", text + "solver = { overlap = 2 }")
    subprocess.run(
        [sys.executable, "-m", "wgocp", "solve", path], env=clean_environment, check=True
    )
    (warning,) = json.loads((folder / "p" / "summary.json").read_text())["warnings"]
    assert "makes no use of overlap" in warning


@pytest.mark.slow
def test_an_accuracy_is_not_claimed_on_a_wall_too_coarse_to_show_its_peak():
    s = random_problems.draw(3237)
    found = (wgocp.solve(random_problems.build(s), accuracy=each) for each in (0.03, 0.006))
    samples = (random_problems.sample(s, each) for each in found)
    assert random_problems.true_errors(*samples)["control"] < 0.06


def test_a_state_that_lies_flat_on_its_cap_converges():
    solution = wgocp.solve(random_problems.build(random_problems.draw(3186)))
    assert solution.controls["c0"] == pytest.approx(1) and solution.outer_iterations < 5


@pytest.mark.slow
@pytest.mark.serial
def test_newtons_short_steps_are_not_lost_in_the_noise_of_loose_solves():
    """A field without a cost, in time, which a nonlinear diffusion leaves nearly undetermined."""
    problem = random_problems.build(random_problems.draw(3424))
    solution = wgocp.Solver(problem, degree=4).solve(estimate=False)
    applied = wgocp.simulate(problem, solution.controls, degree=4)
    assert applied.cost == pytest.approx(solution.cost, rel=1e-6)


def test_heaters_without_a_cost_converge_in_time():
    """Near the end their Hessian is all tracking, and rounding spoils Riccati's recursion."""
    problem = random_problems.build(random_problems.draw(3535))
    solution = wgocp.Solver(problem, degree=3).solve(estimate=False)
    applied = wgocp.simulate(problem, solution.controls, degree=3)
    assert applied.cost == pytest.approx(solution.cost, rel=1e-8)
    assert solution.outer_iterations < 25


@pytest.mark.serial
@pytest.mark.parametrize("seed", [3633, pytest.param(4127, marks=pytest.mark.slow)])
def test_the_place_where_a_control_leaves_its_bound_is_not_missed_by_both_solves(seed):
    """One leaves it in a thin layer at the walls, and the other by a jump along a wall."""
    s = random_problems.draw(seed)
    first, better = (wgocp.solve(random_problems.build(s), accuracy=each) for each in (0.03, 0.01))
    samples = (random_problems.sample(s, each) for each in (first, better))
    assert first.accuracy_reached and random_problems.true_errors(*samples)["control"] < 0.045
