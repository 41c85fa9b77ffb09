"""A logger's file: the readings of some labelled sensors against the time."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from wgocp.core.arrays import Array
from wgocp.core.errors import InputError
from wgocp.tables.headings import bare, name_of
from wgocp.tables.sheet import Sheet, matches
from wgocp.tables.text import quote
from wgocp.tables.times import read_times, time_place, time_places

TIME = "time"
"""The key of the times among the columns of a log."""

_OF_LABELS = ("label", "name", "sensor", "channel")
_OF_VALUES = ("value", "target", "reading")


def read_log(path: Path, labels: Sequence[str]) -> dict[str, Array]:
    """Return the times, and a column for each label with NaN where it has no reading.

    The table has a column for each label, or else a row for each reading, with its label.
    """

    def score(headings: list[str]) -> int:
        if not time_places(headings):
            return 0
        is_long = any(name_of(each) in _OF_LABELS for each in headings)
        return 2 * sum(bool(matches(headings, label)) for label in labels) + is_long

    lacks = (
        f"no header names a time and any of the labels {', '.join(map(quote, labels))}. Add one, "
        f"such as: time,{','.join(labels[:3])}"
    )
    sheet = Sheet(path, score, lacks)
    with sheet.blamed():
        time = time_place(sheet)
        others = [each if i != time else "" for i, each in enumerate(sheet.headings)]
        is_wide = any(matches(others, label) for label in labels)
        sheet.read_rows("readings", starts_with_label=not is_wide and sheet.names[0] in _OF_LABELS)
        return (_wide if is_wide else _long)(sheet, time, labels)


def _wide(sheet: Sheet, time: int, labels: Sequence[str]) -> dict[str, Array]:
    places = {label: sheet.place(label) for label in labels}
    taken = [time, *places.values()]
    for label, place in places.items():
        if taken.count(place) > 1 and bare(sheet.headings[place]) != bare(label):
            raise InputError(
                f"row {sheet.header_row}: there is no column {label!r}. The column "
                f"{quote(sheet.headings[place])} is that of the time or of another point."
            )
    return {TIME: read_times(sheet, time, places)} | sheet.numbers(places, gappy=tuple(labels))


def _long(sheet: Sheet, time: int, labels: Sequence[str]) -> dict[str, Array]:
    names = sheet.names
    of_labels = next(i for i, name in enumerate(names) if name in _OF_LABELS)
    others = [i for i, name in enumerate(names) if i not in (time, of_labels) and name != "date"]
    candidates = [i for i in others if names[i] in _OF_VALUES] or others
    if len(candidates) != 1:
        raise InputError(f"row {sheet.header_row}: name the column of the readings 'value'.")
    place = {"value": candidates[0]}
    values = sheet.numbers(place, gappy=("value",))["value"]
    owners = np.array(sheet.column(of_labels))
    if absent := [label for label in labels if label not in owners]:
        raise InputError(f"column {names[of_labels]}: no row has the label {quote(absent[0])}.")
    columns = {label: np.where(owners == label, values, np.nan) for label in labels}
    return {TIME: read_times(sheet, time, place)} | columns
