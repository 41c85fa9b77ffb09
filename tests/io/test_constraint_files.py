"""Constraints in problem files, by group, in saved results, in pictures and by weak Galerkin."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import ufl

import wgocp
from support.grids import square
from support.warned import coarse_mesh, long_steps
from wgocp import Bounds, Constraint, Control, ControlProblem, Tracking

EXAMPLES = Path(wgocp.__file__).parent / "examples"
BASE = "beta = 1e-4\nmesh = { rectangle = [[0, 0], [1, 1]], cells = [4, 4] }\n"
FILE = f"""{BASE}
time = {{ end = 0.4, steps = 4 }}
boundary = {{ on = "all", robin = {{ transfer = 2 }} }}
tracking = [
  {{ region = "all", target = 1 }},
  {{ points = [[0.3, 0.4], [0.6, 0.7]], target = [1, 0.9], weight = 0.1, norm = "max" }},
]
control = [
  {{ name = "a", flux = "x < 1e-9", uniform = true, l1 = 1e-3, rate = 30, previous = 0 }},
  {{ name = "b", flux = "y < 1e-9", smoothness = 1e-4, rate_cost = 1e-6 }},
]
constraint = [
  {{ controls = ["a", "b"], upper = "3 + t", name = "supply" }},
  {{ controls = {{ a = 1, b = -2 }}, lower = 0, upper = 0, at = [0.2] }},
  {{ mean = "state^2", polyline = [[0, 0.1], [0.5, 0.1]], upper = 0.5 }},
  {{ value = "gradient", upper = 1.5, region = "all" }},
  {{ value = "state", lower = 0.9, at = 0.4, penalty = 0.01, name = "floor" }},
]
"""


def in_python():
    points = wgocp.Points([[0.3, 0.4], [0.6, 0.7]])
    line = wgocp.Polyline([[0, 0.1], [0.5, 0.1]])
    a = Control(name="a", flux=lambda x: x[0] < 1e-9, uniform=True, l1=1e-3, rate=30, previous=0)
    return ControlProblem(
        square(4),
        beta=1e-4,
        time=wgocp.Time(0.4, 4),
        boundary=wgocp.Robin("all", 2),
        tracking=[Tracking("all", 1), Tracking(points, [1, 0.9], 0.1, norm="max")],
        controls=[
            a,
            Control(name="b", flux=lambda x: x[1] < 1e-9, smoothness=1e-4, rate_cost=1e-6),
        ],
        constraints=[
            Constraint({"a": 1, "b": 1}, upper=lambda x, t: 3 + t, name="supply"),
            Constraint({"a": 1, "b": -2}, 0, 0, at=[0.2]),
            Constraint(lambda y, u: 2 * y**2 * ufl.dx, upper=0.5, on=line),
            Constraint(lambda y, u: ufl.grad(y) ** 2, upper=1.5**2),
            Constraint(lambda y, u: y, lower=0.9, at=0.4, penalty=0.01, name="floor"),
        ],
    )


@coarse_mesh
@long_steps
def test_a_file_states_what_python_does_and_all_is_saved(write, folder, comm):
    problem = wgocp.read_problem(write("p.toml", FILE)).problem
    solution = wgocp.solve(problem)
    assert solution.costs == pytest.approx(wgocp.solve(in_python()).costs, rel=1e-4)
    wgocp.save(solution, folder / "out")
    saved = wgocp.load_results(folder / "out")
    assert saved.summary["constraints"] == json.loads(json.dumps(solution.constraints))
    assert saved.summary["constraints"]["floor"]["miss"] > 0.1
    assert wgocp.simulate(problem, saved.controls).costs["floor"] == pytest.approx(
        solution.costs["floor"]
    )
    figure = wgocp.plot(solution)
    if comm.rank == 0:
        titles = [each.get_title() for each in figure.axes if "sensitivity" in each.get_title()]
        assert len(titles) == 6 and titles[0].startswith("floor\nmissed by")


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("upper = 1", "Give one of controls, mean, value"),
        ('value = "x", upper = 1', "a formula that holds the state"),
        ('value = "gradeint", upper = 1', "gradeint"),
        ('value = "state"', "needs a lower bound"),
        ('controls = ["control"], region = "all", upper = 1', "takes no set"),
        ('controls = ["control", "control"], upper = 1', "each name once"),
        ('value = "state", upper = 1, at = 1', "Only a problem in time"),
        ('value = "state", upper = 1, penalty = 0', "above zero"),
    ],
)
def test_a_bad_entry_is_named(write, entry, cause):
    with pytest.raises(wgocp.InputError, match=rf"constraint\[1\].*{cause}"):
        wgocp.read_problem(write("p.toml", f"{BASE}constraint = [{{ {entry} }}]"))


@pytest.mark.parallel
@pytest.mark.parametrize("everywhere", [False, True])
def test_a_bound_by_group_holds_in_that_group_alone(write, everywhere):
    text = f"""beta = 1e-4
    mesh = {{ file = "{EXAMPLES / "plate" / "plate.msh"}" }}
    tracking = {{ region = "all", target = 1 }}
    bounds = {{ upper = {{ chip = 0.5 }}, everywhere = {str(everywhere).lower()} }}
    """
    problem = wgocp.read_problem(write("p.toml", text)).problem
    solution = wgocp.solve(problem, method=wgocp.StateAdjoint())
    limited = replace(
        problem, bounds=Bounds(), constraints=Constraint(lambda y, u: y, None, 0.5, on="chip")
    )
    assert solution.cost == pytest.approx(
        wgocp.solve(limited).cost, rel=2e-2 if everywhere else 1e-7
    )
    assert solution.overshoot < (1e-4 if everywhere else 0.05)
    assert solution.state.function_space.mesh.comm.allreduce(
        int(solution.state.x.array.max() > 0.8)
    )


@pytest.mark.parallel
def test_weak_galerkin_takes_linear_constraints_at_points_and_checks_them():
    points = wgocp.Points([[0.31, 0.42], [0.66, 0.58]])
    data = {"beta": 1e-3, "tracking": Tracking("all", 1)}
    cap = Constraint(lambda y, u: y, upper=0.6, on=points, name="cap")
    problem = ControlProblem(square(32), constraints=cap, **data)
    weak, conforming = (
        wgocp.solve(problem, method=m) for m in (wgocp.WeakGalerkin(), wgocp.StateAdjoint())
    )
    assert weak.method == "weak-galerkin" and weak.warnings == ()
    assert weak.evaluate(points.coordinates) == pytest.approx(0.6)
    ours, theirs = (each.constraints["cap"]["sensitivity"] for each in (weak, conforming))
    assert ours == pytest.approx(theirs, rel=0.03)
    slope = Constraint(
        lambda y, u: y.dx(0), upper=0.5, on=wgocp.Points([[0.11, 0.42]]), name="slope"
    )
    with pytest.warns(wgocp.AccuracyWarning, match="a state that misses the constraint 'slope'"):
        wgocp.solve(
            ControlProblem(square(12), constraints=slope, **data), method=wgocp.WeakGalerkin()
        )
    with pytest.raises(wgocp.InputError, match="cannot state the constraint 'cap'"):
        wgocp.solve(
            replace(problem, constraints=replace(cap, penalty=1)), method=wgocp.WeakGalerkin()
        )


@pytest.mark.slow
@pytest.mark.serial
def test_the_bake_plate_keeps_its_limits_and_ends_uniform():
    solution = wgocp.solve(wgocp.read_problem(EXAMPLES / "bakeplate" / "bakeplate.toml").problem)
    watts = np.array(list(solution.controls.values()))
    ramps = abs(np.diff(watts, prepend=0)).max(axis=1) / 10
    assert watts.sum(axis=0).max() == pytest.approx(1500)
    assert ramps == pytest.approx([10, 10, 10, 5, 5])
    assert solution.constraints["gradient"]["value"] == pytest.approx(80)
    angles = np.linspace(0, 2 * np.pi, 50)
    wafer = 0.15 + np.outer([0, 0.05, 0.1], np.exp(1j * angles)).ravel() + 0.15j
    assert abs(solution.evaluate(np.column_stack([wafer.real, wafer.imag])) - 130).max() < 0.1
