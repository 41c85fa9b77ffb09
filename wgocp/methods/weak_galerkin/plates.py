"""The errors of a plate's deflection, which no second method can check."""

import numpy as np

from wgocp.core.arrays import Array, global_any, max_norm
from wgocp.core.errors import percent
from wgocp.fem.spaces import Spaces
from wgocp.methods.check import LOCAL_TOLERANCE, TOLERANCE
from wgocp.methods.weak_galerkin.corners import Corners
from wgocp.methods.weak_galerkin.ridges import STRAIGHT

_NOTABLE_BEND = 0.02  # In radians. A smaller bend costs less accuracy than any mesh in use.


def about_corners(corners: Corners) -> list[str]:
    """Return a warning for each kind of supported corner at which the error nearly stalls."""
    ridges = corners.ridges
    found = []
    supported = (ridges.dirichlet_facets > 0) & ~ridges.curved
    if where := corners.name_one(supported & (ridges.opening > np.pi + _NOTABLE_BEND)):
        found.append(
            f"The plate is simply supported at a re-entrant corner, {where}, so the error falls "
            "very slowly. Grade the mesh toward it."
        )
    if where := corners.name_one((corners.bends > _NOTABLE_BEND) & (ridges.flux_facets == 0)):
        found.append(
            f"The corner at {where} is very obtuse, so the error nearly stalls under refinement. "
            "If the boundary stands for a curve, put all its vertices on that. Or else grade the "
            "mesh there."
        )
    return found


def about_curved_boundary(corners: Corners) -> list[str]:
    """Return a warning of Babuška's paradox, which the interior penalty method shows."""
    ridges = corners.ridges
    is_bent = abs(ridges.opening - np.pi) > STRAIGHT
    if where := corners.name_one(ridges.curved & (ridges.dirichlet_facets > 0) & is_bent):
        return [
            f"The boundary is curved, as at {where}. There the interior penalty method does not "
            "converge to the solution with Δy = 0. Use the weak Galerkin method."
        ]
    return []


def inaccuracy(spaces: Spaces, y: Array, sensitivity: Array) -> str | None:
    """Say how far off a deflection is, if it is, given its derivative σ ∂y/∂σ. Collective.

    The exact deflection does not depend on the factor σ of the penalty on kinks. The kinks that the
    penalty lets through fall like 1/σ, and the stiffness that it adds grows like σ. Either way,
    that derivative is the error that it causes.
    """
    if not global_any(spaces.comm, y):
        return None
    mean = spaces.root_mean_square(sensitivity) / spaces.root_mean_square(y)
    local = max_norm(spaces.comm, sensitivity) / max_norm(spaces.comm, y)
    if mean <= TOLERANCE and local <= LOCAL_TOLERANCE:
        return None
    caveat = " On these stretched cells it can be several times that." * spaces.is_stretched
    return (
        f"Its deflection is off by an estimated {percent(mean)} in L², and by {percent(local)} of "
        f"its peak at {spaces.name_greatest(abs(sensitivity), spaces.nodes.x)}.{caveat}"
    )
