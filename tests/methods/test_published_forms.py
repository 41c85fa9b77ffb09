"""The forms of `wgocp.forms` are those that are solved, and another stabiliser can be."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import wgocp
from support import known
from support.warned import inexact_elimination, overshoot
from support.weak_forms import distance, total
from wgocp import Bounds, Equation, InputError, WeakGalerkin, forms


def solved(problem, **method):
    return wgocp.Solver(problem, method=WeakGalerkin(**method), tolerance=1e-10).solve(
        estimate=False
    )


def capped(mesh, **more):
    tracking = wgocp.Tracking("all", 1.0)
    return wgocp.ControlProblem(
        mesh, beta=1e-3, tracking=tracking, bounds=Bounds(upper=0.3), **more
    )


@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (2, 3), (3, 2)])
@overshoot
@inexact_elimination
def test_the_published_forms_give_the_control_and_the_cost_of_a_solution(dim, degree):
    mesh = known.grid(8 if dim == 2 else 3, dim).mesh
    equation = Equation(lambda y: 2 * ufl.grad(y), lambda y: y.dx(0) + 3 * y)
    solution = solved(capped(mesh, equation=equation), degree=degree, weight_corners=False)
    y, u = solution.state, solution.control
    sigma = 0.25 if degree == 2 else 2
    assert 1e-3 * total(forms.stabilizer(equation, y, sigma)) == pytest.approx(
        solution.costs["stabilizer"], rel=1e-10
    )
    q = fem.Function(u.function_space)
    q.interpolate(lambda x: np.sin(40 * x[0] + 17 * x[1]))
    assert total(forms.weak_operator(equation, y, q)) == pytest.approx(
        total(u * q * ufl.dx), rel=1e-9
    )


@pytest.mark.parametrize("kind", ["corner", "materials and walls", "nonlinear", "plate"])
@overshoot
@inexact_elimination
def test_the_published_stabilizer_changes_nothing(kind):
    domain = known.grid(8)
    problem = {
        "corner": lambda: known.ell(4).problem,
        "materials and walls": lambda: capped(
            domain,
            equation=wgocp.ConvectionDiffusion(lambda x: np.where(x[0] < 0.5, 3, 1)),
            boundary=wgocp.Robin(lambda x: np.isclose(x[1], 0), 2, 0.1),
        ),
        "nonlinear": lambda: capped(domain, equation=Equation(lambda y: (1 + y) * ufl.grad(y))),
        "plate": lambda: known.plate(8).problem,
    }[kind]()
    ours, passed = solved(problem), solved(problem, stabilizer=forms.stabilizer)
    assert passed.costs == pytest.approx(ours.costs, rel=1e-7)
    assert distance(passed.state, ours.state) < 1e-8 * distance(ours.state, 0)


@inexact_elimination
def test_another_stabilizer_is_the_one_that_is_solved():
    domain = known.grid(8)
    factor = fem.Constant(domain.mesh, 12.0)
    solution = solved(capped(domain), stabilizer=lambda *given: factor * forms.stabilizer(*given))
    assert solution.cost == pytest.approx(solved(capped(domain), sigma=3).cost, rel=1e-9)
    refined = wgocp.solve(
        known.ell(4).problem,
        method=WeakGalerkin(stabilizer=lambda *given: factor * forms.stabilizer(*given)),
        accuracy=0.03,
    )
    assert refined.accuracy_reached and len(refined.levels) > 1


@pytest.mark.parametrize(
    ("stabilizer", "cause"),
    [
        (3.0, "takes a function"),
        (lambda y: y, "raised TypeError"),
        (lambda equation, y, sigma: y**2, "must return a UFL functional"),
        (lambda equation, y, sigma: y**4 * ufl.dx, "must be quadratic"),
        (lambda equation, y, sigma: y * abs(y) * ufl.dx, "must be quadratic"),
        (lambda equation, y, sigma: sigma * y**2 * ufl.dS, "must be restricted"),
        (lambda *given: -forms.stabilizer(*given), "convex"),
    ],
)
def test_a_bad_stabilizer_is_refused(stabilizer, cause):
    with pytest.raises(InputError, match=cause):
        solved(capped(known.grid(4)), stabilizer=stabilizer)
