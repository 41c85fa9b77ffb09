"""A problem's data on the mesh, in the form that every method starts from."""

from collections.abc import Callable
from functools import cached_property
from numbers import Real

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from petsc4py import PETSc

from wgocp.core.arrays import Array, Mask
from wgocp.core.errors import InputError
from wgocp.core.matrices import diagonal_of, multiply
from wgocp.core.parallel import collective
from wgocp.fem.boundary import Boundary
from wgocp.fem.bounds import control_bounds, state_bounds
from wgocp.fem.coefficients import (
    integrand,
    locate,
    means,
    quadratic_fit,
    refuse,
)
from wgocp.fem.connectivity import connected_components, interior_facets
from wgocp.fem.operator import sample_operator
from wgocp.fem.spaces import Spaces
from wgocp.fem.state_equation import StateEquation
from wgocp.fem.terms import Functional, Term
from wgocp.fem.tracking import tracking_terms
from wgocp.meshes.domain import as_domain
from wgocp.problem.data import Value
from wgocp.problem.pde import Neumann
from wgocp.problem.problems import Problem

_ROUNDING = 1e-11  # A row sum below this fraction of the diagonal is zero.


class Model:
    """The spaces, boundary conditions, bounds, equation and costs of a problem.

    Making one reads and checks the data. All of it is collective.

    Attributes:
        state_bounds: The lower and upper bounds of the owned nodes: those of the problem at the
            vertices, and the value itself at Dirichlet nodes.
        control_bounds: Those of the owned cells, unless none is finite.
        state_costs: The terms in the state alone, each with its name: tracking, or a plate's load.
        operator: The coefficients of the state equation, as a quadratic in each cell.
        source: The mean of its source over each owned cell.
        state_equation: Its conforming form.
        beta: The problem's β if that is a number, or else one.
        beta_profile: The mean of the problem's β over each owned cell, divided by `beta`.
        extra_cost: The user's functional of the state and the control, if there is one.
    """

    def __init__(self, problem: Problem, degree: int = 2) -> None:
        self.problem = problem
        self.spaces = spaces = Spaces(as_domain(problem.mesh), degree)
        self.boundary = Boundary(spaces, problem.boundary)
        self.state_bounds = state_bounds(spaces, problem.bounds, self.boundary)
        self.control_bounds = control_bounds(spaces, problem.control_bounds)

        y = fem.Function(spaces.V)
        self.state_costs: list[tuple[str, Term]] = []
        for tracking, name in zip(problem.tracking, problem.tracking_names, strict=True):
            self.state_costs += [(name, term) for term in tracking_terms(spaces, tracking, name, y)]
        if not problem.has_control:
            work = integrand(spaces, problem.load, "The load") * y
            self.state_costs.append(
                ("load", Functional(spaces, -work * ufl.dx(degree=spaces.quadrature_degree), y))
            )

        self.operator = sample_operator(spaces, problem.equation, quadratic_fit(spaces))
        self.source = means(spaces, problem.equation.source, "The source")
        self.state_equation = StateEquation(spaces, self.boundary, problem.equation)
        self.beta, self.beta_profile = _split_beta(spaces, problem.beta)
        self.extra_cost = None
        if problem.extra_cost is not None:
            self.extra_cost = _extra_cost(spaces, problem.extra_cost, y)

    @cached_property
    def state_hessians(self) -> list[tuple[Term, PETSc.Mat]]:
        """Each of the `state_costs` that is not linear, with its Hessian."""
        pairs = [(term, term.hessian()) for _, term in self.state_costs]
        return [(term, matrix) for term, matrix in pairs if matrix is not None]

    @cached_property
    def extra_hessian(self) -> dict[tuple[int, int], PETSc.Mat]:
        """The blocks of the extra cost's Hessian, where 0 is the state and 1 the control."""
        return {} if self.extra_cost is None else self.extra_cost.hessian_blocks()

    def cells_without(self, nodes: Mask, cells: Mask | bool = False) -> Mask:
        """Return the cells whose part of the domain has none of some owned nodes and some cells."""
        spaces, (labels, count) = self.spaces, self._parts
        marks = np.zeros(len(self.boundary.fixed))
        marks[: spaces.owned] = nodes
        marks = spaces.combine(spaces.V.dofmap.index_map, marks)
        marked = marks[spaces.V.dofmap.list].any(axis=1) | cells
        return spaces.comm.allreduce(np.bincount(labels, marked, count))[labels] == 0

    def check_uniqueness(self) -> list[str]:
        """Check that something determines the constant in the state on each part of the domain.

        With Neumann conditions alone and no reaction, a constant solves the homogeneous equation,
        so it takes no control. Then the cost has to see it.

        Returns:
            A warning if only the bounds could determine it.

        Raises:
            InputError: If nothing does.
        """
        spaces, (lower, upper) = self.spaces, self.state_bounds
        if not any(isinstance(condition, Neumann) for condition in self.boundary.conditions):
            return []
        hessians = [matrix for _, matrix in self.state_hessians]
        hessians += [matrix for block, matrix in self.extra_hessian.items() if block == (0, 0)]
        determined = lower == upper
        for matrix in hessians:
            on_constant = multiply(matrix, np.ones(spaces.owned))
            determined |= abs(on_constant) > _ROUNDING * abs(diagonal_of(matrix))
        floating = self.cells_without(determined, self.operator.reaction.any(axis=1))
        unbounded = self.cells_without(np.isfinite([lower, upper]).any(axis=0))
        cause = (
            "has only Neumann conditions, and no reaction or tracking sets the level of the state"
        )
        if where := locate(spaces, spaces.midpoints[floating & unbounded]):
            raise InputError(f"The state is not unique: the part of the domain at {where} {cause}.")
        if where := locate(spaces, spaces.midpoints[floating]):
            return [f"The state may not be unique: the part at {where} {cause}."]
        return []

    @cached_property
    def _parts(self) -> tuple[npt.NDArray, int]:
        return connected_components(self.spaces, interior_facets(self.spaces)[1])


def _split_beta(spaces: Spaces, beta: Value) -> tuple[float, Array]:
    if isinstance(beta, Real):
        return float(beta), np.ones(spaces.owned_cells)
    profile = means(spaces, beta, "beta", signed=False)
    refuse(spaces, spaces.cells, profile <= 0, "beta must be positive, and is zero")
    return 1.0, profile


def _extra_cost(
    spaces: Spaces, cost: Callable[[fem.Function, fem.Function], ufl.Form], y: fem.Function
) -> Functional:
    ghosted = spaces.ghosted
    y, u = ghosted.to_user_mesh(y), ghosted.to_user_mesh(fem.Function(spaces.Q))
    with collective(spaces.comm):
        try:
            form = cost(y, u)
        except Exception as error:
            raise InputError(f"The extra cost raised {error!r}.") from error
        if not isinstance(form, ufl.Form) or form.arguments():
            raise InputError("The extra cost must return a UFL functional, such as y**2 * dx.")
    return Functional(spaces, *map(ghosted.to_ghosted, (form, y, u)))
