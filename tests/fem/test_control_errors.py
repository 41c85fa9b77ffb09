"""Controls that cannot be, and bounds that no control can meet."""

import re

import numpy as np
import pytest
import ufl

import wgocp
from support.grids import cube, floor, left, right, square, two_materials
from support.warned import coarse_mesh
from wgocp import Bounds, Control, ControlProblem, Dirichlet, Disc, InputError, Neumann, Robin

SPOT = Disc([0.5, 0.5], 0.3)


def problem(*controls, beta=1e-3, **more):
    return ControlProblem(
        square(4), beta=beta, tracking=wgocp.Tracking("all", 1), controls=controls, **more
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "one of region, flux, dirichlet and transfer"),
        ({"region": "all", "flux": "all"}, "not region and flux"),
        ({"region": wgocp.Points([0, 0])}, "not a Points"),
        ({"region": "all", "name": " "}, "not blank"),
        ({"region": "all", "uniform": "no"}, "True or False"),
        ({"region": "all", "profile": 2}, "Only a uniform control"),
        ({"region": "all", "budget": np.nan}, "budget is a number"),
        ({"region": "all", "uniform": True, "upper": left}, "must be numbers too"),
        ({"region": "all", "beta": -1}, "beta must be a positive"),
    ],
)
def test_a_control_checks_itself(arguments, message):
    with pytest.raises(InputError, match=message):
        Control(**arguments)


