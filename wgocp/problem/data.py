"""The data that users give: values, coefficients and coordinates."""

import reprlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl

from wgocp.core.errors import InputError

type Value = float | Callable[[npt.NDArray], npt.ArrayLike] | ufl.core.expr.Expr
"""A number, a callable of coordinates `x` with shape (3, n), a UFL expression or a function.

A function may live on another mesh.
"""

type Coefficient = Value | Mapping[str | int, Any] | npt.ArrayLike
"""A value, a vector or matrix of values, or a table of these by group of cells."""


class Uncovered(Exception):
    """A callable value has no data at a place. The message names that, and the data."""


def as_reals(given: Any, name: str) -> npt.NDArray:
    """Return a copy as an array of floats. Text, complex numbers and ragged rows are refused."""
    try:
        array = np.asarray(given)
    except ValueError:
        raise InputError(f"{name} must have rows of equal length.") from None
    if array.dtype.kind not in "biuf":
        kind = "complex numbers" if array.dtype.kind == "c" else reprlib.repr(given)
        raise InputError(f"{name} must be made of real numbers, not {kind}.")
    return array.astype(float)


def as_vector(given: Any, name: str, sizes: tuple[int, ...]) -> npt.NDArray:
    """Return a read-only vector of finite floats, whose length is one of `sizes`."""
    vector = as_reals(given, name)
    if vector.ndim != 1 or len(vector) not in sizes or not np.isfinite(vector).all():
        count = " or ".join(map(str, sizes))
        raise InputError(f"{name} must be {count} finite numbers, not {reprlib.repr(given)}.")
    vector.flags.writeable = False
    return vector


def as_points(
    given: Any, name: str, least: int = 0, sizes: tuple[int, ...] = (2, 3)
) -> npt.NDArray:
    """Return at least `least` finite points, read-only and one to a row. One may be given bare."""
    points = as_reals(given, name)
    points = points.reshape(0, sizes[-1]) if points.shape[:1] == (0,) else np.atleast_2d(points)
    if points.ndim != 2 or points.shape[1] not in sizes:
        count = " or ".join(map(str, sizes))
        raise InputError(
            f"{name} must be rows of {count} coordinates, not an array of shape {points.shape}."
        )
    if len(points) < least:
        raise InputError(f"{name} must number at least {least}, not {len(points)}.")
    if not np.isfinite(points).all():
        row = np.isfinite(points).all(axis=1).argmin()
        raise InputError(
            f"{name} must be finite, but number {row + 1} is {format_point(points[row])}."
        )
    points.flags.writeable = False
    return points


def check_name(name: Any, owner: str) -> None:
    """Refuse a name that is no text, or is blank."""
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"A {owner}'s name is a text that is not blank, not {name!r}.")


def format_point(point: npt.NDArray) -> str:
    """Write a point with enough digits to show that it lies just outside a boundary."""
    return f"({', '.join(f'{coordinate:.15g}' for coordinate in point)})"
