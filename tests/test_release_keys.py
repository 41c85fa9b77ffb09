"""The keys of problem files and of results that release 0.3.0 added. Add to these; never cut."""

import csv
import shutil
from pathlib import Path

import pytest

import wgocp
from wgocp.optimize import route

pytestmark = pytest.mark.serial

PLATE = Path(wgocp.__file__).parent / "examples" / "plate"
STEADY = """
beta = 1e-3
mesh = { file = "plate.msh", scale = 0.5, axisymmetric = true }
bounds = { upper = { plate = 0.9, chip = 0.8 } }
boundary = [{ on = "all", robin = { transfer = 2 } }]
solver = { degree = 1 }
output.probes = [[0.5, 0.25]]
tracking = [
    { region = "all", target = { file = "field.csv", column = "T" } },
    { name = "worst", region = "chip", target = 1, weight = 0.1, norm = "max" },
]
control = [
    { name = "a", region = "chip", lower = 0, budget = 50, smoothness = 1e-4 },
    { name = "b", region = "all", uniform = true, l1 = 1e-3 },
]
constraint = [
    { name = "supply", controls = ["a", "b"], upper = 9 },
    { controls = { a = 1, b = -2 }, lower = -20 },
    { name = "mean", mean = "state", region = "chip", upper = 0.6, penalty = 0.01 },
    { name = "spot", value = "state", points = [[0.1, 0.1]], upper = 0.5 },
    { name = "slope", value = "gradient", polyline = [[0.1, 0.2], [0.4, 0.3]], upper = 100 },
]
"""
IN_TIME = """
beta = 1e-3
mesh = { rectangle = [[0, 0], [1, 1]], cells = [4, 4] }
time = { end = 1, steps = 4 }
boundary = [{ on = "all", robin = { transfer = 1 } }]
output.probes = [[0.5, 0.5]]
tracking = [
    { name = "long", points = "log.csv" },
    { name = "wide", points = "places.csv", readings = "logger.csv" },
]
constraint = [{ name = "late", mean = "state", upper = 0.5, at = [1] }]
control = [
    { name = "a", region = "all", uniform = true, rate = 6, previous = 1, rate_cost = 1e-4 },
    { name = "b", transfer = "x < 1e-9", uniform = true, lower = 0, upper = 2 },
]
[equation]
diffusion = { file = "steel.csv", column = "k", against = { state = "T" } }
source = { file = "load.csv", column = "Power", against = { t = "Time" } }
"""
TABLES = {
    "field.csv": "x,y,p,T\n0,0,5,1\n1,0,5,0.8\n0,0.5,5,1\n1,0.5,5,0.8\n",
    "log.csv": "x,y,t,target\n0.5,0.5,0.3,0.6\n0.5,0.5,0.9,0.8\n",
    "places.csv": "label,x,y\nnear,0.1,0.5\nfar,0.8,0.4\n",
    "logger.csv": "time,near,far\n0.4,0.3,0.6\n0.7,0.4,0.7\n",
    "steel.csv": "T,c,k\n-1,7,1\n2,7,2\n",
    "load.csv": "Time,Flow,Power\n0,3,0\n1,3,1\n",
}
SMALL = "beta = 1\nmesh = { rectangle = [[0, 0], [1, 1]], cells = [2, 2] }\n"
OF_A_LIMIT = {"value", "lower", "upper", "miss", "where", "time", "sensitivity"}


@pytest.fixture
def read(folder, write):
    shutil.copy(PLATE / "plate.msh", folder)
    for name, content in TABLES.items():
        write(name, content)
    return lambda text: wgocp.read_problem(write("problem.toml", text))


def test_a_steady_file_keeps_its_meaning_and_the_keys_of_its_results(read, folder):
    file = read(STEADY)
    solution = wgocp.solve(file.problem, **file.options)
    summary = wgocp.save(solution, folder / "out", file.probes)
    released = {"control": 0.0473860, "tracking 1": 0.0955367, "worst": 0.0414569, "mean": 6.336e-4}
    assert summary["costs"] == pytest.approx(released | {"stabilizer": 0}, abs=1e-6)
    assert summary["constraints"] == solution.constraints
    assert summary["constraints"].keys() == {
        *("bounds", "bounds of a", "budget of a"),
        *("supply", "constraint 2", "mean", "spot", "slope"),
    }
    assert all(each.keys() == OF_A_LIMIT for each in summary["constraints"].values())
    assert summary["extremes"] == solution.extremes
    assert summary["extremes"]["chip"].keys() == {"min", "max"}
    assert summary["route"][0].keys() == {"method", "optimizer", "linear_solver"}
    assert summary["axisymmetric"] is True


def test_a_file_in_time_keeps_its_meaning_and_the_keys_of_its_results(read, folder):
    file = read(IN_TIME)
    solution = wgocp.solve(file.problem, **file.options)
    summary = wgocp.save(solution, folder / "out", file.probes)
    released = {"control": 0.0048337, "long": 0.0205715, "wide": 0.0146719}
    assert summary["costs"] == pytest.approx(released | {"stabilizer": 0}, abs=1e-6)
    assert summary["constraints"].keys() == {"late", "rate of a", "bounds of b"}
    assert summary["readings"]["long"].keys() == {"count", "rms", "max"}
    readings = solution.readings["wide"]
    assert readings.keys() == {"label", "point", "time", "measured", "fitted", "weight"}
    with (folder / "out" / "readings.csv").open(encoding="utf-8-sig") as table:
        header = " ".join(next(csv.reader(table)))
    assert header == "term label x y time measured fitted difference weight"

    applied = wgocp.simulate(file.problem, solution.controls)
    assert applied.constraints["late"].keys() == OF_A_LIMIT
    within = solution.evaluate(file.probes, time=0.3)
    assert applied.evaluate(points=file.probes, time=0.3) == pytest.approx(within, rel=1e-6)


def test_the_other_keys_are_read(read):
    assert read(f"{SMALL}bounds = {{ upper = 1, everywhere = true }}").problem.bounds.everywhere
    assert read(f'{SMALL}solver.tolerance = "auto"').options == {"tolerance": "auto"}
    for name in ("auto", "none"):
        equation = read(f'{SMALL}equation.stabilization = "{name}"').problem.equation
        assert equation.stabilization == name
    with pytest.raises(wgocp.InputError, match="A STEP file needs a size"):
        read('beta = 1\nmesh = { file = "plate.msh", size = 0.1 }')


@pytest.mark.parametrize(
    "mesh",
    [
        "rectangle = [[0, 0], [1, 1]], cells = [2, 2]",
        "polygon = [[0, 0], [1, 0], [0, 1]], size = 1",
        "disc = { center = [2, 0], radius = 1 }, size = 1",
    ],
)
def test_each_planar_mesh_can_be_revolved(read, mesh):
    assert read(f"beta = 1\nmesh = {{ {mesh}, axisymmetric = true }}").problem.mesh.axisymmetric


def test_the_solvers_keep_their_names_in_a_route():
    released = {
        *("active-set", "augmented-lagrangian", "mild-penalty", "interior-point"),
        *("reduced-dense", "reduced-low-rank", "multigrid", "direct", "riccati"),
    }
    assert released <= {value for name, value in vars(route).items() if name.isupper()}
