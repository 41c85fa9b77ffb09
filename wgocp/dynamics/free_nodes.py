"""The steady conforming equation A y = B u + f, without the nodes whose values are given.

A node that a Dirichlet control sets stays an unknown, with the equation y = L u. Its column of A
moves to B, which keeps A symmetric.
"""

from functools import cached_property

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from wgocp.core.arrays import Array, global_any, global_min, global_range, max_norm
from wgocp.core.lifetime import release_memory
from wgocp.fem.model import Model
from wgocp.fem.state_equation import lift_controls, set_dirichlet_rows
from wgocp.linalg.matrices import diagonal_of, multiply, set_diagonal, submatrix
from wgocp.linalg.second_order import SecondOrderSolver
from wgocp.optimize.equation import MatrixEquation
from wgocp.optimize.rows import IDENTITY, Rows


class FreeNodeEquation(MatrixEquation):
    """A model's equation as it is now. Its solver is set up on first use. All is collective.

    Attributes:
        free: Whether each owned node is an unknown.
    """

    def __init__(self, model: Model, prefix: str, factored: bool) -> None:
        """Assemble it. See `use_solver` for the other arguments."""
        comm = model.spaces.comm
        owned = slice(model.spaces.owned)
        controlled = model.boundary.controlled[owned]
        self._model = model
        self._given_values = model.boundary.values[owned]
        self._choice = prefix, factored
        self.free = free = ~model.state_equation.fixed | controlled

        stiffness = model.state_equation.stiffness()
        control_matrix = model.load_matrix()
        load = (model.state_equation.load - multiply(stiffness, self._given_values)) * ~controlled
        if model.controls.lifting is not None:
            diagonal = diagonal_of(stiffness)
            pivots = np.where(diagonal, abs(diagonal), max_norm(comm, diagonal)) * controlled
            lift_controls(control_matrix, stiffness, model.controls.lifting, pivots)
            set_dirichlet_rows(comm, stiffness, pivots)
        stiffness = submatrix(stiffness, free, free)
        control_matrix = submatrix(control_matrix, free)
        release_memory(comm)
        super().__init__(comm, stiffness, control_matrix, load[free])

    def use_solver(self, prefix: str, factored: bool) -> None:
        """Solve from now on under a prefix of PETSc's options, by factors or else by multigrid."""
        if (prefix, factored) != self._choice:
            self._choice = prefix, factored
            vars(self).pop("_solver", None)

    def solve(self, load: Array, rtol: float, transposed: bool = False) -> Array:
        """Solve with A plus the `shift`, or with its transpose, for a vector or for each row."""
        return self._solver.solve(load, rtol, transposed)

    def extend(self, values: npt.NDArray) -> npt.NDArray:
        """Return values at the free nodes with zeros at the others."""
        extended = np.zeros(len(self.free), values.dtype)
        extended[self.free] = values
        return extended

    def whole_state(self, y: Array) -> Array:
        """Return a state with its given values."""
        return self.extend(y) + self._given_values

    def restrict_rows(self, rows: Rows) -> Rows:
        """Return some constraints as they bear on the free nodes."""
        if rows.on_state is None:
            return rows
        if rows.on_state is IDENTITY:
            return rows._replace(bounds=rows.bounds[:, self.free])
        bounds = rows.bounds - multiply(rows.on_state, self._given_values)
        each_row = np.ones(bounds.shape[1], bool)
        on_state = submatrix(rows.on_state, each_row, self.free)
        nearest = None if rows.nearest is None else submatrix(rows.nearest, each_row, self.free)
        return rows._replace(on_state=on_state, bounds=bounds, nearest=nearest)

    @cached_property
    def p1_prolongation(self) -> PETSc.Mat:
        """The interpolation from the vertices without a Dirichlet value to the free nodes."""
        spaces = self._model.spaces
        whole = spaces.p1_prolongation(self._model.boundary.fixed)
        return submatrix(whole, self.free, ~self._model.state_equation.fixed & spaces.is_vertex)

    @cached_property
    def shift(self) -> Array:
        """The reaction that makes the equation regular on floating parts, in each owned cell.

        It is about the least eigenvalue besides that of the constant, so it hides no error.
        """
        model = self._model
        floating = model.floating[: model.spaces.owned_cells]
        if not global_any(self.comm, floating):
            return np.zeros(len(floating))
        extent = sum(global_range(self.comm, column) ** 2 for column in model.spaces.nodes.x.T)
        return floating * global_min(self.comm, model.operator.principal_diffusions()) / extent

    @cached_property
    def _solver(self) -> SecondOrderSolver:
        spaces = self._model.spaces
        prefix, factored = self._choice
        matrix = self.stiffness
        if global_any(self.comm, self.shift):
            lumped = spaces.share_out(self.shift * spaces.volumes)[self.free]
            matrix = matrix.copy()
            set_diagonal(matrix, diagonal_of(matrix) + lumped)
        # On stretched cells, multigrid can miss a smooth error and still seem to converge.
        prolongation = None if factored or spaces.is_stretched else self.p1_prolongation
        symmetric = self._model.state_equation.operator.is_symmetric(spaces)
        return SecondOrderSolver(matrix, prolongation, symmetric, prefix, spaces.dim == 2)
