"""A few controls in time on their small model, and solves from a new initial state."""

from dataclasses import replace

import numpy as np
import pytest

import wgocp
from support.tuned import tuned
from wgocp import Bounds, Control, ControlProblem, ConvectionDiffusion, Time, Tracking
from wgocp.core.arrays import max_norm
from wgocp.optimize.projected import model

SMALL_MODEL = (("state-adjoint", "reduced-dense", "direct"),)
by_sweeps = tuned(thresholds={"few_in_time": 0})


def heaters(steps=12, size=(1, 1), cells=(10, 10), zero=0.0, **changes):
    mesh = wgocp.rectangle([[0, 0], size], cells)
    discs = [wgocp.Disc(np.multiply(c, size), 0.2 * min(size)) for c in ([0.3, 0.3], [0.7, 0.6])]
    settings = {
        "beta": 1e-5,
        "tracking": Tracking("all", zero + 1),
        "bounds": Bounds(upper=zero + 1.1),
        "boundary": wgocp.Robin("all", 5, zero),
        "controls": [Control(region=each, uniform=True, lower=0, upper=200) for each in discs],
        "time": Time(0.3, steps, zero),
    }
    return ControlProblem(mesh, **settings | changes)


def with_state(make, **changes):
    problem = heaters(**changes)
    return replace(problem, equation=make(wgocp.State(problem.mesh)))


WALL = Control(dirichlet=lambda x: x[0] == 0, uniform=True, lower=0, upper=3)
CASES = {
    "plain": heaters,
    "kelvin": lambda: heaters(zero=293.15),
    "stretched": lambda: heaters(size=(1, 0.25), cells=(4, 30)),
    "many blocks": lambda: heaters(150, cells=(4, 4)),
    "convection": lambda: heaters(equation=ConvectionDiffusion(convection=[8, -3])),
    "contrast": lambda: heaters(
        equation=ConvectionDiffusion(
            lambda x: np.where(x[0] < 0.5, 1e3, 1), capacity=lambda x: np.where(x[1] < 0.5, 1e-3, 1)
        )
    ),
    "a wall, short steps": lambda: heaters(controls=WALL, time=Time(3e-3, 12), beta=1e-3),
    "varying": lambda: heaters(equation=ConvectionDiffusion(lambda x, t: 1 + 9 * t * x[0])),
    "nonlinear": lambda: with_state(lambda y: ConvectionDiffusion(1 + y**2 / 2)),
}


def schedule(solution):
    return np.array(list(solution.controls.values()))


def distance(comm, first, second):
    pairs = zip(first.states, second.states, strict=True)
    return max(max_norm(comm, a.x.array - b.x.array) for a, b in pairs)


@pytest.mark.parametrize("case", CASES)
def test_it_gives_what_the_sweeps_give_and_the_true_state(comm, case):
    problem = CASES[case]()
    solution = wgocp.Solver(problem).solve(estimate=False)
    other = by_sweeps(problem, tolerance=1e-10)
    assert solution.route == SMALL_MODEL
    assert solution.cost == pytest.approx(other.cost, 1e-8)
    assert schedule(solution) == pytest.approx(schedule(other), abs=1e-4 * schedule(other).max())
    assert distance(comm, solution, wgocp.simulate(problem, solution.controls)) < 3e-8
    assert solution.outer_iterations == 2 or case in ("varying", "nonlinear", "contrast")


def test_true_sweeps_correct_a_poor_model():
    problem = heaters()
    poor = tuned(projection={"accuracy": 1e-3})(problem)
    assert poor.route == SMALL_MODEL and poor.outer_iterations > 2
    assert schedule(poor) == pytest.approx(schedule(wgocp.solve(problem)), abs=1e-5)


def test_the_sweeps_take_over_from_a_model_that_grows_too_large():
    solution = tuned(projection={"max_krylov": 4})(heaters())
    assert [each.linear_solver for each in solution.route] == ["direct", "riccati"]
    assert solution.cost == pytest.approx(wgocp.solve(heaters()).cost, 1e-7)


