"""The estimated errors, against the true ones of problems with closed forms."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest

import wgocp
from support import known
from support.problems import wide_contact
from support.warned import allowing, coarse_mesh, inexact_elimination, overshoot
from wgocp import AccuracyWarning, StateAdjoint, WeakGalerkin

METHODS = {
    "default": None,
    "weak Galerkin 3": WeakGalerkin(degree=3),
    "state-adjoint 3": StateAdjoint(degree=3),
}
RUNS = [
    (case, method)
    for case in known.CASES
    for method in METHODS
    if (case, method) not in [("patch", "weak Galerkin 3"), ("plate", "state-adjoint 3")]
]


def assert_sharp(solution, case, state=10, cost=7):
    """No estimate is below a third of its error, or above some multiple of it.

    The cost's error may vanish by chance, so there the square of the control's counts as well.
    """
    errors = known.true_errors(solution, case)
    most = {"state": state * errors["state"], "control": 4.5 * errors["control"]}
    most["cost"] = cost * max(errors.get("cost", 0), errors["control"] ** 2)
    for name, true in errors.items():
        estimate = solution.estimated_error[name]
        print(f"{name}: {true:.1e}, estimated {estimate / true:.2g} times that")
        assert true / 3 < estimate, name
        assert min(estimate, 1) < most[name], name  # Users are told no more than "over 100%".


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize(("case", "method"), RUNS)
@coarse_mesh
@overshoot
@inexact_elimination
@allowing("The target of domain varies too fast")
def test_the_estimates_are_near_the_true_errors(case, method):
    worst = {"state": 50} if (case, method) == ("paper", "state-adjoint 3") else {}
    for n in (8,) if "3D" in case else (8, 16):
        given = known.CASES[case](n)
        assert_sharp(wgocp.solve(given.problem, method=METHODS[method]), given, **worst)


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(4))
def test_so_they_are_on_stretched_and_graded_meshes_for_any_beta(seed):
    rng = np.random.default_rng(seed)
    given = known.smooth(2, beta=10 ** rng.uniform(-7, 0))
    mesh = wgocp.rectangle([[0, 0], [1, 1]], [rng.integers(4, 9), rng.integers(30, 60)])
    mesh.mesh.geometry.x[:, :2] **= rng.uniform(1, 2, 2)
    worst = {"cost": 30} if seed == 3 else {}
    for method in (None, StateAdjoint(degree=3)):
        assert_sharp(wgocp.solve(replace(given.problem, mesh=mesh), method=method), given, **worst)


@pytest.mark.serial
def test_the_cost_of_a_point_in_a_cube_is_the_reference_value():
    assert known.point(1, 3).cost == pytest.approx(0.0330246, rel=2e-6)


def test_a_coarse_mesh_is_warned_of_where_it_errs():
    given = known.point(4, 3)
    with pytest.warns(AccuracyWarning, match=r"too coarse: .* \d\d%, most at \(0.[34]\d*, 0.[456]"):
        solution = wgocp.solve(given.problem)
    assert solution.estimated_error["cost"] > abs(solution.cost / given.cost - 1) > 0.3
    assert "too coarse" in solution.warnings[-1]
    assert wgocp.solve(known.smooth(16).problem).warnings == ()


@pytest.mark.parallel
@pytest.mark.parametrize("method", METHODS)
@coarse_mesh
def test_the_estimates_are_the_same_on_any_ranks_and_in_any_units(method):
    def estimates(comm, length=1.0, size=1.0):
        mesh = wgocp.rectangle([[0, 0], [length, length]], [12, 12], comm=comm)
        problem = wide_contact(
            mesh,
            beta=1e-4 * length**4,
            tracking=wgocp.Tracking(
                "all", lambda x: size * np.sin(2 * np.pi * x[0] * x[1] / length**2)
            ),
            bounds=wgocp.Bounds(upper=0.1 * size),
            boundary=wgocp.Robin(lambda x: x[0] == 0, 2 / length),
        )
        return wgocp.solve(problem, method=METHODS[method]).estimated_error

    expected = pytest.approx(estimates(MPI.COMM_SELF), rel=0.02)
    assert (
        estimates(MPI.COMM_WORLD) == expected and estimates(MPI.COMM_WORLD, 1e-3, 1e4) == expected
    )


@pytest.mark.serial
@pytest.mark.parametrize("level", [0.0, 293.0])
def test_a_state_that_the_mesh_holds_exactly_has_no_error(level):
    problem = wgocp.ControlProblem(
        known.grid(4),
        beta=1e-3,
        tracking=wgocp.Tracking("all", level),
        boundary=wgocp.Dirichlet("all", level),
    )
    solution = wgocp.solve(problem, accuracy=1e-2)
    assert solution.accuracy_reached and solution.unknowns == 33**2
    assert solution.estimated_error["state"] < 1e-5


@pytest.mark.serial
def test_a_heater_that_stays_off_leaves_no_error():
    problem = wide_contact(
        known.grid(8), tracking=wgocp.Tracking("all", -1), control_bounds=wgocp.Bounds(0, 5)
    )
    for options in ({"method": StateAdjoint()}, {"accuracy": 1e-2}, {}):
        assert max(wgocp.solve(problem, **options).estimated_error.values()) < 1e-6


def test_a_failed_solve_has_no_estimates():
    with pytest.raises(wgocp.ConvergenceError) as caught:
        wgocp.solve(wide_contact(known.grid(8)), max_iterations=1)
    assert np.isnan(list(caught.value.solution.estimated_error.values())).all()
