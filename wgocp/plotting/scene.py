"""All that a picture shows, with no mesh and no Matplotlib."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy.typing as npt

from wgocp.plotting.outlines import Kind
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
        course: Its worst value and its bound, with a row for each step.
        times: Zero and the end of each step, unless the problem is steady.
    """

    name: str
    course: npt.NDArray
    times: npt.NDArray | None
    miss: float
    sensitivity: float


class Timeline(NamedTuple):
    """A solution against the time.

    Attributes:
        times: Zero, and the end of each step.
        controls: For each by name, its least and its greatest value in each step.
        state: Its least and its greatest value at each time.
        bounds: Those of its bounds that are numbers.
    """

    times: npt.NDArray
    controls: dict[str, npt.NDArray]
    state: npt.NDArray
    bounds: list[float]


@dataclass(frozen=True, eq=False)
class Scene:
    """All that a picture shows. The state and the contact are images on the canvas.

    A fit to readings has no contact, unless its state has bounds.

    Attributes:
        vertices: For −1 and 1, the pixels of the vertices on the lower and on the upper bound.
        outline: The segments of the boundary.
        tracked: The kind and the lines of each tracked set, and of the regions of the controls.
        titles: Those of the state and the contact.
        readings: As in `Solution`.
        is_section: Whether the solid is what the canvas sweeps around its y axis.
    """

    canvas: Canvas
    state: npt.NDArray
    source: Source | None
    walls: list[Wall]
    bars: list[Bar]
    contact: npt.NDArray | None
    vertices: dict[int, npt.NDArray]
    outline: npt.NDArray
    tracked: list[tuple[Kind, npt.NDArray]]
    titles: tuple[str, str]
    converged: bool
    refinement: Refinement | None
    timeline: Timeline | None
    limits: list[LimitCourse]
    readings: dict[str, dict[str, npt.NDArray]]
    is_section: bool
