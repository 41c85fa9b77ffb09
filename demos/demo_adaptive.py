r"""Asking for an accuracy.

With `accuracy`, wgocp estimates its own errors and refines the mesh until they are small enough.
This demo tries that on a problem with a known solution. On the unit disc, we minimise

$$
\frac12 \bigl(y(0) - 1\bigr)^2 + \frac{\beta}{2} \int_\Omega u^2 \,dx
$$

subject to $-\Delta y = u$, to $y = 0$ on the circle, and to $y \le \frac12$. For a small $\beta$
the state touches its bound at the centre alone. With $r = |x|$, the solution is then

$$
y = \frac12 \,(1 - r^2 + r^2 \ln r), \qquad u = -2 \ln r.
$$

The control is unbounded at the tracked point, so uniform meshes converge slowly. The demo starts
from a coarse mesh and asks for relative $L^2$ errors of $10^{-3}$ in the state and in the control.
Then it integrates the true errors with UFL, and prints them beside the estimates.

The picture shows the solution, the final mesh, and the estimated errors against the number of
unknowns. The mesh is fine at the centre, and along the circle, which its polygon has to follow.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

import wgocp

ACCURACY = 1e-3

problem = wgocp.ControlProblem(
    wgocp.disc(center=[0, 0], radius=1, size=0.25),
    beta=1e-3,
    tracking=wgocp.Tracking(wgocp.Points([[0, 0]]), target=1, name="centre"),
    bounds=wgocp.Bounds(upper=0.5),
)
solution = wgocp.solve(problem, accuracy=ACCURACY)
wgocp.plot(solution, "adaptive.png")

# The functions of the solution live on the final mesh.
mesh = solution.state.function_space.mesh
x = ufl.SpatialCoordinate(mesh)
r = ufl.sqrt(ufl.dot(x, x))


def norm(v: Expr) -> float:
    """Return the norm in L²."""
    return np.sqrt(mesh.comm.allreduce(fem.assemble_scalar(fem.form(v**2 * ufl.dx(degree=12)))))


exact = {"state": (1 - r**2 + r**2 * ufl.ln(r)) / 2, "control": -2 * ufl.ln(r)}
errors = {name: norm(getattr(solution, name) - v) / norm(v) for name, v in exact.items()}
if MPI.COMM_WORLD.rank == 0:
    print(solution, end="\n\n")
    for name, error in errors.items():
        estimate = solution.estimated_error[name]
        print(f"The error of the {name} is {error:.1e}, and its estimate is {estimate:.1e}.")

assert solution.accuracy_reached
assert max(errors.values()) < ACCURACY
