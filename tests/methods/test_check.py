"""Problems that weak Galerkin gets wrong: the check finds it, and the default gets them right."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.special import j0

import wgocp
from support.conforming import distance, true_state
from support.grids import square
from support.known import bump
from support.problems import WG, extremes, solve_by_wg, wide_contact
from support.reference import StateAdjoint, difference, error
from support.tuned import tuned
from support.warned import coarse_mesh, overshoot
from wgocp import AccuracyWarning, Bounds, ControlProblem, Dirichlet, Neumann, Tracking
from wgocp import ConvectionDiffusion as Diffusion

ONE = Tracking("all", 1.0)


def in_core(x):
    return abs(x[:2] - 0.5).max(axis=0) < 0.125


def cheap_core(x):
    return np.where(in_core(x), 1e-4, 1)


def resin_in_steel():
    mesh = square(32).mesh
    kappa = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    kappa.interpolate(lambda x: np.where(in_core(x), 0.004, 1))
    given = {"equation": Diffusion(kappa), "bounds": Bounds(upper=1.3)}
    return ControlProblem(mesh, beta=1e-3, tracking=ONE, **given), kappa


def stated(pattern, caught):
    return float(re.search(pattern, str(caught[0].message))[1])


def test_the_control_of_an_insulator_keeps_the_cap():
    problem, kappa = resin_in_steel()
    solution = wgocp.solve(problem)
    true = true_state(solution, kappa)
    assert distance(true, solution.state) < 1e-7 and extremes(true)[1] <= 1.3


@pytest.mark.parametrize(
    "options", [{"method": WG}, {"optimizer": "gpcg"}, {"preconditioner": "two-level-schwarz"}]
)
def test_who_names_a_method_or_its_solver_is_told_the_size_and_place_of_the_drift(options):
    problem, kappa = resin_in_steel()
    with pytest.warns(AccuracyWarning, match=r"most at \(0.[45]\d*, 0.[45]\d*\)") as caught:
        solution = wgocp.solve(problem, **options)
    assert solution.method == "weak-galerkin" and solution.warnings[0] == str(caught[0].message)
    excess = extremes(true_state(solution, kappa))[1] - 1.3
    assert stated(r"passes a bound by ([\d.]+),", caught) == pytest.approx(excess, rel=0.02)


@coarse_mesh
def test_locking_is_found_and_mended(comm, capsys):
    problem = ControlProblem(square(32), beta=cheap_core, tracking=ONE)
    with pytest.warns(AccuracyWarning, match="may differ from the optimal one|cost may be off"):
        assert solve_by_wg(problem).evaluate([0.5, 0.5]) < 0.5
    solution = wgocp.solve(problem, progress=True)
    assert StateAdjoint(solution.state).track(1.0).solve(cheap_core) < 5e-3
    assert solution.evaluate([0.5, 0.5]) == pytest.approx(1.77, abs=0.01)
    assert solution.cost == pytest.approx(0.2784, abs=2e-4)
    assert (solution.method, solution.warnings) == ("state-adjoint", ())
    assert comm.allreduce(capsys.readouterr().err.count("Carrying on by the state-adjoint")) == 1


def test_both_methods_give_the_same_spaces_keys_and_meanings():
    problem = wide_contact(square(32))
    first, second = wgocp.solve(problem), wgocp.solve(problem, method=wgocp.StateAdjoint())
    assert (first.method, first.costs.keys()) == ("weak-galerkin", second.costs.keys())
    for name in ("state", "control", "piecewise_control", "multiplier", "contact", "adjoint"):
        assert getattr(first, name).ufl_element() == getattr(second, name).ufl_element()
    assert distance(first.state, second.state) < 0.02
    assert distance(first.adjoint, second.adjoint) < 0.1


def test_weak_galerkin_that_does_not_converge_hands_over():
    problem = wide_contact(square(32))
    expected = wgocp.solve(problem, method=wgocp.StateAdjoint())
    rough = dict.fromkeys(["final_rtol", "changing_rtol", "stalled_rtol"], 0.999)
    solution = tuned(state_only=rough)(problem, max_iterations=25)
    assert solution.method == "state-adjoint" and difference(solution.state, expected.state) < 1e-6
    assert solution.route[0].method == "weak-galerkin"


def test_a_round_rim_needs_no_control():
    def exact(x):
        return 1 - x[0] ** 2 - x[1] ** 2

    given = {"equation": Diffusion(source=4), "tracking": Tracking("all", exact)}
    solution = wgocp.solve(ControlProblem(wgocp.disc([0, 0], 1, 0.06), beta=1, **given))
    assert solution.cost < 1e-6 and extremes(solution.control) == pytest.approx((0, 0), abs=1e-3)


@coarse_mesh
def test_stretched_cells():
    strip = wgocp.rectangle([[0, 0], [1, 0.01]], [32, 4])
    solution = wgocp.solve(ControlProblem(strip, beta=1e-10, tracking=ONE))
    # The reference has a P2 control. That of four cells across is a little worse.
    assert StateAdjoint(solution.state).track(1.0).solve(1e-10) < 0.04
    assert solution.cost == pytest.approx(0.002966, rel=0.02)


@coarse_mesh
def test_a_bar_that_is_two_cells_thick():
    bar = wgocp.box([[0, 0, 0], [2, 0.2, 0.1]], [20, 3, 2])
    solution = wgocp.solve(ControlProblem(bar, beta=1.4e-6, tracking=ONE, bounds=Bounds(upper=0.6)))
    assert distance(true_state(solution), solution.state) < 1e-7


def test_a_price_in_the_extra_cost_is_one_like_beta():
    def price(y, u):
        return 1e-3 / 2 * u**2 * ufl.dx

    solution = wgocp.solve(ControlProblem(square(32), beta=1e-9, tracking=ONE, extra_cost=price))
    assert StateAdjoint(solution.state).track(1.0).solve(1e-3) < 2e-3
    assert solution.cost == pytest.approx(0.2562, abs=2e-4)


def test_an_unbounded_heater_can_reach_any_temperature():
    def needs(x):
        return np.where(np.hypot(x[0] - 0.75, x[1] - 0.75) < 1e-6, 0.1, -np.inf)

    def patch(x):
        return np.where(abs(x[:2] - 0.25).max(axis=0) < 0.125, np.inf, 0)

    limits = {"bounds": Bounds(lower=needs), "control_bounds": Bounds(0, patch)}
    solution = wgocp.solve(ControlProblem(square(32), beta=1, **limits))
    assert solution.evaluate([0.75, 0.75]) == pytest.approx(0.1)
    assert distance(true_state(solution), solution.state) < 1e-6


def test_a_heater_that_is_off():
    off = ControlProblem(square(32), beta=1e-3, tracking=ONE, control_bounds=Bounds(0, 0))
    solution = wgocp.solve(off)
    assert solution.cost == pytest.approx(0.5, rel=1e-7)
    assert extremes(solution.state) == pytest.approx((0, 0), abs=1e-7)


@pytest.mark.parametrize("method", [None, WG, wgocp.StateAdjoint()], ids=["auto", "WG", "SA"])
@pytest.mark.parametrize("krylov", [{}, {"ksp_type": "bcgs"}], ids=["own", "bcgs"])
def test_converged_means_converged_on_a_thin_strip(method, krylov):
    strip = wgocp.rectangle([[0, 0], [1, 0.001]], [32, 8])
    ends = [Neumann("all"), Dirichlet(lambda x: x[0] % 1 == 0)]
    problem = ControlProblem(strip, beta=1e-3, tracking=ONE, boundary=ends)
    k = np.pi * np.arange(1, 999, 2)
    series = (4 / k * np.sin(k / 2) / (1 + 1e-3 * k**4)).sum()
    solution = wgocp.solve(problem, method=method, petsc_options=krylov)
    assert solution.evaluate([0.5, 0.0005]) == pytest.approx(series, rel=5e-4)


def test_a_smooth_diffusion_that_vanishes_on_the_axis_draws_no_warning():
    root = 2.404825557695773

    def mode(x):
        return j0(root * x[0])

    problem = ControlProblem(
        square(32),
        beta=lambda x: 1e-2 / x[0],
        tracking=Tracking("all", mode, weight=lambda x: x[0]),
        equation=Diffusion(lambda x: x[0]),
        boundary=[Neumann("all"), Dirichlet(lambda x: x[0] == 1)],
    )
    assert error(wgocp.solve(problem).state, lambda x: mode(x) / (1 + 1e-2 * root**4)) < 5e-3


@coarse_mesh
@overshoot
def test_a_mesh_that_no_method_can_follow_is_warned_of():
    """No control in four cells across gives this state at all the nodes."""

    with pytest.warns(AccuracyWarning, match="state-adjoint method could not mend it"):
        solution = wgocp.solve(ControlProblem(square(4), beta=1e-3, bounds=Bounds(bump, bump)))
    assert solution.method == "weak-galerkin"


@pytest.mark.serial
@pytest.mark.parametrize("name", ["auto", "weak-galerkin", "state-adjoint", "interior-penalty"])
def test_a_problem_file_names_the_method_and_the_summary_tells_it(name, folder, comm):
    if comm.rank == 0:
        (folder / "given.toml").write_text(f"""
            beta = 1
            mesh = {{ rectangle = [[0, 0], [1, 1]], cells = [64, 64] }}
            tracking = [{{ region = "all", target = 1 }}]
            solver.method = "{name}"
        """)
    comm.barrier()
    file = wgocp.read_problem(folder / "given.toml")
    summary = wgocp.save(wgocp.solve(file.problem, **file.options), folder / "results")
    assert summary["method"] == name.replace("auto", "weak-galerkin")
    assert 'Name="adjoint"' in (folder / "results/solution.pvtu").read_text()
