"""How often to halve each cell, so that all have about the same share of a smaller error.

Source of that aim: Babuška and Rheinboldt, "Error estimates for adaptive finite element
computations", 1978.
"""

import math

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from wgocp.core.arrays import Array, global_any, global_max, global_sum

_MOST_HALVINGS = 6  # Further ones are placed better after another solve.
_THRESHOLDS = 2.0 ** -np.arange(0.13, 50, 0.125)
"""The candidates for the share of the error that a new cell may have, over the greatest share.

They are fixed, so that rounding, and with it the number of ranks, does not change the choice.
"""


def halvings(
    comm: MPI.Comm, shares: Array, order: float, reduction: float, most_cells: float
) -> npt.NDArray:
    """Return how often to halve each owned cell. Collective.

    Args:
        comm: The ranks that share the cells.
        shares: The part of each in the squared error. If all are zero, they count alike.
        order: The power of its volume by which the share of a cell is expected to fall.
        reduction: The factor by which the error is to fall.
        most_cells: A limit on the number of new cells, which takes precedence over `reduction`.
    """
    if not global_any(comm, shares):
        shares = np.ones_like(shares)
    top = global_max(comm, shares)
    total = global_sum(comm, shares)
    logs = np.log2(np.maximum(shares / top, _THRESHOLDS[-1] / 2))

    def plan(index: int) -> npt.NDArray:
        return np.ceil((logs - math.log2(_THRESHOLDS[index])) / order).clip(0, _MOST_HALVINGS)

    low = 0
    high = len(_THRESHOLDS) - 1
    while low < high:  # Find the first threshold that is enough, or the last that is affordable.
        middle = (low + high) // 2
        times = plan(middle)
        is_enough = global_sum(comm, shares * 2 ** (times * (1 - order))) <= total / reduction**2
        is_last = global_sum(comm, 2 ** plan(middle + 1)) > most_cells
        if is_enough or is_last:
            high = middle
        else:
            low = middle + 1
    return plan(low).astype(np.int64)
