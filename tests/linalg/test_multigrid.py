"""The work of weak Galerkin's solver stays level as the mesh is refined and the data grow stiff."""

import numpy as np
import pytest
import scipy.sparse
import ufl
from dolfinx import fem

import wgocp
from support.grids import cube, square
from support.problems import solve_by_wg, wave, wide_contact
from support.warned import coarse_mesh, inexact_elimination, overshoot
from wgocp.core.lifetime import lasting_comm
from wgocp.fem.costs.terms import Functional
from wgocp.fem.spaces import Spaces
from wgocp.linalg.matrices import from_rows, multiply, own_rows
from wgocp.linalg.splines import Nodes, finest_spacing, spline_prolongations
from wgocp.linalg.symmetric import SymmetricMatrix
from wgocp.methods.weak_galerkin.forms import stabilizer
from wgocp.methods.weak_galerkin.jumps import flux_jumps

SENSORS = wgocp.Points(np.random.default_rng(0).uniform(0.02, 0.98, (8, 2)))
TWO_SIDED = wgocp.Bounds(-0.3, 0.1)


def pentagon(n):
    corners = [[0, 0], [1, 0], [1.1, 0.6], [0.5, 1.1], [-0.1, 0.6]]
    return wgocp.polygon(corners, 1 / 8, refinements=int(np.log2(n / 8)))


def graded(n):
    domain = square(n)
    x = domain.mesh.geometry.x
    x *= x.max(axis=1, keepdims=True)
    return domain


CASES = {
    "square": lambda n: wide_contact(square(n)),
    "unstructured": lambda n: wide_contact(pentagon(n), bounds=TWO_SIDED),
    "graded": lambda n: wide_contact(graded(n), bounds=TWO_SIDED),
    "large beta": lambda n: wide_contact(square(n), beta=1, bounds=wgocp.Bounds(upper=1e-4)),
    "tiny beta": lambda n: wide_contact(square(n), beta=1e-10, bounds=TWO_SIDED),
    "heavy points": lambda n: wide_contact(
        square(n), tracking=wgocp.Tracking(SENSORS, wave, 1e8), bounds=wgocp.Bounds(-1, 1)
    ),
    "stiff curve": lambda n: wide_contact(
        square(n),
        beta=1e-8,
        tracking=wgocp.Tracking(wgocp.Circle([0.5, 0.5], 0.3), wave),
        bounds=wgocp.Bounds(-1, 1),
    ),
    "two materials": lambda n: wide_contact(
        square(n), equation=wgocp.ConvectionDiffusion(lambda x: np.where(x[0] < 0.5, 1, 10))
    ),
}


@coarse_mesh
@inexact_elimination
def test_iterations_stay_level_over_three_refinements():
    solutions = [
        solve_by_wg(CASES["square"](n), preconditioner="multigrid") for n in (16, 32, 64, 128)
    ]
    counts = [solution.linear_iterations for solution in solutions]
    assert max(counts) <= 40 and counts[-1] <= 1.25 * max(counts[:2])
    assert max(solution.outer_iterations for solution in solutions) <= 7


@pytest.mark.slow
@pytest.mark.parametrize("case", list(CASES)[1:])
@coarse_mesh
@overshoot
@inexact_elimination
def test_iterations_hold_up(case, comm):
    for n in (32, 64) if comm.size == 1 else (32,):
        solution = solve_by_wg(CASES[case](n), preconditioner="multigrid")
        # Heavy points leave the first guess 10⁴ times further off, in the energy norm.
        assert (
            solution.linear_iterations <= (90 if case == "heavy points" else 60)
            and solution.outer_iterations <= 10
        )


