"""A table with a header, wherever in its file that stands."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from wgocp.core.arrays import Array
from wgocp.core.errors import InputError
from wgocp.tables.headings import (
    DELIMITERS,
    are_units,
    bare,
    cells_of,
    has_numbers,
    headings_of,
    name_of,
    split,
    unit_of,
)
from wgocp.tables.numerals import decimal_mark, parse_number
from wgocp.tables.text import quote, read_text

MAX_TITLE_ROWS = 1000

_MAX_UNIT_ROWS = 2
_SPREADSHEET_ERROR = re.compile(r" *(#[A-ZÄÖÜ¡/0]+[!?]|#N/?[ADV]\b|##+[\t;,|])")
_GAP = re.compile(r"|[-–]+|nan|n/?a|#n/?[adv]|null|none|open|burn ?out", re.IGNORECASE)
_CODES = (-9999, -99999, -999999)  # These, and the huge, are what loggers put for no reading.
_OVERLOAD = 1e37


class Sheet:
    """The header and the rows of a table.

    Attributes:
        header_row: The number of the header's row in the file.
        headings: Its cells.
        names: Those in lower case and without units.
        units: The unit of each column, from its heading or from a row below that.
        rows: The cells of each row of data, by its number.
    """

    def __init__(self, path: Path, score: Callable[[list[str]], int], lacks: str) -> None:
        """Find the header, which is the row above the data whose headings score highest.

        Args:
            path: The file.
            score: Is zero for a row that cannot be the header.
            lacks: What to say if no row can.
        """
        self.path = path
        self.text = read_text(path)
        self._lines = self.text.content.split("\n")
        with self.blamed():
            self.header_row, self.delimiter = _find_header(self._lines, score, lacks)
        self.headings = headings_of(self._lines[self.header_row - 1], self.delimiter)
        self.names = list(map(name_of, self.headings))
        self.units = list(map(unit_of, self.headings))
        self.rows: dict[int, list[str]] = {}

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Put the file's name before an `InputError`, which starts with a row."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}, {error}") from None

    def read_rows(self, what: str, starts_with_label: bool = False) -> None:
        """Read the `rows`, of which there must be some."""
        self.rows = dict(self._data_rows(starts_with_label))
        for row in list(self.rows)[:_MAX_UNIT_ROWS]:
            if not are_units(self.rows[row]):
                break
            pairs = zip(self.units, self.rows.pop(row), strict=True)
            self.units = [unit or unit_of(cell) or cell for unit, cell in pairs]
        if not self.rows:
            raise InputError(f"row {self.header_row}: no {what} follow the header.")

    def place(self, column: str) -> int:
        """Return the place of a column, or raise `InputError` unless just one is called so."""
        places = matches(self.headings, column)
        if len(places) != 1:
            count = "are two columns" if places else "is no column"
            raise InputError(
                f"row {self.header_row}: there {count} {column!r}. "
                f"The columns are {', '.join(map(quote, self.headings))}."
            )
        return places[0]

    def column(self, place: int) -> list[str]:
        """Return the cells of a column."""
        return [cells[place] for cells in self.rows.values()]

    def numbers(self, places: Mapping[str, int], gappy: tuple[str, ...]) -> dict[str, Array]:
        """Return some columns by the names that messages give them. A `gappy` one may have NaN."""
        used = (cell for place in places.values() for cell in self.column(place))
        mark = decimal_mark(used, self.delimiter)
        columns: dict[str, list[float]] = {name: [] for name in places}
        for row, cells in self.rows.items():
            for name, place in places.items():
                parse = _reading if name in gappy else parse_number
                try:
                    columns[name].append(parse(cells[place], mark))
                except InputError as error:
                    raise InputError(f"row {row}, column {name}: {error}") from None
        return {name: np.array(numbers) for name, numbers in columns.items()}

    def _data_rows(self, starts_with_label: bool) -> Iterator[tuple[int, list[str]]]:
        """Yield the numbered rows below the header, each with as many cells as the header has."""
        width = len(self.names)
        heading = self._lines[self.header_row - 1]
        body = (
            "" if line == heading or self._is_comment(line, row, starts_with_label) else line
            for row, line in enumerate(self._lines[self.header_row :], start=self.header_row + 1)
        )
        for row, cells in split(body, self.delimiter, self.header_row + 1):
            if not any(cells):
                continue
            # Between spaces an empty cell leaves no trace, so the rest could be in any column.
            if any(cells[width:]) or (self.delimiter == " " and len(cells) < width):
                hint = {
                    ",": " With decimal commas, separate the cells by semicolons.",
                    " ": " Fill every cell, and put quotation marks around text with spaces.",
                }.get(self.delimiter, "")
                raise InputError(
                    f"row {row}: {len(cells)} cells stand under {width} headings.{hint}"
                )
            yield row, cells[:width] + [""] * (width - len(cells))

    def _is_comment(self, line: str, row: int, starts_with_label: bool) -> bool:
        """Tell a comment from a row whose first cell is a label such as #1."""
        if not line.lstrip().startswith(("#", "% ")) or _SPREADSHEET_ERROR.match(line):
            return False
        if not starts_with_label or not has_numbers(line, self.delimiter):
            return True
        first = cells_of(line, self.delimiter)[0]
        if re.fullmatch(r"#\d+", first):
            return False
        raise InputError(
            f"row {row}: {quote(first)} may be a label or begin a comment. "
            "Put quotation marks around a label, or delete the row."
        )


def matches(headings: list[str], column: str) -> list[int]:
    """Return the places of the headings that come nearest to a name: case and units may differ."""
    for spell in (str.strip, bare, str.casefold, name_of):
        if found := [i for i, each in enumerate(headings) if spell(each) == spell(column)]:
            return found
    return []


def _find_header(
    lines: list[str], score: Callable[[list[str]], int], lacks: str
) -> tuple[int, str]:
    """Return its row and its delimiter. A title may name some columns too."""
    found: list[tuple[int, int, str]] = []
    for row, line in enumerate(lines[:MAX_TITLE_ROWS], start=1):
        for delimiter in DELIMITERS:
            if points := score(headings_of(line, delimiter)):
                found.append((points, row, delimiter))
                break
        else:
            if found and has_numbers(line, found[-1][2]):
                break
    if not found:
        raise InputError(f"row 1: {lacks}")
    return max(found)[1:]


def _reading(cell: str, mark: str | None) -> float:
    if _GAP.fullmatch(cell):
        return math.nan
    number = parse_number(cell, mark)
    if number in _CODES or abs(number) > _OVERLOAD:
        raise InputError(
            f"{quote(cell)} is what loggers write for a missing reading. Empty such cells."
        )
    return number
