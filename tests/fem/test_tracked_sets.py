"""Tracked sets that ignore the mesh, against the state–adjoint solution with its own quadrature."""

import numpy as np
import pytest

import wgocp
from support.grids import cube, square
from support.problems import solve_by_wg
from support.reference import StateAdjoint, assert_converges
from support.warned import coarse_mesh, inexact_elimination

BETA = 1e-3
T, W = np.polynomial.legendre.leggauss(60)
T, W = (T + 1) / 2, W / 2
U, V = (grid.ravel() for grid in np.meshgrid(T, T))
UV = np.outer(W, W).ravel()
STEPS = (np.arange(500) + 0.5) / 500


def curve(position):
    """The midpoint rule along a curve."""
    chords = np.diff(position(np.linspace(0, 1, len(STEPS) + 1)), axis=1)
    return position(STEPS).T, np.linalg.norm(chords, axis=0)


def polyline(*vertices):
    def position(t):
        return np.array([np.interp(t, [0, 0.5, 1], x) for x in np.transpose(vertices)])

    return wgocp.Polyline(vertices), *curve(position)


def points(*x):
    return wgocp.Points(x), np.array(x), np.ones(len(x))


def ring(t):
    return np.array([0.47 + 0.29 * np.cos(2 * np.pi * t), 0.52 + 0.29 * np.sin(2 * np.pi * t)])


def helix(t):
    return np.array([*ring(t), 0.2 + 0.55 * t])


SETS = {
    "points": points([0.313, 0.271], [0.5, 0.5], [0.75, 0.61], [0.313, 0.271]),
    "polyline": polyline([0.11, 0.23], [0.58, 0.81], [0.9, 0.37]),
    "circle": (wgocp.Circle([0.47, 0.52], 0.29), *curve(ring)),
    "disc": (
        wgocp.Disc([0.47, 0.52], 0.29),
        [0.47, 0.52] + V[:, None] * (ring(U).T - [0.47, 0.52]),
        2 * np.pi * 0.29**2 * V * UV,
    ),
    "polygon": (
        wgocp.Polygon([[0.13, 0.21], [0.63, 0.31], [0.83, 0.81], [0.33, 0.71]]),
        [0.13, 0.21] + np.column_stack([U, V]) @ [[0.5, 0.1], [0.2, 0.5]],
        0.23 * UV,
    ),
    "points in 3D": points([0.313, 0.271, 0.55], [0.5, 0.5, 0.5], [0.7, 0.61, 0.37]),
    "helix in 3D": (wgocp.ParametricCurve(helix), *curve(helix)),
}


def target(x):
    return 1 + x[0] - x[1] ** 2


def varying(x):
    return 0.1 + 3 * x[0] * x[1]


# The orders and the last error. A load on a set of codimension k dents the state by h^(4 − k), on
# top of the error of order 2, and on these meshes the dent is the larger.
EXPECTED = {
    "points": ((12, 24), 1.7, 2.1, 1e-2),
    "polyline": ((12, 24), 1.9, 3.1, 2.5e-3),
    "circle": ((12, 24), 1.9, 3.1, 1.5e-3),
    "disc": ((12, 24), 1.7, 2.1, 2e-3),
    "polygon": ((12, 24), 1.7, 2.1, 2e-3),
    "points in 3D": ((4, 8), 1.3, 2.1, 0.16),
    "helix in 3D": ((4, 8), 1.9, 3.1, 0.07),
}


@pytest.mark.serial
@pytest.mark.parametrize("weight", [0.7, varying], ids=["constant", "varying"])
@pytest.mark.parametrize("name", SETS)
@coarse_mesh
@inexact_elimination
def test_sets_that_cut_through_cells(name, weight):
    (shape, x, weights), (sizes, *bounds) = SETS[name], EXPECTED[name]
    weights = weights * (weight(x.T) if callable(weight) else weight)
    grid, beta = (square, BETA) if x.shape[1] == 2 else (cube, 0.2)
    errors = []
    for n in sizes:
        tracking = wgocp.Tracking(shape, target, weight)
        state = solve_by_wg(wgocp.ControlProblem(grid(n), beta=beta, tracking=tracking)).state
        errors.append(StateAdjoint(state).track_at(x, weights, target).solve(beta))
    assert_converges(errors, *bounds)


@pytest.mark.serial
@coarse_mesh
@inexact_elimination
def test_a_region_in_3d():
    errors = []
    for n in (4, 8):
        tracking = wgocp.Tracking("all", target, varying)
        state = solve_by_wg(wgocp.ControlProblem(cube(n), beta=BETA, tracking=tracking)).state
        errors.append(StateAdjoint(state).track(target, varying).solve(BETA))
    assert_converges(errors, 1.9, 3.1, 0.02)


@pytest.mark.parametrize("name", SETS)
@coarse_mesh
def test_the_state_adjoint_method_tracks_each_set(name):
    shape, x, weights = SETS[name]
    grid, beta, sizes = (square, BETA, (8, 16)) if x.shape[1] == 2 else (cube, 0.2, (3, 6))
    errors = []
    for n in sizes:
        tracking = wgocp.Tracking(shape, target, varying)
        problem = wgocp.ControlProblem(grid(n), beta=beta, tracking=tracking)
        state = wgocp.solve(problem, method=wgocp.StateAdjoint()).state
        errors.append(StateAdjoint(state).track_at(x, weights * varying(x.T), target).solve(beta))
    assert_converges(errors, 1.3, 2.6, 0.01 if x.shape[1] == 2 else 0.06)
