"""Minima that are local, cold starts far from them, and scales that must not matter."""

import numpy as np
import pytest
import ufl
from ufl import dot, ds, dx, grad

import wgocp
from support.forward import require_minimum
from support.weak_forms import Poisson, distance, square, total
from wgocp import Constraint


@pytest.fixture
def own():
    return Poisson(square(5))


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["field", "number"])
def test_a_start_on_a_saddle_point_is_left(own, kind):
    """The state is to be ±1, and at zero the cost has no slope."""
    u = own.u if kind == "field" else own.number(0)
    F = own.laplace + (own.y - u) * own.v * dx
    cost = ((own.y**2 - 1) ** 2 + 0.02 * u**2) * dx
    solution = wgocp.solve(own.problem(F, cost, controls={"u": u}, bcs=[]))
    assert abs(solution.evaluate([[0.1, 0.2], [0.8, 0.9]])) == pytest.approx(
        np.sqrt(0.99), rel=1e-7
    )


def test_a_saddle_point_that_only_the_equation_makes(own):
    u = own.number(0)
    F = own.laplace + (own.y - u**2) * own.v * dx
    solution = wgocp.solve(
        own.problem(F, ((own.y - 1) ** 2 + u**2 / 2) * dx, controls={"u": u}, bcs=[])
    )
    assert solution.controls["u"] ** 2 == pytest.approx(0.75, rel=1e-7)


def test_a_constraint_that_is_not_convex(own):
    """A pair of numbers is to be near (0.3, 0.4), and outside the unit circle."""
    u = own.number([0.1, 0.0])
    cost = (u - ufl.as_vector([0.3, 0.4])) ** 2 * dx(own.mesh)
    problem = own.problem(
        own.laplace - u[0] * own.v * dx,
        cost,
        controls={"u": u},
        constraints=Constraint(dot(u, u), 1),
    )
    assert wgocp.solve(problem).controls["u"] == pytest.approx([0.6, 0.8], rel=1e-7)


def test_steps_are_cut_back_where_the_state_runs_away(own):
    """Bratu's equation has no state beyond a fold, which the target lies close to."""
    solution = wgocp.solve(
        own.problem(own.F - 5 * ufl.exp(own.y) * own.v * dx, own.cost(0.8, 1e-4))
    )
    require_minimum(solution)


def test_a_conductivity_stays_within_its_bounds_on_the_way(own):
    """Its logarithm is in the cost, and the best design is at both bounds."""
    F = own.u * dot(grad(own.y), grad(own.v)) * dx - own.v * dx
    limits = [Constraint(own.u, 1e-3, 1), Constraint(own.u * dx, upper=0.4)]
    solution = wgocp.solve(
        own.problem(F, (own.y + 1e-5 * ufl.ln(own.u) ** 2) * dx, constraints=limits)
    )
    assert total(solution.control * dx) == pytest.approx(0.4)
    assert solution.cost < wgocp.simulate(solution.problem, {"u": 0.4}).cost / 1.05
    require_minimum(solution, None)


