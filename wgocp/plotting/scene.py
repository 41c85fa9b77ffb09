"""All that a picture shows, with no mesh and no Matplotlib."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy.typing as npt

from wgocp.plotting.outlines import Trace
from wgocp.plotting.raster import Canvas


class Source(NamedTuple):
    """The sources as an image. In 3D they may have a slice of their own, with its outline."""

    title: str
    canvas: Canvas
    image: npt.NDArray
    outline: npt.NDArray


class Wall(NamedTuple):
    """The boundary controls of one kind at a lattice on each facet, and the domain's box."""

    title: str
    corners: npt.NDArray
    values: npt.NDArray
    box: npt.NDArray


class Bar(NamedTuple):
    """The number of a uniform control."""

    name: str
    kind: str
    value: float
    limits: tuple[float, ...]


class Refinement(NamedTuple):
    """The way to an accuracy.

    Attributes:
        cells: An image of the number of the cell at each pixel, of the final mesh.
        unknowns: Those of each level.
        errors: The estimates of each, by name.
        accuracy: What was asked for.
        is_reached: Whether it was reached.
    """

    cells: npt.NDArray
    unknowns: list[int]
    errors: dict[str, list[float]]
    accuracy: float
    is_reached: bool


class LimitCourse(NamedTuple):
    """A constraint, a budget or a rate.

    Attributes:
        span: The least and the greatest value, or else twice the worst.
        bounds: The lower and the upper bound there, which may be infinite.
        time: That of the worst value, unless the problem is steady.
        course: If it holds in several steps, a row for each: the time, the worst value, its bound.
    """

    name: str
    span: tuple[float, ...]
    bounds: tuple[float, float]
    time: float | None
    course: npt.NDArray | None
    miss: float
    sensitivity: float


class ControlCourse(NamedTuple):
    """The least and the greatest value of a control in each step, and its bounds if numbers."""

    name: str
    kind: str
    extremes: npt.NDArray
    bounds: tuple[float, ...]


class WallCourse(NamedTuple):
    """A control along its wall in 2D.

    Attributes:
        start: The point at which the way along the wall begins.
        distances: Those of the ends of the facets, along that way.
        values: A row for each facet, and a column for each step.
    """

    name: str
    start: tuple[float, ...]
    distances: npt.NDArray
    values: npt.NDArray


class Timeline(NamedTuple):
    """A solution against the time.

    Attributes:
        times: Zero, and the end of each step.
        state: Its least and its greatest value at each time.
        bounds: Those of the state, if they are numbers.
    """

    times: npt.NDArray
    controls: list[ControlCourse]
    walls: list[WallCourse]
    state: npt.NDArray
    bounds: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Scene:
    """All that a picture shows. The state and the contact are images on the canvas.

    Attributes:
        vertices: For −1 and 1, the pixels of the vertices on the lower and on the upper bound.
        outline: The segments of the boundary.
        sets: The kind and the lines of each set that is tracked, controlled or constrained.
        titles: Those of the state and the contact.
        readings: As in `Solution`.
        is_section: Whether the solid is what the canvas sweeps around its y axis.
    """

    canvas: Canvas
    state: npt.NDArray
    source: Source | None
    walls: list[Wall]
    bars: list[Bar]
    contact: npt.NDArray
    vertices: dict[int, npt.NDArray]
    outline: npt.NDArray
    sets: list[Trace]
    titles: tuple[str, str]
    converged: bool
    refinement: Refinement | None
    timeline: Timeline | None
    limits: list[LimitCourse]
    readings: dict[str, dict[str, npt.NDArray]]
    is_section: bool
