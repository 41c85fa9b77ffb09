"""New targets and bounds on a `Solver` give what a new solver would."""

from dataclasses import replace

import numpy as np
import pytest
from dolfinx import fem

import wgocp
from support.grids import square
from support.problems import WG, wave, wide_contact
from support.warned import coarse_mesh, inexact_elimination, overshoot
from wgocp import Bounds, Control, Tracking
from wgocp.fem.spaces import Spaces

PROBES = [[0.2, 0.3], [0.5, 0.5], [0.9, 0.85]]
SENSORS = wgocp.Points([[0.3, 0.6], [0.7, 0.2]])
HEATERS = [
    Control(region=wgocp.Disc([0.3, 0.5], 0.2), uniform=True, lower=0, upper=50, name="left"),
    Control(region=wgocp.Disc([0.7, 0.5], 0.2), lower=-9, upper=9, budget=0.3, name="right"),
]


def tracked(field=wave, sensors=(0.0, -0.1)):
    return [Tracking("all", field, name="field"), Tracking(SENSORS, sensors, 0.1, name="sensors")]


def assert_same(solution, fresh):
    assert solution.converged and solution.method == fresh.method
    assert solution.costs == pytest.approx(fresh.costs, rel=1e-6, abs=1e-12)
    assert solution.evaluate(PROBES) == pytest.approx(fresh.evaluate(PROBES), abs=1e-7)
    assert solution.estimated_error == pytest.approx(fresh.estimated_error, rel=0.02)
    assert solution.overshoot == pytest.approx(fresh.overshoot, abs=1e-7)


@pytest.mark.parametrize("method", [None, WG, wgocp.StateAdjoint()], ids=["auto", "WG", "SA"])
@coarse_mesh
@overshoot
@inexact_elimination
def test_a_chain_of_changes_assembles_nothing(method, monkeypatch):
    mesh, near = square(14), lambda x: 1.01 * wave(x)
    changes = [
        ({"targets": {"field": near}}, {"tracking": tracked(near)}),
        ({"bounds": Bounds(upper=0.101)},) * 2,
        ({"targets": {"sensors": [0.3, 0], "field": 1}}, {"tracking": tracked(1, [0.3, 0])}),
        ({"control_bounds": Bounds(0, 6), "bounds": Bounds(-1, lambda x: 0.1 + x[0] / 9)},) * 2,
        ({"control_bounds": Bounds(), "bounds": Bounds()},) * 2,
    ]
    problem, expected = wide_contact(mesh, tracking=tracked()), []
    solver = wgocp.Solver(problem, method=method)
    solver.solve()
    for _, fields in changes:
        expected.append(wgocp.solve(problem := replace(problem, **fields), method=method))
    monkeypatch.setattr(Spaces, "assemble_matrix", None)
    monkeypatch.setattr("wgocp.methods.weak_galerkin.control_cost.SymmetricMatrix", None)
    for (arguments, _), fresh in zip(changes, expected, strict=True):
        solver.update(**arguments)
        assert_same(solution := solver.solve(), fresh)
    assert solution.problem.tracking[0].target == 1 and solution.problem.bounds.upper is None


@pytest.mark.parametrize(("method", "n"), [(WG, 48), (wgocp.StateAdjoint(), 12)], ids=["WG", "SA"])
@coarse_mesh
def test_a_small_change_takes_fewer_steps(method, n):
    solver = wgocp.Solver(wide_contact(square(n)), method=method)
    first = solver.solve()
    solver.update(targets={"tracking 1": lambda x: 1.01 * wave(x)})
    assert solver.solve().linear_iterations < first.linear_iterations


