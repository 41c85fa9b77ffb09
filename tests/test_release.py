"""What each release offered, which every later release keeps. Add to these lists; never cut."""

import csv
import inspect
import json
import shutil
import subprocess
import sys
from functools import reduce
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import wgocp
from support.made_up import quadratic
from support.warned import coarse_mesh, inexact_elimination, long_steps, overshoot

pytestmark = pytest.mark.serial

DATA, WORLD = Path(__file__).parent / "data", MPI.COMM_WORLD
PLATE = Path(wgocp.__file__).parent / "examples" / "plate"
SOME = object()  # A default that is made anew for each call.

SIGNATURES_0_1 = {
    "Domain": "mesh, tags=(), names=None",
    "rectangle": "corners, cells, *, refinements=0, comm=WORLD",
    "box": "corners, cells, *, refinements=0, comm=WORLD",
    "polygon": "vertices, size, *, holes=(), refinements=0, comm=WORLD",
    "disc": "center, radius, size, *, refinements=0, comm=WORLD",
    "read_mesh": "path, *, refinements=0, comm=WORLD",
    "Points": "coordinates, labels=None",
    "Polyline": "vertices",
    "Circle": "center, radius, normal=None",
    "ParametricCurve": "position, interval=(0, 1)",
    "Polygon": "vertices",
    "Disc": "center, radius",
    "Tagged": "key, tags=None, dim=None",
    "ControlProblem": (
        "mesh, *, beta, tracking=(), bounds=SOME, control_bounds=SOME, equation=SOME, "
        "boundary=(), extra_cost=None"
    ),
    "BiharmonicProblem": "mesh, *, load, bounds=SOME, boundary=()",
    "Tracking": "where, target, weight=1, name=None",
    "Bounds": "lower=None, upper=None",
    "ConvectionDiffusion": "diffusion=1, convection=None, reaction=0, source=0",
    "Equation": "flux=ufl.grad, lower_order=None, source=0",
    "Dirichlet": "on, value=0",
    "Neumann": "on, value=0",
    "SimplySupported": "on",
    "Clamped": "on",
    "solve": "problem, *, start=None, **options",
    "Solver": (
        "problem, *, method=None, optimizer='auto', preconditioner='auto', tolerance=1e-8, "
        "max_iterations=200, petsc_options=None, petsc_options_prefix='', progress=False"
    ),
    "Solver.solve": "self, beta=None, *, start=None",
    "Solution.evaluate": "self, points",
    "WeakGalerkin": "sigma=0.25, weight_corners=True, weight_obtuse=False",
    "InteriorPenalty": "rho=100",
    "Schwarz": "subdomains=4, overlap=2, two_level=False, closed=False",
    "read_problem": "path, comm=WORLD",
    "save": "solution, folder, probes=None",
    "load_state": "folder, comm=WORLD",
    "plot": "solution, path",
    "analysis.errors": "solution, exact, *, interpolant=False, relative=False",
    "analysis.convergence_table": "sizes, columns",
    "analysis.condition_number": "problem, *, method=None, preconditioner=None, contact=None",
    "analysis.cg_iterations": (
        "problem, *, preconditioner, method=None, contact=None, tolerance=1e-8"
    ),
    "ConvergenceError": "message, solution=None",
}
SIGNATURES_0_2 = {  # The calls that are new, or have gained an argument or a default.
    "read_mesh": "path, *, refinements=0, comm=WORLD, groups=None",
    "ControlProblem": (
        "mesh, *, beta=None, tracking=(), bounds=SOME, controls=(), control_bounds=SOME, "
        "equation=SOME, boundary=(), extra_cost=None, time=None"
    ),
    "Control": (
        "*, region=None, flux=None, dirichlet=None, name=None, lower=None, upper=None, "
        "budget=None, uniform=False, profile=None, target=0, beta=None"
    ),
    "Tracking": "where, target, weight=1, name=None, at=None",
    "ConvectionDiffusion": "diffusion=1, convection=None, reaction=0, source=0, capacity=1",
    "Equation": "flux=ufl.grad, lower_order=None, source=0, capacity=1",
    "Robin": "on, transfer, ambient=0, flux=0",
    "Time": "end, steps, initial=0",
    "State": "mesh",
    "Clock": "mesh",
    "Solver": "problem, *, degree=None, accuracy=None, max_unknowns=2_000_000",
    "Solver.update": "self, *, targets=None, bounds=None, control_bounds=None",
    "simulate": "problem, controls, *, degree=None",
    "WeakGalerkin": "sigma=0.25, weight_corners=True, weight_obtuse=False, *, degree=None",
    "StateAdjoint": "*, degree=None",
    "InteriorPenalty": "rho=100, *, degree=None",
    "read_value": "path, comm=WORLD",
    "load_results": "folder, comm=WORLD",
    "plot": "solution, path=None",
}
SIGNATURES_0_3 = {
    "Domain": "mesh, *, axisymmetric=False",
    "rectangle": "corners, cells, *, axisymmetric=False",
    "polygon": "vertices, size, *, axisymmetric=False",
    "disc": "center, radius, size, *, axisymmetric=False",
    "read_mesh": "path, *, axisymmetric=False, size=None, scale=1",
    "Points": "coordinates, labels=None, times=None",
    "Constraint": "of, lower=None, upper=None, *, on='all', at=None, penalty=None, name=None",
    "ControlProblem": "mesh, *, constraints=()",
    "Control": "*, transfer=None, l1=0, smoothness=0, rate=None, previous=None, rate_cost=0",
    "Tracking": (
        "where, target=None, weight=1, name=None, at=None, norm='l2', of=None, readings=None"
    ),
    "Bounds": "lower=None, upper=None, everywhere=False",
    "ConvectionDiffusion": (
        "diffusion=1, convection=None, reaction=0, source=0, capacity=1, stabilization='auto'"
    ),
    "Equation": "flux=ufl.grad, lower_order=None, source=0, capacity=1, stabilization='auto'",
    "FormProblem": (
        "F, cost, *, state, controls, bcs=(), constraints=(), tracking=(), time=None, mass=None"
    ),
    "Solver.solve": "self, beta=None, *, estimate=True",
    "Solver.update": "self, *, initial=None",
    "Solution.evaluate": "self, points, time=None",
    "WeakGalerkin": "*, stabilizer=None",
    "read_value": "path, comm=WORLD, *, column=None, against=None",
    "forms.stabilizer": "equation, y, sigma",
    "forms.weak_operator": "equation, y, q, ds=ufl.ds",
}
SIGNATURES = [*SIGNATURES_0_1.items(), *SIGNATURES_0_2.items(), *SIGNATURES_0_3.items()]
SPACES = {  # Degree and continuity.
    **{"state": (2, True), "multiplier": (1, True), "contact": (1, True)},
    **{"control": (0, False), "piecewise_control": (0, False)},
}
FIGURES = {
    **dict.fromkeys(("cost", "kkt_residual", "overshoot", "seconds"), float),
    **dict.fromkeys(("unknowns", "active", "active_controls"), int),
    **dict.fromkeys(("outer_iterations", "linear_iterations"), int),
    **{"converged": bool, "costs": dict},
}
STEP = ("cost", "residual", "changes", "linear_iterations")
SUMMARY = {
    **FIGURES,
    **dict.fromkeys(("probes", "history", "warnings", "files", "state_sha256"), list),
    **dict.fromkeys(("dimension", "ranks", "format_version"), int),
    **dict.fromkeys(("format", "wgocp_version"), str),
}
SUMMARY_0_2 = {
    **dict.fromkeys(("estimated_error", "controls"), dict),
    **dict.fromkeys(("degree", "newton_steps"), int),
    **dict.fromkeys(("levels", "discontinuous"), list),
    "method": str,
}

