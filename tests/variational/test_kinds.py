"""The 17 kinds of problem among the control demos of cashocs, each in a statement of our own.

Each is checked by `require_minimum`, which knows only the forms: its own Newton solves of the state
equation give the same state and cost, and no feasible change of the controls lowers that cost.
"""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dot, ds, dx, grad, inner, pi, sin

import wgocp
from support.forward import require_minimum
from support.weak_forms import (
    Flow,
    Poisson,
    boundary,
    distance,
    held,
    square,
    total,
)
from wgocp import Constraint


@pytest.fixture
def own():
    return Poisson(square(6), ("P", 1), ("P", 1))


def wave(own):
    return sin(2 * pi * own.x[0]) * sin(2 * pi * own.x[1])


def pair(own):
    """Two scalar states in one function, and a second control."""
    element = own.V.ufl_element()
    W = fem.functionspace(own.mesh, basix.ufl.mixed_element([element, element]))
    y = fem.Function(W)
    given = {
        "state": y,
        "controls": {"u": own.u, "w": own.u.copy()},
        "bcs": [held(W.sub(0)), held(W.sub(1))],
    }
    return ufl.split(y), ufl.TestFunctions(W), given["controls"].values(), given


def test_poisson(own):
    require_minimum(wgocp.solve(own.problem(cost=own.cost(wave(own)))))


def test_box_constraints(own):
    box = Constraint(own.u, lambda x: 5 * (x[0] - 1), 5 * own.x[0])
    solution = wgocp.solve(own.problem(cost=own.cost(wave(own)), constraints=box))
    x = own.V.tabulate_dof_coordinates()[:, 0]
    require_minimum(solution, lambda u: np.clip(u, 5 * (x - 1), 5 * x))
    assert solution.active_controls > 0


@pytest.mark.parallel
def test_neumann_control(own):
    F = own.laplace + own.y * own.v * dx - own.u * own.v * ds
    solution = wgocp.solve(
        own.problem(F, (own.y - own.x[0]) ** 2 * dx + 1e-3 * own.u**2 * ds, bcs=[])
    )
    require_minimum(solution)
    is_inside = (abs(own.V.tabulate_dof_coordinates()[:, :2] - 0.5) < 0.49).all(axis=1)
    assert not solution.control.x.array[is_inside].any()


@pytest.mark.parametrize("coupling", ["multiple variables", "monolithic", "picard iteration"])
def test_coupled_states(own, coupling):
    (y, z), (p, q), (u, w), given = pair(own)
    back = {"multiple variables": 0, "monolithic": z, "picard iteration": z + y**3}[coupling]
    F = (dot(grad(y), grad(p)) + dot(grad(z), grad(q)) + (back - u) * p - (y + w) * q) * dx
    cost = ((y - wave(own)) ** 2 + (z - 1) ** 2 + 1e-4 * (u**2 + w**2)) * dx(degree=4)
    require_minimum(wgocp.solve(wgocp.FormProblem(F, cost, **given)))


def test_stokes():
    flow = Flow(square(4))
    x = ufl.SpatialCoordinate(flow.W.mesh)
    require_minimum(wgocp.solve(flow.problem(ufl.as_vector([x[1] - 0.5, 0.5 - x[0]]), 1e-4)))


