"""Stokes's equations as a `FormProblem`, against peers: `python benchmarks/stokes.py [N [FACTOR]]`.

Under a speed limit, the peer is dolfinx-adjoint with a penalty. It stops once its cost is as near
to the exact one as ours is, or else after FACTOR times our time.
Under a bound on one component, it is Clarabel on the same matrices. All runs on one rank.
"""

import sys
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import clarabel
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from transient import clocked, row

import wgocp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.weak_forms import stokes_with_speed_limit

CAP = 0.6
ROUGH = 0.03  # A tolerance that leaves the cost with the error of the mesh.


def with_cap(problem: wgocp.FormProblem) -> wgocp.FormProblem:
    """Return the problem with a bound on the second component, in place of the speed limit."""
    return replace(problem, constraints=wgocp.Constraint(problem.state[1], upper=CAP))


def by_clarabel(problem: wgocp.FormProblem, method: str) -> tuple[float, int, float]:
    """Return the cost, the steps and the seconds, which leave out the assembly."""
    y = problem.state
    u = problem.controls["force"]

    def matrix(form: ufl.Form, by: fem.Function) -> scipy.sparse.csr_array:
        assembled = fem.petsc.assemble_matrix(fem.form(ufl.derivative(form, by)))
        assembled.assemble()
        found = scipy.sparse.csr_array(assembled.getValuesCSR()[::-1], assembled.getSize())
        found.eliminate_zeros()
        return found

    free = np.setdiff1d(range(len(y.x.array)), np.hstack([b.dof_indices()[0] for b in problem.bcs]))
    by_y, by_u = (ufl.derivative(problem.cost, each) for each in (y, u))
    hessian = scipy.sparse.block_diag([matrix(by_y, y)[free][:, free], matrix(by_u, u)])
    slope = np.append(fem.assemble_vector(fem.form(by_y)).array[free], 0 * u.x.array)
    equation = scipy.sparse.hstack(
        [matrix(problem.F, y)[free][:, free], matrix(problem.F, u)[free]]
    )
    is_capped = np.isin(free, y.function_space.sub(0).sub(1).dofmap.list)
    capped = scipy.sparse.eye_array(len(slope), format="csr")[np.flatnonzero(is_capped)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.direct_solve_method = method
    settings.max_threads = 1
    settings.static_regularization_constant = 1e-12  # Its default hides the cost of the control.
    data = (
        scipy.sparse.triu(hessian, format="csc"),
        slope,
        scipy.sparse.vstack([equation, capped], format="csc"),
        np.repeat([0, CAP], [len(free), is_capped.sum()]),
        [clarabel.ZeroConeT(len(free)), clarabel.NonnegativeConeT(is_capped.sum())],
    )
    result, seconds = clocked(lambda: clarabel.DefaultSolver(*data, settings).solve())
    return result.obj_val + fem.assemble_scalar(fem.form(problem.cost)), result.iterations, seconds


def main(n: int = 64, factor: int = 15) -> None:
    """Print the table."""
    small = stokes_with_speed_limit(4).problem
    for each in (small, with_cap(small)):
        wgocp.solve(each)
    known = stokes_with_speed_limit(n)
    row("Limit", "Solver", "Seconds", "Times ours", "Steps", "Cost")
    row(*["---"] * 6)

    ours, seconds = clocked(lambda: wgocp.solve(with_cap(known.problem)))
    row("One component", "wgocp", seconds, 1, ours.outer_iterations, f"{ours.cost:.8f}")
    cost, steps, spent = by_clarabel(with_cap(known.problem), "faer")
    row("", "Clarabel", spent, spent / seconds, steps, f"{cost:.8f}")

    best, spent = clocked(lambda: wgocp.solve(known.problem))
    ours, seconds = clocked(lambda: wgocp.solve(known.problem, tolerance=ROUGH))
    error = abs(ours.cost - known.cost)
    row("Speed", f"wgocp, to {ROUGH}", seconds, 1, ours.outer_iterations, f"{ours.cost:.8f}")
    row("", "wgocp", spent, spent / seconds, best.outer_iterations, f"{best.cost:.8f}")
    if find_spec("dolfinx_adjoint") is None:
        print("\nThe peer needs dolfinx-adjoint: see docs/performance.md.")
        return
    from penalty_peer import stokes_by_penalty

    stokes_by_penalty(small, 0, error, 0)
    (cost, steps, is_near), spent = clocked(
        lambda: stokes_by_penalty(known.problem, known.cost, error, factor * seconds)
    )
    row(
        "",
        "dolfinx-adjoint" + ", stopped" * (not is_near),
        spent,
        spent / seconds,
        steps,
        f"{cost:.8f}",
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