@coarse_mesh
def test_listed_controls_get_their_bounds_by_name():
    problem = wide_contact(square(12), controls=HEATERS, tracking=Tracking("all", 1))
    solver = wgocp.Solver(problem)
    solver.update(control_bounds={"right": Bounds(-8, 8)})  # Before any solve.
    before = solver.solve()
    solver.update(control_bounds={"left": Bounds(0, 1), "right": Bounds(0, lambda x: 1 + x[1])})
    controls = [
        replace(HEATERS[0], upper=1),
        replace(HEATERS[1], lower=0, upper=lambda x: 1 + x[1]),
    ]
    assert_same(after := solver.solve(), wgocp.solve(replace(problem, controls=controls)))
    assert before.controls["left"] > 1 and after.controls["left"] == 1


def test_a_plate_gets_a_new_obstacle():
    plate = wgocp.BiharmonicProblem(square(12), load=100, bounds=Bounds(upper=0.3))
    solver = wgocp.Solver(plate)
    solver.solve()
    solver.update(bounds=Bounds(upper=0.2))
    assert_same(solver.solve(), wgocp.solve(replace(plate, bounds=Bounds(upper=0.2))))


@coarse_mesh
@overshoot
@inexact_elimination
def test_only_what_is_named_is_read_again():
    domain = square(8)
    target, cap = fem.Constant(domain.mesh, 1.0), fem.Constant(domain.mesh, 0.2)
    problem = wide_contact(domain, tracking=Tracking("all", target), bounds=Bounds(upper=cap))
    solver = wgocp.Solver(problem, method=WG)
    target.value, cap.value = 2.0, 0.3
    solver.update(targets={"tracking 1": target})
    expected = replace(problem, bounds=Bounds(upper=0.2))
    assert_same(solver.solve(), wgocp.solve(expected, method=WG))


@pytest.mark.serial
def test_an_accuracy_holds_for_the_new_data():
    solver = wgocp.Solver(wide_contact(square(6)), accuracy=0.2)
    solver.update(bounds=Bounds(upper=0.05))
    fresh = wgocp.solve(wide_contact(square(6), bounds=Bounds(upper=0.05)), accuracy=0.2)
    assert_same(solver.solve(), fresh)


@coarse_mesh
@overshoot
@inexact_elimination
def test_a_refused_change_leaves_the_solver_as_it_was():
    solver = wgocp.Solver(wide_contact(square(8), tracking=tracked()), method=WG)
    before, cap = solver.solve(), Bounds(upper=0.05)
    for arguments, cause in [
        ({"targets": {"feild": 1}}, "No tracking term is called 'feild'. The problem has 'field'"),
        ({"targets": 1}, "targets takes a dictionary"),
        ({"bounds": cap, "targets": {"field": 2, "sensors": [1]}}, "one number for each"),
        ({"bounds": cap, "targets": {"field": np.nan}}, "target of field is NaN"),
        ({"bounds": cap, "control_bounds": Bounds(2, 1)}, "bounds on the control cross"),
        ({"bounds": Bounds(lower=1)}, "exclude the boundary value"),
        ({"bounds": 0.1}, "bounds takes Bounds"),
        ({"control_bounds": {"left": cap}}, "No control is called 'left'"),
        ({"control_bounds": {"control": (0, 1)}}, "takes Bounds for 'control'"),
    ]:
        with pytest.raises(wgocp.InputError, match=cause):
            solver.update(**arguments)
    assert_same(after := solver.solve(), before)
    assert after.problem is before.problem


def test_new_bounds_are_checked_like_the_first():
    free = wide_contact(square(6), beta=0, control_bounds=Bounds(0, 1))
    with pytest.raises(wgocp.InputError, match="Zero is allowed for a control between finite"):
        wgocp.Solver(free).update(control_bounds=Bounds(0))
    solver = wgocp.Solver(wide_contact(square(6), controls=HEATERS))
    with pytest.raises(wgocp.InfeasibleError, match="has a budget"):
        solver.update(control_bounds={"right": Bounds(5, 9)})
    with pytest.raises(wgocp.InputError, match="by the name of each control"):
        solver.update(control_bounds=Bounds(0, 1))
    with pytest.warns(wgocp.AccuracyWarning, match="varies too fast"):
        solver.update(targets={"tracking 1": lambda x: np.sin(300 * x[0]) ** 9})
