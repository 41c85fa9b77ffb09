"""Many solves in one process keep neither memory nor communicators."""

import gc
import os
from pathlib import Path

from mpi4py import MPI

import pytest
from problems import unit_square, wide_contact

import wgocp

pytestmark = pytest.mark.filterwarnings("ignore::wgocp.errors.AccuracyWarning")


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
    choices = [{}, {}, {}, {"preconditioner": "two-level-schwarz"}, {"optimizer": "gpcg"}]

    def after(solves):
        for count in range(solves):
            wgocp.solve(wide_contact(unit_square(12), beta=1e-3), **choices[count % 5])
        gc.collect()
        return resident_megabytes(), free_communicators()

    memory, communicators = after(10)
    later_memory, later_communicators = after({1: 200, 2: 50}.get(comm.size, 10))
    assert later_communicators >= communicators
    assert later_memory < memory + 10  # The matrices of one solve take more than a megabyte.
