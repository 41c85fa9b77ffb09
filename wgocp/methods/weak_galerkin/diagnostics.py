"""The cases in which a method is known to fall short, which users are warned of."""

from mpi4py import MPI

import numpy as np

from wgocp.core.arrays import Array, global_sum
from wgocp.fem.coefficients import locate
from wgocp.fem.operator import Operator
from wgocp.fem.spaces import Spaces
from wgocp.methods.weak_galerkin.corners import Corners
from wgocp.methods.weak_galerkin.materials import Materials
from wgocp.methods.weak_galerkin.ridges import STRAIGHT

_NOTABLE_JUMP = 0.3  # A smaller relative change of the diffusion in a cell may be a smooth one.
_NOTABLE_BEND = 0.02  # In radians. A smaller bend costs less accuracy than any mesh in use.


def about_coefficients(spaces: Spaces, operator: Operator, materials: Materials) -> list[str]:
    """Return a warning for each coefficient that the mesh does not resolve. Collective."""
    owned, found = slice(spaces.owned_cells), []
    if where := locate(spaces, spaces.midpoints[materials.flattened > _NOTABLE_JUMP]):
        found.append(
            f"The diffusion jumps inside cells, as at {where}. Such cells get its value at their "
            "midpoint, and the error falls only like the mesh size. Let the mesh follow the jump."
        )
    speed = sum(np.linalg.norm(v[owned, -1], axis=1) for v in (operator.convection, operator.drift))
    decay = abs(operator.reaction[owned, -1])
    if spaces.comm.allreduce(np.any(speed) or np.any(decay), op=MPI.LOR):
        sizes = spaces.sizes[owned]
        diffusion = np.linalg.eigvalsh(materials.diffusion[owned])[:, 0]
        for name, rival in [("convection", speed * sizes), ("reaction", decay * sizes**2)]:
            if where := locate(spaces, spaces.midpoints[owned][rival > diffusion]):
                found.append(
                    f"The {name} outweighs the diffusion across a cell, as at {where}. Layers of "
                    "the state may be thinner than the cells. Refine the mesh."
                )
    return found


def about_weights(spaces: Spaces, weights: Array) -> list[str]:
    """Return a warning if the corner weights leave little of the stabiliser. Collective."""
    weak = weights < 0.1
    if global_sum(spaces.comm, spaces.volumes[weak]) < global_sum(spaces.comm, spaces.volumes) / 2:
        return []
    where = locate(spaces, spaces.midpoints[: spaces.owned_cells][weak])
    return [
        f"Singular corners crowd most of the domain, as at {where}, so the state may be far off. "
        "Refine the mesh between them, or smooth a diffusion that changes from cell to cell."
    ]


def about_corners(corners: Corners, is_control: bool, weighted: bool) -> list[str]:
    """Return a warning for each kind of corner at which the method is known to fall short."""
    ridges, found = corners.ridges, []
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
    supported = (ridges.dirichlet_facets > 0) & ~ridges.curved
    if not is_control and (
        where := corners.name_one(supported & (ridges.opening > np.pi + _NOTABLE_BEND))
    ):
        found.append(
            f"The plate is simply supported at a re-entrant corner, {where}, so the error falls "
            "very slowly. Grade the mesh toward it."
        )
    obtuse = (corners.bends > _NOTABLE_BEND) & (is_control | (ridges.flux_facets == 0))
    if where := corners.name_one(obtuse):
        remedy = "use WeakGalerkin(weight_obtuse=True)" if is_control else "grade the mesh there"
        found.append(
            f"The corner at {where} is very obtuse, so the error nearly stalls under refinement. "
            f"If the boundary stands for a curve, put all its vertices on that. Or else {remedy}."
        )
    return found


def about_curved_boundary(corners: Corners) -> list[str]:
    """Return a warning of Babuška's paradox, which the interior penalty method shows."""
    ridges, found = corners.ridges, []
    rounded = (
        ridges.curved & (ridges.dirichlet_facets > 0) & (abs(ridges.opening - np.pi) > STRAIGHT)
    )
    if where := corners.name_one(rounded):
        found.append(
            f"The boundary is curved, as at {where}. There the interior penalty method does not "
            "converge to the solution with Δy = 0. Use the weak Galerkin method."
        )
    return found
