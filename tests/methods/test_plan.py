"""The plan picks the solvers from a few numbers, and a solution's route says which ran."""

from dataclasses import replace
from itertools import product

import pytest

import wgocp
from support.grids import square
from support.problems import wave, wide_contact
from support.tuned import tuned
from support.warned import coarse_mesh, long_steps
from wgocp.io.results.summary import summarize
from wgocp.methods.plan import Facts, plan
from wgocp.optimize.options import SolverOptions, as_preconditioner

WG = ("weak-galerkin", "active-set", "multigrid")
DENSE = ("state-adjoint", "reduced-dense", "direct")
LOW_RANK = ("state-adjoint", "reduced-low-rank", "direct")
FACTORED = ("state-adjoint", "interior-point", "direct")
CYCLED = ("state-adjoint", "interior-point", "multigrid")
RICCATI = ("state-adjoint", "interior-point", "riccati")

SOURCE = Facts(
    method="auto", dim=2, degree=2, nodes=10**5, free_nodes=10**5, controls=10**5, fills_domain=True
)
HEATERS = replace(SOURCE, controls=5, fills_domain=False, obstacle="controls that are listed")
PATCH = replace(HEATERS, controls=10**4, has_diagonal_cost=True)
IN_TIME = replace(HEATERS, steps=20)


@pytest.mark.parametrize(
    ("facts", "expected"),
    [
        (SOURCE, [WG, FACTORED]),
        (replace(SOURCE, dim=3), [WG, CYCLED, FACTORED]),
        (replace(SOURCE, dim=3, has_control_bounds=True), [CYCLED, FACTORED]),
        (replace(SOURCE, degree=3), [WG, FACTORED]),
        (replace(SOURCE, degree=3, has_control_bounds=True), [FACTORED]),
        (replace(SOURCE, method="weak-galerkin"), [WG]),
        (replace(SOURCE, controls=0), [WG]),
        (replace(SOURCE, degree=1), [FACTORED]),
        (replace(SOURCE, has_handed_over=True), [FACTORED]),
        (HEATERS, [DENSE, FACTORED]),
        (replace(HEATERS, is_floating=True), [FACTORED]),
        (PATCH, [LOW_RANK, FACTORED]),
        (IN_TIME, [DENSE, RICCATI]),
        (replace(IN_TIME, steps=10**4), [DENSE, RICCATI]),
        (replace(IN_TIME, controls=10**3), [RICCATI]),
    ],
)
def test_the_default_plans(facts, expected):
    assert plan(facts, SolverOptions()) == expected


def test_a_choice_of_the_users_is_followed_or_refused():
    """No first attempt has another optimiser or PETSc preconditioner than the one that is named."""
    outcomes = set()
    for facts, method, optimizer, preconditioner, pc_type in product(
        [SOURCE, replace(SOURCE, dim=3, has_control_bounds=True), HEATERS, PATCH, IN_TIME],
        ["auto", "weak-galerkin", "state-adjoint"],
        ["auto", "tron"],
        ["auto", "direct", "multigrid", "schwarz"],
        [None, "lu", "gamg"],
    ):
        options = SolverOptions(
            optimizer=optimizer, preconditioner=as_preconditioner(preconditioner), pc_type=pc_type
        )
        try:
            first, *_ = plan(replace(facts, method=method), options)
        except wgocp.InputError:
            outcomes.add("refused")
            continue
        outcomes.add("followed")
        assert method in ("auto", first.method) and optimizer in ("auto", first.optimizer)
        assert (pc_type or preconditioner) in ("auto", first.linear_solver)
    assert outcomes == {"followed", "refused"}


def heated(uniform, time=None):
    heater = wgocp.Control(name="u", region=wgocp.Disc([0.5, 0.5], 0.4), uniform=uniform)
    data = {"tracking": wgocp.Tracking("all", wave), "bounds": wgocp.Bounds(upper=0.1)}
    return wgocp.ControlProblem(square(12), beta=1e-3, controls=heater, time=time, **data)


@pytest.mark.parametrize(
    ("problem", "options", "expected"),
    [
        (lambda: wide_contact(square(32)), {}, [WG]),
        (lambda: wide_contact(square(4)), {}, [WG, FACTORED]),
        (lambda: wide_contact(square(32)), {"optimizer": "tron"}, [(WG[0], "tron", WG[2])]),
        (lambda: heated(uniform=True), {}, [DENSE]),
        (lambda: heated(uniform=False), {}, [LOW_RANK]),
        (lambda: heated(True, wgocp.Time(1, 3)), {}, [DENSE]),
        (lambda: heated(False, wgocp.Time(1, 3)), {}, [RICCATI]),
    ],
)
@coarse_mesh
@long_steps
def test_the_route_names_what_ran(problem, options, expected):
    solution = wgocp.solve(problem(), **options)
    assert list(solution.route) == expected
    assert solution.route[-1].method == solution.method
    keys = ("method", "optimizer", "linear_solver")
    assert summarize(solution)["route"] == [dict(zip(keys, each, strict=True)) for each in expected]


@coarse_mesh
def test_the_route_names_a_solver_that_gave_way():
    solution = tuned(reduced={"max_steps": 1})(heated(uniform=False))
    assert list(solution.route) == [LOW_RANK, FACTORED]
    assert solution.cost == pytest.approx(wgocp.solve(heated(uniform=False)).cost, rel=1e-8)
