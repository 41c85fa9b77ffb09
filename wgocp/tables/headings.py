"""Splitting the lines of a table into cells, and telling names from units in its header."""

import csv
import re
from collections.abc import Iterable, Iterator
from unicodedata import normalize

from wgocp.core.errors import InputError
from wgocp.tables.numerals import readings

DELIMITERS = "\t;,| "

_UNIT = re.compile(r" ?(\[[^][]{0,40}\]|\((?:[^()]|\([^()]{0,20}\)){0,40}\))")
# What COMSOL puts after the name of an expression.
_SUFFIX = r" @ \w+=[^\s,;|\"]+(?:, \w+=[^\s,;|\"]+)*|, Point(?: Probe(?: Expression)?)?(?::| \d+)"
_WITHIN_HEADING = re.compile(f"{_UNIT.pattern}|{_SUFFIX}")
_HIDDEN = "\ue000"  # Stands for a delimiter within a heading.
_PREFIXED = r"[kMGmµμucn]?(?:m|s|K|W|J|g|Pa|V|A|N|mol|l|L|Hz|bar)"
_WORDS = r"°? ?[CFK]|deg ?[CFK]?|celsius|kelvin|sec(?:ond)?s?|min(?:ute)?s?|h|hrs?|hours?|d|days?"
_FACTOR = rf"(?:{_PREFIXED}|{_WORDS}|in|ft|%|1)(?:\^?-?\d|[²³])?"
_PLAIN_UNIT = re.compile(rf"(?:{_FACTOR}[ /*·.()]*){{1,6}}|hh:mm:ss|Smp|Avg|TS|-")


def split(lines: Iterable[str], delimiter: str, first: int) -> Iterator[tuple[int, list[str]]]:
    """Yield the cells of each row with its number, counted from `first`."""
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    ended = (line.replace(f'" {delimiter}', f'"{delimiter}').rstrip(" ") + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=True)
    row = first
    try:
        for cells in reader:
            yield row, [cell.replace("\u00a0", " ").strip() for cell in cells]
            row = first + reader.line_num
    except csv.Error:
        raise InputError(f"row {row}: a quotation mark is misplaced or never closed.") from None


def cells_of(line: str, delimiter: str) -> list[str]:
    """Return the cells of a line that may be prose, and so need not be well formed."""
    try:
        return next(split([line], delimiter, 1))[1]
    except InputError:
        return []


def has_numbers(line: str, delimiter: str) -> bool:
    """Tell whether a line has numbers enough to be a row of data."""
    return sum(bool(readings(cell)) for cell in cells_of(line, delimiter)) >= 2


def headings_of(line: str, delimiter: str) -> list[str]:
    """Read a line as a header, without a leading comment sign."""
    whole = _WITHIN_HEADING.sub(lambda found: found[0].replace(delimiter, _HIDDEN), line)
    headings = [
        each.replace(_HIDDEN, delimiter) for each in cells_of(whole.lstrip("#% "), delimiter)
    ]
    while headings and not bare(headings[-1]):
        headings.pop()
    return headings


def bare(heading: str) -> str:
    """Return a heading without its unit."""
    return _UNIT.sub("", heading).strip()


def name_of(heading: str) -> str:
    """Return that in lower case, with each accent joined to its letter."""
    return normalize("NFC", bare(heading)).casefold()


def unit_of(heading: str) -> str:
    """Return the unit that a heading has in brackets, if any."""
    found = _UNIT.search(heading)
    return found[1][1:-1].strip() if found else ""


def are_units(cells: list[str]) -> bool:
    """Tell whether a row gives units: all are dashes, or some are units and none has data."""
    if set(cells) <= {"", "-"}:
        return True
    has_data = any(readings(cell) and cell != "1" for cell in cells)
    units = (cell for cell in cells if cell not in ("1", "-"))
    return not has_data and any(_UNIT.fullmatch(c) or _PLAIN_UNIT.fullmatch(c) for c in units)