BAD = {
    "Two controls have the name 'control 2'": lambda: problem(
        Control(region=SPOT, name="control 2"), Control(region="all")
    ),
    "Give each control its own": lambda: problem(Control(region=SPOT), control_bounds=Bounds(0)),
    "'control 1' needs a beta": lambda: problem(Control(region=SPOT), beta=None),
    "beta must be a positive": lambda: problem(beta=0),
    "is zero for the control at": lambda: problem(beta=0, control_bounds=Bounds(0, np.inf)),
    "is zero for the control 'control 1'": lambda: problem(Control(region=SPOT, lower=0, beta=0)),
    "beta of the control 'control 1' is negative": lambda: problem(
        Control(region=SPOT, beta=lambda x: x[0] - 0.5)
    ),
    "control 'far': The disc lies outside": lambda: problem(
        Control(region=Disc([3, 3], 1), name="far")
    ),
    "control 'control 1': The mesh has no group 'foil'": lambda: problem(Control(region="foil")),
    "control 'control 1': .* selects no facet": lambda: problem(
        Control(dirichlet=lambda x: x[0] > 2)
    ),
    "profile .* is zero all over": lambda: problem(Control(region=SPOT, uniform=True, profile=0)),
    "bounds on the control 'control 1' cross: the": lambda: problem(
        Control(dirichlet=left, lower=lambda x: x[1], upper=0.6)
    ),
    "cross: 2 lies above 1": lambda: problem(Control(region=SPOT, uniform=True, lower=2, upper=1)),
    r"A flux needs a Neumann or Robin part.*\(0, 0.125\)": lambda: problem(Control(flux=left)),
    "control 'control 1': A flux needs": lambda: problem(
        Control(flux=left), Control(dirichlet=left), boundary=Neumann("all")
    ),
    "control 'b': It clashes with 'a'": lambda: problem(
        Control(dirichlet=left, name="a"), Control(dirichlet=lambda x: x[1] < 0.3, name="b")
    ),
    "clashes with a boundary condition": lambda: problem(
        Control(dirichlet=left), boundary=Robin(left, 1)
    ),
    "leave no facet to it": lambda: problem(
        Control(dirichlet="all"), boundary=Dirichlet(lambda x: x[0] > -1)
    ),
    "budget of 0.5, and within its bounds its integral is at least 1": lambda: problem(
        Control(region="all", lower=1, budget=0.5)
    ),
    r"target of the control 'control 1' is NaN": lambda: problem(
        Control(region=SPOT, target=lambda x: np.sqrt(x[0] - 0.5))
    ),
    r"It gets the controls by name: \['a'\]": lambda: problem(
        Control(region=SPOT, name="a"), extra_cost=lambda y, u: u**2 * ufl.dx
    ),
    "holds abs": lambda: problem(
        Control(dirichlet=left, name="a"), extra_cost=lambda y, u: abs(u["a"]) * ufl.ds
    ),
    "not convex": lambda: problem(Control(region=SPOT), extra_cost=lambda y, u: -9 * y**2 * ufl.dx),
    "transfer coefficient is negative": lambda: problem(
        boundary=Robin("all", lambda x: x[0] - 0.5)
    ),
    "ambient value is NaN": lambda: problem(boundary=Robin("all", 1, np.nan)),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_controls_are_named(message):
    with pytest.raises(InputError, match=message):
        wgocp.solve(BAD[message]())


def test_the_methods_that_eliminate_the_control_refuse():
    for method in (wgocp.WeakGalerkin(), wgocp.InteriorPenalty()):
        with pytest.raises(InputError, match="cannot state controls that are listed"):
            wgocp.solve(problem(Control(region=SPOT)), method=method)
    bounded = wgocp.Solver(problem(control_bounds=Bounds(0, 1)), method=wgocp.WeakGalerkin())
    with pytest.raises(InputError, match="cannot state beta = 0"):
        bounded.solve(0)
    with pytest.raises(InputError, match="is zero for the control 'control 1'"):
        wgocp.Solver(problem(Control(region=SPOT))).solve(0)
    with pytest.raises(InputError, match="would change nothing"):
        wgocp.Solver(problem(Control(region=SPOT, beta=1))).solve(2)


@coarse_mesh
def test_a_profile_that_the_mesh_cannot_integrate_is_warned_of():
    def spike(x):
        return np.exp(-((x[0] - 0.55) ** 2 + (x[1] - 0.55) ** 2) / 0.03**2)

    with pytest.warns(wgocp.AccuracyWarning, match="profile of the control 'control 1' varies"):
        wgocp.solve(problem(Control(region="all", uniform=True, profile=spike)))


@pytest.mark.parametrize("uniform", [False, True])
@pytest.mark.parametrize("limit", [{"upper": 3}, {"budget": 3}], ids=["bound", "budget"])
def test_bounds_out_of_reach_say_where_and_by_how_much(uniform, limit, each_solver):
    """A flux of 3 into the left end of a rod, which the right end loses, gives y = 4.5 − 3x."""

    def attempt(least):
        heater = Control(flux=left, lower=0, uniform=uniform, **limit)
        walls = [Neumann("all"), Robin(right, 2)]
        return each_solver(problem(heater, bounds=Bounds(lower=least), boundary=walls))

    assert attempt(1.499).converged and attempt(1.5).converged
    with pytest.raises(wgocp.InfeasibleError, match=r"conflict most at \(1, ") as caught:
        attempt(1.9)
    assert 0.4 / 1.25 <= float(re.search(r"by (\S+) or more", str(caught.value))[1]) <= 0.4


def test_a_cap_below_the_state_with_all_heaters_off():
    core = two_materials(cube(3), lambda x: x[0] < 0.4)
    data = {"boundary": Robin("all", 10, ambient=20), "beta": 1}
    data["controls"] = Control(region="core", uniform=True, lower=0)
    assert wgocp.solve(ControlProblem(core, bounds=Bounds(upper=20), **data)).cost == 0
    with pytest.raises(wgocp.InfeasibleError, match="misses them by 5 or more"):
        wgocp.solve(ControlProblem(core, bounds=Bounds(upper=15), **data))


def test_a_simulation_refuses_or_warns():
    heated = problem(
        Control(region=SPOT, name="a", uniform=True, upper=2),
        Control(flux=floor, name="b", budget=1),
        boundary=Robin("all", 1),
    )
    for settings, message in [
        ({"a": 1}, r"each of \['a', 'b'\], not \['a'\]"),
        ({"a": left, "b": 0}, "'a' must be a finite number"),
        ({"a": 1, "b": np.nan}, "setting of the control 'b' is NaN"),
    ]:
        with pytest.raises(InputError, match=message):
            wgocp.simulate(heated, settings)
    with pytest.warns(UserWarning, match="'a' passes its bounds by 0.5"):
        wgocp.simulate(heated, {"a": 2.5, "b": 1})
    with pytest.warns(UserWarning, match="'b' totals 1.5, over its budget 1"):
        wgocp.simulate(heated, {"a": 2, "b": lambda x: 3 * x[0]})
    with pytest.raises(InputError, match="do not determine the state"):
        wgocp.simulate(problem(boundary=Neumann("all")), {"control": 0})
