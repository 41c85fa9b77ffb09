"""Each demo stands alone, runs without a warning, and prints the right figures."""

import ast
import re
import shutil
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

import wgocp
from support.launcher import MPIRUN, from_the_ranks

pytestmark = pytest.mark.serial

ROOT = Path(__file__).parents[1]
DEMOS = {path.stem.removeprefix("demo_"): path for path in sorted(ROOT.glob("demos/demo_*.py"))}
LIBRARIES = {"basix", "dolfinx", "matplotlib", "mpi4py", "numpy", "ufl", "wgocp"}
NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?"


def pictures(name):
    return set(re.findall(rf'"({name}\w*\.png)"', DEMOS[name].read_text()))


@pytest.mark.parametrize("name", DEMOS)
def test_a_demo_uses_public_names_only(name):
    public = {"wgocp": wgocp.__all__, "wgocp.analysis": wgocp.analysis.__all__}
    public["wgocp.forms"] = wgocp.forms.__all__
    for node in ast.walk(ast.parse(DEMOS[name].read_text())):
        modules = []
        match node:
            case ast.Import(names=aliases):
                modules = [alias.name for alias in aliases]
                assert not any(module.startswith("wgocp.") for module in modules)
            case ast.ImportFrom(module=module, names=aliases):
                modules = [module]
                if module.startswith("wgocp"):
                    assert {alias.name for alias in aliases} <= set(public[module])
            case ast.Attribute(value=owner, attr=attribute):
                assert not attribute.startswith("_")
                assert attribute in public.get(ast.unparse(owner), [attribute])
        assert {module.split(".")[0] for module in modules} <= LIBRARIES | sys.stdlib_module_names


@pytest.mark.parametrize("name", DEMOS)
def test_a_demo_has_a_title_and_its_pictures_for_the_manual(name):
    title, _, prose = ast.get_docstring(ast.parse(DEMOS[name].read_text())).partition("\n\n")
    assert re.fullmatch(r".{,52}\.", title) and "picture shows" in prose
    assert f"{name}.png" in pictures(name)
    assert all((ROOT / "docs" / "images" / picture).is_file() for picture in pictures(name))


def numbers(text, before):
    """Return the numbers on each line that matches a pattern, after that."""
    rests = re.findall(rf"{before}(.*)", text)
    assert rests, before
    return np.array([re.findall(NUMBER, rest) for rest in rests], dtype=float).squeeze()


def table(text, title):
    """Return the columns of the Markdown table under a title, by their headings."""
    headings, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]]
        for line in re.search(rf"^{re.escape(title)}\n\n((\|.*\n)+)", text, re.M)[1].splitlines()
    )
    columns = list(zip(headings, zip(*rows, strict=True), strict=True))[1:]
    return {
        heading: np.array([cell or "nan" for cell in cells], float) for heading, cells in columns
    }


def check_biharmonic(text):
    square = table(text, "Square")
    by_an_independent_code = [11.79, 3.073]
    assert square["parallel"][:2] == pytest.approx(by_an_independent_code, rel=5e-4)
    order = {name: -np.diff(np.log2(square[name])) for name in ("parallel", "diamonds")}
    assert order["parallel"] == pytest.approx(2, abs=0.07)
    # A strip that breaks the stencil gives the paper's order, though not its digits.
    assert order["diamonds"] == pytest.approx(1.55, abs=0.04)
    assert square["diamonds"] / square["paper"] == pytest.approx(1.165, abs=0.035)
    orders = table(text, "Cube")["order"][1:]
    assert ((orders > 1.5) & (orders < 2)).all()


def check_state_constraint(text):
    in_l2, in_w = (table(text, f"Relative error in the {norm} norm") for norm in ("L2", "w"))
    for method in ("WG", "IP, ρ = 100", "IP, ρ = 5"):  # From h = 1/4 to 1/8.
        assert in_l2[method][2] < min(0.07, 0.6 * in_l2[method][1])
        assert 0.5 < np.log2(in_w[method][1] / in_w[method][2]) < 1.5
    multipliers, forces, *_ = numbers(text, "h = 1/8 +multiplier").T
    assert multipliers == pytest.approx([-86] * 3, rel=5e-3)
    assert forces == pytest.approx([20] * 3, rel=0.05)


