"""Solids of revolution, against closed forms and against the same problem in 3D."""

import json

import numpy as np
import pytest
import scipy.special
import ufl

import wgocp
from support.grids import cube, floor, right
from support.reference import assert_converges
from wgocp import (
    Bounds,
    Constraint,
    Control,
    ControlProblem,
    ConvectionDiffusion,
    Neumann,
    Robin,
    Tracking,
)

ROOT = scipy.special.jn_zeros(0, 1)[0]
EIGENVALUE = ROOT**2 + np.pi**2


def cylinder(n, radius=1, height=1):
    return wgocp.rectangle([[0, 0], [radius, height]], [n, n], axisymmetric=True)


def mode(x):
    return scipy.special.j0(ROOT * x[0]) * np.sin(np.pi * x[1])


def toward_mode(n, beta=1e-2):
    target = Tracking("all", lambda x: (1 + beta * EIGENVALUE**2) * mode(x))
    return ControlProblem(cylinder(n), beta=beta, tracking=target)


@pytest.mark.parametrize(
    ("method", "orders", "below"),
    [(wgocp.WeakGalerkin(), (1.6, 2.5), 5e-3), (wgocp.StateAdjoint(), (1.8, 2.2), 2e-3)],
    ids=["weak Galerkin", "state-adjoint"],
)
def test_a_bessel_mode_is_reached_with_no_condition_on_the_axis(method, orders, below):
    weight = 1e-2 * EIGENVALUE**2
    cost = weight * (1 + weight) * np.pi * scipy.special.j1(ROOT) ** 2 / 4
    solutions = [wgocp.solve(toward_mode(n), method=method) for n in (8, 16, 32)]
    assert_converges([abs(each.cost / cost - 1) for each in solutions], *orders, below)
    assert solutions[-1].evaluate([[0, 0.5]]) == pytest.approx(1, abs=1e-2)


@pytest.mark.parallel
def test_the_estimate_is_that_of_the_solid():
    solution = wgocp.solve(toward_mode(12), method=wgocp.StateAdjoint())
    points = np.random.default_rng(0).random((20000, 2))
    exact = mode(points.T)
    squares = [points[:, 0] @ each**2 for each in (solution.evaluate(points) - exact, exact)]
    assert 1 / 3 < solution.estimated_error["state"] / np.sqrt(squares[0] / squares[1]) < 3


@pytest.mark.parallel
def test_budgets_and_integrals_are_those_of_a_long_tube():
    """In SI units: a tube is heated from within, and cooled on its outside."""
    inner, outer, length, steel, film, power = 0.01, 0.03, 0.2, 15, 200, 900
    tube = wgocp.rectangle([[inner, 0], [outer, length]], [32, 8], axisymmetric=True)
    problem = ControlProblem(
        tube,
        beta=1e-12,
        equation=ConvectionDiffusion(steel),
        boundary=[Neumann("all"), Robin(lambda x: x[0] > outer - 1e-9, film, 293)],
        controls=Control(flux=lambda x: x[0] < inner + 1e-9, name="q", uniform=True, budget=power),
        tracking=Tracking("all", 1000),
        constraints=Constraint(lambda y, _: y * ufl.dx, upper=1, name="heat"),
    )
    solution = wgocp.solve(problem)
    per_angle = power / (2 * np.pi * length)
    skin = 293 + per_angle / (film * outer)
    radii = np.linspace(inner, outer, 2001)
    exact = skin + per_angle / steel * np.log(outer / radii)
    assert solution.controls["q"] == pytest.approx(per_angle / inner, rel=1e-7)
    assert solution.evaluate([[inner, 0.1], [outer, 0.1]]) == pytest.approx(exact[[0, -1]], 1e-5)
    total = 2 * np.pi * length * np.trapezoid(exact * radii, radii)
    assert solution.constraints["heat"]["value"] == pytest.approx(total, rel=1e-6)


@pytest.mark.parametrize(
    ("where", "measure"),
    [
        ("all", np.pi),
        (wgocp.Disc([0.5, 0.5], 0.2), np.pi * 0.04 * np.pi),
        (wgocp.Polyline([[0, 0], [1, 1]]), np.pi * np.sqrt(2)),
        (wgocp.Polyline([[0, 0.2], [0, 0.9]]), 0.7),
        (wgocp.Points([[0, 0.5], [0.7, 0.5]]), 2),
    ],
    ids=["cylinder", "torus", "cone", "axis", "points"],
)
def test_a_tracked_set_has_the_measure_of_what_it_sweeps(where, measure):
    problem = ControlProblem(cylinder(5), beta=1, tracking=Tracking(where, 1))
    assert wgocp.simulate(problem, {"control": 0}).cost == pytest.approx(measure / 2, rel=1e-9)


