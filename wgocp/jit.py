"""Compiling forms and expressions through a cache that interrupts and other jobs cannot spoil.

FFCx marks a compilation in progress by a `.c` file, on which other processes wait until they time
out. If the compiling process was killed, they do so for ever after. Here a lock, which the
operating system frees when its holder dies, guards a cache of our own. Whoever holds it knows that
any unfinished `.c` file is a leftover.
"""

import fcntl
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy.typing as npt
import ufl
from dolfinx import fem

from wgocp.errors import InputError
from wgocp.parallel import on_root


def compile_form(form: ufl.Form, comm: MPI.Comm) -> fem.Form:
    """Compile a form on a mesh with communicator `comm`. Collective."""
    with locked_cache(comm) as cache:
        return fem.form(form, jit_options=_options(cache))


def compile_expression(
    expression: ufl.core.expr.Expr, points: npt.NDArray, comm: MPI.Comm
) -> fem.Expression:
    """Compile an expression for evaluation at reference points. Collective."""
    with locked_cache(comm) as cache:
        return fem.Expression(expression, points, comm=comm, jit_options=_options(cache))


@contextmanager
def locked_cache(comm: MPI.Comm) -> Iterator[Path]:
    """Hold the cache folder for this job, cleared of unfinished compilations. Collective."""
    with ExitStack() as stack:

        def acquire() -> Path:
            cache = _cache_folder()
            lock = stack.enter_context((cache / "lock").open("w"))
            try:
                fcntl.flock(lock, fcntl.LOCK_EX)
            except OSError:  # Some cluster file systems have no locks; FFCx's own waiting remains.
                return cache
            names = set(os.listdir(cache))
            for name in names:
                if name.endswith(".c") and f"{name}.cached" not in names:
                    (cache / name).unlink()
            return cache

        yield on_root(comm, acquire)


def _cache_folder() -> Path:
    """Return the user's cache, or a temporary one for a user without a home, as in a container."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "wgocp"
    for folder in (home, Path(tempfile.gettempdir()) / f"wgocp-{os.getuid()}"):
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if folder.stat().st_uid == os.getuid() and os.access(folder, os.W_OK):
                return folder
    raise InputError(f"Cannot write compiled forms to {home}. Set XDG_CACHE_HOME to a folder.")


def _options(cache: Path) -> dict[str, Any]:
    return {"cache_dir": cache, "cffi_extra_compile_args": ["-O3", "-g0", "-fno-math-errno"]}
