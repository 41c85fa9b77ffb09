"""Iterations against subdomains: additive Schwarz with one level, beside two.

The mesh grows with the number of subdomains, as it does when each has a rank to itself. Their width
H stays four times their overlap δ. One level then needs ever more iterations, and two levels do
not: neither with a plate pressed onto an obstacle, nor on an unstructured mesh, nor in 3D.
"""

import warnings
from collections.abc import Callable, Mapping

from mpi4py import MPI  # noqa: F401

import numpy as np
from harness import Demo, Panel

import wgocp
from wgocp.analysis import cg_iterations, condition_number
from wgocp.analysis.convergence import markdown

type Row = dict[str, float | None]

MOST_FOR_ONE_LEVEL = 256  # Beyond this it takes thousands of iterations.


def square(n: int) -> wgocp.Domain:
    """Mesh a square with n cells across."""
    return wgocp.rectangle([[-1, -1], [1, 1]], [n, n])


def disc(n: int) -> wgocp.Domain:
    """Mesh a disc, by Gmsh and with no refinement, with about as many cells as that square."""
    return wgocp.disc([0, 0], 1, size=1.9 / n)


def cube(n: int) -> wgocp.Domain:
    """Mesh a cube with n cells across."""
    return wgocp.box([[-1, -1, -1], [1, 1, 1]], [n, n, n])


def measure(mesh: wgocp.Domain, subdomains: int, overlap: int, pressed: bool) -> Row:
    """Count iterations for a plate. If it is pressed, the vertices in contact are held."""
    plate = wgocp.BiharmonicProblem(mesh, load=1.0, bounds=wgocp.Bounds(upper=4e-3))
    contact = wgocp.solve(plate).contact if pressed else None
    one, two = (wgocp.Schwarz(subdomains, overlap, two_level) for two_level in (False, True))
    row: Row = {"one level": None}
    if subdomains <= MOST_FOR_ONE_LEVEL:
        row["one level"] = cg_iterations(plate, preconditioner=one, contact=contact)
    row["two levels"] = cg_iterations(plate, preconditioner=two, contact=contact)
    row["κ, two levels"] = condition_number(plate, preconditioner=two, contact=contact)
    return row


def table(heading: str, rows: Mapping[int, Row]) -> str:
    """Lay out rows under their keys."""
    columns = [[heading, *map(str, rows)]]
    for name in next(iter(rows.values())):
        figures = (row[name] for row in rows.values())
        columns.append([name, *(f"{np.round(x, 1):g}" if x else "" for x in figures)])
    return markdown(columns)


demo = Demo(__file__, __doc__)
warnings.simplefilter("ignore", wgocp.AccuracyWarning)  # Only the iterations matter here.
sides = demo.choose([2, 4], [2, 4, 8], [2, 4, 8, 16, 32])
cases: dict[str, tuple[Callable[[int], wgocp.Domain], int, list[int], bool]] = {
    # The mesh, its dimension, the subdomains across it, and whether the plate is pressed.
    "Square": (square, 2, sides, False),
    "Square, in contact": (square, 2, sides, True),
    "Disc, in contact": (disc, 2, sides, True),
    "Cube": (cube, 3, demo.choose([2], [2, 3], [2, 3, 4, 5]), False),
}

results, panels = {}, []
for title, (mesh, dim, across, pressed) in cases.items():
    results[title] = rows = {k**dim: measure(mesh(4 * k), k**dim, 1, pressed) for k in across}
    demo.say(f"{title}: iterations at H = 4h and δ = h", table("subdomains", rows))
    curves = {name: [row[name] for row in rows.values()] for name in ("one level", "two levels")}
    panels.append(Panel(f"{title}: iterations", "subdomains", list(rows), curves, ylim=(10, 1000)))

# A rank's subdomain is far wider than four cells. Its overlap then has to grow with it.
widths = demo.choose([4], [8, 16], [8, 16, 32])
for title, overlaps in {"δ = H/4": [w // 4 for w in widths], "δ = 2h": [2] * len(widths)}.items():
    pairs = zip(widths, overlaps, strict=True)
    results[title] = {w: measure(disc(4 * w), 16, overlap, True) for w, overlap in pairs}
    demo.say(f"Disc, in contact: 16 subdomains at {title}", table("H/h", results[title]))

demo.save(results)
demo.plot(*panels)
