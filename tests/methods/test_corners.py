"""Weak Galerkin at corners where the state is singular: its weights give the right limit."""

from functools import partial

from mpi4py import MPI

import numpy as np
import pytest

import wgocp
from support import grids
from support.grids import cube, cut, ell, regular, square
from support.problems import WG, agreed_by_preconditioners, solve_by_wg
from support.reference import StateAdjoint, assert_converges
from support.warned import coarse_mesh, inexact_elimination
from wgocp import AccuracyWarning, ControlProblem, Dirichlet, Neumann, Tracking, WeakGalerkin
from wgocp import ConvectionDiffusion as Diffusion
from wgocp.fem.model import Model

BETA = 1e-3
UNWEIGHTED = WeakGalerkin(weight_corners=False)


def problem(domain, **more):
    return ControlProblem(domain, beta=BETA, tracking=Tracking("all", 1.0), **more)


def miss(domain, given=None, reference=None, method=WG):
    state = wgocp.solve(problem(domain, **given or {}), method=method).state
    return StateAdjoint(state).track(1.0).solve(BETA, **reference or {})


def half_floor(x):
    return (x[1] < 1e-12) & (x[0] < 0.5 + 1e-12)


def inclusion(x):
    return np.where(abs(x[:2] - 0.5).max(axis=0) < 0.25, 10.0, 1.0)


def step(x):
    return 1.0 * (x[0] < 0.5)


def small_step(x):
    return x[1] + 0.1 * step(x)


def sixteen_sides(refinements):
    return wgocp.polygon(regular(16), 0.18, refinements=refinements)


def serial(*values):
    return pytest.param(*values, marks=pytest.mark.serial)


@pytest.mark.parametrize(
    ("make", "sizes", "slowest", "fastest", "below"),
    [
        (ell, (24, 48), 1.1, 1.9, 4e-3),
        serial(grids.slotted, (20, 40), 1.1, 1.9, 1e-2),
        serial(grids.square_hole, (24, 48), 1.1, 1.9, 1e-2),
        serial(grids.annulus, (16, 32), 0.7, 1.2, 1e-2),
        serial(grids.coarse_annulus, (1, 2), 1.1, 2.1, 1e-2),
    ],
)
@coarse_mesh
@inexact_elimination
def test_non_convex_domains(make, sizes, slowest, fastest, below):
    assert_converges([miss(make(size)) for size in sizes], slowest, fastest, below)


@pytest.mark.slow
@pytest.mark.serial
def test_the_l_at_a_hundred_thousand_unknowns():
    assert miss(ell(184)) < 6e-4


@pytest.mark.serial
@coarse_mesh
@inexact_elimination
def test_an_l_shaped_prism():
    coarse, fine = (miss(ell(n, cube)) for n in (8, 12))
    assert 1.0 < np.log(coarse / fine) / np.log(1.5) < 2.2 and fine < 0.025


SINGULAR = {
    "junction": ({"boundary": Neumann(half_floor)}, {"wall": half_floor}),
    "inclusion": ({"equation": Diffusion(inclusion)}, {"diffusion": inclusion}),
    "step": ({"boundary": Dirichlet("all", step)}, {"dirichlet": step}),
    "small step": ({"boundary": Dirichlet("all", small_step)}, {"dirichlet": small_step}),
}


@pytest.mark.serial
@pytest.mark.parametrize(
    ("name", "slowest", "fastest", "below"),
    [
        ("junction", 0.6, 1.2, 1e-2),
        ("inclusion", 1.1, 2.1, 3e-3),
        ("step", 0.6, 1.2, 1e-2),
        ("small step", 0.6, 1.3, 2e-3),
    ],
)
@coarse_mesh
@inexact_elimination
def test_singular_points_of_the_data(name, slowest, fastest, below):
    assert_converges([miss(square(n), *SINGULAR[name]) for n in (24, 48)], slowest, fastest, below)


@pytest.mark.serial
@pytest.mark.parametrize("name", ["L", *SINGULAR])
@coarse_mesh
@inexact_elimination
def test_every_preconditioner_agrees(name):
    given = problem(ell(16)) if name == "L" else problem(square(16), **SINGULAR[name][0])
    assert agreed_by_preconditioners(given).converged


@pytest.mark.parallel
@pytest.mark.parametrize(("n", "grid"), [(16, square), (4, cube)])
@coarse_mesh
@inexact_elimination
def test_the_weights_are_the_same_on_any_number_of_ranks(n, grid):
    shared = ell(n, grid)
    boundary = [Neumann(half_floor), Dirichlet("all", step)]
    costs = [
        solve_by_wg(problem(domain, boundary=boundary, equation=Diffusion(inclusion))).cost
        for domain in (shared, cut(shared, comm=MPI.COMM_SELF))
    ]
    assert costs[0] == pytest.approx(costs[1], rel=1e-9)


@pytest.mark.parametrize(
    "make",
    [
        partial(square, 6),
        partial(cube, 2),
        partial(wgocp.disc, [0, 0], 1, 0.3, refinements=1),
        partial(wgocp.polygon, regular(8), 0.15),
    ],
)
def test_convex_domains_get_the_published_form(make):
    given = problem(make())
    cost = WeakGalerkin().reduce(Model(given)).control_cost
    assert (cost.corner_weights == 1).all() and not cost.warnings


@pytest.mark.serial
@coarse_mesh
def test_without_weights_the_error_on_an_l_grows_and_the_check_finds_it():
    coarse = miss(ell(16), method=UNWEIGHTED)
    with pytest.warns(AccuracyWarning, match="may differ from the optimal one"):
        assert miss(ell(32), method=UNWEIGHTED) > max(coarse, 0.02)
    with pytest.warns(AccuracyWarning, match="interior-penalty result is not accurate"):
        assert miss(ell(32), method=wgocp.InteriorPenalty()) > 0.02


@pytest.mark.serial
def test_very_obtuse_corners_stall_unless_weighted():
    domains = [sixteen_sides(k) for k in (2, 3)]
    assert_converges([miss(domain) for domain in domains], 0.2, 0.8, 3e-3)
    method = WeakGalerkin(weight_obtuse=True)
    assert_converges([miss(domain, method=method) for domain in domains], 1.3, 2.2, 1e-3)


def weight_at(given, point):
    """The corner weight of the cell whose midpoint is nearest to a point."""
    model = Model(given)
    spaces, weights = model.spaces, WG.reduce(model).control_cost.corner_weights
    distances = np.linalg.norm(spaces.midpoints[: len(weights)] - point, axis=1)
    return min(spaces.comm.allreduce(list(zip(distances, weights, strict=True))))[1]


def test_the_corners_of_a_jump_that_fades_out_are_found():
    fading = Diffusion(lambda x: 1 + (inclusion(x) > 1) * np.maximum(x[0] - 0.3, 0) * 4)
    given = problem(square(32), equation=fading)
    assert weight_at(given, [0.75, 0.75]) < 0.1 and weight_at(given, [0.05, 0.5]) == 1


def test_insulated_parts_that_only_touch_are_singular():
    bow = cut(square(16), lambda x: (x[0] < 0.5) ^ (x[1] < 0.5))
    given = problem(bow, boundary=Neumann("all"))
    assert weight_at(given, [0.5, 0.5]) < 0.5 and weight_at(given, [0, 1]) == 1
