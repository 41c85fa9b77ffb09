"""Run pytest under MPI as one session: `mpirun -n 3 python scripts/pytest_ranks.py [options]`.

Rank 0 alone prints, and reports a test as failed if it failed on any rank. A rank that fails
usually leaves the others waiting in a collective call. It then says why and aborts the job.
"""

import os
import sys
import time
from collections.abc import Generator

from mpi4py import MPI

import pytest

PATIENCE = float(os.environ.get("PATIENCE", 30))
"""The seconds that a failing rank waits for the others."""


def meet(comm: MPI.Comm, failure: str | None) -> list[str | None]:
    """Return the failure of every rank, or abort if this one failed and the others do not come."""
    barrier, deadline = comm.Ibarrier(), time.monotonic() + PATIENCE
    while not barrier.Test():
        if failure and time.monotonic() > deadline:
            print(f"\nRank {comm.rank} failed alone: {failure}", file=sys.stderr, flush=True)
            time.sleep(0.5)  # The launcher drops whatever output it has not passed on yet.
            comm.Abort(1)
        time.sleep(0.0002)
    return comm.allgather(failure)


class InStep:
    """A plugin that shares the outcome of each test among the ranks."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm.Dup()

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_runtest_makereport(self) -> Generator[None, pytest.TestReport, pytest.TestReport]:
        """Meet twice a test, before and after its teardown, even if some ranks skip it."""
        report = yield
        if report.when == "setup" and report.passed:
            return report
        mine = f"{report.nodeid}\n{report.longreprtext}" if report.failed else None
        for rank, failure in enumerate(meet(self.comm, mine)):
            if failure and not report.failed:
                report.outcome, report.longrepr = "failed", f"On rank {rank}: {failure}"
        return report


def main() -> int:
    """Run the tests, and return 1 on every rank if any of them had a failure."""
    comm = MPI.COMM_WORLD.Dup()
    if comm.rank > 0:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    status = pytest.main(sys.argv[1:], plugins=[InStep(comm)])
    # A choice of files may hold serial tests only.
    passed = status in (pytest.ExitCode.OK, pytest.ExitCode.NO_TESTS_COLLECTED)
    return int(any(meet(comm, None if passed else f"pytest ended with status {status}")))


if __name__ == "__main__":
    sys.exit(main())
