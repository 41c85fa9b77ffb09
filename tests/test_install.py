import ast
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from support.launcher import MPIRUN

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
            # Open MPI gives its ranks a terminal, on which they would write in colour.
            env=clean_environment | {"PATH": PATH, "NO_COLOR": "1"} | environment,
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


# Makes an environment whose programs only tell how they were called.
CONDA = r"""
while [ $# -gt 0 ]; do
    case $1 in --prefix) prefix=$2 ;; --file) file=$2 ;; esac
    shift
done
mkdir -p "$prefix/bin" "$prefix/etc/conda/activate.d"
[ -z "$INTERRUPT" ] || exit 1
echo "made with $(grep -xE 'mpich|openmpi' "$file")"
echo 'export ACTIVE=active$UNSET' >"$prefix/etc/conda/activate.d/compiler.sh"
cd "$prefix/bin"
printf '#!/bin/sh\necho "$ACTIVE ${CONDA_PREFIX##*/}: mpirun $*"' >mpirun
printf '#!/bin/sh\ncase $* in *get_path*) dirname "$0" ;; *CC*) echo true ;; esac' >python3
chmod +x mpirun python3
"""
TOOLS = "bash cat chmod cksum cut dirname env grep ls make mkdir rm sed true"


@pytest.fixture
def on_system(run, tmp_path):
    """Run make in a new clone, on a mock system with no Python and at most one of conda's tools."""
    for name in ("Makefile", "environment.yml", "pyproject.toml"):
        copy(name, tmp_path)
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    tools = tmp_path / "bin"
    tools.mkdir()
    for name in TOOLS.split():
        (tools / name).symlink_to(shutil.which(name))

    def make(system, *words, conda=None, glibc="2.34", **environment):
        mocks = {"uname": f"echo {system}", "getconf": f"echo glibc {glibc}", "nproc": "echo 2"}
        for name, text in (mocks | ({conda: CONDA} if conda else {})).items():
            (tools / name).write_text(f"#!/bin/sh\n{text}")
            (tools / name).chmod(0o755)
        unset = dict.fromkeys(["CC", "CONDA_EXE", "CONDA_MPI", "MAKEFLAGS", "MAMBA_EXE"], "")
        return run("make", *words, PATH=str(tools), **unset | environment)

    return make


@pytest.mark.parametrize(
    ("system", "glibc", "conda"),
    [
        ("Darwin arm64", "", "conda"),
        ("Linux aarch64", "2.39", "micromamba"),
        ("Linux x86_64", "2.28", "mamba"),
    ],
)
def test_where_the_wheel_does_not_run_make_turns_to_conda(on_system, system, glibc, conda):
    without = on_system(system, "demo", glibc=glibc)
    assert without.returncode and "Found no micromamba, mamba or conda" in without.stdout
    first, second = (on_system(system, "demo", glibc=glibc, conda=conda).stdout for _ in range(2))
    assert "made with mpich" in first and "made with" not in second
    assert all("active mpich: mpirun -n 2 wgocp solve" in each for each in (first, second))


def test_condas_environment_is_made_again_if_unfinished_or_out_of_date(on_system, tmp_path):
    def make(mpi="openmpi", **environment):
        words = ("test-on-2", f"CONDA_MPI={mpi}")
        return on_system("Linux x86_64", *words, conda="conda", **environment).stdout

    assert "mpirun" not in make(INTERRUPT="yes")
    assert re.search("made with openmpi.*active openmpi: mpirun -n 2", make(), re.DOTALL)
    assert "made with" not in make()
    with (tmp_path / "environment.yml").open("a") as file:
        file.write("  - ipython\n")
    assert "made with openmpi" in make()
    assert "must be mpich or openmpi" in make("intel")
    (tmp_path / ".conda/mpich/precious").mkdir(parents=True)
    assert "was not made by make" in make("mpich")
    assert os.listdir(tmp_path / ".conda/mpich") == ["precious"]


@pytest.mark.parametrize("version", ["0.10.0", "0.12.0.dev0"])
def test_another_version_of_dolfinx_gets_one_sentence(run, tmp_path, version):
    (tmp_path / "dolfinx.py").write_text(f"__version__ = {version!r}")
    sentence = f"wgocp needs DOLFINx 0.11, but {sys.executable} has DOLFINx {version}."
    script = run(sys.executable, "-c", "import wgocp")
    assert script.stdout.splitlines()[-1] == f"ImportError: {sentence}"
    command = run(MPIRUN, "-n", "2", sys.executable, "-m", "wgocp", "example")
    assert (command.returncode, command.stdout.count(sentence)) == (1, 1)
    assert "Traceback" not in command.stdout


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
    required = {*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["meshes"]}
    assert required <= set(re.findall(r"- (\S+)", conda))
    assert f"\nversion: {PROJECT['version']}\n" in (ROOT / "CITATION.cff").read_text()


def test_a_venv_that_make_did_not_create_is_never_cleared(on_system, tmp_path):
    (tmp_path / ".venv").mkdir()
    (tmp_path / ".venv" / "precious").touch()
    result = on_system("Linux x86_64", "demo")
    assert result.returncode and "Remove it" in result.stdout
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
    result = run(MPIRUN, "-n", "2", sys.executable, script, PATIENCE=str(patience))
    assert min(abs(result.returncode), 1) == status
    assert all(words in result.stdout for words in expected), result.stdout
    assert result.stdout.count("test session starts") == 1
