import ast
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

pytestmark = pytest.mark.serial

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

# These come with the user's DOLFINx, or with the "binary" extra.
PROVIDED = {"basix", "dolfinx", "ffcx", "gmsh", "mpi4py", "petsc4py", "slepc4py", "ufl"}


@pytest.fixture
def run(tmp_path, clean_environment):
    def run(*command, **environment):
        return subprocess.run(
            command,
            cwd=tmp_path,
            env=clean_environment | {"PATH": PATH} | environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=120,
        )

    return run


def copy(name, folder):
    (folder / name).parent.mkdir(exist_ok=True)
    return shutil.copy(ROOT / name, folder / name)


def test_importing_without_dolfinx_says_how_to_get_it(run):
    result = run(sys.executable, "-S", "-c", "import wgocp", PYTHONPATH=str(ROOT))
    message = result.stdout.splitlines()[-1]
    assert message.startswith("ImportError: wgocp needs DOLFINx 0.11")
    assert all(way in message for way in ("[binary]", "conda", "Docker"))


def test_every_import_is_required_but_nothing_that_comes_with_dolfinx():
    imported = set()
    for file in (ROOT / "wgocp").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.split(".")[0])
    required = {re.match(r"[\w-]+", line)[0] for line in PROJECT["dependencies"]}
    own_or_optional = {"wgocp", "mpl_toolkits", "meshio"}
    assert imported - sys.stdlib_module_names - PROVIDED - own_or_optional <= required
    assert not any(name in package for name in PROVIDED for package in required)


def test_conda_and_the_citation_agree_with_pyproject():
    conda = (ROOT / "environment.yml").read_text().replace("matplotlib-base", "matplotlib")
    assert set(PROJECT["dependencies"]) <= set(re.findall(r"- (\S+)", conda))
    assert f"\nversion: {PROJECT['version']}\n" in (ROOT / "CITATION.cff").read_text()


def test_a_venv_that_make_did_not_create_is_never_cleared(run, tmp_path):
    script = copy("scripts/with-env", tmp_path)
    (tmp_path / ".venv").mkdir()
    (tmp_path / ".venv" / "precious").touch()
    (tmp_path / "python3").symlink_to(shutil.which("false"))  # No active environment.
    result = run("bash", script, "", "true", PATH=f"{tmp_path}{os.pathsep}{PATH}")
    assert result.returncode == 1
    assert "Remove it" in result.stdout or "Linux x86_64 only" in result.stdout
    assert os.listdir(tmp_path / ".venv") == ["precious"]


def test_the_image_runs_every_demo_under_mpi(run, tmp_path):
    (tmp_path / "link").symlink_to(copy("docker/wgocp-demos", tmp_path))
    (tmp_path / "demos").mkdir()
    for name in "ab":
        (tmp_path / "demos" / f"demo_{name}.py").write_text(f"open('{name}', 'a').write('.')")

    def runs_after(*names, status=0, **environment):
        result = run("bash", "link", *names, **environment)
        assert result.returncode == status, result.stdout
        return {path.name: len(path.read_text()) for path in (tmp_path / "output").iterdir()}

    assert runs_after() == {"a": 2, "b": 2}
    assert runs_after("b", RANKS="1") == {"a": 2, "b": 3}
    assert runs_after("a", "c", status=2) == {"a": 2, "b": 3}
    (tmp_path / "demos" / "demo_a.py").write_text("raise SystemExit(1)")
    assert runs_after(status=1, RANKS="1") == {"a": 2, "b": 3}


@pytest.mark.parametrize(
    ("body", "patience", "status", "expected"),
    [
        ("if rank: pytest.skip()", 60, 0, ["2 passed"]),
        ("assert rank == 0", 60, 1, ["On rank 1", "assert 1 == 0", "1 failed, 1 passed"]),
        ("assert rank == 0; comm.barrier()", 0.1, 1, ["Rank 1 failed alone", "assert 1 == 0"]),
    ],
    ids=["no failure", "on one rank", "while the other waits"],
)
def test_a_failure_on_any_rank_is_shown_and_fails_the_run(
    run, tmp_path, body, patience, status, expected
):
    (tmp_path / "test_it.py").write_text(
        "import pytest\nfrom mpi4py.MPI import COMM_WORLD as comm\nrank = comm.rank\n"
        f"def test_it():\n    {body}\ndef test_next():\n    comm.barrier()\n"
    )
    script = ROOT / "scripts" / "pytest_ranks.py"
    result = run("mpirun", "-n", "2", sys.executable, script, PATIENCE=str(patience))
    assert min(abs(result.returncode), 1) == status
    assert all(words in result.stdout for words in expected), result.stdout
    assert result.stdout.count("test session starts") == 1
