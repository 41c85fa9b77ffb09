"""The errors and the warning of wgocp. Each is raised on every rank of the communicator."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


class InputError(ValueError):
    """The problem, a mesh, a file or an option is not valid. The message names the cause."""


class InfeasibleError(InputError):
    """No state satisfies the bounds on the state and on the control together."""

    _miss: float | None = None  # By how much each state passes a bound at least, if that is known.


class NotConvexError(InputError):
    """A cost that should be convex is not."""


class ConvergenceError(RuntimeError):
    """The solver stopped before the optimality conditions held.

    Attributes:
        solution: The last iterate as a `Solution`, whose `converged` is false.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class AccuracyWarning(UserWarning):
    """The result may lie far from the exact solution. The message names the place."""


class LinearSolveError(RuntimeError):
    """A linear solver broke down or ran out of iterations. Users get a `ConvergenceError`."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning that points at the user's line."""
    warnings.warn(message, category, skip_file_prefixes=(f"{Path(__file__).parents[1]}{os.sep}",))


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Report a failure of the file system as an `InputError` that names `path`."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write to {path}: {error.strerror or error}.") from None


def percent(share: float) -> str:
    """Write a relative error. One of over 100% has no digits."""
    if share < 0.001:
        return f"{100 * share:.2g}%"
    return f"{share:.1%}" if share < 0.1 else f"{share:.0%}" if share <= 1 else "over 100%"
