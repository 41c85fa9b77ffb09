"""The summary of results, as the command prints it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from wgocp.io.results.folder import CONTROL_TABLE, PICTURE, SCHEDULE
from wgocp.io.results.summary import lay_out
from wgocp.problem.controls import Control


def report(summary: dict[str, Any], controls: Mapping[str, Control], folder: Path) -> str:
    """Lay out a summary, with the places of the files in the `folder` of its results."""
    table = folder / (SCHEDULE if "time" in summary else CONTROL_TABLE)
    files = [("Results", str(folder)), ("Picture", str(folder / PICTURE))]
    return lay_out(summary, controls, str(table), files)
