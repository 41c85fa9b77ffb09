"""On random meshes, tracking and bounds, the optimality conditions hold and Clarabel agrees."""

from mpi4py import MPI

import clarabel
import numpy as np
import pytest
import scipy.sparse

import wgocp
from support.problems import extremes, solve_by_wg
from support.warned import coarse_mesh, inexact_elimination, overshoot
from wgocp.fem.model import Model
from wgocp.linalg.matrices import own_rows


def random_problem(seed, comm):
    random = np.random.default_rng(seed)
    dim = 3 if seed % 4 == 3 else 2
    cells = random.integers(3, 6, 3) if dim == 3 else random.integers(6, 20, 2)
    domain = (wgocp.box if dim == 3 else wgocp.rectangle)([[0] * dim, [1] * dim], cells, comm=comm)
    x, waves = domain.mesh.geometry.x[:, :dim], random.uniform(-40, 40, (dim, dim))
    x += 0.15 / cells * np.sin(x @ waves) * (x > 0) * (x < 1)

    def smooth(size, offset=0.0):
        k, phase = random.uniform(-6, 6, 3), random.uniform(0, 6)
        return lambda x: offset + size * np.sin(k @ x + phase)

    shapes = [
        "all",
        wgocp.Points(random.uniform(size=(5, dim))),
        wgocp.Polyline(random.uniform(size=(3, dim))),
        wgocp.Disc(random.uniform(0.3, 0.7, 2), 0.25) if dim == 2 else "all",
    ]
    chosen = random.permutation(4)[: random.integers(1, 5)]
    limit = random.uniform(2, 10)
    return wgocp.ControlProblem(
        domain,
        beta=10 ** random.uniform(-6, -3),
        tracking=[
            wgocp.Tracking(shapes[i], smooth(1), 10 ** random.uniform(-1, 2)) for i in chosen
        ],
        bounds=wgocp.Bounds(smooth(0.1, -0.15), smooth(0.1, 0.15)),
        control_bounds=wgocp.Bounds(-limit, limit) if seed % 3 == 0 else wgocp.Bounds(),
    )


def cost_by_clarabel(problem):
    discrete = wgocp.WeakGalerkin().reduce(Model(problem))
    program = discrete.program(problem.beta)
    free, x = ~program.fixed, np.zeros(len(program.fixed))
    hessian = problem.beta * own_rows(program.level.plain())[free][:, free]
    slope = problem.beta * program.evaluate(x).gradient[free]
    rows = [scipy.sparse.eye_array(len(x))] + (
        [own_rows(program.constraint_matrix)] if program.constraint_matrix else []
    )
    rows = scipy.sparse.vstack(rows, format="csr")[:, free]
    limits = np.concatenate([-program.lower, program.upper])
    used = np.isfinite(limits) & np.tile(program.lower < program.upper, 2)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-11, 1e-11
    x[free] = (
        clarabel.DefaultSolver(
            scipy.sparse.triu(hessian, format="csc"),
            slope,
            scipy.sparse.vstack([-rows, rows], format="csr")[used].tocsc(),
            limits[used],
            [clarabel.NonnegativeConeT(int(used.sum()))],
            settings,
        )
        .solve()
        .x
    )
    return sum(discrete.costs(x, problem.beta).values())


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(16 if MPI.COMM_WORLD.size == 1 else 6))
@coarse_mesh
@overshoot
@inexact_elimination
def test_random_problem(seed, comm):
    problem = random_problem(seed, comm)
    solution = solve_by_wg(problem)
    assert solution.active > 0
    assert solution.cost == pytest.approx(
        cost_by_clarabel(random_problem(seed, MPI.COMM_SELF)), rel=1e-7
    )

    x = solution.contact.function_space.tabulate_dof_coordinates()
    state = solution.contact.copy()
    state.interpolate(solution.state)
    gaps = np.array(
        [state.x.array - problem.bounds.lower(x.T), problem.bounds.upper(x.T) - state.x.array]
    )
    force = solution.multiplier.x.array
    holds = [gaps > -1e-12, gaps[0, force > 0] < 1e-12, gaps[1, force < 0] < 1e-12]
    assert comm.allreduce(all(part.all() for part in holds), op=MPI.LAND)
    if (limit := problem.control_bounds.upper) is not None:
        assert max(map(abs, extremes(solution.control))) <= limit * (1 + 1e-8)
