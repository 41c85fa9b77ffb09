"""Each of weak Galerkin's solvers reaches the same solution, or says that it did not."""

from mpi4py import MPI

import numpy as np
import pytest
from petsc4py import PETSc

import wgocp
from support.grids import square
from support.problems import WG, solve_by_wg, wave, wide_contact
from support.reference import gather
from support.tuned import tuned
from support.warned import coarse_mesh, inexact_elimination, overshoot
from wgocp.core import jit
from wgocp.fem.spaces import Spaces
from wgocp.optimize.state_only.active_set import Watchdog
from wgocp.optimize.tuning import StateOnlyTuning

PROBES = [[0.2, 0.3], [0.5, 0.5], [0.9, 0.85]]


@pytest.fixture(scope="module")
def problem():
    return wide_contact(square(24))


@pytest.fixture(scope="module")
def expected():
    """The solution by factorisation, which each rank finds on its own."""
    with pytest.warns(wgocp.AccuracyWarning, match="weak-galerkin result is not accurate"):
        return solve_by_wg(wide_contact(square(24, MPI.COMM_SELF)), preconditioner="direct")


def assert_same(solution, expected):
    assert solution.converged and solution.kkt_residual <= 1e-8
    assert solution.cost == pytest.approx(expected.cost, rel=1e-10)
    assert solution.active == expected.active
    assert solution.evaluate(PROBES) == pytest.approx(expected.evaluate(PROBES), abs=1e-8)


@pytest.mark.parametrize(("n", "cost"), [(64, 0.17270611), (128, 0.17269755)])
def test_wide_contact_has_its_reference_cost(n, cost):
    solution = wgocp.solve(wide_contact(square(n)))
    assert solution.cost == pytest.approx(cost, abs=1e-8)
    assert (solution.method, solution.warnings) == ("weak-galerkin", ())


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("optimizer", "preconditioner"),
    [
        *(("auto", name) for name in ("auto", "multigrid", "direct", "schwarz")),
        *((name, "multigrid") for name in ("tron", "gpcg", "bnls", "bntr", "bntl")),
        ("auto", "two-level-schwarz"),
        ("tron", "direct"),
        ("gpcg", "two-level-schwarz"),
    ],
)
@inexact_elimination
def test_every_solver_agrees_with_one_rank(problem, expected, optimizer, preconditioner):
    assert_same(solve_by_wg(problem, optimizer=optimizer, preconditioner=preconditioner), expected)


@pytest.mark.parallel
def test_the_fall_back_reaches_the_same_solution(problem, expected):
    solution = tuned(state_only={"stall_steps": 0, "give_up_steps": 0})(problem, WG)
    optimizers = [each.optimizer for each in solution.route]
    assert optimizers == ["active-set", "interior-point", "augmented-lagrangian"]
    assert solution.outer_iterations > 8  # The interior point method did run.
    assert_same(solution, expected)


@pytest.mark.parallel
def test_the_watchdog_notices_a_cycle_and_nothing_else(comm):
    cycling, shrinking = (Watchdog(comm, StateOnlyTuning()) for _ in range(2))
    for step in range(10):
        cycling.see(np.array([step % 2, 1], np.int8), changes=1)
        shrinking.see(np.array([step % 2, 1], np.int8), changes=10 - step)
    assert cycling.gave_up and not shrinking.stalled


@pytest.mark.parallel
def test_a_factorisation_takes_over_from_a_stalled_multigrid(problem, expected):
    solution = tuned(state_only={"cg_patience": 2})(problem, WG)
    assert [each.linear_solver for each in solution.route] == ["multigrid", "direct"]
    assert solution.history[-1].linear_iterations <= 1
    assert_same(solution, expected)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [
        {"max_iterations": 1},
        {"max_iterations": 1, "optimizer": "gpcg"},
        {"max_iterations": 20, "optimizer": "blmvm"},
        {"petsc_options": {"tao_max_it": 1}},
        {"petsc_options": {"ksp_max_it": 2}, "preconditioner": "multigrid"},
    ],
)
def test_an_unconverged_iterate_is_never_returned(problem, options):
    with pytest.raises(wgocp.ConvergenceError, match="No convergence") as caught:
        solve_by_wg(problem, **options)
    assert not caught.value.solution.converged
    assert caught.value.solution.kkt_residual > 1e-8


@pytest.mark.parallel
@inexact_elimination
def test_a_weak_preconditioner_cannot_fake_convergence(problem, expected):
    solution = solve_by_wg(problem, tolerance=1e-4, petsc_options={"pc_type": "jacobi"})
    assert solution.linear_iterations > 200
    assert solution.evaluate(PROBES) == pytest.approx(expected.evaluate(PROBES), abs=1e-4)


