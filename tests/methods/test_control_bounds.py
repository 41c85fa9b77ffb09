"""Bounds on the control, alone and with bounds on the state."""

from mpi4py import MPI

import numpy as np
import pytest

import wgocp
from support.grids import cube, square
from support.known import bump
from support.problems import WG, extremes, projected, solve_by_wg, wave, wide_contact
from support.warned import coarse_mesh, inexact_elimination, overshoot

HEATER = {
    "tracking": wgocp.Tracking("all", 1),
    "bounds": wgocp.Bounds(upper=0.5),
    "control_bounds": wgocp.Bounds(0, 12),
    "beta": 1e-3,
}


@pytest.mark.serial
def test_a_projected_solution_is_met_at_second_order():
    points, errors = np.random.default_rng(0).uniform(size=(200, 2)), []
    for n in (16, 32, 64):
        solution = solve_by_wg(projected(square(n)))
        errors.append(abs(solution.evaluate(points) - bump(points.T)).max())
        assert extremes(solution.control) == pytest.approx((0, 8), abs=1e-7)
        assert solution.active_controls > 0.7 * 2 * n**2
    rates = -np.diff(np.log2(errors))
    assert (rates > 1.7).all() and (rates < 2.4).all() and errors[-1] < 3e-3


@pytest.mark.parametrize("preconditioner", ["auto", "multigrid", "schwarz", "two-level-schwarz"])
def test_both_kinds_of_bounds_hold_with_every_preconditioner(preconditioner):
    expected = solve_by_wg(wide_contact(square(24, MPI.COMM_SELF), **HEATER))
    solution = solve_by_wg(wide_contact(square(24), **HEATER), preconditioner=preconditioner)
    assert solution.cost == pytest.approx(expected.cost, rel=1e-8)
    assert solution.active > 0 and extremes(solution.contact) == (0, 1)
    assert extremes(solution.control) == pytest.approx((0, 12), abs=12e-8)


@pytest.mark.slow
@pytest.mark.serial
@coarse_mesh
@inexact_elimination
def test_steps_stay_level_under_refinement():
    for n in (32, 64, 96):
        solution = solve_by_wg(wide_contact(square(n), control_bounds=wgocp.Bounds(-5, 8)))
        assert solution.active_controls > 0.3 * 2 * n**2 and solution.outer_iterations <= 6


@pytest.mark.serial
def test_a_plateau_on_both_kinds_of_bounds_wastes_no_full_steps():
    assert solve_by_wg(wide_contact(square(48), **HEATER)).outer_iterations <= 12


@pytest.mark.serial
@coarse_mesh
def test_a_bounded_control_in_3d_is_not_factored(capsys):
    problem = wide_contact(cube(8), beta=1e-3, control_bounds=wgocp.Bounds(0, 3))
    solution = wgocp.solve(problem, progress=True)
    assert solution.method == "state-adjoint" and solution.active_controls > 0
    log = capsys.readouterr().err
    assert "alerkin" not in log and "factorisation" not in log


@pytest.mark.serial
@pytest.mark.parametrize("beta", [1e-4, 1e-7])
@coarse_mesh
@overshoot
@inexact_elimination
def test_steps_stay_few_where_both_bounds_bind_together(beta):
    for n in (16, 32):
        solution = solve_by_wg(wide_contact(square(n), **{**HEATER, "beta": beta}))
        assert solution.outer_iterations <= 25


def test_equal_bounds_prescribe_the_control():
    problem = wide_contact(
        square(32), beta=1, bounds=wgocp.Bounds(), control_bounds=wgocp.Bounds(1, 1)
    )
    solution = wgocp.solve(problem)
    assert extremes(solution.control) == pytest.approx((1, 1), abs=1e-8)
    assert solution.evaluate([[0.5, 0.5]]) == pytest.approx(0.0736713533, rel=2e-3)


def needs(height):
    """The torsion function, which is the most that u ≤ 1 can reach, peaks at 0.07367."""
    return wgocp.Bounds(lower=lambda x: height - 3 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize(
    "conflict",
    [
        {"bounds": needs(0.3), "control_bounds": wgocp.Bounds(0, 1)},
        {"bounds": needs(0.076), "control_bounds": wgocp.Bounds(upper=1)},
        {"bounds": wgocp.Bounds(upper=0.1), "control_bounds": wgocp.Bounds(lower=2)},
        {"boundary": wgocp.Neumann("all"), "control_bounds": wgocp.Bounds(lower=1)},
    ],
)
@pytest.mark.parametrize("method", [None, WG, wgocp.StateAdjoint()], ids=["auto", "WG", "SA"])
def test_bounds_that_conflict_are_reported(conflict, method):
    with pytest.raises(wgocp.InfeasibleError, match="infeasible"):
        wgocp.solve(wide_contact(square(24), beta=1e-2, **conflict), method=method)


@pytest.mark.serial
def test_bounds_that_leave_a_little_room_are_solved():
    tight = {"bounds": needs(0.07), "control_bounds": wgocp.Bounds(upper=1)}
    problem = wide_contact(square(48), tracking=(), **tight)
    assert wgocp.solve(problem).evaluate([[0.5, 0.5]]) == pytest.approx(0.07, abs=1e-12)


@coarse_mesh
def test_a_state_that_its_control_does_not_bring_about_is_warned_of():
    tracking, limits = wgocp.Tracking("all", wave), wgocp.Bounds(0, 15)
    problem = wgocp.ControlProblem(square(16), beta=1e-7, tracking=tracking, control_bounds=limits)
    with pytest.warns(wgocp.AccuracyWarning, match="Its control gives a state that differs"):
        solve_by_wg(problem)


def test_stock_optimizers_refuse_control_bounds():
    with pytest.raises(wgocp.InputError, match="cannot bound the control"):
        wgocp.solve(wide_contact(square(4), **HEATER), optimizer="tron")
