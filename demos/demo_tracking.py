"""Tracking on points, a curve and a region together, between two bounds.

The state should be warm on a patch, cold along a ring and as given at three sensors. None of these
follows the mesh. The targets lie beyond the bounds −0.6 ≤ y ≤ 0.8, so both bounds take hold.
"""

from mpi4py import MPI  # noqa: F401

from harness import Demo, summarise

import wgocp

demo = Demo(__file__, __doc__)
n = demo.choose(32, 128, 256)

patch = wgocp.Polygon([[0.15, 0.55], [0.42, 0.5], [0.48, 0.8], [0.2, 0.86]])
ring = wgocp.Circle(center=[0.68, 0.32], radius=0.17)
sensors = wgocp.Points([[0.2, 0.2], [0.68, 0.32], [0.8, 0.8]])

problem = wgocp.ControlProblem(
    wgocp.rectangle([[0, 0], [1, 1]], [n, n]),
    beta=1e-5,
    tracking=[
        wgocp.Tracking(patch, target=1.0, weight=10.0, name="patch"),
        wgocp.Tracking(ring, target=-1.0, name="ring"),
        wgocp.Tracking(sensors, target=[0.4, 0.0, -0.3], name="sensors"),
    ],
    bounds=wgocp.Bounds(lower=-0.6, upper=0.8),
)
solution = wgocp.solve(problem)

demo.report(summarise(solution) | {"sensors": solution.evaluate(sensors.coordinates).tolist()})
wgocp.plot(solution, demo.path(".png"))
