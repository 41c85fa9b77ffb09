"""Keeping the ranks in step: the same input on all, and an error of one raised on all."""

import pickle
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np
from threadpoolctl import ThreadpoolController

from wgocp.core.errors import InputError


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Run rank-local work, and raise on all ranks if it fails on any.

    Collective on leaving the block, which must not communicate itself. Every rank raises the
    error of the lowest rank that failed.
    """
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    if comm.rank == first and failure is not None:
        comm.bcast(_portable(failure), root=first)
        raise failure
    raise comm.bcast(None, root=first)


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do `work` on rank 0, and give its result or its error to all ranks. Collective."""
    with collective(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result, root=0)


def one_thread() -> AbstractContextManager:
    """Keep BLAS and OpenMP to one thread, since the ranks fill the cores already."""
    return _thread_pools().limit(limits=1)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()  # It searches all loaded libraries, which takes milliseconds.


def _portable(error: Exception) -> Exception:
    """Return the error itself if it survives being sent to another rank, or else its text."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def require_same(comm: MPI.Comm, name: str, *parts: Any) -> None:
    """Raise `InputError` unless all ranks pass the same arrays and plain values. Collective."""
    digest = [
        (part.shape, zlib.crc32(part.tobytes())) if isinstance(part, np.ndarray) else part
        for part in parts
    ]
    for rank, other in enumerate(digests := comm.allgather(digest)):
        if other != digests[0]:
            raise InputError(
                f"{name} must be the same on every rank, but ranks 0 and {rank} differ. "
                "If random numbers went into it, give them a seed."
            )
