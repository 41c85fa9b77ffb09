"""Warming a steel plate up as fast as its limit allows.

Three cartridge heaters lie in the cross-section of a hot plate. Its temperature solves

    ρc ∂T/∂t − div(κ ∇T) = u,    κ ∂T/∂n = 25 (20 − T),    T = 20 °C at first.

Every second that the top spends away from 200 °C costs, and power costs nothing. So the heaters
start at their full power, and are turned down only as far as the limit of 210 °C demands.
"""

import numpy as np
from harness import Demo, summarise

import wgocp

demo = Demo(__file__, __doc__)
n, steps = demo.choose((4, 20), (10, 60), (20, 120))
RADIUS, FULL_POWER, LIMIT = 0.005, 6000.0, 210.0  # In m, W for each metre of depth, and °C.

heaters = [
    wgocp.Control(
        region=wgocp.Disc([x, 0.009], RADIUS),
        name=name,
        uniform=True,
        profile=1 / (np.pi * RADIUS**2),
        lower=0,
        upper=FULL_POWER,
    )
    for name, x in {"left": 0.02, "middle": 0.06, "right": 0.1}.items()
]
problem = wgocp.ControlProblem(
    wgocp.rectangle([[0, 0], [0.12, 0.024]], [5 * n, n]),
    beta=0,
    time=wgocp.Time(end=240, steps=steps, initial=20),
    equation=wgocp.ConvectionDiffusion(diffusion=45, capacity=3.6e6),
    boundary=wgocp.Robin("all", transfer=25, ambient=20),
    tracking=wgocp.Tracking(wgocp.Polyline([[0, 0.024], [0.12, 0.024]]), target=200),
    bounds=wgocp.Bounds(upper=LIMIT),
    controls=heaters,
)
solution = wgocp.solve(problem)

power = solution.controls["middle"]
demo.report(
    summarise(solution) | {"seconds at full power": (power == FULL_POWER).sum() * 240 / steps}
)
wgocp.plot(solution, demo.path(".png"))

# Applying the schedule gives the state that was promised, and the top ends at its target.
applied = wgocp.simulate(problem, solution.controls)
assert np.isclose(applied.cost, solution.cost) and applied.overshoot < 1
assert power[0] == FULL_POWER and solution.active > 0
assert np.allclose(solution.evaluate([[0.06, 0.024]]), 200, atol=1)
