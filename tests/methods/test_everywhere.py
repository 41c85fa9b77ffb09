"""Bounds that hold between the nodes and within the steps, and those that a state starts on."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

import wgocp
from support.grids import cube, left, right, square
from support.problems import extremes, wide_contact
from support.two_settings import PAD, two_settings
from support.warned import coarse_mesh, inexact_elimination, long_steps, overshoot
from wgocp import Bounds, Control, ControlProblem, Neumann, Time, Tracking
from wgocp.geometry.evaluate import evaluate_at_points

POINTS = np.random.default_rng(0).random((40_000, 3))


def everywhere(problem):
    return replace(problem, bounds=replace(problem.bounds, everywhere=True))


def passed(states, cap):
    """How far some states pass a cap at random points, over their range."""
    x = POINTS[:, : states[0].function_space.mesh.geometry.dim]
    values = np.array([evaluate_at_points(each, x) for each in states])
    return (values.max() - cap) / np.ptp(values)


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [3, 4])
def test_a_setting_is_right_once_the_bound_holds_at_the_true_peak(degree):
    at_nodes = wgocp.solve(two_settings(8), degree=degree)
    solution = wgocp.solve(everywhere(two_settings(8)), degree=degree)
    assert abs(at_nodes.controls["pad"] / PAD - 1) > 0.03
    assert solution.controls["pad"] == pytest.approx(PAD, rel=5e-4)
    assert passed([solution.state], 0.8) < 1e-6 < passed([at_nodes.state], 0.8)
    assert solution.active > 0 and extremes(solution.multiplier)[0] < 0


def spiked(mesh, zero=0.0, **changes):
    point = [0.43, 0.58, 0.47][: mesh.mesh.topology.dim]
    data = {"tracking": Tracking(wgocp.Points([point]), zero + 2), "beta": 1e-3}
    walls = wgocp.Dirichlet("all", zero)
    return ControlProblem(mesh, bounds=Bounds(upper=zero + 1), boundary=walls, **data | changes)


PLATE = {"load": 3e2, "bounds": Bounds(upper=0.1)}
STEADY = {
    "plateau": lambda: (wide_contact(square(8)), 0.1, {}),
    "by weak Galerkin": lambda: (wide_contact(square(16)), 0.1, {"method": wgocp.WeakGalerkin()}),
    "bounded control": lambda: (wide_contact(square(8), control_bounds=Bounds(-3, 12)), 0.1, {}),
    "plate": lambda: (wgocp.BiharmonicProblem(square(12), **PLATE), 0.1, {}),
    "spike in kelvin": lambda: (spiked(square(8), 293.15), 294.15, {}),
    "cube": lambda: (spiked(cube(3), controls=Control(region="all", lower=0)), 1, {}),
    "nonlinear": lambda: (_cubic(square(6)), 1, {"degree": 3}),
}


def _cubic(mesh):
    return spiked(mesh, equation=wgocp.ConvectionDiffusion(source=-5 * wgocp.State(mesh) ** 3))


@pytest.mark.parallel
@pytest.mark.parametrize("name", STEADY)
@coarse_mesh
@overshoot
@inexact_elimination
def test_no_point_passes_a_bound_that_holds_everywhere(name):
    problem, cap, options = STEADY[name]()
    at_nodes = wgocp.solve(problem, **options)
    solution = wgocp.solve(everywhere(problem), **options)
    assert passed([solution.state], cap) < 1e-4 < passed([at_nodes.state], cap)
    assert solution.cost > at_nodes.cost or solution.method != at_nodes.method


def warming(steps, uniform=True, **changes):
    heater = Control(name="u", flux=left, uniform=uniform, lower=0)
    data = {"tracking": Tracking("all", 1), "controls": heater, "boundary": Neumann("all")}
    cap = Bounds(upper=lambda x: np.where(x[0] > 0.2, 0.8, np.inf))
    return ControlProblem(
        square(5), beta=1e-4, time=Time(0.5, steps), **data | {"bounds": cap} | changes
    )


@pytest.mark.parametrize("uniform", [True, False])
@coarse_mesh
@long_steps
@overshoot
def test_they_hold_within_the_steps(uniform):
    def true_overshoot(solution):
        held = {"u": [u for u in solution.controls["u"] for _ in range(8)]}
        return wgocp.simulate(warming(40, uniform), held).overshoot

    problem = warming(5, uniform)
    at_ends = wgocp.solve(problem)
    solution = wgocp.solve(everywhere(problem))
    assert true_overshoot(solution) < 1e-4 < 1e-2 < true_overshoot(at_ends)
    assert solution.overshoot < 1e-4 and at_ends.cost < solution.cost


@pytest.mark.serial
@long_steps
def test_holding_them_within_the_steps_costs_little_more_than_it_must():
    """The reference bounds the responses to each step's heating, after all shorter steps."""

    def states(u):
        run = wgocp.simulate(warming(40), {"u": list(u.repeat(8))})
        points = np.column_stack([np.linspace(0.2, 1, 17), np.full(17, 0.5)])
        return np.concatenate([evaluate_at_points(y, points) for y in run.states])

    def cost(u):
        return wgocp.simulate(warming(5), {"u": list(u)}).cost

    capped = LinearConstraint(np.transpose([states(u) for u in np.eye(5)]), ub=0.8)
    best = minimize(cost, np.full(5, 0.1), bounds=[(0, None)] * 5, constraints=capped, tol=1e-9)
    assert best.fun <= wgocp.solve(everywhere(warming(5))).cost < 1.02 * best.fun


