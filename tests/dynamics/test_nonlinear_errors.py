"""What has no solution, is not valid or is not stable, and formulas in the state."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import wgocp
from support.grids import square
from support.problems import extremes
from support.warned import coarse_mesh, thin_layers
from wgocp import (
    Bounds,
    ControlProblem,
    ConvectionDiffusion,
    ConvergenceError,
    InfeasibleError,
    InputError,
    State,
    Tracking,
)
from wgocp.io.problem_file.formula import Formula, parse_formula
from wgocp.io.problem_file.symbolic import as_ufl


def bratu(heat, target=0.0, **changes):
    """−Δy = heat exp(y) has a solution on the unit square up to heat = 6.808."""
    domain = square(10)
    source = fem.Constant(domain.mesh, float(heat)) * ufl.exp(State(domain))
    data = {"beta": 1e-4, "tracking": Tracking("all", target), **changes}
    return ControlProblem(domain, equation=ConvectionDiffusion(source=source), **data)


@pytest.mark.parametrize("heat", [6.9, 30])
def test_thermal_runaway_is_an_error_within_a_few_steps(heat):
    problem = bratu(heat, control_bounds=Bounds(0, 1))
    with pytest.raises(ConvergenceError, match=r"no solution of the state eq.*runaway") as caught:
        wgocp.solve(problem)
    assert caught.value.solution.newton_steps < 20 and not caught.value.solution.converged
    with pytest.raises(ConvergenceError, match="runaway"):
        wgocp.simulate(problem, {"control": 0})


def test_just_below_runaway_the_lower_branch_is_found():
    solution = wgocp.solve(bratu(6.7, control_bounds=Bounds(0, 1)))
    assert 1 < extremes(solution.state)[1] < 1.39  # The fold is at 1.39.


def test_cooling_prevents_runaway():
    assert extremes(wgocp.solve(bratu(10, beta=1)).control)[0] < -1


@thin_layers
def test_a_state_on_the_upper_branch_is_called_unstable():
    with pytest.warns(wgocp.AccuracyWarning, match=r"unstable, most at \(0\.[45]"):
        wgocp.solve(bratu(3, target=3))


@thin_layers
def test_bounds_that_only_the_first_linearisation_cannot_meet(capfd, comm):
    """With u = 40 the peak is 0.909, and by the equation that is linearised at zero it is 2.9."""
    domain = square(10)
    equation = ConvectionDiffusion(source=-50 * State(domain) ** 3)
    data = {"tracking": Tracking("all", 0), "control_bounds": Bounds(40, 50), "equation": equation}
    problem = ControlProblem(domain, beta=1e-4, bounds=Bounds(upper=0.93), **data)
    solution = wgocp.solve(problem, progress=True)
    assert extremes(solution.control) == pytest.approx((40, 40))
    assert comm.rank or "Widening" in capfd.readouterr().err
    with pytest.raises(InfeasibleError, match=r"misses them by 0\.0[1-6].*another start"):
        wgocp.solve(ControlProblem(domain, beta=1e-4, bounds=Bounds(upper=0.85), **data))


def test_a_diffusion_that_falls_to_zero_is_named():
    domain = square(8)
    equation = ConvectionDiffusion(1 - State(domain))
    with pytest.raises(ConvergenceError, match=r"range in which.*diffusion is not positive"):
        wgocp.solve(
            ControlProblem(domain, beta=1e-4, tracking=Tracking("all", 2), equation=equation)
        )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (lambda y: {"tracking": Tracking("all", y)}, "target.* must not depend on the state"),
        (lambda y: {"boundary": wgocp.Dirichlet("all", y)}, "must not depend on the state"),
        (lambda y: {"boundary": wgocp.Robin("all", 1, y)}, "ambient.* must not depend on the st"),
        (lambda y: {"boundary": wgocp.Neumann("all", y.dx(0))}, "no derivative of the state"),
        (lambda y: {"equation": ConvectionDiffusion(source=y.dx(0, 0))}, "first derivatives"),
        (lambda y: {"equation": ConvectionDiffusion(source=ufl.grad(y))}, "must be a scalar"),
        (lambda y: {"equation": ConvectionDiffusion([y, y])}, "2 × 2 matrix"),
        (lambda y: {"equation": ConvectionDiffusion([[y, 0], [0, np.sin]])}, "UFL or numbers"),
        (lambda y: {"equation": ConvectionDiffusion(-1 - y**2)}, "not positive.*for the state 0"),
        (lambda y: {"equation": ConvectionDiffusion(source=ufl.ln(-1 - y**2))}, "not finite"),
        (lambda y: {"boundary": wgocp.Neumann("all", ufl.ln(-1 - y**2))}, "flux.*not finite"),
    ],
)
def test_misplaced_states_are_refused(data, message):
    domain = square(3)
    with pytest.raises(InputError, match=message):
        wgocp.Solver(ControlProblem(domain, beta=1, **data(State(domain))))


def test_what_takes_linear_equations_alone_says_so():
    domain = square(3)
    with pytest.raises(InputError, match="interior penalty method needs"):
        wgocp.Solver(bratu(1), method=wgocp.InteriorPenalty())
    with pytest.raises(InputError, match="steady, linear problem"):
        wgocp.analysis.condition_number(bratu(1))
    with pytest.raises(InputError, match="load must not depend on the state"):
        wgocp.Solver(wgocp.BiharmonicProblem(domain, load=State(domain)))


@pytest.mark.serial
@pytest.mark.parametrize(
    "text",
    [
        "-2.5*Y^3 + pow(Y, x) / (1 + y) - 2^Y + floor(pi)*Y",
        "where(Y > 0.5 and not x < 0.1 or Y == 3, sin(Y), abs(-Y)) + (0 < Y <= 1) + (Y != 1)",
        "min(Y, 2, x) + max(Y, 0.1) + hypot(Y, x) + cbrt(-Y) + log10(Y) + log2(Y) + log(Y)",
        "arcsin(Y) + acos(Y) + atan2(Y, x) + asinh(Y) + arccosh(1 + Y) + atanh(Y) + erf(Y)",
    ],
)
def test_formulas_in_the_state_have_the_values_of_those_in_coordinates(text):
    mesh = square(1).mesh
    expression = as_ufl(parse_formula(text.replace("Y", "state"), 2, ["state"]), mesh)
    (symbol,) = ufl.algorithms.extract_coefficients(expression)
    x = ufl.SpatialCoordinate(mesh)
    table = ufl.as_vector([*x, ufl.replace(expression, {symbol: (x[0] + x[1]) / 2})])
    rows = fem.Expression(table, np.array([[0.2, 0.3]])).eval(mesh, np.arange(2)).reshape(2, 3)
    assert rows[:, 2] == pytest.approx(Formula(text.replace("Y", "((x + y)/2)"))(rows.T[:2]))


FILE = """beta = 1e-3
mesh = { rectangle = [[0, 0], [1, 1]], cells = [8, 8] }
tracking = { region = "all", target = 1 }
bounds = { upper = 0.3 }
"""


@coarse_mesh
def test_a_file_states_what_python_does(write, folder):
    more = """[equation]
