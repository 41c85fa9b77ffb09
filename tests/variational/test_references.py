"""Weak forms with known solutions, and those that a `ControlProblem` states too."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx

import wgocp
from support import weak_forms
from support.reference import assert_converges
from support.weak_forms import Poisson, distance, square
from wgocp import Bounds, Constraint, Tracking


def first_part(solution):
    return ufl.split(solution.state)[0] if solution.state.ufl_element().is_mixed else solution.state


@pytest.mark.parametrize(
    "make", [weak_forms.stokes_with_speed_limit, weak_forms.elasticity_with_limit]
)
@pytest.mark.parametrize("sizes", [(8, 16), pytest.param((16, 32), marks=pytest.mark.slow)])
def test_a_limit_on_the_length_of_a_vector(make, sizes):
    known = [make(n) for n in sizes]
    found = [wgocp.solve(each.problem) for each in known]
    pairs = list(zip(found, known, strict=True))
    states = [distance(first_part(s), k.state) for s, k in pairs]
    controls = [distance(s.control, k.control) for s, k in pairs]
    assert_converges(states, 1.8, 3, 8 / sizes[-1] ** 2)
    assert_converges(controls, 1.2, 2.4, 700 / sizes[-1])
    assert max(each.outer_iterations for each in found) <= 20
    assert found[-1].cost == pytest.approx(known[-1].cost, abs=3 / sizes[-1] ** 2)
    (figures,) = found[-1].constraints.values()
    assert figures["value"] == pytest.approx(1, abs=1e-8)
    # The multiplier is ½ on the ring, whose area is π/3.
    assert figures["sensitivity"] == pytest.approx(-np.pi / 6, rel=1 / sizes[-1])


def test_stokes_without_bounds_has_the_cost_of_a_spectral_solve():
    known = [weak_forms.stokes_without_bounds(n) for n in (8, 16)]
    errors = [abs(wgocp.solve(each.problem).cost - each.cost) for each in known]
    assert_converges(errors, 3.7, 4.2, 2e-6)


@pytest.mark.parallel
def test_a_control_in_a_coefficient():
    known = [weak_forms.control_in_a_coefficient(n) for n in (8, 16)]
    pairs = [(wgocp.solve(each.problem), each) for each in known]
    assert_converges([distance(s.state, k.state) for s, k in pairs], 2.8, 3.3, 1e-4)
    assert_converges([distance(s.control, k.control) for s, k in pairs], 1.4, 2, 0.03)
    assert pairs[-1][0].cost == pytest.approx(known[-1].cost, abs=1e-5)
    assert max(s.outer_iterations for s, _ in pairs) <= 16


@pytest.mark.parallel
def test_a_radiating_end_in_time():
    costs = []
    controls = []
    for steps in (6, 12):
        known = weak_forms.radiating_end(8, steps)
        solution = wgocp.solve(known.problem)
        costs.append(abs(solution.cost - known.cost))
        middles = (solution.times[1:] + solution.times[:-1]) / 2
        controls.append(np.sqrt(np.mean((solution.controls["u"] - known.control(middles)) ** 2)))
    assert_converges(costs, 1.8, 2.3, 4e-4)
    assert_converges(controls, 1.8, 2.2, 2e-3)
    assert distance(solution.state, known.state) < 1e-3


@pytest.mark.parallel
@pytest.mark.parametrize("in_time", [False, True])
def test_a_scalar_problem_equals_the_same_control_problem(in_time):
    own = Poisson(square(6))
    time = wgocp.Time(0.2, 4) if in_time else None
    source = ufl.sin(30 * wgocp.Clock(own.mesh)) if in_time else own.number(1)
    tracking = [
        Tracking("all", (lambda x, t: (1 + x[0]) * (t > 0.03)) if in_time else lambda x: 1 + x[0]),
        Tracking(wgocp.Points([[0.31, 0.42], [0.7, 0.2]]), [0.1, 0.2], 0.3),
        Tracking(wgocp.Circle([0.5, 0.5], 0.27), 0.2),
        Tracking(wgocp.Disc([0.4, 0.6], 0.3), 0.0, 0.5),
    ]
    stated = wgocp.ControlProblem(
        own.mesh,
        beta=1e-3,
        tracking=tracking,
        bounds=Bounds(upper=0.35),
        control_bounds=Bounds(0, 14),
        equation=wgocp.ConvectionDiffusion(source=source),
        time=time,
    )
    expected = wgocp.Solver(stated, method=wgocp.StateAdjoint(), tolerance=1e-10).solve(
        estimate=False
    )
    problem = own.problem(
        own.F - source * own.v * dx,
        own.effort(),
        tracking=tracking,
        constraints=[Constraint(own.y, upper=0.35, name="bounds"), Constraint(own.u, 0, 14)],
        time=time,
        mass=own.y * own.v * dx if in_time else None,
    )
    found = wgocp.solve(problem)
    assert found.active > 0 and found.active_controls > 0
    assert found.cost == pytest.approx(expected.cost, rel=1e-7)
    assert found.costs["tracking 3"] == pytest.approx(expected.costs["tracking 3"], rel=1e-7)
    for name, size in (("state", 0.35), ("control", 14), ("adjoint", 0.014)):
        assert distance(getattr(found, name), getattr(expected, name)) < 1e-7 * size
    sensitivities = [each.constraints["bounds"]["sensitivity"] for each in (found, expected)]
    assert sensitivities[0] == pytest.approx(sensitivities[1], rel=1e-5)


@pytest.mark.parallel
def test_the_users_functions_are_left_as_they_were_and_read_once():
    own = Poisson(square(4))
    own.y.x.array[:] = 0.25
    own.u.x.array[:] = 3.0
    wall = own.number(0.125)
    load = fem.Function(own.V)
    bcs = [fem.dirichletbc(wall, own.bcs[0].dof_indices()[0], own.V)]
    solver = wgocp.Solver(
        own.problem(own.F - load * own.v * dx, bcs=bcs, controls={"u": own.u, "wall": wall})
    )
    first = solver.solve()
    assert (own.y.x.array == 0.25).all() and (own.u.x.array == 3).all() and wall.value == 0.125
    assert first.controls["wall"] == pytest.approx(1)
    load.x.array[:] = 50
    assert solver.solve().cost == pytest.approx(first.cost, abs=1e-15)
    assert first.state.function_space is own.V
