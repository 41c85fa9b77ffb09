"""The sets on which a state can be tracked. Every rank must describe the same set."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy.typing as npt
from dolfinx.mesh import MeshTags


@dataclass(frozen=True, eq=False)
class Points:
    """Points anywhere in the closed domain, one to a row, with optional labels."""

    coordinates: npt.NDArray
    labels: Sequence[str] | None = None


@dataclass(frozen=True, eq=False)
class Polyline:
    """Straight segments that join the vertices, one to a row. They need not follow the mesh."""

    vertices: npt.NDArray


@dataclass(frozen=True, eq=False)
class Circle:
    """A circle. In 3D it lies in the plane with the given normal, by default the z axis."""

    center: npt.NDArray
    radius: float
    normal: npt.NDArray | None = None


@dataclass(frozen=True, eq=False)
class ParametricCurve:
    """The curve `position(t)`, which maps n parameters to coordinates of shape (2 or 3, n)."""

    position: Callable[[npt.NDArray], npt.ArrayLike]
    interval: tuple[float, float] = (0.0, 1.0)


@dataclass(frozen=True, eq=False)
class Polygon:
    """The inside of a simple polygon in the plane, convex or not, in either orientation."""

    vertices: npt.NDArray


@dataclass(frozen=True, eq=False)
class Disc:
    """The inside of a circle in the plane."""

    center: npt.NDArray
    radius: float


@dataclass(frozen=True, eq=False)
class Tagged:
    """The cells, facets, edges or vertices of the mesh that bear a tag.

    Attributes:
        key: The name or number of one of the domain's groups, or a value in `tags`.
        tags: DOLFINx mesh tags to look in, instead of the domain's groups.
        dim: The dimension that the group must have. Needed if a number is used in several.
    """

    key: str | int
    tags: MeshTags | None = None
    dim: int | None = None


@dataclass(frozen=True)
class Everywhere:
    """The whole domain, which users write as "all"."""


type Shape = Points | Polyline | Circle | ParametricCurve | Polygon | Disc | Tagged | Everywhere
