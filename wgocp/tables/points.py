"""Tables of points, with what is known at each."""

import difflib
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import numpy.typing as npt

from wgocp.core.arrays import Array
from wgocp.core.errors import InputError, warn
from wgocp.tables.headings import bare, name_of
from wgocp.tables.numerals import parse_number
from wgocp.tables.sheet import Sheet
from wgocp.tables.text import quote
from wgocp.tables.times import read_times, time_place, time_places

_AXES = ("x", "y", "z")
_LABELS = ("label", "name")
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|mean|average):?", re.IGNORECASE)
_AT_TIME = re.compile(r"(.*) @ t=(\S+)")  # As COMSOL heads the columns of an export in time.


@dataclass(frozen=True, eq=False)
class Table:
    """The columns that a table has, each with one entry to a point.

    Attributes:
        coordinates: Of shape (n, 2), or (n, 3) if there is a column z.
        data: The other columns that were asked for, as far as they are there.
        labels: The column "label", or else "name".
        rows: The number of each point's row in the file.
        times: The time of each, if it is a log.
    """

    coordinates: Array
    data: dict[str, Array]
    labels: tuple[str, ...] | None
    rows: tuple[int, ...]
    times: Array | None = None

    def select(self, chosen: npt.NDArray) -> "Table":
        """Return the points that have some indices."""
        return Table(
            self.coordinates[chosen],
            {name: column[chosen] for name, column in self.data.items()},
            self.labels and tuple(self.labels[i] for i in chosen),
            tuple(self.rows[i] for i in chosen),
            None if self.times is None else self.times[chosen],
        )


def read_table(
    path: Path,
    wanted: tuple[str, ...] = ("target", "weight"),
    column: str | None = None,
    in_time: bool = False,
) -> Table:
    """Read the columns x, y and, if present, z, label and those `wanted`.

    Args:
        path: The file.
        wanted: The names of further columns. If that is one, and just one column is neither an
            axis nor a label, it may have any name.
        column: What the table calls the first of those.
        in_time: Whether it is a log if it has times. Its rows without a target are then skipped.
    """
    numeric = (*_AXES, *wanted)

    def score(headings: list[str]) -> int:
        names = set(map(name_of, headings))
        return len(names.intersection(numeric)) if {"x", "y"} <= names else 0

    lacks = f"no header names the columns x and y. Add one, such as: x,y,{','.join(wanted)}"
    sheet = Sheet(path, score, lacks)
    with sheet.blamed():
        time = time_place(sheet) if in_time and time_places(sheet.headings) else None
        _name_first(sheet, wanted, column, time)
        _check_names(sheet, wanted)
        sheet.read_rows("points", starts_with_label=sheet.names[0] not in numeric and time != 0)
        _refuse_total(sheet)
        places = {name: sheet.names.index(name) for name in numeric if name in sheet.names}
        table = _points(sheet, places, gappy=() if time is None else wanted[:1])
        if time is not None:
            return _without_gaps(replace(table, times=read_times(sheet, time, places)), sheet)
        if in_time and "t" in sheet.names:
            warn(f"{path}: The column 'T' is ignored. If it is the time, call it 't'.", UserWarning)
        return _by_instant(sheet, table) if in_time and wanted[0] not in places else table


def _name_first(
    sheet: Sheet, wanted: tuple[str, ...], column: str | None, time: int | None
) -> None:
    """Give the first name that is wanted to the column that stands for it."""
    names = sheet.names
    others = [i for i, name in enumerate(names) if name not in (*_AXES, *_LABELS, "")]
    if column is not None:
        place = sheet.place(column)
        names[:] = ["" if name == wanted[0] else name for name in names]
        names[place] = wanted[0]
    elif len(wanted) == len(others) == 1:
        names[others[0]] = wanted[0]
    elif time is not None and wanted[0] not in names and "value" in names:
        names[names.index("value")] = wanted[0]


def _check_names(sheet: Sheet, wanted: tuple[str, ...]) -> None:
    """Refuse a column that stands twice, or that would be ignored for a slip in its name."""
    # "height" is a likely column, and is only one letter from "weight".
    others = [name for name in sheet.names if name not in (*_AXES, *wanted, "height")]
    for name in (*_AXES, *wanted, "label"):
        if sheet.names.count(name) > 1:
            raise InputError(f"row {sheet.header_row}: there are two columns {name!r}.")
    for name in wanted:
        slips = difflib.get_close_matches(name, others, n=1, cutoff=0.8)
        if slips and name not in sheet.names:
            raise InputError(
                f"row {sheet.header_row}: is the column {quote(slips[0])} meant to be {name!r}? "
                "Name it so, or quite differently to have it ignored."
            )


def _refuse_total(sheet: Sheet) -> None:
    last = max(sheet.rows)
    if total := next(filter(_TOTAL.fullmatch, sheet.rows[last]), None):
        raise InputError(
            f"row {last}: {total!r} looks like a summary of the rows above, not a point. "
            "Delete the row, or name it otherwise."
        )


def _points(sheet: Sheet, places: dict[str, int], gappy: tuple[str, ...]) -> Table:
    columns = sheet.numbers(places, gappy)
    rows = tuple(sheet.rows)
    if (weights := columns.get("weight", np.zeros(1))).min() < 0:
        at = (weights < 0).argmax()
        raise InputError(
            f"row {rows[at]}, column weight: a weight cannot be negative, and this is "
            f"{weights[at]:g}."
        )
    labels = None
    if name := next((name for name in _LABELS if name in sheet.names), None):
        labels = tuple(sheet.column(sheet.names.index(name)))
        if "value" not in places:  # Only the labels of tracked points are used.
            sheet.text.warn_of_code_page(sheet.path, labels)
    coordinates = np.column_stack([columns.pop(axis) for axis in _AXES if axis in columns])
    return Table(coordinates, columns, labels, rows)


def _by_instant(sheet: Sheet, table: Table) -> Table:
    """Return a table as a log, if it has a column of targets for each of some instants."""
    found = {i: m for i, each in enumerate(sheet.headings) if (m := _AT_TIME.fullmatch(bare(each)))}
    if not found:
        return table
    if len(fields := sorted({match[1] for match in found.values()})) > 1:
        raise InputError(
            f"row {sheet.header_row}: {fields[0]!r} and {fields[1]!r} may each be the target. "
            "Export just one of them."
        )
    places = {sheet.headings[i]: i for i in found}
    targets = np.concatenate(list(sheet.numbers(places, gappy=tuple(places)).values()))
    try:
        instants = [parse_number(match[2], ".") for match in found.values()]
    except InputError as error:
        raise InputError(f"row {sheet.header_row}: {error}") from None
    count = len(table.rows)
    log = table.select(np.tile(np.arange(count), len(places)))
    log = replace(log, data=log.data | {"target": targets}, times=np.repeat(instants, count))
    return _without_gaps(log, sheet)


def _without_gaps(log: Table, sheet: Sheet) -> Table:
    given = np.flatnonzero(~np.isnan(log.data.get("target", np.zeros(len(log.rows)))))
    if not len(given):
        raise InputError(f"row {sheet.header_row}: no readings follow the header.")
    return log.select(given)
