"""Finding the one cell, on one rank, that counts each point."""

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from wgocp.errors import InputError
from wgocp.parallel import collective
from wgocp.problem.coordinates import as_points, spell
from wgocp.sampling.cells import OwnedCells
from wgocp.sampling.ranks import award, require_same
from wgocp.sampling.samples import Samples
from wgocp.sampling.tree import BoxTree


def locate_points(mesh: Mesh, points: npt.ArrayLike) -> Samples:
    """Find each point in the mesh, exactly once over all ranks.

    Collective, with the same points on every rank. A point that several cells share goes to the one
    whose centroid comes first along a fixed oblique direction, whatever the number of ranks.

    Args:
        mesh: A mesh of affine triangles or tetrahedra.
        points: Any number of points, one to a row, or one bare point. On a 2D mesh they may have a
            third coordinate that is zero.

    Returns:
        This rank's points in the order given, with weight 1 and their rows in `index`.

    Raises:
        InputError: If a point lies outside the mesh by more than rounding.
    """
    owned = OwnedCells(mesh)
    with collective(mesh.comm):
        x = owned.embed(as_points(points, "The points").T, "A point")
    require_same(mesh.comm, "The points", x)

    rows, cells = BoxTree(owned[:]).near_points(x)
    near = owned[cells]
    inside = near.depths(x.take(rows, axis=1)).min(axis=0) >= -near.tolerance
    rows, cells = rows[inside], cells[inside]
    won, lost = award(mesh.comm, x.shape[1], rows, near.precedence[inside])
    if len(lost):
        number = f" (number {lost[0] + 1} of {x.shape[1]})" if x.shape[1] > 1 else ""
        others = f", like {len(lost) - 1} more" if len(lost) > 1 else ""
        raise InputError(f"The point {spell(x[:, lost[0]])}{number} is outside the mesh{others}.")
    rows, cells = rows[won], cells[won]
    return owned.samples(cells, x.take(rows, axis=1)[:, :, None], np.ones((len(rows), 1)), rows)
