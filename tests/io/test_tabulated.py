"""Tables as values, and logs as targets, from the file and from Python."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

import wgocp
from support.grids import left, right, square, two_materials
from support.warned import coarse_mesh, long_steps
from wgocp import (
    Control,
    ControlProblem,
    ConvectionDiffusion,
    Dirichlet,
    InputError,
    Neumann,
    Points,
    Time,
    Tracking,
    read_value,
)

pytestmark = pytest.mark.parallel

EXAMPLES = Path(wgocp.__file__).parent / "examples"
HEATER = Control(region="all", name="heater", uniform=True)
SQUARE = "beta = 1e-3\nmesh = { rectangle = [[0, 0], [1, 1]], cells = [4, 4] }\n"


def solve_file(write, text):
    return wgocp.solve(wgocp.read_problem(write("p.toml", SQUARE + text)).problem)


def insulated(time, tracking=(), **coefficients):
    equation = ConvectionDiffusion(**coefficients)
    data = {"boundary": Neumann("all"), "controls": HEATER, "time": time, "tracking": tracking}
    return ControlProblem(square(2), beta=1e-12, equation=equation, **data)


def test_a_load_against_the_time_is_linear_between_its_rows(write):
    path = write("load.csv", "Time,Power,Fan\n0,0,1\n1,4,1\n1,2,0\n2,2,0\n")
    load = read_value(path, column="Power", against={"t": "Time"})
    run = wgocp.simulate(insulated(Time(2, 4), source=load), {"heater": 0})
    assert [run.evaluate([[0.3, 0.3]], time=t)[0] for t in (0, 0.5, 1, 1.7)] == pytest.approx(
        [0, 0.5, 2, 3.4]
    )
    with pytest.raises(InputError, match=r"load\.csv goes from 0 to 2"):
        wgocp.simulate(insulated(Time(2.5, 5), source=load), {"heater": 0})


def test_a_conductivity_against_the_state_gives_kirchhoffs_profile(write):
    rows = np.array([[250, 60], [400, 45], [600, 40], [900, 25]])
    path = write("steel.csv", "T,k\n" + "".join(f"{t},{k}\n" for t, k in rows))
    problem = ControlProblem(
        wgocp.rectangle([[0, 0], [1, 0.1]], [24, 1]),
        beta=1,
        equation=ConvectionDiffusion(read_value(path, against={"state": "T"})),
        boundary=[Neumann("all"), Dirichlet(left, 300)],
        controls=Control(flux=right, name="flux", uniform=True),
    )
    kelvin = np.linspace(300, 850, 5501)
    potential = np.cumsum(np.interp((kelvin[1:] + kelvin[:-1]) / 2, *rows.T) * 0.1)
    states = wgocp.simulate(problem, {"flux": potential[-1]}).evaluate([[0.4, 0], [1, 0]])
    assert states == pytest.approx(
        [np.interp(0.4 * potential[-1], potential, kelvin[1:]), 850], 3e-4
    )
    with pytest.raises(InputError, match=r"steel\.csv goes from 250 to 900"):
        wgocp.simulate(problem, {"flux": 1.3 * potential[-1]})


@long_steps
def test_the_file_takes_tables_against_both_and_one_column_of_several(write):
    write("law.csv", "T,k,c\n-9,0.1,1.1\n9,1.9,2.9\n")
    write("load.csv", "Time,Power\n0,1\n1,3\n")
    write("map.csv", "x,y,a,b\n0,0,9,0\n1,0,9,1\n0,1,9,2\n1,1,9,3\n")
    text = """time = {{ end = 1, steps = 3 }}
    equation = {{ diffusion = {}, capacity = {}, source = {} }}
    tracking = [{{ region = "all", target = {} }}]"""
    tables = (
        '{ file = "law.csv", column = "k", against = { state = "T" } }',
        '{ file = "law.csv", column = "c", against = { state = "T" } }',
        '{ file = "load.csv", against = { t = "Time" } }',
        '{ file = "map.csv", column = "b" }',
    )
    formulas = ('"1 + state/10"', '"2 + state/10"', '"1 + 2*t"', '"x + 2*y"')
    costs = [solve_file(write, text.format(*each)).cost for each in (tables, formulas)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-7)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('equation.source = { file = "a.csv", against = { t = "T" } }', "source.*problem in time"),
        ('bounds.upper = { file = "a.csv", against = { state = "T" } }', "upper.*hold the state"),
        ('equation.source = { file = "a.csv", against = { x = "T" } }', "against"),
        ('tracking = [{ points = "s.csv", readings = "a.csv" }]', "readings.*problem in time"),
    ],
)
def test_a_table_in_the_wrong_place_is_refused(write, text, cause):
    write("a.csv", "T,k\n0,1\n1,2\n")
    write("s.csv", "label,x,y\nk,0.5,0.5\n")
    with pytest.raises(InputError, match=cause):
        solve_file(write, text)


def test_each_reading_counts_once_at_its_own_instant():
    """The state is the heater's setting times t, so the fit is a regression through zero."""
    times, targets, weights = np.array([[0.13, 0.5, 0.77, 1], [0.3, 0.9, 1.6, 2.1], [1, 2, 3, 4]])
    log = Tracking(Points([[0.2, 0.2]] * 2 + [[0.7, 0.4]] * 2, times=times), targets, weights)
    solution = wgocp.solve(insulated(Time(1, 1), log))
    slope = (weights * times) @ targets / ((weights * times) @ times)
    assert solution.controls["heater"] == pytest.approx([slope])
    assert solution.cost == pytest.approx(weights @ (slope * times - targets) ** 2 / 2)
    assert solution.readings["tracking 1"]["fitted"] == pytest.approx(slope * times)


