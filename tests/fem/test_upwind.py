"""Dominant convection: layers at their rates, and channels against a march along the flow."""

import numpy as np
import pytest
import scipy.linalg
import ufl

import wgocp
from support.conforming import distance
from support.grids import left, square
from support.problems import extremes
from support.reference import assert_converges, difference
from support.warned import coarse_mesh, thin_layers
from wgocp import Bounds, Control, ControlProblem, ConvectionDiffusion, Tracking

LENGTH, HEIGHT, WATER, INLET, CAP = 0.2, 0.01, 0.6, 20, 80


def layers(n):
    """The problem of Collis and Heinkenschloss, with its exact state and control."""
    domain, epsilon = square(n), 0.01
    x, flow = ufl.SpatialCoordinate(domain.mesh), [np.sqrt(0.5)] * 2

    def eta(z):
        return z - ufl.exp((z - 1) / epsilon)  # The terms in exp(−1/ε) are below the rounding.

    def operator(v, sign):
        return -epsilon * ufl.div(ufl.grad(v)) + sign * ufl.dot(ufl.as_vector(flow), ufl.grad(v))

    y, u = eta(x[0]) * eta(x[1]), eta(1 - x[0]) * eta(1 - x[1])
    equation = ConvectionDiffusion(epsilon, convection=flow, source=operator(y, 1) - u)
    target = Tracking("all", y + operator(u, -1))
    return ControlProblem(domain, beta=1, equation=equation, tracking=target), y, u


@pytest.mark.slow
@pytest.mark.serial
@coarse_mesh
def test_boundary_layers_converge_at_the_rates_of_their_elements():
    errors = []
    for n in (16, 32, 64, 128):
        problem, y, u = layers(n)
        solution = wgocp.solve(problem, method=wgocp.StateAdjoint())
        pairs = (solution.state, y), (solution.control, u)
        errors.append([*(distance(*pair) for pair in pairs), abs(solution.cost / 1.94833123 - 1)])
    states, controls, costs = np.transpose(errors)
    assert_converges(states, 2.5, 3.2, 1e-3)
    assert_converges(controls, 0.8, 1.1, 4e-2)  # It is constant in each cell.
    assert costs[-1] < 1e-4


def channel(peclet, cells=(40, 6), lower=None, **options):
    """Water flows past a heated strip of one wall, and should leave at 40 °C."""
    peak = 6 * peclet * WATER / HEIGHT
    equation = ConvectionDiffusion(
        WATER,
        convection=lambda x: [peak * x[1] * (HEIGHT - x[1]) / HEIGHT**2, 0 * x[0]],
        **options,
    )
    return ControlProblem(
        wgocp.rectangle([[0, 0], [LENGTH, HEIGHT]], cells),
        beta=1e-14,
        equation=equation,
        boundary=[wgocp.Neumann("all"), wgocp.Dirichlet(left, INLET)],
        controls=Control(
            flux=lambda x: (x[1] < 1e-9) & (abs(x[0] - 0.03) < 0.0101),
            name="strip",
            uniform=True,
            lower=0,
        ),
        tracking=Tracking(wgocp.Polyline([[LENGTH, 0], [LENGTH, HEIGHT]]), 40),
        bounds=Bounds(lower, CAP),
    )


def rise_per_flux(peclet):
    """The rise at the strip's end, by finite volumes across the flow and exactly along it."""
    faces = HEIGHT * np.linspace(0, 1, 801) ** 2
    centres = (faces[1:] + faces[:-1]) / 2
    carried = 6 * peclet * WATER * np.diff((faces / HEIGHT) ** 2 / 2 - (faces / HEIGHT) ** 3 / 3)
    differences = np.diff(np.eye(len(centres)), axis=0)
    stiffness = differences.T @ (WATER / np.diff(centres)[:, None] * differences)
    lengths, modes = scipy.linalg.eigh(np.diag(carried), stiffness + np.diag(carried) / 0.02)
    rates = (1 / lengths - 50).clip(1e-9)
    return (modes[0] ** 2 / lengths) @ (-np.expm1(-0.02 * rates) / rates)


