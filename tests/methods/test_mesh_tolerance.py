"""The tolerance "auto" against the default one, against simulations and against exact solutions."""

from dataclasses import replace

import numpy as np
import pytest
import ufl

import wgocp
from support import plateau, random_problems
from support.warned import coarse_mesh, long_steps
from wgocp import Bounds, Constraint, Control, ControlProblem, StateAdjoint, Time, Tracking
from wgocp.adaptivity import mesh_tolerance
from wgocp.core.arrays import global_max, global_min, global_sum, max_norm
from wgocp.fem.limits.watch import Watch
from wgocp.geometry.evaluate import evaluate_at_points

PATCH = wgocp.Polygon([[0.125, 0.25], [0.375, 0.25], [0.375, 0.75], [0.125, 0.75]])


def square(n):
    return wgocp.rectangle([[0, 0], [1, 1]], [n, n])


def heater(mesh, zero=0.0):
    """Both kinds of bounds bind, on a plateau."""
    return ControlProblem(
        mesh,
        beta=1e-4,
        tracking=Tracking("all", zero + 1),
        bounds=Bounds(upper=zero + 0.5),
        control_bounds=Bounds(0, 15),
        boundary=wgocp.Dirichlet("all", zero),
    )


def wall():
    return ControlProblem(
        wgocp.box([[0, 0, 0], [1, 1, 1]], [7, 7, 7]),
        beta=1e-4,
        tracking=Tracking("all", 1),
        bounds=Bounds(upper=1.5),
        boundary=wgocp.Robin("all", 2),
        controls=Control(flux=lambda x: x[0] == 0, lower=0, upper=20),
    )


def patch(**own):
    control = Control(region=PATCH, lower=0, upper=400, **own)
    return replace(
        heater(square(16)), beta=1e-5, control_bounds=Bounds(), controls=control, time=Time(0.3, 6)
    )


def cubic():
    mesh = square(12)
    source = -20 * wgocp.State(mesh) ** 3
    return replace(heater(mesh), equation=wgocp.ConvectionDiffusion(source=source))


def steep():
    limit = Constraint(lambda y, u: ufl.sqrt(ufl.grad(y) ** 2), upper=2.5)
    return replace(heater(square(10)), constraints=[limit])


CONFORMING = {
    "factored": lambda: heater(square(16)),
    "in kelvin": lambda: heater(square(16), 293.15),
    "on a disc": lambda: heater(wgocp.disc([0.5, 0.5], 0.6, 0.08)),
    "multigrid": wall,
    "in time": patch,
    "with a budget": lambda: patch(budget=3),
    "nonlinear": cubic,
    "with tangents": steep,
}


def values(functions):
    """The owned values of a function, or of one for each step."""
    functions = functions if isinstance(functions, tuple) else [functions]
    return np.array([f.x.array[: f.function_space.dofmap.index_map.size_local] for f in functions])


def control_error(comm, rough, exact):
    (u,), (v,) = (map(values, each.controls.values()) for each in (rough, exact))
    return np.sqrt(global_sum(comm, (u - v) ** 2) / global_sum(comm, v**2))


@pytest.mark.parametrize("case", CONFORMING)
@coarse_mesh
def test_a_rough_control_is_near_keeps_its_bounds_and_gives_its_state(comm, case):
    problem = CONFORMING[case]()
    rough, exact = (
        wgocp.solve(problem, method=StateAdjoint(), tolerance=t) for t in ("auto", 1e-8)
    )
    assert rough.converged and rough.kkt_residual > 1e-8
    assert control_error(comm, rough, exact) < exact.estimated_error["control"] / 10

    (u,) = map(values, rough.controls.values())
    (control,) = problem.controls or [problem.control_bounds]
    assert global_min(comm, u) == 0 or case == "multigrid"
    assert global_min(comm, u) >= 0 and global_max(comm, u) <= control.upper

    simulation = wgocp.simulate(problem, rough.controls)
    y, true = (values(each.states or each.state) for each in (rough, simulation))
    extent = global_max(comm, true) - global_min(comm, true)
    assert max_norm(comm, y - true) < (1e-6 if case == "nonlinear" else 1e-9) * extent
    assert global_max(comm, true) <= problem.bounds.upper + 1e-4 * extent
    assert rough.constraints["bounds"]["miss"] == 0
    for figures in rough.constraints.values():
        assert figures["miss"] <= 1e-4 * abs(figures["value"])
    expected = exact.constraints["bounds"]["sensitivity"]
    assert rough.constraints["bounds"]["sensitivity"] == pytest.approx(expected, 0.15, 1e-9)


