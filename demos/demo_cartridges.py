r"""Five heaters, each with a single setting.

Real heaters cannot be driven from place to place. Here five cartridges $D_j$ lie in the
cross-section of a steel hot plate, and each has one setting $p_j$, in watts for each metre of
depth. The plate loses heat to the air, so its temperature $T$ solves

$$
-\operatorname{div}(\kappa \nabla T) = \sum_j \frac{p_j}{|D_j|}\, \chi_{D_j}, \qquad
\kappa \frac{\partial T}{\partial n} = 25 \,(20 - T).
$$

The top $\Gamma$ should be at 200 °C, and power costs nothing. So we minimise

$$
\frac12 \int_\Gamma (T - 200)^2 \,ds
$$

subject to $T \le 202$ and $0 \le p_j \le 500$. The cartridges are discs that cut through the cells.

A power supply has steps, so the demo then rounds the settings down to whole multiples of 5 W/m, and
lets `wgocp.simulate` find the temperature that they give. It does the same for five equal settings
with the optimal total, to show what the optimisation has gained.

The picture shows the temperature, the sources, the settings against their limits, and the vertices
that reach 202 °C.
"""

from mpi4py import MPI

import numpy as np

import wgocp

RADIUS, LIMIT = 0.005, 202.0  # In m and °C.

cartridges = [
    wgocp.Control(
        region=wgocp.Disc([x, 0.012], RADIUS),
        name=name,
        uniform=True,
        profile=1 / (np.pi * RADIUS**2),  # With this, the setting is the total power.
        lower=0,
        upper=500,
    )
    for name, x in zip("ABCDE", [0.02, 0.06, 0.1, 0.14, 0.18], strict=True)
]
problem = wgocp.ControlProblem(
    wgocp.rectangle([[0, 0], [0.2, 0.04]], [120, 24]),
    beta=0,
    equation=wgocp.ConvectionDiffusion(diffusion=45),
    boundary=wgocp.Robin("all", transfer=25, ambient=20),
    tracking=wgocp.Tracking(wgocp.Polyline([[0, 0.04], [0.2, 0.04]]), target=200, name="top"),
    bounds=wgocp.Bounds(upper=LIMIT),
    controls=cartridges,
)
solution = wgocp.solve(problem)
wgocp.plot(solution, "cartridges.png")

# The settings are plain numbers, and `simulate` takes any others in their place.
settings = solution.controls
optimal = wgocp.simulate(problem, settings)
rounded = wgocp.simulate(problem, {name: 5 * (power // 5) for name, power in settings.items()})
equal = wgocp.simulate(problem, dict.fromkeys(settings, sum(settings.values()) / 5))
if MPI.COMM_WORLD.rank == 0:
    print(solution, end="\n\n")
    for name, trial in {"Optimal": optimal, "Rounded": rounded, "Equal": equal}.items():
        print(
            f"{name} settings cost {trial.cost:.4f}, and pass the limit by {trial.overshoot:.2f} K."
        )

# The optimum keeps its promise. Less power is safe but costs more, and equal shares overheat.
assert np.isclose(optimal.cost, solution.cost) and optimal.overshoot < 0.05
assert rounded.cost > solution.cost and rounded.overshoot == 0
assert equal.overshoot > 0.5
