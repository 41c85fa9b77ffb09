"""The ready problems that come with wgocp."""

import shutil
from pathlib import Path

from wgocp.core.errors import InputError, writing_to
from wgocp.tables.text import quote, suggest

_HOME = Path(__file__).parents[1] / "examples"


def list_examples() -> dict[str, str]:
    """Return the names of the examples, each with the comment that opens its problem file."""
    return {
        path.stem: path.read_text("utf-8").partition("\n")[0].lstrip("# ")
        for path in sorted(_HOME.glob("*/*.toml"), key=lambda path: path.stem)
    }


def write_example(name: str, folder: Path) -> Path:
    """Copy an example and its data into a folder, and return its problem file. Not collective.

    Raises:
        InputError: If a different file of the same name is there. Nothing is written then.
    """
    if name not in list_examples():
        raise InputError(f"There is no example {quote(name)}. {suggest(name, list_examples())}")
    (file,) = _HOME.glob(f"*/{name}.toml")  # Those in one folder share its data.
    data = (path for path in file.parent.iterdir() if path.is_file() and path.suffix != ".toml")
    copies = {folder / path.name: path for path in (file, *data)}
    with writing_to(folder):
        for copy, original in copies.items():
            if copy.is_symlink() or (copy.exists() and copy.read_bytes() != original.read_bytes()):
                raise InputError(f"{copy} exists already. Move it, or choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        for copy, original in copies.items():
            if not copy.exists():
                shutil.copyfile(original, copy)
    return folder / f"{name}.toml"
