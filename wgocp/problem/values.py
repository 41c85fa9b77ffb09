"""The kinds of data that a problem accepts."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy.typing as npt
import ufl

type Value = float | Callable[[npt.NDArray], npt.ArrayLike] | ufl.core.expr.Expr
"""A number, a callable of coordinates `x` with shape (3, n), a UFL expression or a function."""

type Coefficient = Value | Mapping[str | int, Any] | npt.ArrayLike
"""A value, a vector or matrix of values, or a table of these by group of cells."""
