"""Compiling forms, expressions and C through a cache that interrupts and other jobs cannot spoil.

FFCx marks a compilation in progress by a `.c` file, on which other processes wait until they time
out. If the compiling process was killed, they do so for ever after. Here a lock, which the
operating system frees when its holder dies, guards a cache of our own. Whoever holds it knows that
any unfinished `.c` file is a leftover.
"""

import ctypes
import fcntl
import hashlib
import os
import shlex
import subprocess
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy.typing as npt
import ufl
from dolfinx import fem

from wgocp.core.errors import InputError
from wgocp.core.parallel import collective, on_root

_FLAGS = ["-O3", "-g0", "-fno-math-errno"]
_LIBRARIES: dict[tuple[Path, int], ctypes.CDLL] = {}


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


def compile_library(source: Path, definitions: dict[str, str], comm: MPI.Comm) -> ctypes.CDLL:
    """Compile a C file with some macros defined, and load it. Collective."""
    key = (source, comm.py2f())
    if key not in _LIBRARIES:
        compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
        macros = [f"-D{name}={value}" for name, value in definitions.items()]
        command = [*compiler, *_FLAGS, "-fopenmp-simd", "-shared", "-fPIC", *macros]
        digest = hashlib.sha256(source.read_bytes() + repr(command).encode()).hexdigest()
        with locked_cache(comm) as cache:
            library = cache / f"{source.stem}_{digest[:32]}.so"
            with collective(comm):
                if not library.exists():  # Nodes may each have a cache of their own.
                    with tempfile.TemporaryDirectory(dir=cache) as folder:
                        subprocess.run([*command, source, "-o", f"{folder}/new.so"], check=True)
                        os.replace(f"{folder}/new.so", library)
                _LIBRARIES[key] = ctypes.CDLL(library)
    return _LIBRARIES[key]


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
    return {"cache_dir": cache, "cffi_extra_compile_args": _FLAGS}
