"""Data are read once, and any UFL is used or refused by name."""

import csv
from dataclasses import replace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities, meshtags

import wgocp
from support.every_datum import SIZES, assert_same, full, ghostless, interpolant, plain
from support.grids import floor, square
from support.warned import coarse_mesh, inexact_elimination
from wgocp import AccuracyWarning, InputError, Neumann, Tracking
from wgocp import ConvectionDiffusion as Diffusion
from wgocp.methods.state_adjoint.discretization import StateAdjointDiscretization


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("kind", ["constant", "function", "callable"])
@pytest.mark.parametrize("make", [lambda n: square(n).mesh, ghostless], ids=["ghosts", "none"])
@coarse_mesh
def test_changes_after_assembly_reach_nothing(make, kind, folder):
    mesh, factor = make(6), [1.0]
    constant, function = fem.Constant(mesh, 1.0), interpolant(mesh, lambda x: x[0] ** 0)
    one = {"constant": constant, "function": function}.get(kind)
    data = {k: size * one if one else lambda x, s=size: s * factor[0] for k, size in SIZES.items()}

    def problem(data, weight):
        return replace(full(mesh, data), extra_cost=lambda y, u: weight * y**2 * ufl.dx)

    solver = wgocp.Solver(problem(data, one or 1))
    constant.value = function.x.array[:] = factor[0] = 10.0
    solution, expected = solver.solve(), wgocp.solve(problem(SIZES, 1))
    assert_same(solution, expected)
    assert solution.overshoot == pytest.approx(expected.overshoot, abs=1e-7)
    if kind == "constant":
        wgocp.save(solution, folder)
        rows = csv.DictReader((folder / "tracked-points.csv").read_text("utf-8-sig").splitlines())
        assert [float(row["target"]) for row in rows] == [SIZES["point target"]] * 4


@coarse_mesh
@inexact_elimination
def test_stale_ghosts_are_not_read():
    mesh = square(8).mesh
    kappa = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    kappa.interpolate(lambda x: np.where(x[0] < 0.5, 5, 1))
    expected = wgocp.solve(plain(mesh, equation=Diffusion(kappa)), method=wgocp.WeakGalerkin())
    kappa.x.array[kappa.function_space.dofmap.index_map.size_local :] = 99
    assert_same(
        wgocp.solve(plain(mesh, equation=Diffusion(kappa)), method=wgocp.WeakGalerkin()), expected
    )


def test_a_result_that_is_not_finite_has_not_converged(monkeypatch):
    solve = StateAdjointDiscretization.solve
    monkeypatch.setattr(
        StateAdjointDiscretization,
        "solve",
        lambda *a: replace(solve(*a), costs={"control": np.inf}),
    )
    with pytest.raises(wgocp.ConvergenceError, match="not finite") as caught:
        wgocp.solve(plain(square(2)), method=wgocp.StateAdjoint())
    assert not caught.value.solution.converged


@pytest.mark.parametrize("name", SIZES)
def test_a_trial_function_is_refused_in_every_datum(name):
    mesh = square(2).mesh
    trial = ufl.TrialFunction(fem.functionspace(mesh, ("P", 2)))
    with pytest.raises(InputError, match="must not hold a test or trial function"):
        wgocp.Solver(full(mesh, SIZES | {name: -5 * trial}))


@pytest.mark.parametrize(
    ("cost", "cause"),
    [
        (lambda y, u: (y**2 + ufl.grad(u) ** 2) * ufl.dx, "derivative of the control"),
        (lambda y, u: (y + (u * y).dx(0)) * ufl.dx, "derivative of the control"),
        (lambda y, u: abs(u) * ufl.dx, "quadratic .* holds abs"),
        (lambda y, u: ufl.max_value(y, 0) * ufl.dx, "quadratic .* holds max_value"),
        (lambda y, u: ufl.conditional(y > 1, 1, 0) * ufl.dx, "quadratic .* holds a condition"),
        (lambda y, u: y**4 * ufl.dx, "must be quadratic"),
        (lambda y, u: y**2 * ufl.dx(3), "over the part 3"),
        (lambda y, u: ufl.Coefficient(y.function_space) * y * ufl.dx, "has no values"),
        (lambda y, u: u**2 * ufl.dS, "The extra cost raised"),
    ],
)
def test_extra_costs_that_would_not_be_minimised_as_written(cost, cause):
    with pytest.raises(InputError, match=cause):
        wgocp.Solver(plain(square(2), extra_cost=cost))