@pytest.mark.parametrize("krylov", ["cg", "bcgs", "gmres", "minres", "richardson", "preonly"])
@inexact_elimination
def test_the_residual_bounds_the_error_with_any_krylov_type(problem, expected, krylov):
    options = {"tolerance": 1e-3, "petsc_options": {"ksp_type": krylov}}
    solution = solve_by_wg(problem, preconditioner="multigrid", **options)
    ours, exact = (gather(s.control)[1] for s in (solution, solve_by_wg(problem)))
    assert np.linalg.norm(ours - exact) <= (3 * solution.kkt_residual + 1e-7) * np.linalg.norm(
        exact
    )


@pytest.mark.parallel
def test_options_reach_every_object_and_are_taken_back(problem, folder):
    names = ("tao_monitor", "ksp_view", "coarse_ksp_converged_reason", "patch_ksp_converged_reason")
    options = {name: f"ascii:{folder / name}::append" for name in names}
    options |= {"mg_levels_ksp_max_it": 3, "ksp_type": "fcg"}
    large = wide_contact(square(48))
    solution = solve_by_wg(large, petsc_options=options, petsc_options_prefix="heat_")
    assert not PETSc.Options().hasName("heat_ksp_type")
    MPI.COMM_WORLD.barrier()
    texts = {name: (folder / name).read_text() for name in names}
    assert texts["tao_monitor"].count("TAO,") == solution.outer_iterations
    for phrase in ("type: fcg", "type: mg", "maximum iterations=3", "Coarse grid solver"):
        assert phrase in texts["ksp_view"]
    assert "heat_coarse_" in texts[names[2]] and "heat_patch_" in texts[names[3]]


@pytest.mark.parallel
@inexact_elimination
def test_progress_is_shown_once(problem, comm, capsys):
    solution = solve_by_wg(problem, progress=True)
    assert comm.allreduce(capsys.readouterr().err.count("step ")) == solution.outer_iterations
    assert solution.history[-1].cost == pytest.approx(solution.cost, rel=1e-12)


@pytest.mark.parallel
@inexact_elimination
def test_a_sweep_of_beta_neither_compiles_nor_assembles(problem, monkeypatch):
    betas = [1e-2, 1e-4, 1.0]
    fresh = [solve_by_wg(wide_contact(problem.mesh, beta=beta)) for beta in betas]
    solver = wgocp.Solver(problem, method=WG)
    solver.solve()  # The first check assembles the state equation.
    for owner, name in [(jit, "cached"), (Spaces, "assemble_matrix")]:
        monkeypatch.setattr(owner, name, None)
    for beta, expected in zip(betas, fresh, strict=True):
        solution = solver.solve(beta)
        assert solution.problem.beta == beta
        assert_same(solution, expected)


@pytest.mark.parallel
def test_a_sweep_keeps_its_digits_after_a_tiny_beta():
    tracking = wgocp.Tracking(wgocp.Points([[0.3, 0.4], [0.71, 0.62]]), wave, weight=1e8)
    problem = wgocp.ControlProblem(square(16), beta=1.0, tracking=tracking)
    solver = wgocp.Solver(problem, method=WG)
    solver.solve(1e-9)
    assert_same(solver.solve(), solve_by_wg(problem))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"optimizer": "newton"}, "optimizer must be one of"),
        ({"preconditioner": "amg"}, "preconditioner must be one of"),
        ({"tolerance": 0}, "tolerance must be a positive"),
        ({"max_iterations": 0}, "max_iterations must be a whole"),
        ({"method": "wg"}, "method must be"),
        ({"optimizer": "tron", "petsc_options": {"tao_subset_type": "matrixfree"}}, "be subvec"),
        ({"optimizer": "tron", "petsc_options": {"tao_subset_type": "mask"}}, "be subvec"),
        ({"method": wgocp.StateAdjoint(), "optimizer": "tron"}, "cannot hold a state equation"),
        ({"method": wgocp.StateAdjoint(), "preconditioner": "schwarz"}, "Schwarz needs the weak"),
        ({"method": wgocp.InteriorPenalty(rho=0.1)}, "not convex"),
        ({"method": wgocp.InteriorPenalty(rho=0.1), "preconditioner": "direct"}, "not convex"),
    ],
)
def test_bad_options_are_named(problem, options, cause):
    with pytest.raises(wgocp.InputError, match=cause):
        wgocp.solve(problem, **options)


@pytest.mark.parallel
@pytest.mark.parametrize("far", [1e3, 1e30])
@coarse_mesh
@overshoot
@inexact_elimination
def test_a_huge_bound_acts_like_none(problem, far):
    def capped(elsewhere):
        bounds = wgocp.Bounds(-elsewhere, lambda x: np.where(x[0] < 0.6, 0.1, elsewhere))
        return solve_by_wg(wide_contact(problem.mesh, bounds=bounds))

    solution = capped(far)
    assert solution.outer_iterations <= 10
    assert_same(solution, capped(np.inf))
