"""What a solution tells of its state besides the fields: readings, and extremes by group."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from wgocp.core.arrays import Array
from wgocp.core.checks import is_number
from wgocp.core.errors import InputError
from wgocp.fem.spaces import Spaces
from wgocp.fem.time_model import TimeModel
from wgocp.problem.saved_run import SavedRun

_TIME_SLACK = 1e-12


def extremes_by_group(spaces: Spaces, states: Array) -> dict[str, dict[str, float]]:
    """Return the extremes at the nodes of each group, of some states in rows. Collective."""
    groups = [group for group in spaces.domain.groups if not group.strays]
    signed = np.array([-states.min(axis=0), states.max(axis=0)])
    table = np.empty((len(groups), 2))
    for row, group in zip(table, groups, strict=True):
        spaces.mesh.topology.create_connectivity(group.dim, spaces.dim)
        nodes = fem.locate_dofs_topological(spaces.V, group.dim, group.entities)
        row[:] = signed[:, nodes[nodes < spaces.owned]].max(axis=1, initial=-np.inf)
    spaces.comm.Allreduce(MPI.IN_PLACE, table, op=MPI.MAX)
    counts = Counter(group.name for group in groups)
    names = [each.name if each.name and counts[each.name] == 1 else str(each) for each in groups]
    return {
        name: {"min": -least, "max": greatest}
        for name, (least, greatest) in zip(names, table.tolist(), strict=True)
        if greatest != -np.inf
    }


def readings_of(model: TimeModel, trajectory: Array) -> dict[str, dict[str, Any]]:
    """Return the columns of measured against fitted, for each log. Collective."""
    found = {}
    for name, readings in model.readings.items():
        log = readings.log
        sensors = log.sensors
        numbers = [f"point {i + 1}" for i in range(len(sensors.coordinates))]
        found[name] = {
            "label": np.array(sensors.labels or numbers)[log.owners],
            "point": sensors.coordinates[log.owners],
            "time": log.times,
            "measured": log.target,
            "fitted": readings.fitted(model.initial, trajectory),
            "weight": log.weight,
        }
    return found


def state_at(
    time: Any, times: Array, states: Sequence[fem.Function], stages: Sequence[fem.Function]
) -> fem.Function:
    """Return the state of a run at a time, as `SavedRun.at` does. Collective.

    Raises:
        InputError: If the run is steady, or does not cover that time.
    """
    if not states:
        raise InputError("A steady result has no time to evaluate at.")
    end = times[-1]
    if not (is_number(time) and 0 <= time <= (1 + _TIME_SLACK) * end):
        raise InputError(f"time must be a number from 0 to {end:g}, not {time!r}.")
    return SavedRun(states[0].function_space, times, states, stages).at(float(time))
