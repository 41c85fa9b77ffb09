"""Many solves in one process keep neither memory nor communicators."""

import ctypes
import gc
import subprocess
import sys

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

import wgocp
from support.every_datum import ghostless
from support.grids import square
from support.launcher import MPIRUN
from support.problems import WG, wide_contact
from support.warned import coarse_mesh, inexact_elimination, overshoot
from wgocp.core.lifetime import lasting_comm, release_memory

pytestmark = pytest.mark.parallel


class HeapUse(ctypes.Structure):
    """glibc's `mallinfo2`. Unlike the resident size, it does not count the gaps between blocks."""

    _fields_ = tuple((f"field_{i}", ctypes.c_size_t) for i in range(10))


def bytes_in_use():
    report = ctypes.CDLL(None).mallinfo2
    report.restype = HeapUse
    heap = report()
    return (
        heap.field_4 + heap.field_7 + 64 * sys.getallocatedblocks()
    )  # Mapped, malloc's, Python's.


def free_communicators():
    """Count how many more there can be. MPICH has about 2000."""
    made = []
    try:
        while len(made) < 2100:
            made.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for one in made:
        one.Free()
    return len(made)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(ctypes.CDLL(None), "mallinfo2"), reason="needs glibc")
@coarse_mesh
@overshoot
@inexact_elimination
def test_repeated_solves_leave_nothing_behind(comm):
    choices = [{"method": WG}, {}, {"preconditioner": "two-level-schwarz"}, {"optimizer": "gpcg"}]
    choices += [{"method": wgocp.StateAdjoint(), "preconditioner": "multigrid"}]

    def after(solves):
        for count in range(solves):
            wgocp.solve(wide_contact(square(12), beta=1e-3), **choices[count % 5])
        gc.collect()
        release_memory(lasting_comm(comm))
        return bytes_in_use(), free_communicators()

    memory, communicators = zip(*(after(10) for _ in range(3 if comm.size > 2 else 4)), strict=True)
    assert communicators[-1] >= communicators[0]
    assert min(np.diff(memory)) < 4000 * 10  # Python's own tables grow in steps, now and then.


@pytest.mark.parametrize("make", [square, ghostless])
@coarse_mesh
@overshoot
def test_solutions_that_are_kept_share_their_communicators(make, comm):
    mesh = make(4)
    target = fem.Function(fem.functionspace(getattr(mesh, "mesh", mesh), ("P", 1)))

    def kept(count):
        solutions = [
            wgocp.solve(wide_contact(mesh, tracking=wgocp.Tracking("all", target + 1)))
            for _ in range(count)
        ]
        gc.collect()
        square(1)  # A mesh that was dropped keeps its communicators until the next is made.
        gc.collect()
        release_memory(lasting_comm(comm))
        return solutions, free_communicators()

    (first,), before = kept(1)
    others, after = kept(4)
    assert after >= before
    first.state.x.array[:] = 7
    assert not (others[0].state.x.array == 7).any()


@pytest.mark.parametrize("method", [WG, wgocp.StateAdjoint()], ids=lambda method: method.name)
def test_solves_that_raise_leave_no_communicators_behind(method, comm):
    def after(solves):
        for _ in range(solves):
            limits = {"boundary": wgocp.Neumann("all"), "control_bounds": wgocp.Bounds(lower=1)}
            with pytest.raises(wgocp.InfeasibleError):
                wgocp.solve(wide_contact(square(4), **limits), method=method)
        gc.collect()
        release_memory(lasting_comm(comm))
        return free_communicators()

    # PETSc keeps a pool of them, which is full once a solve has met the garbage of the last.
    assert after(2) <= after(4)


@pytest.mark.serial
def test_an_error_ends_the_job_even_if_it_frees_a_mesh(clean_environment):
    script = (
        "import wgocp\n"
        "kept = wgocp.rectangle([[0, 0], [1, 1]], [2, 2])\n"
        "wgocp.ControlProblem(wgocp.rectangle([[0, 0], [1, 1]], [2, 2]), beta=wgocp.Points([]))"
    )
    command = [MPIRUN, "-n", "2", sys.executable, "-c", script]
    done = subprocess.run(command, env=clean_environment, capture_output=True, timeout=60)
    assert done.returncode == 1
    assert b"InputError" in done.stderr and b"SystemError" not in done.stderr
