"""The column of a table that has the times, as numbers or as readings of a clock."""

import re
from contextlib import suppress
from datetime import date

import numpy as np

from wgocp.core.arrays import Array
from wgocp.core.errors import InputError, warn
from wgocp.tables.headings import bare, name_of, unit_of
from wgocp.tables.sheet import Sheet
from wgocp.tables.text import quote

_NAMES = ("time", "elapsed", "elapsed time", "timestamp", "time stamp", "datetime", "date/time")
_DAY = 86400
_SERIAL_DAYS = (36526, 54789)  # The years 2000 to 2049, as spreadsheets count days.
_SERIAL_SPAN = 366  # A log that lies so far from zero, and spans less than this, is in such days.
_SECONDS = {
    **dict.fromkeys(("ms", "msec"), 1e-3),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), _DAY),
}
_CLOCK = re.compile(
    r"(?:(?P<date>\d{1,4}[-./]\d{1,2}[-./]\d{1,4}),?[ T]+)?"
    r"(?P<clock>\d+:\d\d(?::\d\d)?)(?P<fraction>[.,]\d+|(?<=\d:\d\d:\d\d):\d{3})?"
    r" ?(?P<half>[ap]\.?m\.?)? ?(?P<zone>Z|UTC|[+-]\d\d:?\d\d)?",
    re.IGNORECASE,
)
_ORDERS = {"ymd": (0, 1, 2), "dmy": (2, 1, 0), "mdy": (2, 0, 1)}


def time_places(headings: list[str]) -> list[int]:
    """Return the columns that have the likeliest name of a time. A capital T is a temperature."""

    def rank(heading: str) -> int:
        name = name_of(heading)
        if bare(heading) == "t" or (name == "t" and unit_of(heading) in ("s", *_SECONDS)):
            return 0
        name = "date/time" if name in ("date time", "date & time", "date and time") else name
        return _NAMES.index(name) if name in _NAMES else len(_NAMES)

    ranks = list(map(rank, headings))
    best = min(ranks, default=len(_NAMES))
    return [i for i, each in enumerate(ranks) if each == best < len(_NAMES)]


def time_place(sheet: Sheet) -> int:
    """Return the one such column."""
    first, *others = time_places(sheet.headings)
    if others:
        both = " and ".join(quote(sheet.headings[each]) for each in (first, others[0]))
        raise InputError(f"row {sheet.header_row}: {both} may each be the time. Rename one.")
    return first


def read_times(sheet: Sheet, place: int, beside: dict[str, int]) -> Array:
    """Return a column of times. Those of a clock, or with another unit, come in seconds.

    Args:
        sheet: The table.
        place: That of the column.
        beside: Further columns of numbers, which may show the decimal mark.
    """
    cells = sheet.column(place)
    if any(":" in cell for cell in cells):
        if "date" in sheet.names:
            dates = sheet.column(sheet.names.index("date"))
            cells = [f"{day} {cell}" for day, cell in zip(dates, cells, strict=True)]
        return _elapsed(dict(zip(sheet.rows, cells, strict=True)), sheet.units[place])
    heading = bare(sheet.headings[place])
    times = sheet.numbers({heading: place} | beside, gappy=tuple(beside))[heading]
    if (unit := sheet.units[place].casefold()) in _SECONDS:
        warn(
            f"{sheet.path}: Its times in {unit} have been converted to seconds. If the problem has "
            "another unit of time, take the unit out of the header.",
            UserWarning,
        )
    if not unit and _SERIAL_DAYS[0] < times[0] < _SERIAL_DAYS[1] and np.ptp(times) < _SERIAL_SPAN:
        warn(
            f"{sheet.path}: Its times, such as {cells[0]}, look like dates that a spreadsheet has "
            "turned into numbers, and are taken as they stand. Format them as dates, or else give "
            "the column the unit [s].",
            UserWarning,
        )
    return times * _SECONDS.get(unit, 1)


def _elapsed(cells: dict[int, str], unit: str) -> Array:
    """Return the seconds since the first row, or since 0:00:00 if that is in its first minute."""
    parsed = {row: _CLOCK.fullmatch(cell) for row, cell in cells.items()}
    found = {row: match for row, match in parsed.items() if match}
    if strays := [row for row in parsed if row not in found]:
        raise InputError(
            f"row {strays[0]}: {quote(cells[strays[0]])} is no time such as 14:05:30 or "
            "2024-03-01 14:05:30."
        )
    seconds = np.array([_seconds(row, match, unit) for row, match in found.items()])
    dated = [row for row, match in found.items() if match["date"]]
    if not dated:
        midnights = np.cumsum(np.diff(seconds, prepend=seconds[0]) < -_DAY / 2)
        start = seconds[0] if seconds[0] >= 60 else 0.0
        return seconds + _DAY * midnights - start
    if len(dated) < len(found):
        raise InputError(f"row {min(found.keys() - dated)}: it has no date, and other rows do.")
    days = _days({row: match["date"] for row, match in found.items()})
    elapsed = _DAY * days + (seconds - seconds[0])
    return elapsed - elapsed.min()


def _seconds(row: int, match: re.Match, unit: str) -> float:
    parts = list(map(int, match["clock"].split(":")))
    if len(parts) == 2:
        is_of_day = bool(match["date"] or match["half"]) or unit in ("hh:mm", "h:mm")
        if not (is_of_day or match["fraction"] or unit in ("mm:ss", "m:ss")):
            clock = match["clock"]
            raise InputError(
                f"row {row}: {quote(clock)} may be hours and minutes, or minutes and seconds. "
                f"Write {clock}:00 or 0:{clock}, or give the column the unit [hh:mm] or [mm:ss]."
            )
        parts = [*parts, 0] if is_of_day else [0, *parts]
    hours, minutes, seconds = parts
    if seconds > 60 or (minutes > 59 and hours):
        raise InputError(f"row {row}: {quote(match[0])} is no time.")
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"][0] in "pP")
    zone = (match["zone"] or "").replace(":", "")
    if zone[1:].isdigit():
        minutes -= int(f"{zone[0]}1") * (60 * int(zone[1:3]) + int(zone[3:]))
    return 3600 * hours + 60 * minutes + seconds + float(f"0.{(match['fraction'] or '.0')[1:]}")


def _days(dates: dict[int, str]) -> Array:
    """Return the days since the first, on which all orders of day and month that fit must agree."""
    fields = {text: re.split("[-./]", text) for text in dates.values()}
    first = next(iter(dates.values()))
    orders = ["ymd"] if len(fields[first][0]) == 4 else ["dmy", "mdy"][: 1 + ("." not in first)]
    choices = []
    for order in orders:
        with suppress(ValueError):
            numbers = {
                text: _ordinal(*(int(parts[i]) for i in _ORDERS[order]))
                for text, parts in fields.items()
            }
            choices.append([numbers[text] - numbers[first] for text in dates.values()])
    row = next(iter(dates))
    if not choices:
        raise InputError(
            f"row {row}: the dates from {quote(first)} on are not all in one calendar."
        )
    if choices[0] != choices[-1]:
        raise InputError(
            f"row {row}: in the dates from {quote(first)} on, the day or the month may come first. "
            "Write them as 2024-03-01."
        )
    return np.array(choices[0], float)


def _ordinal(year: int, month: int, day: int) -> int:
    return date(year + 2000 * (year < 100), month, day).toordinal()
