"""Data in time are integrated within the steps, or draw a warning, and are read once."""

import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.integrate import quad

import wgocp
from support.grids import left, square
from support.reference import difference
from support.warned import coarse_mesh, long_steps, thin_layers
from wgocp import Control, ControlProblem, ConvectionDiffusion, Neumann, Time, Tracking
from wgocp.core.quadrature import step_rules

HEATER = Control(name="u", region="all", uniform=True)


def block(mesh=None, steps=10, **changes):
    """An insulated block of capacity one, whose mean temperature is the heat that it has got."""
    data = {"beta": 1, "boundary": Neumann("all"), "controls": HEATER, "time": Time(1, steps)}
    return ControlProblem(mesh or square(2), **data | changes)


def heat(problem, u=0):
    y = wgocp.simulate(problem, {"u": u}).state
    return y.function_space.mesh.comm.allreduce(fem.assemble_scalar(fem.form(y * ufl.dx)))


SIGNALS = {
    "jump at an end": (lambda t: 5.0 * (t < 0.1), 0.5),
    "jump just after it": (lambda t: 5.0 * (t <= 0.3), 1.5),
    "jump inside": (lambda t: 1.0 * (t > 0.4321), 0.5679),
    "pulse": (lambda t: 200.0 * (0.2137 < t < 0.2187), 1.0),
    "kink": (lambda t: abs(t - 0.33), (0.33**2 + 0.67**2) / 2),
    "oscillation": (lambda t: 1 + np.sin(401 * np.pi * t), 1 + 2 / (401 * np.pi)),
}


@pytest.mark.parametrize("name", SIGNALS)
@pytest.mark.parametrize("datum", ["source", "flux", "profile"])
def test_each_load_delivers_its_heat(datum, name):
    signal, total = SIGNALS[name]

    def value(x, t):
        return signal(t)

    changes = {
        "source": {"equation": ConvectionDiffusion(source=value)},
        "flux": {"boundary": [Neumann("all"), Neumann(left, value)]},
        "profile": {"controls": replace(HEATER, profile=value)},
    }[datum]
    problem = block(square(1), steps=10, **changes)
    assert heat(problem, u=1.0 * (datum == "profile")) == pytest.approx(
        total, rel=1e-3 if name == "oscillation" else 1e-6
    )


@pytest.mark.parallel
def test_a_pulse_in_ufl_on_a_small_part():
    mesh = square(8)
    x, t = ufl.SpatialCoordinate(mesh.mesh), wgocp.Clock(mesh)
    on = ufl.And(ufl.And(t > 0.51, t < 0.516), ufl.And(x[0] < 0.125, x[1] < 0.125))
    source = ufl.conditional(on, 64 / 0.006, 0)
    assert heat(block(mesh, equation=ConvectionDiffusion(source=source))) == pytest.approx(1, 1e-8)


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(20))
def test_any_pulses_down_to_a_twentieth_of_a_step_are_integrated(seed):
    rng = np.random.default_rng(seed)
    starts, widths, heights = rng.uniform([0, 0.05, -3], [2, 0.9, 3], (3, 3)).T

    def signal(t):
        return 300 + np.sin(t) + ((t[:, None] > starts) & (t[:, None] < starts + widths)) @ heights

    rules = step_rules(lambda t: signal(t)[:, None, None], 3, 3)
    total = sum(rules.rule(n).weights @ signal(n + rules.rule(n).shares) for n in range(3))
    assert total == pytest.approx(901 - np.cos(3) + widths @ heights, abs=1e-3)


def test_a_spot_that_moves_heats_its_whole_track():
    """The reference is the Green's function of the plane."""
    kappa, width = 1e-3, 0.02

    def spot(x, t, variance=width**2):
        return np.exp(-((x[0] - 0.1 - 0.8 * t) ** 2 + x[1] ** 2) / (2 * variance)) / (
            2 * np.pi * variance
        )

    plate = wgocp.rectangle([[0, -0.2], [1, 0.2]], [50, 20])
    data = {"equation": ConvectionDiffusion(kappa), "controls": replace(HEATER, profile=spot)}
    found = wgocp.simulate(block(plate, steps=5, **data), {"u": 1}).evaluate([0.42, 0])
    exact = quad(lambda t: spot([0.42, 0], t, width**2 + 2 * kappa * (1 - t)), 0, 1, points=[0.4])
    assert found == pytest.approx(exact[0], rel=0.02)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("transfer", lambda pulse: {"boundary": wgocp.Robin("all", pulse, 300)}),
        ("reaction", lambda pulse: {"equation": ConvectionDiffusion(reaction=pulse)}),
        ("upper bound", lambda pulse: {"controls": Control(name="u", region="all", upper=pulse)}),
    ],
)
def test_a_pulse_in_a_datum_that_is_sampled_is_warned_of(name, changes):
    with pytest.warns(wgocp.AccuracyWarning, match=rf"{name}.* too fast .* times 0.2 and 0.3"):
        wgocp.Solver(block(**changes(lambda x, t: 1.0 * (0.2137 < t < 0.2187))))
    wgocp.Solver(block(**changes(lambda x, t: 1.0 * (t < 0.3))))


