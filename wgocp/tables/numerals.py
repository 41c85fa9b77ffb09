"""Numbers as the spreadsheets of different countries write them."""

import math
import re
from collections.abc import Iterable

from wgocp.core.errors import InputError
from wgocp.tables.text import quote

_SPELLINGS = str.maketrans("−–’\u202f\u2009dD０１２３４５６７８９．－", "--'  ee0123456789.-")

# A number by its decimal mark. The thousands may be set off, and then in threes throughout.
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(?:\d*|[1-9]\d{{0,2}}([{other}' ])\d{{3}}(?:\1\d{{3}})*)"
        rf"(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}


def readings(cell: str) -> dict[str, float]:
    """Return the value of a cell under each decimal mark with which it is a number."""
    cell = cell.translate(_SPELLINGS)
    return {
        mark: float(cell.replace(match[1] or " ", "").replace(",", "."))
        for mark, pattern in _NUMBER.items()
        if (match := pattern.fullmatch(cell))
    }


def decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """Return the decimal mark of a table, or `None` if its cells leave that open or disagree.

    A cell such as 0,25 settles the matter, and one such as 1,250 does not.
    """
    cells = set(cells)
    shown = {
        mark
        for mark in _NUMBER
        if any(mark in cell and readings(cell).keys() == {mark} for cell in cells)
    }
    if not shown:
        # Semicolons go with decimal commas, and all other delimiters with points.
        usual, other = ",." if delimiter == ";" else ".,"
        return None if any(other in cell for cell in cells) else usual
    return shown.pop() if len(shown) == 1 else None


def parse_number(cell: str, mark: str | None) -> float:
    """Return the finite number in a cell of a table whose decimal mark is `mark`."""
    if not cell:
        raise InputError("the cell is empty.")
    found = readings(cell)
    if len(set(found.values())) > 1:
        if mark is None or mark not in cell:
            small, large = sorted(found.values(), key=abs)
            raise InputError(
                f"{quote(cell)} may mean {small:g} or {large:g}. "
                f"Write {cell}0 for the first, or {large:g} for the second."
            )
        return found[mark]
    number = next(iter(found.values()), math.nan)
    if not math.isfinite(number):
        raise InputError(f"{quote(cell)} is not a finite number.")
    return number
