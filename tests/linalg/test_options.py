"""A user's PETSc option is obeyed by the linear solvers, or refused by name."""

import numpy as np
import pytest
import scipy.sparse
from petsc4py import PETSc

import wgocp
from support.grids import square
from support.problems import solve_by_wg, wide_contact
from support.warned import coarse_mesh, inexact_elimination
from wgocp import InputError
from wgocp.core.lifetime import lasting_comm
from wgocp.linalg.krylov import LinearSystem
from wgocp.linalg.level import GridLevel
from wgocp.linalg.matrices import from_rows
from wgocp.linalg.petsc_options import petsc_database
from wgocp.linalg.repeated import factored
from wgocp.linalg.second_order import SecondOrderSolver, SecondOrderTuning

pytestmark = pytest.mark.parallel

N = 31


class Plane:
    """Finite differences on a square, with a known solution and one coarser grid."""

    def __init__(self, comm, drift=0.0, reaction=0.0):
        self.comm = lasting_comm(comm)
        stencil = [-1 - drift, 2 + reaction, -1 + drift]
        line = scipy.sparse.diags_array(stencil, offsets=[-1, 0, 1], shape=(N, N))
        whole = scipy.sparse.kronsum(line, line)
        hats = scipy.sparse.diags_array([0.5, 1, 0.5], offsets=[-1, 0, 1], shape=(N, N))
        hats = hats.tocsr()[:, 1::2]
        self.matrix = self.spread(whole)
        self.prolongation = self.spread(scipy.sparse.kron(hats, hats))
        self.symmetric = drift == 0
        x = np.random.default_rng(0).normal(size=N * N)
        self.x = self.share(x)
        self.b = self.share(whole @ x)
        self.transposed_b = self.share(whole.T @ x)

    def share(self, values):
        return np.array_split(values, self.comm.size)[self.comm.rank]

    def spread(self, whole):
        rows, columns = (self.share(np.arange(count)) for count in whole.shape)
        return from_rows(self.comm, scipy.sparse.csr_array(whole)[rows], len(columns))

    def solver(self, route):
        if route == "in time":
            return factored(self.matrix, self.symmetric, "state_", dim=2)
        prolongation = self.prolongation if route == "multigrid" else None
        tuning = SecondOrderTuning(max_factored_unknowns=0)
        return SecondOrderSolver(self.matrix, prolongation, self.symmetric, "state_", True, tuning)

    def system(self, **arguments):
        ksp = PETSc.KSP().create(self.comm)
        ksp.setOptionsPrefix("inner_")
        system = LinearSystem(ksp, **{"preconditioner": jacobi, **arguments})
        level = GridLevel(self.comm, self.matrix, [], 0 * self.x)
        system.set_operator(level, 0 * self.x)
        return system

    def error(self, x):
        return max(self.comm.allgather(abs(x - self.x).max()))


def jacobi(pc, level, penalty):
    pc.setOperators(level.penalised(penalty))
    pc.setType("jacobi")


def viewed(comm, path):
    comm.barrier()
    return path.read_text()


@pytest.mark.parametrize("route", ["multigrid", "factored", "in time"])
@pytest.mark.parametrize("drift", [0.0, 0.1])
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"pc_type": "lu", "mat_mumps_icntl_14": 37},
        {"pc_type": "gamg"},
        {"ksp_type": "bcgs", "pc_type": "jacobi"},
        {"pc_type": "jacobi", "ksp_max_it": 2, "mat_mumps_icntl_14": 37},  # The reserve takes over.
    ],
    ids=str,
)
def test_the_state_equation_uses_its_options(comm, route, drift, options):
    plane = Plane(comm, drift)
    solver = plane.solver(route)  # A `Solver` makes it before it sets the options.
    with petsc_database("state_", options):
        assert plane.error(solver.solve(np.array([plane.b, plane.b]), 1e-12)) < 1e-8
        assert plane.error(solver.solve(plane.transposed_b, 1e-12, transposed=True)) < 1e-8
        assert all(PETSc.Options().used(f"state_{name}") for name in options)


@pytest.mark.parametrize("route", ["factored", "in time"])
@pytest.mark.parametrize(
    "options", [{"pc_factor_mat_ordering_type": "rcm"}, {"pc_factor_mat_solver_type": "petsc"}]
)
def test_what_petsc_has_on_one_rank_only_is_refused_on_more(comm, route, options):
    plane = Plane(comm)
    (name,) = options
    with petsc_database("state_", options):
        if comm.size > 1:
            with pytest.raises(InputError, match=f"state_{name}"):
                plane.solver(route).solve(plane.b, 1e-12)
        else:
            assert plane.error(plane.solver(route).solve(np.array([plane.b]), 1e-12)) < 1e-10
            assert PETSc.Options().used(f"state_{name}")


