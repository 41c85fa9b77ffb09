"""The records and the stored files of each release. Add to these lists; never cut."""

import dataclasses
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem

import wgocp
from support.warned import coarse_mesh, long_steps
from support.weak_forms import Flow, square

pytestmark = pytest.mark.serial

DATA = Path(__file__).parent / "data"
FIELDS_0_2 = {
    "solution": (
        "problem state control piecewise_control multiplier contact cost costs converged "
        "kkt_residual overshoot unknowns active active_controls history seconds warnings method "
        "adjoint controls estimated_error error_indicator accuracy accuracy_reached levels "
        "newton_steps times states"
    ),
    "simulation": "state cost costs overshoot states",
    "file": "problem options probes mesh_seconds",
    "results": "state adjoint controls summary times states",
}
FIELDS_0_3 = {  # These follow.
    "solution": "route constraints extremes readings",
    "simulation": "constraints",
}
TUPLES = {  # Programs unpack these, so they cannot grow either.
    "step": ("cost", "residual", "changes", "linear_iterations"),
    "level": ("unknowns", "estimated_error", "seconds"),
    "attempt": ("method", "optimizer", "linear_solver"),
}
STORED = {  # By format version: ∫ f² of each field, or the setting of a uniform control.
    2: {
        "state": 1.230808965896,
        "adjoint": 0.003890547898,
        "foil": 4.576336275329,
        "=wall": 2.267791351579,
        "control 3": 0.084251076049,
        "lid": 0.5,
    },
    3: {
        "state": 1.228394877078,
        "adjoint": 0.003904605954,
        "foil": 4.502517131962,
        "=wall": 0.710382761834,
        "control 3": 0.050649379187,
        "lid": 0.5,
    },
    4: {
        "state": 0.116744903031,
        "adjoint": 0.00008375452,
        "heater": [2.44003745, 0, 5.46976168, 4.90071401],
        "wall": [0.057704780216, 0.17471897831, 0.305815606879, 0.294036083576],
    },
    5: {
        "state": 0.117116939023,
        "adjoint": 0.000085720686,
        "heater": [2.73045763, 0, 5.55899294, 4.986799],
        "wall": [0.058538790284, 0.099754282377, 0.309606796006, 0.303920955362],
    },
    6: {"state": 0.072088209298, "adjoint": 6.600825089e-6, "force": [578.7363756, 325.015903]},
}


@pytest.fixture(scope="module")
def records():
    file = wgocp.read_problem(DATA / "results-2" / "problem.toml")
    solution = wgocp.solve(file.problem, accuracy=0.5)
    return {
        "solution": solution,
        "simulation": wgocp.simulate(solution.problem, solution.controls),
        "file": file,
        "results": wgocp.load_results(DATA / "results-2"),
        "step": solution.history[0],
        "level": solution.levels[0],
        "attempt": solution.route[0],
    }


@pytest.mark.parametrize("name", FIELDS_0_2)
def test_records_keep_their_fields_in_order(records, name):
    released = FIELDS_0_2[name].split() + FIELDS_0_3.get(name, "").split()
    now = [field.name for field in dataclasses.fields(records[name])]
    assert now[: len(released)] == released
    assert [each for each in now[len(released) :] if not each.startswith("_")] == []


@pytest.mark.parametrize("name", TUPLES)
def test_named_tuples_keep_their_length(records, name):
    assert records[name]._fields == TUPLES[name]


def fingerprint(value):
    if isinstance(value, fem.Function):
        return fem.assemble_scalar(fem.form(value**2 * ufl.dx))
    return [fingerprint(each) for each in value] if np.iterable(value) else value


@pytest.mark.parametrize("version", STORED)
def test_stored_results_open_whole(version):
    folder = DATA / f"results-{version}"
    results = wgocp.load_results(folder)
    assert results.summary == json.loads((folder / "summary.json").read_text())
    assert results.summary["format_version"] == version
    fields = {"state": results.state, "adjoint": results.adjoint, **results.controls}
    assert fields.keys() == STORED[version].keys()
    for name, expected in STORED[version].items():
        assert fingerprint(fields[name]) == pytest.approx(expected, rel=1e-7), name


def outline(value):
    """The keys of a summary at every depth, each with the type that JSON gives its value."""
    if isinstance(value, dict):
        return {(key, *path) for key, each in value.items() for path in outline(each)}
    if isinstance(value, list):
        return {("list", *path) for each in value for path in outline(each)}
    return {(type(value).__name__,)}


def assert_keeps_keys_and_files(summary, stored):
    assert outline(stored) <= outline(summary)
    assert {name for name in stored["files"] if "/" not in name} <= set(summary["files"])


@pytest.mark.parametrize("version", [2, 3, 4])
@coarse_mesh
@long_steps
def test_stored_problems_give_their_stored_costs_keys_and_files(version, tmp_path):
    folder = shutil.copytree(DATA / f"results-{version}", tmp_path / "old")
    stored = wgocp.load_results(folder).summary
    file = wgocp.read_problem(folder / "problem.toml")
    summary = wgocp.save(wgocp.solve(file.problem, **file.options), folder, file.probes)
    assert_keeps_keys_and_files(summary, stored)
    if version == 4:  # Version 5 is of the same problem. A test below says why the costs differ.
        stored = wgocp.load_results(DATA / "results-5").summary
        assert_keeps_keys_and_files(summary, stored)
    assert summary["costs"] == pytest.approx(stored["costs"], rel=1e-5)


def test_results_of_forms_keep_their_keys_and_files(tmp_path):
    folder = shutil.copytree(DATA / "results-6", tmp_path / "old")
    stored = wgocp.load_results(folder).summary
    flow = Flow(square(2))
    x = ufl.SpatialCoordinate(flow.W.mesh)
    swirl = ufl.as_vector([x[1] - 0.5, 0.5 - x[0]])
    mass = ufl.dot(flow.w, flow.v) * ufl.dx
    problem = flow.problem(swirl, 1e-5, time=wgocp.Time(0.1, 2), mass=mass)
    summary = wgocp.save(wgocp.solve(problem), folder, [[0.3, 0.4]])
    assert_keeps_keys_and_files(summary, stored)
    assert (summary["method"], summary["elements"]) == ("forms", stored["elements"])
    assert summary["costs"] == pytest.approx(stored["costs"], rel=1e-5)


@pytest.mark.slow
@coarse_mesh
@long_steps
def test_the_stored_problem_in_time_has_a_truer_cost_and_a_better_control():
    """Release 0.2.0 sampled its tracking at the ends of the steps. Shorter steps tell the truth."""
    file = wgocp.read_problem(DATA / "results-4" / "problem.toml")
    stored = wgocp.load_results(DATA / "results-4")
    solution = wgocp.solve(file.problem, **file.options)
    finer = replace(
        file.problem, time=replace(file.problem.time, steps=4 * file.problem.time.steps)
    )

    def true_cost(controls):
        held = {name: [u for u in steps for _ in range(4)] for name, steps in controls.items()}
        return wgocp.simulate(finer, held, degree=solution.degree).cost

    then, now = true_cost(stored.controls), true_cost(solution.controls)
    assert now < then and abs(solution.cost - now) < abs(stored.summary["cost"] - then)
