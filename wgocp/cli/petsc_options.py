"""PETSc options from the command line."""

import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise

from mpi4py import MPI

from petsc4py import PETSc

from wgocp.core.errors import InputError, warn

_OUT_OF_MEMORY = 55
_READ_AT_EXIT = ("-options_left", "-options_view", "-log_view")


@contextmanager
def petsc_options(words: Sequence[str], comm: MPI.Comm) -> Iterator[None]:
    """Set options, blame them for what PETSc refuses, and warn of those never used. Collective."""
    for before, word in pairwise(["", *words]):
        if not (_is_name(word) or _is_name(before)):
            raise InputError(f"{word!r} is not a PETSc option, nor the value of one.")
    try:
        PETSc.Options().insertString(" ".join(f'"{w}"' if " " in w else w for w in words))
        if PETSc.Options().hasName("log_view"):  # PETSc looks for it only as it starts and ends.
            PETSc.Log.begin()
        yield
    except PETSc.Error as error:
        if not words or error.ierr == _OUT_OF_MEMORY:
            raise
        raise InputError(f"PETSc fails with {shlex.join(words)}. {_cause(error)}.") from None

    names = [word for word in words if _is_name(word) and not word.startswith(_READ_AT_EXIT)]
    used = comm.allreduce([name for name in names if PETSc.Options().used(name[1:])])
    # Asking for an option marks it as used, which keeps PETSc from repeating the warning.
    if unused := [name for name in names if name not in used and PETSc.Options().hasName(name)]:
        warn(f"These PETSc options were never used: {' '.join(unused)}", UserWarning)


def _cause(error: BaseException) -> str:
    """Return what PETSc says of the first error in a chain, without its call stack."""
    while isinstance(earlier := error.__cause__ or error.__context__, PETSc.Error):
        error = earlier
    lines = [re.sub(r"^\[\d+\] *", "", line).rstrip(".") for line in str(error).splitlines()]
    causes = [line for line in lines[1:] if not re.search(r"\) at .*:\d+$", line)]
    return ". ".join(causes or lines[:1])


def _is_name(word: str) -> bool:
    """Tell the name of an option from a value, which may be a negative number."""
    return bool(re.match(r"--?(?!inf$|infinity$)[a-z]", word, re.IGNORECASE))
