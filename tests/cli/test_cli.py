import _ctypes
import json
import os
import signal
import subprocess
import sys
import time

import pytest
from threadpoolctl import ThreadpoolController

from support.launcher import MPIRUN, from_the_ranks
from wgocp.cli.examples import write_example
from wgocp.cli.versions import versions
from wgocp.core.errors import InputError

pytestmark = pytest.mark.serial


# One point in the middle of the unit square, where y = y₀ g / (β + g) without bounds.
G = 0.011600839772
POINT = """
beta = 0.01
mesh = { rectangle = [[0, 0], [1, 1]], cells = [32, 32] }
tracking = [{ points = [[0.5, 0.5]], target = 2, name = "centre" }]
output.probes = [[0.5, 0.5], [0, 0]]
"""


@pytest.fixture
def start(tmp_path, clean_environment):
    """Start the command, or a script, in a folder with the file `point.toml`."""
    (tmp_path / "point.toml").write_text(POINT)
    jobs = []

    def start(*words, ranks=1, program=("-m", "wgocp"), **environment):
        launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
        jobs.append(
            subprocess.Popen(
                [*launcher, sys.executable, *program, *words],
                cwd=tmp_path,
                env=clean_environment | environment,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
            )
        )
        return jobs[-1]

    yield start
    for job in jobs:
        job.terminate()
        job.communicate()


def finish(job, status=0):
    out, err = job.communicate(timeout=300)
    assert job.returncode == status, err
    return out, from_the_ranks(err)


def test_json_stands_alone_among_petsc_output(start, tmp_path):
    options = ("-tao_monitor", "-log_view", "-ksp_rtoll", "-1e-3")
    out, err = finish(start("solve", "point.toml", "--json", "--", *options, ranks=2))
    summary = json.loads(out)
    assert summary == json.loads((tmp_path / "point" / "summary.json").read_text())
    assert (summary["converged"], summary["unknowns"], summary["ranks"]) == (True, 65**2, 2)
    assert summary["probes"] == pytest.approx([2 * G / (0.01 + G), 0], rel=0.02, abs=1e-12)
    assert summary["cost"] == pytest.approx(2 * 0.01 / (0.01 + G), rel=0.02)
    assert all((tmp_path / "point" / name).stat().st_size for name in summary["files"])
    assert "PETSc Performance Summary" in err
    assert err.count("wgocp: warning: These PETSc options were never used: -ksp_rtoll\n") == 1
    assert ("1 TAO," in err, "Option left" in err) == (True, False)


def test_a_solve_that_gives_up_keeps_its_last_iterate(start, tmp_path):
    extra = 'bounds.upper = "0.2 + 0.1*x"\nsolver = { max_iterations = 1, optimizer = "tron" }'
    (tmp_path / "point.toml").write_text(POINT + extra)
    out, err = finish(start("solve", "point.toml", "--out", "a b", ranks=2), status=3)
    assert out.split()[:2] == ["Converged", "NO"]
    assert (out.count("picture.png"), err.count("not converged"), "Traceback" in err) == (1, 1, 0)
    assert json.loads((tmp_path / "a b" / "summary.json").read_text())["converged"] is False


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["outside.toml"], "outside.toml: "),
        (["point.toml", "--out", "point.toml/out"], "Cannot write to point.toml/out"),
        (["point.toml", "--", "-ksp_type", "nonsense"], "KSP type nonsense"),
        (["point.toml", "--", "tao_monitor"], "'tao_monitor' is not a PETSc option"),
    ],
)
def test_bad_input_gives_one_message(start, tmp_path, words, cause):
    (tmp_path / "outside.toml").write_text(POINT.replace("[[0.5, 0.5]]", "[[0.5, 1.001]]"))
    out, err = finish(start("solve", "--json", *words, ranks=2), status=2)
    assert (out, err.count("wgocp: error: "), "Traceback" in err) == ("", 1, False)
    assert cause in err.splitlines()[-1]
    assert all(path.is_file() for path in tmp_path.iterdir())


def test_help_usage_and_version_are_printed_once(start):
    assert finish(start("solve", "--help", ranks=2))[0].count("Exit status") == 1
    assert finish(start("solve", ranks=2), status=2)[1].count("error:") == 1
    lines = finish(start("--version", ranks=2))[0].splitlines()
    assert [line.split()[0] for line in lines] == ["wgocp", "DOLFINx", "PETSc", "MPI", "BLAS"]


def test_the_blas_is_the_one_that_petsc_calls(monkeypatch):
    found = ThreadpoolController().select(user_api="blas").info()
    assert any(f" {each['version']}" in versions().splitlines()[-1] for each in found)
    monkeypatch.setattr("wgocp.cli.versions.PETSc.__file__", _ctypes.__file__)  # It calls none.
    assert versions().splitlines()[-1].startswith("BLAS unknown")


def test_examples_are_listed_and_written_but_overwrite_nothing(start, tmp_path):
    names = [line.split()[0] for line in finish(start("example"))[0].splitlines()]
    assert names == [
        "bakeplate",
        "bracket",
        "channel",
        "cube",
        "fit",
        "hotplate",
        "plate",
        "quench",
        "radiator",
        "warmup",
    ]
    assert finish(start("example", "plate", "new", ranks=2))[0].count("Wrote new/plate.toml") == 1
    (tmp_path / "new" / "sensors.csv").write_text("mine")
    (tmp_path / "new" / "plate.msh").unlink()
    with pytest.raises(InputError, match=r"sensors\.csv exists"):
        write_example("plate", tmp_path / "new")
    assert sorted(os.listdir(tmp_path / "new")) == ["plate.toml", "sensors.csv"]
    with pytest.raises(InputError, match="Did you mean 'plate'"):
        write_example("plates", tmp_path)


def test_a_fault_on_one_rank_stops_all(start):
    script = """if True:
        from mpi4py import MPI
        from wgocp.cli import console
        console.PATIENCE, comm = 0.1, MPI.COMM_WORLD
        console.run_as_one(lambda: 1 / 0 if comm.rank else comm.barrier(), comm)
    """
    _, err = finish(start(program=("-c", script), ranks=2), status=1)
    assert err.count("ZeroDivisionError") == 1


@pytest.mark.slow
def test_an_interrupted_compilation_spoils_nothing_for_two_jobs_at_once(start, tmp_path):
    cache = tmp_path / "cache"
    job = start("solve", "point.toml", ranks=2, XDG_CACHE_HOME=str(cache), TMPDIR=str(tmp_path))
    while not any(tmp_path.glob("wgocp-*/*.c")):
        assert job.poll() is None, job.stderr.read()
        time.sleep(0.005)
    job.send_signal(signal.SIGINT)
    _, err = job.communicate(timeout=60)
    assert (job.returncode == 0, "Traceback" in err) == (False, False)
    assert not (tmp_path / "point").exists()

    jobs = [start("solve", "point.toml", "--json", XDG_CACHE_HOME=str(cache)) for _ in range(2)]
    first, second = (json.loads(finish(job)[0]) for job in jobs)
    assert first["cost"] == second["cost"]
    assert json.loads((tmp_path / "point" / "summary.json").read_text()) in (first, second)
