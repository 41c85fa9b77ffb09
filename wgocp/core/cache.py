"""A cache of compiled code that interrupts, purges and other jobs cannot spoil.

Only rank 0 compiles, in a private folder, and only it opens the cache. It sends the code to the
other ranks, whose nodes thus need neither a compiler nor a shared file system. An entry is one file
with a checksum, published by a rename. So there are no locks, and a damaged entry is made again.
"""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from wgocp.core.arrays import global_any
from wgocp.core.errors import InputError
from wgocp.core.parallel import collective, on_root

FLAGS = ["-O3", "-g0", "-fno-math-errno"]

_SYSTEM = (sysconfig.get_config_var("SOABI"), platform.machine(), platform.libc_ver())
_DIGEST = hashlib.sha256().digest_size
_LOADED: dict[str, Any] = {}


def cached[T](
    comm: MPI.Comm, source: str, build: Callable[[Path], Path], load: Callable[[Path], T]
) -> T:
    """Return a shared library, which each process loads once. Collective.

    Args:
        comm: The ranks that need it.
        source: Tells it from any other library.
        build: Compiles it into an empty folder, and returns its path.
        load: Loads it from a file of that name.

    Raises:
        InputError: If it has to be compiled, and rank 0 has no compiler.
    """
    target = comm.bcast(_target() if comm.rank == 0 else None)
    key = hashlib.sha256(repr((source, target)).encode()).hexdigest()
    if global_any(comm, key not in _LOADED):
        entry = on_root(comm, lambda: _read(key) or _publish(key, build))
        name, _, code = entry.partition(b"\n")
        with collective(comm):
            if key not in _LOADED:
                with _private_folder() as folder:
                    path = Path(folder, name.decode())
                    path.write_bytes(code)
                    _LOADED[key] = load(path)
    return _LOADED[key]


def compile_library(source: Path, definitions: dict[str, str], comm: MPI.Comm) -> ctypes.CDLL:
    """Compile a C file with some macros defined, and load it. Collective."""
    macros = [f"-D{name}={value}" for name, value in definitions.items()]

    def build(folder: Path) -> Path:
        library = folder / f"{source.stem}.so"
        command = [*_compiler(), *FLAGS, "-fopenmp-simd", "-shared", "-fPIC", *macros]
        done = subprocess.run([*command, source, "-o", library], capture_output=True, text=True)
        if done.returncode:
            raise InputError(f"The C compiler {command[0]} fails on {source}. {done.stderr}")
        return library

    return cached(comm, repr((source.read_bytes(), macros)), build, ctypes.CDLL)


def _target() -> tuple:
    """Return what decides, beside its source, where compiled code runs and what it computes."""
    given = f"{sysconfig.get_config_var('CFLAGS')} {os.environ.get('CFLAGS', '')}".split()
    given += [word for word in _compiler() if word.startswith("-m")]
    flags = [*FLAGS, *(word for word in given if "/" not in word)]  # Folders decide neither.
    is_for_this_cpu = any(word.endswith("Host") or "native" in word for word in flags)
    cpu = np.show_config("dicts")["SIMD Extensions"] if is_for_this_cpu else None
    return _SYSTEM, flags, cpu


def _read(key: str) -> bytes | None:
    """Return an entry, which is a file's name, a line end and its content, if that is whole."""
    with suppress(OSError):
        if (folder := _cache_folder()) is not None:
            data = (folder / key).read_bytes()
            if hashlib.sha256(data[_DIGEST:]).digest() == data[:_DIGEST]:
                return data[_DIGEST:]
    return None


def _publish(key: str, build: Callable[[Path], Path]) -> bytes:
    """Make an entry, and keep it if there is room."""
    compiler = _compiler()[0]
    if not shutil.which(compiler):
        raise InputError(
            f"wgocp has to compile code, and finds no C compiler {compiler!r} on the node of rank "
            "0. Load one or set CC. Or else run the problem once, on a coarse mesh, on a node that "
            "has one and shares the folder XDG_CACHE_HOME."
        )
    with _private_folder() as name:
        library = build(Path(name))
        entry = library.name.encode() + b"\n" + library.read_bytes()
    with suppress(OSError):
        if (cache := _cache_folder()) is not None:
            with tempfile.TemporaryDirectory(dir=cache) as name:
                Path(name, key).write_bytes(hashlib.sha256(entry).digest() + entry)
                os.replace(Path(name, key), cache / key)
    return entry


def _compiler() -> list[str]:
    return shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")


def _cache_folder() -> Path | None:
    """Return the user's cache, or a temporary one for a user without a home, as in a container."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "wgocp"
    for folder in (home, Path(tempfile.gettempdir()) / f"wgocp-{os.getuid()}"):
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if folder.stat().st_uid == os.getuid() and os.access(folder, os.W_OK):
                return folder
    return None


def _private_folder() -> tempfile.TemporaryDirectory[str]:
    """Make a folder from which code may be run, which some sites forbid in /tmp."""
    forbidden = os.statvfs(tempfile.gettempdir()).f_flag & getattr(os, "ST_NOEXEC", 0)
    parent = _cache_folder() if forbidden else None
    return tempfile.TemporaryDirectory(prefix="wgocp-", dir=parent, ignore_cleanup_errors=True)
