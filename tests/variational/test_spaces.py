"""States and controls in any space, on any cells."""

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import avg, div, dot, dS, ds, dx, grad, jump, pi

import wgocp
from support.forward import require_minimum
from support.one_cell import one_cell
from support.weak_forms import (
    Poisson,
    boundary,
    curved_disc,
    distance,
    square,
    total,
)
from wgocp import Constraint, Points, Tagged, Tracking

COMM = MPI.COMM_WORLD


def cube(cell):
    return mesh.create_unit_cube(COMM, 3, 3, 3, mesh.CellType[cell])


MESHES = {
    "interval": lambda: mesh.create_unit_interval(COMM, 4),
    "quadrilateral": lambda: square(4, "quadrilateral"),
    "tetrahedron": lambda: cube("tetrahedron"),
    "hexahedron": lambda: cube("hexahedron"),
    "prism": lambda: cube("prism"),
}


def reloaded(solution, folder, points):
    """Save and load, and check that the state and the ParaView file have kept their values."""
    summary = wgocp.save(solution, folder, points)
    results = wgocp.load_results(folder)
    assert summary["format_version"] == 6 and summary["no_estimate"]
    assert results.state.ufl_element() == solution.state.ufl_element()
    values = wgocp.variational.sampling.values_at_points(results.state, points)
    assert values == pytest.approx(np.array(summary["probes"]), abs=1e-11)
    return results


@pytest.mark.parallel
@pytest.mark.parametrize(
    "cell",
    [
        c if c in ("interval", "quadrilateral") else pytest.param(c, marks=pytest.mark.slow)
        for c in MESHES
    ],
)
def test_each_cell(cell, folder):
    """−Δy + y = u with no flux, whose optimal control for a cosine is a cosine."""
    own = Poisson(MESHES[cell](), control=("P", 2))
    shape = ufl.cos(pi * own.x[0])
    point = np.array([[0.13, 0.4, 0.77][: own.mesh.geometry.dim]])
    gain = 1 / (1 + np.pi**2)
    amplitude = gain**2 / (gain**2 + 1e-3)
    problem = own.problem(
        own.F + own.y * own.v * dx, own.effort(), bcs=[], tracking=Tracking("all", shape)
    )
    solution = wgocp.solve(problem)
    assert distance(solution.state, amplitude * shape) < 5e-3
    assert solution.evaluate(point) == pytest.approx(amplitude * np.cos(0.13 * np.pi), abs=1e-2)
    reloaded(solution, folder, point)
    files = list((folder / "parts").glob("solution-*.vtu"))
    assert files
    for file in files if cell != "prism" else ():
        grid = meshio.read(file)
        assert grid.point_data["state"] == pytest.approx(
            amplitude * np.cos(np.pi * grid.points[:, 0]), abs=2e-2
        )


@pytest.mark.parallel
def test_curved_cells_reach_their_order(folder):
    """The gradient's bound of Deckelnick, Günther and Hinze, whose cost is π/2."""
    errors = []
    for n in (2, 4):
        own = Poisson(curved_disc(n, 2.0))
        r = ufl.sqrt(dot(own.x, own.x))
        target = ufl.conditional(r < 1, 1 / 4 + np.log(2) / 2 - r**2 / 4, ufl.ln(2 / r) / 2)
        F = own.F - ufl.conditional(r < 1, 2, 0) * own.v * dx(degree=6)
        limits = [Constraint(grad(own.y) ** 2, upper=0.25), Constraint(own.u, -2, 2)]
        solution = wgocp.solve(own.problem(F, own.cost(target, 1.0), constraints=limits))
        errors.append(distance(solution.state, target))
    assert errors[1] < errors[0] / 2
    assert solution.cost == pytest.approx(np.pi / 2, rel=0.1)
    angles = np.linspace(0, 6, 7)
    near_wall = 1.999 * np.column_stack([np.cos(angles), np.sin(angles)])
    assert solution.evaluate(near_wall) == pytest.approx(0, abs=1e-3)
    reloaded(solution, folder, near_wall)
    with pytest.raises(wgocp.InputError, match="outside the mesh"):
        solution.evaluate(1.002 * near_wall)


