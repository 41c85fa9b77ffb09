"""Keeping the ranks in step: the same input on all, and an error of one raised on all."""

import pickle
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from threadpoolctl import ThreadpoolController

from wgocp.core.errors import InputError, warn

_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing spreads a regular pattern evenly.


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


def read_on_root[T](comm: MPI.Comm, read: Callable[[], T]) -> T:
    """Do what `on_root` does, and issue the warnings of `read` on all ranks too."""

    def recorded() -> tuple[T, list[tuple[str, type[Warning]]]]:
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = read()
        return result, list(dict.fromkeys((str(e.message), e.category) for e in caught or ()))

    result, issued = on_root(comm, recorded)
    for message, category in issued:
        warn(message, category)
    return result


def least_by_key(
    comm: MPI.Comm, keys: npt.NDArray, values: npt.NDArray, blocks: npt.NDArray
) -> npt.NDArray:
    """Return the least of the integers that the ranks give to each key. Collective.

    All keys of one block meet on one rank, so that a rank with few blocks sends few messages.
    """
    homes = (blocks.astype(np.uint64) * _SCRAMBLE >> np.uint64(32)).astype(np.int64) % comm.size
    order = np.argsort(homes, kind="stable")
    sent = np.bincount(homes, minlength=comm.size)
    received = np.empty_like(sent)
    comm.Alltoall(sent, received)
    pairs = np.empty((received.sum(), 2), np.int64)
    own = np.column_stack([keys, values]).astype(np.int64)[order]
    comm.Alltoallv([own, 2 * sent], [pairs, 2 * received])
    distinct, group = np.unique(pairs[:, 0], return_inverse=True)
    least = np.full(len(distinct), np.iinfo(np.int64).max)
    np.minimum.at(least, group, pairs[:, 1])
    replies = np.empty(len(keys), np.int64)
    comm.Alltoallv([least[group], received], [replies, sent])
    answers = np.empty_like(replies)
    answers[order] = replies
    return answers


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
    digests = comm.allgather(digest)
    for rank, other in enumerate(digests):
        if other != digests[0]:
            raise InputError(
                f"{name} must be the same on every rank, but ranks 0 and {rank} differ. "
                "If random numbers went into it, give them a seed."
            )
