"""Freeing PETSc objects.

Under MPI, petsc4py does not free an object when its last reference goes, but at the next
`collect_garbage` on its communicator. That is always a `lasting_comm`.
"""

import ctypes

from mpi4py import MPI

from petsc4py import PETSc

_LASTING: dict[tuple[int, ...], MPI.Comm] = {}
_ORPHANS: list[dict[str, object]] = []


def lasting_comm(comm: MPI.Comm) -> MPI.Comm:
    """Return a communicator of the same ranks that is made once and never freed. Collective.

    Each mesh has a communicator of its own. PETSc objects that awaited collection there when the
    mesh went would never be freed, and would keep a duplicate of it for ever.
    """
    ranks = tuple(comm.allgather(MPI.COMM_WORLD.rank))
    if ranks not in _LASTING:
        _LASTING[ranks] = comm.Dup()
    return _LASTING[ranks]


class Context:
    """A base for the Python contexts of PETSc objects, which hold PETSc objects in turn.

    PETSc loses track of what is dropped while it collects garbage. So what a context holds outlives
    it, until the next round of `collect_garbage`.
    """

    def __del__(self, orphans: list[dict[str, object]] = _ORPHANS) -> None:
        orphans.append(dict(vars(self)))


def collect_garbage(comm: MPI.Comm) -> None:
    """Free the PETSc objects that no rank refers to any more. Collective."""
    while True:
        while _ORPHANS:
            _ORPHANS.pop()
        PETSc.garbage_cleanup(comm)
        if not comm.allreduce(len(_ORPHANS)):
            return


def release_memory(comm: MPI.Comm) -> None:
    """Collect garbage, and hand the gaps that it leaves back to the system. Collective."""
    collect_garbage(comm)
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):  # Only glibc has it.
        trim(0)
