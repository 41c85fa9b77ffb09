"""The conforming problem in plain DOLFINx, solved by MUMPS and by Clarabel. No code of wgocp's."""

from mpi4py import MPI

import clarabel
import numpy as np
import scipy.sparse as sparse
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem


def matrix(form):
    return sparse.csr_array(fem.assemble_matrix(fem.form(form)).to_scipy().copy())


def vector(form):
    return fem.assemble_vector(fem.form(form)).array.copy()


def dirichlet_nodes(space, where=lambda x: np.full(x.shape[1], True)):
    dim = space.mesh.topology.dim
    facets = mesh.locate_entities_boundary(space.mesh, dim - 1, where)
    return fem.locate_dofs_topological(space, dim - 1, facets)


def diffusion_form(space, kappa):
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return kappa * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx


def true_state(solution, kappa=1.0, **where):
    """The state that the solution's control gives, with y = 0 on the boundary or a part of it."""
    space = solution.state.function_space
    condition = fem.dirichletbc(0.0, dirichlet_nodes(space, **where), space)
    return LinearProblem(
        diffusion_form(space, kappa),
        solution.control * ufl.TestFunction(space) * ufl.dx,
        bcs=[condition],
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
        },
        petsc_options_prefix="true_state_",
    ).solve()


def distance(function, other):
    """The L² distance of a function from another or from UFL, relative to the second."""
    comm = function.function_space.mesh.comm
    squares = [fem.assemble_scalar(fem.form(f**2 * ufl.dx)) for f in (function - other, other)]
    return np.sqrt(np.divide(*comm.allreduce(np.array(squares))))


def least_cost(kappa, beta, target, state_bounds, control_bounds, **where):
    """The optimal cost for functions κ, β and target on a mesh of one rank, and constant bounds."""
    grid = target.function_space.mesh
    assert grid.comm.size == MPI.COMM_SELF.size
    states, controls = (fem.functionspace(grid, element) for element in [("P", 2), ("DG", 0)])
    y, v = ufl.TrialFunction(states), ufl.TestFunction(states)
    u, q = ufl.TrialFunction(controls), ufl.TestFunction(controls)
    size = states.dofmap.index_map.size_local
    free = np.setdiff1d(np.arange(size), dirichlet_nodes(states, **where))

    mass, prices = matrix(y * v * ufl.dx), matrix(beta * u * q * ufl.dx)
    offset = target.x.array @ mass @ target.x.array / 2
    slope = np.concatenate([-(mass @ target.x.array)[free], 0 * prices.diagonal()])
    hessian = sparse.block_diag([mass[free][:, free], prices], format="csr")
    equation = sparse.hstack(
        [matrix(diffusion_form(states, kappa))[free][:, free], -matrix(u * v * ufl.dx)[free]]
    )

    # In these units the Hessian has a unit diagonal, and doing nothing costs one.
    units = sparse.diags_array(np.sqrt(offset / hessian.diagonal()))
    equation = (equation @ units).tocsr()
    equation = sparse.diags_array(1 / abs(equation).max(axis=1).toarray().ravel()) @ equation
    limits = np.repeat([state_bounds, control_bounds], [len(free), prices.shape[0]], axis=0)
    limits = (limits * [-1, 1] / units.diagonal()[:, None]).T.ravel()
    identity, used = sparse.eye_array(len(slope)), np.isfinite(limits)
    rows = sparse.vstack([equation, sparse.vstack([-identity, identity], format="csr")[used]])
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.static_regularization_constant = False, 1e-12
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    result = clarabel.DefaultSolver(
        sparse.triu(units @ hessian @ units / offset, format="csc"),
        units @ slope / offset,
        rows.tocsc(),
        np.concatenate([np.zeros(len(free)), limits[used]]),
        [clarabel.ZeroConeT(len(free)), clarabel.NonnegativeConeT(int(used.sum()))],
        settings,
    ).solve()
    assert "Solved" in str(result.status)
    return offset * (1 + result.obj_val)
