"""Degrees other than 2: their rates against closed forms, their solvers and their files."""

from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem

import wgocp
from support.grids import square
from support.known import PI, bump, distance, grid, smooth, true_errors
from support.problems import extremes, wide_contact
from support.warned import coarse_mesh, inexact_elimination
from wgocp import (
    Bounds,
    Control,
    ControlProblem,
    ConvectionDiffusion,
    InputError,
    StateAdjoint,
    Tracking,
    WeakGalerkin,
)
from wgocp.core.parallel import on_root
from wgocp.geometry.evaluate import evaluate_at_points, evaluate_in_cells

DATA = Path(__file__).parents[1] / "data" / "results-3"
ORDERS = {  # Of the state and of the control, in L².
    WeakGalerkin(degree=3): (4, 2),
    WeakGalerkin(degree=4): (5, 3),
    StateAdjoint(degree=1): (2, 1),
    StateAdjoint(degree=3): (4, 3),
    StateAdjoint(degree=4): (5, 4),
}


def named(method):
    return f"{method.name}-{method.degree}" if hasattr(method, "degree") else None


def orders(coarse, fine, ratio=2):
    return np.log(np.divide(coarse, fine)) / np.log(ratio)


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("method", ORDERS, ids=named)
@pytest.mark.parametrize(
    ("dim", "sizes"), [(2, (6, 12)), pytest.param(3, (3, 5), marks=pytest.mark.serial)]
)
@coarse_mesh
def test_the_orders_of_each_degree(method, dim, sizes):
    errors = []
    for known in (smooth(n, dim) for n in sizes):
        solution = wgocp.solve(known.problem, method=method)
        errors.append([true_errors(solution, known)[name] for name in ("state", "control")])
    print(named(method), dim, orders(*errors, sizes[1] / sizes[0]).round(1))
    assert (solution.method, solution.degree) == (method.name, method.degree)
    assert solution.unknowns == (method.degree * sizes[1] + 1) ** dim
    assert orders(*errors, sizes[1] / sizes[0]) == pytest.approx(ORDERS[method], abs=0.45)


@pytest.mark.serial
@pytest.mark.parametrize("degree", [3, 4])
def test_a_plate_gains_its_orders(degree):
    def shape(x):
        return bump(x) ** 2

    def load(x):
        a, b = np.cos(2 * PI * x[0]), np.cos(2 * PI * x[1])
        return 4 * PI**4 * (4 * a * b - a - b)

    plates = (
        wgocp.BiharmonicProblem(square(n), load=load, boundary=wgocp.Clamped("all"))
        for n in (16, 32)
    )
    errors = [distance(wgocp.solve(plate, degree=degree).state, shape) for plate in plates]
    assert orders(*errors) == pytest.approx(degree + 1, abs=0.5)


def with_every_term(n):
    """The state and −p are known, with coefficients, a β and conditions that all vary."""
    mesh = square(n).mesh
    x = ufl.SpatialCoordinate(mesh)
    kappa, wind, reaction, beta = (
        1 + x[0] * x[1],
        ufl.as_vector([1, x[0]]),
        2 + x[1],
        (2 + x[0]) / 100,
    )
    y = ufl.exp(x[0]) * ufl.cos(x[1])
    p = ufl.sin(PI * x[1]) * x[0] * (1 - x[0]) ** 2  # It has neither value nor flux at x = 1.
    source = -ufl.div(kappa * ufl.grad(y)) + ufl.dot(wind, ufl.grad(y)) + reaction * y + p / beta
    misfit = -ufl.div(kappa * ufl.grad(p) + wind * p) + reaction * p
    return ControlProblem(
        mesh,
        beta=beta,
        tracking=Tracking("all", y - misfit),
        equation=ConvectionDiffusion(kappa, wind, reaction, source),
        boundary=[
            wgocp.Dirichlet("all", y),
            wgocp.Robin(lambda x: x[0] == 1, 3, y, kappa * y.dx(0)),
        ],
    )


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("method", [WeakGalerkin(degree=3), StateAdjoint(degree=3)], ids=named)
def test_varying_data_keep_the_orders(method):
    def control(x):
        return -100 * np.sin(PI * x[1]) * x[0] * (1 - x[0]) ** 2 / (2 + x[0])

    solutions = [wgocp.solve(with_every_term(n), method=method) for n in (12, 24)]
    errors = [
        [distance(s.state, lambda x: np.exp(x[0]) * np.cos(x[1])), distance(s.control, control)]
        for s in solutions
    ]
    assert orders(*errors) == pytest.approx(ORDERS[method], abs=0.45)
    assert 1 / 3 < solutions[1].estimated_error["control"] / errors[1][1] < 5


