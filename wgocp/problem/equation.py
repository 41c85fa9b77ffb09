"""Linear state equations in divergence form."""

from collections.abc import Callable
from dataclasses import dataclass

import ufl
from ufl.core.expr import Expr

from wgocp.problem.values import Coefficient


@dataclass(frozen=True, eq=False)
class Equation:
    """The state equation −div flux(y) + lower_order(y) = u + source, in UFL.

    Attributes:
        flux: Maps a scalar UFL function to a vector, linearly, with first derivatives at most.
        lower_order: Maps it to a scalar, likewise.
        source: A value, or a table of values by group of cells.
    """

    flux: Callable[[Expr], Expr] = ufl.grad
    lower_order: Callable[[Expr], Expr] | None = None
    source: Coefficient = 0.0


@dataclass(frozen=True, eq=False)
class ConvectionDiffusion:
    """The state equation −div(diffusion ∇y) + convection·∇y + reaction y = u + source.

    Each coefficient may be a table by group of cells, such as `{"steel": 50, "resin": 0.2}`.
    Jumps in the diffusion should follow facets of the mesh, or else they are moved onto some. A
    vector or matrix is a list of values, a UFL expression, or a callable that returns its rows.

    Attributes:
        diffusion: A positive value, or a symmetric positive definite matrix of values.
        convection: A vector of values.
        reaction: A value.
        source: A value.
    """

    diffusion: Coefficient = 1.0
    convection: Coefficient | None = None
    reaction: Coefficient = 0.0
    source: Coefficient = 0.0
