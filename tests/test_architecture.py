"""Imports run one way, and the public names are those that the manual lists."""

import ast
import functools
import graphlib
import re
from collections import Counter
from pathlib import Path

import pytest

import wgocp

pytestmark = pytest.mark.serial

ROOT = Path(__file__).parents[1]
LAYERS = (
    *("core", "tables", "linalg", "meshes", "problem", "geometry", "optimize", "fem", "dynamics"),
    "methods",
    *(
        "variational",
        "estimates",
        "driver",
        "adaptivity",
        "results",
        "form_driver",
        "solver",
        "simulation",
    ),
    *("forms", "analysis", "plotting", "io", "cli", "__main__"),
)
SOURCES = {path: ast.parse(path.read_text()) for path in (ROOT / "wgocp").rglob("*.py")}


def module_at(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def imports(tree):
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "A relative import would escape these tests."
            found |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        elif isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
    return found


MODULES = {module_at(path): imports(tree) for path, tree in SOURCES.items()}


def layer(module):
    """The package itself, which offers the public names, comes last."""
    return len(LAYERS) if module == "wgocp" else LAYERS.index(module.split(".")[1])


def test_imports_run_one_way():
    below = {module: imported for module, imported in MODULES.items() if module != "wgocp"}
    for module, imported in below.items():
        for name in imported & MODULES.keys():
            assert layer(name) <= layer(module), (module, name)
    graphlib.TopologicalSorter(below).prepare()  # Raises at a cycle.


@functools.cache
def reached_from(module):
    """All that a module imports, and that those modules of ours import in turn."""
    own = MODULES[module] & MODULES.keys()
    return MODULES[module].union(*map(reached_from, own))


def test_the_solvers_know_nothing_of_forms():
    for module in MODULES:
        if module.startswith(("wgocp.optimize", "wgocp.linalg")):
            packages = {name.split(".")[0] for name in reached_from(module)}
            assert not packages & {"ufl", "dolfinx", "basix", "ffcx"}, module


def test_only_what_chooses_or_studies_a_method_knows_which_it_has():
    """All else gets a `Method`, and neither imports a particular one nor compares its name."""
    particular = re.compile(r"wgocp\.methods\.(automatic|state_adjoint|weak_galerkin)\b")
    knowing = {module for module, names in MODULES.items() if any(map(particular.match, names))}
    by_name = re.compile(r"weak.galerkin|state.adjoint|interior.penalty|method\.name", re.I)
    knowing |= {module_at(p) for p, n in nodes_of(ast.Compare) if by_name.search(ast.unparse(n))}
    outside = {each for each in knowing - {"wgocp"} if not each.startswith("wgocp.methods.")}
    assert {each.removeprefix("wgocp.") for each in outside} <= {
        *("solver", "simulation", "io.problem_file.reader"),
        "adaptivity.choice",
        *("forms", "analysis.conditioning", "analysis.norms"),
    }


def test_the_reference_lists_the_public_names_and_no_others():
    page = (ROOT / "docs/reference.rst").read_text()
    listed = re.findall(r"^\.\. auto\w+:: (?:wgocp\.)?(\w+)(?:\(.*\))?$", page, re.M)
    assert sorted(listed) == sorted(wgocp.__all__)


def nodes_of(kind):
    return [(p, n) for p, tree in SOURCES.items() for n in ast.walk(tree) if isinstance(n, kind)]


def test_each_class_has_a_name_of_its_own():
    counts = Counter(node.name.lstrip("_") for _, node in nodes_of(ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_no_line_makes_unrelated_assignments():
    """Only a line whose right side reads what its left side sets, as a swap does, may."""
    for path, node in nodes_of(ast.Assign):
        if isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple):
            read = {ast.unparse(each) for each in ast.walk(node.value)}
            assert read & {ast.unparse(each) for each in node.targets[0].elts}, (path, node.lineno)
