"""Problems in time: what is refused, problem files, and results that are saved and read back."""

import csv
import json
from pathlib import Path

import meshio
import numpy as np
import pytest
import ufl

import wgocp
from support.grids import square
from support.problems import extremes
from support.reference import difference
from support.warned import coarse_mesh, long_steps
from wgocp import (
    Bounds,
    Clock,
    Control,
    ControlProblem,
    ConvectionDiffusion,
    InfeasibleError,
    InputError,
    Time,
    Tracking,
)
from wgocp.core.parallel import on_root
from wgocp.geometry.evaluate import evaluate_at_points

DATA = Path(__file__).parents[1] / "data"
FILE = """beta = 1e-3
mesh = { rectangle = [[0, 0], [1, 1]], cells = [4, 4] }
time = { end = 0.5, steps = 4, initial = "0.1*x*(1 - x)" }
bounds = { upper = "0.3 + t/2" }
equation = { capacity = "1 + t*x", source = "t - state^3" }
boundary = { on = "x < 1e-9", robin = { transfer = 1, ambient = "sin(t)" } }
tracking = [{ region = "all", target = "2*t" }, { points = [[0.5, 0.5]], target = 0, at = 0.25 }]
control = [
  { name = "heater", region = "all", uniform = true, lower = 0 },
  { name = "wall", flux = "x < 1e-9", upper = 2 },
]
output = { probes = [[0.5, 0.5]] }
"""
PROBES = [[0.3, 0.4], [0.0, 0.6]]


def heated(mesh=None, **changes):
    data = {"beta": 1e-3, "tracking": Tracking("all", 1), "time": Time(0.5, 4), **changes}
    return ControlProblem(mesh or square(4), **data)


def at_probes(functions):
    return np.array([evaluate_at_points(each, PROBES) for each in functions])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (
            {"time": None, "tracking": Tracking("all", lambda x, t: t)},
            "target.* depends on the time",
        ),
        ({"time": None, "tracking": Tracking("all", 1, at=1)}, "problem has no time"),
        ({"time": 3}, "time takes Time"),
        ({"tracking": Tracking("all", 1, at=[0.3])}, "not the end of a step: the nearest is 0.25"),
        ({"tracking": Tracking("all", 1, at=[0.75])}, "outside the time"),
        ({"extra_cost": lambda y, u: y**4 * ufl.dx}, "must be quadratic"),
        ({"equation": ConvectionDiffusion(capacity=0)}, "capacity is zero"),
        (
            {"equation": ConvectionDiffusion(capacity=lambda x, t: 0.3 - t)},
            r"negative.*time 0\.375",
        ),
        ({"equation": ConvectionDiffusion(lambda x, t: 0.3 - t)}, r"not positive.*time 0\.375"),
        ({"bounds": Bounds(lambda x, t: t - 0.3, 1)}, r"exclude the boundary value.*time 0\.375"),
        ({"time": Time(1, 200_000)}, "200,000 steps, and the limit is 100,000"),
    ],
)
def test_bad_problems_are_refused(data, message):
    with pytest.raises(InputError, match=message):
        wgocp.Solver(heated(**data))


def test_steps_that_would_not_fit_in_memory_are_refused():
    problem = wgocp.ControlProblem(square(200), beta=1, time=Time(1, 10**5))
    with pytest.raises(InputError, match=r"would take about .* GB, and this job has"):
        wgocp.Solver(problem)


@pytest.mark.serial
@coarse_mesh
def test_bad_steps_and_options_are_refused():
    for arguments in [(0, 1), (np.inf, 1), (1, 0), (1, 2.5)]:
        with pytest.raises(InputError, match="must be a"):
            Time(*arguments)
    for options, message in [
        ({"method": wgocp.WeakGalerkin()}, "has no time steps"),
        ({"preconditioner": "schwarz"}, '"auto"'),
        ({"start": wgocp.solve(heated(time=None)).state}, "takes no start"),
    ]:
        with pytest.raises(InputError, match=message):
            wgocp.solve(heated(), **options)
    with pytest.raises(InputError, match="lists 3 values, for 4 steps"):
        wgocp.simulate(heated(), {"control": [1, 2, 3]})
    with pytest.warns(UserWarning, match="In step 3: .*passes its bounds"):
        wgocp.simulate(heated(control_bounds=Bounds(0, 1)), {"control": lambda x, t: 4 * t})
    with pytest.raises(wgocp.ConvergenceError) as caught:
        wgocp.solve(heated(bounds=Bounds(upper=0.5)), max_iterations=1)
    assert len(caught.value.solution.states) == 5


