r"""Warming a plate up: a problem in time.

Three cartridge heaters lie in the cross-section of a steel hot plate, which starts at 20 °C and
loses heat to the air. Its temperature $T$ solves

$$
\rho c \,\frac{\partial T}{\partial t} - \operatorname{div}(\kappa \nabla T) = u, \qquad
\kappa \frac{\partial T}{\partial n} = 25 \,(20 - T).
$$

Each heater has one setting in each time step, between zero and its full power. Every second that
the top $\Gamma$ spends away from 200 °C costs, and power costs nothing. So we minimise

$$
\frac12 \int_0^{240} \int_\Gamma (T - 200)^2 \,ds \,dt
$$

subject to $T \le 210$ at all places and times. The heaters start at their full power, and are
turned down only as far as that limit demands. As a check, `wgocp.simulate` applies the schedule.

The picture shows the plate at the end, the mean of the sources, and the vertices that reach the
limit at some time. Below them are the settings and the extremes of the temperature, against time.
"""

from mpi4py import MPI

import numpy as np

import wgocp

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
    wgocp.rectangle([[0, 0], [0.12, 0.024]], [50, 10]),
    beta=0,
    time=wgocp.Time(end=240, steps=60, initial=20),
    equation=wgocp.ConvectionDiffusion(diffusion=45, capacity=3.6e6),
    boundary=wgocp.Robin("all", transfer=25, ambient=20),
    tracking=wgocp.Tracking(wgocp.Polyline([[0, 0.024], [0.12, 0.024]]), target=200),
    bounds=wgocp.Bounds(upper=LIMIT),
    controls=heaters,
)
solution = wgocp.solve(problem)
wgocp.plot(solution, "warm_up.png")

power = solution.controls["middle"]  # One number for each step.
at_full_power = np.diff(solution.times)[power == FULL_POWER].sum()
if MPI.COMM_WORLD.rank == 0:
    print(solution)
    print(f"\nThe middle heater is at its full power for {at_full_power:g} s.")

# Applying the schedule gives the state that was promised, and the top ends at its target.
applied = wgocp.simulate(problem, solution.controls)
assert np.isclose(applied.cost, solution.cost) and applied.overshoot < 1
assert power[0] == FULL_POWER and solution.active > 0
assert np.allclose(solution.evaluate([[0.06, 0.024]]), 200, atol=1)
