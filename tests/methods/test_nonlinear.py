"""Nonlinear state equations: known costs, manufactured solutions, and independent solvers."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem

import wgocp
from support import maurer_mittelmann, random_problems
from support.conforming import dirichlet_nodes, distance
from support.grids import cube, cut, left, square, two_materials
from support.problems import extremes
from support.reference import assert_converges, difference
from support.warned import coarse_mesh, inexact_elimination, long_steps, overshoot, thin_layers
from wgocp import (
    Bounds,
    Control,
    ControlProblem,
    ConvectionDiffusion,
    Equation,
    Neumann,
    State,
    StateAdjoint,
    Tracking,
    WeakGalerkin,
)


def cubic(mesh, **changes):
    data = {"beta": 1e-4, "tracking": Tracking("all", 1), "bounds": Bounds(upper=0.8)}
    equation = ConvectionDiffusion(source=-20 * State(mesh) ** 3)
    return ControlProblem(mesh, **{**data, "equation": equation, **changes})


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("name", maurer_mittelmann.CASES)
def test_maurer_and_mittelmanns_costs(name):
    solution = wgocp.solve(maurer_mittelmann.problem(name, square(32)))
    assert solution.cost == pytest.approx(maurer_mittelmann.CASES[name][3], rel=1e-3)
    assert solution.kkt_residual <= 1e-8 and 1 < solution.newton_steps <= 4
    is_default = name in ("Distributed 1", "Distributed 3", "Distributed 4")
    assert solution.method == ("weak-galerkin" if is_default else "state-adjoint")


def manufactured(domain, capped):
    """A problem with κ = 1 + y², and its exact state and control. The cap holds on a ball."""
    x, beta = ufl.SpatialCoordinate(domain.mesh), 1e-2
    bump = np.prod([ufl.sin(np.pi * each) for each in x])
    y, u = 1.5 * bump, 5 * bump * (1 + x[0])
    p, kappa = -beta * u, 1 + y**2
    force = -ufl.div(kappa * ufl.grad(p)) + 2 * y * ufl.dot(ufl.grad(y), ufl.grad(p))
    outside = sum((each - 0.5) ** 2 for each in x) - 0.3**2
    problem = ControlProblem(
        domain,
        beta=beta,
        equation=ConvectionDiffusion(
            1 + State(domain) ** 2, source=-ufl.div(kappa * ufl.grad(y)) - u
        ),
        tracking=Tracking("all", y - force + 100 * capped * ufl.min_value(outside, 0) ** 2),
        bounds=Bounds(upper=y + 10 * ufl.max_value(outside, 0) ** 2 if capped else None),
    )
    return problem, y, u


def relative_error(function, exact):
    forms = (fem.form(f**2 * ufl.dx(degree=8)) for f in (function - exact, exact))
    squares = MPI.COMM_WORLD.allreduce(np.array([fem.assemble_scalar(form) for form in forms]))
    return np.sqrt(squares[0] / squares[1])


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize(
    ("method", "capped", "of_state", "of_control"),
    [(WeakGalerkin(), True, 2, 1), (StateAdjoint(degree=3), False, 4, 3)],
)
def test_a_conductivity_of_the_state_at_its_rate(method, capped, of_state, of_control):
    errors, steps = [], []
    for n in (16, 32) if capped else (8, 16):
        problem, y, u = manufactured(square(n), capped)
        solution = wgocp.solve(problem, method=method)
        errors.append([relative_error(solution.state, y), relative_error(solution.control, u)])
        steps.append(solution.newton_steps)
        assert (solution.active > 0) == capped
    state, control = np.transpose(errors)
    assert_converges(state, of_state - 0.3, of_state + 1, 2e-3)
    assert_converges(control, of_control - 0.3, of_control + 1.1, 0.1)
    assert steps[1] <= steps[0] <= 9
    assert 0.3 < solution.estimated_error["control"] / control[-1] < 3


def test_an_accuracy_is_reached():
    problem, y, u = manufactured(square(6), capped=False)
    solution = wgocp.solve(problem, accuracy=2e-3)
    _, y, u = manufactured(solution.problem.mesh, capped=False)
    assert solution.accuracy_reached and len(solution.levels) > 1
    assert max(relative_error(solution.state, y), relative_error(solution.control, u)) < 2e-3
    assert solution.newton_steps <= 3  # It starts from the last mesh.


@pytest.mark.slow
@pytest.mark.serial
def test_newton_steps_are_level_under_refinement():
    solutions = [wgocp.solve(cubic(square(n))) for n in (24, 48, 96)]
    assert {each.method for each in solutions} == {"weak-galerkin"}
    assert max(each.newton_steps for each in solutions) <= 5
    assert solutions[-1].outer_iterations <= solutions[0].outer_iterations + 6


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("grid", [square, cube])
@coarse_mesh
@overshoot
def test_the_control_gives_the_state_in_plain_dolfinx(grid):
    domain = grid(10 if grid is square else 3)
    equation = Equation(lambda y: (1 + y**2) * ufl.grad(y), lambda y: y * y.dx(0) + y**3)
    boundary = Neumann(left, 1 - State(domain) ** 3)
    problem = cubic(domain, equation=equation, boundary=boundary, bounds=Bounds(upper=0.5))
    solution = wgocp.solve(problem, method=StateAdjoint())
    space = solution.state.function_space
    y, v, x = fem.Function(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain.mesh)
    density = (
        ufl.dot(equation.flux(y), ufl.grad(v)) + (equation.lower_order(y) - solution.control) * v
    )
    form = density * ufl.dx - ufl.conditional(x[0] < 1e-9, 1 - y**3, 0) * v * ufl.ds
    sides = list(np.ndindex(len(x), 2))[1:]
    nodes = [dirichlet_nodes(space, lambda x, i=i, at=at: np.isclose(x[i], at)) for i, at in sides]
    options = {"snes_rtol": 1e-12, "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    condition = fem.dirichletbc(0.0, np.unique(np.concatenate(nodes)), space)
    NonlinearProblem(
        form, y, bcs=[condition], petsc_options=options, petsc_options_prefix="y_"
    ).solve()
    assert solution.active > 0
    assert distance(solution.state, y) < (1e-5 if grid is square else 1e-3)  # Its rule is exact.
    assert difference(wgocp.simulate(problem, solution.controls).state, solution.state) < 1e-8


@pytest.mark.slow
def test_uniform_controls_against_a_search_over_simulations():
    """Of a flux and a Dirichlet value, which a graded mesh of two materials meets."""
    domain = two_materials(cut(square(6), move=lambda x: x**1.5), lambda x: x[0] < 0.36)
    y = State(domain)
    problem = ControlProblem(
        domain,
        beta=1e-2,
        equation=ConvectionDiffusion({"core": 1 + y**2, "shell": 30}, source=-ufl.exp(y)),
        boundary=Neumann("all", -0.2 * y**3),
        tracking=Tracking(wgocp.Points([[0.1, 0.5], [0.9, 0.2]]), [2, 1]),
        controls=[
            Control(flux=left, uniform=True, name="flux"),
            Control(dirichlet=lambda x: x[0] > 1 - 1e-9, uniform=True, name="value"),
        ],
    )
    solution = wgocp.solve(problem)
    found = np.array(list(solution.controls.values()))

    def cost(u):
        return wgocp.simulate(problem, dict(zip(solution.controls, u.tolist(), strict=True))).cost

    for step in 1e-3 * np.eye(2):  # The parabola through three costs has its vertex there.
        before, after = cost(found - step), cost(found + step)
        assert abs(after - before) < 1e-3 * (after + before - 2 * solution.cost)


@pytest.mark.parametrize("aim", [1000.0, None])
def test_radiation_in_kelvin_has_the_closed_form(aim):
    """A slab is heated on the left, and radiates on the right. The bound is what sets the flux.

    The integral of κ over the temperature falls linearly across it.
    """
    slab = wgocp.rectangle([[0, 0], [0.05, 0.002]], [16, 2])
    T, loss = State(slab), lambda T: 0.8 * 5.67e-8 * (T**4 - 293.0**4)
    problem = ControlProblem(
        slab,
        beta=1e-14,
        equation=ConvectionDiffusion(63 - T / 30),
        boundary=[Neumann("all"), Neumann(lambda x: x[0] > 0.05 - 1e-9, -loss(T))],
        controls=Control(flux=left, uniform=True, name="flux", target=0 if aim else 1e5),
        tracking=Tracking("all", aim) if aim else (),
        bounds=Bounds(upper=900),
    )

    def integral(T):
        return 63 * T - T**2 / 60

    cold = scipy.optimize.brentq(lambda T: integral(900) - integral(T) - 0.05 * loss(T), 293, 900)
    solution = wgocp.solve(problem)
    assert solution.controls["flux"] == pytest.approx(loss(cold), rel=1e-7)
    assert solution.evaluate([[0.05, 0.001]]) == pytest.approx([cold], rel=1e-8)
    assert solution.newton_steps <= 7
    assert wgocp.simulate(problem, solution.controls).evaluate([[0, 0]]) == pytest.approx([900])


@coarse_mesh
@overshoot
@inexact_elimination
def test_a_linear_equation_written_with_the_state_has_the_linear_solution():
    domain, method = square(10), StateAdjoint()
    y = State(domain)
    ours = cubic(
        domain, equation=ConvectionDiffusion(source=2 - 3 * y), boundary=Neumann(left, 1 - y)
    )
    linear = cubic(
        domain, equation=ConvectionDiffusion(reaction=3, source=2), boundary=wgocp.Robin(left, 1, 1)
    )
    for each in (method, WeakGalerkin()):
        assert difference(*(wgocp.solve(p, method=each).state for p in (ours, linear))) < 1e-7


@pytest.mark.parametrize("method", [WeakGalerkin(), StateAdjoint()])
@coarse_mesh
@overshoot
@inexact_elimination
def test_constant_terms_in_an_equation_count_as_sources(method):
    domain = square(10)
    x = ufl.SpatialCoordinate(domain.mesh)
    equations = (
        Equation(lambda y: ufl.grad(y) + x, lambda y: y + 5),
        ConvectionDiffusion(1, None, 1, -3),
    )
    ours, linear = (wgocp.solve(cubic(domain, equation=each), method=method) for each in equations)
    assert difference(ours.control, linear.control) < 1e-6
    assert ours.estimated_error == pytest.approx(linear.estimated_error, rel=1e-2)


@pytest.mark.parallel
@pytest.mark.parametrize("method", [WeakGalerkin(), StateAdjoint()])
def test_any_number_of_ranks_gives_the_same(method):
    problems = [manufactured(square(12, comm), True)[0] for comm in (MPI.COMM_SELF, MPI.COMM_WORLD)]
    alone, shared = (wgocp.solve(each, method=method) for each in problems)
    points = np.random.default_rng(0).uniform(size=(20, 2))
    assert shared.evaluate(points) == pytest.approx(alone.evaluate(points), abs=1e-7)


def test_a_solver_takes_other_betas_and_targets():
    domain, method = square(10), StateAdjoint()
    solver = wgocp.Solver(cubic(domain), method=method)
    first = solver.solve()
    solver.update(targets={"tracking 1": 1.02})
    again, dearer = solver.solve(), solver.solve(1e-2)
    changed = cubic(domain, tracking=Tracking("all", 1.02))
    assert again.outer_iterations < first.outer_iterations
    assert again.cost == pytest.approx(wgocp.solve(changed, method=method).cost, rel=1e-8)
    assert dearer.cost == pytest.approx(wgocp.solve(changed.with_beta(1e-2), method=method).cost)
    assert wgocp.solve(changed, method=method, start=again.state).newton_steps <= 3


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(4))
@coarse_mesh
@thin_layers
def test_cold_starts_converge_to_the_state_of_their_control(seed):
    random, domain = np.random.default_rng(seed), square(8)
    a, b, c = (fem.Constant(domain.mesh, 10 ** random.uniform(-1, 1)) for _ in range(3))
    y, aim = State(domain), random.uniform(1, 4)
    problem = cubic(
        domain,
        beta=10 ** random.uniform(-6, 0),
        equation=ConvectionDiffusion(1 + a * y**2, source=-b * ufl.exp(c * y / 2)),
        tracking=Tracking("all", aim),
        bounds=Bounds(upper=0.7 * aim),
    )
    solution = wgocp.solve(problem, method=StateAdjoint())
    assert difference(wgocp.simulate(problem, solution.controls).state, solution.state) < 1e-7
    assert extremes(solution.state)[1] <= 0.7 * aim


@pytest.mark.serial
@pytest.mark.parametrize("seed", [5112, pytest.param(28, marks=pytest.mark.slow)])
@coarse_mesh
@long_steps
@thin_layers
def test_steps_that_keep_being_cut_short_are_damped_and_converge(seed):
    """Without its concave part, the curvature leaves some directions nearly free."""
    s = random_problems.draw(seed)
    problem = random_problems.build(s)
    solution = wgocp.solve(problem, degree=s.degree)
    assert solution.newton_steps < 30
    again = wgocp.simulate(problem, solution.controls, degree=s.degree)
    assert again.cost == pytest.approx(solution.cost, 1e-6)