@pytest.mark.parallel
@pytest.mark.parametrize("cells", ["curved", "quadrilateral"])
def test_tracked_sets_have_their_measures(cells):
    msh = curved_disc(2, 1.0) if cells == "curved" else square(3, cells, low=-1.0)
    own = Poisson(msh, ("P", 2, (2,)), ("P", 1, (2,)))
    wall = mesh.meshtags(msh, 1, boundary(msh), 7)
    sets = {
        "points": (Points([[0.1, 0.2], [0, 0], [-0.6, 0.3]]), 3),
        "line": (wgocp.Polyline([[-0.6, -0.3], [0.6, 0.2]]), 1.3),
        "circle": (wgocp.Circle([0.1, 0], 0.6), 1.2 * np.pi),
        "disc": (wgocp.Disc([0.1, 0], 0.8), 0.64 * np.pi),
        "wall": (Tagged(7, wall), total(1 * ds(msh, degree=8))),
    }
    tracking = [Tracking(where, 3.0, name=name, of=own.y[1]) for name, (where, _) in sets.items()]
    tracking.append(Tracking(sets["points"][0], [[1, 2]] * 3, [1, 10], name="both"))
    problem = own.problem(own.F + dot(own.y, own.v) * dx, own.effort(), bcs=[], tracking=tracking)
    costs = wgocp.simulate(problem, {"u": [5, 1]}).costs
    for name, (_, measure) in sets.items():
        assert costs[name] == pytest.approx(
            2 * measure, rel=1e-3 if name == "disc" and cells == "curved" else 1e-8
        ), name
    assert costs["both"] == pytest.approx(3 * (16 + 10) / 2)


@pytest.mark.parallel
def test_a_mixed_state_of_fluxes_and_discontinuous_values(folder):
    own = Poisson(square(5))
    cell = own.mesh.basix_cell()
    W = fem.functionspace(
        own.mesh,
        basix.ufl.mixed_element(
            [basix.ufl.element("RT", cell, 2), basix.ufl.element("DG", cell, 1)]
        ),
    )
    state = fem.Function(W)
    flux, y = ufl.split(state)
    tau, v = ufl.TestFunctions(W)
    F = (dot(flux, tau) - y * div(tau) + (div(flux) - own.u) * v) * dx
    cost = (y - 1) ** 2 / 2 * dx + own.effort()
    free = wgocp.solve(own.problem(F, cost, state=state, bcs=[]))
    require_minimum(free)
    assert free.cost == pytest.approx(wgocp.solve(own.problem()).cost, rel=0.01)
    limits = [Constraint(y, upper=0.6, name="cap"), Constraint(flux[0], -1.5, 1.5, name="flux")]
    solution = wgocp.solve(own.problem(F, cost, state=state, bcs=[], constraints=limits))
    points = np.random.default_rng(0).random((200, 2))
    assert solution.evaluate(points)[:, 2].max() <= 0.6 + 1e-8
    assert abs(solution.evaluate(points)[:, 0]).max() <= 1.5 + solution.overshoot + 1e-8
    assert solution.constraints["flux"]["sensitivity"] != 0
    reloaded(solution, folder, points)


@pytest.mark.parallel
def test_a_constant_in_the_facet_terms_of_a_discontinuous_state():
    """The conductivity is found from the state that it gives."""
    own = Poisson(square(4), ("DG", 2))
    y, v = own.y, own.v
    k = own.number(1)
    n = ufl.FacetNormal(own.mesh)
    inside = 80 * dot(jump(y, n), jump(v, n)) - dot(avg(grad(y)), jump(v, n))
    F = (
        k * dot(grad(y), grad(v)) * dx
        + k * inside * dS
        + k * (80 * y - dot(grad(y), n)) * v * ds
        - v * dx
    )
    problem = own.problem(F, (y - 1) ** 2 * dx, controls={"k": k}, bcs=[])
    measured = wgocp.simulate(problem, {"k": 0.037}).state
    fit = own.problem(
        F, (y - measured) ** 2 * dx, controls={"k": k}, bcs=[], constraints=Constraint(k, 1e-3)
    )
    assert wgocp.solve(fit).controls["k"] == pytest.approx(0.037, rel=1e-7)


