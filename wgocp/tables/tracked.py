"""Telling a log from a table of points that merely notes when they were measured."""

from pathlib import Path

import numpy as np

from wgocp.core.errors import InputError, warn
from wgocp.tables.points import Table, read_table


def read_tracked(path: Path, end: float | None, may_be_log: bool) -> Table:
    """Read the points of a problem that is steady, or whose time has an end."""
    if end is None:
        return read_table(path)
    try:
        log = read_table(path, in_time=True)
    except InputError as error:
        if may_be_log and _is_only_a_log(path):
            raise
        cause = str(error)
    else:
        if log.times is None:
            return log
        is_within = ((log.times > 0) & (log.times <= end)).any()
        if may_be_log and (is_within or _is_only_a_log(path)):
            return log
        cause = "None is within the time." if may_be_log else "It is not used as a log."
    table = read_table(path)
    warn(f"{path}: Its times are ignored, so all its rows count alike. {cause}", UserWarning)
    return table


def _is_only_a_log(path: Path) -> bool:
    """Tell whether a table makes no sense without its times: it has gaps, or repeats a point."""
    try:
        points = read_table(path).coordinates
    except InputError:
        return True
    return len(np.unique(points, axis=0)) < len(points)
