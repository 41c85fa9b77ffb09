"""The choices that a user can make about the solver."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from wgocp.checks import whole_number
from wgocp.errors import InputError

OPTIMIZERS = ("auto", "tron", "gpcg", "bnls", "bntr", "bntl", "bncg", "blmvm", "bqnls")
PRECONDITIONERS = ("auto", "multigrid", "direct", "schwarz", "two-level-schwarz")


@dataclass(frozen=True)
class Schwarz:
    """Symmetric additive Schwarz, with exact solves on geometric subdomains.

    Attributes:
        subdomains: Their number, which may be below or above the number of ranks.
        overlap: The layers of cells by which each is widened.
        two_level: Whether to add a coarse space.
        closed: Whether a subdomain keeps the unknowns on its inner boundary.
    """

    subdomains: int = 4
    overlap: int = 2
    two_level: bool = False
    closed: bool = False

    def __post_init__(self) -> None:
        whole_number(self.subdomains, "subdomains", 1)
        whole_number(self.overlap, "overlap", 0 if self.closed else 1)


def one_of(value: Any, name: str, choices: tuple[str, ...]) -> str:
    """Return `value`, or raise `InputError` unless it is among the choices."""
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
    return value


def as_preconditioner(choice: str | Schwarz) -> str | Schwarz:
    """Check the choice of a preconditioner, and spell out the names of the Schwarz methods."""
    if isinstance(choice, Schwarz) or "schwarz" not in one_of(
        choice, "preconditioner", PRECONDITIONERS
    ):
        return choice
    return Schwarz(two_level=choice != "schwarz")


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