@pytest.mark.serial
@pytest.mark.parametrize(("degree", "order"), [(3, 3), (4, 4)])
@pytest.mark.parametrize("kind", ["flux", "dirichlet"])
def test_boundary_controls_gain_their_orders(kind, degree, order):
    """On the wall x = 0, where u is a multiple of sin πy, and so are y and p everywhere."""

    def wall(x):
        return x[0] == 0

    def y(x):
        return np.sinh(PI * (1 - x[0])) * np.sin(PI * x[1])

    # The adjoint is −cos(πx/2) sin πy for a flux, and −sin πx sin πy / π for a value.
    waves, amplitude = (1.25, PI * np.cosh(PI)) if kind == "flux" else (2 / PI, np.sinh(PI))
    profile = (lambda x: np.cos(PI * x / 2)) if kind == "flux" else (lambda x: np.sin(PI * x))
    target = Tracking("all", lambda x: y(x) + waves * PI**2 * profile(x[0]) * np.sin(PI * x[1]))
    statement = {"beta": 1 / amplitude, "tracking": target, "controls": Control(**{kind: wall})}
    statement["boundary"] = [wgocp.Neumann(wall)] * (kind == "flux")
    errors, along = [], np.linspace(0.013, 0.987, 77)
    for n in (4, 8):
        solution = wgocp.solve(ControlProblem(square(n), **statement), degree=degree)
        (u,) = solution.controls.values()
        values = evaluate_at_points(u, np.outer(along, [0, 1]))
        errors.append(np.linalg.norm(values / amplitude - np.sin(PI * along)))
    assert order - 0.5 < orders(*errors) < order + 1


@pytest.mark.parametrize("method", [WeakGalerkin(degree=3), StateAdjoint(degree=4)], ids=named)
@coarse_mesh
@inexact_elimination
def test_bounds_hold_at_every_node_and_for_the_control_everywhere(method):
    problem = wide_contact(square(6), control_bounds=Bounds(-5, 8))
    solution = wgocp.solve(problem, method=method)
    assert solution.active and solution.active_controls and extremes(solution.state)[1] <= 0.1
    mesh, points = problem.mesh.mesh, np.random.default_rng(0).dirichlet([0.3] * 3, 200)[:, 1:]
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    values = evaluate_in_cells(solution.control, mesh, cells, points.copy(), "u")
    assert values.min() > -5 - 1e-6 and values.max() < 8 + 1e-6
    finer = wgocp.solve(
        wide_contact(square(24), control_bounds=Bounds(-5, 8)), method=StateAdjoint()
    )
    assert solution.cost == pytest.approx(finer.cost, rel=0.01)


@pytest.mark.serial
@pytest.mark.parametrize("degree", [3, 4])
def test_every_solver_agrees(degree):
    problem = wide_contact(square(8))
    direct = wgocp.solve(problem, method=WeakGalerkin(degree=degree), preconditioner="direct")
    choices = [{"preconditioner": name} for name in ("multigrid", "schwarz", "two-level-schwarz")]
    for options in [*choices, {"optimizer": "gpcg"}, {"optimizer": "tron"}]:
        other = wgocp.solve(problem, method=WeakGalerkin(), degree=degree, **options)
        assert other.cost == pytest.approx(direct.cost, rel=1e-10) and other.active == direct.active


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 3])
@coarse_mesh
def test_the_coupled_multigrid_agrees(degree):
    problem = wide_contact(grid(3, 3), beta=1e-3, control_bounds=Bounds(upper=6))
    costs = [
        wgocp.solve(problem, method=StateAdjoint(degree=degree), preconditioner=name).cost
        for name in ("direct", "multigrid")
    ]
    assert costs[0] == pytest.approx(costs[1], rel=1e-7)


@coarse_mesh
def test_the_price_of_the_control_may_stand_in_the_extra_cost():
    expected = wgocp.solve(wide_contact(square(6)), method=StateAdjoint(degree=3))
    moved = wide_contact(square(6), beta=4e-5, extra_cost=lambda y, u: 3e-5 * u**2 * ufl.dx)
    solution = wgocp.solve(moved, method=StateAdjoint(degree=3))
    assert solution.cost == pytest.approx(expected.cost, rel=1e-8)
    assert solution.estimated_error["control"] == pytest.approx(
        expected.estimated_error["control"], rel=0.02
    )


