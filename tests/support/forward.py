"""A check of a `FormProblem`'s solution that knows only its forms."""

import numpy as np
import pytest
from dolfinx.fem.petsc import NonlinearProblem

import wgocp
from support.weak_forms import distance, total


def require_minimum(solution, feasible=lambda u: u):
    """Check a steady solution by DOLFINx's own Newton solver, on the user's own functions.

    `feasible` projects a control onto its bounds. If it is `None`, no other controls are tried.
    """
    problem = solution.problem
    controls = list(problem.controls.values())
    bcs = [
        bc
        for bc in problem.bcs
        if problem.state.function_space._cpp_object.contains(bc.function_space)
    ]
    options = {
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "snes_rtol": 1e-13,
        "snes_stol": 1e-13,
    }
    with wgocp.core.jit._own_cache(problem.mesh.comm):
        forward = NonlinearProblem(
            problem.F,
            problem.state,
            bcs=bcs,
            petsc_options_prefix="forward_",
            petsc_options=options,
        )

    def cost_of(changes):
        for control, best, change in zip(
            controls, solution.controls.values(), changes, strict=True
        ):
            control.x.array[:] = (feasible or np.array)(best.x.array + change * size)
            control.x.scatter_forward()
        problem.state.x.array[:] = 0.99 * solution.state.x.array
        forward.solve()
        return total(problem.cost)

    size = distance(solution.control, 0 * controls[0])
    assert cost_of([0] * len(controls)) == pytest.approx(solution.cost, rel=1e-10)
    assert distance(problem.state, solution.state) < 1e-9 * distance(
        problem.state, 0 * problem.state
    )
    rng = np.random.default_rng(1)
    for _ in range(3 if feasible else 0):
        changes = [1e-4 * rng.standard_normal(len(each.x.array)) for each in controls]
        assert min(cost_of(changes), cost_of([-each for each in changes])) > solution.cost
