import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from launcher import MPIRUN

DEMOS = sorted((Path(__file__).parents[1] / "demos").glob("demo_*.py"))
CHECK_THEMSELVES = {"heater", "own_equation", "radiation", "warm_up"}


def check_biharmonic(numbers):
    assert numbers["square"] == pytest.approx([11.79, 3.073], rel=5e-4)  # By an independent code.
    coarse, fine = numbers["cube"]
    assert 1.5 < np.log2(coarse / fine) < 2


def check_state_constraint(numbers):
    for *_, coarse, fine in numbers.values():
        assert fine["multiplier/π"] == pytest.approx(-86, rel=5e-3)
        assert fine["force"] == pytest.approx(20, rel=0.05)
        assert fine["L2"] < min(0.07, 0.6 * coarse["L2"])
        assert 0.5 < np.log2(coarse["w"] / fine["w"]) < 1.5


def check_condition_numbers(numbers):
    paper = {"κ(A)": (1.65e5, 0.02), "κ(BA), δ = h": (140, 0.02), "κ(BA), δ = 2h": (42.6, 0.06)}
    for title, (printed, tolerance) in paper.items():
        assert numbers[title]["σ = 1, closed"][-1] == pytest.approx(printed, rel=tolerance)
    assert numbers["κ(A)"]["σ = ¼, open"] == pytest.approx([533, 8.56e3, 1.44e5], rel=2e-3)


def check_subdomains(numbers):
    assert all(row["κ, two levels"] < 12 for rows in numbers.values() for row in rows.values())
    few, many = numbers["Square"].values()
    assert many["one level"] > 2 * few["one level"]
    assert many["two levels"] < 1.2 * few["two levels"]


def check_two_sided(numbers, cost_of_doing_nothing):
    assert 0 < numbers["cost"] < cost_of_doing_nothing
    assert numbers["force of the lower bound"] > 0 > numbers["force of the upper bound"]


def check_tracking(numbers):
    check_two_sided(numbers, (10 * 0.0869 + 2 * np.pi * 0.17 + 0.25) / 2)
    assert numbers["sensors"] == pytest.approx([0.4, 0, -0.3], abs=0.02)


def check_tracking_3d(numbers):
    check_two_sided(numbers, (10 / 4 + np.hypot(4 * np.pi * 0.12, 0.5) + 30 * 0.25) / 2)
    assert numbers["sensors"] == pytest.approx([0.4, -0.3], abs=0.02)


def leaves(tree):
    if isinstance(tree, dict):
        tree = [branch for name, branch in tree.items() if name != "outer iterations"]
    if isinstance(tree, list):
        return [leaf for branch in tree for leaf in leaves(branch)]
    return [] if tree is None else [tree]


@pytest.mark.serial
@pytest.mark.parametrize("demo", DEMOS, ids=lambda demo: demo.stem)
def test_demo_on_one_rank_and_on_two(demo, tmp_path, clean_environment):
    name, results = demo.stem.removeprefix("demo_"), []
    for launcher, out in ([], tmp_path / "one"), ([MPIRUN, "-n", "2"], tmp_path / "two"):
        command = [*launcher, sys.executable, demo, "--small", "--out", out]
        environment = clean_environment | {"PYTHONWARNINGS": "error::UserWarning"}
        subprocess.run(command, cwd=tmp_path, env=environment, check=True, timeout=600)
        if name not in CHECK_THEMSELVES:
            assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
            results.append(json.loads((out / f"{name}.json").read_text()))
            globals()[f"check_{name}"](results[-1])
    if results:
        # Condition numbers are the least exact of the figures, at 2e-4.
        assert leaves(results[1]) == pytest.approx(leaves(results[0]), rel=4e-4)