EVERY_KEY = """
beta = "1e-3 * (1 + x)"
mesh = { file = "plate.msh", refinements = 0 }
bounds = { lower = -1, upper = "0.5 + 0*y" }
control_bounds = { lower = -100, upper = inf }
boundary = [{ on = "all", dirichlet = 0.1 }, { on = "x > 2 - 1e-9", neumann = "y" }]
output.probes = [[1.0, 0.5]]
tracking = [
    { points = "sensors.csv" },
    { points = [[0.3, 0.4], [1.2, 0.5]], target = [1, 2], weight = [2, 1], name = "pair" },
    { polyline = [[0.1, 0.2], [0.8, 0.6]], target = "x" },
    { circle = { center = [1, 0.5], radius = 0.3 }, target = 1, weight = 0.5 },
    { curve = "seam", target = 1 },
    { region = "chip", target = 1 },
    { region = "all", target = 1 },
    { region = { polygon = [[0, 0], [1, 0], [0, 1]] }, target = 1 },
    { region = { disc = { center = [1, 0.5], radius = 0.2 } }, target = 1 },
]
[equation]
diffusion = { plate = [[2, 0], [0, "1 + x"]], chip = 4 }
convection = [1, "y"]
reaction = 1
source = "x"
[solver]
optimizer = "auto"
preconditioner = "two-level-schwarz"
subdomains = 2
overlap = 1
max_iterations = 100
tolerance = 1e-9
start = "earlier"
"""
KEYS_0_2 = """
mesh = { file = "plate.msh" }
bounds.upper = 1.1
time = { end = 0.5, steps = 4, initial = { file = "earlier.csv" } }
equation = { capacity = { plate = 1, chip = 2 }, source = "-state^3" }
boundary = [{ on = "all", robin = { transfer = 2, ambient = 0.2 } }]
tracking = [{ region = "all", target = "min(4*t, 1)" }, { region = "chip", target = 1, at = [0.5] }]
solver = { method = "state-adjoint", degree = 1 }
output.probes = [[1.0, 0.5]]
control = [
    { name = "foil", region = "chip", lower = 0, budget = 3, target = 1, beta = 1e-3 },
    { name = "wall", flux = "x < 1e-9", uniform = true, profile = "1 + y", upper = 5, beta = 1e-2 },
    { name = "edge", dirichlet = "x > 2 - 1e-9", uniform = true, beta = 1e-2 },
]
"""
SMALL = """
beta = 1e-3
mesh = { rectangle = [[0, 0], [1, 1]], cells = [8, 8] }
tracking = [{ region = "all", target = 1 }, { points = [[0.5, 0.4]], target = 1, name = "spot" }]
bounds.upper = 0.5
"""


