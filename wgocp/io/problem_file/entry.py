"""Entries of a TOML file that know their place, so that every complaint can name it."""

import math
import re
import tomllib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NoReturn, Self

from wgocp.core.errors import InputError
from wgocp.tables.text import quote, read_text, suggest

_INVISIBLE = str.maketrans({"\u00a0": " ", "\u200b": None})


@dataclass(frozen=True)
class Entry:
    """A value in a TOML file.

    Attributes:
        data: The value, as `tomllib` gives it.
        file: The file.
        key: The way to the value, such as "tracking[2].target". Lists count from 1.
    """

    data: Any
    file: Path
    key: str = ""

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read a whole file. Not collective."""
        text = read_text(path)
        content = text.content.translate(_INVISIBLE)
        try:
            data = tomllib.loads(content)
        except ValueError as error:
            line = re.search(r"at line (\d+)", str(error))
            shown = ": " + quote(content.split("\n")[int(line[1]) - 1].strip()) if line else ""
            raise InputError(f"{path} is not valid TOML. {error}{shown}.") from None
        except RecursionError:
            raise InputError(f"{path} has lists or tables nested too deeply.") from None
        text.warn_of_code_page(path, _words(data))
        return cls(data, path)

    def holding(self, data: Any) -> Self:
        """Return an entry in the same place with another value."""
        return replace(self, data=data)

    def fail(self, cause: str) -> NoReturn:
        """Raise an `InputError` about this entry."""
        place = f"{self.file}, {self.key}" if self.key else self.file
        raise InputError(f"{place}: {cause}") from None

    def expected(self, kind: str) -> NoReturn:
        """Complain that this entry is not of the right kind."""
        self.fail(f"Expected {kind}, not {quote(self.data)}.")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Add this entry's place to an `InputError` from code that knows nothing of files."""
        try:
            yield
        except InputError as error:
            if str(error).startswith(f"{self.file}, "):
                raise
            self.fail(str(error))

    def table(
        self, allowed: Collection[str] | None = None, required: Collection[str] = ()
    ) -> dict[str, "Entry"]:
        """Return the entries of a table, whose keys must be among those `allowed`, if given."""
        if not isinstance(self.data, dict):
            self.expected("a table of keys and values")
        for key in self.data:
            if allowed is not None and key not in allowed:
                self.fail(f"The key {quote(key)} is unknown here. {suggest(key, allowed)}")
        for key in required:
            if key not in self.data:
                self.fail(f"The key {key!r} is missing.")
        prefix = f"{self.key}." if self.key else ""
        return {key: Entry(data, self.file, prefix + key) for key, data in self.data.items()}

    def one_of(self, keys: Collection[str]) -> str:
        """Return the one key among `keys` that this table has."""
        found = [key for key in self.table() if key in keys]
        if len(found) != 1:
            both = f", not {' and '.join(found)}" if found else ""
            self.fail(f"Give one of {', '.join(keys)}{both}.")
        return found[0]

    def items(self, kind: str, lengths: Collection[int] | None = None) -> list["Entry"]:
        """Return the entries of a list, which messages describe as `kind`."""
        if not isinstance(self.data, list) or (lengths and len(self.data) not in lengths):
            self.expected(kind)
        numbered = enumerate(self.data, start=1)
        return [Entry(data, self.file, f"{self.key}[{i}]") for i, data in numbered]

    def per_axis(self, things: str, dim: int | None) -> list["Entry"]:
        """Return the entries of a list with one to each of the `dim` axes, if that is known."""
        return self.items(f"a list of {dim or '2 or 3'} {things}", (dim,) if dim else (2, 3))

    def tables(self) -> list["Entry"]:
        """Return the entries of a list of tables. A lone table counts as a list."""
        return [self] if isinstance(self.data, dict) else self.items(f"[[{self.key}]] tables")

    def number(self, *, finite: bool = True) -> float:
        """Return a number. NaN is never one."""
        if type(self.data) is int and abs(self.data) < 1e308:
            return float(self.data)
        if type(self.data) is not float or math.isnan(self.data):
            self.expected("a number")
        if finite and math.isinf(self.data):
            self.expected("a finite number")
        return self.data

    def positive(self) -> float:
        """Return a finite number above zero."""
        if self.number() <= 0:
            self.expected("a number above zero")
        return self.number()

    def whole(self, least: int) -> int:
        """Return a whole number that is at least `least`."""
        if type(self.data) is not int or not least <= self.data < 2**31:
            self.expected(f"a whole number from {least} to 2^31 - 1")
        return self.data

    def text(self) -> str:
        """Return a string that is not blank."""
        if not isinstance(self.data, str) or not self.data.strip():
            self.expected("text in quotation marks")
        return self.data

    def flag(self) -> bool:
        """Return a truth value."""
        if not isinstance(self.data, bool):
            self.expected("true or false")
        return self.data

    def choice(self, choices: Collection[str]) -> str:
        """Return one of several strings."""
        if self.text() not in choices:
            self.fail(f"{quote(self.data)} is unknown. {suggest(self.data, choices)}")
        return self.data

    def path(self) -> Path:
        """Return a path, taken relative to the file, with either kind of slash."""
        if re.search(r"[\0-\x1f]", self.text()):
            self.fail(f"The path {quote(self.data)} holds a control character. Write / for \\.")
        return self.file.parent / self.data.replace("\\", "/")

    def point(self, dim: int | None) -> list[float]:
        """Return the coordinates of a point, of which there must be `dim` if that is known."""
        return [item.number() for item in self.per_axis("coordinates", dim)]

    def points(self, dim: int | None, least: int = 1) -> list[list[float]]:
        """Return at least `least` points of one dimension."""
        kind = f"a list of {least} or more points, each in brackets of its own"
        items = self.items(kind)
        if len(items) < least or not all(isinstance(item.data, list) for item in items):
            self.expected(kind)
        return [item.point(dim or len(items[0].point(None))) for item in items]

    def center_and_radius(self, dim: int | None, *others: str) -> tuple[list[float], float]:
        """Return the center and the radius from a table that may have some other keys."""
        keys = self.table(("center", "radius", *others), required=("center", "radius"))
        return keys["center"].point(dim), keys["radius"].positive()


def _words(data: Any) -> Iterator[str]:
    """Yield the keys and the strings in a value."""
    if isinstance(data, str):
        yield data
    elif isinstance(data, dict | list | tuple):
        for item in data.items() if isinstance(data, dict) else data:
            yield from _words(item)
