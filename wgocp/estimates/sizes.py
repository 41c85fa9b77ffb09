"""The sizes that errors are relative to. None depends on where the state's zero lies.

All is collective.
"""

import math
from typing import NamedTuple

import numpy as np

from wgocp.core.arrays import Array, dot, global_min, global_sum, max_norm
from wgocp.fem.controls.actuators import Actuator
from wgocp.fem.model import Model

_NOISE_SHARE = 1e-3  # The solver's noise, if that is all there is, shows as an error of this size.
_OF_RISE = 1e-8  # What the solvers may leave in a state, of how far that lies from its level.


class Variation(NamedTuple):
    """The mean of a state over the domain and any steps, and its standard deviation about that.

    The deviation has a floor, below which a state is flat but for the solver's noise.
    """

    mean: float
    deviation: float

    def control_squares(self, actuator: Actuator, values: Array) -> Array:
        """Return the square that counts as a control's size, given its values at its samples."""
        if actuator.control.kind != "dirichlet":
            return values**2
        return (values - self.mean) ** 2 + self.deviation**2


def noise_in(model: Model, states: Array) -> float:
    """Return what the solvers may have left in some states, which may be flat at any value."""
    return max(model.noise, _OF_RISE * max_norm(model.spaces.comm, states - model.level))


def variation_of(model: Model, states: Array) -> Variation:
    """Return the variation of some states, which have a row for each instant."""
    spaces = model.spaces
    comm = spaces.comm
    least = global_min(comm, states)
    if len(states) > 1:
        shares = spaces.share_out(spaces.volumes)
        shares /= len(states) * global_sum(comm, shares)
        mean = global_sum(comm, (states - least) @ shares)
        variance = global_sum(comm, (states - least - mean) ** 2 @ shares)
    else:
        means = spaces.means(spaces.at_rule(states[0] - least))
        mean = dot(comm, means, spaces.volumes) / global_sum(comm, spaces.volumes)
        variance = spaces.root_mean_square(states[0] - least - mean) ** 2
    floor = max(noise_in(model, states) / _NOISE_SHARE, np.finfo(float).tiny ** 0.25)
    return Variation(least + mean, math.hypot(math.sqrt(variance), floor))
