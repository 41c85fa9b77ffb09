"""The weak Galerkin and interior penalty forms, in UFL.

Both methods use continuous P2, whose gradient jumps across facets. An energy here is a functional
½ a(y, y), from which UFL derives the gradient and the Hessian.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import ufl
from ufl import avg, dot, dS, dx, grad, inner, jump
from ufl.core.expr import Expr

from wgocp.checks import positive_number
from wgocp.problem.equation import Equation


@dataclass(frozen=True)
class WeakGalerkin:
    """The C0 weak Galerkin method: a(y, y) = ‖Δ_w y‖² + σ Σ h⁻¹ ‖[∇y·n]‖².

    Attributes:
        sigma: The factor σ of the stabiliser. Any positive value is stable.
        weight_corners: Whether to weaken the stabiliser near corners where the state is not in H².
            Without that, the method converges to a wrong state on such domains.
        weight_obtuse: Whether to do so at very obtuse corners even for −Δ on a convex domain, where
            the form is otherwise exactly the published one. The error stalls without it.
    """

    sigma: float = 0.25
    weight_corners: bool = True
    weight_obtuse: bool = False

    def __post_init__(self) -> None:
        positive_number(self.sigma, "sigma")


@dataclass(frozen=True)
class InteriorPenalty:
    """The C0 interior penalty method, for −Δy = u with y = 0 on the boundary, and for plates.

    Attributes:
        rho: The penalty ρ, which must be large enough for the mesh.
    """

    rho: float = 100.0

    def __post_init__(self) -> None:
        positive_number(self.rho, "rho")


type Method = WeakGalerkin | InteriorPenalty


class Wall(NamedTuple):
    """A part of the boundary where the outward flux is given."""

    ds: ufl.Measure
    flux: Expr


def weak_operator(equation: Equation, y: Expr, q: Expr, ds_open: ufl.Measure) -> ufl.Form:
    """Return (L_w y, q) for q in DG0: the flux into each cell, averaged across its facets.

    For −Δ this is minus the weak Laplacian. `ds_open` is the boundary less its walls.
    """
    n = ufl.FacetNormal(ufl.domain.extract_unique_domain(q))
    flux = equation.flux(y)
    form = -dot(avg(flux), jump(q, n)) * dS - dot(flux, n) * q * ds_open
    if equation.lower_order is not None:
        form += equation.lower_order(y) * q * dx
    return form


def stabilizer(equation: Equation, y: Expr, sigma: Expr, walls: Sequence[Wall]) -> ufl.Form:
    """Return the energy of the jumps in the normal flux. The factor `sigma` may vary."""
    n, h = _normal_and_size(y)
    flux = equation.flux(y)
    energy = avg(sigma) / h("+") * jump(flux, n) ** 2 / 2 * dS
    for wall in walls:  # Half of the jump between the state and its mirror image.
        energy += sigma / h * (dot(flux, n) - wall.flux) ** 2 * wall.ds
    return energy


def interior_penalty(y: Expr, rho: Expr, clamped: Sequence[Wall]) -> ufl.Form:
    """Return the energy of the C0 interior penalty method."""
    n, h = _normal_and_size(y)
    hessian = grad(grad(y))
    bending, kink, slope = dot(hessian * n, n), jump(grad(y), n), dot(grad(y), n)
    energy = inner(hessian, hessian) / 2 * dx
    energy += (rho / h("+") * kink**2 / 2 - avg(bending) * kink) * dS
    for wall in clamped:
        energy += (rho / h * slope**2 / 2 - bending * slope) * wall.ds
    return energy


def _normal_and_size(y: Expr) -> tuple[Expr, Expr]:
    """Return the facet normal, and h = |e|^(1/(d−1)) for a facet e."""
    mesh = ufl.domain.extract_unique_domain(y)
    area = ufl.FacetArea(mesh)
    return ufl.FacetNormal(mesh), area if mesh.topological_dimension == 2 else ufl.sqrt(area)
