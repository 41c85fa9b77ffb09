"""The extreme eigenvalues of a product BA of symmetric, positive definite operators."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from mpi4py import MPI

from scipy.linalg import eigh_tridiagonal

from wgocp.errors import InputError
from wgocp.solvers.linalg import Array, dot

type Operator = Callable[[Array], Array]

_TOLERANCE = 1e-4  # A bound on the relative error, which is mostly far smaller.
_CHECK_EVERY = 10


class RitzValue(NamedTuple):
    """An estimate of an eigenvalue, and how far from it the nearest one is at most."""

    value: float
    error: float


def extreme_eigenvalues(
    comm: MPI.Comm, a: Operator, b: Operator, start: Array, ends: tuple[int, ...] = (0, -1)
) -> list[float]:
    """Return eigenvalues of BA by the Lanczos method, which stores three vectors. Collective.

    Args:
        comm: The ranks that share the vectors.
        a: Applies A.
        b: Applies B.
        start: A vector that has a part along every eigenvector.
        ends: Which to return: 0 for the smallest and −1 for the largest.

    Raises:
        InputError: If A or B turns out not to be positive definite.
    """
    found: dict[int, float] = {}
    matrices = _tridiagonals(comm, a, b, start)
    while len(found) < len(ends):
        diagonal, beside = next(matrices)
        _require_positive(_ritz_value(diagonal, beside, 0).value)
        for end in set(ends) - set(found):
            value, error = _ritz_value(diagonal, beside, end % len(diagonal))
            if error <= _TOLERANCE * value:
                found[end] = value
    return [found[end] for end in ends]


def _tridiagonals(
    comm: MPI.Comm, a: Operator, b: Operator, start: Array
) -> Iterator[tuple[list[float], list[float]]]:
    """Yield the diagonal of the growing Lanczos matrix, and the entries below it."""
    diagonal: list[float] = []
    beside: list[float] = []
    residual, image, previous = start, b(start), 0 * start
    norm = math.sqrt(_require_positive(dot(comm, residual, image)))
    while True:
        current, direction = residual / norm, image / norm
        residual = a(direction) - norm * previous
        diagonal.append(dot(comm, direction, residual))
        residual, previous = residual - diagonal[-1] * current, current
        image = b(residual)
        square, rounding = dot(comm, residual, image), (1e-12 * diagonal[-1]) ** 2
        _require_positive(square + rounding)
        beside.append(norm := math.sqrt(abs(square)))
        if square <= rounding or len(diagonal) % _CHECK_EVERY == 0:
            yield diagonal, beside


def _ritz_value(diagonal: list[float], beside: list[float], index: int) -> RitzValue:
    values, vectors = eigh_tridiagonal(
        diagonal, beside[:-1], select="i", select_range=(index, index)
    )
    return RitzValue(float(values[0]), abs(beside[-1] * vectors[-1, 0]))


def _require_positive(number: float) -> float:
    if not number > 0:
        raise InputError(
            "The matrix is not positive definite. Raise the interior penalty rho, or make the "
            "extra cost convex."
        )
    return number
