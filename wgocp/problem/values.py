"""The kinds of data that a problem accepts, and checks on plain numbers."""

import math
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy.typing as npt
import ufl

from wgocp.errors import InputError

type Value = float | Callable[[npt.NDArray], npt.ArrayLike] | ufl.core.expr.Expr
"""A number, a callable of coordinates `x` with shape (3, n), a UFL expression or a function."""

type Coefficient = Value | Mapping[str | int, Any] | npt.ArrayLike
"""A value, a vector or matrix of values, or a table of these by group of cells."""


def positive_number(value: Any, name: str) -> float:
    """Return `value` as a float, or raise `InputError` unless it is finite and above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive, finite number, not {value!r}.")
    return float(value)


def whole_number(value: Any, name: str, least: int) -> int:
    """Return `value` as an int, or raise `InputError` unless it is one and at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
