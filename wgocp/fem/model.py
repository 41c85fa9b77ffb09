"""A problem's data on the mesh, in the form that every method starts from."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from numbers import Real

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.core.expr import Expr

from wgocp.core.arrays import Array, Mask, dot, global_any, global_max, global_min, global_range
from wgocp.core.errors import InfeasibleError, InputError
from wgocp.fem.boundary import Boundary
from wgocp.fem.bounds import Overshoot, state_bounds
from wgocp.fem.connectivity import connected_components, interior_facets
from wgocp.fem.controls.domain import DomainActuator
from wgocp.fem.controls.transfer import TransferTerm
from wgocp.fem.controls.vector import Controls
from wgocp.fem.costs.extra import read_extra_cost
from wgocp.fem.costs.terms import Functional, Quadratic, Term
from wgocp.fem.costs.tracking import Tracked, read_tracking
from wgocp.fem.data.coefficients import (
    at_points,
    at_quadrature_points,
    held_plus,
    held_values,
    integrand,
    note_missed_spots,
    polynomial_fit,
    project,
    refuse,
)
from wgocp.fem.data.resolution import unresolved_coefficients
from wgocp.fem.laws.ranges import require_within_tables
from wgocp.fem.laws.reading import Laws
from wgocp.fem.level import best_constant, steady_level, within_bounds
from wgocp.fem.limits.limit import Now
from wgocp.fem.limits.reading import read_limits
from wgocp.fem.linearity import split_equation
from wgocp.fem.nonlinearity import Nonlinearity
from wgocp.fem.operator import Operator, PiecewiseControl, sample_operator, with_offset
from wgocp.fem.peaks import PointBounds
from wgocp.fem.spaces import Spaces, assign
from wgocp.fem.state_equation import StateEquation
from wgocp.fem.upwind import follow_flow
from wgocp.linalg.matrices import diagonal_of, multiply
from wgocp.meshes.domain import as_domain
from wgocp.meshes.limits import check_degree
from wgocp.problem.changes import Changes
from wgocp.problem.problems import Problem
from wgocp.problem.shapes import Points

CURVATURE = ""
"""The name of `Model.curvature` among the costs. No tracking term can have it."""

NOT_UNIQUE = "The state may not be unique"
"""The start of the warning that only bounds set the level of the state."""

_MILD_CONTRAST = 100  # In β κ², the coefficient of the fourth-order problem.
_SOLVER_NOISE = 1e-6  # Of the distance to the targets.
_ROUNDING = 1e-11
_ZERO_ROW_SUM = 1e-11  # A row sum below this fraction of the diagonal is zero.


class Model:
    """The spaces, boundary conditions, bounds, equation and costs of a problem.

    Making one checks the data, and takes copies that later changes do not reach. All is collective.

    Attributes:
        state_bounds: The lower and upper bounds of the owned nodes. At a Dirichlet node, both are
            its value.
        point_bounds: Further bounds on the state, between the nodes.
        controls: The controls, with their bounds and their cost.
        overshoot: Measures how far a state passes its bounds between the nodes.
        tracked: Each set that is tracked in L², with its data, by name.
        load: The load of a plate, or else `None`.
        laws: Reads the data that depend on the state.
        split: The user's equation, with the terms that are not linear set apart.
        operator: The coefficients of the state equation, as a polynomial in each cell.
        source: Its source, projected onto the space of the default control.
        state_equation: Its conforming form.
        beta: The problem's β if that is a number, or else one.
        extra_cost: The user's functional of the state and the control, if there is one.
        limits: The constraints, the budgets, and the tracking terms in the maximum norm.
        differences: The matrices of each control's rate, which all time steps share.
        nonlinearity: The terms of the equation that are not linear, if it has any. The operator,
            the source and the boundary then stand for it near the state that `linearize` names.
        gains: For each control of a transfer, the flux that a unit of it gives near that state.
        curvature: The share of those terms in the Hessian of the Lagrangian, as a term of the cost.
    """

    controls: Controls

    def __init__(self, problem: Problem, degree: int = 2, control_degree: int = 0) -> None:
        self.problem = problem
        domain = as_domain(problem.mesh)
        if domain.axisymmetric and not problem.has_control:
            raise InputError("A plate's mesh is the plate itself, and cannot be axisymmetric.")
        check_degree(domain.mesh, degree, is_conforming=control_degree == degree - 1)
        self.spaces = spaces = Spaces(domain, degree, control_degree, problem.time is not None)
        self._mesh_warnings = domain.warnings
        self.laws = Laws(spaces)
        self.nonlinearity: Nonlinearity | None = None
        self.beta = float(problem.beta) if isinstance(problem.beta, Real) else 1.0
        self._read_boundary()
        self._read_bounds()
        self._read_controls()

        self._y = y = fem.Function(spaces.V)
        self.tracked = {name: self._read_term(name) for name in problem.squared_tracking}
        self.load = None
        self._work = []
        if not problem.has_control:
            self.load = integrand(spaces, problem.load, "The load")
            work = self.load * y * ufl.dx(degree=spaces.quadrature_degree)
            self._work = [("load", Functional(spaces, -work, y))]

        self.split = split = split_equation(spaces, problem.equation, self.laws)
        fluxes = self.boundary.state_fluxes
        self.curvature: Quadratic | None = None
        self.gains: dict[str, Array] = {}
        self._controlled_exchange: Array | float = 0.0
        self._upwinded: Array | float = 0.0
        if fluxes or not split.is_linear or self.controls.has_transfer:
            self.nonlinearity = Nonlinearity(spaces, split, fluxes, self.laws.base)
            self._fit_laws()
        self._read_equation()
        seen = held_values(spaces, self._source)
        note_missed_spots(spaces, split.linear.source, "The source", seen)
        self.point_bounds = PointBounds.none(spaces.dim)
        self.extra_cost = None
        if problem.extra_cost is not None:
            self.extra_cost = read_extra_cost(spaces, problem.extra_cost, self.controls)
        self.limits = read_limits(spaces, problem, self.controls)
        self.differences: dict[str, tuple[PETSc.Mat, PETSc.Mat]] = {}

    def update(self, changes: Changes) -> None:
        """Take new targets and bounds, or none if one is refused. No array changes in place."""
        spaces = self.spaces
        problem = changes.problem
        before = dict(vars(self))
        warnings = dict(spaces.data_warnings)
        try:
            self.problem = problem
            if changes.has_bounds:
                self._read_bounds()
            if changes.control_bounds:
                self.controls = self.controls.with_bounds(problem, changes.control_bounds)
            self.tracked = self.tracked | {
                name: each.with_target(spaces, changes.targets[name], name, self._y)
                for name, each in self.tracked.items()
                if name in changes.targets
            }
            if changes.control_bounds or changes.targets.keys() - self.tracked.keys():
                self.limits = read_limits(spaces, problem, self.controls)
            for name in ("control_bounds", "undetermined"):
                vars(self).pop(name, None)
            self._uniqueness()
        except BaseException:
            self.__dict__ = before
            spaces.data_warnings = warnings
            raise

    def linearize(
        self, y: Array, u: Array | None = None, adjoint: Array | None = None, convex: bool = True
    ) -> None:
        """Replace the operator, the source and the boundary fluxes by their linearisation at y.

        Args:
            y: The state, which need not have the Dirichlet values.
            u: The controls. Without them, they are the `least_control`.
            adjoint: The adjoint with which to form the `curvature`. Without it there is none.
            convex: Whether the curvature leaves out what could make the cost concave.

        Raises:
            InputError: If the equation is not defined or not elliptic there.
        """
        spaces = self.spaces
        nonlinearity = self.nonlinearity
        assert nonlinearity is not None
        self.curvature = None
        assign(nonlinearity.base, y)
        fit, sampled = self._operators
        fitted_tangent, _ = nonlinearity.tangent(fit.sampling)
        sampled_tangent, source = nonlinearity.tangent(sampled.sampling)
        operators = [fit.plus(fitted_tangent), sampled.plus(sampled_tangent)]
        self._set_equation(operators, held_plus(spaces, self._source, source))
        if (upwinded := nonlinearity.upwinded_tangent()) is not None:
            self.state_equation.add(upwinded[0], y, upwinded[1])
        if (transfer := self.transfer) is not None:
            u = self.least_control if u is None else u
            self.state_equation.add(transfer.matrix(u), y)
            self.gains = transfer.gains(y)
            self._controlled_exchange = transfer.exchange(u)
        undefined = ~np.isfinite(self.boundary.exchange())
        moments = self.boundary.inflow_moments().reshape(-1, spaces.control_basis.size)
        undefined |= ~np.isfinite(moments).all(axis=1)
        refuse(spaces, spaces.cells, undefined, "A boundary flux, or its derivative, is not finite")
        matrix = None if adjoint is None else nonlinearity.curvature(adjoint, convex)
        if matrix is not None:
            self.curvature = Quadratic(spaces.comm, matrix, y)
        for name in ("is_regular", "floating", "undetermined"):
            vars(self).pop(name, None)

    @property
    def transfer(self) -> TransferTerm | None:
        """The term of the controls that are transfer coefficients, if there are any."""
        return TransferTerm(self.controls, self.boundary) if self.controls.has_transfer else None

    def load_matrix(self) -> PETSc.Mat:
        """Assemble B for the equation as it is now."""
        return self.controls.load_matrix(self.gains)

    def exchange(self) -> Array:
        """Return the integral of its transfer coefficient around each owned cell."""
        return self.boundary.exchange() + self._controlled_exchange

    def heats_itself(self) -> bool:
        """Tell whether any of its sources or boundary fluxes grows with the state."""
        losses = (self.state_equation.operator.reaction, self.exchange())
        return global_any(self.spaces.comm, [(each < 0).any() for each in losses])

    @property
    def now(self) -> Now:
        """The present step with its data."""
        return Now(0, self.controls, self.boundary)

    def each_step(self) -> Iterator[int]:
        """Move the controls to each step in turn, and yield its number."""
        yield 0

    def each_load(self) -> Iterator[None]:
        """Move the equation to each time at which its loads are read."""
        yield

    def each_end(self) -> Iterator[int]:
        """Move the controls to each step and the bounds to its end, and yield its number."""
        yield 0

    @cached_property
    def level(self) -> float:
        """A value near the state, which moves along with the zero of the state's scale."""
        return steady_level(self)

    @property
    def origin(self) -> Array:
        """Values that the state is known to take: the Dirichlet values, and elsewhere its level."""
        boundary = self.boundary
        return np.where(boundary.given, boundary.values[: self.spaces.owned], self.level)

    @property
    def least_control(self) -> Array:
        """The controls that are nearest to rest within their bounds."""
        return np.clip(self.rest[1], *self.controls.bounds)

    @property
    def rest(self) -> tuple[Array, Array]:
        """The state at its `level`, and the controls that leave it there."""
        at_rest = np.where(self.controls.follows_level, self.level, 0.0)
        return np.full(self.spaces.owned, self.level), at_rest

    @property
    def noise(self) -> float:
        """What the solvers may leave in a state that no control moves from its `level`."""
        target = best_constant(self)
        pull = 0.0 if target is None else abs(target - self.level)
        return _SOLVER_NOISE * pull + _ROUNDING * abs(self.level)

    @property
    def point_data(self) -> dict[str, Array]:
        """The targets and the weights, in two rows, of each term that tracks `Points`."""
        found = {}
        for name, term in self.problem.named_tracking.items():
            if isinstance(term.shape, Points):
                tracked = self.tracked.get(name) or read_tracking(self.spaces, term, name, self._y)
                if tracked.listed is not None:
                    found[name] = tracked.listed
        return found

    @property
    def state_costs(self) -> list[tuple[str, Term]]:
        """The terms in the state alone, by name: tracking, a plate's load, or the `curvature`."""
        tracking = [(name, term) for name, each in self.tracked.items() for term in each.terms]
        curvature = [] if self.curvature is None else [(CURVATURE, self.curvature)]
        return [*tracking, *self._work, *curvature]

    @property
    def default_control(self) -> DomainActuator:
        """The actuator of a problem that lists no controls."""
        (actuator,) = self.controls.actuators
        assert isinstance(actuator, DomainActuator)
        return actuator

    @property
    def beta_profile(self) -> Array:
        """For the default control, the mean of β over each owned cell, divided by `beta`."""
        return self.default_control.beta_profile

    @cached_property
    def control_bounds(self) -> Array | None:
        """The bounds on the controls, unless none is finite."""
        bounds = self.controls.bounds
        return bounds if global_any(self.spaces.comm, np.isfinite(bounds)) else None

    @property
    def state_hessians(self) -> list[tuple[Term, PETSc.Mat]]:
        """Each of the `state_costs` that is not linear, with its Hessian."""
        curvature = [] if self.curvature is None else [(self.curvature, self.curvature.matrix)]
        return [*self._tracking_hessians, *curvature]

    @cached_property
    def extra_hessian(self) -> dict[tuple[int, int], PETSc.Mat]:
        """The blocks of the extra cost's Hessian, where 0 is the state and 1 the control."""
        return {} if self.extra_cost is None else self.extra_cost.hessian_blocks()

    def costs(self, y: Array, u: Array, beta: float) -> tuple[dict[str, float], Array, Array]:
        """Return the smooth terms of J by name, for a value of `beta`, and its two gradients."""
        value, by_u = self.controls.cost(u, beta)
        if self.controls.smoothing is not None:
            forces = multiply(self.controls.smoothing, u)
            value += dot(self.spaces.comm, u, forces) / 2
            by_u = by_u + forces
        costs = {"control": value}
        by_y = np.zeros_like(y)
        for name, term in self.state_costs:
            value, gradient = term.evaluate(y)
            costs[name] = costs.get(name, 0.0) + value
            by_y = by_y + gradient
        if self.extra_cost is not None:
            costs["extra"], gradients = self.extra_cost.evaluate_all(y, u)
            by_y = by_y + gradients[0]
            by_u = by_u + gradients[1]
        return costs, by_y, by_u

    def piecewise_control(self) -> PiecewiseControl:
        """Return the map from y to L y − f in each cell, for the equation as it is now."""
        spaces = self.spaces
        operator = self.operator
        equation = with_offset(operator.in_ufl(spaces), operator.offset_in_ufl(spaces))
        return PiecewiseControl(spaces, equation, self.source)

    def hessians_in_state(self) -> list[PETSc.Mat]:
        """Return matrices whose sum is the second derivative of J by the state."""
        extra = [matrix for block, matrix in self.extra_hessian.items() if block == (0, 0)]
        return [matrix for _, matrix in self.state_hessians] + extra

    @cached_property
    def is_regular(self) -> bool:
        """Whether the cells are well shaped and the coefficients mild, as multigrid assumes."""
        comm = self.spaces.comm
        diffusion = self.operator.principal_diffusions()
        of_diffusion = global_max(comm, diffusion) / global_min(comm, diffusion)
        of_beta = global_max(comm, self.beta_profile) / global_min(comm, self.beta_profile)
        return not self.spaces.is_stretched and of_diffusion**2 * of_beta <= _MILD_CONTRAST

    @cached_property
    def floating(self) -> Mask:
        """The cells of the parts that have no Dirichlet condition, transfer or reaction.

        There a constant solves the homogeneous equation, so that it takes no control.
        """
        anchored = np.zeros(len(self.spaces.cells), bool)
        if not self.boundary.flux_boundaries:
            return anchored
        anchored[: self.spaces.owned_cells] = self.exchange() != 0
        anchored |= self.operator.reaction.any(axis=1)
        return self._cells_without(self.state_equation.fixed, anchored)

    @cached_property
    def undetermined(self) -> Mask:
        """The floating cells where neither the cost nor equal bounds determine that constant."""
        if not global_any(self.spaces.comm, self.floating):
            return self.floating
        determined = np.equal(*self.state_bounds)
        for matrix in self.hessians_in_state():
            on_constant = multiply(matrix, np.ones(self.spaces.owned))
            determined |= abs(on_constant) > _ZERO_ROW_SUM * abs(diagonal_of(matrix))
        return self.floating & self._cells_without(determined)

    def require_room(self) -> None:
        """Raise `InfeasibleError` if the state's bounds cross at any node."""
        spaces = self.spaces
        lower, upper = self.state_bounds
        if where := spaces.name_one(spaces.nodes.x[: spaces.owned][lower > upper]):
            raise InfeasibleError(
                f"The problem is infeasible: the state's bounds cross at {where}."
            )

    def vet(self, states: Array) -> list[str]:
        """Return the warnings on how its laws hold for some states, which have a row each.

        Raises:
            InputError: If they leave a table.
        """
        if self.nonlinearity is None:
            return []
        require_within_tables(self.spaces, self.problem.equation, self.boundary, states)
        return self.laws.warnings(states)

    def diagnose(self) -> list[str]:
        """Return the warnings that hold for every method.

        Raises:
            InputError: If the state is not unique.
        """
        sampled = self.state_equation.operator
        unresolved = unresolved_coefficients(
            self.spaces, self.operator, sampled, self.nonlinearity is not None, self._upwinded
        )
        if self.laws.has_front:  # Its rounding is as sharp as the mesh allows, on purpose.
            unresolved = []
        of_data = self.spaces.data_warnings.values()
        return [*self._mesh_warnings, *unresolved, *of_data, *self._uniqueness()]

    def _read_boundary(self) -> None:
        problem = self.problem
        self.boundary = Boundary(self.spaces, problem.boundary, problem.named_controls, self.laws)
        if self.nonlinearity is not None:
            self.nonlinearity.follow(self.boundary.state_fluxes)

    def _read_bounds(self) -> None:
        self.state_bounds = state_bounds(self.spaces, self.problem.bounds, self.boundary)
        self.overshoot = Overshoot(self.spaces, self.problem.bounds)

    def _read_term(self, name: str) -> Tracked:
        return read_tracking(self.spaces, self.problem.named_tracking[name], name, self._y)

    def _read_controls(self) -> None:
        self.controls = Controls(self.spaces, self.problem, self.beta, self.boundary)

    def _read_equation(self, operator: bool = True, source: bool = True) -> None:
        """Read one or both parts of the linear equation."""
        spaces = self.spaces
        linear = self.split.linear
        if operator:
            samplings = (polynomial_fit(spaces), at_quadrature_points(spaces))
            self._operators = [sample_operator(spaces, linear, each) for each in samplings]
            at_points(spaces, getattr(linear, "reaction", 0), "The reaction")  # Warns if rough.
            if linear.stabilization == "auto":
                self._follow_flow()
        if source:
            self._source = integrand(spaces, linear.source, "The source")
        if self.nonlinearity is None:
            self._set_equation(self._operators, self._source)

    def _follow_flow(self) -> None:
        """Upwind the equation, as it is at the state's level."""
        operator = self._operators[0]
        if self.nonlinearity is not None:
            assign(self.nonlinearity.base, np.full(self.spaces.owned, self.level))
            with suppress(InputError):  # Its laws need not hold there.
                operator = operator.plus(self.nonlinearity.tangent(operator.sampling)[0])
        follow_flow(self.spaces, operator)
        self._upwinded = operator.velocity

    def _fit_laws(self) -> None:
        level = self.level
        target = best_constant(self)
        target = None if target is None else within_bounds(self, target)
        aims = [each for each in (target, self.boundary.mean_ambient()) if each is not None]
        pull = max((abs(each - level) for each in aims), default=0.0)
        given = self.boundary.values[: self.spaces.owned][self.boundary.given]
        known = np.append(self.origin, given)
        self.laws.fit_to(level, global_range(self.spaces.comm, known), pull)

    def _set_equation(self, operators: list[Operator], source: Expr) -> None:
        """Take the operator as a polynomial in each cell and at the quadrature points."""
        for each in operators:
            each.require_elliptic(self.spaces)
        self.operator, sampled = operators
        linear = self._operators[0]  # `linearize` upwinds the rest of the flux.
        self.state_equation = StateEquation(self.spaces, self.boundary, (linear, sampled), source)
        self.source = project(self.spaces, held_values(self.spaces, source))

    @cached_property
    def _tracking_hessians(self) -> list[tuple[Term, PETSc.Mat]]:
        pairs = [(term, term.hessian()) for each in self.tracked.values() for term in each.terms]
        return [(term, matrix) for term, matrix in pairs if matrix is not None]

    def _uniqueness(self) -> list[str]:
        """Return a warning if only bounds could determine the constant in the state."""
        spaces = self.spaces
        floating = self.undetermined
        is_limited = any(each.quantity.touches_state for each in self.limits)
        if is_limited or not global_any(spaces.comm, floating):
            return []
        lower, upper = self.state_bounds
        unbounded = self._cells_without(np.isfinite(lower) | np.isfinite(upper))
        cause = (
            "has only Neumann conditions, and no reaction or tracking sets the level of the state"
        )
        if where := spaces.name_one(spaces.midpoints[floating & unbounded]):
            raise InputError(f"The state is not unique: the part of the domain at {where} {cause}.")
        where = spaces.name_one(spaces.midpoints[floating])
        return [f"{NOT_UNIQUE}: the part at {where} {cause}."]

    def _cells_without(self, nodes: Mask, cells: Mask | bool = False) -> Mask:
        """Mark the cells of each connected part that has none of the marked `nodes` or `cells`."""
        spaces = self.spaces
        labels, count = self._parts
        marks = np.zeros(len(self.boundary.fixed))
        marks[: spaces.owned] = nodes
        marks = spaces.combine(spaces.V.dofmap.index_map, marks)
        marked = marks[spaces.V.dofmap.list].any(axis=1) | cells
        return spaces.comm.allreduce(np.bincount(labels, marked, count))[labels] == 0

    @cached_property
    def _parts(self) -> tuple[npt.NDArray, int]:
        return connected_components(self.spaces, interior_facets(self.spaces)[1])