def named(name):
    return reduce(getattr, name.split("."), wgocp)


def as_released(signature):
    call = eval(f"lambda {signature}: 0", {"ufl": ufl, "WORLD": WORLD, "SOME": SOME})
    return inspect.signature(call).parameters


@pytest.mark.parametrize(("name", "signature"), SIGNATURES, ids=[name for name, _ in SIGNATURES])
def test_calls_keep_their_arguments_order_and_defaults(name, signature):
    now = dict(inspect.signature(named(name)).parameters)
    order = list(now)
    for place, old in enumerate(as_released(signature).values()):
        new = now.pop(old.name)
        if old.kind is old.POSITIONAL_OR_KEYWORD:
            assert (new.kind, order[place]) == (old.kind, old.name)
        if old.default is not old.empty:
            assert new.default is not new.empty and old.default in (SOME, new.default)
    assert all(added.default is not added.empty for added in now.values())


def test_every_public_name_is_held_here():
    errors = {"InputError", "InfeasibleError", "AccuracyWarning"}
    assert {name.split(".")[0] for name, _ in SIGNATURES} | errors == set(wgocp.__all__)
    within = {
        f"{owner}.{name}"
        for owner in ("analysis", "forms", "Solver", "Solution")
        for name in getattr(named(owner), "__all__", vars(named(owner)))
        if not name.startswith("_") and callable(named(f"{owner}.{name}"))
    }
    assert within == {name for name, _ in SIGNATURES if "." in name}


def test_every_argument_is_held_here():
    held = {(name, each) for name, signature in SIGNATURES for each in as_released(signature)}
    now = {(name, each) for name, _ in held for each in inspect.signature(named(name)).parameters}
    assert now == held


def test_errors_keep_their_bases():
    assert issubclass(wgocp.InfeasibleError, wgocp.InputError)
    assert issubclass(wgocp.InputError, ValueError)
    assert issubclass(wgocp.ConvergenceError, RuntimeError)
    assert issubclass(wgocp.AccuracyWarning, UserWarning)


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "problem.toml").write_text(text)
        return wgocp.read_problem(tmp_path / "problem.toml")

    return read


