"""State equations in divergence form, and their boundary conditions.

A part of the boundary is "all", the name or number of a group of facets, a `Tagged` set, or a
condition on coordinates `x` of shape (3, n), which selects the facets whose vertices all meet it. A
condition on "all" holds wherever no other does. Where two others overlap, the later one holds.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy.typing as npt
import ufl
from ufl.core.expr import Expr

from wgocp.problem.data import Coefficient, Value
from wgocp.problem.shapes import Tagged


@dataclass(frozen=True, eq=False)
class Equation:
    """The state equation −div flux(y) + lower_order(y) = u + source, in UFL.

    Attributes:
        flux: Maps a scalar UFL function to a vector, with first derivatives at most.
        lower_order: Maps it to a scalar, likewise.
        source: A value, or a table of values by group of cells. It may hold the `State`.
        capacity: For a problem in time, the positive factor of ∂y/∂t: a value, or such a table.
    """

    flux: Callable[[Expr], Expr] = ufl.grad
    lower_order: Callable[[Expr], Expr] | None = None
    source: Coefficient = 0.0
    capacity: Coefficient = 1.0


@dataclass(frozen=True, eq=False)
class ConvectionDiffusion:
    """The state equation −div(diffusion ∇y) + convection·∇y + reaction y = u + source.

    Each coefficient may be a table by group of cells, such as `{"steel": 50, "resin": 0.2}`.
    Jumps in the diffusion should follow facets of the mesh, or else they are moved onto some. A
    vector or matrix is a list of values, a UFL expression, or a callable that returns its rows.

    Attributes:
        diffusion: A positive value, or a symmetric positive definite matrix of values. It may hold
            the `State`.
        convection: A vector of values.
        reaction: A value.
        source: A value, which may hold the `State`.
        capacity: For a problem in time, the positive factor of ∂y/∂t.
    """

    diffusion: Coefficient = 1.0
    convection: Coefficient | None = None
    reaction: Coefficient = 0.0
    source: Coefficient = 0.0
    capacity: Coefficient = 1.0


type Part = str | int | Tagged | Callable[[npt.NDArray], npt.ArrayLike]


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """The state equals `value` on the part `on`."""

    on: Part
    value: Value = 0.0


@dataclass(frozen=True, eq=False)
class Neumann:
    """The outward flux, κ∇y·n, equals `value` on the part `on`. Zero is an insulated wall.

    The value may hold the `State`.
    """

    on: Part
    value: Value = 0.0


@dataclass(frozen=True, eq=False)
class Robin:
    """The part `on` exchanges heat with its surroundings: κ∇y·n = transfer (ambient − y) + flux.

    Attributes:
        on: The part.
        transfer: A value that is nowhere negative, such as a heat transfer coefficient.
        ambient: A value.
        flux: A value, as for `Neumann`.
    """

    on: Part
    transfer: Value
    ambient: Value = 0.0
    flux: Value = 0.0


@dataclass(frozen=True, eq=False)
class SimplySupported:
    """A plate's edge `on`, where y = Δy = 0."""

    on: Part


@dataclass(frozen=True, eq=False)
class Clamped:
    """A plate's edge `on`, where y = ∂y/∂n = 0."""

    on: Part


type Condition = Dirichlet | Neumann | Robin | SimplySupported | Clamped
