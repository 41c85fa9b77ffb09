"""Checking that a bounded control really steers the state where the discrete solution lies.

The weak operator has a kernel: a state can kink from cell to cell with no control, and pay only the
stabiliser. So the discrete problem meets even bounds that no true state can. The state equation is
therefore solved once more, by standard finite elements, for the control that was found.
"""

import numpy as np
from petsc4py import PETSc

from wgocp.core.arrays import Array, global_sum, max_norm
from wgocp.core.errors import InfeasibleError
from wgocp.core.matrices import as_vec, multiply
from wgocp.fem.model import Model
from wgocp.fem.spaces import Spaces
from wgocp.methods.weak_galerkin.reduced import ReducedProblem
from wgocp.problem.data import format_point

_MARGIN = 1e-3  # Bounds that conflict by less than this fraction of the state count as met.
_DRIFT = 0.05


def check_feasibility(discrete: ReducedProblem, x: Array, multipliers: Array) -> list[str]:
    """Return a warning if the state x is far from that of its control. Collective.

    Args:
        discrete: A problem that bounds the control.
        x: Its discrete solution.
        multipliers: The forces of the bounds on the state, positive at an upper bound.

    Raises:
        InfeasibleError: If these forces prove that no admissible control meets the bounds.
    """
    model, weak = discrete.model, discrete.control_cost.operator
    spaces, comm, equation = model.spaces, model.spaces.comm, model.state_equation
    factors, control = _Factors(model), weak.control.misfit(x)
    drift, size = -factors.solve(equation.residual(x, control)), max_norm(comm, x)

    # The bounds demand μ·y ≤ μ·x. By the adjoint, μ·y is linear in the control: find its least.
    influence = multiply(equation.control_matrix, factors.solve(multipliers, True), True)
    values = multiply(weak.control.matrix, x)
    reach = 10 * max_norm(comm, control)
    room = [limit[spaces.owned :] - values for limit in (discrete.lower, discrete.upper)]
    room = [np.where(np.isfinite(side), side, np.sign(side) * reach) for side in room]
    gain = global_sum(comm, np.minimum(influence * room[0], influence * room[1]))
    if global_sum(comm, multipliers * drift) + gain > _MARGIN * size * global_sum(
        comm, abs(multipliers)
    ):
        raise InfeasibleError(
            "The problem is infeasible: no control within its bounds keeps the state within its "
            f"own. They conflict most at {_worst(spaces, multipliers * drift)}."
        )
    if (worst := max_norm(comm, drift)) <= _DRIFT * size:
        return []
    return [
        f"The control misses the computed state by {worst:.3g} at {_worst(spaces, abs(drift))}. "
        "The mesh is too coarse for this beta and these bounds, or the bounds cannot all hold."
    ]


class _Factors:
    """The conforming state equation, factored once."""

    def __init__(self, model: Model) -> None:
        self._comm, self._free = model.spaces.comm, ~model.state_equation.fixed
        held = model.state_equation.stiffness.copy()
        fixed = held.getOwnershipRange()[0] + np.flatnonzero(~self._free)
        held.zeroRowsColumns(fixed.astype(PETSc.IntType), held.norm(PETSc.NormType.INFINITY))
        self._pc = PETSc.PC().create(self._comm)
        self._pc.setOperators(held)
        self._pc.setType("lu")
        self._pc.setFactorSolverType("mumps")
        self._pc.setFactorSetUpSolverType()
        self._pc.getFactorMatrix().setMumpsIcntl(24, 1)  # An insulated body has a null space.
        self._pc.getFactorMatrix().setMumpsCntl(3, 1e-12)

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        solution = np.empty_like(rhs)
        with as_vec(rhs * self._free, self._comm) as b, as_vec(solution, self._comm) as x:
            (self._pc.applyTranspose if transposed else self._pc.apply)(b, x)
        return solution


def _worst(spaces: Spaces, values: Array) -> str:
    """Name the node that has the greatest value."""
    x = spaces.nodes.x
    own = (values.max(), format_point(x[values.argmax()])) if len(values) else (-np.inf, "")
    return max(spaces.comm.allgather(own))[1]