@pytest.mark.parallel
@coarse_mesh
@overshoot
@inexact_elimination
def test_iterations_hold_up_in_3d(comm):
    solution = solve_by_wg(wide_contact(cube(10), beta=1e-3), preconditioner="multigrid")
    # Sweeps are local to each rank, and here most of a rank's cells lie near another rank.
    assert solution.active > 0 and solution.linear_iterations <= 30 + 12 * comm.size


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_every_spline_level_holds_the_constants(comm, dim):
    random = np.random.default_rng(comm.rank)
    x = random.uniform(size=(1500, dim))
    size = 0.02 * 8 ** (x[:, 1] * random.uniform(size=1500))
    nodes = Nodes(lasting_comm(comm), x, size, (x[:, 0] > 0.5).astype(int), np.zeros(1500, bool))
    prolongations = spline_prolongations(nodes, 0.03, fewest=100)
    assert len(prolongations) >= 2
    for prolongation, _ in prolongations:
        ones = np.ones(prolongation.getLocalSize()[1])
        assert multiply(prolongation, ones) == pytest.approx(1, abs=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_splines_of_several_grids_join_into_a_space_that_coarsens_all_over(comm, dim):
    """Each level holds the quadratics, and has a fraction of the unknowns above it."""
    n, ranks = {2: 60, 3: 16}[dim], lasting_comm(comm)
    x = np.array_split(np.mgrid[(slice(1, n + 1),) * dim].reshape(dim, -1).T / n, comm.size)[
        comm.rank
    ]
    size = 4 * x.max(axis=1) / n
    x = x * x.max(axis=1, keepdims=True)
    nodes = Nodes(ranks, x, size, np.zeros(len(x), int), np.zeros(len(x), bool))
    prolongations = spline_prolongations(nodes, finest_spacing(nodes), most=2, fewest=0)
    quadratic = np.concatenate(comm.allgather(x[:, 0] * (1 - x[:, 1]) + x[:, -1] ** 2))
    functions = scipy.sparse.eye_array(len(quadratic))
    for prolongation, _ in prolongations:
        rows, columns = prolongation.getSize()
        assert columns < 0.6 * rows
        functions = functions @ scipy.sparse.vstack(comm.allgather(own_rows(prolongation)))
        fit = np.linalg.lstsq(functions.toarray(), quadratic)[0]
        assert functions @ fit == pytest.approx(quadratic, abs=1e-7)


@coarse_mesh
@inexact_elimination
def test_a_small_graded_mesh_is_factored_and_a_large_one_shows_its_first_guess(capsys, comm):
    small = solve_by_wg(CASES["graded"](24))
    assert small.linear_iterations <= 2 * small.outer_iterations
    solve_by_wg(CASES["graded"](64), preconditioner="multigrid", progress=True)
    assert comm.allreduce(capsys.readouterr().err.count("first guess on")) == 1


@pytest.mark.parallel
def test_the_compiled_loops_match_dense_algebra(comm):
    random, size = np.random.default_rng(1), 30
    factor = scipy.sparse.random_array((size, size), density=0.15, rng=random).toarray()
    dense = factor @ factor.T + np.eye(size)
    x, b = random.normal(size=(2, size))
    shares = np.array_split(np.arange(size), comm.size)
    own, diagonal = shares[comm.rank], np.diag(dense)[shares[comm.rank]]
    matrix = from_rows(lasting_comm(comm), scipy.sparse.csr_array(dense[own]), len(own))
    symmetric = SymmetricMatrix.sum_of(lasting_comm(comm), [(matrix, 1.0)])
    blocks = scipy.linalg.block_diag(*(dense[np.ix_(share, share)] for share in shares))
    if comm.size > 2:
        root = np.sqrt(np.diag(dense))
        blocks += np.diag(root * (abs(dense - blocks) @ (1 / root)) / 2)
    smoother = np.tril(blocks) / np.diag(blocks) @ np.triu(blocks)

    assert symmetric.multiply(diagonal, x[own]) == pytest.approx((dense @ x)[own])
    assert own_rows(symmetric.galerkin(matrix)).toarray() == pytest.approx(
        (dense @ dense @ dense)[own]
    )
    first, residual = symmetric.sweep_from_zero(diagonal, b[own])
    assert first == pytest.approx(np.linalg.solve(smoother, b)[own])
    assert residual == pytest.approx((b - dense @ np.linalg.solve(smoother, b))[own])
    symmetric.sweep(diagonal, b[own], swept := x[own])
    assert swept == pytest.approx((x + np.linalg.solve(smoother, b - dense @ x))[own])


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(3))
def test_sums_of_squares_and_their_parts_match_dense_algebra(comm, seed):
    random, ranks = np.random.default_rng(seed), lasting_comm(comm)

    def share(count):
        return np.array_split(np.arange(count), comm.size)[comm.rank]

    def draw(rows, columns):
        return scipy.sparse.random_array((rows, columns), density=0.12, rng=random).toarray()

    def spread(dense):
        rows = scipy.sparse.csr_array(dense[share(len(dense))])
        return from_rows(ranks, rows, len(share(dense.shape[1])))

    own, factor, other, functions = share(25), draw(40, 25), draw(25, 25), draw(25, 1 + 4 * seed)
    weights, kept = random.uniform(size=40), random.uniform(size=25) < 0.6
    other += other.T + np.eye(25)
    squares = [(spread(factor), weights[share(40)])]
    matrix = SymmetricMatrix.sum_of(ranks, [(spread(other), 0.0)], squares)
    matrix.add(spread(other), 3)
    dense = factor.T * weights @ factor + 3 * other
    coarse, coarse_rows = functions.T @ dense @ functions, share(functions.shape[1])

    assert matrix.diagonal == pytest.approx(np.diag(dense)[own])
    assert own_rows(matrix.rows(kept[own])).toarray() == pytest.approx(dense[own][kept[own]])
    part = matrix.restricted(kept[own]).rows(np.ones(kept[own].sum(), bool))
    assert own_rows(part).toarray() == pytest.approx(dense[own][kept[own]][:, kept])
    assert own_rows(matrix.galerkin(spread(functions))).toarray() == pytest.approx(
        coarse[coarse_rows]
    )
    assert matrix.energies(spread(functions)) == pytest.approx(np.diag(coarse)[coarse_rows])


