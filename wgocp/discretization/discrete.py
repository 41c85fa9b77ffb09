"""A problem as a quadratic programme in the P2 unknowns of its state."""

from functools import cached_property
from numbers import Real

import numpy as np
import ufl
from dolfinx import fem

from wgocp.discretization.boundary import Boundary
from wgocp.discretization.bounds import control_bounds, state_bounds
from wgocp.discretization.data import QUADRATURE_DEGREE, integrand
from wgocp.discretization.effort import Effort, require_unique
from wgocp.discretization.forms import Method
from wgocp.discretization.hessian import Hessian
from wgocp.discretization.layout import Layout
from wgocp.discretization.spaces import Spaces
from wgocp.discretization.terms import Functional, Term
from wgocp.discretization.tracking import tracking_terms
from wgocp.errors import InputError
from wgocp.meshes.domain import as_domain
from wgocp.parallel import collective
from wgocp.problem.problems import ControlProblem, Problem
from wgocp.solvers.level import Level
from wgocp.solvers.lifetime import release_memory
from wgocp.solvers.linalg import Array, dot, total
from wgocp.solvers.program import Evaluation, Program


class DiscreteProblem:
    """The terms, the bounds and the Hessian of a problem. All methods are collective.

    The programme's objective is the cost divided by β, that is the effort plus the other terms over
    β.

    Attributes:
        lower: The lower bound of each constraint: the unknowns, then any bounded controls.
        upper: Their upper bounds.
        bounds_control: Whether the control has a finite bound anywhere.
    """

    def __init__(self, problem: Problem, method: Method) -> None:
        self.problem = problem
        self.spaces = spaces = Spaces(as_domain(problem.mesh))
        self.boundary = Boundary(spaces, problem.boundary)
        self.lower, self.upper = state_bounds(spaces, problem.bounds, self.boundary)
        y = fem.Function(spaces.V)
        self._others: list[tuple[str, Term]] = []
        limits = None
        if isinstance(problem, ControlProblem):
            limits = control_bounds(spaces, problem.control_bounds)
            for tracking, name in zip(problem.tracking, problem.tracking_names, strict=True):
                self._others += [(name, term) for term in tracking_terms(spaces, tracking, name, y)]
        else:
            load = integrand(spaces, problem.load, "The load")
            work = load * y * ufl.dx(degree=QUADRATURE_DEGREE)
            self._others.append(("load", Functional(spaces, -work, y)))

        self.effort = Effort(spaces, problem, method, self.boundary, y)
        if isinstance(problem, ControlProblem) and problem.extra_cost is not None:
            self._others.append(("extra", self._extra_term(problem, y)))
        self.bounds_control = limits is not None
        if limits is not None:
            offsets = self.effort.control.targets
            self.lower = np.concatenate([self.lower, limits[0] + offsets])
            self.upper = np.concatenate([self.upper, limits[1] + offsets])

        others = [term for _, term in self._others]
        self._hessian = Hessian(spaces, self.effort, others, fit="extra" not in dict(self._others))
        require_unique(
            spaces, self.boundary, self.effort, self._hessian.others, self.lower, self.upper
        )
        self._last: tuple[Array, list[tuple[float, Array]]] | None = None

    @property
    def beta(self) -> float:
        """The problem's β if that is a number, or else one."""
        beta = self.problem.beta if isinstance(self.problem, ControlProblem) else 1.0
        return float(beta) if isinstance(beta, Real) else 1.0

    @cached_property
    def layout(self) -> Layout:
        """The geometry that the preconditioners build on."""
        return Layout(self.spaces, self.effort, self.boundary.fixed)

    def program(self, beta: float) -> Program:
        """Return the programme for a price β. It shares its Hessian with earlier ones."""
        layout, matrix = self.layout, self._hessian.at(beta)
        release_memory(self.spaces.comm)
        stiffness = layout.stiffness + self._hessian.sampled / beta
        level = Level(self.spaces.comm, matrix, layout.prolongations, stiffness, layout.hats)
        if total(level.comm, ~np.isfinite(level.diagonal)):
            raise InputError("The equation or the cost has a coefficient that is NaN or too large.")

        def evaluate(x: Array) -> Evaluation:
            factors = [1.0] * len(self.effort.terms) + [1 / beta] * len(self._others)
            pairs = list(zip(factors, self._evaluate_terms(x), strict=True))
            cost = sum(factor * value for factor, (value, _) in pairs)
            gradient = sum((factor * part for factor, (_, part) in pairs), np.zeros_like(x))
            return Evaluation(cost, gradient, self._size(x))

        control = self.effort.control
        rows = (control.rows, control.weights) if self.bounds_control else (None, None)
        return Program(level, evaluate, self.lower, self.upper, *rows)

    def costs(self, x: Array, beta: float) -> dict[str, float]:
        """Return the terms of the cost, by name."""
        names = [*self.effort.terms, *(name for name, _ in self._others)]
        costs = dict.fromkeys(names, 0.0)
        for name, (value, _) in zip(names, self._evaluate_terms(x), strict=True):
            costs[name] += value * (beta if name in self.effort.terms else 1)
        return costs

    def _evaluate_terms(self, x: Array) -> list[tuple[float, Array]]:
        if self._last is None or total(self.spaces.comm, self._last[0] != x):
            terms = [*self.effort.terms.values(), *(term for _, term in self._others)]
            self._last = x.copy(), [term.evaluate(x) for term in terms]
        return self._last[1]

    def _size(self, x: Array) -> float:
        """Return the norm of the control, plus that of the sources which it may have to cancel."""
        control, comm = self.effort.control, self.spaces.comm
        return sum(
            np.sqrt(dot(comm, control.weights, u**2))
            for u in (control.misfit(x), self.effort.source)
        )

    def _extra_term(self, problem: ControlProblem, y: fem.Function) -> Term:
        ghosted = self.spaces.ghosted
        y, u = ghosted.hand_back(y), ghosted.hand_back(fem.Function(self.spaces.Q))
        with collective(self.spaces.comm):
            try:
                form = problem.extra_cost(y, u) if problem.extra_cost else None
            except Exception as error:
                raise InputError(f"The extra cost raised {error!r}.") from error
            if not isinstance(form, ufl.Form) or form.arguments():
                raise InputError("The extra cost must return a UFL functional, such as y**2 * dx.")
        form, y, u = ghosted.adopt(form), ghosted.adopt(y), ghosted.adopt(u)
        return Functional(self.spaces, form, y, u, self.effort.control)
