"""What a user could put together without wgocp's solver: stock TAO with MUMPS, and Clarabel.

Each gets the same assembled matrices, with the boundary unknowns removed and the diagonal scaled to
one, and returns its solution. The yardstick, a Poisson solve, is here too.
"""

from mpi4py import MPI  # noqa: F401

import clarabel
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

import wgocp
from wgocp.core.arrays import Array
from wgocp.dynamics.free_nodes import FreeNodeEquation
from wgocp.fem.model import Model
from wgocp.linalg.matrices import as_vec, own_rows, submatrix


def solve_by_peer(problem: wgocp.ControlProblem, peer: str) -> tuple[float, int]:
    """Return the cost that a peer reaches on one rank, and its outer iterations."""
    discrete = wgocp.WeakGalerkin().reduce(Model(problem))
    program = discrete.program(discrete.model.beta)
    free = ~program.fixed
    x = np.zeros(len(program.fixed))
    cost, gradient, _ = program.evaluate(x)
    unit = np.sqrt(cost / program.level.diagonal[free])
    hessian = submatrix(program.level.plain(), free, free)
    with as_vec(unit / np.sqrt(cost), hessian.comm) as scaling:
        hessian.diagonalScale(scaling, scaling)
    slope = gradient[free] * unit / cost
    bounds = np.array([program.lower, program.upper])[:, free]
    if peer == "clarabel":
        solution, iterations = _clarabel(hessian, slope, bounds / unit)
    else:
        solution, iterations = _tao(peer, hessian, slope, bounds / unit)
    x[free] = unit * solution
    return sum(discrete.costs(x, discrete.model.beta).values()), iterations


def _tao(kind: str, hessian: PETSc.Mat, slope: Array, bounds: Array) -> tuple[Array, int]:
    def objective(_: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        hessian.mult(x, gradient)
        value = x.array_r @ (gradient.array_r / 2 + slope)
        gradient.array[:] += slope
        return value

    hessian.setOption(PETSc.Mat.Option.SPD, True)
    x, lower, upper = (hessian.createVecRight() for _ in range(3))
    lower.array[:], upper.array[:] = np.clip(bounds, PETSc.NINFINITY, PETSc.INFINITY)
    tao = PETSc.TAO().create()
    tao.setType(kind)
    tao.setSolution(x)
    tao.setObjectiveGradient(objective, x.duplicate())
    tao.setHessian(lambda *_: None, hessian)
    tao.setVariableBounds((lower, upper))
    tao.setInitialTrustRegionRadius(1e6)  # Or else tron spends its first steps growing it.
    tao.setTolerances(gatol=1e-8, grtol=0, gttol=0)
    tao.getKSP().pc.setType("cholesky")
    tao.getKSP().pc.setFactorSolverType("mumps")
    tao.solve()
    return x.array.copy(), tao.getIterationNumber()


def _clarabel(hessian: PETSc.Mat, slope: Array, bounds: Array) -> tuple[Array, int]:
    identity = scipy.sparse.identity(len(slope), format="csr")
    below, above = np.isfinite(bounds)
    rows = scipy.sparse.vstack([-identity[below], identity[above]], format="csc")
    limits = np.concatenate([-bounds[0, below], bounds[1, above]])
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.direct_solve_method = "faer"
    settings.max_threads = 1
    # Its default of 1e-8 is far above the least eigenvalue here, and slows it down.
    settings.static_regularization_constant = 1e-14
    upper_triangle = scipy.sparse.triu(own_rows(hessian), format="csc")
    cones = [clarabel.NonnegativeConeT(len(limits))]
    result = clarabel.DefaultSolver(upper_triangle, slope, rows, limits, cones, settings).solve()
    return np.array(result.x), result.iterations


def solve_poisson(domain: wgocp.Domain, preconditioner: str) -> None:
    """Solve −Δy = 1 in P2: by MUMPS's "lu" or "cholesky", by "gamg", or by our own "cycle".

    That coarsens to P1 before GAMG. Both kinds of multigrid gain eight digits.
    """
    if preconditioner == "cycle":
        problem = wgocp.ControlProblem(domain, beta=1, equation=wgocp.Equation(source=1))
        equation = FreeNodeEquation(Model(problem), "poisson_", factored=False)
        equation.solve(equation.load, 1e-8)
        return
    options = {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps"}
    if preconditioner == "gamg":
        options = {"ksp_type": "cg", "ksp_rtol": "1e-8"}
    grid = domain.mesh
    space = fem.functionspace(grid, ("Lagrange", 2))
    facet_dim = grid.topology.dim - 1
    grid.topology.create_connectivity(facet_dim, facet_dim + 1)
    edge = fem.locate_dofs_topological(space, facet_dim, mesh.exterior_facet_indices(grid.topology))
    y = ufl.TrialFunction(space)
    v = ufl.TestFunction(space)
    LinearProblem(
        ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx,
        v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, edge, space)],
        petsc_options_prefix="poisson_",
        petsc_options=options | {"pc_type": preconditioner, "ksp_error_if_not_converged": True},
    ).solve()
