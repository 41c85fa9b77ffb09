"""On bad meshes and at high contrasts, the default gives the conforming optimum and its control."""

from mpi4py import MPI

import numpy as np
import pytest

import wgocp
from support.conforming import distance, least_cost, true_state
from support.every_datum import interpolant
from support.grids import cube, cut, square
from support.problems import extremes
from support.warned import coarse_mesh, overshoot

KINDS = ("coarse", "stretched", "graded", "curved", "non-convex", "fine", "3D")


def random_mesh(kind, random, comm):
    """A mesh, and its least width."""
    n = {"coarse": random.integers(3, 8), "fine": 28}.get(kind, 4 * random.integers(2, 6))
    width, power = 10 ** random.uniform(-2.5, -0.7), random.uniform(2, 3.5)
    waves, notch = random.uniform(-40, 40, (2, 2)), random.integers(2)

    def arch(x):
        return (0.4 + 0.6 * x[:, :1]) * np.column_stack([np.cos(4 * x[:, 1]), np.sin(4 * x[:, 1])])

    def keep(x):
        return (x.min(axis=0) < 0.5) if notch else abs(x - 0.5).max(axis=0) > 0.25

    move = {
        "coarse": lambda x: x + 0.2 / n * np.sin(x @ waves) * (x > 0) * (x < 1),
        "stretched": lambda x: x * [1, width],
        "graded": lambda x: x**power,
        "curved": arch,
        "3D": lambda x: x * [1, 1, 3 * width + 0.3],
    }.get(kind)
    grid = cube(4) if kind == "3D" else square(int(n))
    domain = cut(grid, keep if kind == "non-convex" else None, move, comm)
    widths = {"stretched": width, "curved": 0.6, "non-convex": 0.4, "3D": 0.5}
    return domain.mesh, widths.get(kind, 1)


def random_data(seed, comm):
    """The arguments of `least_cost`."""
    random = np.random.default_rng(seed)
    mesh, width = random_mesh(KINDS[seed % len(KINDS)], random, comm)

    def inclusion(size):
        centre = random.uniform(0.2, 0.8)
        contrast = 10 ** (random.uniform(-6, 6) * random.integers(2))
        radius = random.uniform(0.1, 0.3)

        def values(x):
            return size * np.where(
                np.hypot(x[0] - centre, x[1] - 0.4 * width) < radius, contrast, 1
            )

        return interpolant(mesh, values, ("DG", 0))

    wave, phase = random.uniform(-5, 5, 3), random.uniform(0, 6)
    target = interpolant(mesh, lambda x: 0.4 + np.sin(wave @ x + phase), ("P", 2))
    beta, cap, power = 10 ** random.uniform([-5.5, -1.3, 0], [-1.5, 0, 1.5])
    state_bounds = [(-np.inf, np.inf), (-np.inf, cap), (-cap, cap)][random.integers(3)]
    control_bounds = (0, power / width**2) if random.integers(3) == 2 else (-np.inf, np.inf)
    return inclusion(1), inclusion(beta * width**4), target, state_bounds, control_bounds


def solve(seed, comm, **options):
    kappa, beta, target, state_bounds, control_bounds = random_data(seed, comm)
    problem = wgocp.ControlProblem(
        target.function_space.mesh,
        beta=beta,
        tracking=wgocp.Tracking("all", target),
        bounds=wgocp.Bounds(*state_bounds),
        control_bounds=wgocp.Bounds(*control_bounds),
        equation=wgocp.ConvectionDiffusion(kappa),
    )
    solution = wgocp.solve(problem, **options)
    return solution, true_state(solution, kappa)


# With seed 162 the control is so cheap that its slacks can vanish far from its bounds.
@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(35 if MPI.COMM_WORLD.size == 1 else 14), 162])
@coarse_mesh
@overshoot
def test_the_default_is_within_two_percent(seed, comm):
    solution, true = solve(seed, comm)
    exact = solution.method == "state-adjoint"
    if extremes(solution.control) == (0, 0):  # Then the state has no size to compare with.
        assert extremes(solution.state) == pytest.approx((0, 0), abs=1e-12)
    else:
        assert distance(true, solution.state) < (1e-6 if exact else 0.02)
    expected = least_cost(*random_data(seed, MPI.COMM_SELF))
    assert solution.cost == pytest.approx(expected, rel=1e-5 if exact else 0.02)
