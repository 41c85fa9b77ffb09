"""Compiling forms and expressions through our own cache.

FFCx's cache has several files to an entry, on which processes wait for each other. It does not
survive a killed job or a purge, and it loads a module anew at each use, which leaks. DOLFINx takes
no other, so its `ffcx_jit` is replaced for the length of each call.
"""

import importlib.util
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from mpi4py import MPI

import dolfinx.jit
import ffcx.naming
import numpy.typing as npt
import ufl
from dolfinx import fem

from wgocp.core.cache import FLAGS, cached


def compile_form(form: ufl.Form, comm: MPI.Comm) -> fem.Form:
    """Compile a form on a mesh with communicator `comm`. Collective."""
    with _own_cache(comm):
        return fem.form(form)


def compile_expression(
    expression: ufl.core.expr.Expr, points: npt.NDArray, comm: MPI.Comm
) -> fem.Expression:
    """Compile an expression for evaluation at reference points. Collective."""
    with _own_cache(comm):
        return fem.Expression(expression, points, comm=comm)


@contextmanager
def _own_cache(comm: MPI.Comm) -> Iterator[None]:
    original = dolfinx.jit.ffcx_jit

    def ffcx_jit(_: MPI.Comm, source: Any, form_compiler_options: dict, **__: Any) -> tuple:
        def build(folder: Path) -> Path:
            options = {"cache_dir": folder, "cffi_extra_compile_args": [*FLAGS, "-w"]}
            return Path(original(MPI.COMM_SELF, source, form_compiler_options, options)[1].__file__)

        options = sorted(ffcx.get_options(form_compiler_options).items())
        module = cached(comm, ffcx.naming.compute_signature([source], str(options)), build, _import)
        (name,) = (name for name in dir(module.lib) if name.startswith(("form_", "expression_")))
        return getattr(module.lib, name), module, (None, None)

    dolfinx.jit.ffcx_jit = ffcx_jit
    try:
        yield
    finally:
        dolfinx.jit.ffcx_jit = original


def _import(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(path.name.partition(".")[0], path)
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
