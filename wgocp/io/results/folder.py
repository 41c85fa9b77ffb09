"""Replacing the results in a folder without losing anything.

The summary lists the files that wgocp wrote, and no others are ever replaced or deleted. New files
are written to a hidden folder, and move into place only when all of them are complete.
"""

import fcntl
import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Set
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from wgocp.core.errors import InputError, writing_to
from wgocp.core.parallel import on_root
from wgocp.problem.problems import Problem

FORMAT = "wgocp results"
STEADY_VERSION = 3
STEPPED_VERSION = 5
FORMS_VERSION = 6
"""Results are written in the oldest of these that holds them, which older programs read too."""

NEWEST_VERSION = FORMS_VERSION

SUMMARY = "summary.json"
PICTURE = "picture.png"
POINTS = "tracked-points.csv"
FIELDS = "solution.pvtu"
CONTROL_TABLE = "controls.csv"
CONTROL_FIELDS = "controls.vtm"
SERIES = "solution.pvd"
CONTROL_SERIES = "controls.pvd"
SCHEDULE = "schedule.csv"
READINGS = "readings.csv"
PARTS = "parts"

_STAGE = ".wgocp-unfinished"
_PART = re.compile(
    rf"{PARTS}/((step-\d+-)?(solution|control-\d+)-\d+\.vtu|step-\d+-controls\.vtm|state-\d+\.npz)"
)
_OPTIONAL = {CONTROL_TABLE, CONTROL_FIELDS, SERIES, CONTROL_SERIES, SCHEDULE, READINGS}


def optional_files(problem: Problem) -> set[str]:
    """Return the files that a problem's results have, of those that not all results do."""
    files = {CONTROL_TABLE, CONTROL_FIELDS} if problem.named_controls else set()
    if problem.time is not None:
        files |= {SERIES, SCHEDULE, CONTROL_SERIES} if files else {SERIES, SCHEDULE}
    if any(term.log is not None for term in problem.tracking):
        files.add(READINGS)
    return files


def check_folder(folder: Path, comm: MPI.Comm, optional: Set[str] = frozenset()) -> None:
    """Raise `InputError` if results could not be saved to `folder`. Changes nothing. Collective."""

    def check() -> None:
        with writing_to(folder):
            existing = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
            tempfile.TemporaryFile(dir=existing).close()
            _replaceable_files(folder, optional)

    on_root(comm, check)


def read_summary(folder: Path) -> dict[str, Any]:
    """Read the summary of saved results in a format that this version knows. Not collective."""
    path = folder / SUMMARY
    try:
        summary = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError):
        summary = None
    match summary:
        case {"format": name, "format_version": int(version)} if name == FORMAT:
            if version > NEWEST_VERSION:
                raise InputError(
                    f"{path} has format version {version}, and this wgocp knows versions up to "
                    f"{NEWEST_VERSION}. Use a newer wgocp."
                )
            if version >= 1 and isinstance(files := summary.get("files"), list):
                return summary | {"files": [file for file in files if _is_result(file)]}
    raise InputError(f"{path} is damaged, or was not written by wgocp.")


@contextmanager
def replacing(folder: Path, summary: dict[str, Any], comm: MPI.Comm) -> Iterator[Path]:
    """Give the ranks a place to write, and then replace the results in `folder`. Collective.

    The `summary` is completed by the format and the list of files, and written last.
    """
    stage = folder / _STAGE
    with writing_to(folder), ExitStack() as stack:

        def prepare() -> None:
            folder.mkdir(parents=True, exist_ok=True)
            # Whoever holds the lock knows that a stage in the folder is a killed job's leftover.
            lock = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, lock)
            with suppress(OSError):  # Some cluster file systems have no locks.
                fcntl.flock(lock, fcntl.LOCK_EX)
            shutil.rmtree(stage, ignore_errors=True)
            stack.callback(shutil.rmtree, stage, ignore_errors=True)
            (stage / PARTS).mkdir(parents=True)

        on_root(comm, prepare)
        yield stage
        comm.barrier()
        summary.update(on_root(comm, lambda: _move_into_place(folder, summary)))


def _move_into_place(folder: Path, summary: dict[str, Any]) -> dict[str, Any]:
    stage = folder / _STAGE
    new = _files_in(stage)
    old = _replaceable_files(folder, new)
    (folder / PARTS).mkdir(exist_ok=True)
    version = STEPPED_VERSION if SCHEDULE in new else STEADY_VERSION
    version = FORMS_VERSION if "elements" in summary else version

    def publish(content: dict[str, Any], files: set[str]) -> dict[str, Any]:
        content = {"format": FORMAT, "format_version": version, **content}
        content["files"] = sorted(files | {SUMMARY})
        (stage / SUMMARY).write_text(json.dumps(content, indent=2, allow_nan=False) + "\n")
        (stage / SUMMARY).replace(folder / SUMMARY)
        return content

    # If the job is killed among the renames, this keeps old and new from passing for one result.
    publish({"incomplete": True}, old | new)
    for name in new:
        (stage / name).replace(folder / name)
    for name in old - new - {SUMMARY}:
        (folder / name).unlink()
    return publish(summary, new)


def _replaceable_files(folder: Path, new: Set[str]) -> set[str]:
    """Return the files of earlier results, after checking that no other file is in the way.

    A user's own `controls.csv` is in the way only of results that have one, and so on.
    """
    present = _files_in(folder)
    try:
        listed = read_summary(folder)["files"] if SUMMARY in present else []
    except InputError as error:
        raise InputError(f"{error} It is left alone: move it, or choose another folder.") from None
    present -= _OPTIONAL - {*new, *listed}
    foreign = [name for name in present if name not in listed or (folder / name).is_dir()]
    if os.path.lexists(folder / PARTS) and not (folder / PARTS).is_dir():
        foreign.append(PARTS)
    if foreign:
        raise InputError(
            f"The results would overwrite {folder / min(foreign)}, which wgocp did not write. "
            "Move it, or choose another folder."
        )
    return present


def _files_in(folder: Path) -> set[str]:
    """Return what the folder holds under the names that results have."""
    paths = (*folder.glob("*"), *folder.glob(f"{PARTS}/*"))
    return set(filter(_is_result, (path.relative_to(folder).as_posix() for path in paths)))


def _is_result(name: Any) -> bool:
    names = (SUMMARY, PICTURE, POINTS, FIELDS, *_OPTIONAL)
    return name in names or bool(_PART.fullmatch(str(name)))
