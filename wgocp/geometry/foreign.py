"""Functions that live on another mesh than the problem's."""

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh

from wgocp.core.arrays import Array, global_any
from wgocp.core.errors import InputError
from wgocp.core.parallel import collective
from wgocp.meshes.coordinates import OBLIQUE, cell_corners, pad_to_3d
from wgocp.meshes.functions import with_fresh_ghosts
from wgocp.meshes.search import BARYCENTRIC_NOISE, is_searchable, search
from wgocp.meshes.validity import name_one

# How far a function is extrapolated, in barycentric coordinates. That suffices for a circle which
# the other mesh has replaced by eight chords or more.
_MAX_OUTSIDE = 0.15
_INSET = 1e-6  # Points move this far into their own cell, to choose a side of any jump.


def evaluate_foreign(
    function: fem.Function, mesh: Mesh, cells: npt.NDArray, x: Array, name: str
) -> Array:
    """Return a function of another mesh, a row for each of this rank's points `x` in `cells`.

    Collective. The other mesh is shared among the same ranks, or whole on each. Two meshes of a
    curved domain differ a little, so the function is extrapolated by a small part of a cell.

    Raises:
        InputError: If the function is complex, or has no value at a point.
    """
    home = function.function_space.mesh
    dim = mesh.topology.dim
    if home.geometry.dim != dim or not is_searchable(home):
        raise InputError(
            f"{name} is a function on {home.topology.cell_name()} cells in {home.geometry.dim}D, "
            f"which cannot cover a mesh in {dim}D."
        )
    if home.comm.size not in (1, mesh.comm.size):
        raise InputError(f"{name} is a function on a mesh that other ranks share.")
    require_real(function, name)
    function = with_fresh_ghosts(function)
    size = function.function_space.value_size

    def answer(points: Array, cells: npt.NDArray) -> Array:
        try:
            return function.eval(pad_to_3d(points[:, dim:]), cells).reshape(-1, size)
        except RuntimeError as error:  # DOLFINx cannot invert the map of a distorted cell.
            raise InputError(
                f"{name} is a function on another mesh, and cannot be evaluated in or just outside "
                f"one of its cells: {str(error).rstrip('.')}. Use a mesh that covers this one with "
                "less distorted cells."
            ) from None

    # The cell is sought at a point moved toward its own centroid, and a little askew in case that
    # lies on a facet of the other mesh. The function is then evaluated at the point itself.
    corners = cell_corners(mesh, cells)
    askew = 0.01 * OBLIQUE[:dim] @ (corners[:, 1 : dim + 1] - corners[:, :1])
    inward = corners.mean(axis=1) - x + askew
    points = np.hstack([x + _INSET * inward, x])
    values = np.empty((len(x), size))
    missing = np.ones(len(x), bool)
    for reach in (BARYCENTRIC_NOISE, _MAX_OUTSIDE):
        if global_any(mesh.comm, missing):
            with collective(mesh.comm):  # If each rank has the whole other mesh, it fails alone.
                rows, found = search(home, points[missing], reach, answer)
            order = np.lexsort([-found[:, 0], rows])
            deepest = order[np.unique(rows[order], return_index=True)[1]]
            rows = np.flatnonzero(missing)[rows[deepest]]
            values[rows] = found[deepest, 1:]
            missing[rows] = False
    if where := name_one(mesh.comm, x[missing]):
        raise InputError(f"{name} is a function on another mesh, which does not cover {where}.")
    return values


def require_real(function: fem.Function, name: str) -> None:
    """Raise `InputError` if a function has complex values. Not collective."""
    if np.iscomplexobj(function.x.array):
        raise InputError(f"{name} must be made of real numbers, not complex numbers.")


def is_foreign(value: object, mesh: Mesh) -> bool:
    """Tell whether a value is a function on another mesh. Not collective."""
    return isinstance(value, fem.Function) and value.function_space.mesh is not mesh