@pytest.mark.parametrize("options", [{}, {"method": wgocp.WeakGalerkin()}], ids=str)
@coarse_mesh
@overshoot
@inexact_elimination
def test_a_solution_keeps_its_attributes(read, options):
    problem = read(SMALL).problem
    solution = wgocp.solve(problem, **options)
    for name, (degree, continuous) in SPACES.items():
        space = getattr(solution, name).function_space
        assert space.mesh is problem.mesh.mesh
        assert (space.ufl_element().degree, space.ufl_element().discontinuous) == (
            degree,
            not continuous,
        )
    for name, kind in FIGURES.items():
        assert isinstance(getattr(solution, name), kind), name
    assert list(solution.costs) == ["control", "stabilizer", "tracking 1", "spot"]
    assert solution.history[-1]._fields[: len(STEP)] == STEP
    assert solution.problem is problem and isinstance(solution.warnings, tuple)
    assert solution.unknowns == 17**2
    assert solution.active == np.count_nonzero(solution.contact.x.array) > 0

    rebuilt = wgocp.Solution(
        *(getattr(solution, name) for name in ("problem", "state", "control")),
        *(getattr(solution, name) for name in ("piecewise_control", "multiplier", "contact")),
        *(solution.cost, {}, True, 0.0, 0.0, 1, 2, 3, (), 4.0, ()),
    )
    assert (rebuilt.contact, rebuilt.active, rebuilt.seconds) == (solution.contact, 2, 4.0)


@coarse_mesh
def test_a_plate_keeps_the_names_of_its_costs(read):
    plate = wgocp.BiharmonicProblem(read(SMALL).problem.mesh, load=1.0)
    assert list(wgocp.solve(plate).costs) == ["control", "stabilizer", "load"]


@coarse_mesh
@overshoot
@inexact_elimination
def test_a_file_with_every_key_means_what_it_meant(read, tmp_path):
    shutil.copytree(PLATE, tmp_path, dirs_exist_ok=True)
    shutil.copytree(DATA / "results-1" / "square", tmp_path / "earlier")
    file = read(EVERY_KEY)
    solution, released = wgocp.solve(file.problem, **file.options), [4.38791673, 0.50121333]
    assert [solution.cost, *solution.evaluate(file.probes)] == pytest.approx(released, rel=1e-6)


@long_steps
def test_controls_in_time_keep_their_keys_and_results(read, tmp_path):
    shutil.copytree(PLATE, tmp_path, dirs_exist_ok=True)
    (tmp_path / "earlier.csv").write_text("x,y,value\n0,0,0\n2,0,0.2\n0,1,0\n2,1,0.2\n")
    file = read(KEYS_0_2)
    solution = wgocp.solve(file.problem, **file.options)
    corrected = [0.06914183, 0.73581740]  # With tracking integrated within the steps.
    assert [solution.cost, *solution.evaluate(file.probes)] == pytest.approx(corrected, rel=1e-6)
    assert (solution.method, solution.degree) == ("state-adjoint", 1) and solution.newton_steps > 0
    assert list(solution.times) == [0, 0.125, 0.25, 0.375, 0.5] and len(solution.states) == 5
    assert {name: len(steps) for name, steps in solution.controls.items()} == dict.fromkeys(
        ("foil", "wall", "edge"), 4
    )

    applied = wgocp.simulate(file.problem, solution.controls, degree=1)
    assert applied.cost == pytest.approx(solution.cost, rel=1e-6)
    assert applied.evaluate(file.probes) == pytest.approx(solution.evaluate(file.probes), rel=1e-6)
    assert applied.costs.keys() <= solution.costs.keys() and applied.overshoot >= 0
    assert applied.state.x.array == pytest.approx(applied.states[-1].x.array)

    summary = wgocp.save(solution, tmp_path / "out", file.probes)
    assert {key: type(summary[key]) for key in SUMMARY_0_2} == SUMMARY_0_2
    assert summary["time"].keys() >= {"times", "min", "max", "probes"}
    assert summary["controls"]["wall"].keys() >= {"min", "max", "total", "value"}
    tables, series = {"controls.csv", "schedule.csv"}, {"solution.pvd", "controls.pvd"}
    assert tables | series | {"controls.vtm"} <= set(summary["files"])
    saved = wgocp.load_results(tmp_path / "out")
    assert saved.summary == summary and saved.controls.keys() == solution.controls.keys()
    assert list(saved.times) == list(solution.times) and len(saved.states) == 5
    for name in ("state", "adjoint"):
        assert sorted(getattr(saved, name).x.array) == sorted(getattr(solution, name).x.array)


def test_an_accuracy_keeps_its_keys_and_results(read):
    file = read(SMALL + "solver = { accuracy = 0.2, max_unknowns = 5000 }")
    solution = wgocp.solve(file.problem, **file.options)
    assert (solution.accuracy, solution.accuracy_reached) == (0.2, True)
    assert solution.estimated_error.keys() == {"state", "control", "cost"}
    assert solution.levels[-1]._fields[:3] == ("unknowns", "estimated_error", "seconds")
    assert solution.error_indicator.function_space.mesh is solution.problem.mesh.mesh


