"""The reduced problem: a quadratic programme in the nodal values of the state alone."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from wgocp.core.arrays import Array, dot, global_any, max_norm
from wgocp.core.errors import InputError
from wgocp.core.lifetime import release_memory
from wgocp.fem.constraints import rows_on_state
from wgocp.fem.costs.terms import LeastSquares
from wgocp.fem.model import Model
from wgocp.linalg.level import GridLevel
from wgocp.linalg.matrices import block_matrix, diagonal_of, map_entries, multiply, transpose
from wgocp.linalg.symmetric import SymmetricMatrix
from wgocp.methods.weak_galerkin.control_cost import ControlCost
from wgocp.methods.weak_galerkin.hierarchy import Hierarchy
from wgocp.optimize.boxes import UNBOUNDED
from wgocp.optimize.state_only.program import Evaluation, StateProgram

_MAX_CANCELLATION = 1e6  # The factor by which a change of β may magnify rounding in the Hessian.


class _Evaluated(NamedTuple):
    name: str
    has_beta: bool
    value: float
    gradient: Array


class ReducedProblem:
    """Minimise ½ a(y, y) + J(y) / β within the bounds. All methods are collective.

    That is the cost divided by β, where J is all of it but the control's. Bounds on the control are
    linear constraints on the state.
    """

    def __init__(self, model: Model, control_cost: ControlCost) -> None:
        self.model = model
        self.control_cost = control_cost
        self._control = control_cost.operator.control
        self._hessian = _Hessian(model, control_cost)
        self._last: tuple[Array, list[_Evaluated]] | None = None
        self._level: tuple[float, GridLevel] | None = None

    @cached_property
    def hierarchy(self) -> Hierarchy:
        """The coarse spaces and the geometry that the preconditioners build on."""
        return Hierarchy(self.model.spaces, self.control_cost, self.model.boundary.fixed)

    def program(self, beta: float) -> StateProgram:
        """Return the programme for a value of β. It shares its Hessian with earlier ones."""
        if self._level is None or self._level[0] != beta:
            self._level = None
            self._level = beta, self._new_level(beta)
        model = self.model
        level = self._level[1]
        self._last = None

        def evaluate(x: Array) -> Evaluation:
            cost = 0.0
            gradient = np.zeros_like(x)
            for _, has_beta, value, part in self._evaluate_terms(x):
                factor = 1.0 if has_beta else 1 / beta
                cost = cost + factor * value
                gradient = gradient + factor * part
            return Evaluation(cost, gradient, self._size(x))

        # P2 would lock if it were held at all nodes. Higher degrees lose a digit if they are not.
        bounded = model.spaces.is_vertex | model.state_equation.fixed | (model.spaces.degree > 2)
        bounds = np.where(bounded, model.state_bounds, UNBOUNDED)
        rows = [
            (each.on_state, each.bounds, _weights(each.on_state, level.diagonal))
            for each in rows_on_state(model)
        ]
        if model.control_bounds is not None:
            control = self._control
            box = model.control_bounds + control.targets
            rows.insert(0, (control.matrix, box, control.weights))
        if not rows:
            return StateProgram(level, evaluate, bounds[0], bounds[1], cost_unit=beta)
        matrices, boxes, weights = zip(*rows, strict=True)
        matrix = matrices[0] if len(rows) == 1 else block_matrix([[each] for each in matrices])
        lower, upper = np.hstack([bounds, *boxes])
        return StateProgram(level, evaluate, lower, upper, matrix, np.concatenate(weights), beta)

    def costs(self, x: Array, beta: float) -> dict[str, float]:
        """Return the terms of the cost, by name."""
        costs: dict[str, float] = {}
        for name, has_beta, value, _ in self._evaluate_terms(x):
            costs[name] = costs.get(name, 0.0) + value * (beta if has_beta else 1)
        return costs

    def _new_level(self, beta: float) -> GridLevel:
        comm = self.model.spaces.comm
        hierarchy = self.hierarchy
        matrix = self._hessian.at(beta)
        release_memory(comm)
        stiffness = hierarchy.stiffness + self._hessian.sampled / beta
        level = GridLevel(comm, matrix, hierarchy.prolongations, stiffness, hierarchy.zigzags)
        if global_any(comm, ~np.isfinite(level.diagonal)):
            raise InputError("The equation or the cost has a coefficient that is NaN or too large.")
        return level

    def _evaluate_terms(self, x: Array) -> list[_Evaluated]:
        """Return the two terms of the control's cost, and then those of J."""
        model = self.model
        control = self._control
        if self._last is None or global_any(model.spaces.comm, self._last[0] != x):
            terms = [(name, True, *t.evaluate(x)) for name, t in self.control_cost.terms]
            terms += [(name, False, *term.evaluate(x)) for name, term in model.state_costs]
            if model.extra_cost is not None:
                value, (by_y, by_u) = model.extra_cost.evaluate_all(x, control.misfit(x))
                gradient = by_y + multiply(control.matrix, by_u, transposed=True)
                terms.append(("extra", False, value, gradient))
            self._last = x.copy(), [_Evaluated(*term) for term in terms]
        return self._last[1]

    def _size(self, x: Array) -> float:
        """Return ‖u‖ + ‖f‖ + √s(y, y): u may have to cancel the source f, or be held at zero."""
        control = self._control
        comm = self.model.spaces.comm
        parts = (control.misfit(x), self.model.source)
        squares = [dot(comm, control.weights, part**2) for part in parts]
        penalty = self._evaluate_terms(x)[1].value
        return sum(np.sqrt([*squares, 2 * penalty]))


