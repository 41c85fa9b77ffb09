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

from wgocp.core.checks import one_of
from wgocp.problem.data import Coefficient, Value
from wgocp.problem.shapes import Tagged

STABILIZATIONS = ("auto", "none")


@dataclass(frozen=True, eq=False)
class Equation:
    """The state equation −div flux(y) + lower_order(y) = u + source, written in UFL.

    Both functions may hold first derivatives at most, and may be nonlinear in y and ∇y. The flux
    must be elliptic. With the defaults, the equation is −Δy = u. In time, capacity ∂y/∂t joins its
    left side.

    Attributes:
        flux: A function that maps a scalar UFL expression y to a vector.
        lower_order: A function that maps y to a scalar, or `None` for no such term.
        source: A value, or a dictionary of values by group of cells. It may hold the `State`.
        capacity: For a problem in time, a positive value or such a dictionary. So may this.
        stabilization: As for `ConvectionDiffusion`.

    Example:
        Drift down a potential φ and decay, −div(∇y + y∇φ) + 2y = u::

            Equation(lambda y: ufl.grad(y) + y * ufl.grad(phi), lambda y: 2 * y)
    """

    flux: Callable[[Expr], Expr] = ufl.grad
    lower_order: Callable[[Expr], Expr] | None = None
    source: Coefficient = 0.0
    capacity: Coefficient = 1.0
    stabilization: str = "auto"

    def __post_init__(self) -> None:
        one_of(self.stabilization, "stabilization", STABILIZATIONS)


@dataclass(frozen=True, eq=False)
class ConvectionDiffusion:
    """The state equation −div(κ∇y) + b·∇y + cy = u + f, given by its coefficients.

    In time, capacity ∂y/∂t joins its left side. Each coefficient may be a dictionary by group of
    cells, such as `{"steel": 50, "resin": 0.2}`. A vector or matrix is a list of values, a UFL
    expression of that shape, or a callable that returns one row for each component.

    Any coefficient may hold the `State`. Let the mesh follow each jump of κ from place to place:
    one that runs through cells costs an order of convergence, and draws an `AccuracyWarning`.

    Attributes:
        diffusion: κ, a positive value or a symmetric positive definite matrix of values.
        convection: b, a vector of values, or `None` for no convection.
        reaction: c, a value.
        source: f, a value.
        capacity: For a problem in time, a positive value. A peak in it is a latent heat.
        stabilization: With "auto", the equation is upwinded along the streamlines in the cells in
            which convection outweighs diffusion. With "none", it never is.
    """

    diffusion: Coefficient = 1.0
    convection: Coefficient | None = None
    reaction: Coefficient = 0.0
    source: Coefficient = 0.0
    capacity: Coefficient = 1.0
    stabilization: str = "auto"

    def __post_init__(self) -> None:
        one_of(self.stabilization, "stabilization", STABILIZATIONS)


type Part = str | int | Tagged | Callable[[npt.NDArray], npt.ArrayLike]


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """The condition y = value on a part of the boundary.

    Attributes:
        on: The part. It is "all", the name or number of a group of facets, a `Tagged` set, or a
            callable of coordinates `x` with shape (3, n), which selects the facets at all of whose
            vertices it is true. A condition on "all" holds wherever no other does.
        value: The value of the state there.
    """

    on: Part
    value: Value = 0.0


@dataclass(frozen=True, eq=False)
class Neumann:
    """The condition κ∇y·n = value on a part of the boundary, with the outward normal n.

    For an `Equation`, the left side is flux(y)·n.

    Attributes:
        on: The part, as for `Dirichlet`.
        value: The flux. A positive one heats, and zero is an insulated wall. It may hold the
            `State`, as it does for radiation.
    """

    on: Part
    value: Value = 0.0


@dataclass(frozen=True, eq=False)
class Robin:
    """The condition κ∇y·n = transfer (ambient − y) + flux on a part of the boundary.

    It describes a wall that exchanges heat with its surroundings.

    Attributes:
        on: The part, as for `Dirichlet`.
        transfer: The heat transfer coefficient, a value that is nowhere negative. It may hold the
            `State`, as it does for free convection.
        ambient: The state of the surroundings, a value.
        flux: A further flux, as for `Neumann`. It may hold the `State`.
    """

    on: Part
    transfer: Value
    ambient: Value = 0.0
    flux: Value = 0.0


@dataclass(frozen=True, eq=False)
class SimplySupported:
    """The condition y = Δy = 0 on the edge of a plate. It holds wherever no other is given.

    Attributes:
        on: The part of the boundary, as for `Dirichlet`.
    """

    on: Part


@dataclass(frozen=True, eq=False)
class Clamped:
    """The condition y = ∂y/∂n = 0 on the edge of a plate.

    Attributes:
        on: The part of the boundary, as for `Dirichlet`.
    """

    on: Part


type Condition = Dirichlet | Neumann | Robin | SimplySupported | Clamped
