"""Many solves in one process keep neither memory nor communicators."""

import gc
import os
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import pytest
from grids import square
from launcher import MPIRUN
from problems import WG, wide_contact

import wgocp
from wgocp.core.lifetime import lasting_comm, release_memory

pytestmark = pytest.mark.filterwarnings("ignore::wgocp.AccuracyWarning")


def resident_megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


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


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs Linux")
def test_repeated_solves_leave_nothing_behind(comm):
    choices = [{"method": WG}, {}, {"preconditioner": "two-level-schwarz"}, {"optimizer": "gpcg"}]
    choices += [{"method": wgocp.StateAdjoint(), "preconditioner": "multigrid"}]

    def after(solves):
        for count in range(solves):
            wgocp.solve(wide_contact(square(12), beta=1e-3), **choices[count % 5])
        gc.collect()
        release_memory(lasting_comm(comm))  # Or else gaps that earlier tests left would count.
        return resident_megabytes(), free_communicators()

    memory, communicators = after(10)
    later_memory, later_communicators = after({1: 100, 2: 50}.get(comm.size, 10))
    assert later_communicators >= communicators
    assert later_memory < memory + 10  # The matrices of one solve take more than a megabyte.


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

    assert after(1) <= after(3)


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
