"""The method and the degree that reach an accuracy soonest, and how large a mesh they can take.

No other part of the adaptivity names a method.
"""

import math
from dataclasses import replace

from dolfinx.mesh import Mesh

from wgocp.linalg.direct import FACTORISATIONS
from wgocp.meshes.limits import LIBRARY_BYTES, job_memory
from wgocp.methods.automatic import Automatic
from wgocp.methods.interface import Method
from wgocp.methods.state_adjoint.method import StateAdjoint
from wgocp.optimize.options import SolverOptions
from wgocp.problem.problems import Problem

_HIGH_ACCURACY = 1e-3  # Below this, degree 4 beats degree 3 in 2D.
_LOW_ACCURACY = 1e-2  # From this on, a mesh that is fine already starts with degree 2.
_RESERVE = 0.8  # The part of the job's memory that a level may plan to take.
_BYTES = {2: (8e3, 8e3, 1.2e4, 1.4e4, 1.6e4), 3: (2e4, 2e4, 4e4, 5e4, 6e4)}
"""By dimension and degree, the bytes that a solve takes for each unknown, plus a third."""


def choose(
    method: Method,
    problem: Problem,
    mesh: Mesh,
    options: SolverOptions,
    accuracy: float,
    max_unknowns: int,
) -> Method:
    """Choose the method and its degree for the first mesh, unless the user has. Collective.

    The state–adjoint method of degree 3 has the best control for its time on the graded meshes that
    refinement makes. A mesh that is fine from the start needs weak Galerkin's multigrid.
    """
    dim = mesh.topology.dim
    fine = _is_fine(mesh, options)
    options = options.with_petsc_choices()
    wants_reduced = options.asks_for_state_only or options.pc_type not in (None, *FACTORISATIONS)
    if isinstance(method, Automatic) and problem.has_control and not (fine or wants_reduced):
        method = StateAdjoint(degree=method.degree)
    if method.degree is not None:
        return method
    if fine:
        best = 2 if accuracy >= _LOW_ACCURACY else 3
    elif dim == 2 and (accuracy < _HIGH_ACCURACY or not method.is_conforming):
        best = 4
    else:
        best = 3
    fitting = (k for k in range(best, 2, -1) if k in method.degrees and fits(mesh, k, max_unknowns))
    return replace(method, degree=next(fitting, 2))


def for_measuring(problem: Problem, mesh: Mesh, options: SolverOptions) -> Method:
    """Choose the method of a second solve that only measures the errors of the first."""
    return Automatic() if _is_fine(mesh, options) or not problem.has_control else StateAdjoint()


def _is_fine(mesh: Mesh, options: SolverOptions) -> bool:
    """Tell whether a mesh has so many cells that weak Galerkin is the faster on it."""
    dim = mesh.topology.dim
    limits = options.tuning.thresholds
    most = limits.fine_cells_in_2d if dim == 2 else limits.fine_cells_in_3d
    return mesh.topology.index_map(dim).size_global > most


def raised(method: Method, given: Method, mesh: Mesh, max_unknowns: int) -> Method | None:
    """Return the method with degree 3 in place of 2, or `None` if it has to stay. Collective.

    It stays if the user has named a degree in the `given` method, or if there is no room. Raising
    it is worth several refinements of a control that is constant in each cell.
    """
    is_open = given.degree is None and method.degree == 2 and 3 in method.degrees
    return replace(method, degree=3) if is_open and fits(mesh, 3, max_unknowns) else None


def fits(mesh: Mesh, degree: int, max_unknowns: float) -> bool:
    """Tell whether a Lagrange space keeps to `most_unknowns`. Collective."""
    return unknowns(mesh, degree) <= most_unknowns(mesh, degree, max_unknowns)


def unknowns(mesh: Mesh, degree: int) -> int:
    """Count the nodes of a Lagrange space. Collective."""
    count = 0
    for dim in range(min(degree, mesh.topology.dim + 1)):
        mesh.topology.create_entities(dim)
        count += mesh.topology.index_map(dim).size_global * math.comb(degree - 1, dim)
    return count


def most_unknowns(mesh: Mesh, degree: int, max_unknowns: float) -> int:
    """Return the user's limit, or less if the job has not the memory for it. Collective."""
    room = _RESERVE * job_memory(mesh.comm) - LIBRARY_BYTES * mesh.comm.size
    return int(min(max_unknowns, room / _BYTES[mesh.topology.dim][degree - 1]))
