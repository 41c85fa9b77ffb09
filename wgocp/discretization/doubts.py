"""The cases in which a method is known to fall short, which users are warned of."""

import numpy as np

from wgocp.discretization import forms
from wgocp.discretization.corners import Corners
from wgocp.discretization.ridges import STRAIGHT


def doubts(corners: Corners, method: forms.Method, is_control: bool) -> list[str]:
    """Return a warning for each kind of corner at which the method is known to fall short."""
    ridges, found = corners.ridges, []
    weighted = isinstance(method, forms.WeakGalerkin) and method.weight_corners
    if is_control and not weighted and (where := corners.name_worst()):
        found.append(
            f"The state is singular at {where}, and this method converges to a wrong one. "
            "Use WeakGalerkin() with its corner weights."
        )
    if where := corners.name_one((ridges.interfaces > 3) & (ridges.contrast > 0.5)):
        found.append(
            f"Four or more materials meet at {where}. The state can be so singular there that the "
            "error hardly falls on a uniform mesh. Grade the mesh toward it."
        )
    supported = (ridges.supports > 0) & ~ridges.curved
    if not is_control and (where := corners.name_one(supported & (ridges.opening > np.pi + 0.1))):
        found.append(
            f"The plate is simply supported at a re-entrant corner, {where}, so the error falls "
            "very slowly. Grade the mesh toward it."
        )
    rounded = ridges.curved & (ridges.supports > 0) & (abs(ridges.opening - np.pi) > STRAIGHT)
    if isinstance(method, forms.InteriorPenalty) and (where := corners.name_one(rounded)):
        found.append(
            f"The boundary is curved, as at {where}. There the interior penalty method does not "
            "converge to the solution with Δy = 0. Use the weak Galerkin method."
        )
    return found
