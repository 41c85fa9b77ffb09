"""For tests that start their own ranks."""

import re
import shutil
import sys
from pathlib import Path

MPIRUN = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"

# Open MPI frames its banners with dashes, and begins its other remarks with [host][[job,1],rank].
_LAUNCHERS_OWN = re.compile(
    r"^-{70,}\n(?:.*\n)*?-{70,}\n|^\[[^\]\n]+\] ?\[\[\d+,.*\n", re.MULTILINE
)


def from_the_ranks(output):
    """Leave out of a job's output what MPI itself has added."""
    return _LAUNCHERS_OWN.sub("", output)
