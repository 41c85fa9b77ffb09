"""A source in time that holds the state on its cap over a wide plateau, with its exact solution.

The state is X(x₁) X(x₂) Θ(t). Each factor rises on the first third of (0, 1), is one on the second
and falls on the last. The multiplier is one where all three are.
"""

import numpy as np
import ufl
from numpy.polynomial import Polynomial

import wgocp

BETA = 1e-4
COST = 0.0788977743
_IN_SPACE = Polynomial([0, 35, 0, -35, 0, 21, 0, -5]) / 16
_IN_TIME = Polynomial([0, 0, 3, -2])


def _factor(rise, s, order, where):
    def slope(v):
        return 3**order * sum(float(c) * v**k for k, c in enumerate(rise.deriv(order).coef) if c)

    falling = (-1) ** order * slope(3 - 3 * s)
    return where(s < 1 / 3, slope(3 * s), where(s > 2 / 3, falling, float(order == 0)))


def _derivative(x, t, orders, where):
    rises = (_IN_SPACE, _IN_SPACE, _IN_TIME)
    a, b, c = map(_factor, rises, (x[0], x[1], t), orders, [where] * 3)
    return a * b * c


def control(x, t):
    """The exact control, y_t − Δy, at points with a row for each coordinate."""
    rate, *bends = (_derivative(x, t, k, np.where) for k in ((0, 0, 1), (2, 0, 0), (0, 2, 0)))
    return rate - sum(bends)


def problem(n, steps):
    square = wgocp.rectangle([[0, 0], [1, 1]], [n, n])
    x = ufl.SpatialCoordinate(square.mesh)
    t = wgocp.Clock(square)
    factors = {
        (0, 0, 0): 1,
        (4, 0, 0): BETA,
        (2, 2, 0): 2 * BETA,
        (0, 4, 0): BETA,
        (0, 0, 2): -BETA,
    }
    target = sum(c * _derivative(x, t, k, ufl.conditional) for k, c in factors.items())
    inside = [ufl.conditional(abs(s - 0.5) < 1 / 6, 1, 0) for s in (x[0], x[1], t)]
    return wgocp.ControlProblem(
        square,
        beta=BETA,
        tracking=wgocp.Tracking("all", target + inside[0] * inside[1] * inside[2]),
        bounds=wgocp.Bounds(upper=1),
        time=wgocp.Time(1, steps),
    )