@pytest.mark.parallel
def test_a_penalty_is_the_price_of_the_greatest_miss(own):
    hard = wgocp.solve(own.problem(constraints=Constraint(own.y, upper=0.3, name="cap")))
    price = -hard.constraints["cap"]["sensitivity"]
    dear, cheap = (
        wgocp.solve(
            own.problem(
                constraints=Constraint(own.y, upper=0.3, penalty=factor * price, name="cap")
            )
        )
        for factor in (2, 0.5)
    )
    assert dear.cost == pytest.approx(hard.cost, rel=1e-7)
    miss = cheap.constraints["cap"]["miss"]
    raised = wgocp.solve(own.problem(constraints=Constraint(own.y, upper=0.3 + miss, name="cap")))
    assert raised.constraints["cap"]["sensitivity"] == pytest.approx(-price / 2, rel=1e-5)
    assert cheap.cost == pytest.approx(raised.cost + price / 2 * miss, rel=1e-7)


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(8))
def test_neither_units_nor_zeros_change_the_answer(seed):
    rng = np.random.default_rng(seed)
    cubic, beta, cap, most = 10 ** rng.uniform([-1, -6, -1, 0.7], [3, -1, 0, 2])
    zero = rng.choice([0, 1000])

    def solved(of_y, of_u, of_cost, of_equation, of_x, level):
        own = Poisson(square(4))
        own.mesh.geometry.x[:] *= of_x
        own.y.x.array[:] = level * of_y
        c = own.number
        y = own.y / c(of_y) - c(level)
        u = own.u / c(of_u)
        F = c(of_x**2) * dot(grad(y), grad(own.v)) * dx + (c(cubic) * y**3 - u) * own.v * dx
        F += c(10 * of_x) * y * own.v * ds
        cost = (
            c(of_cost / of_x**2)
            * ((y - 2 * own.x[0] / c(of_x)) ** 2 + c(beta) * u**2 + c(level))
            * dx
        )
        limits = [Constraint(own.y, upper=(cap + level) * of_y), Constraint(own.u, 0, most * of_u)]
        limits.append(Constraint(grad(own.y) ** 2, upper=(3 * cap * of_y / of_x) ** 2))
        solution = wgocp.solve(own.problem(c(of_equation) * F, cost, bcs=[], constraints=limits))
        return solution.control.x.array / of_u, solution.outer_iterations

    plain, steps = solved(1, 1, 1, 1, 1, 0)
    other, other_steps = solved(*10 ** rng.uniform(-6, 6, 5), zero)
    assert other == pytest.approx(plain, abs=1e-5 * most)
    assert max(steps, other_steps) <= 30


@pytest.mark.parametrize(
    "preset",
    [
        {"state_pc_type": "gamg"},
        {
            "state_ksp_type": "preonly",
            "state_pc_type": "lu",
            "state_pc_factor_mat_solver_type": "mumps",
        },
        {"state_ksp_rtol": 0.01, "state_ksp_type": "gmres"},
    ],
)
@pytest.mark.parallel
def test_few_controls_need_only_the_users_solver(preset):
    own = Poisson(square(8), ("P", 1, (2,)))
    u = own.number([0, 0, 1])
    F = (
        own.laplace
        + (u[2] * dot(grad(own.y) * own.x, own.v) - u[0] * own.v[0] - u[1] * own.x[0] * own.v[1])
        * dx
    )
    cost = ((own.y - own.x) ** 2 + 1e-4 * u**2) * dx
    problem = own.problem(F, cost, controls={"u": u}, constraints=Constraint(own.y[1], upper=0.5))
    solution = wgocp.solve(problem, petsc_options=preset)
    assert solution.route[0].optimizer == "reduced-dense"
    assert solution.controls["u"] == pytest.approx(wgocp.solve(problem).controls["u"], rel=1e-6)


@pytest.mark.parametrize("n", [8, 16])
def test_a_conductivity_is_found_in_few_steps_on_any_mesh(n):
    own = Poisson(square(n), control=("P", 1))
    F = ufl.exp(own.u) * dot(grad(own.y), grad(own.v)) * dx - own.v * dx
    true = 3 * ufl.sin(ufl.pi * own.x[0]) * ufl.sin(2 * ufl.pi * own.x[1])
    measured = wgocp.simulate(own.problem(F), {"u": true}).state
    solution = wgocp.solve(own.problem(F, ((own.y - measured) ** 2 + 1e-9 * grad(own.u) ** 2) * dx))
    assert distance(solution.control, true) < 0.15 * 1.5
    assert solution.outer_iterations <= 15


@pytest.mark.parametrize("n", [3, 5, 6, 7])
def test_a_start_at_which_a_missed_constraint_has_no_slope(n):
    own = Poisson(square(n))
    centre = wgocp.Points([[0.5, 0.5]])
    squared, plain = (
        wgocp.solve(own.problem(cost=own.effort(), constraints=Constraint(*limit, on=centre)))
        for limit in ((own.y**2, 1e4), (own.y, 100))
    )
    assert squared.cost == pytest.approx(plain.cost, rel=1e-7)
