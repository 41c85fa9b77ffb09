"""A transfer coefficient as the control, against SciPy's optimiser on other discretisations."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import wgocp
from support.grids import floor, left, right, square
from support.problems import extremes
from support.warned import coarse_mesh, long_steps
from wgocp import (
    Bounds,
    Control,
    ControlProblem,
    ConvectionDiffusion,
    Neumann,
    Robin,
    Time,
    Tracking,
)

pytestmark = pytest.mark.parallel

STRIP = [[0, 0], [1, 0.1]]


@pytest.mark.parametrize("own", [0.5, 0], ids=["beside air", "alone"])
@pytest.mark.parametrize("cap", [None, 3.2])
def test_a_fan_on_a_heated_slab(own, cap):
    """The slab's state is 1 + 2 / h + 1 − x², for the whole transfer coefficient h."""
    x = (np.arange(4000) + 0.5) / 4000

    def cost(fan):
        return 0.05 * (np.mean((2 / (own + fan) - x**2 - 1) ** 2) + 0.3 * fan**2)

    least = 1e-3 if cap is None else 2 / (cap - 2) - own
    best = scipy.optimize.minimize_scalar(cost, bounds=(least, 9), options={"xatol": 1e-10})
    problem = ControlProblem(
        wgocp.rectangle(STRIP, [6, 2]),
        beta=0.3,
        equation=ConvectionDiffusion(source=2),
        boundary=[Neumann("all"), Robin(right, own, 1)],
        controls=Control(transfer=right, name="fan", uniform=True),
        tracking=Tracking("all", 3),
        bounds=Bounds(upper=cap),
    )
    solution = wgocp.solve(problem)
    assert solution.controls["fan"] == pytest.approx(best.x, rel=1e-6)
    assert solution.cost == pytest.approx(best.fun, rel=1e-6)
    assert wgocp.simulate(problem, solution.controls).cost == pytest.approx(best.fun, rel=1e-6)


def test_a_spray_in_time_equals_slsqp_on_finite_volumes():
    """In SI units: steel should cool along a line, and its sprayed face must stay above 760 K."""
    depth, steel, capacity, water, start, steps, end = 0.02, 30, 4e6, 293, 1100, 8, 40
    n, beta, most, floor_level = 60, 1e-5, 1500, 760
    width = depth / n
    differences = np.diff(np.eye(n), axis=0)

    def run(sprays):
        state, ends, faces = np.full(n, float(start - water)), [], []
        for spray in 20 + 1000 * sprays:
            through = 1 / (1 / spray + width / (2 * steel))
            matrix = steel / width * differences.T @ differences
            matrix[0, 0] += through
            rates, modes = scipy.linalg.eigh(matrix / (capacity * width))
            state = modes @ (np.exp(-rates * end / steps) * (modes.T @ state))
            ends.append(water + state[-1])
            faces.append(water + state[0] * through / spray)
        return np.array(ends), np.array(faces)

    instants = np.linspace(0, end, steps + 1)[1:]

    def cost(sprays):
        effort = beta * 0.002 * end / steps * ((1000 * sprays) ** 2).sum()
        return (((run(sprays)[0] - start + 7 * instants) ** 2).sum() * 1e-3 + effort) / 2

    best = scipy.optimize.minimize(
        cost,
        np.ones(steps),
        method="SLSQP",
        bounds=[(0, most / 1000)] * steps,
        constraints={"type": "ineq", "fun": lambda sprays: run(sprays)[1] / floor_level - 1},
        options={"ftol": 1e-9},
    )
    core = wgocp.Points([[depth, 0.001]])
    problem = ControlProblem(
        wgocp.rectangle([[0, 0], [depth, 0.002]], [12, 1]),
        beta=beta,
        equation=ConvectionDiffusion(steel, capacity=capacity),
        boundary=[Neumann("all"), Robin(left, 20, water)],
        controls=Control(transfer=left, name="spray", uniform=True, upper=most),
        tracking=Tracking(core, lambda x, t: start - 7 * t + 0 * x[0], 1e-3, at=instants),
        bounds=Bounds(lower=floor_level),
        time=Time(end, steps, start),
    )
    solution = wgocp.solve(problem)
    print(best.x, solution.controls, run(best.x), best.fun, solution.cost)
    assert best.success and solution.active
    assert solution.cost == pytest.approx(best.fun, rel=1e-2)
    assert solution.controls["spray"] == pytest.approx(1000 * best.x, abs=0.02 * most)


