"""Agreeing among the ranks on what is asked, and on who counts what."""

import zlib
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from wgocp.errors import InputError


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


def award(
    comm: MPI.Comm, count: int, items: npt.NDArray, precedence: npt.NDArray
) -> tuple[npt.NDArray, npt.NDArray]:
    """Give each of `count` items to one claim: the one of lowest precedence over all ranks.

    Collective.

    Args:
        comm: The ranks.
        count: The number of items, the same on all ranks.
        items: The item that each of this rank's claims is for.
        precedence: The precedence of each claim.

    Returns:
        This rank's winning claims in the order of their items, and the items that no rank claimed.
    """
    best = np.full(count, np.inf)
    np.minimum.at(best, items, precedence)
    comm.Allreduce(MPI.IN_PLACE, best, op=MPI.MIN)
    leading = np.flatnonzero(precedence == best[items])
    claim, owner = np.empty(count, dtype=int), np.full(count, comm.size, dtype=np.int32)
    claim[items[leading]], owner[items[leading]] = leading, comm.rank
    comm.Allreduce(MPI.IN_PLACE, owner, op=MPI.MIN)
    return claim[owner == comm.rank], np.flatnonzero(owner == comm.size)
