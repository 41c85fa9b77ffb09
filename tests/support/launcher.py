"""For tests that start their own ranks."""

import re
import shutil
import sys
from pathlib import Path

MPIRUN = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"

# Open MPI frames its banners with dashes. Its other remarks begin [host:pid] or [host][[job,1],0].
_BANNER = r"^-{70,}\n(?:.*\n)*?-{70,}\n"
_REMARK = r"^\[[\w.-]+(?::\d+\]|\]\[\[).*\n"


def from_the_ranks(output):
    """Leave out of a job's output what MPI itself has added."""
    return re.sub(f"{_BANNER}|{_REMARK}", "", output, flags=re.MULTILINE)
