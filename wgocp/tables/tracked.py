"""Telling a log from a table of points that merely notes when they were measured."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from wgocp.core.errors import InputError, warn
from wgocp.tables.points import Table, read_table


def read_tracked(path: Path, end: float | None, may_be_log: bool) -> Table:
    """Read the points of a problem that is steady, or whose time has an end."""
    if end is None:
        return read_table(path)
    plain = None
    with suppress(InputError):  # A log may have gaps.
        plain = read_table(path)
    if may_be_log and (plain is None or _has_repeats(plain)):
        return read_table(path, in_time=True)
    try:
        log = read_table(path, in_time=True)
    except InputError as error:
        cause = str(error)
    else:
        if log.times is None or (may_be_log and ((log.times > 0) & (log.times <= end)).any()):
            return log
        cause = "None is within the time." if may_be_log else "It is not used as a log."
    table = plain or read_table(path)
    warn(f"{path}: Its times are ignored, so all its rows count alike. {cause}", UserWarning)
    return table


def _has_repeats(table: Table) -> bool:
    return len(np.unique(table.coordinates, axis=0)) < len(table.coordinates)