def test_a_target_that_jumps_inside_cells_is_integrated_closely():
    def step(x):
        return 1.0 * (x[0] < 0.3)

    def state(n):
        problem = ControlProblem(square(n), beta=1e-2, tracking=Tracking("all", step))
        return wgocp.solve(problem, method=StateAdjoint(degree=3)).evaluate([0.4, 0.5])

    errors = [state(n) / state(10) - 1 for n in (7, 8, 9, 11)]  # Ten cells follow the jump.
    assert np.mean(np.abs(errors)) < 5e-3  # The plain rule leaves 1.7%.


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: WeakGalerkin(degree=1), "has the degree 2 or 3 or 4, not 1"),
        (lambda: StateAdjoint(degree=5), "has the degree 1 or 2 or 3 or 4, not 5"),
        (lambda: StateAdjoint(degree=2.5), "degree must be a whole number"),
        (lambda: wgocp.InteriorPenalty(degree=3), "has the degree 2, not 3"),
        (
            lambda: wgocp.solve(smooth(2).problem, method=StateAdjoint(degree=3), degree=4),
            "3, and not 4",
        ),
        (lambda: wgocp.solve(wgocp.BiharmonicProblem(square(2), load=1), degree=1), "or 4, not 1"),
    ],
)
def test_a_bad_degree_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def lattice_of_vtk(dim, degree):
    """The barycentric coordinates of the first nodes of VTK's cells: vertices, then edges."""
    corners = np.eye(dim + 1)
    edges = [[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]][: 3 * dim - 3]
    steps = np.arange(1, degree)[:, None] / degree
    return np.vstack([corners, *((1 - steps) * corners[a] + steps * corners[b] for a, b in edges)])


@pytest.mark.serial
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (2, 4), (3, 3)])
@coarse_mesh
def test_the_files_hold_the_fields_whole(folder, comm, dim, degree):
    solution = wgocp.solve(smooth(3, dim).problem, method=StateAdjoint(degree=degree))
    summary, loaded = wgocp.save(solution, folder), wgocp.load_results(folder)
    assert summary["degree"] == degree and summary["estimated_error"] == solution.estimated_error
    for name in ("state", "adjoint", "control"):
        ours = getattr(solution, name)
        theirs = loaded.controls[name] if name == "control" else getattr(loaded, name)
        assert theirs.ufl_element() == ours.ufl_element()
        assert distance(theirs, bump) == pytest.approx(distance(ours, bump), rel=1e-12)

    squares, mixes = 0, lattice_of_vtk(dim, degree)
    for piece in ElementTree.parse(folder / "solution.pvtu").iter("Piece"):
        read = meshio.read(folder / piece.get("Source"))
        (nodes,) = read.cells_dict.values()
        corners = read.points[nodes[:, : dim + 1]]
        assert (np.linalg.det(np.diff(corners[..., :dim], axis=1)) > 0).all()
        assert read.points[nodes[:, : len(mixes)]] == pytest.approx(mixes @ corners)
        assert read.point_data["state"] == pytest.approx(solution.evaluate(read.points[:, :dim]))
        if degree > 2:
            exact = dim * PI**2 * bump(read.points.T, dim)
            assert read.point_data["control"] == pytest.approx(exact, abs=0.15 * exact.max())
        squares += (read.cell_data["error_indicator"][0] ** 2).sum()
    assert squares == pytest.approx(
        sum(solution.estimated_error[k] ** 2 for k in ("state", "control"))
    )


@coarse_mesh
def test_listed_controls_of_a_higher_degree_are_saved_and_applied(folder, comm):
    file = wgocp.read_problem(DATA / "problem.toml")
    solution = wgocp.solve(file.problem, **file.options)
    assert solution.degree == 3 and solution.active and solution.active_controls
    wgocp.save(solution, folder)
    for place in (folder, DATA):  # The second was written in format version 3.
        results = wgocp.load_results(place)
        fields = [u.ufl_element() for u in results.controls.values() if isinstance(u, fem.Function)]
        assert [(each.degree, each.discontinuous) for each in fields] == [
            (2, True),
            (2, True),
            (3, False),
        ]
        applied = wgocp.simulate(file.problem, results.controls)
        assert applied.cost == pytest.approx(solution.cost, rel=1e-7)
        assert applied.evaluate([0.7, 0.4]) == pytest.approx(
            solution.evaluate([0.7, 0.4]), rel=1e-7
        )

    pieces = on_root(
        comm, lambda: [meshio.read(path) for path in sorted(folder.glob("parts/control-3-*"))]
    )
    assert pieces
    for piece in pieces:
        (nodes,) = piece.cells_dict.values()
        assert piece.points[nodes[:, 2]] == pytest.approx(piece.points[nodes[:, :2]].mean(axis=1))
        expected = solution.evaluate(piece.points[:, :2])
        assert piece.point_data["control"] == pytest.approx(expected, abs=1e-7)