@pytest.mark.parametrize(
    ("route", "options"),
    [
        ("factored", {"pc_type": "cholesky"}),
        ("in time", {"pc_type": "nonsense"}),
        ("in time", {"pc_factor_mat_solver_type": "nonsense"}),
        ("multigrid", {"ksp_type": "preonly"}),
        ("multigrid", {"pc_mg_levels": 3}),
    ],
)
def test_the_state_equation_refuses_what_would_be_wrong(comm, route, options):
    plane = Plane(comm, drift=0.1)
    (name,) = options
    with petsc_database("state_", options), pytest.raises(InputError, match=f"state_{name}"):
        plane.solver(route).solve(plane.b, 1e-12)


def test_multigrid_takes_the_users_tolerances_and_smoothers(comm, folder):
    plane = Plane(comm)
    options = {
        "ksp_rtol": 0.001,
        "ksp_max_it": 33,
        "mg_coarse_mg_levels_pc_type": "jacobi",
        "mg_coarse_mg_levels_ksp_max_it": 7,
        "ksp_view": f"ascii:{folder / 'view'}",
    }
    with petsc_database("state_", options):
        assert plane.error(plane.solver("multigrid").solve(plane.b, 1e-12)) > 1e-8
    text = viewed(comm, folder / "view")
    for phrase in ("relative=0.001", "iterations=33", "type: jacobi", "iterations=7"):
        assert phrase in text


def test_cg_takes_the_users_tolerances(comm):
    plane = Plane(comm)
    with petsc_database("inner_", {"ksp_rtol": 1e-5, "ksp_atol": 0.1, "ksp_divtol": 1e7}):
        system = plane.system()
        system.solve(plane.b, rtol=1e-12, atol=1e-12)
    assert system.ksp.getTolerances()[:3] == (1e-5, 0.1, 1e7)


def test_an_absolute_tolerance_does_not_blunt_the_error_estimate(comm):
    plane = Plane(comm)
    expected = plane.system(is_regular=False).error(plane.b)
    with petsc_database("inner_", {"ksp_atol": 1e9}):
        assert plane.system(is_regular=False).error(plane.b) == expected


def test_a_system_tells_when_it_has_fallen_back(comm):
    plane = Plane(comm)
    system = plane.system(patience=5)
    system.solve(plane.b, rtol=0.5)
    assert not system.has_fallen_back
    assert plane.error(system.solve(plane.b, rtol=1e-12).step) < 1e-10
    assert system.has_fallen_back


def test_only_mumps_may_vouch_for_convexity(comm):
    plane = Plane(comm, reaction=-0.5)
    options = {"pc_factor_mat_solver_type": "petsc"}
    refused = pytest.raises(InputError, match="inner_pc_factor_mat_solver_type")
    with petsc_database("inner_", options), refused:
        plane.system(patience=5, maybe_indefinite=True).solve(plane.b, rtol=1e-12)


@pytest.fixture(scope="module")
def problem():
    return wide_contact(square(16))


@pytest.mark.parametrize(
    ("preconditioner", "options"),
    [
        ("direct", {"mat_mumps_icntl_14": 37}),
        ("multigrid", {"mg_levels_pc_type": "jacobi"}),
        ("schwarz", {"sub_pc_type": "lu"}),
        ("schwarz", {"sub_pc_factor_mat_solver_type": "mumps"}),
        ("two-level-schwarz", {"mg_levels_sub_pc_type": "lu"}),
        ("schwarz", {"pc_asm_overlap": 1}),
        ("two-level-schwarz", {"mg_levels_pc_type": "sor"}),
        ("two-level-schwarz", {"mg_levels_pc_asm_overlap": 1}),
        (wgocp.Schwarz(1, 1), {"sub_pc_factor_mat_solver_type": "petsc"}),
    ],
    ids=str,
)
@coarse_mesh
@inexact_elimination
def test_weak_galerkin_obeys(problem, preconditioner, options):
    (name,) = options
    with petsc_database("heat_", options):
        cost = solve_by_wg(
            problem, preconditioner=preconditioner, petsc_options_prefix="heat_"
        ).cost
        assert any(problem.mesh.mesh.comm.allgather(PETSc.Options().used(f"heat_{name}")))
    assert cost == pytest.approx(solve_by_wg(problem).cost, rel=1e-9)


@pytest.mark.parametrize(
    ("preconditioner", "options"),
    [
        ("direct", {"pc_factor_mat_solver_type": "nonsense"}),
        ("direct", {"ksp_reuse_preconditioner": True}),
        ("multigrid", {"coarse_pc_type": "nonsense"}),
        ("multigrid", {"mg_levels_ksp_max_it": 0}),
        ("multigrid", {"pc_mg_levels": 7}),
        ("two-level-schwarz", {"pc_mg_levels": 7}),
    ],
    ids=str,
)
def test_weak_galerkin_refuses(problem, preconditioner, options):
    (name,) = options
    with pytest.raises(InputError, match=name):
        solve_by_wg(problem, preconditioner=preconditioner, petsc_options=options)
