"""The state-constrained example of Jeong, Lee and Wang (2025), with a known solution.

On Ω = (−4, 4)², with β = 1, the state tracks a target on all of Ω and four values at (±2.5, ±2.5)
with weight 100, and stays below |x|² − 1. The paper does not print its exact solution, so this one
is our reconstruction. With r = |x|, it is

    r² − 1                for r ≤ 1, which is the contact set,
    v(r) + (1 − φ(r)) w   for 1 ≤ r ≤ 3,
    w                     beyond, where w = 2 cos(πx₁/8) cos(πx₂/8),

plus c η(ρ) ρ² ln ρ / 8π at the distance ρ from each point: the deflection under a force c, cut off
by η. The targets follow from the optimality condition Δ²y + (y − target) χ = multiplier.
"""

from functools import partial

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from numpy.polynomial import Polynomial

import wgocp

type Array = npt.NDArray[np.float64]

POINTS = np.array([[-2.5, -2.5], [2.5, -2.5], [2.5, 2.5], [-2.5, 2.5]])
WEIGHT = 100.0
FORCE = 20.0
TOTAL_MULTIPLIER = -86 * np.pi  # −42 along the unit circle, and −2 inside it.

_WAVE = np.pi / 8
_REACH = 1.4  # Of the cut-off η, which thus stays clear of the boundary and of the contact set.
_T = Polynomial([0, 1])
_STEP = (1 + 4 * _T + 10 * _T**2 + 20 * _T**3) * (1 - _T) ** 4  # From 1 to 0, three times smooth.
_RING = Polynomial([0, 1], domain=[1, 3], window=[0, 1])  # t = (r − 1)/2, as a function of r.
_V = (4 * _RING + 20 * _RING**2) * (1 - _RING) ** 4
_RISE = 1 - _STEP(_RING)  # 1 − φ.
_DENT = _STEP(_T / _REACH) * _T**2 / (8 * np.pi)  # The factor of c ln ρ.


def problem(n: int, force: float = FORCE, comm: MPI.Comm = MPI.COMM_WORLD) -> wgocp.ControlProblem:
    """Return the problem on n × n squares, so that h = 8/n. Collective.

    Args:
        n: The number of squares along a side.
        force: The force c that each tracked point exerts at the optimum. It may be zero.
        comm: The ranks that share the mesh.
    """
    values = exact_state(POINTS.T, force) + force / WEIGHT
    return wgocp.ControlProblem(
        wgocp.rectangle([[-4, -4], [4, 4]], [n, n], comm=comm),
        beta=1.0,
        tracking=[
            wgocp.Tracking("all", partial(target, force=force), name="domain"),
            wgocp.Tracking(wgocp.Points(POINTS), values, WEIGHT, name="points"),
        ],
        bounds=wgocp.Bounds(upper=lambda x: x[0] ** 2 + x[1] ** 2 - 1),
    )


def exact_state(x: Array, force: float = FORCE) -> Array:
    """Return the optimal state at coordinates of shape (2 or 3, n)."""
    r, y = np.hypot(x[0], x[1]), _wave(x)
    ring = (r > 1) & (r < 3)
    y[ring] = _V(r[ring]) + _RISE(r[ring]) * y[ring]
    y[r <= 1] = r[r <= 1] ** 2 - 1
    near, rho = _near_points(x)
    y[near] += force * _DENT(rho) * np.log(rho)
    return y


def exact_control(x: Array, force: float = FORCE) -> Array:
    """Return the optimal control, which is −Δ of the state, by differences with six digits."""
    steps = 1e-3 * np.eye(len(x))[:2, :, None]
    around = sum(exact_state(x + side * step, force) for step in steps for side in (-1, 1))
    return (4 * exact_state(x, force) - around) / 1e-6


def target(x: Array, force: float = FORCE) -> Array:
    """Return the target on Ω: the state, plus the regular part of its Δ², less the multiplier."""
    r, load = np.hypot(x[0], x[1]), 4 * _WAVE**4 * _wave(x)
    ring = (r > 1) & (r < 3)
    load[ring] = _load_on_ring(x[:2, ring], r[ring])
    load[r <= 1] = 2
    near, rho = _near_points(x)
    # Δ²(ρᵐ ln ρ) = (m²(m − 2)² ln ρ + 4m(m − 1)(m − 2)) ρᵐ⁻⁴, and only m = 2 is below 4.
    m, factors = np.arange(4, len(_DENT)), force * _DENT.coef[4:].astype(float)
    load[near] += Polynomial(factors * m**2 * (m - 2) ** 2)(rho) * np.log(rho)
    load[near] += Polynomial(factors * 4 * m * (m - 1) * (m - 2))(rho)
    return load + exact_state(x, force)


def _wave(x: Array) -> Array:
    return 2 * np.cos(_WAVE * x[0]) * np.cos(_WAVE * x[1])


def _near_points(x: Array) -> tuple[npt.NDArray[np.bool_], Array]:
    """Return where a tracked point is within reach, and the distance from it there."""
    rho = np.hypot(abs(x[0]) - 2.5, abs(x[1]) - 2.5)
    near = (rho > 0) & (rho < _REACH)
    return near, rho[near]


def _load_on_ring(x: Array, r: Array) -> Array:
    """Return Δ²(v + f w) for f = 1 − φ, by Leibniz's rule and Δw = −k w."""
    k, angles = 2 * _WAVE**2, _WAVE * x
    cosines, moments = np.cos(angles), angles * np.sin(angles)
    w = 2 * cosines[0] * cosines[1]
    w_r = -2 * (moments[0] * cosines[1] + moments[1] * cosines[0]) / r
    w_rr = 4 * moments[0] * moments[1] / r**2 - _WAVE**2 * w
    f, f1, f2, f3 = (_RISE.deriv(order)(r) for order in range(4))
    return (
        _bilaplacian(_V, r)
        + (_bilaplacian(_RISE, r) - 2 * k * (f2 + 3 * f1 / r) + k**2 * f) * w
        + 4 * (f3 + f2 / r - f1 / r**2 - k * f1) * w_r
        + 4 * (f2 - f1 / r) * w_rr
    )


def _bilaplacian(radial: Polynomial, r: Array) -> Array:
    d1, d2, d3, d4 = (radial.deriv(order)(r) for order in range(1, 5))
    return d4 + (2 * d3 + (d1 / r - d2) / r) / r
