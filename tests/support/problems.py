"""Problems that the tests of the solvers share."""

from mpi4py import MPI

import numpy as np

import wgocp
from support.known import bump
from support.reference import difference

WG = wgocp.WeakGalerkin()


def solve_by_wg(problem, **options):
    """On a coarse mesh the default would change to the state–adjoint method."""
    return wgocp.solve(problem, method=WG, **options)


def wave(x):
    return np.sin(2 * np.pi * x[0] * x[1])


def wide_contact(mesh, **changes):
    """A third of the square lies on the bound."""
    settings = {"beta": 1e-4, "tracking": wgocp.Tracking("all", wave)}
    return wgocp.ControlProblem(mesh, **{**settings, "bounds": wgocp.Bounds(upper=0.1), **changes})


def extremes(function):
    values, comm = function.x.array, function.function_space.mesh.comm
    least = comm.allreduce(values.min(initial=np.inf), op=MPI.MIN)
    return least, comm.allreduce(values.max(initial=-np.inf), op=MPI.MAX)


def total(function):
    owned = function.function_space.dofmap.index_map.size_local
    return function.function_space.mesh.comm.allreduce(function.x.array[:owned].sum())


def agreed_by_preconditioners(problem, method=WG):
    """Return the solution by a factorisation, and assert that the others find it too."""
    direct = wgocp.solve(problem, method=method, preconditioner="direct")
    for name in ("multigrid", "schwarz", "two-level-schwarz"):
        state = wgocp.solve(problem, method=method, preconditioner=name).state
        assert difference(state, direct.state) < 1e-6, name
    return direct


def unclipped(x):
    return 20 * np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1])


def clipped(x):
    return unclipped(x).clip(0, 8)


def projected(mesh):
    """The state is `bump`, the adjoint is −β `unclipped`, and the control is `clipped`."""
    beta = 1e-2
    return wgocp.ControlProblem(
        mesh,
        beta=beta,
        tracking=wgocp.Tracking("all", lambda x: bump(x) + 5 * np.pi**2 * beta * unclipped(x)),
        control_bounds=wgocp.Bounds(0, 8),
        equation=wgocp.Equation(source=lambda x: 2 * np.pi**2 * bump(x) - clipped(x)),
    )
