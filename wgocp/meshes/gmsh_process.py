"""Running Gmsh in a separate process.

Gmsh has global options and one current model, takes over signals, prints, and can crash on a
damaged file. In a process of its own it touches nothing of the user's, their own Gmsh included.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from wgocp.core.errors import InputError

_WORKER = Path(__file__).with_name("gmsh_worker.py")


def run_gmsh(
    task: str, *arguments: Any, seconds: float, files: Mapping[str, bytes] | None = None
) -> Any:
    """Call a function of `gmsh_worker` in an empty folder, and return its result. Not collective.

    Args:
        task: The name of the function.
        *arguments: What it takes after the Gmsh module.
        seconds: After how long Gmsh is taken to be stuck.
        files: The contents of files to put in the folder, by name.

    Raises:
        InputError: If Gmsh is not installed, fails, crashes or runs out of time.
    """
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    with tempfile.TemporaryDirectory(prefix="wgocp-") as name:
        folder = Path(name)
        for file, content in {"task": pickle.dumps((task, arguments)), **(files or {})}.items():
            (folder / file).write_bytes(content)
        try:
            subprocess.run(
                [sys.executable, "-P", _WORKER],
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=seconds,
                check=True,
            )
        except subprocess.TimeoutExpired:
            raise InputError(f"Gmsh did not finish within {seconds:.0f} seconds.") from None
        except subprocess.CalledProcessError as error:
            raise InputError(f"Gmsh crashed, with status {error.returncode}.") from None
        result = pickle.loads((folder / "result").read_bytes())
    if isinstance(result, ImportError):
        raise InputError(
            "Gmsh is needed for .msh and STEP files, polygons and discs, and does not load "
            f"({result}). Get it with `pip install gmsh` or `conda install -c conda-forge "
            "python-gmsh`. On Debian and Ubuntu the pip package also needs `apt install "
            "libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1`."
        )
    if isinstance(result, Exception):
        raise InputError(f"Gmsh reports: {str(result).rstrip('.')}.")
    return result