def test_the_undershoot_between_the_nodes_does_not_make_heating_infeasible():
    heater = Control(name="u", region=wgocp.Disc([0.4, 0.45], 0.2), uniform=True, lower=0)
    data = {"beta": 1e-5, "time": Time(0.12, 4), "tracking": Tracking("all", 1), "controls": heater}
    with pytest.warns(wgocp.AccuracyWarning, match="still passes a bound"):
        solution = wgocp.solve(ControlProblem(square(8), bounds=Bounds(0, 1.1, True), **data))
    assert passed(solution.states, 1.1) < 1e-4
    assert max(passed([y], 1.1) for y in solution.states[1:]) > -0.01


@coarse_mesh
def test_a_wall_may_lie_on_the_cap_beside_a_jump():
    """The elements overshoot at such a corner on any mesh, which must not hold the wall back."""
    wall = Control(name="wall", dirichlet=left, uniform=True)
    data = {"beta": 1e-4, "tracking": Tracking("all", 1), "controls": wall}
    problem = ControlProblem(square(8), bounds=Bounds(upper=0.6, everywhere=True), **data)
    assert wgocp.solve(problem, degree=4).controls["wall"] == pytest.approx(0.6, rel=1e-6)


def test_a_solver_forgets_the_peaks_of_other_bounds():
    solver = wgocp.Solver(everywhere(two_settings(4)), degree=3)
    solver.solve()
    solver.update(bounds=Bounds(upper=0.9, everywhere=True))
    assert solver.solve().evaluate(POINTS[:, :2]).max() == pytest.approx(0.9, abs=1e-3)


def test_bounds_that_conflict_only_between_the_nodes_are_infeasible():
    def gap(x):
        return np.where(np.hypot(x[0] - 0.3, x[1] - 0.3) < 0.04, 1.0, -np.inf)

    heater = Control(region="all", uniform=True, lower=0, upper=1)
    problem = ControlProblem(square(4), beta=1, bounds=Bounds(lower=gap), controls=heater)
    with pytest.raises(wgocp.InfeasibleError, match="on this mesh"):
        wgocp.solve(everywhere(problem))