@pytest.mark.parametrize("mesh", [lambda: square(48), lambda: square(56)], ids=["48", "56"])
def test_weak_galerkin_bounds_the_control_without_a_factorisation(comm, mesh):
    problem = heater(mesh(), 293.15)
    rough, exact = (wgocp.solve(problem, tolerance=each) for each in ("auto", 1e-8))
    assert rough.route == (("weak-galerkin", "mild-penalty", "multigrid"),)
    assert control_error(comm, rough, exact) < exact.estimated_error["control"] / 10
    u = values(rough.control)
    assert (global_min(comm, u), global_max(comm, u)) == (0, 15)
    assert rough.constraints["bounds"]["miss"] <= 1e-4 * 0.5
    assert rough.active == pytest.approx(exact.active, 0.05)


def test_weak_galerkin_saves_cycles_under_a_cap_alone(comm):
    problem = replace(heater(square(48)), control_bounds=Bounds())
    rough, exact = (wgocp.solve(problem, tolerance=each) for each in ("auto", 1e-8))
    assert rough.linear_iterations < 0.6 * exact.linear_iterations
    assert control_error(comm, rough, exact) < exact.estimated_error["control"] / 10


def test_a_control_that_has_to_balance_an_insulated_part_does_so_exactly():
    problem = replace(
        heater(square(12)),
        boundary=wgocp.Neumann("all", -1),
        tracking=Tracking("all", lambda x: x[0]),
        control_bounds=Bounds(),
        controls=Control(name="source", region="all", lower=0, upper=15),
    )
    solution = wgocp.solve(problem, tolerance="auto")
    assert solution._figures["source"]["total"] == pytest.approx(4, 1e-7)


def test_bounds_that_conflict_are_still_proved_to():
    problem = replace(heater(square(24)), control_bounds=Bounds(10, 15))
    with pytest.raises(wgocp.InfeasibleError):
        wgocp.solve(problem, tolerance="auto")


@pytest.mark.parametrize("estimate", [True, False])
def test_a_mesh_that_is_better_than_expected_gets_a_better_solve(comm, monkeypatch, estimate):
    monkeypatch.setattr(mesh_tolerance, "_expected", lambda model: np.inf)
    monkeypatch.setattr(mesh_tolerance, "_LOOSEST", 10.0)
    problem = heater(square(16))
    rough = wgocp.Solver(problem, method=StateAdjoint(), tolerance="auto").solve(estimate=estimate)
    exact = wgocp.solve(problem, method=StateAdjoint())
    assert control_error(comm, rough, exact) < exact.estimated_error["control"] / 10
    assert np.isnan(rough.estimated_error["control"]) != estimate


def test_the_control_of_a_wide_plateau_converges_to_the_exact_one():
    x = np.random.default_rng(0).random((2000, 2))
    errors = []
    for n in (9, 18):
        solution = wgocp.Solver(plateau.problem(n, n), tolerance="auto").solve(estimate=False)
        (steps,) = solution.controls.values()
        u = np.array([evaluate_at_points(each, x) for each in steps])
        true = np.array([plateau.control(x.T, np.array((k + 0.5) / n)) for k in range(n)])
        errors.append(np.linalg.norm(u - true) / np.linalg.norm(true))
    assert errors[1] < min(0.6 * errors[0], 0.2)
    assert solution.cost == pytest.approx(plateau.COST, 0.02)


@pytest.mark.serial
@pytest.mark.parametrize("seed", [6002, 6008, 6017, 6029, 6033, 6037, 6043, 6044])
@coarse_mesh
@long_steps
def test_random_problems_are_solved_to_a_tenth_of_their_error(seed):
    """The seeds are of problems that go to an iteration, which can stop early."""
    s = random_problems.draw(seed)
    problem = random_problems.build(s)
    rough, exact = (wgocp.solve(problem, degree=s.degree, tolerance=t) for t in ("auto", 1e-8))
    samples = (random_problems.sample(s, each) for each in (rough, exact))
    error = random_problems.true_errors(*samples)["control"]
    assert 0 < error < exact.estimated_error["control"] / 10


@pytest.mark.parametrize(("excess", "miss"), [(3e-5, 0), (2e-4, 2e-4)])
def test_a_bound_counts_as_missed_only_past_what_is_allowed(comm, excess, miss):
    watch = Watch(comm, allowed=1e-4)
    watch.see(np.array([1 + excess]), np.array([[0.0], [1.0]]), None, swing=1.0)
    figures = watch.summary(None, None)[0]
    assert (figures["value"], figures["miss"]) == pytest.approx((1 + excess, miss))


def test_another_word_is_refused():
    with pytest.raises(wgocp.InputError, match="positive, finite number or \"auto\", not 'rough'"):
        wgocp.solve(heater(square(4)), tolerance="rough")
