"""Checks on the plain numbers and lists that users give."""

import math
import reprlib
from numbers import Integral, Real
from typing import Any

import numpy as np
import numpy.typing as npt

from wgocp.core.errors import InputError


def is_number(value: Any) -> bool:
    """Tell whether `value` is a real number, which may be infinite."""
    return isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)


def is_list(value: Any) -> bool:
    """Tell whether `value` is a list, a tuple, or an array that has an axis."""
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def for_each_step(value: Any, name: str, steps: int) -> list[Any]:
    """Repeat a single value, or raise `InputError` unless a list has an entry for each step."""
    if not is_list(value):
        return [value] * steps
    if len(value) != steps:
        raise InputError(f"{name} lists {len(value)} values, for {steps} steps.")
    return list(value)


def positive_number(value: Any, name: str) -> float:
    """Return `value` as a float, or raise `InputError` unless it is finite and above zero."""
    if not (is_number(value) and 0 < float(value) < math.inf):
        raise InputError(f"{name} must be a positive, finite number, not {value!r}.")
    return float(value)


def whole_number(value: Any, name: str, least: int) -> int:
    """Return `value` as an int, or raise `InputError` unless it is one and at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def finite_array(value: Any, name: str, shape: tuple[int | None, ...], example: str) -> npt.NDArray:
    """Return `value` as finite floats of a shape, where `None` is any length, or raise."""
    try:
        array = np.asarray(value)
    except ValueError:  # The rows differ in length.
        array = np.asarray(None)
    fits = array.ndim == len(shape) and all(
        wanted in (None, length) for wanted, length in zip(shape, array.shape, strict=True)
    )
    if not fits or array.dtype.kind not in "iuf":
        raise InputError(f"{name} must be numbers as in {example}, not {reprlib.repr(value)}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, not {reprlib.repr(value)}.")
    return array.astype(np.float64)


def one_of(value: Any, name: str, choices: tuple[str, ...]) -> str:
    """Return `value`, or raise `InputError` unless it is among the choices."""
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
    return value
