r"""The paper's Table 1: a simply supported plate.

This is the first experiment of Jeong, Lee and Wang (2025), arXiv:2506.17619. On
$\Omega = (-\frac12, \frac12)^d$, the deflection $u$ of a simply supported plate solves

$$
\Delta^2 u = f, \qquad u = \Delta u = 0 \ \text{on the boundary}.
$$

For the load $f = d^2 \pi^4 u$, the exact solution is $u = 10 \prod_i \cos \pi x_i$. The demo
compares the weak Galerkin solution $u_h$ with the $P_2$ interpolant $u_I$ of $u$, in the energy
norm $\|\cdot\|_w$ of the method. It does so on the square, as the paper does, and also on the cube.

The picture shows $\|u_I - u_h\|_w$ against $h$. The method as the paper states it has order 2 on
both domains, whereas the figures that the paper prints, which are dashed, have order 1.5.

With `--full`, each study goes one mesh further, to $h = 1/256$ and to $h = 1/32$.
"""

import argparse
import warnings

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import wgocp
from wgocp.analysis import convergence_table, errors

PAPER = {8: 11.6, 16: 3.78, 32: 1.27, 64: 0.438, 128: 0.153, 256: 0.0536}


def measure(dim: int, n: int) -> tuple[float, float]:
    """Return ‖u_I − u_h‖_w on n cells a side, and wgocp's estimate of the relative L² error."""

    def exact(x: np.ndarray) -> np.ndarray:
        return 10 * np.cos(np.pi * x[:dim]).prod(axis=0)

    grid = wgocp.rectangle if dim == 2 else wgocp.box
    mesh = grid([[-0.5] * dim, [0.5] * dim], [n] * dim)
    plate = wgocp.BiharmonicProblem(mesh, load=lambda x: dim**2 * np.pi**4 * exact(x))
    with warnings.catch_warnings():
        # The study starts on meshes that are too coarse, and prints the estimated error instead.
        warnings.simplefilter("ignore", wgocp.AccuracyWarning)
        solution = wgocp.solve(plate)
    return errors(solution, exact, interpolant=True)["w"], solution.estimated_error["state"]


parser = argparse.ArgumentParser(description="The paper's Table 1, and the same on a cube.")
parser.add_argument("--full", action="store_true", help="go on to the finest meshes")
last = None if parser.parse_args().full else -1
studies = {"Square": (2, list(PAPER)[:last]), "Cube": (3, [4, 8, 16, 32][:last])}

figure = Figure(figsize=(7.5, 3.6), layout="constrained")
for axes, (title, (dim, meshes)) in zip(figure.subplots(1, 2), studies.items(), strict=True):
    sizes = [1 / n for n in meshes]
    ours, estimates = zip(*(measure(dim, n) for n in meshes), strict=True)
    columns = {"ours": ours} | ({"paper": [PAPER[n] for n in meshes]} if dim == 2 else {})
    if MPI.COMM_WORLD.rank == 0:
        print(f"{title}\n\n{convergence_table(sizes, columns)}\n")
        print("Estimated errors in L2:", *(f"{each:.1e}" for each in estimates), end="\n\n")
    assert 1.9 < np.log2(ours[-2] / ours[-1]) < 2.1  # The order is 2.

    for (name, figures), style in zip(columns.items(), ("o-", "s--"), strict=False):
        axes.loglog(sizes, figures, style, label=name)
    axes.set(title=rf"{title}: $\|u_I - u_h\|_w$", xlabel="$h$")
    axes.set_xticks(sizes, [f"1/{n}" for n in meshes])
    axes.set_xticks([], minor=True)
    axes.legend(frameon=False)

if MPI.COMM_WORLD.rank == 0:
    figure.savefig("biharmonic.png", dpi=150)
