"""All the controls of a problem as one vector u: its bounds, its cost, and how it acts.

The state equation gets the load B u, and the state equals L u at the controlled Dirichlet nodes.
Vectors cover a rank's own unknowns, and all methods are collective.
"""

from collections.abc import Container, Iterator, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
import numpy.typing as npt
import scipy.sparse
from petsc4py import PETSc

from wgocp.core.arrays import Array, Mask, global_any
from wgocp.core.errors import InfeasibleError, InputError
from wgocp.fem.boundary import Boundary
from wgocp.fem.controls.actuators import Actuator
from wgocp.fem.controls.nodal import NodeActuator
from wgocp.fem.controls.reading import read_actuators
from wgocp.fem.controls.sampled import SampledActuator
from wgocp.fem.spaces import Spaces
from wgocp.linalg.matrices import diagonal_matrix, from_rows, own_rows, transpose
from wgocp.optimize.boxes import least_in_box
from wgocp.problem.problems import Problem

_BUDGET_SLACK = 1e-12  # By this fraction, the least integral within the bounds may pass a budget.


class Controls:
    """What every method needs to know of the controls. Each rank has its unknowns of each in turn.

    Attributes:
        actuators: One for each listed control, or else that of the default control alone.
        bounds: The lower and the upper bound of each unknown, in two rows.
        x: The place of each unknown.
        integrals: The integral of each unknown's basis function.
        measures: The integral of the absolute value of that function.
        cell_starts: The first unknown of each block. The coefficients in one cell form a block, and
            any other unknown is a block of its own.
        has_positive_beta: Whether β is positive for every unknown.
        budgeted: The controls that have a budget.
        lifting: The matrix L, unless no control is a Dirichlet value.
    """

    has_positive_beta: bool

    def __init__(self, spaces: Spaces, problem: Problem, beta: float, boundary: Boundary) -> None:
        self._spaces = spaces
        self._comm = spaces.comm
        self.actuators = actuators = read_actuators(spaces, problem, boundary)
        self._number()
        self.bounds = _joined([each.bounds for each in actuators], axis=1)
        self.x = _joined([each.x for each in actuators])
        self.integrals = _joined([each.integrals for each in actuators])
        self.measures = _joined([each.measures for each in actuators])
        self.cell_starts = _joined([each.unknowns.start + each.cell_starts() for each in actuators])
        self.lifting = self._lifting(boundary)
        self.budgeted = [each for each in self.actuators if self._has_budget(each)]
        self._masses = self.hessian_diagonal(beta)
        self.require_beta(self._masses)

    @property
    def fills_domain(self) -> bool:
        """Whether this is the default control, which has a polynomial of its own in every cell."""
        return self.actuators[0].fills_domain

    @property
    def has_transfer(self) -> bool:
        """Whether any is a transfer coefficient, which makes the equation nonlinear."""
        return any(each.control.kind == "transfer" for each in self.actuators)

    @property
    def is_uniform(self) -> Mask:
        """Whether each unknown is the number of a uniform control."""
        return _joined([np.full(len(each.x), each.control.uniform) for each in self.actuators])

    @property
    def follows_level(self) -> Mask:
        """Whether each unknown is a value of the state: a Dirichlet value without a profile."""
        controls = (each.control for each in self.actuators)
        flags = [c.kind == "dirichlet" and c.profile is None for c in controls]
        return np.repeat(flags, [len(each.x) for each in self.actuators])

    @property
    def is_tied(self) -> Mask:
        """Whether each unknown is tied to others by a rate, or by the cost of one or of a slope."""
        controls = (each.control for each in self.actuators)
        flags = [c.rate is not None or bool(c.rate_cost or c.smoothness) for c in controls]
        return np.repeat(flags, [len(each.x) for each in self.actuators])

    @property
    def l1(self) -> Array:
        """The factor of the absolute value of each unknown in the cost."""
        return _joined([each.control.l1 * each.measures for each in self.actuators])

    @cached_property
    def smoothing(self) -> PETSc.Mat | None:
        """The Hessian of Σ ½ smoothness ∫ |∇u|², unless that is zero."""
        smooth = [each for each in self.actuators if each.control.smoothness]
        fields = (each for each in smooth if isinstance(each, NodeActuator))
        return self._block_diagonal({a: a.stiffness() * a.control.smoothness for a in fields})

    def of_rates(self, has_previous: bool = False) -> PETSc.Mat | None:
        """Return the Hessian of Σ ½ rate_cost ∫ u², of all or of those with a previous value."""
        costly = [each for each in self.actuators if each.control.rate_cost]
        chosen = [each for each in costly if each.previous is not None or not has_previous]
        listed = (each for each in chosen if isinstance(each, SampledActuator))
        return self._block_diagonal({each: each.mass(each.control.rate_cost) for each in listed})

    @property
    def previous(self) -> Array:
        """The unknowns before the first time step, with zeros for those that are not given."""
        return _joined(
            [0 * a.measures if a.previous is None else a.previous for a in self.actuators]
        )

    def picks(self, actuator: Actuator) -> PETSc.Mat:
        """Return the matrix from u to the unknowns of one control."""
        identity = diagonal_matrix(self._comm, np.ones(len(actuator.x)))
        return self._matrix(self._widened(actuator, own_rows(identity)))

    @property
    def parts(self) -> list[slice]:
        """Where the unknowns of each control lie."""
        return [each.unknowns for each in self.actuators]

    @property
    def labels(self) -> list[str]:
        """What messages call each control."""
        return [str(each) for each in self.actuators]

    def split(self, u: Array) -> Iterator[tuple[Actuator, Array]]:
        """Yield each actuator with its part of a vector."""
        return ((each, u[each.unknowns]) for each in self.actuators)

    def with_bounds(self, problem: Problem, names: Container[str]) -> Self:
        """Return a copy in which some controls have the bounds that they have in a problem."""
        new = copy(self)
        controls = problem.acting_controls
        new.actuators = tuple(
            each.with_bounds(controls[each.name]) if each.name in names else each
            for each in self.actuators
        )
        new.bounds = _joined([each.bounds for each in new.actuators], axis=1)
        new.budgeted = [each for each in new.actuators if new._has_budget(each)]
        new.require_beta(self._masses)
        return new

    def cost(self, u: Array, beta: float) -> tuple[float, Array]:
        """Return Σ ½ ∫ β (u − target)² and its gradient, for a value of `Model.beta`."""
        costs = [each.cost(own, beta) for each, own in self.split(u)]
        values, gradients = zip(*costs, strict=True)
        return sum(values), _joined(gradients)

    def hessian(self, beta: float) -> PETSc.Mat:
        """Return the second derivative of that cost, with all of its diagonal stored."""
        if len(self.actuators) == 1:
            return self.actuators[0].hessian(beta)
        return self._block_diagonal({each: each.hessian(beta) for each in self.actuators})

    def hessian_diagonal(self, beta: float) -> Array:
        """Return the diagonal of that matrix, without assembling it."""
        return _joined([each.hessian_diagonal(beta) for each in self.actuators])

    def load_matrix(self, gains: Mapping[str, Array | float] = {}) -> PETSc.Mat:
        """Assemble B, with a row for every node. Some controls may have a gain at their samples."""
        matrices = [each.load_matrix(gains.get(each.name, 1.0)) for each in self.actuators]
        if len(matrices) == 1:
            return matrices[0]
        columns = [own_rows(transpose(each)) for each in matrices]
        stacked = scipy.sparse.vstack(columns, format="csr")
        return transpose(from_rows(self._comm, stacked, self._spaces.owned, consume=True))

    def expansion(self, actuator: Actuator) -> PETSc.Mat:
        """Return the matrix from u to the owned values of the function of one control."""
        if len(self.actuators) == 1:
            return actuator.expansion()
        return self._matrix(self._widened(actuator, own_rows(actuator.expansion())))

    def project(self, settings: Mapping[str, Any]) -> Array:
        """Return the unknowns that stand for a user's setting of each control."""
        return _joined([each.project(settings[each.name]) for each in self.actuators])

    def require_beta(self, diagonal: Array) -> None:
        """Set `has_positive_beta` by the Hessian's diagonal. Refuse β = 0 without finite bounds."""
        self.has_positive_beta = not global_any(self._comm, diagonal == 0)
        free = (diagonal == 0) & ~np.isfinite(self.bounds).all(axis=0)
        for each in self.actuators:
            if where := self._spaces.name_one(each.x[free[each.unknowns]]):
                raise InputError(
                    f"beta must be positive, and is zero for {each} at {where}. That is allowed "
                    "only between a finite lower and a finite upper bound."
                )

    def _number(self) -> None:
        """Say where the unknowns of each actuator lie, on this rank and on all."""
        start = 0
        for each in self.actuators:
            each.unknowns = slice(start, start + len(each.x))
            start += len(each.x)
        # Both have a row for each rank, and a column for each actuator.
        self._counts = np.array(self._comm.allgather([len(each.x) for each in self.actuators]))
        self._ends = self._counts.cumsum().reshape(self._counts.shape)

    def _widened(self, actuator: Actuator, rows: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        """Return rows that act on all of u, given rows that act on the unknowns of one actuator."""
        number = [each.name for each in self.actuators].index(actuator.name)
        own_ends = self._counts[:, number].cumsum()
        ranks = own_ends.searchsorted(rows.indices, side="right")
        columns = rows.indices + (self._ends[:, number] - own_ends)[ranks]
        shape = (rows.shape[0], self._ends[-1, -1])
        return scipy.sparse.csr_array((rows.data, columns, rows.indptr), shape)

    def _block_diagonal(self, blocks: Mapping[Actuator, PETSc.Mat]) -> PETSc.Mat | None:
        """Return the matrix that has a block for some of the controls, unless there is none."""
        if not blocks:
            return None
        rows = [
            self._widened(each, own_rows(blocks[each]))
            if each in blocks
            else scipy.sparse.csr_array((len(each.x), self._ends[-1, -1]))
            for each in self.actuators
        ]
        return self._matrix(scipy.sparse.vstack(rows, format="csr"))

    def _matrix(self, rows: scipy.sparse.csr_array) -> PETSc.Mat:
        return from_rows(self._comm, rows, len(self.x), consume=True)

    def _lifting(self, boundary: Boundary) -> PETSc.Mat | None:
        if not boundary.control_facets:
            return None
        spaces = self._spaces
        rows = scipy.sparse.csr_array((spaces.owned, self._ends[-1, -1]))
        identity = scipy.sparse.eye_array(spaces.owned, format="csc")
        for each in self.actuators:
            if each.control.kind == "dirichlet":
                assert isinstance(each, SampledActuator)
                nodes = boundary.control_nodes(each.name)
                values = self._widened(each, each.basis(spaces.nodes.select(nodes)))
                rows += identity[:, nodes] @ values
        return self._matrix(rows.tocsr())

    def _has_budget(self, actuator: Actuator) -> bool:
        """Tell whether a control has a finite budget, and refuse one that its bounds rule out."""
        budget = actuator.control.budget
        integrals = self.integrals[actuator.unknowns]
        if budget is None or budget == np.inf:
            return False
        least = least_in_box(self._comm, integrals, actuator.bounds)
        if least > budget + _BUDGET_SLACK * abs(least):
            raise InfeasibleError(
                f"The problem is infeasible: {actuator} has a budget of {budget:g}, and within "
                f"its bounds its integral is at least {least:g}."
            )
        return True


def _joined(parts: Sequence[npt.NDArray], axis: int = 0) -> npt.NDArray:
    """Concatenate arrays. A lone one is not copied."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)
