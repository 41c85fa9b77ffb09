"""The code and the problem files that the manual shows work, and what it points to exists."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.serial

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(language):
    fenced = re.compile(rf"^```{language}\n(.*?)^```", re.M | re.S)
    return [
        pytest.param(block, id=f"{page.name}-{number}")
        for page in PAGES
        for number, block in enumerate(fenced.findall(page.read_text()), 1)
    ]


@pytest.fixture
def python(tmp_path, clean_environment):
    """Run a new interpreter, which has imported nothing, in an empty folder."""
    path = os.pathsep.join(filter(None, [str(ROOT), clean_environment.get("PYTHONPATH")]))

    def run(*arguments):
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=tmp_path,
            env=clean_environment | {"PYTHONPATH": path},
            capture_output=True,
            text=True,
            timeout=280,
        )
        assert done.returncode == 0, done.stderr
        assert "warning" not in done.stderr.lower(), done.stderr
        return done.stdout

    return run


@pytest.mark.slow
@pytest.mark.parametrize("block", blocks("python"))
def test_a_python_block_runs_alone_without_a_warning(block, python, tmp_path):
    (tmp_path / "shown.py").write_text(block)
    python("shown.py")


@pytest.mark.slow
@pytest.mark.parametrize("block", blocks("toml"))
def test_the_command_solves_a_problem_file_without_a_warning(block, python, tmp_path):
    shutil.copytree(ROOT / "wgocp/examples/plate", tmp_path, dirs_exist_ok=True)
    (tmp_path / "shown.toml").write_text(block)
    summary = json.loads(python("-m", "wgocp", "solve", "shown.toml", "--json"))
    assert summary["active"] > 0
    assert summary["warnings"] == []


@each_page
def test_no_code_escapes_those_tests_by_another_label(page):
    labels = set(re.findall(r"^```(\w+)", page.read_text(), re.M))
    assert labels <= {"python", "toml", "sh", "text"}


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


@each_page
def test_the_source_files_that_it_names_exist(page):
    for name in re.findall(r"(?<![\w./])\w+/[\w/]+\.py\b", page.read_text()):
        assert any((ROOT / top / name).exists() for top in ("", "wgocp", "tests")), name