def test_readings_after_the_end_are_left_out_with_a_warning():
    log = Tracking(Points([[0.5, 0.5]], ["A"]), readings={"time": [0.5, 3], "A": [1, 99]})
    with pytest.warns(UserWarning, match="reading"):
        assert wgocp.solve(insulated(Time(1, 1), log)).controls["heater"] == pytest.approx([2])


@coarse_mesh
@long_steps
def test_long_and_wide_logs_give_one_answer_with_its_table(write, folder):
    write("long.csv", "label,x,y,t,target\nA,.3,.5,0.11,1\nB,.6,.5,0.11,2\nA,.3,.5,0.47,3\n")
    write("sensors.csv", "label,x,y\nA,.3,.5\nB,.6,.5\n")
    write("wide.csv", "Time,A,B\n0.11,1,2\n0.47,3,\n")
    start = "time = { end = 0.5, steps = 4 }\n[[tracking]]\n"
    long = solve_file(write, start + 'points = "long.csv"')
    wide = solve_file(write, start + 'points = "sensors.csv"\nreadings = "wide.csv"')
    assert wide.cost == pytest.approx(long.cost, rel=1e-9)
    wgocp.save(wide, folder / "out")
    rows = list(csv.DictReader((folder / "out/readings.csv").read_text("utf-8-sig").splitlines()))
    assert [(row["label"], float(row["measured"])) for row in rows] == [
        ("A", 1),
        ("A", 3),
        ("B", 2),
    ]
    for row in rows:
        there = wide.evaluate([[float(row["x"]), float(row["y"])]], time=float(row["time"]))
        assert float(row["fitted"]) == pytest.approx(there[0], rel=1e-9)
    assert json.loads((folder / "out/summary.json").read_text())["readings"]


