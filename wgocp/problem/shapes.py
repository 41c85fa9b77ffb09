"""The sets on which a state can be tracked. Every rank must describe the same set.

Each shape copies its coordinates into a read-only array of floats, and raises `InputError` at once
for whatever is wrong with it regardless of the mesh.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import numpy.typing as npt
import shapely
from dolfinx.mesh import MeshTags

from wgocp.core.checks import positive_number
from wgocp.core.errors import InputError
from wgocp.problem.data import as_points, as_vector


@dataclass(frozen=True, eq=False)
class Points:
    """Points anywhere in the closed domain, such as sensors. They need not be vertices.

    Each counts once, even on a facet that cells or ranks share. A repeated point counts again.

    Attributes:
        coordinates: One row of 2 or 3 coordinates for each point.
        labels: A name for each point, which the saved table of the points shows.
        times: For a problem in time, the one instant at which each is tracked, as in a log.
    """

    coordinates: npt.NDArray
    labels: Sequence[str] | None
    times: npt.NDArray | None

    def __init__(
        self,
        coordinates: npt.ArrayLike,
        labels: Sequence[str] | None = None,
        times: npt.ArrayLike | None = None,
    ) -> None:
        points = as_points(coordinates, "The points", least=1)
        if labels is not None:
            if np.asarray(labels, dtype=object).shape != (len(points),):
                raise InputError(f"The labels must be a list of {len(points)}, one for each point.")
            labels = tuple(map(str, labels))
        if times is not None:
            times = as_vector(times, "The times", sizes=(len(points),))
        _store(self, coordinates=points, labels=labels, times=times)


@dataclass(frozen=True, eq=False)
class Polyline:
    """A curve of straight segments, in 2D or 3D. It need not follow the mesh.

    Attributes:
        vertices: One row of coordinates for each of at least two vertices, in order. Repeat the
            first at the end to close the curve.
    """

    vertices: npt.NDArray

    def __init__(self, vertices: npt.ArrayLike) -> None:
        points = as_points(vertices, "The vertices of a polyline", least=2)
        if (points == points[0]).all():
            raise InputError("The polyline has zero length: all its vertices are the same.")
        _store(self, vertices=points)


@dataclass(frozen=True, eq=False)
class Circle:
    """A circle, as a curve in 2D or 3D. For its inside, see `Disc`.

    Attributes:
        center: The 2 or 3 coordinates of its centre.
        radius: Its radius.
        normal: In 3D, a vector normal to its plane. Without one, that is the z axis.
    """

    center: npt.NDArray
    radius: float
    normal: npt.NDArray | None

    def __init__(
        self, center: npt.ArrayLike, radius: float, normal: npt.ArrayLike | None = None
    ) -> None:
        center = as_vector(center, "The center of a circle", sizes=(2, 3))
        radius = positive_number(radius, "The radius of a circle")
        if normal is not None:
            normal = as_vector(normal, "The normal of a circle", sizes=(3,))
            if not normal.any():
                raise InputError("The normal of a circle must not be zero.")
            if len(center) == 2:
                raise InputError("A circle with a normal needs a center with 3 coordinates.")
        _store(self, center=center, radius=radius, normal=normal)

    def position(self, angle: npt.NDArray) -> npt.NDArray:
        """Return the points at n angles, as an array of shape (2 or 3, n).

        :meta private:
        """
        axes = np.eye(len(self.center), 2)
        if self.normal is not None:
            axes = np.linalg.svd(self.normal[:, None])[0][:, 1:]
        return self.center[:, None] + self.radius * axes @ [np.cos(angle), np.sin(angle)]


@dataclass(frozen=True, eq=False)
class ParametricCurve:
    """A continuous curve in 2D or 3D, which may have corners.

    Attributes:
        position: A function that maps an array of n parameters to coordinates of shape (2 or 3, n).
            It is first called when the problem is assembled.
        interval: The first and the last parameter.
    """

    position: Callable[[npt.NDArray], npt.ArrayLike]
    interval: tuple[float, float] = (0.0, 1.0)

    def __post_init__(self) -> None:
        if not callable(self.position):
            raise InputError(f"The position of a curve must be callable, not {self.position!r}.")
        start, end = as_vector(self.interval, "The interval of a curve", sizes=(2,)).tolist()
        if start >= end:
            raise InputError(f"The interval of a curve must rise, unlike ({start}, {end}).")
        _store(self, interval=(start, end))


@dataclass(frozen=True, eq=False)
class Polygon:
    """The inside of a simple polygon in 2D, convex or not. It need not follow the mesh.

    Attributes:
        vertices: One row of 2 coordinates for each of at least three vertices, in either direction
            around the polygon.
    """

    vertices: npt.NDArray

    def __init__(self, vertices: npt.ArrayLike) -> None:
        points = as_points(vertices, "The vertices of a polygon", least=3, sizes=(2,))
        hull = shapely.multipoints(points).convex_hull
        if hull.area <= np.finfo(float).eps * np.abs(points).max() * hull.length:
            raise InputError("The polygon has zero area: its vertices lie on one line.")
        outline = shapely.Polygon(points)
        if not outline.is_valid:
            place = shapely.is_valid_reason(outline).partition("[")[2].rstrip("]")
            raise InputError(f"The polygon intersects itself at ({place.replace(' ', ', ')}).")
        _store(self, vertices=points)


@dataclass(frozen=True, eq=False)
class Disc:
    """The inside of a circle in 2D. It need not follow the mesh.

    Attributes:
        center: The 2 coordinates of its centre.
        radius: Its radius.
    """

    center: npt.NDArray
    radius: float

    def __init__(self, center: npt.ArrayLike, radius: float) -> None:
        center = as_vector(center, "The center of a disc", sizes=(2,))
        _store(self, center=center, radius=positive_number(radius, "The radius of a disc"))


@dataclass(frozen=True, eq=False)
class Tagged:
    """The cells, facets, edges or vertices of the mesh that bear a tag.

    Where a set is asked for, the bare name of a group stands for `Tagged(name)`.

    Attributes:
        key: The name or number of one of the domain's groups, or a value in `tags`.
        tags: Your own DOLFINx `MeshTags` to look in, instead of the domain's groups.
        dim: The dimension of the group. It is needed if groups of several dimensions have that
            number.
    """

    key: str | int
    tags: MeshTags | None = None
    dim: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.key, bool) or not isinstance(self.key, str | int | np.integer):
            raise InputError(f"A tag is a name or a whole number, not {self.key!r}.")
        if not isinstance(self.tags, MeshTags | None):
            raise InputError(f"tags takes DOLFINx MeshTags, not {type(self.tags).__name__}.")
        if self.dim not in (None, 0, 1, 2, 3):
            raise InputError(f"The dimension of a group is 0, 1, 2 or 3, not {self.dim!r}.")


@dataclass(frozen=True)
class Everywhere:
    """The whole domain, which users write as "all"."""


type Shape = Points | Polyline | Circle | ParametricCurve | Polygon | Disc | Tagged | Everywhere

SHAPES: tuple[type, ...] = get_args(Shape.__value__)


def as_shape(where: Shape | str) -> Shape:
    """Spell out "all", or the name of a group."""
    if isinstance(where, str):
        return Everywhere() if where == "all" else Tagged(where)
    return where


def _store(shape: Shape, **attributes: Any) -> None:
    """Set the attributes of a frozen shape."""
    vars(shape).update(attributes)
