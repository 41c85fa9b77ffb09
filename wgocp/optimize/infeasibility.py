"""The test for infeasibility: Farkas's lemma, wherever its certificate came from.

If the values v of every solution of the state equation have z·v = level, and the least z·v within
the bounds is greater, then no solution keeps the bounds. See Boyd and Vandenberghe, Convex
Optimization (2004), section 5.8. All functions are collective.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from wgocp.core.arrays import Array, dot, global_sum, max_norm
from wgocp.optimize.boxes import least_in_box
from wgocp.optimize.constraints import Constraints

SUM_ROUNDING = 1e-13
"""A sum below this fraction of its terms is zero."""

CERTIFICATE_RTOL = 1e-14
"""The relative error of an adjoint that is to be a certificate."""

OUT_OF_REACH = 1e8
"""A solution of so many times the expected size would keep no digit of the bounds."""

_GREATEST_MISS = 1e4  # A miss of so many times the state is the quotient of rounding errors.


class Certificate(NamedTuple):
    """An equation z·v = level that the values of every solution meet.

    Attributes:
        z_error: A bound on the rounding error in each entry of z.
        level_error: One on that in the level.
    """

    z: Array
    level: float
    z_error: Array | float = 0.0
    level_error: float = 0.0


class Conflict(Exception):
    """A proof that constraints cannot all hold.

    Attributes:
        forces: How much the bound on each value takes part in it.
        miss: Every control within its own constraints gives a state that passes the others by at
            least this. It is `None` if no bound on the state is to blame.
    """

    def __init__(self, forces: Array, miss: float | None) -> None:
        super().__init__()
        self.forces = forces
        self.miss = miss


def farkas_margin(comm: MPI.Comm, z: Array, level: float, box: Array) -> float:
    """Return by how much z·v exceeds a level throughout a box. If it does, z·v ≤ level is out."""
    return least_in_box(comm, z, box) - level


def conflict_of(constraints: Constraints, z: Array, margin: float, size: float) -> Conflict:
    """Return the conflict that a certificate with a margin shows, for a state of some size."""
    is_bounded = np.isfinite(constraints.split(constraints.bounds)[0]).any(axis=0)
    is_blamed = is_bounded & constraints.depends_on_state
    force = global_sum(constraints.comm, abs(constraints.split(z)[0]) * is_blamed)
    is_plausible = force > 0 and margin < _GREATEST_MISS * force * size
    return Conflict(abs(z), margin / force if is_plausible else None)


def require_feasible(constraints: Constraints, certificate: Certificate, sizes: Array) -> None:
    """Raise `Conflict` if a certificate proves, beyond rounding, that the bounds cannot hold.

    If the least z·v needs a bound that is infinite, that entry of z has to vanish: to rounding, or
    so nearly that the value would have to be 10⁸ times the size that it is expected to have.
    """
    comm = constraints.comm
    z = np.where(abs(certificate.z) <= certificate.z_error, 0.0, certificate.z)
    far = np.outer([-1, 1], OUT_OF_REACH * sizes)
    box = np.where(np.isfinite(constraints.bounds), constraints.bounds, far)
    margin = farkas_margin(comm, z, certificate.level, box)
    if margin > global_sum(comm, certificate.z_error * sizes) + certificate.level_error:
        raise conflict_of(constraints, z, margin, max_norm(comm, constraints.split(sizes)[0]))


def level_of(comm: MPI.Comm, multipliers: Array, load: Array) -> tuple[float, float]:
    """Return the level multipliers·load of a certificate, and a bound on its rounding error."""
    return dot(comm, multipliers, load), SUM_ROUNDING * dot(comm, abs(multipliers), abs(load))