@pytest.mark.parametrize("kind", ["quadrature", "enriched", "N1curl"])
def test_controls_in_uncommon_elements(kind, folder):
    own = Poisson(square(3), ("P", 1, (2,)))
    cell = own.mesh.basix_cell()
    bubbled = basix.ufl.enriched_element(
        [basix.ufl.element("P", cell, 1), basix.ufl.element("Bubble", cell, 3)]
    )
    element = {
        "quadrature": basix.ufl.quadrature_element(cell, (2,), degree=2),
        "enriched": basix.ufl.blocked_element(bubbled, (2,)),
        "N1curl": basix.ufl.element("N1curl", cell, 2),
    }[kind]
    u = fem.Function(fem.functionspace(own.mesh, element))
    measure = dx(degree=2) if kind == "quadrature" else dx
    F = own.laplace - dot(u, own.v) * measure
    cost = (own.y - own.x) ** 2 * dx + 1e-3 * u**2 * measure
    solution = wgocp.solve(
        own.problem(F, cost, controls={"u": u}, constraints=Constraint(u, upper=5))
    )
    assert solution.constraints["constraint 1"]["value"] == pytest.approx(5)
    loaded = reloaded(solution, folder, [[0.3, 0.4]]).controls["u"]
    assert total(loaded**2 * measure) == pytest.approx(
        total(solution.control**2 * measure), rel=1e-12
    )


@pytest.mark.parallel
def test_a_state_on_a_surface(folder):
    """The wall of a cube, on which a uniform source is its own state."""
    solid = cube("tetrahedron")
    own = Poisson(mesh.create_submesh(solid, 2, boundary(solid))[0], ("P", 1))
    solution = wgocp.solve(
        own.problem(own.F + own.y * own.v * dx, bcs=[], constraints=Constraint(own.y, upper=0.7))
    )
    assert solution.evaluate([[0.2, 1, 0.45]]) == pytest.approx(0.7, rel=1e-7)
    reloaded(solution, folder, [[0.2, 1, 0.45]])


@pytest.mark.parallel
def test_constraints_hold_on_their_sets_alone():
    own = Poisson(square(6))
    msh = own.mesh
    left = mesh.meshtags(msh, 2, mesh.locate_entities(msh, 2, lambda x: x[0] < 0.34), 1)
    seam = mesh.meshtags(msh, 1, mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 2 / 3)), 2)
    limits = [
        Constraint(own.y, upper=0.1, on=Tagged(1, left)),
        Constraint(own.y, upper=0.4, on=Tagged(2, seam)),
        Constraint(ufl.exp(own.y), upper=np.exp(0.2), on=Points([[0.55, 0.27]])),
    ]
    solution = wgocp.solve(own.problem(cost=own.cost(2.0, 1e-5), constraints=limits))
    heights = np.linspace(0, 1, 13)
    for x, cap in ((1 / 3, 0.1), (2 / 3, 0.4)):
        assert solution.evaluate([[x, y] for y in heights]).max() == pytest.approx(cap, rel=1e-7)
    assert solution.evaluate([[0.55, 0.27]]) == pytest.approx(0.2, rel=1e-7)
    assert solution.evaluate([[0.85, 0.5]]) > 0.5


@pytest.mark.parallel
def test_a_node_between_two_bounds_takes_the_tighter():
    own = Poisson(square(4))
    cap = fem.Function(own.u.function_space)
    cap.interpolate(lambda x: np.where(x[0] < 0.5, np.inf, 0.2))
    solution = wgocp.solve(own.problem(constraints=Constraint(own.y, upper=cap)))
    assert solution.evaluate([[0.5, y] for y in np.linspace(0, 1, 9)]).max() == pytest.approx(0.2)


@pytest.mark.parallel
def test_ranks_that_have_no_cells(folder):
    own = Poisson(one_cell(COMM, [[0, 0], [1, 0], [0, 1], [1, 1]], cell="quadrilateral"))
    offset = own.number(0)
    limits = [
        Constraint(own.y, upper=0.5),
        Constraint(own.y**2 * dx, upper=1),
        Constraint(offset, 0, 0.2),
    ]
    problem = own.problem(
        own.F + (own.y - offset) * own.v * dx,
        controls={"u": own.u, "offset": offset},
        bcs=[],
        constraints=[
            *limits,
            Constraint(own.y**2, upper=0.16, penalty=10, on=Points([[0.3, 0.3]])),
        ],
        tracking=Tracking(wgocp.Disc([0.5, 0.5], 0.3), 1),
    )
    solution = wgocp.solve(problem)
    assert solution.evaluate([[0.5, 0.5]]) == pytest.approx(0.4)
    assert reloaded(solution, folder, [[0.5, 0.5]]).controls["offset"] == pytest.approx(0.2)
