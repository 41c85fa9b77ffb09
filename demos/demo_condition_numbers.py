r"""The paper's Table 3: condition numbers.

This is the last experiment of Jeong, Lee and Wang (2025), arXiv:2506.17619. Let $A$ be the weak
Galerkin matrix of a simply supported plate on $(-\frac12, \frac12)^2$. The additive Schwarz
preconditioner is

$$
B = \sum_{j=1}^4 R_j^T \bigl(R_j A R_j^T\bigr)^{-1} R_j,
$$

where $R_j$ restricts to one quadrant of the square, widened by an overlap $\delta$. The demo finds
the condition numbers $\kappa(A)$ and $\kappa(BA)$ by the Lanczos method.

It makes the table twice. The paper defines the factor $\sigma = \frac14$ in the stabiliser, and
open subdomains, which drop the unknowns on their inner boundary. Its printed figures fit
$\sigma = 1$ and closed subdomains, which keep them.

The picture shows both variants against $h$, with the paper's figures dashed. $\kappa(A)$ grows like
$h^{-4}$, and $\kappa(BA)$ about like $h^{-3}$. With `--full`, the meshes go on to $h = 1/64$.
"""

import argparse

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import wgocp
from wgocp.analysis import condition_number, convergence_table

VARIANTS = {"σ = 1, closed": (1.0, True), "σ = ¼, open": (0.25, False)}
OVERLAPS = {"κ(A)": 0, "κ(BA), δ = h": 1, "κ(BA), δ = 2h": 2}
PAPER = {  # From h = 1/4 to 1/64.
    "κ(A)": [5.61e2, 9.77e3, 1.65e5, 2.68e6, 4.30e7],
    "κ(BA), δ = h": [5.08, 24.8, 140, 987, 7.52e3],
    "κ(BA), δ = 2h": [None, 9.62, 42.6, 263, 1.93e3],
}


def kappa(n: int, overlap: int, sigma: float, closed: bool) -> float | None:
    """Return a condition number on n × n squares. An overlap of zero stands for no B at all."""
    if 2 * overlap >= n:  # Each subdomain would reach across the square.
        return None
    plate = wgocp.BiharmonicProblem(wgocp.rectangle([[-0.5, -0.5], [0.5, 0.5]], [n, n]), load=0.0)
    schwarz = wgocp.Schwarz(subdomains=4, overlap=overlap, closed=closed) if overlap else None
    return condition_number(plate, method=wgocp.WeakGalerkin(sigma), preconditioner=schwarz)


parser = argparse.ArgumentParser(description="The paper's Table 3.")
parser.add_argument("--full", action="store_true", help="go on to h = 1/64")
meshes = [4, 8, 16, 32, 64] if parser.parse_args().full else [4, 8, 16, 32]
sizes = [1 / n for n in meshes]

figure = Figure(figsize=(10, 3.6), layout="constrained")
for axes, (title, overlap) in zip(figure.subplots(1, 3), OVERLAPS.items(), strict=True):
    columns = {"paper": PAPER[title][: len(meshes)]}
    for name, variant in VARIANTS.items():
        columns[name] = [kappa(n, overlap, *variant) for n in meshes]
    if MPI.COMM_WORLD.rank == 0:  # The order −4 stands for growth like h⁻⁴.
        print(f"{title}\n\n{convergence_table(sizes, columns)}\n")
    assert np.allclose(columns["σ = 1, closed"][2:], columns["paper"][2:], rtol=0.05)

    axes.loglog(sizes, columns["paper"], "ks--", fillstyle="none", markersize=9, label="paper")
    for name in VARIANTS:
        axes.loglog(sizes, columns[name], "o-", markersize=4, label=name)
    axes.set(title=title, xlabel="$h$")
    axes.set_xticks(sizes, [f"1/{n}" for n in meshes])
    axes.set_xticks([], minor=True)

if MPI.COMM_WORLD.rank == 0:
    figure.legend(handles=axes.lines, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig("condition_numbers.png", dpi=150)
