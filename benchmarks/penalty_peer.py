"""Problems as users state them today: by dolfinx-adjoint, with a penalty for the bound.

They have wgocp's spaces and time steps, and SciPy's L-BFGS-B. Each solver keeps its factors.
"""

import time

from mpi4py import MPI  # noqa: F401

import dolfinx_adjoint
import numpy as np
import pyadjoint
import scipy.optimize
import ufl
from dolfinx import fem, mesh

import wgocp

GAMMA = 1 - np.sqrt(0.5)
PENALTIES = [(1, 1e-5), (10, 1e-6), (100, 1e-7), (1000, 0)]  # Each with the tolerance for it.
OPTIONS = {"ksp_type": "preonly", "pc_type": "lu", "ksp_reuse_preconditioner": True}


def solve_by_penalty(
    grid: mesh.Mesh, steps: int, penalty: float, seconds: float
) -> tuple[list[fem.Function], int]:
    """Return the heater field that it has after some time, and how often it took the gradient."""
    deadline = time.perf_counter() + seconds
    tau = 0.5 / steps
    pyadjoint.set_working_tape(pyadjoint.Tape())
    space, cells = (fem.functionspace(grid, element) for element in [("P", 2), ("DG", 0)])
    x = cells.tabulate_dof_coordinates().T
    inside = (abs(x[0] - 0.25) < 0.125) & (abs(x[1] - 0.5) < 0.25)
    grid.topology.create_connectivity(1, 2)
    edge = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(grid.topology))
    before, middle, after = (dolfinx_adjoint.Function(space) for _ in range(3))
    u, *controls = (dolfinx_adjoint.Function(cells) for _ in range(steps + 1))
    y = ufl.TrialFunction(space)
    v = ufl.TestFunction(space)
    stages = [
        dolfinx_adjoint.LinearProblem(
            (y * v / (GAMMA * tau) + ufl.dot(ufl.grad(y), ufl.grad(v))) * ufl.dx,
            (history / (GAMMA * tau) + u) * v * ufl.dx,
            u=unknown,
            bcs=[fem.dirichletbc(0.0, edge, space)],
            petsc_options=OPTIONS,
            adjoint_petsc_options=OPTIONS,
        )
        for unknown, history in [
            (middle, before),
            (after, before + (1 / GAMMA - 1) * (middle - before)),
        ]
    ]
    cost = 0.0
    for number, control in enumerate(controls, start=1):
        dolfinx_adjoint.assign(control, u)
        for stage in stages:
            stage.solve()
        dolfinx_adjoint.assign(after, before)
        weight = 0.5 if number == steps else 1.0
        density = (
            weight * (after - 1) ** 2 + 1e-6 * u**2 + penalty * ufl.max_value(after - 1.5, 0) ** 2
        )
        cost += dolfinx_adjoint.assemble_scalar(tau / 2 * density * ufl.dx)
    reduced = pyadjoint.ReducedFunctional(cost, list(map(pyadjoint.Control, controls)))
    unit = np.sqrt(len(inside) / tau) * 30  # With this, the first step has about the right length.

    def apply(values: np.ndarray) -> list[fem.Function]:
        for control, row in zip(controls, unit * values.reshape(steps, -1), strict=True):
            control.x.array[inside] = row
        return controls

    def evaluate(values: np.ndarray) -> tuple[float, np.ndarray]:
        value = float(reduced(apply(values)))
        return value, unit * np.concatenate([each.x.array[inside] for each in reduced.derivative()])

    def stop(_: np.ndarray) -> None:
        if time.perf_counter() > deadline:
            raise StopIteration

    with pyadjoint.stop_annotating():
        found = scipy.optimize.minimize(
            evaluate,
            np.zeros(steps * inside.sum()),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(0, 400 / unit),
            callback=stop,
            options={"ftol": 1e-10, "gtol": 0, "maxcor": 20},
        )
    return apply(found.x), found.nfev


def stokes_by_penalty(
    problem: wgocp.FormProblem, exact: float, error: float, seconds: float
) -> tuple[float, int, bool]:
    """Return the cost under the speed limit, the gradients taken, and whether it is near enough.

    The penalty grows by tens, from the last controls, up to the least that allows that error.
    """
    deadline = time.perf_counter() + seconds
    pyadjoint.set_working_tape(pyadjoint.Tape())
    force = problem.controls["force"]
    y, u = (dolfinx_adjoint.Function(each.function_space) for each in (problem.state, force))
    F = ufl.replace(problem.F, {problem.state: ufl.TrialFunction(y.function_space), force: u})
    options = OPTIONS | {"pc_factor_mat_solver_type": "mumps"}
    forward = dolfinx_adjoint.LinearProblem(
        *ufl.system(F), u=y, bcs=problem.bcs, petsc_options=options, adjoint_petsc_options=options
    )
    forward.solve()
    penalty = fem.Constant(problem.mesh, 1.0)
    excess = ufl.max_value(ufl.split(y)[0] ** 2 - 1, 0)
    forms = [
        ufl.replace(problem.cost, {problem.state: y, force: u}),
        penalty / 2 * excess**2 * ufl.dx,
    ]
    terms = [dolfinx_adjoint.assemble_scalar(each) for each in forms]
    reduced = pyadjoint.ReducedFunctional(terms[0] + terms[1], pyadjoint.Control(u))
    masses = fem.assemble_matrix(fem.form(ufl.derivative(ufl.derivative(u**2 / 2 * ufl.dx, u), u)))
    unit = 10 / np.sqrt(masses.to_scipy().diagonal())  # So that its steps are in the norm of L².
    cost = paid = np.inf
    count = 0

    def evaluate(values: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal cost, paid, count
        u.x.array[:] = unit * values
        total = float(reduced(u))
        cost, paid = (float(each.block_variable.saved_output) for each in terms)
        count += 1
        return total, unit * reduced.derivative().x.array

    def is_near() -> bool:
        return abs(cost - exact) <= error and paid <= error

    def stop(_: np.ndarray) -> None:
        if is_near() or time.perf_counter() > deadline:
            raise StopIteration

    values = np.zeros(len(unit))
    with pyadjoint.stop_annotating():
        for penalty.value, ftol in PENALTIES:
            settings = {"ftol": ftol, "gtol": 0, "maxcor": 20, "maxfun": 10**6, "maxiter": 10**6}
            values = scipy.optimize.minimize(
                evaluate, values, jac=True, method="L-BFGS-B", callback=stop, options=settings
            ).x
    return cost, count, is_near()
