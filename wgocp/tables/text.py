"""Reading text as editors and spreadsheets save it, and wording what is wrong with it."""

import codecs
import difflib
import re
import reprlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from wgocp.core.errors import InputError, warn

MAX_BYTES = 2**28

# The mark of little-endian UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


class Text(NamedTuple):
    """The content of a file.

    Attributes:
        content: The text, with Unix line ends and no byte-order marks.
        guessed: Whether the file is in a legacy code page, which was taken to be Windows-1252.
    """

    content: str
    guessed: bool

    def warn_of_code_page(self, path: Path, words: Iterable[str]) -> None:
        """Warn if any of these words from the file depends on a code page that was guessed."""
        if self.guessed and (word := next((w for w in words if not w.isascii()), None)):
            warn(
                f"{path} is not in Unicode, so names and labels such as {quote(word)} were read as "
                "Windows-1252. If they look wrong, save the file as UTF-8.",
                UnicodeWarning,
            )


def read_text(path: Path) -> Text:
    """Read a file in UTF-8, UTF-16, UTF-32 or a legacy code page. Not collective."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES >> 20} MiB.")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive, not text. Save it as CSV or text.")

    encoding = _evident_encoding(data)
    try:
        content = data.decode(encoding or "utf-8")
        guessed = False
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{path} is cut off or damaged: it is not valid {encoding}.") from None
        content = data.decode("cp1252", errors="replace")
        guessed = True
    if "\0" in content:
        raise InputError(f"{path} is not a text file, or is damaged.")
    # DOS programs end a file with Ctrl-Z.
    return Text(re.sub(r"\r\r?\n|\r", "\n", content).replace("\ufeff", "").rstrip("\x1a"), guessed)


def _evident_encoding(data: bytes) -> str | None:
    """Tell the encoding by its mark, or UTF-16 by the zero bytes that it puts beside ASCII."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even = data[::2].count(0)
    odd = data[1::2].count(0)
    if abs(even - odd) > len(data) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def quote(value: Any) -> str:
    """Show a piece of input in a message, shortened if it is long."""
    return reprlib.Repr(maxstring=60, maxlevel=2).repr(value)


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that names the choice nearest to a wrong word, or else all of them."""
    choices = list(choices)
    if nearest := difflib.get_close_matches(word.lower(), choices, n=1):
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from {', '.join(choices)}."
