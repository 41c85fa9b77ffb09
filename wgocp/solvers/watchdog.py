"""Noticing that an active set method no longer gets anywhere."""

import zlib

from mpi4py import MPI

from wgocp.solvers.program import Sides


class Watchdog:
    """Follows a sequence of active sets.

    Attributes:
        stalled: Whether the number of changes has not reached a new low for a while.
        gave_up: Whether it has not for very long, or a set has come back since the stall.
    """

    def __init__(self, comm: MPI.Comm, patience: int = 6) -> None:
        self._comm, self._patience = comm, patience
        self._fewest, self._since = float("inf"), 0
        self._seen: set[int] = set()
        self.stalled = self.gave_up = False

    def see(self, sides: Sides, changes: int) -> None:
        """Take note of the next active set, and of how it differs from the last. Collective."""
        if changes == 0:
            return
        self._since = 0 if changes < self._fewest else self._since + 1
        self._fewest = min(changes, self._fewest)
        self.stalled = self.stalled or self._since >= self._patience
        if self.stalled:
            digest = self._comm.allreduce(zlib.crc32(sides.tobytes()))
            self.gave_up = digest in self._seen or self._since >= 5 * self._patience
            self._seen.add(digest)
