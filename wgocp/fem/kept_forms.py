"""Forms that are assembled again and again, with new coefficients each time.

Building a form and finding its compiled code takes milliseconds, which is far longer than
assembling it on a small mesh. So each is built once, on copies that later take the new values.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from wgocp.core.jit import compile_form

type Datum = fem.Function | fem.Constant | None


class KeptForms:
    """Compiled forms by name, and by the kinds of their data. All is collective."""

    def __init__(self, comm: MPI.Comm, keeps: bool) -> None:
        """Without `keeps`, each form is built anew, which spares the memory of the copies."""
        self._comm = comm
        self.keeps = keeps
        self._kept: dict[tuple, tuple[fem.Form, list[Datum]]] = {}

    def __call__(self, name: str, build: Callable[..., ufl.Form], *data: Datum) -> fem.Form:
        """Return the form that `build` makes of some data. It holds until the name's next use."""
        if not self.keeps:
            return compile_form(build(*data), self._comm)
        key = (name, *map(_kind, data))
        if key not in self._kept:
            copies = list(map(_copy, data))
            self._kept[key] = compile_form(build(*copies), self._comm), copies
        form, copies = self._kept[key]
        for own, given in zip(copies, data, strict=True):
            copy_values(given, own)
        return form


def copy_values(source: Datum, target: Datum) -> None:
    """Give a function or a constant the values of another."""
    if isinstance(target, fem.Function) and isinstance(source, fem.Function):
        target.x.array[:] = source.x.array
    elif isinstance(target, fem.Constant) and isinstance(source, fem.Constant):
        target.value = source.value


def _kind(datum: Datum) -> object:
    if isinstance(datum, fem.Function):
        return datum.ufl_element()
    return None if datum is None else datum.ufl_shape


def _copy(datum: Datum) -> Datum:
    if isinstance(datum, fem.Constant):
        return fem.Constant(datum.ufl_domain(), np.array(datum.value))
    return None if datum is None else datum.copy()