@pytest.mark.slow
@pytest.mark.measured
@pytest.mark.parametrize("peclet", [1e5, 1e6])
def test_the_true_peak_of_a_fast_channel_lies_at_its_cap(peclet):
    solution = wgocp.solve(channel(peclet), accuracy=1e-2)
    assert solution.accuracy_reached
    assert solution.controls["strip"] * rise_per_flux(peclet) == pytest.approx(CAP - INLET, 1e-2)


@pytest.mark.parallel
@coarse_mesh
def test_a_lower_bound_at_the_inlets_temperature_leaves_the_heater_on():
    free = wgocp.solve(channel(1e4, (80, 12)))
    with pytest.warns(wgocp.AccuracyWarning, match="wiggles"):
        floored = wgocp.solve(channel(1e4, (80, 12), lower=INLET))
    assert floored.controls["strip"] == pytest.approx(free.controls["strip"], rel=1e-6)
    assert free.controls["strip"] * rise_per_flux(1e4) == pytest.approx(CAP - INLET, rel=0.2)


def drift(diffusion, **options):
    equation = ConvectionDiffusion(diffusion, convection=[1, 0.3], source=1, **options)
    return ControlProblem(square(12), beta=1, equation=equation)


@pytest.mark.parallel
@pytest.mark.parametrize("peclet", [1e3, 1e6])
@thin_layers
def test_an_unresolved_outflow_layer_does_not_reach_upstream(peclet):
    points = np.array([[0.2, 0.6], [0.4, 0.7], [0.5, 0.5]])

    def miss(**options):
        state = wgocp.simulate(drift(1 / peclet, **options), {"control": 0})
        return abs(state.evaluate(points) - points[:, 0]).max(), extremes(state.state)[1]

    assert np.all(np.less(miss(), [1e-2, 1.3]))
    assert miss(stabilization="none")[0] > 0.05


def test_a_resolved_flow_is_left_as_it_is():
    plain, default = (wgocp.solve(drift(0.1, stabilization=each)) for each in ("none", "auto"))
    assert difference(plain.state, default.state) < 1e-12


@pytest.mark.parallel
@pytest.mark.parametrize("time", [None, wgocp.Time(1, 3, lambda x: x[0] ** 2 + x[1])])
@thin_layers
def test_a_quadratic_state_solves_the_stabilised_equation_exactly(time):
    speed = 0 if time is None else 2

    def exact(x, t=0):
        return x[0] ** 2 + x[1] + speed * t

    def source(x, t=0):
        return 3 * speed - 2e-4 + 2 * x[0] - 0.5 + 0.7 * exact(x, t) - 4

    problem = ControlProblem(
        square(5),
        beta=1,
        equation=ConvectionDiffusion(1e-4, [1, -0.5], 0.7, source, capacity=3 if time else None),
        boundary=wgocp.Dirichlet("all", exact),
        time=time,
    )
    points = np.random.default_rng(2).random((9, 2))
    state = wgocp.simulate(problem, {"control": 4})
    assert state.evaluate(points) == pytest.approx(exact(points.T, 1), abs=1e-9)


@pytest.mark.parallel
def test_so_it_does_with_a_diffusion_that_depends_on_the_state():
    domain = square(5)
    x = ufl.SpatialCoordinate(domain.mesh)
    exact = x[0] ** 2 + x[1]
    source = -ufl.div(0.01 * (1 + exact) * ufl.grad(exact)) + exact.dx(0)
    equation = ConvectionDiffusion(0.01 * (1 + wgocp.State(domain)), [1, 0], source=source)
    problem = ControlProblem(
        domain, beta=1, equation=equation, boundary=wgocp.Dirichlet("all", exact)
    )
    assert distance(wgocp.simulate(problem, {"control": 0}).state, exact) < 1e-9


def test_an_unknown_stabilization_is_refused():
    with pytest.raises(wgocp.InputError, match="stabilization"):
        wgocp.solve(drift(1, stabilization="supg"))
