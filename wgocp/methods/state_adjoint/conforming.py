"""The conforming problem: a quadratic programme in the state's free nodes and the control."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from wgocp.core.arrays import Array, global_any, global_min, global_range
from wgocp.core.errors import InfeasibleError, InputError, LinearSolveError
from wgocp.core.matrices import add, diagonal_matrix, diagonal_of, multiply, set_diagonal, submatrix
from wgocp.fem.model import Model
from wgocp.optimize.control_program import NOT_CONVEX, Conflict, Constraints, ControlProgram
from wgocp.preconditioners.second_order import SecondOrderSolver

_EXACT = 1e-14  # The accuracy of an adjoint that is to prove infeasibility.
_PROXIMAL = 1e-12  # Of the weights: above rounding, and below the energy of any smooth state.


class ConformingProblem:
    """Minimise J(y, u) subject to A y = B u + f, with bounds at every node and in every cell.

    The Dirichlet nodes are eliminated. Matrices are assembled on first use. All is collective.

    Attributes:
        free: Whether each owned node is an unknown.
    """

    def __init__(self, model: Model, prefix: str) -> None:
        """Take a model, and the prefix of the user's PETSc options."""
        self._prefix = f"{prefix}check_"
        self.model, self.free = model, ~model.state_equation.fixed
        self._cells = np.ones(model.spaces.owned_cells, bool)
        self._dirichlet_values = model.boundary.values[: model.spaces.owned]

    @cached_property
    def constraints(self) -> Constraints:
        """The state equation and the bounds."""
        model, free = self.model, self.free
        stiffness = model.state_equation.stiffness()
        limits = model.control_bounds or np.outer([-np.inf, np.inf], self._cells)
        return Constraints(
            comm=model.spaces.comm,
            stiffness=submatrix(stiffness, free, free),
            control_matrix=submatrix(model.state_equation.control_matrix(), free),
            load=(model.state_equation.load - multiply(stiffness, self._dirichlet_values))[free],
            bounds=np.hstack([np.array(model.state_bounds)[:, free], limits]),
        )

    @cached_property
    def p1_prolongation(self) -> PETSc.Mat:
        """The interpolation from the free vertices to the free nodes."""
        spaces = self.model.spaces
        whole = spaces.p1_prolongation(self.model.boundary.fixed)
        return submatrix(whole, self.free, self.free & spaces.is_vertex)

    @cached_property
    def solver(self) -> SecondOrderSolver:
        """Solves with A, plus the `shift`, and with its transpose."""
        spaces, matrix = self.model.spaces, self.constraints.stiffness
        if global_any(spaces.comm, self.shift):
            lumped = spaces.share_out(self.shift * spaces.volumes)[self.free]
            set_diagonal(matrix := matrix.copy(), diagonal_of(matrix) + lumped)
        # On stretched cells, multigrid can miss a smooth error and still seem to converge.
        prolongation = None if spaces.is_stretched else self.p1_prolongation
        symmetric = self.model.state_equation.operator.is_symmetric(spaces)
        return SecondOrderSolver(matrix, prolongation, symmetric, self._prefix)

    @cached_property
    def shift(self) -> Array:
        """The reaction that makes the equation regular on floating parts, in each owned cell.

        It is about the least eigenvalue besides that of the constant, so it hides no error.
        """
        spaces, comm = self.model.spaces, self.model.spaces.comm
        floating = self.model.floating[: spaces.owned_cells]
        if not global_any(comm, floating):
            return np.zeros(len(floating))
        extent = sum(global_range(comm, column) ** 2 for column in spaces.nodes.x.T)
        return floating * global_min(comm, self.model.operator.principal_diffusions()) / extent

    def try_multipliers(self, forces: Array, sizes: Array) -> None:
        """Raise `Conflict` if the adjoint of some forces on the state proves infeasibility.

        Without bounds on the control it would have to buy no load at all, so it is not tried.
        """
        if self.model.control_bounds is None:
            return
        try:
            p = self.solver.solve(forces, _EXACT, transposed=True)
        except LinearSolveError:  # Then there is no proof.
            return
        self.constraints.require_feasible(p, sizes)

    def program(self, beta: float) -> ControlProgram:
        """Return the programme for a value of `Model.beta`.

        Where only bounds determine the constant in the state, its Hessian gets a proximal term.
        That shortens the steps a little, and leaves the solution alone.
        """
        model, spaces = self.model, self.model.spaces
        on_control = diagonal_matrix(spaces.comm, beta * model.beta_profile * spaces.volumes)
        if (1, 1) in self._hessian:
            add(on_control, self._hessian[1, 1], within_pattern=False)
        if global_any(spaces.comm, diagonal_of(on_control) <= 0):
            raise InputError(NOT_CONVEX)

        def evaluate(x: Array) -> tuple[float, Array]:
            costs, by_y, by_u = model.costs(*self.state_and_control(x), beta)
            return sum(costs.values()), np.concatenate([by_y[self.free], by_u])

        mobility = spaces.share_out(spaces.volumes**2 / diagonal_of(on_control))[self.free]
        hessian = self._hessian | {(1, 1): on_control}
        undetermined = spaces.share_out(model.undetermined[: spaces.owned_cells])[self.free] > 0
        program = ControlProgram(
            self.constraints, evaluate, hessian, mobility, undetermined, self.try_multipliers
        )
        if not global_any(spaces.comm, undetermined):
            return program
        weights = self.constraints.split(program.weights)[0]
        proximal = diagonal_matrix(spaces.comm, _PROXIMAL * weights * undetermined)
        if (0, 0) in hessian:
            add(proximal, hessian[0, 0], within_pattern=False)
        return replace(program, hessian=hessian | {(0, 0): proximal})

    def control_weights(self, beta: float) -> Array:
        """Return the diagonal of the second derivative of J by the control."""
        model = self.model
        weights, extra = beta * model.beta_profile * model.spaces.volumes, model.extra_hessian
        return weights + diagonal_of(extra[1, 1]) if (1, 1) in extra else weights

    def state_and_control(self, x: Array) -> tuple[Array, Array]:
        """Return the state at all owned nodes, and the control."""
        y, u = self.constraints.split(x)
        return self.extend(y) + self._dirichlet_values, u

    def extend(self, values: npt.NDArray) -> npt.NDArray:
        """Return values at the free nodes with zeros at the others."""
        extended = np.zeros(len(self.free), values.dtype)
        extended[self.free] = values
        return extended

    def infeasible(self, conflict: Conflict) -> InfeasibleError:
        """Return the error that says where the constraints conflict, and by how much."""
        spaces, (on_state, on_control) = self.model.spaces, self.constraints.split(conflict.forces)
        if conflict.miss is None:
            where = spaces.name_greatest(on_control / spaces.volumes, spaces.midpoints)
            return InfeasibleError(
                "The problem is infeasible: no control within its bounds balances the sources and "
                f"fluxes of the part at {where}, so the state equation has no solution."
            )
        where = spaces.name_greatest(self.extend(on_state), spaces.nodes.x)
        return InfeasibleError(
            "The problem is infeasible: no admissible control keeps the state within its bounds at "
            f"the nodes of this mesh. Each misses them by {conflict.miss:.2g} or more, and they "
            f"conflict most at {where}."
        )

    @cached_property
    def _hessian(self) -> dict[tuple[int, int], PETSc.Mat]:
        """The blocks of J″, without the term in β."""
        blocks: dict[tuple[int, int], PETSc.Mat] = {}
        parts = [((0, 0), matrix) for _, matrix in self.model.state_hessians]
        for block, matrix in [*parts, *self.model.extra_hessian.items()]:
            part = submatrix(matrix, *((self.free, self._cells)[variable] for variable in block))
            if block in blocks:
                add(part, blocks[block], within_pattern=False)
            blocks[block] = part
        return blocks
