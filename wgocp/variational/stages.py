"""The instants at which a problem has a state, and how their equations are coupled.

The equation of stage k is  F(xₖ, tₖ) + Σⱼ Dₖⱼ mass(xⱼ, tⱼ) = 0.  A steady problem has one stage and
D = 0. One in time has a given stage at zero, and then the two of the SDIRK scheme for each step.
Each step ends with a stage, so components without a time derivative keep their equations there.
"""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import scipy.sparse

from wgocp.core.arrays import Array
from wgocp.core.quadrature import INSIDE
from wgocp.core.sdirk import GAMMA, REACH, STAGE_SHARES
from wgocp.problem.time import Time, listed_instants


class Timetable(NamedTuple):
    """The stages of a problem.

    Attributes:
        times: The time of each.
        steps: The step whose controls it has.
        coupling: D.
        given: The number of stages at the start that have no equation.
    """

    time: Time | None
    times: Array
    steps: npt.NDArray
    coupling: scipy.sparse.csr_array
    given: int

    def ends(self, at: npt.ArrayLike | None = None) -> npt.NDArray:
        """Return the stages that end a step, or those at some instants."""
        instants = listed_instants(at)
        if self.time is None or instants is None:
            return np.arange(2 * self.given, len(self.times), 2)
        return 2 * self.time.ends_of(instants)


def timetable(time: Time | None) -> Timetable:
    """Return the stages of some time steps, or of a steady problem."""
    if time is None:
        return Timetable(None, np.zeros(1), np.zeros(1, int), scipy.sparse.csr_array((1, 1)), 0)
    steps = np.arange(time.steps)
    shares = np.minimum(STAGE_SHARES, 1 - INSIDE * time.steps)
    rows = 2 * steps[:, None] + [1, 1, 2, 2, 2]
    columns = 2 * steps[:, None] + [0, 1, 0, 1, 2]
    factors = np.tile([-1, 1, REACH - 1, -REACH, 1], time.steps) / (GAMMA * time.step)
    shape = (2 * time.steps + 1,) * 2
    return Timetable(
        time,
        np.append(0, (steps[:, None] + shares) * time.step),
        np.append(0, steps.repeat(2)),
        scipy.sparse.csr_array((factors, (rows.ravel(), columns.ravel())), shape),
        1,
    )
