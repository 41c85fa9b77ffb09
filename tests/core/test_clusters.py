"""Purged caches, nodes without a compiler, limits on memory, and lean builds of PETSc."""

import os
import resource
import subprocess
import sys
import sysconfig

import numpy as np
import pytest
from petsc4py import PETSc

import wgocp
from support.grids import square
from support.launcher import MPIRUN
from support.problems import WG, wide_contact
from wgocp.core.cache import cached

SCRIPT = """
import os, sys
from mpi4py import MPI
if MPI.COMM_WORLD.rank or "bare" in sys.argv:
    os.environ["CC"] = "no-such-compiler"
if MPI.COMM_WORLD.rank:
    os.environ["XDG_CACHE_HOME"] += "/elsewhere"
import ufl, wgocp
from dolfinx import fem
from pathlib import Path
from wgocp.core import cache, jit
mesh = wgocp.rectangle([[0, 0], [2, 1]], [2, 2]).mesh
form = jit.compile_form(ufl.SpatialCoordinate(mesh)[0] * ufl.dx, mesh.comm)
library = cache.compile_library(Path("seven.c"), {"N": "7"}, mesh.comm)
assert (round(mesh.comm.allreduce(fem.assemble_scalar(form)), 9), library.seven()) == (2, 7)
"""


@pytest.mark.slow
@pytest.mark.serial
def test_the_cache_heals_and_only_rank_0_needs_it_or_a_compiler(tmp_path, clean_environment):
    def run(*words):
        command = [MPIRUN, "-n", "2", sys.executable, "-c", SCRIPT, *words]
        environment = clean_environment | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
        return subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    (tmp_path / "seven.c").write_text("int seven(void) { return N; }")
    assert run("bare").stderr.count("finds no C compiler 'no-such-compiler'") == 2
    assert run().returncode == 0 and not (tmp_path / "cache/elsewhere").exists()
    purged, cut = (tmp_path / "cache/wgocp").iterdir()
    purged.unlink()
    os.truncate(cut, 1000)
    assert run().returncode == 0
    assert run("bare").returncode == 0


@pytest.mark.serial
def test_code_is_shared_only_where_the_flags_and_their_cpu_are_the_same(
    comm, tmp_path, monkeypatch
):
    built = []

    def build(folder):
        built.append(folder / "library")
        built[-1].touch()
        return built[-1]

    def compiles(python="-O2", user="", compiler=sys.executable, cpu="AVX512"):
        monkeypatch.setitem(sysconfig.get_config_vars(), "CFLAGS", python)
        monkeypatch.setenv("CFLAGS", user)
        monkeypatch.setenv("CC", compiler)
        monkeypatch.setattr(np, "show_config", lambda mode: {"SIMD Extensions": cpu})
        built.clear()
        cached(comm, str(tmp_path), build, str)
        return bool(built)

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert compiles()
    assert not compiles(python="-O2 -I/another/prefix", cpu="AVX2")
    assert compiles(python="-O2 -march=skylake-avx512")
    assert compiles(user="-ffast-math")
    assert compiles(compiler=f"{sys.executable} -mavx512f")
    assert compiles(user="-march=native") and not compiles(user="-march=native")
    assert compiles(user="-march=native", cpu="AVX2")


@pytest.mark.serial
def test_one_thread_holds_for_libraries_that_are_imported_later(clean_environment):
    script = """if True:
        from threadpoolctl import threadpool_info
        from wgocp.core.parallel import one_thread
        with one_thread():
            import scipy.interpolate, scipy.linalg, scipy.optimize, scipy.spatial
            print({pool["num_threads"] for pool in threadpool_info()})
    """
    threads = {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    command = [sys.executable, "-c", script]
    assert subprocess.check_output(command, env=clean_environment | threads) == b"{1}\n"


@pytest.mark.parametrize("method", [WG, wgocp.StateAdjoint(), None], ids=["WG", "SA", "auto"])
def test_a_factorisation_without_room_says_so(method):
    options = {"preconditioner": "direct", "petsc_options": {"mat_mumps_icntl_23": 1}}
    with pytest.raises(wgocp.ConvergenceError, match=r"MUMPS could not factor .* lack of memory"):
        wgocp.solve(wide_contact(square(40)), method=method, **options)


def test_petsc_without_mumps_is_told_what_to_install(monkeypatch):
    class Lean:
        hasExternalPackage = staticmethod(lambda name: False)

    monkeypatch.setattr(PETSc, "Sys", Lean)
    with pytest.raises(wgocp.InputError, match=r"without MUMPS.*petsc\+mumps"):
        wgocp.Solver(wide_contact(square(2)))


@pytest.mark.parallel
@pytest.mark.parametrize("kind", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_a_ulimit_counts_as_the_memory(monkeypatch, comm, kind):
    unlimited = resource.RLIM_INFINITY
    monkeypatch.setattr(
        resource, "getrlimit", lambda k: (10**8 if k == kind else unlimited, unlimited)
    )
    with pytest.raises(wgocp.InputError, match=f"this job has 0.{comm.size} GB"):
        square(400)


@pytest.mark.serial
def test_without_dolfinx_the_command_says_so_in_a_line(clean_environment):
    root = os.path.dirname(os.path.dirname(wgocp.__file__))
    script = "import sys; sys.modules['dolfinx'] = None; sys.argv = ['bin/wgocp']; import wgocp.cli"
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=root,
        env=clean_environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and done.stderr.startswith("wgocp needs DOLFINx")


@pytest.mark.serial
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_cores_are_counted_by_affinity(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: {5, 6} if process else {5})
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    assert wgocp._usable_cores() == 2