@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (2, 3), (3, 2)])
def test_the_jump_matrix_gives_the_energy_of_the_form(dim, degree):
    domain = graded(4) if dim == 2 else wgocp.box([[0, 0, 0], [9, 1, 1]], [2, 2, 2])
    spaces = Spaces(domain, degree)
    x = ufl.SpatialCoordinate(spaces.mesh)
    equation = wgocp.Equation(lambda y: (1 + x[0]) * ufl.grad(y) + y * x)
    sigma, y = spaces.by_cell(1 + spaces.midpoints[:, 1]), fem.Function(spaces.V)
    values = np.sin(40 * spaces.nodes.x[: spaces.owned] @ np.arange(1, dim + 1))
    form = Functional(spaces, stabilizer(equation, y, sigma, fit_cells=True), y)
    energy, gradient = flux_jumps(spaces, equation, None, sigma, fit_cells=True).evaluate(values)
    assert energy == pytest.approx(form.evaluate(values)[0], rel=1e-11)
    assert gradient == pytest.approx(form.evaluate(values)[1], abs=1e-11 * energy)


@coarse_mesh
@overshoot
@inexact_elimination
def test_a_slender_ring(save):
    """Many splines barely reach it, and are dependent there."""
    path = save(
        lambda model, occ: (occ.addTorus(0, 0, 0, 1, 0.12), occ.synchronize()), MeshSizeMax=0.07
    )
    given = {"beta": 3e-6, "tracking": wgocp.Tracking("all", 1), "bounds": wgocp.Bounds(upper=0.6)}
    problem = wide_contact(wgocp.read_mesh(path), **given)
    direct, multigrid = (solve_by_wg(problem, preconditioner=p) for p in ("direct", "multigrid"))
    assert multigrid.cost == pytest.approx(direct.cost, rel=1e-9)
    assert multigrid.linear_iterations < 60
