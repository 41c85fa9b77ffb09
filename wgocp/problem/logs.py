"""Readings of sensors, each at a time of its own."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from wgocp.core.arrays import Array
from wgocp.core.errors import InputError
from wgocp.problem.data import as_reals
from wgocp.problem.shapes import Points
from wgocp.tables.logs import TIME, read_log


class Log(NamedTuple):
    """The readings of a tracking term.

    Attributes:
        sensors: Their places, each of them once.
        owners: The number of each reading's sensor.
        times: The time of each.
        target: A number for each, or one value for all.
        weight: Likewise.
    """

    sensors: Points
    owners: npt.NDArray
    times: Array
    target: Any
    weight: Any


def log_of_rows(points: Points, target: Any, weight: Any) -> Log:
    """Return the log that has a reading for each of some points with times."""
    assert points.times is not None
    names = np.unique(points.labels or [""] * len(points.times), return_inverse=True)[1]
    keys = np.column_stack([points.coordinates, names])
    _, firsts, same = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    firsts, owners = np.unique(firsts[same], return_inverse=True)
    labels = points.labels and [points.labels[each] for each in firsts.tolist()]
    data = (_listed(each, len(owners), "readings") for each in (target, weight))
    return Log(Points(points.coordinates[firsts], labels), owners, points.times, *data)


def log_of_columns(sensors: Points, columns: Mapping[str, Array], weight: Any) -> Log:
    """Return the log of some `checked_columns`, with a weight for all sensors or for each."""
    table = np.array([columns[label] for label in sensors.labels or ()])
    owners, rows = np.nonzero(~np.isnan(table))
    weight = _listed(weight, len(table), "points")
    weight = weight[owners] if isinstance(weight, np.ndarray) else weight
    return Log(sensors, owners, columns[TIME][rows], table[owners, rows], weight)


def sensor_labels(sensors: Any) -> list[str]:
    """Return the labels by which some points have their readings."""
    if not isinstance(sensors, Points) or sensors.labels is None or sensors.times is not None:
        raise InputError(
            "Readings are those of points that have labels, and no times of their own."
        )
    labels = list(sensors.labels)
    if twice := [each for each in labels if labels.count(each) > 1 or each in ("", "t", TIME)]:
        raise InputError(f"Each point with readings needs a label of its own, not {twice[0]!r}.")
    return labels


def checked_columns(sensors: Any, readings: Any) -> dict[str, Array]:
    """Return the times and each sensor's readings, from a file or from columns by name."""
    labels = sensor_labels(sensors)
    if isinstance(readings, str | os.PathLike):
        readings = read_log(Path(readings), labels)
    if not hasattr(readings, "keys"):
        raise InputError(
            f"readings is a file, or a dictionary of columns, not a {type(readings).__name__}."
        )
    keys = {TIME: "t" if "t" in readings else TIME} | {label: label for label in labels}
    if absent := [key for key in keys.values() if key not in readings]:
        raise InputError(f"The readings have no column {absent[0]!r}.")
    columns = {name: as_reals(readings[key], f"The column {key!r}") for name, key in keys.items()}
    times = columns[TIME]
    if times.ndim != 1 or not np.isfinite(times).all():
        raise InputError("The times of the readings must be a list of finite numbers.")
    for label in labels:
        if columns[label].shape != times.shape or np.isinf(columns[label]).any():
            raise InputError(f"{label!r} needs a finite reading, or NaN, for each of the times.")
        if np.isnan(columns[label]).all():
            raise InputError(f"{label!r} has no readings. Leave its point out.")
    return columns


def _listed(value: Any, count: int, things: str) -> Any:
    if callable(value):
        return value
    numbers = as_reals(value, "The target and the weight of a log")
    if numbers.shape not in ((), (count,)) or not np.isfinite(numbers).all():
        raise InputError(f"A log needs one finite number, or one for each of its {count} {things}.")
    return np.broadcast_to(numbers, count)
