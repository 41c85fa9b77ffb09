"""What the demos share: their command line, and printing, saving and plotting on rank 0."""

import argparse
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from wgocp import Solution
from wgocp.core.parallel import on_root

type Figures = Sequence[float | None]

_STYLE: dict[Any, Any] = {"font.family": "STIXGeneral", "mathtext.fontset": "stix", "font.size": 11}
_OURS = {"linewidth": 1.3, "markersize": 4.5}
_PAPERS = {"linewidth": 1.0, "markersize": 8, "linestyle": "--", "fillstyle": "none"}
_LOOKS = [
    {"color": "#0072b2", "marker": "o"},
    {"color": "#d55e00", "marker": "s"},
    {"color": "#009e73", "marker": "^"},
]


class Panel(NamedTuple):
    """A log–log plot of our curves, and of the paper's, which are dashed. `None` leaves a gap."""

    title: str
    xlabel: str
    x: Sequence[float]
    ours: Mapping[str, Figures]
    papers: Mapping[str, Figures] = {}
    ylim: tuple[float, float] | None = None


class Demo:
    """One run of a demo. All methods are collective."""

    def __init__(self, script: str, description: str | None, **numbers: float) -> None:
        """Read the command line. Each of `numbers` is the default of one more option."""
        parser = argparse.ArgumentParser(
            description=description, formatter_class=argparse.RawDescriptionHelpFormatter
        )
        size = parser.add_mutually_exclusive_group()
        size.add_argument("--small", action="store_true", help="coarse meshes, for a quick check")
        size.add_argument("--full", action="store_true", help="the finest meshes: takes minutes")
        parser.add_argument("--out", type=Path, default="output", metavar="DIR", help="for results")
        for name, default in numbers.items():
            parser.add_argument(f"--{name}", type=float, default=default, help=f"default {default}")
        self.options = parser.parse_args()
        self._name = Path(script).stem.removeprefix("demo_")
        on_root(MPI.COMM_WORLD, lambda: self.options.out.mkdir(parents=True, exist_ok=True))

    def choose[T](self, small: T, usual: T, full: T) -> T:
        """Return whichever of the three the command line asks for."""
        return small if self.options.small else full if self.options.full else usual

    def path(self, ending: str) -> Path:
        """Return the name of one of this demo's files."""
        return self.options.out / f"{self._name}{ending}"

    def say(self, *paragraphs: str) -> None:
        """Print, once."""
        if MPI.COMM_WORLD.rank == 0:
            print(*paragraphs, sep="\n\n", end="\n\n", flush=True)

    def save(self, numbers: Mapping[str, Any]) -> None:
        """Write the results as JSON."""
        text = json.dumps(numbers, indent=1)
        on_root(MPI.COMM_WORLD, lambda: self.path(".json").write_text(text))

    def report(self, numbers: Mapping[str, Any]) -> None:
        """Print results one to a line, and save them."""
        self.say("\n".join(f"{name:>28}: {np.round(x, 6)}" for name, x in numbers.items()))
        self.save(numbers)

    def plot(self, *panels: Panel) -> None:
        """Draw panels side by side."""
        on_root(MPI.COMM_WORLD, lambda: _draw(panels, self.path(".png")))


def summarise(solution: Solution) -> dict[str, Any]:
    """Return the size of a solve, its costs, and what each bound does. Collective."""
    comm = solution.state.function_space.mesh.comm
    vertices = solution.contact.function_space.dofmap.index_map.size_local
    contact, multiplier = (f.x.array[:vertices] for f in (solution.contact, solution.multiplier))
    numbers = {"unknowns": solution.unknowns, "outer iterations": solution.outer_iterations}
    costs = {"cost": solution.cost} | {f"cost of {name}": c for name, c in solution.costs.items()}
    bounds = {}
    for side, name in (-1, "lower"), (1, "upper"):
        bounds[f"vertices on the {name} bound"] = comm.allreduce(int((contact == side).sum()))
        bounds[f"force of the {name} bound"] = comm.allreduce(multiplier[contact == side].sum())
    return numbers | costs | bounds | {"overshoot between vertices": solution.overshoot}


def _draw(panels: Sequence[Panel], path: Path) -> None:
    import matplotlib as mpl  # It loads slowly, and only rank 0 needs it.
    from matplotlib.figure import Figure

    with mpl.rc_context(_STYLE):
        figure = Figure(figsize=(3.3 * len(panels), 3.6), layout="constrained")
        legend = {}
        for axes, panel in zip(figure.subplots(1, len(panels)), panels, strict=True):
            for curves, style in (panel.ours, _OURS), (panel.papers, _PAPERS):
                for (label, y), look in zip(curves.items(), _LOOKS, strict=False):
                    (legend[label],) = axes.loglog(panel.x, y, **look, **style)
            axes.set(title=panel.title, xlabel=panel.xlabel, ylim=panel.ylim)
            axes.set_xticks(panel.x, [f"{x:g}" if x >= 1 else f"1/{1 / x:g}" for x in panel.x])
            axes.set_xticks([], minor=True)
            axes.grid(color="0.9", linewidth=0.6)
        place: dict[str, Any] = {"loc": "outside lower center", "ncols": 2 * len(panels)}
        figure.legend(legend.values(), legend, frameon=False, **place)
        figure.savefig(path, dpi=150)
