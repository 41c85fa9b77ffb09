"""Drawing the way to an accuracy: the final mesh, and the errors against the unknowns."""

import numpy as np
from matplotlib.axes import Axes

from wgocp.plotting.page import BLUE, LIMIT, RED, put_legend_beside
from wgocp.plotting.raster import Canvas
from wgocp.plotting.scene import Refinement

_STYLES = {"state": (BLUE, "o"), "control": (RED, "s"), "cost": ("0.55", "^")}


def draw_mesh(axes: Axes, canvas: Canvas, refinement: Refinement) -> None:
    """Draw a line wherever two neighbouring pixels lie in different cells."""
    cells = np.nan_to_num(refinement.cells, nan=-1)
    edges = sum(np.diff(cells, axis=axis, prepend=-1) != 0 for axis in (0, 1))
    image = np.where(cells < 0, np.nan, np.minimum(edges, 1))
    axes.imshow(image, extent=canvas.extent, origin="lower", cmap="gray_r", vmin=0, vmax=0.8)


def draw_errors(axes: Axes, refinement: Refinement) -> None:
    """Draw each estimate against the unknowns, with the accuracy as a dashed line."""
    axes.axhline(refinement.accuracy, label="asked for", **LIMIT)
    for name, errors in refinement.errors.items():
        color, marker = _STYLES[name]
        shown = np.where(np.array(errors) > 0, errors, np.nan)
        axes.plot(refinement.unknowns, shown, color=color, marker=marker, ms=4, lw=1, label=name)
    ends = (min(refinement.unknowns) / 3.2, max(refinement.unknowns) * 3.2)
    axes.set(xscale="log", yscale="log", xlim=ends, xlabel="unknowns", title="Estimated error")
    put_legend_beside(axes)
