"""A steel bar that radiates, and whose conductivity falls as it gets hotter.

In kelvin and SI units, the temperature T of its cross-section solves

    −div(κ(T) ∇T) = u,    κ(T) ∂T/∂n = −εσ (T⁴ − 293⁴)  on the sides and the top.

A heater u near the insulated bottom should hold the top at 900 K, and no place may pass 925 K. Both
nonlinear terms are plain UFL in the symbol `wgocp.State`, and UFL takes all their derivatives.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from harness import Demo, summarise

import wgocp

demo = Demo(__file__, __doc__)
n = demo.choose(8, 16, 32)
bar = wgocp.rectangle([[0, 0], [0.2, 0.04]], [5 * n, n])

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

# All that the heater gives must leave by radiation, from the facets that do not face down.
exposed = ufl.conditional(ufl.FacetNormal(bar.mesh)[1] > -0.5, 1, 0)
balance = (
    solution.control * ufl.dx,
    exposed * ufl.replace(radiation, {T: solution.state}) * ufl.ds,
)
supplied, radiated = (MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(f))) for f in balance)
demo.report(summarise(solution) | {"Newton steps": solution.newton_steps, "W/m": supplied})
wgocp.plot(solution, demo.path(".png"))

assert solution.active > 0 and solution.overshoot < 0.5
assert np.isclose(supplied, radiated, rtol=1e-6)
