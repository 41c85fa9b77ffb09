"""A control problem in a cube, with tracking on points, a curve and a surface.

The state should be warm on an inner panel, cold along a helix and as given at two sensors, within
the bounds −0.6 ≤ y ≤ 0.7. The panel is a set of tagged facets, as it would be in a Gmsh mesh.
"""

import warnings

from mpi4py import MPI  # noqa: F401

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import locate_entities, meshtags
from harness import Demo, summarise

import wgocp


def on_panel(x: npt.NDArray) -> npt.NDArray:
    """Tell which points lie on a square of side ½ in the plane x₁ = ¼."""
    return np.isclose(x[0], 0.25) & (abs(x[1:] - 0.5) < 0.2501).all(axis=0)


def helix(t: npt.NDArray) -> npt.NDArray:
    """Wind twice around a vertical axis, as t goes from 0 to 1."""
    angle = 4 * np.pi * t
    return np.array([0.7 + 0.12 * np.cos(angle), 0.5 + 0.12 * np.sin(angle), 0.25 + 0.5 * t])


demo = Demo(__file__, __doc__)
n = demo.choose(8, 16, 24)  # A multiple of four, so that the panel follows the mesh.
if n == 8:  # That is a trial of the script, with an error of over 10%.
    warnings.filterwarnings("ignore", "The mesh is too coarse")

mesh = wgocp.box([[0, 0, 0], [1, 1, 1]], [n, n, n]).mesh
tags = meshtags(mesh, 2, locate_entities(mesh, 2, on_panel), 1)
sensors = wgocp.Points([[0.5, 0.15, 0.5], [0.5, 0.85, 0.5]])

problem = wgocp.ControlProblem(
    wgocp.Domain(mesh, tags, names={"panel": (2, 1)}),
    beta=3e-3,
    tracking=[
        wgocp.Tracking("panel", target=1.0, weight=10.0, name="panel"),
        wgocp.Tracking(wgocp.ParametricCurve(helix), target=-1.0, name="helix"),
        wgocp.Tracking(sensors, target=[0.4, -0.3], weight=30.0, name="sensors"),
    ],
    bounds=wgocp.Bounds(lower=-0.6, upper=0.7),
)
solution = wgocp.solve(problem)

demo.report(summarise(solution) | {"sensors": solution.evaluate(sensors.coordinates).tolist()})
wgocp.plot(solution, demo.path(".png"))