class _Hessian:
    """The matrix of a plus J″ / β, which follows β without being assembled again.

    Attributes:
        sampled: The diagonal of J″ from points, curves and cut cells, relative to that of a.
    """

    _factor: float  # The factor of J″ in the matrix.
    _greatest_factor: float

    def __init__(self, model: Model, control_cost: ControlCost) -> None:
        self._comm = model.spaces.comm
        self._control_cost = control_cost
        control = control_cost.operator.control.matrix
        self._parts = [matrix for _, matrix in model.state_hessians]
        for (row, column), block in model.extra_hessian.items():  # The chain rule, for u = Cy − f.
            block = block @ control if column else block
            self._parts.append(transpose(control) @ block if row else block)
        self._reset()
        own = self._matrix.diagonal
        self._relative = np.zeros_like(own)
        self.sampled = np.zeros_like(own)
        for matrix in self._parts:
            self._relative += abs(diagonal_of(matrix)) / own
        for term, matrix in model.state_hessians:
            if isinstance(term, LeastSquares):
                self.sampled += abs(diagonal_of(matrix)) / own

    def at(self, beta: float) -> SymmetricMatrix:
        """Return the matrix for a value of β. It is the one of earlier calls, changed in place."""
        cancellation = self._greatest_factor * self._relative / (1 + self._relative / beta)
        if max_norm(self._comm, cancellation) > _MAX_CANCELLATION:
            self._reset()
        if change := 1 / beta - self._factor:
            for matrix in self._parts:
                self._matrix.add(matrix, change)
        self._factor = 1 / beta
        self._greatest_factor = max(1 / beta, self._greatest_factor)
        return self._matrix

    def _reset(self) -> None:
        self._matrix = self._control_cost.hessian(self._comm, self._parts)
        if global_any(self._comm, (diagonal := self._matrix.diagonal) == 0):
            # In a lone cell, a Dirichlet node can have no energy. It is held, so any will do.
            self._matrix.diagonal = np.where(diagonal, diagonal, max_norm(self._comm, diagonal))
        self._factor = self._greatest_factor = 0.0
        release_memory(self._comm)


def _weights(rows: PETSc.Mat, diagonal: Array) -> Array:
    """Return about the energy that it takes to move each row by one, given that of each node."""
    sizes = map_entries(rows, abs)
    lengths = multiply(sizes, np.ones_like(diagonal))
    return multiply(sizes, diagonal) / np.where(lengths, lengths, 1.0) ** 3 + (lengths == 0)
