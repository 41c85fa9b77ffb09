"""The two forms of the weak Galerkin method, in UFL.

The method minimises ½ β ‖L_w y − f‖² plus the stabiliser and the tracking terms, over continuous
states. Both forms have integrals `dS`, so on several ranks the mesh needs ghost cells.
"""

import ufl
from ufl.core.expr import Expr

from wgocp.methods.weak_galerkin import forms
from wgocp.problem.pde import Equation

__all__ = ["stabilizer", "weak_operator"]


def weak_operator(equation: Equation, y: Expr, q: Expr, ds: ufl.Measure = ufl.ds) -> ufl.Form:
    """Return (L_w y, q), where L y = −div F(y) + G(y) has the flux averaged across each facet.

    For `Equation()`, L_w is minus the weak Laplacian.

    Args:
        equation: Has the flux F and the terms G of lower order. Its source has no part here.
        y: A continuous function or trial function.
        q: A discontinuous function or test function, of two degrees less.
        ds: The Dirichlet part of the boundary. The rest counts as insulated.

    Returns:
        The form ∫ F(y)·∇q + ∫ G(y) q − Σ ∫ {F(y)}·[q n] − ∫ F(y)·n q ds.
    """
    return forms.weak_operator(equation, y, q, ds)


def stabilizer(equation: Equation, y: Expr, sigma: Expr | float) -> ufl.Form:
    """Return the energy ½ Σ ∫ {σ} h⁻¹ [F(y)·n]² of the jumps of the flux on the interior facets.

    There h is the length of an edge in 2D, and the root of the area of a face in 3D.

    Args:
        equation: Has the flux F.
        y: A continuous function.
        sigma: The factor σ, which may jump between cells.

    Returns:
        A functional, whose derivatives are the paper's bilinear form.
    """
    return forms.stabilizer(equation, y, ufl.as_ufl(sigma))