def cooled(**options):
    return ControlProblem(
        square(6),
        beta=1e-2,
        equation=ConvectionDiffusion(source=lambda x: 8 * x[0]),
        boundary=Robin("all", 0.5, 0.2),
        controls=[
            Control(transfer=floor, name="spray", **options),
            Control(flux=left, name="heater", uniform=True, lower=0),
        ],
        tracking=Tracking("all", 1.2),
    )


def test_no_change_to_a_field_of_sprays_lowers_its_cost():
    problem = cooled(upper=2.8)
    solution = wgocp.solve(problem)
    spray = solution.controls["spray"]
    assert extremes(spray) == pytest.approx((0, 2.8), abs=1e-9)
    assert wgocp.simulate(problem, solution.controls).cost == pytest.approx(solution.cost, 1e-7)
    for level in (0, 1.4, 2.8):
        changed = spray.copy()
        changed.x.array[:] += 0.01 * (level - changed.x.array)
        assert wgocp.simulate(problem, solution.controls | {"spray": changed}).cost > solution.cost


def test_a_budget_of_water_has_the_sensitivity_of_a_difference_quotient():
    low, middle, high = (wgocp.solve(cooled(budget=each)) for each in (0.99, 1, 1.01))
    sensitivity = middle.constraints["budget of spray"]["sensitivity"]
    assert sensitivity == pytest.approx((high.cost - low.cost) / 0.02, rel=1e-3)


def test_the_file_states_a_spray(write):
    text = """beta = 1e-2
    mesh = { rectangle = [[0, 0], [1, 1]], cells = [6, 6] }
    equation = { source = "8*x" }
    boundary = [{ on = "all", robin = { transfer = 0.5, ambient = 0.2 } }]
    tracking = [{ region = "all", target = 1.2 }]
    control = [{ transfer = "y < 1e-9" }, { flux = "x < 1e-9", uniform = true, lower = 0 }]"""
    solution = wgocp.solve(wgocp.read_problem(write("p.toml", text)).problem)
    assert solution.cost == pytest.approx(wgocp.solve(cooled()).cost, rel=1e-7)


def test_a_spray_needs_a_robin_condition():
    problem = ControlProblem(
        square(2), beta=1, boundary=Neumann(floor), controls=Control(transfer=floor)
    )
    with pytest.raises(wgocp.InputError, match="Robin"):
        wgocp.solve(problem)


@pytest.mark.parametrize("time", [None, Time(1, 4)], ids=["steady", "in time"])
@pytest.mark.parametrize("uniform", [False, True])
@coarse_mesh
@long_steps
def test_a_control_that_does_next_to_nothing_leaves_the_others_as_they_are(time, uniform):
    """So it is with a fan on a body at the ambient temperature."""
    heater = Control(flux=left, lower=0, uniform=uniform)
    idle = Control(flux=right, lower=0, uniform=True, beta=1e22)
    data = {"boundary": Robin("all", 1), "tracking": Tracking("all", 1), "time": time}
    alone, both = (
        wgocp.solve(
            ControlProblem(square(5), beta=1e-2, controls=each, bounds=Bounds(upper=0.8), **data)
        )
        for each in ([heater], [heater, idle])
    )
    assert both.cost == pytest.approx(alone.cost, rel=1e-7)
