"""Data and meshes in every form that users bring: the same answer, or an `InputError`."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from grids import ell, square
from reference import difference

import wgocp
from wgocp import Bounds, ControlProblem, Dirichlet, InputError, Neumann, Points, Tracking
from wgocp import ConvectionDiffusion as Diffusion
from wgocp.io.results import save
from wgocp.io.state import load_state

pytestmark = pytest.mark.filterwarnings(  # These tests compare solves on tiny meshes.
    "ignore:The state passes a bound", "ignore:The control misses the computed state"
)

PROBES = np.array([[0.25, 0.3], [0.7, 0.2], [0.45, 0.55], [0.1, 0.9]])
SIZES = {
    "beta": 1e-3,
    "target": 2.0,
    "weight": 1.5,
    "point target": -0.3,
    "point weight": 0.01,
    "lower": -0.02,
    "upper": 0.5,
    "least control": -30.0,
    "most control": 12.0,
    "diffusion": 1.2,
    "convection": 2.0,
    "reaction": 3.0,
    "source": 4.0,
    "Dirichlet": 0.1,
    "Neumann": 0.2,
}


def floor(x):
    return x[1] == 0


def full(domain, data):
    """A problem that has every datum."""
    return ControlProblem(
        domain,
        beta=data["beta"],
        tracking=[
            Tracking("all", data["target"], data["weight"]),
            Tracking(Points(PROBES), data["point target"], data["point weight"]),
        ],
        bounds=Bounds(data["lower"], data["upper"]),
        control_bounds=Bounds(data["least control"], data["most control"]),
        equation=Diffusion(
            data["diffusion"], [data["convection"], 0], data["reaction"], data["source"]
        ),
        boundary=[Dirichlet("all", data["Dirichlet"]), Neumann(floor, data["Neumann"])],
    )


def plain(domain, **more):
    return ControlProblem(domain, **{"beta": 1e-3, "tracking": Tracking("all", 1.0), **more})


def interpolant(msh, values):
    function = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    function.interpolate(values)
    return function


def ghostless(n):
    return mesh.create_unit_square(MPI.COMM_WORLD, n, n, ghost_mode=mesh.GhostMode.none)


def assert_same(solution, other):
    assert solution.cost == pytest.approx(other.cost, rel=1e-7)
    assert solution.evaluate(PROBES) == pytest.approx(other.evaluate(PROBES), rel=1e-6)


def test_numbers_constants_and_callables_are_alike():
    msh = ghostless(6)
    numbers = wgocp.solve(full(square(6), SIZES))
    assert numbers.active and numbers.active_controls
    for kind in (lambda size: fem.Constant(msh, size), lambda size: lambda x: size):
        assert_same(wgocp.solve(full(msh, {k: kind(size) for k, size in SIZES.items()})), numbers)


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


def in_units(make, length=1.0, size=1.0, shift=0.0):
    """Solve one problem in other units, and return its results in the first."""
    domain = make(lambda points: shift + length * points)
    probes = shift + length * PROBES

    def unit(x):
        return (x[:2] - shift) / length

    problem = ControlProblem(
        domain,
        beta=1e-3 * length**4,
        tracking=[
            Tracking("all", lambda x: size * (2 + unit(x)[0])),
            Tracking(Points(probes[1]), -size, 0.01 * length**2),
            Tracking(wgocp.Circle(probes[0], 0.2 * length), size, 0.1 * length),
        ],
        bounds=Bounds(upper=0.3 * size),
        equation=Diffusion(
            lambda x: np.where(unit(x)[1] < 0.25, 2.0, 1.0),
            [1 / length, 0],
            2 / length**2,
            size / length**2,
        ),
        boundary=[
            Dirichlet("all", lambda x: 0.1 * size * unit(x)[1]),
            Neumann(lambda x: unit(x)[0] < 1e-6, lambda x: size / length * unit(x)[1]),
        ],
    )
    solution = wgocp.solve(problem)
    assert solution.active
    return [solution.cost / (size * length) ** 2, *solution.evaluate(probes) / size]


@pytest.mark.parametrize("shape", ["square", "L"])
def test_units_do_not_matter(shape):
    def make(move):
        return ell(12, move=move) if shape == "L" else wgocp.rectangle(move(np.eye(2)), [12, 12])

    expected = in_units(make)
    changes = [{name: factor} for name in ("length", "size") for factor in (1e-6, 1e6)]
    for change in [*changes, {"shift": 1e6}]:
        assert in_units(make, **change) == pytest.approx(expected, rel=1e-6), change


@pytest.mark.parametrize(
    "preconditioner", ["direct", "multigrid", wgocp.Schwarz(2, two_level=True)]
)
@pytest.mark.parametrize("cells", [(1, 1), (2, 1)])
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


def test_equal_infinite_and_barely_crossed_bounds_are_valid():
    def wave(x):
        return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])

    domain, infinite = square(4), Bounds(-np.inf, lambda x: np.inf)
    free = wgocp.solve(plain(domain, bounds=infinite, control_bounds=infinite))
    assert_same(free, wgocp.solve(plain(domain)))
    pinned = wgocp.solve(plain(domain, bounds=Bounds(wave, wave)))
    assert pinned.evaluate([0.25, 0.5]) == pytest.approx(0.5**0.5, rel=1e-12)
    top = Dirichlet("all", lambda x: -x[1] * np.sin(np.pi * (x[0] + 2)))
    wgocp.solve(plain(domain, bounds=Bounds(lower=-2.0, upper=0.0), boundary=top))


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        (Bounds(0.2, 0.1), "state cross"),
        (Bounds(np.inf), "state cross"),
        (Bounds(-0.1, lambda x: np.where(x[0] > 0.5, -0.2, 1e15)), "state cross"),
        (Bounds(lower=1e-20), "exclude the boundary value"),
    ],
)
def test_bounds_that_leave_no_room(bounds, message):
    with pytest.raises(InputError, match=message):
        wgocp.Solver(plain(square(4), bounds=bounds))


@pytest.mark.parametrize("name", SIZES)
def test_a_bad_datum_is_named_on_every_rank(name, comm):
    domain = square(4)
    cause = name.split()[-1]

    def fails_on_one_rank(x):
        if comm.rank == owner:
            raise RuntimeError("no licence")
        return SIZES[name]

    def called(x):
        callers.append(comm.rank)
        return SIZES[name]

    callers = []
    wgocp.Solver(full(domain, SIZES | {name: called}))
    owner = max(comm.allreduce(callers[-1:] if len(callers) > (cause == "convection") else []))
    for value, fault in [
        (np.nan, "NaN|nan"),
        (lambda x: np.where(x[0] > 0.6, np.nan, SIZES[name]), "NaN"),
        (interpolant(domain.mesh, lambda x: np.where(x[0] > 0.6, np.nan, SIZES[name])), "NaN"),
        (fails_on_one_rank, "no licence"),
        ("1", "real numbers|positive"),
    ]:
        with pytest.raises(InputError, match=f"{cause}.*({fault})"):
            wgocp.Solver(full(domain, SIZES | {name: value}))


@pytest.mark.parametrize("name", ["beta", "weight", "point weight", "diffusion"])
def test_negative_data(name):
    for value in (-1.0, lambda x: 0.6 - x[0]):
        with pytest.raises(InputError, match=f"{name.split()[-1]}.*(negative|positive)"):
            wgocp.Solver(full(square(4), SIZES | {name: value}))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"equation": wgocp.Equation(lambda y: y * ufl.grad(y))}, "flux must be linear"),
        ({"equation": wgocp.Equation(lower_order=lambda y: y + 1)}, "must be linear"),
        ({"equation": wgocp.Equation(lower_order=lambda y: y.dx(0, 0))}, "first derivatives"),
        ({"equation": wgocp.Equation(lambda y: y)}, "flux has shape"),
        ({"equation": wgocp.Equation(lambda y: 1 / 0)}, "flux raised ZeroDivisionError"),
        ({"equation": wgocp.Equation(lambda y: -ufl.grad(y))}, "diffusion is not positive"),
        ({"equation": Diffusion([[1, 2], [2, 1]])}, "diffusion is not positive"),
        ({"equation": Diffusion([1, 2])}, "single value or a 2 × 2 matrix"),
        ({"equation": Diffusion(convection=1.0)}, "vector of 2 values"),
        ({"equation": Diffusion({"steel": 1})}, "no group 'steel'"),
        ({"boundary": Neumann(lambda x: x[0] > 2)}, "selects no facet"),
        ({"control_bounds": Bounds(1, 0)}, "control cross"),
        ({"extra_cost": lambda y, u: y**4 * ufl.dx}, "must be quadratic"),
    ],
)
def test_bad_statements(given, message):
    with pytest.raises(InputError, match=message):
        wgocp.Solver(plain(square(2), **given))


def test_interior_penalty_takes_only_laplace_with_a_uniform_price():
    domain, method = square(4), wgocp.InteriorPenalty()
    constant = plain(domain, beta=fem.Constant(domain.mesh, 1e-3))
    assert_same(wgocp.solve(constant, method=method), wgocp.solve(plain(domain), method=method))
    for given in (
        {"beta": lambda x: 1 + x[0]},
        {"equation": Diffusion(2.0)},
        {"equation": Diffusion(source=1.0)},
        {"boundary": Dirichlet("all", 1.0)},
        {"boundary": Neumann(floor)},
    ):
        with pytest.raises(InputError, match="interior penalty method needs"):
            wgocp.Solver(plain(domain, **given), method=method)


def test_starting_from_the_same_a_coarser_and_a_saved_state(folder):
    def capped(domain):
        return plain(domain, beta=1e-4, bounds=Bounds(upper=0.8))

    solver = wgocp.Solver(capped(ghostless(16)))
    cold = solver.solve()
    save(cold, folder)
    for start in (cold.state, load_state(folder)):
        warm = solver.solve(start=start)
        assert warm.outer_iterations <= 1 < cold.outer_iterations
        assert difference(warm.state, cold.state) < 1e-7
    coarse = wgocp.solve(capped(square(7))).state
    assert difference(solver.solve(start=coarse).state, cold.state) < 1e-6
    coarse.x.array[:] = np.nan
    for start in (coarse, 1.0):
        with pytest.raises(InputError, match="The start"):
            solver.solve(start=start)
