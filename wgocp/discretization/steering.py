"""Checking that a bounded control really steers the state where the discrete solution lies.

The weak operator has a kernel: a state can kink from cell to cell with no control, and pay only the
stabiliser. So the discrete problem meets even bounds that no true state can. The state equation is
therefore solved once more, by standard finite elements, for the control that was found.
"""

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl import dot, dx, grad

from wgocp.discretization.discrete import DiscreteProblem
from wgocp.discretization.spaces import assign
from wgocp.errors import InfeasibleError
from wgocp.jit import compile_form
from wgocp.problem.coordinates import spell
from wgocp.solvers.linalg import Array, as_vec, largest, multiply, total

_MARGIN = 1e-3  # Bounds that conflict by less than this fraction of the state count as met.
_DRIFT = 0.05


def check_steering(discrete: DiscreteProblem, x: Array, multipliers: Array) -> list[str]:
    """Return a warning if the state x is far from that of its control. Collective.

    Args:
        discrete: A problem that bounds the control.
        x: Its discrete solution.
        multipliers: The forces of the bounds on the state, positive at an upper bound.

    Raises:
        InfeasibleError: If these forces prove that no admissible control meets the bounds.
    """
    spaces, effort, comm = discrete.spaces, discrete.effort, discrete.spaces.comm
    equation, control = _StateEquation(discrete), effort.control.misfit(x)
    drift, size = equation.drift(x, control + effort.source), largest(comm, abs(x))

    # The bounds demand μ·y ≤ μ·x. By the adjoint, μ·y is linear in the control: find its least.
    influence = equation.influence(multipliers)
    values = multiply(effort.control.rows, x)
    reach = 10 * largest(comm, abs(control))
    room = [limit[spaces.owned :] - values for limit in (discrete.lower, discrete.upper)]
    room = [np.where(np.isfinite(side), side, np.sign(side) * reach) for side in room]
    gain = total(comm, np.minimum(influence * room[0], influence * room[1]))
    if total(comm, multipliers * drift) + gain > _MARGIN * size * total(comm, abs(multipliers)):
        raise InfeasibleError(
            "The problem is infeasible: no control within its bounds keeps the state within its "
            f"own. They conflict most at {_worst(discrete, multipliers * drift)}."
        )
    if (worst := largest(comm, abs(drift))) <= _DRIFT * size:
        return []
    return [
        f"The control misses the computed state by {worst:.3g} at {_worst(discrete, abs(drift))}. "
        "The mesh is too coarse for this beta and these bounds, or the bounds cannot all hold."
    ]


class _StateEquation:
    """The state equation in conforming P2, factored once."""

    def __init__(self, discrete: DiscreteProblem) -> None:
        self._spaces = spaces = discrete.spaces
        equation, self._walls = discrete.effort.operator.equation, discrete.boundary.walls
        y, self._v = ufl.TrialFunction(spaces.V), ufl.TestFunction(spaces.V)
        form = dot(equation.flux(y), grad(self._v)) * dx
        if equation.lower_order is not None:
            form += equation.lower_order(y) * self._v * dx
        self._matrix = spaces.assemble_matrix(form)
        self._free = ~discrete.boundary.fixed[: spaces.owned]
        held = self._matrix.copy()
        fixed = held.getOwnershipRange()[0] + np.flatnonzero(~self._free)
        held.zeroRowsColumns(fixed.astype(PETSc.IntType), held.norm(PETSc.NormType.INFINITY))
        self._pc = PETSc.PC().create(spaces.comm)
        self._pc.setOperators(held)
        self._pc.setType("lu")
        self._pc.setFactorSolverType("mumps")
        self._pc.setFactorSetUpSolverType()
        self._pc.getFactorMatrix().setMumpsIcntl(24, 1)  # An insulated body has a null space.
        self._pc.getFactorMatrix().setMumpsCntl(3, 1e-12)

    def drift(self, x: Array, load: Array) -> Array:
        """Return the state that a load on each cell brings about, less x."""
        spaces, v = self._spaces, self._v
        form = sum((wall.flux * v * wall.ds for wall in self._walls), spaces.by_cell(load) * v * dx)
        rhs = spaces.assemble_vector(compile_form(form, spaces.comm))
        return self._solve(rhs - multiply(self._matrix, x), transposed=False)

    def influence(self, forces: Array) -> Array:
        """Return how a unit control in each cell changes the product of the state with `forces`."""
        spaces = self._spaces
        adjoint = assign(fem.Function(spaces.V), self._solve(forces, transposed=True))
        form = adjoint * ufl.TestFunction(spaces.Q) * dx
        return spaces.assemble_vector(compile_form(form, spaces.comm))

    def _solve(self, rhs: Array, transposed: bool) -> Array:
        comm, solution = self._spaces.comm, np.empty_like(rhs)
        with as_vec(rhs * self._free, comm) as b, as_vec(solution, comm) as x:
            (self._pc.applyTranspose if transposed else self._pc.apply)(b, x)
        return solution


def _worst(discrete: DiscreteProblem, values: Array) -> str:
    """Name the node that has the greatest value."""
    x = discrete.spaces.nodes.x
    own = (values.max(), spell(x[values.argmax()])) if len(values) else (-np.inf, "")
    return max(discrete.spaces.comm.allgather(own))[1]
