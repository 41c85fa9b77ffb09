"""Properties that depend on the state: latent heat, jumps and kinks, against closed forms."""

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.special
import ufl

import wgocp
from support.grids import left, right, square
from support.warned import allowing
from wgocp import (
    Control,
    ControlProblem,
    ConvectionDiffusion,
    Dirichlet,
    Neumann,
    Robin,
    State,
    Time,
    Tracking,
)

HEATER = Control(region="all", name="heater", uniform=True)


def slab(n):
    return wgocp.rectangle([[0, 0], [1, 1 / n]], [n, 1])


def melting(domain, latent, at, width):
    return 1 + latent / width * ufl.conditional(abs(State(domain) - at) < width / 2, 1, 0)


@pytest.mark.parallel
@pytest.mark.parametrize("steps", [1, 3])
@allowing("The capacity has a corner")
def test_latent_heat_is_paid_even_if_one_step_crosses_the_melting_range(steps):
    domain = square(2)
    problem = ControlProblem(
        domain,
        beta=1e-10,
        equation=ConvectionDiffusion(capacity=melting(domain, 5, at=274, width=0.02)),
        boundary=Neumann("all"),
        controls=HEATER,
        tracking=Tracking("all", 276, at=[1]),
        time=Time(1, steps, 273),
    )
    assert wgocp.simulate(problem, {"heater": 8}).evaluate([[0.3, 0.6]]) == pytest.approx(276, 1e-9)
    assert np.mean(wgocp.solve(problem).controls["heater"]) == pytest.approx(8, rel=1e-6)


@pytest.mark.slow
@pytest.mark.serial
def test_stefans_melting_front():
    """A wall at 1 melts a solid that stands at its melting point, with a Stefan number of 1."""
    speed = scipy.optimize.brentq(
        lambda s: np.sqrt(np.pi) * s * np.exp(s * s) * scipy.special.erf(s) - 1, 0.1, 2
    )
    x = np.linspace(0, 1, 2001)
    points = np.column_stack([x, 0 * x])

    def misses(n):
        domain, width = slab(n), 0.4 / n
        problem = ControlProblem(
            domain,
            beta=1,
            equation=ConvectionDiffusion(capacity=melting(domain, 1, at=0, width=width)),
            boundary=[Neumann("all"), Dirichlet(left, 1)],
            controls=HEATER,
            time=Time(0.25, n // 2, -width / 2),
        )
        state = wgocp.simulate(problem, {"heater": 0}).evaluate(points)
        errors = abs(state - (1 - scipy.special.erf(x) / scipy.special.erf(speed)).clip(0))
        return abs(x[np.argmax(state < 0)] / speed - 1), errors[x < 0.5].max(), errors.max()

    with pytest.warns(wgocp.AccuracyWarning, match="The capacity has a corner"):
        coarse = misses(20)
    front, melt, anywhere = misses(320)
    assert front < 3e-3 and melt < 1e-2 and anywhere < coarse[2] / 2.5


@pytest.mark.parallel
def test_ice_and_water_conduct_as_kirchhoffs_transform_says():
    x = (np.arange(20000) + 0.5) / 20000

    def cost(flux):
        potential = flux * x - 22
        return np.mean((potential / np.where(potential < 0, 2.2, 0.6) - 5) ** 2) + 1e-4 * flux**2

    best = scipy.optimize.minimize_scalar(cost, bounds=(0, 100), method="bounded")
    domain = slab(40)
    problem = ControlProblem(
        domain,
        beta=1e-4,
        equation=ConvectionDiffusion(ufl.conditional(State(domain) < 0, 2.2, 0.6)),
        boundary=[Neumann("all"), Dirichlet(left, -10)],
        controls=Control(flux=right, name="flux", uniform=True),
        tracking=Tracking("all", 5),
    )
    assert wgocp.solve(problem).controls["flux"] == pytest.approx(best.x, rel=3e-3)


@pytest.mark.parallel
def test_free_convection_starts_from_the_ambient_temperature():
    """The transfer coefficient has no derivative there. The block is nearly uniform."""
    block = wgocp.rectangle([[0, 0], [0.1, 0.1]], [3, 3])
    problem = ControlProblem(
        block,
        beta=1e-10,
        equation=ConvectionDiffusion(1e4, capacity=1e4),
        boundary=Robin("all", 1.31 * abs(State(block) - 20) ** (1 / 3), 20),
        controls=Control(region="all", name="heater", uniform=True, lower=0),
        tracking=Tracking("all", 84),
        time=Time(600, 12, 20),
    )
    assert wgocp.solve(problem).controls["heater"][-1] == pytest.approx(40 * 1.31 * 256, rel=1e-3)
    lumped = scipy.integrate.solve_ivp(
        lambda _, rise: (9000 - 40 * 1.31 * rise ** (4 / 3)) / 1e4, [0, 600], [0.0], rtol=1e-9
    )
    rise = wgocp.simulate(problem, {"heater": 9000}).evaluate([[0.05, 0.05]]) - 20
    assert rise == pytest.approx(lumped.y[0, -1], rel=1e-3)


def test_the_state_in_a_reaction_or_a_flow_equals_its_term_in_the_equation():
    domain = square(6)
    y = State(domain)

    def solve(equation):
        problem = ControlProblem(domain, beta=1e-3, equation=equation, tracking=Tracking("all", 1))
        return wgocp.solve(problem, method=wgocp.StateAdjoint())

    tabled = solve(ConvectionDiffusion(reaction=9 * y**2, convection=[3 * y, 0]))
    written = solve(wgocp.Equation(ufl.grad, lambda y: 9 * y**3 + 3 * y * y.dx(0)))
    assert tabled.cost == pytest.approx(written.cost, rel=1e-8)


def test_runaway_is_blamed_only_where_the_body_heats_itself():
    domain = square(6)
    y = State(domain)

    def complaint(equation, boundary):
        problem = ControlProblem(domain, beta=1, equation=equation, boundary=boundary)
        with pytest.raises(wgocp.ConvergenceError) as caught:
            wgocp.simulate(problem, {"control": 30})
        return str(caught.value)

    assert "runaway" in complaint(ConvectionDiffusion(source=8 * ufl.exp(y)), Dirichlet("all"))
    assert "runaway" not in complaint(ConvectionDiffusion(ufl.exp(-y)), Dirichlet("all"))


def test_a_capacity_of_both_the_state_and_the_time_is_refused(write):
    text = """beta = 1
    mesh = { rectangle = [[0, 0], [1, 1]], cells = [2, 2] }
    equation = { capacity = "1 + t*state^2" }
    time = { end = 1, steps = 2 }"""
    with pytest.raises(wgocp.InputError, match="capacity"):
        wgocp.solve(wgocp.read_problem(write("p.toml", text)).problem)