def check_condition_numbers(text):
    paper = {"κ(A)": (1.65e5, 0.02), "κ(BA), δ = h": (140, 0.02), "κ(BA), δ = 2h": (42.6, 0.06)}
    for title, (printed, tolerance) in paper.items():
        assert table(text, title)["σ = 1, closed"][2] == pytest.approx(printed, rel=tolerance)
    assert table(text, "κ(A)")["σ = ¼, open"][:3] == pytest.approx([533, 8.56e3, 1.44e5], rel=2e-3)


def check_subdomains(text):
    *kappas, of_a_thin_overlap = numbers(text, r"\| +\d+ \| +\d+ \| +\d+ \|")
    assert len(kappas) == 14 and max(kappas) < 12 < of_a_thin_overlap / 2
    square = table(text, "Square: iterations at H = 4h and δ = h")
    assert (square["one level"][1:] > 2 * square["one level"][:-1]).all()
    assert (square["two levels"] < 1.2 * square["two levels"][0]).all()


def check_tracking(text):
    cost_of_doing_nothing = (10 * 0.0869 + 2 * np.pi * 0.17 + 0.25) / 2
    assert 0 < numbers(text, "\nCost") < cost_of_doing_nothing


def check_tracking_3d(text):
    cost_of_doing_nothing = (10 / 4 + np.hypot(4 * np.pi * 0.12, 0.5) + 30 * 0.08) / 2
    assert 0 < numbers(text, "\nCost") < cost_of_doing_nothing


def check_maurer_mittelmann(text):
    costs, references, _ = numbers(text, r"\| (?:weak-galerkin|state-adjoint) \|").T
    assert len(costs) == 11 and costs == pytest.approx(references, rel=1e-3)


def assert_same_figures(one, two, of_counts=0):
    """Counts agree to a share. Other figures do to 4e-4, but for the rounding of a last digit."""
    of_the_run = r"(?m)^(KKT residual|Iterations|Seconds) .*\n"
    one, two = (re.sub(of_the_run, "", text).splitlines() for text in (one, two))
    for first, second in zip(one, two, strict=True):
        assert re.sub(NUMBER, "", first).split() == re.sub(NUMBER, "", second).split()
        for a, b in zip(re.findall(NUMBER, first), re.findall(NUMBER, second), strict=True):
            unit = 10.0 ** min(Decimal(each).as_tuple().exponent for each in (a, b))
            rounding = of_counts * int(a) if (a + b).isdigit() else unit
            # Condition numbers are the least exact of the figures, at 2e-4.
            assert abs(float(a) - float(b)) <= 4e-4 * abs(float(a)) + rounding, (first, second)


@pytest.mark.slow
@pytest.mark.parametrize("name", DEMOS)
def test_a_demo_runs_alone_on_one_rank_and_on_two(name, tmp_path, clean_environment):
    """Each demo checks its result itself, and some have further checks above."""
    texts = []
    for launcher, folder in ([], tmp_path / "one"), ([MPIRUN, "-n", "2"], tmp_path / "two"):
        folder.mkdir()
        shutil.copy(DEMOS[name], folder)
        result = subprocess.run(
            [*launcher, sys.executable, "-W", "error", DEMOS[name].name],
            cwd=folder,
            env=clean_environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=280,
        )
        assert (result.returncode, from_the_ranks(result.stderr)) == (0, "")
        assert {path.name for path in folder.iterdir()} == {DEMOS[name].name, *pictures(name)}
        assert all((folder / each).read_bytes().startswith(b"\x89PNG") for each in pictures(name))
        if check := globals().get(f"check_{name}"):
            check(result.stdout)
        texts.append(result.stdout)
    # Over a hundred CG steps feel the order of the sums, which depends on the ranks.
    assert_same_figures(*texts, of_counts=0.01 if name == "subdomains" else 0)