@pytest.mark.parallel
def test_an_insulated_cylinder_keeps_the_heat_that_it_is_given():
    problem = ControlProblem(
        cylinder(4, radius=0.5, height=2),
        beta=1e-8,
        equation=ConvectionDiffusion(1e4, capacity=3),
        boundary=Neumann("all"),
        controls=Control(flux=floor, name="q", uniform=True, budget=1.5),
        tracking=Tracking("all", 100),
        time=wgocp.Time(2, 4),
    )
    end = wgocp.solve(problem).evaluate([[0.3, 1]])
    assert end == pytest.approx(1.5 * 2 / (3 * np.pi * 0.25 * 2), rel=1e-4)


@pytest.mark.slow
@pytest.mark.serial
def test_a_cylinder_equals_its_solve_in_3d(save):
    def draw(model, occ):
        occ.addCylinder(0, 0, 0, 0, 1, 0, 1)
        occ.synchronize()

    def solve(domain):
        problem = ControlProblem(
            domain,
            beta=1e-2,
            equation=ConvectionDiffusion(
                lambda x: 1 + x[1], convection=np.eye(domain.mesh.geometry.dim)[1]
            ),
            boundary=Robin("all", 2, 0.1),
            controls=[
                Control(flux=floor, name="floor", uniform=True),
                Control(region="all", name="bulk", uniform=True, budget=6),
            ],
            tracking=Tracking("all", lambda x: 2 - x[0] ** 2 - x[2] ** 2),
            bounds=Bounds(upper=1.5),
        )
        return wgocp.solve(problem)

    solid = solve(wgocp.read_mesh(save(draw, MeshSizeMax=0.12)))
    section = solve(cylinder(16))
    assert section.active and section.constraints["budget of bulk"]["sensitivity"] < 0
    assert section.cost == pytest.approx(solid.cost, rel=5e-3)
    assert section.controls == pytest.approx(solid.controls, rel=5e-3)
    points = np.random.default_rng(1).random((20, 2)) * [0.95, 1]
    turned = np.column_stack([0.6 * points[:, 0], points[:, 1], -0.8 * points[:, 0]])
    assert section.evaluate(points) == pytest.approx(solid.evaluate(turned), rel=5e-3)


@pytest.mark.slow
@pytest.mark.measured
def test_refinement_keeps_the_axis():
    problem = ControlProblem(
        cylinder(4),
        beta=1e-3,
        boundary=[Neumann("all"), Robin(right, 5)],
        tracking=Tracking(wgocp.Disc([0, 0.5], 0.3), 1),
        bounds=Bounds(upper=0.8),
    )
    solution = wgocp.solve(problem, accuracy=2e-2)
    fine = wgocp.solve(ControlProblem(**vars(problem) | {"mesh": cylinder(48)}))
    assert solution.accuracy_reached and solution.problem.mesh.axisymmetric
    assert solution.cost == pytest.approx(fine.cost, rel=2e-3)


@pytest.mark.parallel
def test_the_file_states_it_and_the_summary_says_so(write, folder):
    text = """beta = 1e-2
    mesh = { rectangle = [[0, 0], [1, 1]], cells = [6, 6], axisymmetric = true }
    tracking = [{ region = "all", target = 1 }]"""
    solution = wgocp.solve(wgocp.read_problem(write("p.toml", text)).problem)
    same = wgocp.solve(ControlProblem(cylinder(6), beta=1e-2, tracking=Tracking("all", 1)))
    assert solution.cost == pytest.approx(same.cost, rel=1e-10)
    wgocp.save(solution, folder / "out")
    assert json.loads((folder / "out/summary.json").read_text())["axisymmetric"]


def test_a_mean_in_the_file_is_over_the_solid(write):
    text = """beta = 1
    mesh = { rectangle = [[0, 0], [1, 1]], cells = [2, 2], axisymmetric = true }
    constraint = [{ name = "mean", mean = "state", upper = 9 }]
    equation = { source = -4 }
    boundary = [{ on = "all", dirichlet = "x^2" }]"""
    run = wgocp.simulate(wgocp.read_problem(write("p.toml", text)).problem, {"control": 0})
    assert run.constraints["mean"]["value"] == pytest.approx(1 / 2)


@pytest.mark.parallel
def test_what_is_no_section_is_refused():
    with pytest.raises(wgocp.InputError, match="radius"):
        wgocp.rectangle([[-0.1, 0], [1, 1]], [2, 2], axisymmetric=True)
    with pytest.raises(wgocp.InputError, match="two-dimensional"):
        wgocp.Domain(cube(1).mesh, axisymmetric=True)
    with pytest.raises(wgocp.InputError, match="axisymmetry"):
        wgocp.solve(toward_mode(4), method=wgocp.InteriorPenalty())
