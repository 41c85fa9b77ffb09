"""Robin conditions by each method, and simulations of given controls."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import wgocp
from support.conforming import distance
from support.grids import cube, square
from support.problems import WG
from support.reference import assert_converges, error
from support.warned import coarse_mesh, inexact_elimination
from wgocp import Bounds, ControlProblem, Neumann, Robin, Tracking
from wgocp.core import jit

K, BETA = 2.0, 1e-2
TRANSFER = K * np.tan(K / 2)


def mode(x):
    """An eigenfunction of −Δ, for which ∂y/∂n = −TRANSFER y on the unit square or cube."""
    return np.cos(K * (x - 0.5)).prod(axis=0)


@pytest.mark.serial
@pytest.mark.parametrize("method", [WG, wgocp.StateAdjoint()], ids=lambda method: method.name)
@pytest.mark.parametrize(("dim", "sizes", "below"), [(2, (16, 32), 3e-4), (3, (4, 8), 5e-3)])
@coarse_mesh
@inexact_elimination
def test_rates(dim, sizes, below, method):
    def state(x):
        return 3 + mode(x[:dim])

    def target(x):
        return state(x) + BETA * (dim * K**2) ** 2 * mode(x[:dim])

    data = {"beta": BETA, "tracking": Tracking("all", target)}
    data["boundary"] = Robin("all", TRANSFER, ambient=2, flux=TRANSFER)
    grids = map(square if dim == 2 else cube, sizes)
    both = [wgocp.solve(ControlProblem(grid, **data), method=method) for grid in grids]
    assert_converges([error(each.state, state) for each in both], 1.7, 3.4, below)
    controls = [error(each.control, lambda x: dim * K**2 * mode(x[:dim])) for each in both]
    assert_converges(controls, 0.8, 1.6, 0.1)


@pytest.mark.serial
@pytest.mark.parametrize("transfer", [1e-3, 5, 1e3, 1e8])
@coarse_mesh
def test_any_transfer_gives_a_control_that_does_what_is_said(transfer):
    """The coefficient varies and jumps, and a cap binds. A huge one is a Dirichlet condition."""
    mesh = square(32)
    ambient = 0.2 * ufl.SpatialCoordinate(mesh.mesh)[0]
    robin = Robin("all", lambda x: transfer * np.where(x[1] < 0.5, 1 + x[0], 3), ambient)
    data = {"beta": 1e-3, "tracking": Tracking("all", 1), "bounds": Bounds(upper=0.9)}
    problem = ControlProblem(mesh, boundary=robin, **data)
    solution = wgocp.solve(problem)
    assert distance(wgocp.simulate(problem, solution.controls).state, solution.state) < 4e-3
    if transfer == 1e8:
        problem = ControlProblem(mesh, boundary=wgocp.Dirichlet("all", ambient), **data)
    expected = wgocp.solve(problem, method=wgocp.StateAdjoint())
    assert solution.cost == pytest.approx(expected.cost, rel=5e-3)
    assert transfer != 5 or solution.method == "weak-galerkin"


def test_a_transfer_of_zero_leaves_the_level_open():
    with pytest.raises(wgocp.InputError, match="not unique"):
        wgocp.solve(ControlProblem(square(4), beta=1, boundary=Robin("all", 0, 20)))
    anchored = [Neumann("all"), Robin(lambda x: x[0] == 0, 1e-3, 20)]
    solution = wgocp.solve(ControlProblem(square(4), beta=1, boundary=anchored))
    assert solution.evaluate([0.7, 0.2]) == pytest.approx(20, rel=1e-6)


@pytest.mark.parametrize("grid", [square, cube])
def test_a_simulation_of_a_layered_wall(grid):
    """A flux of 3 crosses κ = 1 and κ = 100, and leaves to the air. The jump lies on facets."""
    problem = ControlProblem(
        grid(4),
        beta=2,
        bounds=Bounds(upper=20),
        equation=wgocp.ConvectionDiffusion(lambda x: np.where(x[0] < 0.5, 1.0, 100.0)),
        boundary=[Neumann("all"), Robin(lambda x: x[0] == 1, 6, ambient=20)],
        controls=wgocp.Control(flux=lambda x: x[0] == 0, name="in"),
    )
    result = wgocp.simulate(problem, {"in": 3})
    points = np.array([[0, 0.3, 0.6], [0.5, 0.1, 0.2], [1, 0.7, 0.7]])[:, : 2 + (grid is cube)]
    assert result.evaluate(points) == pytest.approx([22.015, 20.515, 20.5], rel=1e-10)
    assert (result.cost, result.overshoot) == pytest.approx((9, 2.015), rel=1e-8)


def striped(count, kind):
    """Conditions on equal parts of the floor, with data that differ from part to part."""
    domain = square(24)
    normal = ufl.FacetNormal(domain.mesh)

    def on(k):
        return lambda x: (x[1] == 0) & (abs(x[0] * count - k - 0.5) < 0.5 + 1e-9)

    def value(k):
        if kind == "ufl":
            return -fem.Constant(domain.mesh, 1.0 + k) * normal[1]
        return 1.0 + k if k % 4 < 2 else lambda x: 1.0 + k + 0 * x[0]

    boundary = [
        Robin(on(k), value(k), 2, k) if k % 2 else Neumann(on(k), value(k)) for k in range(count)
    ]
    return ControlProblem(domain, beta=BETA, tracking=Tracking("all", 1), boundary=boundary)


@pytest.mark.serial
@inexact_elimination
def test_more_parts_of_the_boundary_compile_no_more_forms(monkeypatch):
    cached, counts = jit.cached, []
    for count in (4, 24):
        sources = set()

        def noting(comm, source, *rest, sources=sources):
            sources.add(source)
            return cached(comm, source, *rest)

        monkeypatch.setattr(jit, "cached", noting)
        wgocp.solve(striped(count, "plain"), method=WG)
        counts.append(len(sources))
    assert counts[0] == counts[1] > 0


@pytest.mark.serial
def test_parts_that_share_a_form_keep_their_own_data():
    shared, apart = (wgocp.solve(striped(4, kind), method=WG) for kind in ("plain", "ufl"))
    assert shared.costs == pytest.approx(apart.costs, rel=1e-8)
    assert shared.estimated_error == pytest.approx(apart.estimated_error, rel=1e-3)
