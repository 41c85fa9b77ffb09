"""A new kind of constraint is one function that yields rows, and serves steady and in time."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import wgocp
from support.grids import square
from support.tuned import NEVER_REDUCED, tuned
from support.warned import coarse_mesh, long_steps
from wgocp.fem import constraints
from wgocp.optimize.rows import one_row

BY_INTERIOR_POINT = tuned(**NEVER_REDUCED)


def between(factors, **bounds):
    """Return the kind that bounds Σ factor × ∫ u, over controls by name."""

    def kind(model):
        controls = model.controls
        row = np.zeros(len(controls.x))
        for each in controls.actuators:
            row[each.unknowns] = factors.get(each.name, 0) * controls.integrals[each.unknowns]
        yield one_row(model.spaces.comm, "the balance", on_control=row, **bounds)

    return kind


@pytest.fixture
def add(monkeypatch):
    return lambda *kinds: monkeypatch.setattr(constraints, "KINDS", [*constraints.KINDS, *kinds])


def lump(time=None, uniform=True, **limits):
    """With −Δy + y = a + b on an insulated square, all is constant in space."""
    return wgocp.ControlProblem(
        square(3),
        beta=0.1,
        tracking=wgocp.Tracking("all", 3),
        equation=wgocp.ConvectionDiffusion(reaction=1),
        boundary=wgocp.Neumann("all"),
        controls=[wgocp.Control(name=n, region="all", uniform=uniform, **limits) for n in "ab"],
        time=time,
    )


@pytest.mark.parallel
@pytest.mark.parametrize("solve", [wgocp.solve, BY_INTERIOR_POINT], ids=["reduced", "interior"])
@pytest.mark.parametrize("bounds", [{"upper": 0}, {"lower": 0, "upper": 0}], ids=str)
def test_one_control_at_most_half_the_other(add, solve, bounds):
    """With b = 2a, the cost ½ (3a − 3)² + ½ β 5a² is least at a = 9 / (9 + 5β)."""
    add(between({"a": 2, "b": -1}, **bounds))
    assert solve(lump()).controls == pytest.approx({"a": 9 / 9.5, "b": 18 / 9.5}, rel=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("solve", [wgocp.solve, BY_INTERIOR_POINT], ids=["reduced", "interior"])
def test_the_same_in_time(add, solve):
    """The two then act as one control 3a with 5/9 of β, and b is twice a."""
    problem = lump(wgocp.Time(1, 6))
    single = wgocp.Control(name="sum", region="all", uniform=True)
    alone = wgocp.solve(replace(problem, controls=single, beta=0.5 / 9))
    add(between({"a": 2, "b": -1}, upper=0))
    solution = solve(problem, tolerance=1e-11)
    assert solution.cost == pytest.approx(alone.cost, rel=1e-9)
    assert solution.controls["a"] == pytest.approx(alone.controls["sum"] / 3, rel=1e-5)
    assert solution.controls["b"] == pytest.approx(2 * solution.controls["a"], rel=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize("time", [None, wgocp.Time(1, 3)], ids=["steady", "in time"])
def test_rows_that_no_control_meets_are_named(add, time):
    add(between({"a": 1, "b": -1}, lower=3))
    with pytest.raises(
        wgocp.InfeasibleError, match="no control within its bounds meets the balance"
    ):
        wgocp.solve(lump(time, lower=0, upper=2))


def mean_of_state(upper):
    def kind(model):
        spaces = model.spaces
        integrals = spaces.assemble_vector(fem.form(ufl.TestFunction(spaces.V) * ufl.dx))
        yield one_row(spaces.comm, "the mean", on_state=integrals, upper=upper)

    return kind


def integral(function):
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(function * ufl.dx)))


@pytest.mark.parallel
@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("time", [None, wgocp.Time(1, 3, 0.2)], ids=["steady", "in time"])
@coarse_mesh
@long_steps
def test_a_row_on_the_state_counts_its_dirichlet_values(add, time, nonlinear):
    """Weak Galerkin cannot take the row, so the plan has to pass it over."""
    mesh = square(4)
    equation = wgocp.ConvectionDiffusion(source=-(wgocp.State(mesh) ** 3) if nonlinear else 0)
    data = {"tracking": wgocp.Tracking("all", 1), "boundary": wgocp.Dirichlet("all", 0.2)}
    problem = wgocp.ControlProblem(mesh, beta=1e-4, equation=equation, time=time, **data)
    add(mean_of_state(0.5))
    solution = wgocp.solve(problem)
    for state in solution.states[1:] or [solution.state]:
        assert integral(state) == pytest.approx(0.5, abs=1e-6)
    assert {each.method for each in solution.route} == {"state-adjoint"}


def test_weak_galerkin_refuses_rows_by_name(add):
    add(mean_of_state(0.5))
    problem = wgocp.ControlProblem(square(4), beta=1, tracking=wgocp.Tracking("all", 1))
    with pytest.raises(wgocp.InputError, match="weak-galerkin method cannot state the mean"):
        wgocp.solve(problem, method=wgocp.WeakGalerkin())


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_budget_of_zero_leaves_a_profile_without_a_mean_free(each_solver, sign):
    def wave(x):
        return np.cos(np.pi * x[0])

    def solve(**budget):
        control = wgocp.Control(name="u", region="all", uniform=True, profile=wave, **budget)
        tracking = wgocp.Tracking("all", lambda x: sign * wave(x))
        return each_solver(
            wgocp.ControlProblem(square(8), beta=1e-4, tracking=tracking, controls=control)
        )

    assert solve(budget=0).controls["u"] == pytest.approx(solve().controls["u"], rel=1e-7)
