r"""A radiating bar: a nonlinear equation.

A steel bar radiates heat, and its conductivity $\kappa$ falls as it gets hotter. In kelvin and SI
units, the temperature $T$ of its cross-section solves

$$
-\operatorname{div}\bigl(\kappa(T) \nabla T\bigr) = u, \qquad
\kappa(T) \frac{\partial T}{\partial n} = -\varepsilon \sigma \,(T^4 - 293^4)
\ \text{on the sides and the top},
$$

and the bottom is insulated. A heater $u$ in a strip $H$ along the bottom should hold the top
$\Gamma$ at 900 K. So we minimise

$$
\frac12 \int_\Gamma (T - 900)^2 \,ds + \frac{\beta}{2} \int_H u^2 \,dx
$$

subject to $T \le 925$ and $0 \le u \le 2 \cdot 10^7$. Both nonlinear terms are plain UFL in the
symbol `wgocp.State`, and UFL takes all their derivatives for Newton's method. As a check, the heat
that the bar radiates must equal what the heater gives.

The picture shows the temperature of the bar, the power of its heater, the vertices that reach
925 K, and the range of the power against its limits.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import wgocp

bar = wgocp.rectangle([[0, 0], [0.2, 0.04]], [80, 16])

T = wgocp.State(bar)
radiation = 0.8 * 5.67e-8 * (T**4 - 293.0**4)
problem = wgocp.ControlProblem(
    bar,
    beta=2e-11,
    equation=wgocp.ConvectionDiffusion(diffusion=54 - 0.0333 * (T - 273)),
    boundary=[wgocp.Neumann("all", -radiation), wgocp.Neumann(lambda x: np.isclose(x[1], 0))],
    tracking=wgocp.Tracking(wgocp.Polyline([[0, 0.04], [0.2, 0.04]]), target=900),
    bounds=wgocp.Bounds(upper=925),
    controls=wgocp.Control(
        region=wgocp.Polygon([[0.02, 0], [0.18, 0], [0.18, 0.01], [0.02, 0.01]]),
        name="heater",
        lower=0,
        upper=2e7,
    ),
)
solution = wgocp.solve(problem)
wgocp.plot(solution, "radiation.png")

# All that the heater gives must leave by radiation, from the facets that do not face down.
exposed = ufl.conditional(ufl.FacetNormal(bar.mesh)[1] > -0.5, 1, 0)
balance = (
    solution.control * ufl.dx,
    exposed * ufl.replace(radiation, {T: solution.state}) * ufl.ds,
)
supplied, radiated = (MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(f))) for f in balance)
if MPI.COMM_WORLD.rank == 0:
    print(solution)
    print(f"\nThe heater gives {supplied:.1f} W/m, and the bar radiates {radiated:.1f} W/m.")

assert solution.active > 0 and solution.overshoot < 0.5
assert np.isclose(supplied, radiated, rtol=1e-6)
