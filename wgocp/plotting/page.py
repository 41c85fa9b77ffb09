"""A figure to which panels are added one by one, and which is then laid out and written."""

import io
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from wgocp.core.errors import InputError, writing_to

type Legend = dict[str, Artist]

BLUE = "#2166ac"
RED = "#b2182b"
LIMIT: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 0.8}
STYLE: dict[Any, Any] = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 11,
    "axes.titlesize": 12,
    "axes.formatter.limits": (-3, 4),
    "axes.linewidth": 0.6,
    "text.usetex": False,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "figure.facecolor": "white",
    "savefig.facecolor": "auto",
    "savefig.bbox": "tight",
}

_DPI = 200
_SCREEN_DPI = 110
_MOST_LABELS = 14
_NOT_CONVERGED = "NOT CONVERGED: this is the last iterate, not a solution"


class Picture(Figure):
    """A figure that keeps its style, much of which Matplotlib reads only when it draws."""

    @mpl.rc_context(STYLE)
    def draw(self, renderer: RendererBase) -> None:
        """Draw the figure in its own style."""
        super().draw(renderer)

    @mpl.rc_context(STYLE)
    def savefig(self, *args: Any, **options: Any) -> None:
        """Save the figure in its own style, by default without its margins."""
        super().savefig(*args, **options)

    def _repr_png_(self) -> bytes:
        """Let a notebook show the figure, which it otherwise does only after loading pyplot."""
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=_SCREEN_DPI)
        return image.getvalue()


class Page:
    """The panels of a picture so far, for maps whose width is `aspect` times their height.

    Attributes:
        legend: What the marks on all panels mean. It goes below them.
        notes: Whatever a reader might take amiss. It goes above them.
        alarms: Notes on a result that cannot be trusted, which turn all notes red.
    """

    def __init__(self, aspect: float, converged: bool) -> None:
        self.legend: Legend = {}
        self.notes: list[str] = []
        self.alarms = [] if converged else [_NOT_CONVERGED]
        self._aspect = aspect
        self._figure = Picture(dpi=_DPI, layout="constrained")
        self._panels: list[Axes] = []
        self._has_charts = False

    def panel(self, projection: str | None = None) -> Any:
        """Return new axes, whose place is settled in the end."""
        axes = self._figure.add_subplot(projection=projection)
        axes.spines[["top", "right"]].set_visible(False)
        self._panels.append(axes)
        return axes

    def chart(self, height: float | None = None) -> Axes:
        """Return new axes for a chart, whose `height` is a share of its width."""
        self._has_charts = True
        axes = self.panel()
        axes.set_box_aspect(height or max(1 / max(self._aspect, 1), 0.3))
        return axes

    def finish(self, shares_labels: bool = False) -> Picture:
        """Lay the panels out: above each other if they are wide, or else in rows."""
        figure = self._figure
        count = len(self._panels)
        aspect = max(self._aspect, 1) if self._has_charts else self._aspect
        if aspect > 1.6:
            width = min(7.0, 2.3 * aspect)
            columns = 2 if count > (3 if aspect < 3 else 5) else 1
            room = (columns * (width + 1.4), width / aspect + 2 / 3)
        else:
            width = min(3.2, 4.5 * aspect)
            columns = 2 if count == 4 else min(count, 3)
            room = (
                max(columns * (width + 0.9), 7),
                width / aspect + (0.6 if self._has_charts else 1.2),
            )
        rows = -(-count // columns)
        figure.set_size_inches(room[0], rows * room[1])
        places = figure.add_gridspec(rows, columns)
        for index, axes in enumerate(self._panels):
            axes.set_subplotspec(places[index])
            if shares_labels:
                axes.label_outer()
        self._annotate()
        layout = ConstrainedLayoutEngine(h_pad=0.07, w_pad=0.07, compress=not self._has_charts)
        layout.execute(figure)
        figure.set_layout_engine(None)
        self._close_up()
        return figure

    def _annotate(self) -> None:
        if self.legend:
            self._figure.legend(
                self.legend.values(),
                self.legend,
                loc="outside lower center",
                ncols=int(self._figure.get_figwidth() / 1.7),
                frameon=False,
                columnspacing=1.2,
                handlelength=1.4,
            )
        if lines := self.alarms + self.notes:
            self._figure.suptitle("\n".join(lines), color="red" if self.alarms else "black")

    def _close_up(self) -> None:
        """Move the legend up to the panels, whose fixed shapes may have left room below them."""
        figure = self._figure
        for legend in figure.legends:
            boxes = (axes.get_tightbbox() for axes in figure.axes)
            bottom = min(box.y0 for box in boxes if box) / figure.bbox.height
            legend.set_loc("upper center")
            legend.set_bbox_to_anchor((0.5, bottom), figure.transFigure)


def put_legend_beside(axes: Axes) -> None:
    """Give a chart a legend that covers none of it, unless that would be too long to read."""
    if len(axes.get_legend_handles_labels()[1]) > _MOST_LABELS:
        return
    legend = axes.legend(
        frameon=False,
        fontsize=9,
        handlelength=1.2,
        labelspacing=0.2,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        borderaxespad=0.2,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def label_of(name: str) -> str:
    """Return a label for a legend, which would leave out a name that starts with an underscore."""
    return f" {name}"


@mpl.rc_context(STYLE)
def write(figure: Figure, path: Path) -> None:
    """Write a figure in the format that the ending of `path` names. Not collective."""
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise InputError(f"Cannot tell the format of {path}. End it in .png, .pdf or .svg.")
    # Left to itself, Matplotlib would draw all of it once more to find this box.
    box = figure.get_tightbbox().padded(0.1)
    quickly: Any = {"pil_kwargs": {"compress_level": 3}} if path.suffix == ".png" else {}
    with writing_to(path):
        figure.savefig(path, dpi=_DPI, bbox_inches=box, **quickly)
