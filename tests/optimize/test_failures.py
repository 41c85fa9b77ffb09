"""Failures inside the solvers are noticed, and reach every rank."""

import pytest
import ufl
from dolfinx import fem

import wgocp
from support.grids import square
from support.problems import wide_contact
from support.tuned import ALWAYS_LARGE, tuned
from wgocp.core.errors import LinearSolveError
from wgocp.linalg import coupled


def test_a_subdomain_that_cannot_be_factored_stops_all_ranks(monkeypatch, comm):
    factor = coupled.factor

    def short_of_memory(pc, *arguments, **keywords):
        if "sub_" in (pc.getOptionsPrefix() or "") and comm.rank == comm.size - 1:
            raise LinearSolveError("a lack of memory")
        factor(pc, *arguments, **keywords)

    monkeypatch.setattr(coupled, "factor", short_of_memory)
    with pytest.raises(wgocp.ConvergenceError, match="a lack of memory"):
        wgocp.solve(
            wide_contact(square(8)), method=wgocp.StateAdjoint(), preconditioner="multigrid"
        )


def solve_with_reward(reward, preconditioner="auto", solve=wgocp.solve, **changes):
    """Reward u² on the boundary.

    At 6.5e-5 that outweighs β for some polynomials in the corner cells, but for no basis function.
    """
    problem = wgocp.ControlProblem(
        square(6),
        beta=1e-2,
        tracking=wgocp.Tracking("all", 1),
        extra_cost=lambda y, u: -fem.Constant(y.function_space.mesh, reward) * u**2 * ufl.ds,
        **changes,
    )
    return solve(problem, method=wgocp.StateAdjoint(degree=3), preconditioner=preconditioner)


@pytest.mark.parametrize("changes", [{}, {"control_bounds": wgocp.Bounds(-1e3, 1e3)}])
def test_a_cost_that_is_concave_within_one_cell_is_refused(changes):
    """Free controls are eliminated from Newton's matrix, and bounded ones are not."""
    assert solve_with_reward(2e-5, **changes).converged
    with pytest.raises(wgocp.InputError, match="not convex"):
        solve_with_reward(6.5e-5, **changes)


def test_multigrid_returns_no_saddle_point_of_such_a_cost():
    assert solve_with_reward(2e-5, "multigrid").converged
    with pytest.raises(wgocp.ConvergenceError, match="not convex in the controls"):
        solve_with_reward(6.5e-5, "multigrid")
    with pytest.raises(wgocp.InputError, match="not convex"):  # The factorisation takes over.
        solve_with_reward(6.5e-5, solve=tuned(thresholds=ALWAYS_LARGE))