def test_an_integral_over_an_empty_part_is_warned_of():
    mesh = square(2).mesh
    tags = meshtags(mesh, 2, locate_entities(mesh, 2, lambda x: x[0] < 0.6), 1)
    with pytest.warns(AccuracyWarning, match="part 2, which is empty"):
        wgocp.Solver(plain(mesh, extra_cost=lambda y, u: y**2 * ufl.dx(2, subdomain_data=tags)))


def test_an_extra_cost_may_rely_on_the_space_of_the_control():
    mesh = square(4).mesh

    def cost(y, u):
        wanted = fem.Function(u.function_space)
        wanted.x.array[:] = np.full(len(mesh.geometry.dofmaps[0]), 3.0)
        return (u - wanted) ** 2 * ufl.dx

    costs = (cost, lambda y, u: (u - 3) ** 2 * ufl.dx)
    assert_same(*(wgocp.solve(plain(mesh, extra_cost=each)) for each in costs))


def test_a_penalty_on_jumps_smooths_the_control():
    def roughness(weight):
        problem = plain(square(6), extra_cost=lambda y, u: weight * ufl.jump(u) ** 2 * ufl.dS)
        return wgocp.solve(problem).costs["extra"] / weight

    assert roughness(1.0) < 1e-3 * roughness(1e-7)


@pytest.mark.parametrize("make", [lambda n: square(n).mesh, ghostless], ids=["ghosts", "none"])
def test_components_of_a_mixed_function(make):
    mesh = make(4)
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    z = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element(parts)))
    z.sub(0).interpolate(lambda x: [x[1] ** 2, 1 + x[0]])
    z.sub(1).interpolate(lambda x: 1 + x[1])

    def solve(flow, target, slope):
        tracking = [Tracking(wgocp.Disc([0.5, 0.5], 0.3), target)]
        given = {"equation": Diffusion(convection=flow), "boundary": Neumann(floor, slope)}
        return wgocp.solve(plain(mesh, tracking=tracking, **given))

    expected = solve(lambda x: [x[1] ** 2, 1 + x[0]], lambda x: 1 + x[1], 1.0)
    for flow, target in (ufl.split(z), z.split()):
        assert_same(solve(flow, target, target.dx(1)), expected)


def spike(x, exp=np.exp):
    return exp(-((x[0] - 0.51) ** 2 + x[1] ** 2) / 2e-5) / 2e-5


@pytest.mark.parametrize("name", ["target", "weight", "source", "reaction", "Neumann"])
@pytest.mark.parametrize("in_ufl", [False, True])
def test_data_that_the_mesh_cannot_integrate_are_warned_of(name, in_ufl):
    mesh = square(16).mesh
    value = spike(ufl.SpatialCoordinate(mesh), ufl.exp) if in_ufl else spike
    with pytest.warns(AccuracyWarning, match="varies too fast") as caught:
        wgocp.Solver(full(mesh, SIZES | {name: value}))
    (message,) = (str(w.message) for w in caught if "varies too fast" in str(w.message))
    assert name in message and "most at (0.5" in message


def test_a_beta_that_the_mesh_cannot_integrate_is_warned_of():
    with pytest.warns(AccuracyWarning, match="beta varies too fast"):
        wgocp.Solver(plain(square(8), beta=lambda x: 1.01 + np.sin(300 * x[0])))
