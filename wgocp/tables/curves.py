"""One column of a table against another, such as a load against the time."""

from pathlib import Path

import numpy as np
import numpy.typing as npt

from wgocp.core.arrays import Array
from wgocp.core.errors import InputError, warn
from wgocp.tables.sheet import Sheet, matches
from wgocp.tables.text import quote
from wgocp.tables.times import read_times


def read_curve(path: Path, column: str | None, against: str, is_time: bool) -> tuple[Array, Array]:
    """Return the rising arguments and their values. Two rows with one argument are a jump.

    Without a `column`, the table must have just one other. Rows in which that is empty are skipped.
    """

    def score(headings: list[str]) -> int:
        has_argument = len(headings) > 1 and bool(matches(headings, against))
        return has_argument * (1 + bool(column and matches(headings, column)))

    sheet = Sheet(path, score, f"no header names the column {against!r} and another.")
    with sheet.blamed():
        along = sheet.place(against)
        place = _only_other(sheet, along) if column is None else sheet.place(column)
        if place == along:
            raise InputError(
                f"row {sheet.header_row}: the column {against!r} is set against itself."
            )
        sheet.read_rows("values")
        own = {sheet.headings[place]: place}
        if is_time:
            arguments = read_times(sheet, along, own)
            (values,) = sheet.numbers(own, gappy=tuple(own)).values()
        else:
            arguments, values = sheet.numbers({against: along} | own, gappy=tuple(own)).values()
        is_given = ~np.isnan(values)
        rows = np.array(list(sheet.rows))[is_given]
        arguments = arguments[is_given]
        curve = _rising(arguments, values[is_given], rows, sheet.header_row)
    directions = np.sign(np.diff(arguments))
    if (turns := directions * np.sign(directions.sum() + 0.5) < 0).any():
        at = turns.argmax() + 1
        slip = f"row {rows[at]}: {arguments[at]:g} is out of order"
        warn(f"{path}, {slip}. The rows have been sorted.", UserWarning)
    return curve


def _only_other(sheet: Sheet, along: int) -> int:
    others = [i for i, name in enumerate(sheet.names) if i != along and name not in ("", "date")]
    if len(others) != 1:
        names = ", ".join(quote(sheet.headings[i]) for i in others)
        raise InputError(f"row {sheet.header_row}: say which column to take, of {names}.")
    return others[0]


def _rising(
    arguments: Array, values: Array, rows: npt.NDArray, header_row: int
) -> tuple[Array, Array]:
    if len(np.unique(arguments)) < 2:
        raise InputError(f"row {header_row}: it takes values at two different arguments at least.")
    order = slice(None, None, 1 if arguments[-1] > arguments[0] else -1)
    arguments, values, rows = arguments[order], values[order], rows[order]
    if len(np.unique(arguments)) == len(arguments):
        rising = np.argsort(arguments)
        return arguments[rising], values[rising]
    is_repeat = np.append(False, (np.diff(arguments) == 0) & (np.diff(values) == 0))
    arguments, values, rows = arguments[~is_repeat], values[~is_repeat], rows[~is_repeat]
    is_wrong = np.diff(arguments) < 0
    is_wrong[1:] |= arguments[2:] == arguments[:-2]
    if is_wrong.any():
        at = is_wrong.argmax() + 1
        raise InputError(
            f"row {rows[at]}: {arguments[at]:g} is out of order or stands three times. With two "
            "rows at one argument, which are a jump, the rows must be sorted."
        )
    return arguments, values