diffusion = [["1 + state^2", 0], [0, "2 + x"]]
source = "y - 20*state^3"
[[boundary]]
on = "x < 1e-9"
robin = { transfer = 2 }
neumann = "-state^2"
"""
    file = wgocp.read_problem(write("a.toml", FILE + more))
    domain = file.problem.mesh
    y, x = State(domain), ufl.SpatialCoordinate(domain.mesh)
    problem = ControlProblem(
        domain,
        beta=1e-3,
        tracking=Tracking("all", 1),
        bounds=Bounds(upper=0.3),
        equation=wgocp.Equation(
            lambda y: ufl.as_vector([(1 + y**2) * y.dx(0), (2 + x[0]) * y.dx(1)]),
            lambda y: 20 * y**3 - x[1],
        ),
        boundary=wgocp.Neumann(lambda x: x[0] < 1e-9, -2 * y - y**2),
    )
    summary = wgocp.save(wgocp.solve(file.problem), folder / "out")
    assert summary["cost"] == pytest.approx(wgocp.solve(problem).cost, rel=1e-8)
    assert summary["newton_steps"] > 1 and "" not in summary["costs"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('boundary = { on = "all", dirichlet = "state" }', "dirichlet: .*only the equation, a neu"),
        ('boundary = { on = "state > 1", neumann = 0 }', "on: .*may hold the state"),
        ('equation = { source = "floor(state)" }', "source: .*cannot have floor"),
        ('equation = { source = "state * (1/0)" }', "is not finite"),
    ],
)
def test_slips_in_a_file_are_named(write, line, message):
    with pytest.raises(InputError, match=message):
        wgocp.read_problem(write("a.toml", FILE + line))


@pytest.mark.parametrize(("function", "depth"), [("sin", 150), ("asinh", 20)])
def test_functions_of_the_state_that_are_nested_too_deep_are_refused(write, function, depth):
    source = f"{function}(" * depth + "state" + ")" * depth
    text = "beta = 1\nmesh = { rectangle = [[0, 0], [1, 1]], cells = [2, 2] }\n"
    with pytest.raises(wgocp.InputError, match="nested deeper than the limit of 80"):
        wgocp.read_problem(write("p.toml", text + f'equation = {{ source = "{source}" }}'))
