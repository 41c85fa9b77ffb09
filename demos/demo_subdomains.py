r"""Additive Schwarz with one level and with two.

This demo counts the conjugate gradient steps for a simply supported plate, $\Delta^2 y = 1$, as the
number of subdomains grows. The preconditioner is

$$
B = R_0^T A_0^{-1} R_0 + \sum_{j \ge 1} R_j^T A_j^{-1} R_j, \qquad A_j = R_j A R_j^T,
$$

where $R_j$ restricts to a subdomain, and $R_0$ to a coarse space of splines. The method with one
level leaves the first term out. The mesh grows with the number of subdomains, as it does when each
has a rank to itself, so that their width stays $H = 4h$ and their overlap $\delta = h$.

The picture shows the iterations against the subdomains. One level needs ever more of them, and two
levels do not. That also holds for a plate that is pressed onto an obstacle, whose vertices in
contact are held; on an unstructured mesh of a disc; and in a cube. Two further tables show that
wider subdomains need a wider overlap.

With `--full`, the study goes on to 1,024 subdomains in 2D and 125 in 3D, which takes minutes.
"""

import argparse
import warnings

from mpi4py import MPI

from matplotlib.figure import Figure

import wgocp
from wgocp.analysis import cg_iterations, condition_number

MOST_FOR_ONE_LEVEL = 256  # Beyond so many subdomains it takes thousands of iterations.


def square(n: int) -> wgocp.Domain:
    """Mesh a square with n cells across."""
    return wgocp.rectangle([[-1, -1], [1, 1]], [n, n])


def disc(n: int) -> wgocp.Domain:
    """Mesh a disc by Gmsh, with about as many cells as that square."""
    return wgocp.disc([0, 0], 1, size=1.9 / n)


def cube(n: int) -> wgocp.Domain:
    """Mesh a cube with n cells across."""
    return wgocp.box([[-1, -1, -1], [1, 1, 1]], [n, n, n])


def measure(mesh: wgocp.Domain, subdomains: int, overlap: int, pressed: bool) -> tuple:
    """Return the iterations with one level and with two, and the condition number with two."""
    plate = wgocp.BiharmonicProblem(mesh, load=1.0, bounds=wgocp.Bounds(upper=4e-3))
    with warnings.catch_warnings():
        # The study starts on meshes that are too coarse, and needs only their vertices in contact.
        warnings.simplefilter("ignore", wgocp.AccuracyWarning)
        contact = wgocp.Solver(plate).solve(estimate=False).contact if pressed else None
    one, two = (wgocp.Schwarz(subdomains, overlap, two_level) for two_level in (False, True))
    is_few = subdomains <= MOST_FOR_ONE_LEVEL
    return (
        cg_iterations(plate, preconditioner=one, contact=contact) if is_few else None,
        cg_iterations(plate, preconditioner=two, contact=contact),
        condition_number(plate, preconditioner=two, contact=contact),
    )


def report(title: str, heading: str, rows: dict[int, tuple]) -> None:
    """Print a table, on rank 0."""
    if MPI.COMM_WORLD.rank == 0:
        print(f"{title}\n\n| {heading:>10} | one level | two levels | κ, two levels |")
        print("| ---------: | --------: | ---------: | ------------: |")
        for key, (one, two, kappa) in rows.items():
            print(f"| {key:10} | {one or '':9} | {two:10} | {kappa:13.1f} |")
        print()


parser = argparse.ArgumentParser(description="Iterations against subdomains.")
parser.add_argument("--full", action="store_true", help="go on to 1,024 subdomains: takes minutes")
full = parser.parse_args().full
sides = [2, 4, 8, 16, 32] if full else [2, 4, 8]
cases = {  # The mesh, its dimension, the subdomains across it, and whether the plate is pressed.
    "Square": (square, 2, sides, False),
    "Square, in contact": (square, 2, sides, True),
    "Disc, in contact": (disc, 2, sides, True),
    "Cube": (cube, 3, [2, 3, 4, 5] if full else [2, 3], False),
}

figure = Figure(figsize=(12, 3.4), layout="constrained")
for axes, (title, case) in zip(figure.subplots(1, 4, sharey=True), cases.items(), strict=True):
    mesh, dim, across, pressed = case
    rows = {k**dim: measure(mesh(4 * k), k**dim, 1, pressed) for k in across}
    report(f"{title}: iterations at H = 4h and δ = h", "subdomains", rows)
    one_level, two_levels, kappas = zip(*rows.values(), strict=True)
    assert max(kappas) < 15  # However many subdomains there are.

    axes.loglog(list(rows), one_level, "o-", label="one level")
    axes.loglog(list(rows), two_levels, "s-", label="two levels")
    axes.set(title=title, xlabel="subdomains", ylim=(10, 1000))
    axes.set_xticks(list(rows), map(str, rows))
    axes.set_xticks([], minor=True)

if MPI.COMM_WORLD.rank == 0:
    figure.axes[0].set_ylabel("iterations")
    figure.legend(handles=axes.lines, loc="outside lower center", ncols=2, frameon=False)
    figure.savefig("subdomains.png", dpi=130)

# A rank's subdomain is far wider than four cells. Its overlap then has to grow with it.
widths = [8, 16, 32] if full else [8, 16]
for title, overlap in {"δ = H/4": lambda width: width // 4, "δ = 2h": lambda width: 2}.items():
    rows = {width: measure(disc(4 * width), 16, overlap(width), True) for width in widths}
    report(f"Disc, in contact: 16 subdomains at {title}", "H/h", rows)
