"""Checks on the plain numbers that users give."""

import math
from numbers import Integral, Real
from typing import Any

from wgocp.errors import InputError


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