def test_a_source_is_recovered_from_a_noisy_log():
    """The readings come from the closed form for the source sin(πx) (1 − cos 2πt)."""
    rng = np.random.default_rng(7)
    times, places, rate = np.sort(rng.random(150)), {"A": 0.3, "B": 0.55}, np.pi**2
    wave = (np.exp(2j * np.pi * times) - np.exp(-rate * times)) / (rate + 2j * np.pi)
    height = -np.expm1(-rate * times) / rate - wave.real
    noise = 0.02 * height.max()
    log = {k: np.sin(np.pi * x) * height + rng.normal(0, noise, 150) for k, x in places.items()}
    log["A"][40:60] = np.nan
    sensors = Points([[x, 0.05] for x in places.values()], list(places))
    problem = ControlProblem(
        wgocp.rectangle([[0, 0], [1, 0.1]], [10, 1]),
        beta=1e-8,
        boundary=[Neumann("all"), Dirichlet(lambda x: left(x) | right(x))],
        controls=Control(
            region="all",
            name="q",
            uniform=True,
            profile=lambda x: np.sin(np.pi * x[0]),
            rate_cost=3e-4,
        ),
        tracking=Tracking(sensors, readings={"time": times} | log),
        time=Time(1, 25),
    )
    solution = wgocp.solve(problem)
    exact = 1 - np.cos(2 * np.pi * (np.arange(25) + 0.5) / 25)
    assert np.linalg.norm(solution.controls["q"] - exact) < 0.07 * np.linalg.norm(exact)
    readings = solution.readings["tracking 1"]
    assert len(readings["time"]) == 280
    assert np.std(readings["fitted"] - readings["measured"]) == pytest.approx(noise, rel=0.15)


def test_evaluate_refuses_a_time_that_the_result_lacks():
    run = wgocp.simulate(insulated(Time(1, 1)), {"heater": 1})
    with pytest.raises(InputError, match="from 0 to 1"):
        run.evaluate([[0, 0]], time=1.1)
    with pytest.raises(InputError, match="steady"):
        wgocp.solve(ControlProblem(square(2), beta=1)).evaluate([[0, 0]], time=0)


def test_the_extremes_of_each_group():
    problem = ControlProblem(
        two_materials(square(4), lambda x: x[0] < 0.26),
        beta=1,
        boundary=Dirichlet("all", lambda x: 4 * x[0] - x[1]),
    )
    extremes = wgocp.solve(problem).extremes
    assert extremes["core"] == pytest.approx({"min": -1, "max": 1})
    assert extremes["shell"] == pytest.approx({"min": 0, "max": 4}, abs=1e-9)


@pytest.mark.serial
def test_the_example_fits_its_two_pulses():
    solution = wgocp.solve(wgocp.read_problem(EXAMPLES / "fit/fit.toml").problem)
    t = np.arange(60) + 0.5
    pulses = 2e5 * np.exp(-(((t - 18) / 6) ** 2)) + 1e5 * np.exp(-(((t - 40) / 5) ** 2))
    assert np.linalg.norm(solution.controls["flux"] - pulses) < 0.06 * np.linalg.norm(pulses)


@pytest.mark.slow
@pytest.mark.serial
def test_the_quench_follows_its_ramp_and_spares_the_skin():
    problem = wgocp.read_problem(EXAMPLES / "quench/quench.toml").problem
    solution = wgocp.solve(problem, tolerance="auto")
    run = wgocp.simulate(problem, solution.controls, degree=3)
    assert run.evaluate([[0, 0]], time=60) == pytest.approx(850 - 4 * 60, abs=10)
    assert min(each.x.array.min() for each in run.states) == pytest.approx(450, abs=3)


@pytest.mark.parametrize(
    ("times", "keys"),
    [
        (("0.1", "0.2"), "at = [0.5]"),
        (("0.1", "0.2"), 'norm = "max"'),
        (("morning", "evening"), ""),
        (("14:05:30", "14:05:30"), ""),
        (("7", "8"), ""),
    ],
)
@coarse_mesh
@long_steps
def test_times_that_make_no_log_are_ignored_with_a_warning(write, times, keys):
    """Release 0.2.0 took such files."""
    write("noted.csv", "x,y,time,target\n0.3,0.5,{},1\n0.6,0.5,{},2\n".format(*times))
    write("plain.csv", "x,y,target\n0.3,0.5,1\n0.6,0.5,2\n")
    text = 'time = {{ end = 0.5, steps = 2 }}\n[[tracking]]\npoints = "{}.csv"\n' + keys
    with pytest.warns(UserWarning, match="Its times are ignored"):
        noted = solve_file(write, text.format("noted"))
    assert noted.cost == pytest.approx(solve_file(write, text.format("plain")).cost, rel=1e-9)
