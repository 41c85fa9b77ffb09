"""The code and the problem files that the manual shows work, and its links lead somewhere."""

import re
import shutil
from pathlib import Path

import pytest

import wgocp

pytestmark = pytest.mark.serial

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def pages_with(language):
    return [pytest.param(page, id=page.name) for page in PAGES if blocks(page, language)]


@pytest.mark.slow
@pytest.mark.parametrize("page", pages_with("python"))
def test_python_blocks_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), names)
    assert "wgocp" in names


@pytest.mark.parametrize("page", pages_with("toml"))
def test_problem_files_solve(page, tmp_path):
    shutil.copytree(ROOT / "wgocp/examples/plate", tmp_path, dirs_exist_ok=True)
    for text in blocks(page, "toml"):
        (tmp_path / "shown.toml").write_text(text)
        read = wgocp.read_problem(tmp_path / "shown.toml")
        assert wgocp.solve(read.problem, **read.options).active > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]
