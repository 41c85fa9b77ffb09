"""The start of a solve from a new initial state: the last result, shifted in time."""

import numpy as np

from wgocp.core.arrays import Array, global_range, max_norm, ratio
from wgocp.fem.time_model import TimeModel
from wgocp.methods.interface import Start

_LEAST_ERROR = 0.05  # The end of the horizon has moved, and the controls with it.


def shifted(model: TimeModel, last: Start, old_initial: Array) -> Start:
    """Return a start from the step after the state that is nearest to the new one. Collective.

    The last step is repeated, to fill the horizon.
    """
    assert last.control is not None and last.multipliers is not None
    comm = model.spaces.comm
    steps = model.time.steps
    states = [old_initial, *last.state.reshape(steps, 2, model.spaces.owned)[:, 1]]
    distances = [max_norm(comm, each - model.initial) for each in states]
    passed = int(np.argmin(distances))
    order = np.minimum(passed + np.arange(steps), steps - 1)

    def moved(values: Array) -> Array:
        return values.reshape(steps, len(values) // steps)[order].ravel()

    forces = np.split(last.multipliers, [steps * model.spaces.owned])
    error = passed / steps + ratio(distances[passed], global_range(comm, last.state))
    return Start(
        moved(last.state),
        moved(last.control),
        error=min(_LEAST_ERROR + error, 1.0),
        multipliers=np.concatenate(list(map(moved, forces))),
        row_forces={},
    )
