r"""A plate of two metals, with a limited heater.

An L-shaped plate is made of steel, with a brass end that conducts twice as well. A heating foil
covers it, whose power $u$ can be set from place to place. The temperature $T$ solves

$$
-\operatorname{div}(\kappa \nabla T) = u,
$$

and the edges are cooled to 20 °C, except for the insulated one on the left. Three sensors $x_i$
should reach their temperatures $T_i$, and a round pad $P$ should reach 85 °C. So we minimise

$$
\frac12 \sum_i \bigl(T(x_i) - T_i\bigr)^2 + \frac{400}{2} \int_P (T - 85)^2 \,dx
+ \frac{\beta}{2} \int_\Omega u^2 \,dx.
$$

Nowhere may the plate pass 80 °C, and the foil can neither cool nor exceed its top power:
$T \le 80$ and $0 \le u \le 3 \cdot 10^6$, in °C and W/m³. The inner corner and the ends of the seam
between the metals make the temperature singular. wgocp finds these places and treats them itself.

The picture shows the temperature, the power of the foil, the vertices that reach 80 °C, and the
range of the power against its limits.
"""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import CellType, create_rectangle, create_submesh, locate_entities, meshtags

import wgocp

CAP, TOP_POWER = 80.0, 3e6  # In °C and W/m³. Lengths are in metres, conductivities in W/(m K).
comm = MPI.COMM_WORLD

# Cut the plate out of a square of 20 cm, and tag its metals.
square = create_rectangle(comm, [[0, 0], [0.2, 0.2]], [96, 96], CellType.triangle)
kept = locate_entities(square, 2, lambda x: np.minimum(x[0], x[1]) < 0.1 + 1e-9)
mesh = create_submesh(square, 2, kept)[0]
cells = locate_entities(mesh, 2, lambda x: np.full(x.shape[1], True))
is_brass = np.isin(cells, locate_entities(mesh, 2, lambda x: x[0] > 0.15 - 1e-9))
tags = meshtags(mesh, 2, cells, np.where(is_brass, 2, 1).astype(np.int32))
plate = wgocp.Domain(mesh, tags, names={"steel": (2, 1), "brass": (2, 2)})

sensors = wgocp.Points([[0.04, 0.16], [0.115, 0.05], [0.17, 0.05]])
wanted = [40.0, 55.0, 25.0]
problem = wgocp.ControlProblem(
    plate,
    beta=1e-9,
    equation=wgocp.ConvectionDiffusion(diffusion={"steel": 50.0, "brass": 110.0}),
    boundary=[wgocp.Dirichlet("all", 20.0), wgocp.Neumann(lambda x: np.isclose(x[0], 0))],
    tracking=[
        wgocp.Tracking(sensors, target=wanted, name="sensors"),
        wgocp.Tracking(wgocp.Disc([0.04, 0.07], 0.03), target=85.0, weight=400, name="pad"),
    ],
    bounds=wgocp.Bounds(upper=CAP),
    control_bounds=wgocp.Bounds(lower=0.0, upper=TOP_POWER),
)
solution = wgocp.solve(problem)
wgocp.plot(solution, "heater.png")

readings = solution.evaluate(sensors.coordinates)
if comm.rank == 0:
    print(solution)
    print(f"\nThe sensors read {readings.round(2)} °C.")

# The cap and both limits of the heater take hold, and the sensors are met all the same.
power = solution.control.x.array / TOP_POWER
extremes = [comm.allreduce(power.min(), MPI.MIN), comm.allreduce(power.max(), MPI.MAX)]
assert solution.active > 0 and solution.overshoot < 0.5
assert np.allclose(extremes, [0, 1], atol=1e-6)
assert np.allclose(readings, wanted, atol=2)
