"""State equations, boundary conditions and costs, against the state–adjoint solution."""

from functools import cache

import numpy as np
import pytest
import ufl

import wgocp
from support.grids import cube, cut, floor, square, two_materials
from support.problems import agreed_by_preconditioners, solve_by_wg
from support.reference import StateAdjoint, assert_converges, difference
from support.warned import coarse_mesh, inexact_elimination, overshoot
from wgocp import AccuracyWarning, ControlProblem, Dirichlet, Equation, Neumann, Tracking
from wgocp import ConvectionDiffusion as Diffusion

BETA = 1e-3
TENSOR = [[2.0, 0.5], [0.5, 1.0]]


def smooth(x):
    return np.exp(x[0] * x[1])


def layers(x):
    return np.where(x[0] < 0.5, 4.0, 1.0)


def swirl(x):
    return np.array([6 * x[1], -3 * x[0]])


def sides(x):
    """A flux that differs from side to side, and so has no value at the corners."""
    return np.where(floor(x), 2 + x[0], -1.0)


def own_equation(mesh):
    x = ufl.SpatialCoordinate(mesh)
    return Equation(
        flux=lambda y: ufl.exp(x[0] * x[1]) * ufl.as_matrix(TENSOR) * ufl.grad(y),
        lower_order=lambda y: ufl.div(ufl.as_vector([6 * x[1], -3 * x[0]]) * y) + 5 * y,
    )


def drifting(mesh):
    return Equation(flux=lambda y: ufl.grad(y) - ufl.as_vector([4.0, 1.0]) * y)


def desire(mesh):
    x = ufl.SpatialCoordinate(mesh)
    return lambda y, u: BETA * (u - 30 * x[0]) ** 2 / 2 * ufl.dx


def slope(mesh):
    return lambda y, u: 0.05 * (ufl.grad(y) - ufl.as_vector([1, 0])) ** 2 / 2 * ufl.dx


def alike(**data):
    return {"equation": Diffusion(**data)}, data


# For each case, the keywords of the problem and those of the reference.
CASES = {
    "scalar": alike(diffusion=2.5),
    "smooth": alike(diffusion=smooth),
    "formula": alike(diffusion=layers),
    "table": ({"equation": Diffusion({"core": 4, "shell": 1})}, {"diffusion": layers}),
    "tensor": ({"equation": Diffusion(TENSOR)}, {"tensor": TENSOR}),
    "convection": alike(convection=[8.0, 0.0], reaction=5.0),
    "swirl": alike(convection=swirl, reaction=smooth),
    "source": alike(source=lambda x: 40 * np.sin(5 * x[0])),
    "own": (
        {"equation": own_equation},
        {"diffusion": smooth, "tensor": TENSOR, "convection": swirl, "reaction": 5.0},
    ),
    "drift": ({"equation": drifting}, {"convection": [4.0, 1.0]}),
    "beta": ({"beta": lambda x: BETA * layers(x) * smooth(x)},) * 2,
    "desired": ({"extra_cost": desire}, {"beta": 2 * BETA, "desired": lambda x: 15 * x[0]}),
    "gradient": ({"extra_cost": slope}, {}),
    "dirichlet": ({"boundary": Dirichlet("all", smooth)}, {"dirichlet": smooth}),
    "insulated": (
        {"boundary": [Neumann(floor), Dirichlet("all", -0.5)]},
        {"wall": floor, "dirichlet": -0.5},
    ),
    "neumann": (
        {"boundary": Neumann(floor, smooth), "equation": Diffusion(2.5)},
        {"wall": floor, "neumann": smooth, "diffusion": 2.5},
    ),
    "all neumann": (
        {"boundary": Neumann("all", sides), "equation": Diffusion(reaction=5.0)},
        {"wall": True, "neumann": sides, "reaction": 5.0},
    ),
}


@cache
def halves(n):
    return two_materials(square(n), lambda x: x[0] < 0.5 + 1e-9)


def problem(name, n, **more):
    given = {"beta": BETA, "tracking": Tracking("all", 1), **CASES[name][0], **more}
    for key in ("equation", "extra_cost"):
        if callable(given.get(key)):
            given[key] = given[key](halves(n).mesh)
    return ControlProblem(halves(n), **given)


def miss(name, state):
    reference = StateAdjoint(state).track(1.0)
    if name == "gradient":
        reference.track_gradient(lambda x: [x[0] ** 0, 0 * x[0]], 0.05)
    return reference.solve(**{"beta": BETA, **CASES[name][1]})


def ceiling(x):
    return 0.2 + 12 * (x[0] - 0.5) ** 2 + 12 * (x[1] - 0.5) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_converges_to_the_state_adjoint_solution(name):
    errors = [miss(name, solve_by_wg(problem(name, n)).state) for n in (16, 32)]
    assert_converges(errors, 1.5, 2.1, 2e-3)


@pytest.mark.serial
@pytest.mark.parametrize("name", CASES)
@coarse_mesh
@overshoot
@inexact_elimination
def test_every_preconditioner_agrees(name):
    capped = problem(name, 12, bounds=wgocp.Bounds(upper=ceiling))
    assert agreed_by_preconditioners(capped).active