def test_heat_equation():
    """The source and the target are made for y = t m and u = (1 − t) m."""
    errors = []
    for n in (4, 8):
        own = Poisson(square(n), control=("P", 1))
        t = wgocp.Clock(own.mesh)
        m = sin(pi * own.x[0]) * sin(pi * own.x[1])
        beta = 1e-3
        control = (1 - t) * m
        target = t * m + beta * (m + 2 * pi**2 * control)
        F = own.F - ((1 + 2 * pi**2 * t) * m - control) * own.v * dx
        problem = own.problem(
            F, own.cost(target, beta), time=wgocp.Time(1, n), mass=own.y * own.v * dx
        )
        solution = wgocp.solve(problem)
        errors.append(distance(solution.controls["u"][n // 2], (0.5 - 0.5 / n) * m))
    assert errors[1] < min(errors[0] / 3, 0.01)


def test_nonlinear_pdes(own):
    require_minimum(
        wgocp.solve(own.problem(own.F + 100 * own.y**3 * own.v * dx, own.cost(wave(own), 1e-6)))
    )


@pytest.mark.parallel
@pytest.mark.parametrize("imposed", ["strongly", "by Nitsche's method"])
def test_dirichlet_control(own, imposed):
    y, v, u = own.y, own.v, own.u
    cost = (y - own.x[0] ** 2) ** 2 * dx + 1e-2 * u**2 * ds
    if imposed == "strongly":
        dofs = fem.locate_dofs_topological((own.V, u.function_space), 1, boundary(own.mesh))
        problem = own.problem(own.laplace, cost, bcs=fem.dirichletbc(u, dofs, own.V))
    else:
        n = ufl.FacetNormal(own.mesh)
        wall = (
            100 / ufl.CellDiameter(own.mesh) * (y - u) * v
            - dot(grad(y), n) * v
            - dot(grad(v), n) * (y - u)
        )
        problem = own.problem(own.laplace + wall * ds, cost, bcs=[])
    require_minimum(wgocp.solve(problem))


@pytest.mark.parallel
def test_iterative_solvers(own):
    problem = own.problem(cost=own.cost(wave(own)), constraints=Constraint(own.y, upper=0.02))
    solution = wgocp.solve(
        problem, petsc_options={"state_ksp_type": "cg", "state_pc_type": "jacobi"}
    )
    assert solution.route[0].linear_solver == "jacobi"
    assert distance(solution.control, wgocp.solve(problem).control) < 1e-6


def test_state_constraints(own):
    """The multiplier is the derivative of the optimal cost."""
    low, middle, high = (
        wgocp.solve(own.problem(constraints=Constraint(own.y, upper=cap, name="cap")))
        for cap in (0.499, 0.5, 0.501)
    )
    require_minimum(middle, None)
    assert middle.state.x.array.max(initial=0) <= 0.5 + 1e-9
    assert middle.constraints["cap"]["sensitivity"] == pytest.approx(
        (high.cost - low.cost) / 0.002, rel=1e-4
    )


def test_sparse_control():
    """The control is the difference of two that are not negative, and their sum is its size."""
    own = Poisson(square(6))
    down = own.u.copy()
    cost = (1e-4 / 2 * (own.u - down) ** 2 + 4e-3 * (own.u + down)) * dx
    tracking = wgocp.Tracking("all", wave(own))
    problem = own.problem(
        own.F + down * own.v * dx,
        cost,
        controls={"up": own.u, "down": down},
        constraints=[Constraint(own.u, 0), Constraint(down, 0)],
        tracking=tracking,
    )
    found = wgocp.solve(problem).controls
    control = wgocp.Control(region="all", l1=4e-3, name="u")
    stated = wgocp.ControlProblem(own.mesh, beta=1e-4, tracking=tracking, controls=control)
    expected = wgocp.Solver(stated).solve(estimate=False).controls["u"]
    assert distance(found["up"] - found["down"], expected) < 1e-5 * distance(expected, 0)
    assert total(ufl.conditional(found["up"] + found["down"] < 1e-6, 1, 0) * dx) > 0.2


@pytest.mark.parallel
def test_scalar_tracking(own):
    """A function of an integral: a constant stands for the integral, and a constraint ties it."""
    own.u.x.array[:] = 1
    energy = own.number(0)
    problem = own.problem(
        cost=(energy - 1) ** 2 / 2 * dx(own.mesh) + own.effort(1e-4),
        controls={"u": own.u, "energy": energy},
        constraints=Constraint((own.y**2 - energy) * dx, 0, 0),
    )
    solution = wgocp.solve(problem)
    assert total(solution.state**2 * dx) == pytest.approx(solution.controls["energy"], rel=1e-7)
    # The best control is the first eigenfunction, for which ∫u² = λ² ∫y².
    squared = total(solution.control**2 * dx) / solution.controls["energy"]
    assert solution.controls["energy"] == pytest.approx(1 - 1e-4 * squared / 2, rel=1e-7)
    assert np.sqrt(squared) == pytest.approx(2 * np.pi**2, rel=0.1)


def test_constraints(own):
    corner = ufl.conditional(ufl.And(own.x[0] < 0.5, own.x[1] < 0.5), 1, 0)
    constraints = [Constraint(corner * own.y**2 * dx, upper=1e-3), Constraint(own.y * dx, 0.2, 0.2)]
    solution = wgocp.solve(own.problem(constraints=constraints))
    require_minimum(solution, None)
    assert total(corner * solution.state**2 * dx) == pytest.approx(1e-3, rel=1e-7)
    assert total(solution.state * dx) == pytest.approx(0.2, rel=1e-7)


@pytest.mark.parallel
def test_boundary_conditions_of_the_control(own):
    on_control = held(own.u.function_space, value=lambda x: 20 + 0 * x[0])
    cost = own.cost() + 1e-4 * inner(grad(own.u), grad(own.u)) * dx
    solution = wgocp.solve(own.problem(cost=cost, bcs=[*own.bcs, on_control]))
    dofs = on_control.dof_indices()[0]
    assert (solution.control.x.array[dofs] == 20).all()
    require_minimum(solution, lambda u: np.where(np.isin(np.arange(len(u)), dofs), 20, u))


def test_a_flow_that_would_need_callbacks_for_a_continuation():
    """A lid drives a cavity at a Reynolds number of 200, from rest and with no continuation."""
    flow = Flow(square(8))
    flow.F += 200 * dot(grad(flow.w) * flow.w, flow.v) * dx
    lid = held(
        flow.W.sub(0), value=lambda x: np.array([4 * x[0] * (1 - x[0]) * (x[1] > 0.999), 0 * x[0]])
    )
    require_minimum(
        wgocp.solve(flow.problem(ufl.as_vector([0.0, 0.0]), 1e-5, bcs=[lid, flow.level]))
    )