def test_tracking_is_integrated_within_the_steps():
    """The state is then piecewise linear, and a least squares fit to a target that jumps."""

    def target(x, t):
        return t**2 + (t > 0.6)

    solution = wgocp.solve(block(steps=4, beta=1e-3, tracking=Tracking("all", target)))
    t = (np.arange(20_000) + 0.5) / 20_000
    ramps = np.clip(t[:, None] - np.arange(4) / 4, 0, 0.25)
    u = np.linalg.solve(
        ramps.T @ ramps / len(t) + 1e-3 / 4 * np.eye(4), ramps.T @ target(0, t) / len(t)
    )
    cost = np.mean((ramps @ u - target(0, t)) ** 2) / 2 + 1e-3 * np.mean(u**2) / 2
    assert solution.controls["u"] == pytest.approx(u, abs=1e-6)
    assert solution.cost == pytest.approx(cost, rel=1e-6)


@pytest.mark.parallel
def test_a_heater_may_be_off_in_some_steps():
    late = replace(HEATER, profile=lambda x, t: t > 0.5)
    problem = block(steps=4, controls=late, tracking=Tracking("all", 1, at=1))
    assert wgocp.solve(problem).controls["u"] == pytest.approx([0, 0, 2 / 3, 2 / 3], abs=1e-6)
    with pytest.raises(wgocp.InputError, match="At all times, the profile of the control 'u' is z"):
        wgocp.solve(block(controls=replace(HEATER, profile=lambda x, t: t > 2)))


@pytest.mark.serial
def test_no_callable_has_its_time_ignored():
    def ramp(x, slope=4, t=0.5):
        return slope * t

    def total(source):
        return heat(block(equation=ConvectionDiffusion(source=source)))

    for source in (lambda x, time=0: 4 * time, lambda x, *, t=0: 4 * t, lambda x, *, t: 4 * t):
        assert total(source) == pytest.approx(2)
    assert total(partial(ramp, slope=8)) == pytest.approx(4)
    assert total(partial(ramp, t=1)) == pytest.approx(4)
    for source in (lambda t: np.max(t), lambda time, x: 1):
        with pytest.raises(wgocp.InputError, match=r"The source .* first argument is t"):
            total(source)


def disc_heater(end=0.5, **changes):
    heater = Control(name="u", region=wgocp.Disc([0.43, 0.47], 0.15), uniform=True, lower=0)
    data = {"beta": 1e-6, "tracking": Tracking("all", 2), "bounds": wgocp.Bounds(upper=1)}
    return ControlProblem(square(6), controls=heater, **data | {"time": Time(end, 5)} | changes)


@coarse_mesh
@long_steps
def test_a_saved_run_is_a_value_in_time(folder):
    first = wgocp.solve(disc_heater())
    wgocp.save(first, folder)
    run = wgocp.read_value(folder)
    free = {"beta": 1e-12, "bounds": wgocp.Bounds()}
    for target, factor in ((run, 1), (2 * run, 2)):
        again = wgocp.solve(disc_heater(tracking=Tracking("all", target), **free))
        assert again.controls["u"] == pytest.approx(factor * first.controls["u"], rel=1e-6)

    later = wgocp.simulate(disc_heater(time=Time(1, 2, run)), {"u": 0})
    assert difference(later.states[0], first.state) < 1e-9
    with pytest.warns(wgocp.AccuracyWarning, match="a saved run that ends at the time 0.5"):
        wgocp.Solver(disc_heater(end=1, tracking=Tracking("all", run)))


@pytest.mark.serial
def test_a_run_in_format_4_is_linear_between_its_states(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "data" / "results-4", tmp_path / "old")
    run, saved = wgocp.read_value(folder), wgocp.load_results(folder)
    halfway = (saved.states[1].x.array + saved.states[2].x.array) / 2
    assert run.at(saved.times[1:3].mean()).x.array == pytest.approx(halfway)
    assert run.x.array == pytest.approx(saved.state.x.array)


@pytest.mark.measured
@pytest.mark.parametrize("in_time", [False, True])
@coarse_mesh
@long_steps
@thin_layers
def test_no_later_change_reaches_a_solver(in_time):
    mesh = square(3)
    data = {"level": 1.0}
    weight, rate = fem.Constant(mesh.mesh, 1.0), fem.Constant(mesh.mesh, 1.0)
    initial = fem.Function(fem.functionspace(mesh.mesh, ("P", 1)))

    def problem():
        return ControlProblem(
            mesh,
            beta=1e-3,
            time=Time(1, 3, initial) if in_time else None,
            equation=wgocp.Equation(
                ufl.grad, lambda y: rate * y**3, lambda x, t=1: data["level"] * t
            ),
            tracking=[
                Tracking("all", lambda x, t=1: data["level"] * t * x[0], weight),
                Tracking("all", 0),
            ],
            controls=replace(HEATER, profile=lambda x, t=1: data["level"] + t * x[1]),
        )

    expected = wgocp.Solver(problem()).solve(2e-3)
    solver = wgocp.Solver(problem())
    data["level"], weight.value, rate.value, initial.x.array[:] = 3.0, 5.0, 9.0, 1.0
    solver.update(targets={"tracking 2": 0})
    found = solver.solve(2e-3)
    assert found.costs == pytest.approx(expected.costs, rel=1e-9)
    assert found.controls["u"] == pytest.approx(expected.controls["u"], rel=1e-7)
    solver.update(targets={"tracking 2": weight})
    assert solver.solve().cost > 10 * found.cost