def test_a_file_asks_for_it(write):
    text = "beta = 1\nmesh = { rectangle = [[0, 0], [1, 1]], cells = [2, 2] }\n"
    file = wgocp.read_problem(write("p.toml", text + "bounds = { upper = 1, everywhere = true }"))
    assert file.problem.bounds.everywhere
    with pytest.raises(wgocp.InputError, match="everywhere"):
        wgocp.read_problem(write("p.toml", text + "control_bounds = { everywhere = true }"))
    with pytest.raises(wgocp.InputError, match="everywhere is True or False"):
        Bounds(everywhere="yes")


def _rod(cap):
    """A heater at one end, a cooler beside it, and a cap at the far end, which neither reaches."""

    def strip(a, b):
        return wgocp.Polygon([[a, 0], [b, 0], [b, 0.1], [a, 0.1]])

    return ControlProblem(
        wgocp.rectangle([[0, 0], [1, 0.1]], [40, 2]),
        beta=1e-6,
        time=Time(1, 100, 20),
        boundary=Neumann("all"),
        tracking=Tracking(strip(0, 0.2), 80),
        bounds=Bounds(upper=lambda x: np.where(x[0] > 0.89, cap, np.inf)),
        controls=[
            Control(flux=left, uniform=True, lower=0),
            Control(region=strip(0.2, 0.3), uniform=True, upper=0),
        ],
    )


def test_a_cap_that_the_state_starts_on_holds_far_from_the_controls():
    solution = wgocp.solve(_rod(20))
    assert max(evaluate_at_points(y, [0.9, 0.05])[0] for y in solution.states) < 20 + 1e-5
    assert solution.cost == pytest.approx(wgocp.solve(_rod(20.001)).cost, rel=1e-3)


@coarse_mesh
def test_it_holds_where_a_heater_moves_to():
    def spot(x, t):
        return (abs(x[0] - (0.25 if t < 0.2 else 0.75)) < 0.125) * (abs(x[1] - 0.5) < 0.125)

    problem = ControlProblem(
        square(8),
        beta=1e-4,
        equation=wgocp.ConvectionDiffusion(0.1),
        time=Time(0.4, 4),
        bounds=Bounds(lower=0),
        tracking=Tracking("all", lambda x: 1.0 - 2.0 * (x[0] > 0.5)),
        controls=Control(region="all", uniform=True, profile=spot),
    )
    least, most = np.transpose([extremes(y) for y in wgocp.solve(problem).states])
    assert least.min() > -1e-7 and most.max() > 2


@pytest.mark.parametrize("sink", [0, 1])
@coarse_mesh
@overshoot
def test_a_hot_wall_may_undershoot_and_a_sink_may_not(sink):
    """The control is far from both, and too weak to make up for either."""
    problem = ControlProblem(
        square(8),
        beta=1,
        time=Time(1e-3, 2),
        equation=wgocp.ConvectionDiffusion(source=lambda x: -sink * (x[0] > 0.5)),
        boundary=[Neumann("all"), wgocp.Dirichlet(left, 1)],
        bounds=Bounds(lower=0),
        controls=Control(flux=right, uniform=True, lower=0, upper=1e-3),
    )
    if sink:
        with pytest.raises(wgocp.InfeasibleError):
            wgocp.solve(problem)
    else:
        with pytest.warns(wgocp.AccuracyWarning, match="passes the bound that it starts on"):
            assert wgocp.solve(problem).cost < 1e-12


@pytest.mark.parametrize("holds_everywhere", [False, True])
def test_an_initial_state_outside_the_bounds_has_one_step_to_meet_them(holds_everywhere):
    def problem(initial):
        cooler = Control(name="u", region="all", uniform=True, lower=-2, upper=0)
        bounds = Bounds(upper=1, everywhere=holds_everywhere)
        data = {"boundary": Neumann("all"), "controls": cooler, "time": Time(1, 4, initial)}
        return ControlProblem(square(2), beta=1, bounds=bounds, **data)

    assert wgocp.solve(problem(1.4)).controls["u"] == pytest.approx([-1.6, 0, 0, 0], abs=1e-4)
    with pytest.raises(wgocp.InfeasibleError, match=r"time 0\.25\. The initial state lies outside"):
        wgocp.solve(problem(1.6))