@pytest.mark.parametrize("uniform", [False, True])
def test_a_cap_that_falls_too_fast_is_infeasible(uniform):
    """An insulated body at 1 cools by at most 1 in a unit of time, so it misses the cap by 0.25."""
    problem = heated(
        time=Time(0.5, 4, 1),
        boundary=wgocp.Neumann("all"),
        bounds=Bounds(upper=lambda x, t: 1 if t < 0.5 else 0.25),
        controls=Control(region="all", uniform=uniform, lower=-1, upper=1),
    )
    with pytest.raises(InfeasibleError, match=r"misses them by 0\.[012]\d* .*at the time 0\.5"):
        wgocp.solve(problem)


@pytest.mark.slow
def test_a_state_that_blows_up_is_an_error():
    mesh = square(2)
    equation = ConvectionDiffusion(source=ufl.exp(wgocp.State(mesh)))  # It is infinite at t = 1.
    problem = heated(
        mesh,
        time=Time(2, 10),
        equation=equation,
        boundary=wgocp.Neumann("all"),
        controls=Control(region="all", uniform=True, lower=0, upper=1, name="u"),
    )
    with pytest.raises(wgocp.ConvergenceError, match="runaway"):
        wgocp.simulate(problem, {"u": 0})
    with pytest.raises(wgocp.ConvergenceError, match="runaway"):
        wgocp.solve(problem)


def test_steps_that_are_too_long_are_warned_of():
    with pytest.warns(wgocp.AccuracyWarning, match="time steps are too long"):
        wgocp.solve(heated(time=Time(0.5, 1)))


@coarse_mesh
def test_an_earlier_result_is_an_initial_state(folder):
    """Two halves of a simulation make the whole, even from a file and on another partition."""
    source, half = {"control": 5}, heated(time=Time(0.05, 2), control_bounds=Bounds(5, 5))
    wgocp.save(wgocp.solve(half), folder)
    second = wgocp.simulate(heated(time=Time(0.05, 2, wgocp.read_value(folder))), source)
    whole = wgocp.simulate(heated(time=Time(0.1, 4)), source)
    assert at_probes(second.states) == pytest.approx(at_probes(whole.states[2:]), abs=1e-9)


