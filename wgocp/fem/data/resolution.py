"""Coefficients that the mesh does not resolve. No method can make up for these."""

import numpy as np

from wgocp.core.arrays import Array, Mask, global_any
from wgocp.fem.operator import Operator
from wgocp.fem.spaces import Spaces

_NOTABLE_MISFIT = 0.1  # A diffusion that strays this far from its fit in a cell jumps there.


def unresolved_coefficients(
    spaces: Spaces, fit: Operator, sampled: Operator, linearised: bool, upwinded: Array | float
) -> list[str]:
    """Return a warning for each coefficient that varies or acts within a cell. Collective.

    Args:
        spaces: The spaces.
        fit: The coefficients as a polynomial in each cell.
        sampled: The same at other points.
        linearised: Whether they stand for a nonlinear equation.
        upwinded: The part of their velocity that upwinding takes care of.
    """
    owned = slice(spaces.owned_cells)
    found = []
    midpoints = spaces.midpoints[owned]
    if fit.diffusion.shape[1] > 1:
        basis = fit.sampling.basis(sampled.sampling.points)
        fitted = np.einsum("pn,cn...->cp...", basis, fit.diffusion[owned, :-1])
        values = sampled.diffusion
        if values.shape[1] > 1:
            values = values[owned, :-1]
        axes = tuple(range(1, fitted.ndim))
        jumps = abs(fitted - values).max(axes) > _NOTABLE_MISFIT * abs(values).max(axes)
        if where := spaces.name_one(midpoints[jumps]):
            found.append(
                f"The diffusion jumps inside cells, as at {where}, so the error falls only like "
                "the mesh size. Let the mesh follow the jump."
            )
    names = ["convection", "reaction"]
    if linearised:
        names = [
            "convection, or the flux's change with y,",
            "reaction, or the source's change with y,",
        ]
    for name, outweighs in zip(names, _outweighing(spaces, fit, upwinded), strict=True):
        if where := spaces.name_one(midpoints[outweighs]):
            found.append(
                f"The {name} outweighs the diffusion across a cell, as at {where}. Layers of the "
                "state may be thinner than the cells. Refine the mesh."
            )
    return found


def has_thin_layers(spaces: Spaces, operator: Operator) -> bool:
    """Tell whether convection or reaction outweighs the diffusion across any cell. Collective."""
    return global_any(spaces.comm, _outweighing(spaces, operator, 0.0))


def _outweighing(spaces: Spaces, operator: Operator, upwinded: Array | float) -> list[Mask]:
    """Mark the owned cells in which each of those two does."""
    owned = slice(spaces.owned_cells)
    sizes = spaces.sizes[owned]
    speed = np.linalg.norm(operator.velocity - upwinded, axis=1)[owned]
    decay = abs(operator.reaction[owned, -1])
    diffusion = operator.principal_diffusions()[owned, 0]
    return [speed * sizes > diffusion, decay * sizes**2 > diffusion]
