"""The steady conforming problem, as a `ControlProgram` in the free nodes and the controls."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from wgocp.core.arrays import Array, Mask, global_any, global_sum
from wgocp.core.errors import InfeasibleError, NotConvexError
from wgocp.dynamics.free_nodes import FreeNodeEquation
from wgocp.dynamics.steady import SteadyDynamics
from wgocp.fem.constraints import all_rows
from wgocp.linalg.matrices import add, diagonal_of, multiply, submatrix, transpose
from wgocp.methods.convex import Approximation
from wgocp.methods.state_adjoint.translation import (
    conflict_on_nodes,
    infeasible,
    layout_of,
    rows_in,
)
from wgocp.optimize.auxiliary import Auxiliary
from wgocp.optimize.infeasibility import Conflict
from wgocp.optimize.kkt.bordered import CycleGeometry
from wgocp.optimize.kkt.conditions import Scales, scales_of
from wgocp.optimize.objective import NOT_CONVEX, MatrixObjective
from wgocp.optimize.program import SteadyProgram


class ConformingProblem:
    """Minimise J(y, u) subject to a model's equation as it is linearised now, and to its rows.

    Matrices are assembled on first use. It gives the optimisers their `MeshHints` too. All is
    collective.
    """

    def __init__(self, dynamics: SteadyDynamics) -> None:
        self.dynamics = dynamics
        self.model = dynamics.model
        self.is_planar = self.model.spaces.dim == 2
        self._comm = dynamics.comm

    @property
    def equation(self) -> FreeNodeEquation:
        """The state equation."""
        return self.dynamics.equation

    def auxiliary(self, convex: Approximation | None = None) -> Auxiliary:
        """Return the unknowns and the constraints for the model as it is now."""
        controls = self.model.controls
        stated = [*all_rows(self.model), *(convex.rows[0] if convex else [])]
        rows = [self.equation.restrict_rows(each) for each in stated]
        nodes = len(self.equation.load)
        return Auxiliary(self._comm, layout_of(controls), [rows], nodes, controls.l1[None])

    def program(
        self,
        beta: float,
        auxiliary: Auxiliary,
        convex: Approximation | None = None,
        state_bounds: Array | None = None,
    ) -> SteadyProgram:
        """Return the programme for a value of `Model.beta`, perhaps with other bounds."""
        model = self.model
        equation = self.equation

        def evaluate(y: Array, u: Array) -> tuple[float, Array, Array]:
            costs, by_y, by_u = model.costs(equation.whole_state(y), u, beta)
            return sum(costs.values()), by_y[equation.free], by_u

        hessian = self._state_hessian | {(1, 1): self.control_hessian(beta)}
        objective = MatrixObjective(self._comm, evaluate, hessian)
        if convex is not None:
            blocks = {
                key: self._restricted(key, each) for key, each in convex.curvatures[0].items()
            }
            objective = objective.plus(blocks, convex.states[0][equation.free], convex.controls[0])
        if (coupling := self.dynamics.coupling) is not None:
            block = self._restricted((0, 1), coupling)
            base = (self.dynamics.base[equation.free], self.dynamics.base_control)
            objective = objective.plus({(0, 1): block, (1, 0): transpose(block)}, *base)
        constraints = auxiliary.constraints
        if state_bounds is not None:
            constraints = constraints.with_state_bounds(state_bounds[..., equation.free])
        masses = model.controls.hessian_diagonal(beta)[None]
        return auxiliary.program(equation, objective, constraints, masses, model.level)

    def control_hessian(self, beta: float) -> PETSc.Mat:
        """Return the second derivative of J by the controls."""
        matrix = self.model.controls.hessian(beta)
        own = diagonal_of(matrix)
        self.model.controls.require_beta(own)
        if self.model.controls.smoothing is not None:
            add(matrix, self.model.controls.smoothing, within_pattern=False)
        if (1, 1) in self.model.extra_hessian:
            add(matrix, self.model.extra_hessian[1, 1], within_pattern=False)
            diagonal = diagonal_of(matrix)
            if global_any(self._comm, (diagonal < 0) | ((diagonal == 0) & (own > 0))):
                raise NotConvexError(NOT_CONVEX)
        return matrix

    def scales(self, program: SteadyProgram) -> Scales:
        """Return a programme's scales. Those of a source in every cell need no solve."""
        spaces = self.model.spaces
        free = self.equation.free
        diagonal = program.objective.control_diagonal
        is_plain = program.controls.fills_domain and not program.constraints.matrices
        if not is_plain or global_any(self._comm, diagonal == 0):
            return scales_of(program, spaces.share_out(spaces.volumes)[free])
        row_sums = multiply(program.objective.hessian[1, 1], np.ones_like(diagonal))
        by_cell = np.maximum(row_sums, diagonal).reshape(-1, spaces.control_basis.size).sum(axis=1)
        mobility = spaces.share_out(spaces.volumes**2 / by_cell)[free]
        shares = diagonal / global_sum(self._comm, diagonal)
        return Scales(diagonal, mobility, np.ones_like(shares), shares)

    def undetermined(self) -> Mask:
        """Return the free nodes at which only bounds can determine a constant in the state."""
        spaces = self.model.spaces
        shares = spaces.share_out(self.model.undetermined[: spaces.owned_cells])
        return shares[self.equation.free] > 0

    def geometry(self) -> CycleGeometry:
        """Return what multigrid needs. If all fields act on walls, its stiff zone is thin."""
        model = self.model
        controls = [each.control for each in model.controls.actuators]
        has_source = any(each.kind == "region" and not each.uniform for each in controls)
        x = model.spaces.nodes.x[: model.spaces.owned][self.equation.free]
        return CycleGeometry(self.equation.p1_prolongation, x if has_source else None)

    def infeasible(self, conflict: Conflict, auxiliary: Auxiliary) -> InfeasibleError:
        """Return the error that says where the constraints conflict, and by how much."""
        model = self.model
        constraints = auxiliary.constraints
        is_of_controls = conflict.miss is None and not rows_in(conflict, constraints)
        if is_of_controls and global_any(self._comm, model.floating):
            of_w = constraints.split(conflict.forces)[1]
            on_controls = auxiliary.sizes(of_w) / model.controls.measures
            where = model.spaces.name_greatest(on_controls, model.controls.x)
            return InfeasibleError(
                "The problem is infeasible: no control within its bounds balances the sources and "
                f"fluxes of the part at {where}, so the state equation has no solution."
            )
        on_nodes = self.equation.extend(conflict_on_nodes(conflict, constraints))
        place = self.dynamics.name_greatest(on_nodes)
        where = "on this mesh" if constraints.nearest else "at the nodes of this mesh"
        return infeasible(conflict, constraints, where, place)

    def _restricted(self, block: tuple[int, int], matrix: PETSc.Mat) -> PETSc.Mat:
        masks = (self.equation.free, np.ones(len(self.model.controls.x), bool))
        return submatrix(matrix, *(masks[variable] for variable in block))

    @cached_property
    def _state_hessian(self) -> dict[tuple[int, int], PETSc.Mat]:
        """The blocks of J″ that involve the state."""
        blocks: dict[tuple[int, int], PETSc.Mat] = {}
        parts = [((0, 0), matrix) for _, matrix in self.model.state_hessians]
        for block, matrix in [*parts, *self.model.extra_hessian.items()]:
            if block != (1, 1):
                part = self._restricted(block, matrix)
                if block in blocks:
                    add(part, blocks[block], within_pattern=False)
                blocks[block] = part
        return blocks