@coarse_mesh
@long_steps
def test_a_file_states_what_python_does_and_its_results_come_back(write, folder, comm):
    file = wgocp.read_problem(write("a.toml", FILE))
    solution, mesh = wgocp.solve(file.problem), file.problem.mesh
    t, x = Clock(mesh), ufl.SpatialCoordinate(mesh.mesh)
    problem = ControlProblem(
        mesh,
        beta=1e-3,
        time=Time(0.5, 4, 0.1 * x[0] * (1 - x[0])),
        bounds=Bounds(upper=0.3 + t / 2),
        equation=wgocp.Equation(lower_order=lambda y: y**3 - t, capacity=1 + t * x[0]),
        boundary=wgocp.Robin(lambda x: x[0] < 1e-9, 1, ufl.sin(t)),
        tracking=[Tracking("all", 2 * t), Tracking(wgocp.Points([[0.5, 0.5]]), 0, at=0.25)],
        controls=file.problem.controls,
    )
    assert difference(wgocp.solve(problem).state, solution.state) < 1e-6

    summary = wgocp.save(solution, out := folder / "out", file.probes)
    assert summary["format_version"] == 5 and len(summary["controls"]["heater"]["value"]) == 4
    assert summary["probes"] == summary["time"]["probes"][-1]
    results = wgocp.load_results(out)
    assert results.times.tolist() == solution.times.tolist() == [0, 0.125, 0.25, 0.375, 0.5]
    assert at_probes(results.states) == pytest.approx(at_probes(solution.states), abs=1e-14)
    assert at_probes([wgocp.load_state(out)]) == pytest.approx(at_probes([solution.state]))
    again = wgocp.simulate(file.problem, results.controls)
    assert max(map(difference, again.states[1:], solution.states[1:])) < 1e-7

    rows = list(csv.DictReader((out / "schedule.csv").read_text("utf-8-sig").splitlines()))
    assert [float(row["heater"]) for row in rows] == solution.controls["heater"].tolist()
    assert [float(row["state max"]) for row in rows] == [
        extremes(y)[1] for y in solution.states[1:]
    ]
    for name, field, peak in [
        ("solution", "state", "state max"),
        ("control-2", "control", "wall max"),
    ]:
        files = out.glob(f"parts/step-2-{name}-*.vtu")
        found = max(meshio.read(each).point_data[field].max() for each in files)
        assert found == pytest.approx(float(rows[1][peak]))

    steady = wgocp.save(wgocp.solve(heated(time=None)), out)  # It leaves nothing of the steps.
    left = {path.relative_to(out).as_posix() for path in out.rglob("*") if path.is_file()}
    assert left == set(steady["files"]) and steady["format_version"] == 3


@pytest.mark.serial
@coarse_mesh
@long_steps
def test_a_users_own_schedule_is_left_alone(write, folder):
    write("schedule.csv", "mine")
    wgocp.save(wgocp.solve(heated(time=None)), folder)
    with pytest.raises(InputError, match=r"overwrite .*schedule\.csv"):
        wgocp.save(wgocp.solve(heated()), folder)
    assert (folder / "schedule.csv").read_text() == "mine"


@pytest.mark.parallel
def test_format_version_4_opens(folder, comm):
    """The results of `FILE`, from two ranks."""
    results = wgocp.load_results(DATA / "results-4")
    assert len(results.states) == 5 and len(results.controls["wall"]) == 4
    peaks = [extremes(each)[1] for each in results.states]
    assert peaks == results.summary["time"]["max"] and peaks[-1] == pytest.approx(0.55)

    def without_times():
        (folder / "parts").symlink_to(DATA / "results-4" / "parts")
        (folder / "summary.json").write_text(json.dumps(results.summary | {"time": {"times": [0]}}))

    on_root(comm, without_times)
    with pytest.raises(InputError, match="damaged: it does not list the times"):
        wgocp.load_results(folder)


@pytest.mark.parallel
def test_format_version_5_opens():
    """The results of the same file, with the stages that bend the state within each step."""
    results = wgocp.load_results(DATA / "results-5")
    assert [extremes(each)[1] for each in results.states] == results.summary["time"]["max"]
    assert results.summary["constraints"]["bounds"]["value"] == pytest.approx(0.4875)
    run = wgocp.read_value(DATA / "results-5")
    halfway = (results.states[0].x.array + results.states[1].x.array) / 2
    bend = run.at(results.times[1] / 2).x.array - halfway
    assert 1e-3 < results.state.function_space.mesh.comm.allreduce(abs(bend).max(), max) < 0.1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("time = {", "# {", r"target: .*only if the file has a table \[time\]"),
        ("steps = 4", "steps = 4.5", "time.steps: Expected a whole number"),
        ("end = 0.5, ", "", "time: The key 'end' is missing"),
        ("at = 0.25", "at = [0.2]", "not the end of a step"),
        ("at = 0.25", "at = []", r"tracking\[2\].at: Expected a list of one time or more"),
        ('"1 + t*x"', "0", "equation.capacity: Expected a number above zero"),
        ('on = "x < 1e-9"', 'on = "x < t"', "boundary.on: .*may stand only in a value"),
    ],
)
def test_slips_in_a_file_are_named(write, old, new, message):
    with pytest.raises(InputError, match=message):
        wgocp.read_problem(write("a.toml", FILE.replace(old, new)))
