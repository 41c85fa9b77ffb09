"""Boundary conditions, each on a part of the boundary.

A part is "all", the name or number of a group of facets, a `Tagged` set, or a condition on
coordinates `x` of shape (3, n), which selects the facets whose vertices all meet it. A condition on
"all" holds wherever no other does. Where two others overlap, the later one holds.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy.typing as npt

from wgocp.problem.shapes import Tagged
from wgocp.problem.values import Value

type Part = str | int | Tagged | Callable[[npt.NDArray], npt.ArrayLike]


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """The state equals `value` on the part `on`."""

    on: Part
    value: Value = 0.0


@dataclass(frozen=True, eq=False)
class Neumann:
    """The outward flux, κ∇y·n, equals `value` on the part `on`. Zero is an insulated wall."""

    on: Part
    value: Value = 0.0


@dataclass(frozen=True, eq=False)
class SimplySupported:
    """A plate's edge `on`, where y = Δy = 0."""

    on: Part


@dataclass(frozen=True, eq=False)
class Clamped:
    """A plate's edge `on`, where y = ∂y/∂n = 0."""

    on: Part


type Condition = Dirichlet | Neumann | SimplySupported | Clamped
