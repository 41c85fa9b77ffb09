"""Heating an L-shaped plate of two metals, with sensors, a temperature cap and a limited heater.

The plate is steel, with a brass end that conducts twice as well. Its edges are cooled to
20 °C, but for the insulated one on the left. A heating foil covers it, whose power can be set from
place to place, between zero and a top value. Three sensors and a pad should reach their
temperatures, and nowhere may the plate pass 80 °C.

The inner corner and the ends of the seam make the temperature singular. They are found and treated
without being named.
"""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import CellType, create_rectangle, create_submesh, locate_entities, meshtags
from harness import Demo, summarise

import wgocp

demo = Demo(__file__, __doc__)
n = demo.choose(40, 96, 192)
CAP, TOP_POWER = 80.0, 3e6  # In °C and W/m³. Lengths are in metres, conductivities in W/(m K).

# Cut the plate out of a square of 20 cm, and tag its metals.
square = create_rectangle(MPI.COMM_WORLD, [[0, 0], [0.2, 0.2]], [n, n], CellType.triangle)
kept = locate_entities(square, 2, lambda x: np.minimum(x[0], x[1]) < 0.1 + 1e-9)
mesh = create_submesh(square, 2, kept)[0]
cells = locate_entities(mesh, 2, lambda x: np.full(x.shape[1], True))
is_brass = np.isin(cells, locate_entities(mesh, 2, lambda x: x[0] > 0.15 - 1e-9))
tags = meshtags(mesh, 2, cells, np.where(is_brass, 2, 1).astype(np.int32))
plate = wgocp.Domain(mesh, tags, names={"steel": (2, 1), "brass": (2, 2)})

sensors, wanted = wgocp.Points([[0.04, 0.16], [0.115, 0.05], [0.17, 0.05]]), [40.0, 55.0, 25.0]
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

readings = solution.evaluate(sensors.coordinates)
powers = np.concatenate(mesh.comm.allgather(solution.control.x.array)) / TOP_POWER
demo.report(summarise(solution) | {"sensors": readings.tolist()})
wgocp.plot(solution, demo.path(".png"))

# The cap and both limits of the heater take hold, and the sensors are met all the same.
assert solution.active > 0 and solution.overshoot < 0.5
assert np.allclose([powers.min(), powers.max()], [0, 1], atol=1e-6)
assert np.allclose(readings, wanted, atol=2)
