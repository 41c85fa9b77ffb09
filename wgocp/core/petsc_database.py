"""Setting PETSc options for the length of a solve."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc


@contextmanager
def petsc_database(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Put options into PETSc's database for a while, and then restore what was there."""
    database = PETSc.Options(prefix or None)
    before = {name: database.getString(name, "") for name in options if database.hasName(name)}
    for name, value in options.items():
        database[name] = value
    try:
        yield
    finally:
        for name in options:
            del database[name]
        for name, value in before.items():
            database[name] = value or None
