import itertools

from mpi4py import MPI

import numpy as np
import pytest

import wgocp
from support.dense import FreeMatrix
from support.grids import cube, square
from support.problems import solve_by_wg
from support.warned import coarse_mesh, inexact_elimination, overshoot
from wgocp import InputError, Schwarz
from wgocp.analysis import cg_iterations, condition_number, errors
from wgocp.fem.model import Model
from wgocp.linalg.matrices import as_vec
from wgocp.linalg.schwarz import AdditiveSchwarz
from wgocp.linalg.subdomains import subdomain_unknowns

pytestmark = pytest.mark.parallel


def disc(n, comm=MPI.COMM_WORLD):
    return wgocp.disc([0.5, 0.5], 0.5, size=0.95 / n, comm=comm)


def plate(mesh, upper=None):
    return wgocp.BiharmonicProblem(mesh, load=1.0, bounds=wgocp.Bounds(upper=upper))


def subdomains(layout, choice):
    """Each subdomain as the set of the places of its unknowns."""
    comm = layout.nodes.comm
    x = np.concatenate(comm.allgather(layout.nodes.x)).round(9)
    shares = comm.allgather(subdomain_unknowns(layout.cells, choice))
    assert max(map(len, shares)) == -(-choice.subdomains // comm.size)
    return [set(map(tuple, x[unknowns])) for unknowns in itertools.chain(*shares)]


def layout_of(mesh):
    return wgocp.WeakGalerkin().reduce(Model(plate(mesh))).hierarchy


@pytest.mark.parametrize(("mesh", "n"), [(square, 7), (cube, 3), (disc, 8)])
def test_subdomains_cover_the_mesh_and_do_not_depend_on_the_ranks(mesh, n):
    shared, alone = layout_of(mesh(n)), layout_of(mesh(n, MPI.COMM_SELF))
    for choice in Schwarz(1), Schwarz(2, 0, closed=True), Schwarz(5, 1), Schwarz(16, 2):
        found = subdomains(shared, choice)
        assert found == subdomains(alone, choice)
        assert len(found) == choice.subdomains
        assert len(set.union(*found)) == len(alone.nodes.x)


@pytest.mark.parametrize(("mesh", "dim"), [(square, 2), (cube, 3)])
def test_a_power_of_two_gives_quadrants_or_octants(mesh, dim):
    halves = np.arange(5) / 8, 0.5 + np.arange(5) / 8
    corners = [set(itertools.product(*axes)) for axes in itertools.product(halves, repeat=dim)]
    assert subdomains(layout_of(mesh(4)), Schwarz(2**dim, 0, closed=True)) == corners


@pytest.mark.parametrize("overlap", [1, 2, 3])
@pytest.mark.parametrize("closed", [False, True])
def test_overlap_counts_layers_of_cells(overlap, closed):
    left, _ = subdomains(layout_of(square(8)), Schwarz(2, overlap, closed=closed))
    columns = np.arange(8 + 2 * overlap + closed) / 16
    assert left == set(itertools.product(columns, np.arange(17) / 16))


def test_more_subdomains_than_cells():
    with pytest.raises(InputError, match="8 cells cannot have 9 subdomains"):
        wgocp.solve(plate(square(2)), preconditioner=Schwarz(9))


class Watched(AdditiveSchwarz):
    """Keeps hold of the PCASM, and counts the local solves that it makes for each active set."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.solves = []

    def __call__(self, pc, level, penalty):
        super().__call__(pc, level, penalty)
        self.whole = pc  # A PCMG resets its smoothers when it is freed.
        self.pc = pc.getMGSmoother(1).pc if pc.getType() == "mg" else pc
        self.solves.append(0)
        solver = self.pc.getASMSubKSP()[0]
        solver.monitorCancel()
        solver.setMonitor(self.count)

    def count(self, solver, iteration, norm):
        self.solves[-1] += iteration == 0


@pytest.mark.parametrize("two_level", [False, True])
@pytest.mark.parametrize("optimizer", ["auto", "tron", "gpcg"])
@coarse_mesh
@overshoot
@inexact_elimination
def test_our_subdomains_are_in_use_at_the_last_step(monkeypatch, comm, optimizer, two_level):
    watched = []

    def watch(*arguments):
        watched.append(Watched(*arguments))
        return watched[0]

    monkeypatch.setattr("wgocp.methods.weak_galerkin.discretization.AdditiveSchwarz", watch)
    problem = plate(square(8), upper=5e-4)
    solution = wgocp.solve(problem, optimizer=optimizer, preconditioner=Schwarz(2, 1, two_level))
    (schwarz,) = watched
    assert len(schwarz.solves) > 1  # The active set has changed, which is when TAO resets its PC.
    assert schwarz.solves[-1] > 0
    assert sum(schwarz.solves) >= solution.linear_iterations > 0

    dense = FreeMatrix(problem, solution=solution)
    residual = np.sin(np.arange(len(dense.free)) ** 2) * dense.free
    own = residual[slice(*schwarz.pc.getOperators()[0].getOwnershipRange())].copy()
    with as_vec(own, schwarz.pc.comm) as b, as_vec(result := 0 * own, schwarz.pc.comm) as x:
        schwarz.pc.apply(b, x)
    expected = dense.schwarz(dense.strips(overlap=1, closed=False)) @ residual[dense.free]
    assert dense.gather(result)[dense.free] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("mesh", "n", "preconditioner"),
    [
        (square, 12, "schwarz"),
        (square, 12, "two-level-schwarz"),
        (square, 32, Schwarz(1)),  # Large enough for MUMPS.
        (disc, 12, Schwarz(7, 1, two_level=True)),
        (cube, 4, Schwarz(3, 1, two_level=True)),
    ],
)
@coarse_mesh
@overshoot
@inexact_elimination
def test_the_solution_is_that_of_a_factorisation(mesh, n, preconditioner):
    tracking, bounds = [wgocp.Tracking("all", 1.0)], wgocp.Bounds(upper=0.7)
    problem = wgocp.ControlProblem(mesh(n), beta=1e-4, tracking=tracking, bounds=bounds)
    expected = solve_by_wg(problem, preconditioner="direct")
    solution = solve_by_wg(problem, preconditioner=preconditioner)
    assert solution.active == expected.active > 0
    assert errors(solution, expected.state, interpolant=True)["max"] < 1e-7


def test_iterations_are_free_of_units():
    schwarz = Schwarz(4, 1, two_level=True)
    counts = {
        cg_iterations(
            plate(wgocp.rectangle([[0, 0], [side, side]], [8, 8])), preconditioner=schwarz
        )
        for side in (2**-30, 1, 2**30)
    }
    assert len(counts) == 1


@pytest.mark.slow
@pytest.mark.parametrize(("mesh", "upper"), [(square, None), (square, 2.5e-4), (disc, 2.5e-4)])
@coarse_mesh
@inexact_elimination
def test_two_levels_level_off_from_16_to_256_subdomains(mesh, upper):
    kappas = []
    for side in 4, 16:
        problem = plate(mesh(4 * side), upper)
        contact = wgocp.solve(problem).contact if upper else None
        schwarz = Schwarz(side**2, overlap=1, two_level=True)
        kappas.append(condition_number(problem, preconditioner=schwarz, contact=contact))
    few, many = kappas
    assert few < 10
    assert many < (2 if upper else 1.1) * few  # With one level the factor would be near 4⁴.


def test_one_level_does_not():
    few, many = (
        condition_number(plate(square(4 * side)), preconditioner=Schwarz(side**2, overlap=1))
        for side in (4, 8)
    )
    assert many / few == pytest.approx(2**4, rel=0.2)  # It grows like H⁻⁴.
