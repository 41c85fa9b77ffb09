r"""The paper's Table 1: a simply supported plate.

This is the first experiment of Jeong, Lee and Wang (2025), arXiv:2506.17619. On
$\Omega = (-\frac12, \frac12)^d$, the deflection $u$ of a simply supported plate solves

$$
\Delta^2 u = f, \qquad u = \Delta u = 0 \ \text{on the boundary}.
$$

For the load $f = d^2 \pi^4 u$, the exact solution is $u = 10 \prod_i \cos \pi x_i$. The demo
compares the weak Galerkin solution $u_h$ with the $P_2$ interpolant $u_I$ of $u$, in the energy
norm $\|\cdot\|_w$ of the method. It does so on the square, as the paper does, and also on the cube.

Theory gives order 1, and the paper prints order 1.5. If all diagonals of the grid are parallel, we
find order 2. That is superconvergence, which needs the same stencil everywhere. If the diagonals
form diamonds about the centre, the stencil changes along the two axes, and the order falls to
1.5. A strip of that kind is the likely cause of the paper's order, though we do not know its mesh.

The picture shows the two meshes, and $\|u_I - u_h\|_w$ against $h$, with the paper's dashed.

With `--full`, the square goes on to $h = 1/256$ and the cube to $h = 1/32$.
"""

import argparse
import warnings

from mpi4py import MPI

import numpy as np
from basix.ufl import element
from dolfinx.mesh import create_mesh
from matplotlib.figure import Figure

import wgocp
from wgocp.analysis import convergence_table, errors

PAPER = {8: 11.6, 16: 3.78, 32: 1.27, 64: 0.438, 128: 0.153, 256: 0.0536}
PATTERNS = ("parallel", "diamonds")
IS_ROOT = MPI.COMM_WORLD.rank == 0


def triangles(n: int, pattern: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and the cells of the square with n cells a side."""
    points = np.mgrid[: n + 1, : n + 1].reshape(2, -1).T / n - 0.5
    first = np.arange(len(points)).reshape(n + 1, n + 1)[:-1, :-1].reshape(-1, 1)
    corners = first + np.array([0, n + 1, n + 2, 1])  # Anticlockwise from the lower left.
    if pattern == "diamonds":
        is_turned = points[corners].mean(axis=1).prod(axis=1) > 0
        corners[is_turned] = np.roll(corners[is_turned], 1, axis=1)
    return points, corners[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)


def square(n: int, pattern: str) -> wgocp.Domain:
    """Share out those triangles from rank 0."""
    points, cells = (each if IS_ROOT else each[:0] for each in triangles(n, pattern))
    geometry = element("P", "triangle", 1, shape=(2,))
    return wgocp.Domain(create_mesh(MPI.COMM_WORLD, cells, geometry, points))


def cube(n: int) -> wgocp.Domain:
    """Mesh the cube with n cells a side, each of which is cut alike."""
    return wgocp.box([[-0.5] * 3, [0.5] * 3], [n] * 3)


def error(domain: wgocp.Domain) -> float:
    """Return ‖u_I − u_h‖_w."""
    dim = domain.mesh.topology.dim

    def exact(x: np.ndarray) -> np.ndarray:
        return 10 * np.cos(np.pi * x[:dim]).prod(axis=0)

    plate = wgocp.BiharmonicProblem(domain, load=lambda x: dim**2 * np.pi**4 * exact(x))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wgocp.AccuracyWarning)  # The first meshes are coarse.
        solution = wgocp.Solver(plate).solve(estimate=False)
    return errors(solution, exact, interpolant=True)["w"]


def draw(studies: dict[str, tuple[list[int], dict[str, list[float]]]]) -> None:
    """Plot the two patterns, and the errors of each study."""
    figure = Figure(figsize=(9, 3.9), layout="constrained")
    layout = [[pattern, *studies] for pattern in PATTERNS]
    panels = figure.subplot_mosaic(layout, width_ratios=[1, 2.2, 2.2])
    styles = {"parallel": "C0o-", "diamonds": "C1o-", "paper": "ks--"}
    for pattern in PATTERNS:
        points, cells = triangles(8, pattern)
        panels[pattern].triplot(*points.T, cells, color=styles[pattern][:2], linewidth=0.7)
        panels[pattern].set(title=pattern, aspect="equal")
        panels[pattern].set_axis_off()
    for title, (meshes, columns) in studies.items():
        axes = panels[title]
        sizes = [1 / n for n in meshes]
        for name, figures in columns.items():
            axes.loglog(sizes, figures, styles[name], fillstyle="none", label=name)
        axes.set(title=rf"{title}: $\|u_I - u_h\|_w$", xlabel="$h$")
        axes.set_xticks(sizes, [f"1/{n}" for n in meshes])
        axes.set_xticks([], minor=True)
    figure.legend(
        handles=panels["Square"].lines, loc="outside lower center", ncols=3, frameon=False
    )
    figure.savefig("biharmonic.png", dpi=150)


parser = argparse.ArgumentParser(description="The paper's Table 1, and the same on a cube.")
parser.add_argument("--full", action="store_true", help="go on to the finest meshes")
full = parser.parse_args().full
squares = list(PAPER) if full else [8, 16, 32, 64]
cubes = [4, 8, 16, 32] if full else [4, 8, 16]

on_square = {pattern: [error(square(n, pattern)) for n in squares] for pattern in PATTERNS}
on_square["paper"] = [PAPER[n] for n in squares]
on_cube = {"parallel": [error(cube(n)) for n in cubes]}
studies = {"Square": (squares, on_square), "Cube": (cubes, on_cube)}
if IS_ROOT:
    for title, (meshes, columns) in studies.items():
        print(f"{title}\n\n{convergence_table([1 / n for n in meshes], columns)}\n")
    draw(studies)

for columns in (on_square, on_cube):
    for name, (*_, coarser, finest) in columns.items():
        assert abs(np.log2(coarser / finest) - (2 if name == "parallel" else 1.5)) < 0.1