@pytest.mark.parallel
def test_controls_that_reach_no_node_stay_off():
    problem = heaters(3, cells=(1, 1), boundary=())
    assert not schedule(wgocp.solve(problem, degree=1)).any()


def restarted(problem, initial, **changes):
    return replace(problem, time=replace(problem.time, initial=initial), **changes)


LOOPS = {
    **{name: CASES[name] for name in ("kelvin", "nonlinear")},
    "a field": lambda: heaters(4, controls=Control(region="all", lower=0, upper=20)),
    "tracked at zero": lambda: heaters(tracking=Tracking("all", 1, at=[0, 0.1, 0.3])),
}


@pytest.mark.parametrize("case", LOOPS)
def test_a_new_initial_state_gives_what_a_new_solver_gives(comm, case):
    problem = LOOPS[case]()
    solver = wgocp.Solver(problem)
    solution = solver.solve(estimate=False)
    for passed in (1, 3):
        initial = solution.states[passed]
        solver.update(initial=initial)
        solution = solver.solve(estimate=False)
        fresh = wgocp.Solver(restarted(problem, initial)).solve(estimate=False)
        assert solution.costs == pytest.approx(fresh.costs, 1e-5)
        assert solution.history[-1].cost == pytest.approx(fresh.cost, 1e-6)
        assert distance(comm, solution, fresh) < 1e-4
        assert solution.problem.time.initial is initial


def test_a_loop_keeps_its_basis_and_copies_the_state_that_it_is_given(monkeypatch):
    problem = heaters()
    solver = wgocp.Solver(problem)
    state = solver.solve().states[2]
    expected = wgocp.solve(restarted(problem, state))
    monkeypatch.delattr(model, "response_basis")
    solver.update(initial=state)
    state.x.array[:] = 0
    again = solver.solve()
    assert again.cost == pytest.approx(expected.cost, 1e-10)
    assert again.estimated_error == pytest.approx(expected.estimated_error, 1e-4)


def test_controls_that_are_split_for_an_l1_cost_keep_their_basis_too(monkeypatch):
    problem = heaters(controls=Control(region="all", uniform=True, l1=1e-3))
    expected = wgocp.Solver(problem).solve(1e-3, estimate=False)
    solver = wgocp.Solver(problem)
    solver.solve(estimate=False)
    monkeypatch.delattr(model, "response_basis")
    assert solver.solve(1e-3, estimate=False).cost == pytest.approx(expected.cost, 1e-9)


def test_a_vertex_counts_as_active_if_it_lies_on_each_bound_once():
    target = Tracking("all", lambda x, t: np.where(t < 0.51, 9, -9) + 0 * x[0])
    data = {"tracking": target, "bounds": Bounds(-1, 1), "boundary": wgocp.Neumann("all", 0)}
    source = Control(region="all", uniform=True)
    problem = heaters(cells=(2, 2), controls=source, time=Time(1, 2), **data)
    solution = wgocp.Solver(problem).solve(estimate=False)
    assert solution.active == 9


def test_a_new_initial_state_goes_with_other_changes_and_a_bad_one_changes_nothing():
    problem = heaters()
    solver = wgocp.Solver(problem, tolerance="auto")
    first = solver.solve()
    with pytest.raises(wgocp.InputError, match="The initial state"):
        solver.update(initial=lambda x: np.nan * x[0])
    assert solver.solve().cost == pytest.approx(first.cost, 1e-10)
    cap = Bounds(upper=0.9)
    solver.update(initial=0.25, bounds=cap)
    assert solver.solve().cost == pytest.approx(
        wgocp.solve(restarted(problem, 0.25, bounds=cap)).cost
    )


def test_a_steady_problem_has_no_initial_state():
    with pytest.raises(wgocp.InputError, match="no initial state"):
        wgocp.Solver(heaters(time=None)).update(initial=1.0)
