"""The state–adjoint method: closed forms with active bounds, its two solvers, infeasibility."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from petsc4py import PETSc

import wgocp
from support.conforming import distance, true_state
from support.grids import cube, square
from support.known import bump
from support.problems import clipped, extremes, projected, total, unclipped, wide_contact
from support.reference import assert_converges, difference, error, gather
from support.tuned import tuned
from support.warned import coarse_mesh, overshoot
from wgocp import Bounds, ControlProblem, Tracking
from wgocp.optimize.interior.barrier import Barrier
from wgocp.optimize.interior.simultaneous import SimultaneousIterate

METHOD = wgocp.StateAdjoint()
SOLVERS = ("direct", "multigrid")
HEATER = {
    "tracking": Tracking("all", 1),
    "bounds": Bounds(upper=0.5),
    "control_bounds": Bounds(0, 15),
}


def solve(problem, **options):
    return wgocp.solve(problem, method=METHOD, **options)


def test_rates_with_bounds_on_the_control():
    both = [solve(projected(square(n))) for n in (16, 32)]
    beta = both[0].problem.beta
    assert_converges([error(s.state, bump) for s in both], 1.7, 2.4, 2e-3)
    assert_converges([error(s.control, clipped) for s in both], 0.8, 1.2, 0.1)
    of_adjoint = [error(s.adjoint, lambda x: -beta * unclipped(x)) for s in both]
    assert_converges(of_adjoint, 1.7, 3.2, 1e-3)
    assert extremes(both[1].control) == (0, 8) and both[1].active_controls > 0.7 * 2 * 32**2


def test_rates_with_a_plateau_on_the_bound():
    """The state depends on s = max(0, 3|x − ½| − ½) alone, and lies on the bound where s = 0."""
    beta = 1e-3

    def s(x):
        return np.maximum(0, 3 * abs(x[0] - 0.5) - 0.5)

    def state(x):  # The term in s⁴ makes the control vanish at the ends.
        return 1 - 2 * s(x) ** 3 + s(x) ** 4

    def control(x):
        return 9 * 12 * (s(x) - s(x) ** 2)

    problem = {
        "tracking": Tracking("all", lambda x: state(x) + np.where(s(x) > 0, beta * 81 * 24, 0.5)),
        "bounds": Bounds(upper=1),
        "boundary": wgocp.Neumann(lambda x: x[1] % 1 == 0),
    }
    both = [solve(ControlProblem(square(n), beta=beta, **problem)) for n in (12, 24)]
    assert_converges([error(each.state, state) for each in both], 1.7, 3.3, 2e-3)
    assert_converges([error(each.control, control) for each in both], 0.8, 1.3, 0.15)
    cost = (0.5**2 / 3 + 2 / 3 * (beta * 81 * 24) ** 2 + beta * 2 / 3 * 108**2 / 30) / 2
    assert_converges([abs(each.cost / cost - 1) for each in both], 1.7, 2.3, 2e-3)
    assert total(both[1].multiplier) == pytest.approx(-0.5 / 3 - 2 * beta * 27 * 12, rel=0.02)


@pytest.mark.parametrize("preconditioner", SOLVERS)
@pytest.mark.parametrize(("grid", "n"), [(square, 12), (cube, 4)])
@coarse_mesh
def test_the_result_meets_the_optimality_conditions(grid, n, preconditioner):
    solution = solve(wide_contact(grid(n), **HEATER), preconditioner=preconditioner)
    assert solution.method == "state-adjoint" and solution.kkt_residual <= 1e-8
    assert distance(true_state(solution), solution.state) < 1e-7
    assert extremes(solution.state)[1] == 0.5  # At all nodes, and not only at the vertices.
    assert extremes(solution.multiplier)[1] == 0 > total(solution.multiplier)
    weights = [0, 0, 0, *[1 / 3] * 3] if grid is square else [*[-1 / 20] * 4, *[1 / 5] * 6]
    projected = (-gather(solution.adjoint)[1] @ weights / 1e-4).clip(0, 15)
    assert gather(solution.control)[1].ravel() == pytest.approx(projected, abs=15e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("preconditioner", SOLVERS)
def test_any_number_of_ranks_gives_the_same(preconditioner):
    alone = solve(wide_contact(square(16, MPI.COMM_SELF), **HEATER))
    shared = solve(wide_contact(square(16), **HEATER), preconditioner=preconditioner)
    points = np.random.default_rng(0).uniform(size=(20, 2))
    assert shared.cost == pytest.approx(alone.cost, rel=1e-8)
    assert shared.evaluate(points) == pytest.approx(alone.evaluate(points), abs=1e-7)


@coarse_mesh
def test_large_3d_problems_are_not_factored():
    """The cube has several subdomains on its plateau, and aggregates below its P1 level."""
    problem = wide_contact(cube(6), bounds=Bounds(upper=0.02))
    expected = solve(problem)
    small = {"subdomain_nodes": 150, "coarsest_nodes": 30}
    solution = tuned(thresholds={"large_in_3d": 1000}, coupled=small)(problem, METHOD)
    assert solution.route == (("state-adjoint", "interior-point", "multigrid"),)
    assert difference(solution.state, expected.state) < 1e-6
    assert solution.linear_iterations < 30 * solution.outer_iterations


@pytest.mark.slow
@pytest.mark.parametrize(
    ("whole", "slow", "most"), [(0, 4, 30), (50_000, 4, 20), (50_000, np.inf, 30)]
)
def test_subdomains_widen_where_gmres_is_slow_or_fails(whole, slow, most):
    """With subdomains that stay this small, it does not converge."""
    problem = wide_contact(square(24), **HEATER)
    # If poor steps were taken before one fails, rounding would decide how many.
    gmres = {"slow_iterations": slow, "max_iterations": 25, "useless_error": 0.01}
    cramped = tuned(gmres=gmres, coupled={"subdomain_nodes": 20, "whole_zone_nodes": whole})
    solution = cramped(problem, METHOD, preconditioner="multigrid")
    assert solution.linear_iterations < most * solution.outer_iterations
    assert difference(solution.state, solve(problem).state) < 1e-6


@pytest.mark.serial
def test_a_centrality_corrector_saves_steps_on_a_plateau():
    problem = wide_contact(square(32), **HEATER)
    centred = solve(problem)
    plain = tuned(interior_point={"corrector_up_to": 0})(problem, METHOD)
    assert centred.outer_iterations < 0.9 * plain.outer_iterations
    assert centred.cost == pytest.approx(plain.cost, rel=1e-10)


def test_short_steps_at_the_level_of_rounding_do_not_start_the_path_again(monkeypatch):
    """Large meshes end so: with a tiny gap, and a bound that is passed in the last digits."""
    corrector, violation, gaps = Barrier.corrector, SimultaneousIterate.violation, []

    def faltering(barrier, *arguments):
        direction = corrector(barrier, *arguments)
        gaps.append(barrier.gap())
        is_short = 1 <= sum(gap < 1e-7 for gap in gaps) <= 3
        return direction._replace(length=direction.length / 20) if is_short else direction

    monkeypatch.setattr(Barrier, "corrector", faltering)
    monkeypatch.setattr(SimultaneousIterate, "violation", lambda point: violation(point) + 1e-13)
    assert solve(wide_contact(square(12), **HEATER)).converged
    assert sum(gap < 1e-7 for gap in gaps) > 3
    assert max(gaps[4:]) < gaps[0]


@coarse_mesh
@overshoot
def test_a_factorisation_takes_over_from_multigrid(comm, capsys):
    problem = wide_contact(cube(3))
    expected = solve(problem)
    stalling = tuned(thresholds={"large_in_3d": 10}, gmres={"max_iterations": 1})
    solution = stalling(problem, METHOD, progress=True)
    assert solution.cost == pytest.approx(expected.cost, rel=1e-10)
    assert [each.linear_solver for each in solution.route] == ["multigrid", "direct"]
    assert comm.allreduce(capsys.readouterr().err.count("Changing to a factorisation")) == 1
    with pytest.raises(wgocp.ConvergenceError, match='use the preconditioner "direct"'):
        stalling(problem, METHOD, preconditioner="multigrid")


@pytest.mark.parametrize("preconditioner", SOLVERS)
@coarse_mesh
def test_options_reach_tao_and_the_krylov_solver(preconditioner, folder, comm):
    problem = wide_contact(square(8))
    options = {name: f"ascii:{folder / name}::append" for name in ("tao_monitor", "ksp_view")}
    solution = solve(
        problem,
        preconditioner=preconditioner,
        petsc_options=options | {"ksp_type": "bcgs"},
        petsc_options_prefix="heat_",
    )
    comm.barrier()
    assert (folder / "tao_monitor").read_text().count("TAO,") == solution.outer_iterations
    assert "type: bcgs" in (folder / "ksp_view").read_text()
    assert difference(solution.state, solve(problem).state) < 1e-6
    assert not PETSc.Options().hasName("heat_ksp_type")
    with pytest.raises(wgocp.ConvergenceError, match="No convergence after 3") as caught:
        solve(problem, preconditioner=preconditioner, petsc_options={"tao_max_it": 3})
    assert not caught.value.solution.converged


@pytest.mark.serial
@pytest.mark.parametrize("preconditioner", SOLVERS)
@pytest.mark.parametrize("upper", [1, np.inf])
def test_infeasibility_is_decided_on_both_sides_of_the_limit(preconditioner, upper):
    """The control u = 1 gives the torsion function, which peaks at 0.0737."""

    def attempt(height):
        def needs(x):
            return height - 3 * ((x[:2] - 0.5) ** 2).sum(axis=0)

        limits = {"bounds": Bounds(lower=needs), "control_bounds": Bounds(0, 1)}
        if upper == np.inf:
            limits = {"bounds": Bounds(upper=2 * 0.0737 - height), "control_bounds": Bounds(1)}
        return solve(wide_contact(square(12), beta=1e-2, **limits), preconditioner=preconditioner)

    assert attempt(0.073).converged
    with pytest.raises(wgocp.InfeasibleError, match=r"by 0.000\d+ or more.* at \(0.5, 0.5\)"):
        attempt(0.0744)


def test_a_level_that_only_a_bound_sets():
    """Everything is insulated, and the control has to carry off the source."""
    problem = ControlProblem(
        square(6),
        beta=1,
        equation=wgocp.Equation(source=2),
        boundary=wgocp.Neumann("all"),
        bounds=Bounds(lower=3),
    )
    with pytest.warns(wgocp.AccuracyWarning, match="may not be unique"):
        solution = solve(problem)
    assert extremes(solution.control) == pytest.approx((-2, -2), abs=1e-6)
    assert extremes(solution.state)[0] >= 3


@pytest.mark.parametrize("preconditioner", SOLVERS)
def test_an_extra_cost_may_tie_the_control_to_the_state(preconditioner):
    """The bump has u = 2π² y, so it costs nothing."""

    def tie(y, u):
        return 1e-3 * (u - 2 * np.pi**2 * y) ** 2 * ufl.dx

    problem = ControlProblem(square(16), beta=1e-12, tracking=Tracking("all", bump), extra_cost=tie)
    assert error(solve(problem, preconditioner=preconditioner).state, bump) < 5e-3


@pytest.mark.parametrize("method", [None, METHOD], ids=["default", "state-adjoint"])
@pytest.mark.parametrize(
    "concave", [lambda y, u: -9 * y**2 * ufl.dx, lambda y, u: -(u**2) * ufl.dx]
)
def test_a_cost_without_a_minimum_is_refused(concave, method):
    with pytest.raises(wgocp.InputError, match="not convex"):
        wgocp.solve(wide_contact(square(6), extra_cost=concave), method=method)


def test_a_plate_is_refused():
    with pytest.raises(wgocp.InputError, match="has no plates"):
        solve(wgocp.BiharmonicProblem(square(2), load=1.0))