@pytest.mark.serial
@pytest.mark.parametrize("name", CASES)
@coarse_mesh
def test_the_state_adjoint_method_converges_too_and_its_solvers_agree(name):
    def solve(n, preconditioner, **more):
        options = {"method": wgocp.StateAdjoint(), "preconditioner": preconditioner}
        return wgocp.solve(problem(name, n, **more), **options)

    errors = [miss(name, solve(n, "direct").state) for n in (8, 16)]
    assert_converges(errors, 1.7, 2.5, 8e-3)
    limits = {"bounds": wgocp.Bounds(upper=ceiling), "control_bounds": wgocp.Bounds(upper=10)}
    direct, multigrid = (solve(8, choice, **limits) for choice in ("direct", "multigrid"))
    assert direct.active and difference(multigrid.state, direct.state) < 1e-6


@pytest.mark.parametrize("method", [None, wgocp.StateAdjoint()], ids=["default", "state-adjoint"])
@pytest.mark.parametrize("grid", [square, cube])
def test_a_quadratic_state_that_needs_no_control_is_exact(grid, method):
    domain = grid(2)
    x, n = ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh)

    def exact(x):
        return 1 + x[0] ** 2 + 3 * x[0] * x[1]

    def flux(x):
        return np.where(floor(x), -6 * x[0], 4 + 6 * x[1])

    def wall(x):
        return floor(x) | (x[0] > 1 - 1e-12)

    for value in (flux, 2 * ufl.dot(ufl.grad(exact(x)), n))[: 4 - len(x)]:
        boundary = [Dirichlet("all", exact), Neumann(floor, value), Neumann(wall, value)]
        if len(x) == 3:  # One condition for two sides would also take facets of the ends.
            boundary[2] = Neumann(lambda x: x[0] == 1, value)
        equation = Diffusion(2.0, source=-4.0)
        given = ControlProblem(domain, beta=1, equation=equation, boundary=boundary)
        solution = wgocp.solve(given, method=method)
        points = np.array([[0.9, 0.1, 0.3], [0.3, 0.6, 0.8]])[:, : len(x)]
        assert solution.evaluate(points) == pytest.approx(exact(points.T), rel=1e-6)
        for control in (solution.control, solution.piecewise_control):
            assert abs(control.x.array).max(initial=0) < 1e-4


def slanted(x):
    return np.where(x[0] + 0.3 * x[1] < 0.61, 5.0, 1.0)


@pytest.mark.parametrize("kind", ["callable", "own flux"])
@pytest.mark.serial
@coarse_mesh
@inexact_elimination
def test_a_jump_inside_cells_converges_with_a_warning(kind):
    errors = []
    for domain in map(square, (16, 64)):
        x = ufl.SpatialCoordinate(domain.mesh)
        kappa = ufl.conditional(x[0] + 0.3 * x[1] < 0.61, 5.0, 1.0)
        own = Equation(lambda y, kappa=kappa: kappa * ufl.grad(y))
        equation = own if kind == "own flux" else Diffusion(slanted)
        given = ControlProblem(domain, beta=BETA, tracking=Tracking("all", 1), equation=equation)
        with pytest.warns(
            AccuracyWarning, match=r"jumps inside cells, as at \(0\.[23]\d*, 0\.[89]"
        ):
            state = solve_by_wg(given).state
        errors.append(StateAdjoint(state).track(1.0).solve(BETA, diffusion=slanted))
    assert_converges(np.sqrt(errors), 0.7, 1.3, 0.015**0.5)  # The mesh is halved twice.


@pytest.mark.parametrize(
    "data", [{"convection": [100, 0], "stabilization": "none"}, {"reaction": 1e3}], ids=str
)
def test_layers_thinner_than_cells_are_warned_of(data):
    with pytest.warns(AccuracyWarning, match=f"The {next(iter(data))} outweighs the diffusion"):
        wgocp.Solver(ControlProblem(square(8), beta=1, equation=Diffusion(**data)))


@pytest.mark.measured
def test_a_piece_whose_level_nothing_sets_is_refused():
    apart = cut(square(6), lambda x: abs(x[0] - 0.5) > 1 / 6)
    left, right = (Tracking(wgocp.Points([x, 0.5]), x) for x in (0.1, 0.9))

    def solve(**more):
        return wgocp.solve(ControlProblem(apart, **{"beta": 1, "boundary": Neumann("all"), **more}))

    for more in (
        {"tracking": left},
        {"tracking": [left, Tracking(right.where, 1, weight=0)]},
        {"tracking": left, "extra_cost": slope(apart.mesh)},
        {"boundary": Neumann(lambda x: x[0] > 0.5)},
    ):
        with pytest.raises(wgocp.InputError, match=r"not unique: .* at \(0\.7"):
            solve(**more)
    with pytest.warns(AccuracyWarning, match="may not be unique"):
        wgocp.Solver(ControlProblem(apart, beta=1, boundary=Neumann("all"), bounds=wgocp.Bounds(0)))
    assert solve(tracking=[left, right]).evaluate([[0, 0], [1, 1]]) == pytest.approx([0.1, 0.9])
    warmed = solve(equation=Diffusion(reaction=5.0, source=10.0))
    assert warmed.evaluate([1, 1]) == pytest.approx(2)
