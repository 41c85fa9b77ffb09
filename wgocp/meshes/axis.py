"""The axis of a mesh that is the section of a solid of revolution: x is its radius."""

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh, entities_to_geometry

from wgocp.core.arrays import Mask, global_max
from wgocp.core.errors import InputError
from wgocp.meshes.validity import name_one

_ON_AXIS = 1e-6  # Of the greatest radius. CAD programs leave gaps of nearly that.


def axis_width(mesh: Mesh) -> float:
    """Return the radius within which a point lies on the axis. Collective."""
    return _ON_AXIS * global_max(mesh.comm, abs(mesh.geometry.x[:, 0]))


def check_section(mesh: Mesh) -> None:
    """Raise `InputError` unless a mesh is planar, and lies on one side of the axis. Collective."""
    if mesh.topology.dim != 2:
        raise InputError("Only a two-dimensional mesh can be axisymmetric: it is the section.")
    x = mesh.geometry.x[:, :2]
    if where := name_one(mesh.comm, x[x[:, 0] < -axis_width(mesh)]):
        raise InputError(
            f"In an axisymmetric mesh x is the radius, and this one has a vertex at {where}. Mesh "
            "only the half of the section that lies to the right of the y axis."
        )


def on_axis(mesh: Mesh, facets: npt.NDArray) -> Mask:
    """Tell whether each of some facets lies on the axis. Collective."""
    radii = mesh.geometry.x[entities_to_geometry(mesh, 1, facets), 0]
    return np.all(radii <= axis_width(mesh), axis=1)