@pytest.mark.parametrize(
    ("text", "dim"),
    [
        ("[mesh]\npolygon = [[0,0], [4,0], [0,4]]\nsize = 1\nholes = [[[1,1], [2,1], [1,2]]]", 2),
        ("mesh = { disc = { center = [0, 0], radius = 1 }, size = 0.5 }", 2),
        (
            "mesh = { box = [[0, 0, 0], [1, 1, 1]], cells = [2, 2, 2] }\n[[tracking]]\ntarget = 1\n"
            "circle = { center = [0.5, 0.5, 0.5], radius = 0.2, normal = [1, 0, 0] }",
            3,
        ),
    ],
)
def test_the_other_meshes_and_sets_are_read(read, text, dim):
    assert read(f"beta = 1\n{text}").problem.mesh.mesh.topology.dim == dim


def test_surface_is_a_key(read):
    with pytest.raises(wgocp.InputError, match="two-dimensional mesh has no surfaces"):
        read(SMALL.replace('region = "all"', 'surface = "lid"'))


def test_every_choice_of_solver_is_read(read):
    choices = {
        "optimizer": ("auto", "tron", "gpcg", "bnls", "bntr", "bntl", "bncg", "blmvm", "bqnls"),
        "preconditioner": ("auto", "multigrid", "direct", "schwarz", "two-level-schwarz"),
    }
    for key, names in choices.items():
        for name in names:
            assert read(f'{SMALL}solver.{key} = "{name}"').options == {key: name}
    for name in ("weak-galerkin", "state-adjoint", "interior-penalty"):
        assert read(f'{SMALL}solver.method = "{name}"').options["method"].name == name
    assert read(f'{SMALL}solver.method = "auto"').options.get("method") is None


def test_groups_is_a_key(read):
    with pytest.raises(wgocp.InputError, match=r"mesh\.groups: This key does not go with"):
        read(SMALL.replace("cells = [8, 8]", 'cells = [8, 8], groups = "groups.xdmf"'))


def test_the_command_keeps_its_flags_statuses_and_results(tmp_path, clean_environment):
    def run(*words, status=0):
        command = [sys.executable, "-m", "wgocp", *words]
        done = subprocess.run(command, cwd=tmp_path, env=clean_environment, capture_output=True)
        assert done.returncode == status, done.stderr
        return done.stdout.decode()

    assert run("--version").startswith("wgocp ")
    examples = {"bracket", "channel", "cube", "plate", "hotplate", "radiator", "warmup"}
    examples |= {"bakeplate", "fit", "quench"}
    assert examples <= set(run("example").split())
    run("example", "plate", "copy")
    assert (tmp_path / "copy" / "plate.toml").exists()
    run("solve", "missing.toml", status=2)
    (tmp_path / "small.toml").write_text(SMALL)
    run("solve", "small.toml", "--", "-tao_max_it", "1", status=3)
    assert json.loads((tmp_path / "small" / "summary.json").read_text())["converged"] is False

    summary = json.loads(run("solve", "small.toml", "--out", "out", "--json"))
    assert {key: type(summary[key]) for key in SUMMARY} == SUMMARY
    assert set(STEP) <= summary["history"][0].keys() and summary["format"] == "wgocp results"
    files = {"summary.json", "solution.pvtu", "picture.png", "tracked-points.csv"}
    assert files <= set(summary["files"]) & {path.name for path in (tmp_path / "out").iterdir()}
    index = (tmp_path / "out" / "solution.pvtu").read_text()
    assert all(f'Name="{name}"' in index for name in SPACES)
    with (tmp_path / "out" / "tracked-points.csv").open(encoding="utf-8-sig") as file:
        header = next(csv.reader(file))
    assert header == ["term", "label", "x", "y", "target", "achieved", "difference", "weight"]


@pytest.mark.parametrize("name", ["square", "cube"])
@coarse_mesh
def test_results_in_format_1_open_and_can_be_replaced(name, read, tmp_path):
    folder = shutil.copytree(DATA / "results-1" / name, tmp_path / "old")
    state = wgocp.load_state(folder)
    points = state.function_space.tabulate_dof_coordinates()
    assert state.x.array == pytest.approx(quadratic(points.T), abs=1e-13)
    solution = wgocp.solve(read(SMALL).problem)
    wgocp.save(solution, folder)
    assert sorted(wgocp.load_state(folder).x.array) == sorted(solution.state.x.array)
