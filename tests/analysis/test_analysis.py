from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx.mesh import GhostMode, create_unit_square

import wgocp
from support.dense import FreeMatrix
from support.every_datum import interpolant
from support.grids import cube, square
from support.warned import coarse_mesh, inexact_elimination, overshoot
from wgocp import InputError, Schwarz
from wgocp.analysis import cg_iterations, condition_number, convergence_table, errors
from wgocp.analysis.conditioning import extreme_eigenvalues


def plate(n, **options):
    return wgocp.BiharmonicProblem(square(n).mesh, load=1.0, **options)


def state(domain, values):
    return interpolant(domain.mesh, values, ("P", 2))


@pytest.mark.parallel
@pytest.mark.parametrize("ghosts", [GhostMode.none, GhostMode.shared_facet])
def test_norms_of_a_quartic(comm, ghosts):
    mesh = create_unit_square(comm, 3, 3, ghost_mode=ghosts)
    zero = interpolant(mesh, lambda x: 0 * x[0], ("P", 2))
    # The weak Laplacian of x⁴ is the mean of 12x² on each cell.
    left = np.arange(3) / 3
    means = [12 * (left**2 + 2 * left * c / 3 + m / 9) for c, m in [(2 / 3, 1 / 2), (1 / 3, 1 / 6)]]
    squares = {"max": 1, "L2": 1 / 9, "H1": 1 / 9 + 16 / 7, "w": np.mean(np.square(means))}
    expected = {name: np.sqrt(value) for name, value in (squares | {"h": 144 / 5}).items()}
    assert errors(zero, lambda x: x[0] ** 4) == pytest.approx(expected, rel=1e-10)
    x = ufl.SpatialCoordinate(mesh)
    assert errors(zero, x[0] ** 4) == pytest.approx(expected, rel=1e-10)


def test_norms_of_a_kink():
    # The slope jumps by 2 across 4 edges. Each gives the two cells at it a Δ_w of |e| / |T| = 8.
    norms = errors(state(square(4), lambda x: abs(x[0] - 0.5)), 0.0, interpolant=True)
    assert norms["h"] ** 2 == pytest.approx(4 * 2**2)
    assert norms["w"] ** 2 == pytest.approx(8 * 8**2 / 32 + 4 * 2**2 / 4)


def test_norms_in_three_dimensions():
    y = state(cube(2), lambda x: x[2] ** 2)
    expected = {"max": 1, "L2": (1 / 5) ** 0.5, "H1": (1 / 5 + 4 / 3) ** 0.5, "w": 2, "h": 2}
    assert errors(y, 0.0, interpolant=True) == pytest.approx(expected)


def test_the_interpolant_is_not_the_function():
    y = state(square(4), lambda x: x[0] ** 3)
    assert max(errors(y, lambda x: x[0] ** 3, interpolant=True).values()) < 1e-12
    # On each strip the difference is h³ t (t − ½)(t − 1).
    assert errors(y, lambda x: x[0] ** 3)["L2"] == pytest.approx(4**-3 / np.sqrt(840))


def test_relative_errors():
    y = state(square(2), lambda x: 3 * x[0] ** 2)
    norms = errors(y, lambda x: 4 * x[0] ** 2, relative=True)
    assert list(norms.values()) == pytest.approx([0.25] * 5)
    assert np.isnan(list(errors(y, 0.0, relative=True).values())).all()


def test_convergence_table():
    table = convergence_table([1, 1 / 2, 1 / 8], {"e": [8, 2, 0.5], "gaps": [None, 1, 0]})
    assert table.splitlines() == [
        "|   h |         e | order |      gaps | order |",
        "| --: | --------: | ----: | --------: | ----: |",
        "|   1 | 8.000e+00 |       |           |       |",
        "| 1/2 | 2.000e+00 |  2.00 | 1.000e+00 |       |",
        "| 1/8 | 5.000e-01 |  1.00 | 0.000e+00 |       |",
    ]


@pytest.mark.parallel
@pytest.mark.parametrize("size", [1, 2, 7, 300])
def test_lanczos_on_a_known_spectrum(comm, size):
    a = np.array_split(np.arange(1.0, size + 1), comm.size)[comm.rank]
    ends = extreme_eigenvalues(comm, lambda x: a**3 * x, lambda x: x / a, np.ones(len(a)))
    assert ends == pytest.approx([1, size**2], rel=1e-4)


@pytest.mark.parametrize("method", [wgocp.WeakGalerkin(), wgocp.InteriorPenalty(10)])
def test_condition_number_against_dense_eigenvalues(method):
    problem = plate(6)
    expected = np.linalg.cond(FreeMatrix(problem, method).matrix)
    assert condition_number(problem, method=method) == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize("pressed", [False, True])
@coarse_mesh
@overshoot
@inexact_elimination
def test_preconditioned_condition_number_against_dense_eigenvalues(closed, pressed):
    problem = plate(8, bounds=wgocp.Bounds(upper=1e-3))
    solution = wgocp.solve(problem) if pressed else None
    dense = FreeMatrix(problem, solution=solution)
    b = dense.schwarz(dense.strips(overlap=1, closed=closed))
    least, *_, greatest = scipy.linalg.eigvalsh(dense.matrix, b, type=2)
    schwarz, contact = Schwarz(2, overlap=1, closed=closed), solution and solution.contact
    kappa = condition_number(problem, preconditioner=schwarz, contact=contact)
    assert kappa == pytest.approx(greatest / least, rel=2e-4)


def test_one_subdomain_is_an_exact_solve():
    tracking = wgocp.Tracking("all", 1.0)
    problem = wgocp.ControlProblem(square(4), beta=1e-3, tracking=[tracking])
    assert condition_number(problem, preconditioner=Schwarz(1)) == pytest.approx(1)
    assert cg_iterations(problem, preconditioner=Schwarz(1)) == 1


@pytest.mark.parallel
def test_iterations_do_not_depend_on_the_ranks():
    counts = [
        cg_iterations(
            wgocp.BiharmonicProblem(square(12, comm), load=1.0),
            preconditioner=Schwarz(9, two_level=True),
        )
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    ]
    assert counts[0] == counts[1]


@pytest.mark.parametrize("preconditioner", [None, Schwarz(4, 1)])
def test_an_indefinite_matrix_has_no_condition_number(preconditioner):
    with pytest.raises(InputError, match="not positive definite"):
        condition_number(plate(6), method=wgocp.InteriorPenalty(1), preconditioner=preconditioner)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: errors(1.0, 0.0), "Expected a Solution"),
        (lambda: errors(state(square(2), lambda x: x[0]), np.nan), "exact state is NaN"),
        (lambda: convergence_table([1, 0], {}), "positive"),
        (lambda: convergence_table([1, 1], {}), "must differ"),
        (lambda: convergence_table([1, 2], {"e": [1]}), "1 figures for 2"),
        (lambda: condition_number(square(2)), "problem takes ControlProblem or Bih"),
        (lambda: condition_number(plate(2), method="wg"), "method takes"),
        (lambda: condition_number(plate(2), preconditioner="schwarz"), "Schwarz or None, not str"),
        (lambda: condition_number(plate(2), contact=state(square(2), lambda x: x[0])), "mesh"),
        (lambda: cg_iterations(plate(2), preconditioner=None), "needs a preconditioner"),
        (lambda: cg_iterations(plate(2), preconditioner=Schwarz(), tolerance=0), "tolerance"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
