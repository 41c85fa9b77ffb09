"""Problems that the tests of the solvers share."""

from mpi4py import MPI

import numpy as np
import pytest

import wgocp

WG = wgocp.WeakGalerkin()
coarse_meshes = pytest.mark.filterwarnings(
    "ignore:The .* result is not accurate", "ignore:The state passes a bound"
)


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
