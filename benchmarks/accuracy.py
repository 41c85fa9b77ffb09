"""Time to accuracy: `python benchmarks/accuracy.py [--small] [--out DIR] [CASE ...]`, on one rank.

Errors are true ones, of the control in L². Times run from the creation of the mesh, with a warm
form cache, and ours take in every level and every estimate. Run nothing else meanwhile.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import conforming_peer
import numpy as np
import ufl
from cases import paper_example, wave
from conforming_peer import Statement
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import wgocp
from wgocp.fem.patches import region_patch
from wgocp.fem.spaces import Spaces
from wgocp.geometry.evaluate import evaluate
from wgocp.problem.shapes import Everywhere

from support import point_example  # isort: skip  # Importing `cases` has put the tests on the path.

POINTS = 30_000  # The most points of a rule that are drawn to measure an error.


class Case(NamedTuple):
    """A problem, with the cells across of our first mesh, and the errors to reach.

    Attributes:
        control: The exact one, if it has a closed form.
        patience: The peer is given up on at this many times our time.
    """

    title: str
    grid: Callable[[int], mesh.Mesh]
    given: Statement
    first: int
    targets: tuple[float, ...]
    control: Callable[[np.ndarray], np.ndarray] | None = None
    patience: float = 10.5


def square(n: int, low: float = 0, high: float = 1) -> mesh.Mesh:
    """A square of n × n squares."""
    return mesh.create_rectangle(MPI.COMM_WORLD, [[low, low], [high, high]], [n, n])


def ell(n: int) -> mesh.Mesh:
    """The unit square less its upper right quarter, for an even n."""
    whole = square(n).geometry
    cells = whole.dofmaps[0][(whole.x[whole.dofmaps[0], :2].mean(axis=1) < 0.5).any(axis=1)]
    used, cells = np.unique(cells, return_inverse=True)
    element = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,)))
    return mesh.create_mesh(MPI.COMM_WORLD, cells, element, whole.x[used, :2])


def level(value: float) -> Callable[[np.ndarray], np.ndarray]:
    """A constant."""
    return lambda x: np.full(x.shape[1], float(value))


CASES = {
    "wide": Case("Wide contact", square, Statement(1e-4, level(0.1), wave), 8, (1e-2, 2e-3)),
    "paper": Case(
        "The paper's example",
        lambda n: square(n, -4, 4),
        Statement(
            beta=1.0,
            cap=lambda x: x[0] ** 2 + x[1] ** 2 - 1,
            target=lambda x: paper_example.target(x, 0),
            points=np.pad(paper_example.POINTS, ((0, 0), (0, 1))),
            values=paper_example.exact_state(paper_example.POINTS.T, 0),
            weight=paper_example.WEIGHT,
        ),
        8,
        (2e-3,),
        lambda x: paper_example.exact_control(x, 0),
        patience=6,
    ),
    "ell": Case("An L with a cap", ell, Statement(1e-4, level(0.5), level(1)), 8, (2e-3,)),
    "cube": Case(
        "A cube with a point and a cap",
        lambda n: mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n),
        Statement(point_example.BETA, level(0.5), None, point_example.POINT[None], np.ones(1)),
        3,
        (0.1,),
        lambda x: point_example.exact(x, 3, cap=0.5)[1],
        patience=3,
    ),
}


def by_wgocp(case: Case, accuracy: float) -> fem.Function:
    """Return the control that wgocp finds when it is asked for an accuracy and nothing else."""
    grid = case.grid(case.first)
    given = case.given
    tracking = [] if given.target is None else [wgocp.Tracking("all", given.target)]
    if given.points is not None:
        points = wgocp.Points(given.points[:, : grid.topology.dim])
        tracking.append(wgocp.Tracking(points, given.values, given.weight))
    bounds = wgocp.Bounds(upper=given.cap)
    problem = wgocp.ControlProblem(grid, beta=given.beta, tracking=tracking, bounds=bounds)
    return wgocp.solve(problem, accuracy=accuracy).control


@cache
def reference(name: str) -> Callable[[fem.Function], float]:
    """Return the relative error of a control, by a rule on a mesh that resolves the exact one.

    Without a closed form, our solution for an eighth of the least error stands for that.
    """
    case = CASES[name]
    accuracy = min(case.targets) / (2 if options.small else 1 if case.control else 8)
    fine = by_wgocp(case, accuracy)
    grid = fine.function_space.mesh
    rule = region_patch(Spaces(wgocp.Domain(grid)), Everywhere()).samples(9 - grid.topology.dim)
    rule = rule.select(np.random.default_rng(0).permutation(len(rule.x))[:POINTS])
    exact = evaluate(case.control or fine, grid, rule, "The reference")

    def error(control: fem.Function) -> float:
        difference = evaluate(control, grid, rule, "The control") - exact
        return np.sqrt(rule.weights @ difference**2 / (rule.weights @ exact**2))

    return error


def timed(name: str, solve: Callable[[], fem.Function]) -> tuple[float, float]:
    """Return the error and the seconds, which are the best of three runs if those are short."""
    seconds: list[float] = []
    while len(seconds) < 3 and sum(seconds) < 2:
        started = time.perf_counter()
        control = solve()
        seconds.append(time.perf_counter() - started)
    error = reference(name)(control)
    print(f"{name}: {error:.2e} in {min(seconds):.3g} s", file=sys.stderr, flush=True)
    return error, min(seconds)


def peer_curve(name: str, degree: int, target: float, limit: float) -> list[tuple[float, float]]:
    """Refine until the error or the time is reached, about doubling the time at each step."""
    case = CASES[name]
    curve = []
    dim = conforming_peer.solve(case.grid(4), degree, case.given).function_space.mesh.topology.dim
    nodes, growth, unit = (24, 1.3, 2) if dim == 2 else (9, 1.15, 1)  # That has compiled its forms.
    for n in sorted({unit * round(nodes * growth**step / degree / unit) for step in range(20)}):
        curve.append(
            timed(name, lambda n=n: conforming_peer.solve(case.grid(n), degree, case.given))
        )
        if curve[-1][0] <= target or curve[-1][1] > limit:
            break
    return curve


def seconds_to(curve: list[tuple[float, float]], target: float) -> float:
    """Interpolate the time to an error, as if the best mesh for it were known."""
    errors, seconds = np.log(curve[::-1]).T
    reached = np.interp(
        np.log(target), np.minimum.accumulate(errors[::-1])[::-1], seconds, left=np.inf
    )
    return float(np.exp(reached))


def main() -> None:
    """Print the table, and draw the plot."""
    names = options.cases or list(CASES)
    figure = Figure(figsize=(3.1 * len(names), 3.3), layout="constrained")
    print("| Case | Asked | Error | Seconds | Peer's degree | Peer's seconds | Times as fast |")
    print("|---" * 7 + "|")
    for name, axes in zip(names, figure.subplots(1, len(names), squeeze=False)[0], strict=True):
        case = CASES[name]
        if options.small:
            case = CASES[name] = case._replace(targets=(min(30 * case.targets[-1], 0.3),))
        asked = sorted(
            {*case.targets, min(2 * case.targets[0], 0.4), min(5 * case.targets[0], 0.4)},
            reverse=True,
        )
        by_wgocp(case, asked[0])
        ours = {a: timed(name, lambda a=a, case=case: by_wgocp(case, a)) for a in asked}
        limit = (1 if options.small else case.patience) * ours[asked[-1]][1]
        curves = {}
        for degree in (1, 2, 3, 4):  # Each is given up on once it has fallen behind another.
            curves[degree] = peer_curve(name, degree, asked[-1], limit)
            limit = min(limit, seconds_to(curves[degree], asked[-1]))
        for target in case.targets:
            error, seconds = ours[target]
            theirs, degree = min((seconds_to(c, max(target, error)), k) for k, c in curves.items())
            more = "> " if theirs == np.inf else ""
            if more:
                theirs = min(c[-1][1] for c in curves.values())
                degree = "any"
            print(
                f"| {case.title} | {target:.1%} | {error:.2%} | {seconds:.3g} | {degree} | "
                f"{more}{theirs:.3g} | {more}{theirs / seconds:.2g} |",
                flush=True,
            )
        for degree, curve in curves.items():
            style = {"color": "0.45", "marker": " .^sx"[degree], "label": f"peer, P{degree}"}
            axes.loglog(*np.transpose(curve)[::-1], linewidth=1, **style)
        axes.loglog(*np.transpose(list(ours.values()))[::-1], "o-", color="#b2182b", label="wgocp")
        axes.set_title(case.title, fontsize=10)
        axes.set_xlabel("seconds")
    figure.axes[0].set_ylabel("error of the control")
    figure.axes[0].legend(frameon=False, fontsize=8)
    figure.savefig(options.out / "accuracy.png", dpi=130)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--small", action="store_true", help="ask for little, as a trial")
    parser.add_argument("--out", type=Path, default=Path("output"), help="the folder for the plot")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no case is called {unknown.pop()!r}")
    options.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", wgocp.AccuracyWarning)
    main()
