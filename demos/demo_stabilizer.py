r"""A new stabiliser, with its measured rates.

The paper's stabiliser penalises the whole jump of the normal flux across an edge. For quadratic
elements that jump is linear along the edge. Does it suffice to penalise its mean, which one point
of quadrature gives, if the jump of the Laplacian is penalised too?

$$
s(y, y) = \sum_e \sigma h^{-1} \int_e \left( \overline{[\nabla y \cdot n]} \right)^2
+ \frac{\sigma h}{100} \int_e [\Delta y]^2 .
$$

We try both on a problem whose optimal state is $\sin \pi x_0 \sin \pi x_1$.

The picture shows the errors of the state in $L^2$, and in the norm of the weak Laplacian. The
two stabilisers hardly differ.
"""

import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure
from ufl import avg, div, dS, jump
from ufl.core.expr import Expr

import wgocp
from wgocp.analysis import convergence_table, errors

BETA = 1e-3


def mean_jumps(equation: wgocp.Equation, y: fem.Function, sigma: Expr) -> ufl.Form:
    """Return half of s(y, y)."""
    mesh = y.function_space.mesh
    h = avg(ufl.FacetArea(mesh))
    flux = equation.flux(y)
    jumps = jump(flux, ufl.FacetNormal(mesh)) ** 2 / h + h / 100 * jump(div(flux)) ** 2
    return avg(sigma) * jumps / 2 * dS(degree=1)


def exact(x: np.ndarray) -> np.ndarray:
    """Return the optimal state."""
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


def measure(method: wgocp.WeakGalerkin, n: int) -> dict[str, float]:
    """Return the errors on n cells a side."""
    target = wgocp.Tracking("all", lambda x: (1 + 4 * np.pi**4 * BETA) * exact(x))
    mesh = wgocp.rectangle([[0, 0], [1, 1]], [n, n])
    problem = wgocp.ControlProblem(mesh, beta=BETA, tracking=[target])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wgocp.AccuracyWarning)  # The first meshes are coarse.
        return errors(wgocp.Solver(problem, method=method).solve(estimate=False), exact)


methods = {
    "The paper's": wgocp.WeakGalerkin(stabilizer=wgocp.forms.stabilizer),
    "Mean jumps": wgocp.WeakGalerkin(stabilizer=mean_jumps),
}
meshes = [8, 16, 32, 64]
sizes = [1 / n for n in meshes]
figure = Figure(figsize=(7.5, 3.6), layout="constrained")
panels = dict(zip(("L2", "w"), figure.subplots(1, 2), strict=True))
for (name, method), style in zip(methods.items(), ("o-", "x--"), strict=True):
    found = [measure(method, n) for n in meshes]
    columns = {norm: [each[norm] for each in found] for norm in panels}
    if MPI.COMM_WORLD.rank == 0:
        print(f"{name}\n\n{convergence_table(sizes, columns)}\n")
    for (norm, axes), order in zip(panels.items(), (2, 1), strict=True):
        assert np.log2(columns[norm][-2] / columns[norm][-1]) > order - 0.1
        axes.loglog(sizes, columns[norm], style, fillstyle="none", label=name)
        axes.set(title=f"Error in the {norm} norm", xlabel="$h$")
        axes.set_xticks(sizes, [f"1/{n}" for n in meshes])
        axes.set_xticks([], minor=True)

if MPI.COMM_WORLD.rank == 0:
    figure.legend(handles=axes.lines, loc="outside lower center", ncols=2, frameon=False)
    figure.savefig("stabilizer.png", dpi=150)
