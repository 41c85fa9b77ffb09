"""All that a picture shows, with no mesh and no Matplotlib."""

from dataclasses import dataclass

import numpy.typing as npt

from wgocp.plotting.outlines import Kind
from wgocp.plotting.raster import Canvas


@dataclass(frozen=True, eq=False)
class Scene:
    """All that a picture shows. The state, the control and the contact are images on the canvas.

    Attributes:
        vertices: For −1 and 1, the pixels of the vertices on the lower and on the upper bound.
        outline: The segments of the boundary.
        tracked: The kind and the lines of each tracked set.
    """

    canvas: Canvas
    state: npt.NDArray
    control: npt.NDArray
    contact: npt.NDArray
    vertices: dict[int, npt.NDArray]
    outline: npt.NDArray
    tracked: list[tuple[Kind, npt.NDArray]]
    titles: tuple[str, str, str]
    converged: bool
