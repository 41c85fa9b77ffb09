"""What is wrong with a `FormProblem` is named."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dot, dx, grad, inner

import wgocp
from support.weak_forms import Flow, Poisson, held, square
from wgocp import Constraint, ConvergenceError, InfeasibleError, InputError, Time, Tracking


@pytest.fixture(scope="module")
def own():
    return Poisson(square(4))


def other_function(own):
    return fem.Function(own.u.function_space)


FAULTS = {
    "one test function": lambda o: o.problem(ufl.derivative(o.F, o.y)),
    "no test or trial function": lambda o: o.problem(cost=o.F),
    "must be a UFL form": lambda o: o.problem(cost=o.y**2),
    "in the space of the state": lambda o: o.problem(
        o.y * ufl.TestFunction(o.u.function_space) * dx
    ),
    "must be a dolfinx.fem.Function": lambda o: o.problem(state=[o.y]),
    "functions and constants by name": lambda o: o.problem(controls=[o.u]),
    "also the state": lambda o: o.problem(controls={"u": o.y}),
    "on another mesh than the state": lambda o: o.problem(controls={"u": Poisson(square(2)).u}),
    "both time and mass": lambda o: o.problem(time=Time(1, 2)),
    "Clock in F": lambda o: o.problem(o.F + wgocp.Clock(o.mesh) * o.v * dx),
    "does not hold the control 'w'": lambda o: o.problem(
        controls={"u": o.u, "w": other_function(o)}
    ),
    "does not hold the control 'u'": lambda o: o.problem(o.laplace),
    "does not depend on 49 unknowns": lambda o: o.problem(o.u * o.v * dx),
    "state has no level": lambda o: o.problem(bcs=[]),
    "where the search begins": lambda o: o.problem(
        grad(o.y) ** 2 * dot(grad(o.y), grad(o.v)) * dx - o.u * o.v * dx
    ),
    "neither the state's nor a control's": lambda o: o.problem(
        bcs=held(fem.functionspace(o.mesh, ("P", 1)))
    ),
    "The cost has no minimum": lambda o: o.problem(cost=o.y * dx),
    "The cost is not finite": lambda o: o.problem(cost=ufl.ln(o.u) * dx),
    "Neither the state nor a control": lambda o: o.problem(constraints=Constraint(o.x[0], 0)),
    "holds the state or a control": lambda o: o.problem(constraints=Constraint(o.y, upper=o.u)),
    "cross at": lambda o: o.problem(constraints=Constraint(o.y, o.x[0] - 0.9, 0)),
    "must not vary in space": lambda o: o.problem(constraints=Constraint(o.y * dx, o.x[0])),
    "has no groups": lambda o: o.problem(tracking=Tracking("chip", 1)),
    "outside the mesh": lambda o: o.problem(tracking=Tracking(wgocp.Points([[2, 0]]), 1)),
    "is negative": lambda o: o.problem(tracking=Tracking("all", 1, -1)),
    "is taken": lambda o: o.problem(tracking=Tracking("all", 1, name="form")),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_fault_is_named(own, cause):
    with pytest.raises(InputError, match=cause):
        wgocp.solve(FAULTS[cause](own))


@pytest.mark.parametrize(
    "option", [{"degree": 3}, {"accuracy": 0.01}, {"preconditioner": "schwarz"}]
)
def test_options_of_the_other_problems_are_refused(own, option):
    with pytest.raises(InputError, match=f"takes no {next(iter(option))}"):
        wgocp.solve(own.problem(), **option)


def test_the_other_problems_take_no_ufl(own):
    with pytest.raises(InputError, match="Only a FormProblem takes UFL"):
        wgocp.ControlProblem(own.mesh, beta=1, constraints=Constraint(own.y, 0))
    with pytest.raises(InputError, match="Leave out of="):
        wgocp.ControlProblem(own.mesh, beta=1, tracking=Tracking("all", 1, of=own.y))


def test_a_pressure_without_a_level():
    flow = Flow(square(4))
    with pytest.raises(
        InputError, match=r"state.sub\(1\) has no level.*for a pressure, at one node"
    ):
        wgocp.solve(flow.problem(ufl.as_vector([1.0, 0]), 1e-3, bcs=flow.walls))


def test_a_part_from_sub_is_not_taken_for_data():
    flow = Flow(square(4))
    with pytest.raises(InputError, match=r"Use ufl\.split"):
        wgocp.solve(flow.problem(flow.y.sub(0), 1e-3))


def test_a_body_that_can_turn():
    own = Poisson(square(4), ("P", 1, (2,)), ("DG", 0, (2,)))
    pin = fem.locate_dofs_geometrical(own.V, lambda x: np.hypot(x[0], x[1]) < 1e-9)
    F = inner(ufl.sym(grad(own.y)), grad(own.v)) * dx - dot(own.u, own.v) * dx
    problem = own.problem(
        F, own.y**2 * dx + own.effort(), bcs=fem.dirichletbc(np.zeros(2), pin, own.V)
    )
    with pytest.raises(InputError, match="rigid motion"):
        wgocp.solve(problem)


@pytest.mark.parametrize("cubic", [False, True])
def test_constraints_that_cannot_hold(own, cubic):
    limits = [Constraint(own.u, 0, 1), Constraint(own.y * dx, lower=0.1, name="mean")]
    problem = own.problem(own.F + own.y**3 * own.v * dx if cubic else own.F, constraints=limits)
    most = wgocp.simulate(problem, {"u": 1}).constraints["mean"]["miss"]
    with pytest.raises(InfeasibleError, match=f"miss 'mean' by {most:.3g}") as caught:
        wgocp.solve(problem)
    assert ("local" in str(caught.value)) == cubic


def test_a_dirichlet_value_out_of_bounds(own):
    with pytest.raises(InfeasibleError, match="A Dirichlet value passes"):
        wgocp.solve(own.problem(constraints=Constraint(own.y, lower=0.1)))


def test_a_minimum_that_is_not_unique_draws_a_warning(own):
    problem = replace(own.problem(), cost=None, tracking=Tracking(wgocp.Points([[0.5, 0.5]]), 1))
    with pytest.warns(wgocp.AccuracyWarning, match="not unique: the control 'u'"):
        solution = wgocp.solve(problem)
    assert solution.evaluate([[0.5, 0.5]]) == pytest.approx(1)


def test_the_last_iterate_is_kept(own):
    with pytest.raises(ConvergenceError, match="after 2 iterations") as caught:
        wgocp.solve(own.problem(constraints=Constraint(own.y, upper=0.3)), max_iterations=2)
    assert "NOT CONVERGED" in str(caught.value.solution)


def test_a_state_equation_without_a_solution(own):
    problem = own.problem(own.F - 50 * ufl.exp(own.y) * own.v * dx)
    for run in (wgocp.solve, lambda problem: wgocp.simulate(problem, {"u": 0})):
        with pytest.raises(ConvergenceError, match="finds no solution of the state equation"):
            run(problem)


def test_a_length_that_has_no_derivative_at_zero(own):
    with pytest.raises(ConvergenceError, match="take its square instead"):
        wgocp.solve(own.problem(constraints=Constraint(ufl.sqrt(grad(own.y) ** 2), upper=1)))


def test_a_solver_of_the_users_that_does_not_converge(own):
    options = {"state_ksp_type": "cg", "state_pc_type": "none", "state_ksp_max_it": 1}
    with pytest.raises(ConvergenceError, match="state_ksp_type cg and state_pc_type none"):
        wgocp.solve(own.problem(), petsc_options=options)


def test_settings_are_checked(own):
    with pytest.raises(InputError, match=r"has the shape \(2,\), not \(\)"):
        wgocp.simulate(own.problem(), {"u": [1, 2]})
    with pytest.warns(UserWarning, match="pass the constraint 'constraint 1' by 2"):
        wgocp.simulate(own.problem(constraints=Constraint(own.u, upper=1)), {"u": 3})


def test_a_kink_at_the_minimum_does_not_pass_for_convergence(own):
    with pytest.raises(ConvergenceError):
        wgocp.solve(own.problem(cost=own.cost() + 0.02 * abs(own.u) * dx), max_iterations=40)
