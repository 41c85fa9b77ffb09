"""Maurer and Mittelmann's semilinear problems, with the limits of finite differences."""

import numpy as np
import ufl

import wgocp
from wgocp import Bounds, Control, Neumann, Robin


def bowl(x):
    return 2 * (x[0] * (x[0] - 1) + x[1] * (x[1] - 1))


def waves(x):
    return np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1])


# β, the cap, the control's bounds and the cost.
CASES = {
    "Boundary 5": (0.01, 2.071, (3.7, 4.5), 0.55648),
    "Boundary 6": (0, 2.835, (6, 9), 0.016135),
    "Boundary 8": (0, 2.7, (1.8, 2.5), 0.17008),
    "Distributed 1": (0.001, 0.185, (1.5, 4.5), 0.066744),
    "Distributed 2": (0, 0.185, (1.5, 4.5), 0.061002),
    "Distributed 3": (0.001, 0.11, (-5, 5), 0.110270),
    "Distributed 4": (0.001, 0.371, (-8, 9), 0.078803),
    "Distributed 5": (0, 0.371, (-8, 9), 0.053224),
}


def problem(name, mesh):
    (beta, cap, limits, _), y = CASES[name], wgocp.State(mesh)
    kind, number = name.split()
    data = {"beta": beta, "bounds": Bounds(upper=cap)}
    if kind == "Boundary":
        data["controls"] = Control(flux="all", lower=limits[0], upper=limits[1])
        data["boundary"] = Neumann("all", 0 if number == "8" else -(y**2))
        source, target = y - y**3 if number == "8" else 0, lambda x: 2 - bowl(x)
    else:
        data["control_bounds"] = Bounds(*limits)
        data["boundary"] = [Robin("all", 1)] if number in "45" else []
        source, target = (
            (y - y**3, lambda x: 1 + bowl(x)) if number in "12" else (ufl.exp(y), waves)
        )
    equation = wgocp.ConvectionDiffusion(source=source)
    return wgocp.ControlProblem(
        mesh, tracking=wgocp.Tracking("all", target), equation=equation, **data
    )
