"""Data and meshes in every form that users bring give the same answer."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import wgocp
from support.every_datum import SIZES, assert_same, full, ghostless, interpolant, plain
from support.grids import cube, cut, floor, square
from support.known import bump
from support.problems import WG
from support.reference import difference
from support.warned import coarse_mesh, inexact_elimination, overshoot
from wgocp import Bounds, Dirichlet, InputError, Neumann, Tracking
from wgocp import ConvectionDiffusion as Diffusion
from wgocp.io.results.state import load_state
from wgocp.io.results.writer import save


@coarse_mesh
def test_numbers_constants_and_callables_are_alike():
    msh = ghostless(6)
    numbers = wgocp.solve(full(square(6), SIZES))
    assert numbers.active and numbers.active_controls
    for kind in (lambda size: fem.Constant(msh, size), lambda size: lambda x: size):
        assert_same(wgocp.solve(full(msh, {k: kind(size) for k, size in SIZES.items()})), numbers)


@coarse_mesh
def test_callables_expressions_and_functions_are_alike():
    msh = ghostless(6)
    callables = {k: lambda x, size=size: size * (1 + x[0] / 4) for k, size in SIZES.items()}
    expected = wgocp.solve(full(square(6), callables))
    x = ufl.SpatialCoordinate(msh)
    expressions = {k: fem.Constant(msh, size) * (1 + x[0] / 4) for k, size in SIZES.items()}
    for data in (expressions, {k: interpolant(msh, f) for k, f in callables.items()}):
        solution = wgocp.solve(full(msh, data))
        assert solution.state.function_space.mesh is msh
        assert_same(solution, expected)


def test_a_matrix_as_callable_list_table_or_expression():
    domain = square(6)
    x = ufl.SpatialCoordinate(domain.mesh)

    def matrix(x):
        return [[2 + x[0], 0.5], [0.5, 1.0]]

    listed = [[lambda x: 2 + x[0], 0.5], [0.5, 1]]
    first, *others = (
        wgocp.solve(plain(domain, equation=Diffusion(value)))
        for value in (listed, matrix, ufl.as_matrix(matrix(x)))
    )
    for other in others:
        assert_same(other, first)


@pytest.mark.parallel
def test_tags_an_equation_and_an_extra_cost_on_a_mesh_without_ghosts():
    def solve(msh):
        facets = mesh.meshtags(msh, 1, mesh.locate_entities_boundary(msh, 1, floor), 7)
        cells = mesh.meshtags(msh, 2, mesh.locate_entities(msh, 2, lambda x: x[0] < 0.6), 3)
        dx, f = ufl.dx(3, domain=msh, subdomain_data=cells), interpolant(msh, lambda x: 1 + x[0])
        problem = plain(
            msh,
            tracking=[Tracking(wgocp.Tagged(3, cells), f), Tracking(wgocp.Tagged(7, facets), 0.5)],
            boundary=Neumann(wgocp.Tagged(7, facets), f),
            equation=wgocp.Equation(lambda y: f * ufl.grad(y)),
            extra_cost=lambda y, u: (u / 50 - f * y) ** 2 * dx,
        )
        return wgocp.solve(problem)

    assert_same(solve(ghostless(6)), solve(mesh.create_unit_square(MPI.COMM_SELF, 6, 6)))


@pytest.mark.parallel
@pytest.mark.parametrize(
    "preconditioner", ["direct", "multigrid", wgocp.Schwarz(2, two_level=True)]
)
@pytest.mark.parametrize("cells", [(1, 1), (2, 1)])
@coarse_mesh
@overshoot
@inexact_elimination
def test_ranks_without_cells_or_free_unknowns(cells, preconditioner):
    data = SIZES | {"diffusion": lambda x: 4 + x[0], "Neumann": lambda x: x[0] / 9}
    for make in (plain, lambda domain: full(domain, data)):
        shared, alone = (
            wgocp.solve(
                make(wgocp.rectangle([[0, 0], [1, 1]], cells, comm=comm)),
                preconditioner=preconditioner,
            )
            for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
        )
        assert_same(shared, alone)


@coarse_mesh
@overshoot
@inexact_elimination
def test_equal_infinite_and_barely_crossed_bounds_are_valid():
    domain, infinite = square(4), Bounds(-np.inf, lambda x: np.inf)
    free = wgocp.solve(plain(domain, bounds=infinite, control_bounds=infinite))
    assert_same(free, wgocp.solve(plain(domain)))
    pinned = wgocp.solve(plain(domain, bounds=Bounds(bump, bump)))
    assert pinned.evaluate([0.25, 0.5]) == pytest.approx(0.5**0.5, rel=1e-12)
    top = Dirichlet("all", lambda x: -x[1] * np.sin(np.pi * (x[0] + 2)))
    touching = wgocp.solve(plain(domain, bounds=Bounds(lower=-2.0, upper=0.0), boundary=top))
    assert touching.evaluate([[0.5, 1], [1, 1]]) == pytest.approx([-1, 0], abs=1e-12)


@coarse_mesh
@inexact_elimination
def test_starting_from_the_same_a_coarser_and_a_saved_state(folder):
    def capped(domain):
        return plain(domain, beta=1e-4, bounds=Bounds(upper=0.8))

    solver = wgocp.Solver(capped(ghostless(16)), method=WG)
    cold = solver.solve()
    save(cold, folder)
    assert solver.solve(start=cold.state).outer_iterations <= 1 < cold.outer_iterations
    coarse = wgocp.solve(capped(square(7))).state
    for start in (cold.state, load_state(folder), coarse):
        assert difference(solver.solve(start=start).state, cold.state) < 1e-7
    coarse.x.array[:] = np.nan
    for start in (coarse, 1.0):
        with pytest.raises(InputError, match="The start"):
            solver.solve(start=start)


def test_a_group_within_another_overrides_it_and_other_overlaps_must_agree():
    msh = square(8).mesh
    parts = [lambda x: x[0] < 2, lambda x: x[0] < 0.51, lambda x: x[1] < 0.51]
    tags = [
        mesh.meshtags(msh, 2, mesh.locate_entities(msh, 2, part), i) for i, part in enumerate(parts)
    ]
    domain = wgocp.Domain(msh, tags, {"plate": (2, 0), "left": (2, 1), "low": (2, 2)})

    def cost(diffusion):
        settings = {"tracking": Tracking("all", 1), "equation": Diffusion(diffusion)}
        return wgocp.solve(wgocp.ControlProblem(domain, beta=1e-3, **settings)).cost

    expected = cost(lambda x: np.where(x[0] < 0.5, 4, 1))
    assert cost({"left": 4, "plate": 1}) == pytest.approx(expected, rel=1e-10)
    with pytest.raises(InputError, match="two values where 'low' and 'left' overlap"):
        cost({"plate": 1, "left": 4, "low": 2})


def test_a_lone_tetrahedron_has_nothing_to_steer():
    lone = cut(cube(1), lambda x: (x[0] > x[1]) & (x[1] > x[2]))
    tracking = Tracking(wgocp.Points([0.7, 0.5, 0.3]), 1)
    assert wgocp.solve(plain(lone, tracking=tracking)).cost == pytest.approx(0.5)
