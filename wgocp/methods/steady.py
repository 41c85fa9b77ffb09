"""A steady problem, which each method assembles once it is its turn."""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from wgocp.core.arrays import Array, global_any, max_norm
from wgocp.dynamics.steady import SteadyDynamics
from wgocp.fem.constraints import further_rows, point_rows
from wgocp.fem.model import CURVATURE, Model
from wgocp.fem.peaks import PointBounds, find_peaks
from wgocp.linalg.matrices import diagonal_of
from wgocp.methods.convex import ConvexRounds
from wgocp.methods.discrete_problem import DiscreteProblem
from wgocp.methods.everywhere import Exchange, sway_of
from wgocp.methods.facts import facts_of
from wgocp.methods.interface import Method, Request, Result, Start
from wgocp.methods.plan import STATE_ADJOINT, Facts, may_be_mild, plan
from wgocp.methods.state_adjoint.conforming import ConformingProblem
from wgocp.methods.state_adjoint.discretization import StateAdjointDiscretization
from wgocp.methods.undershoot import Effects, Undershoot
from wgocp.methods.warm_start import WarmStart
from wgocp.methods.weak_galerkin.discretization import ReducedDiscretization
from wgocp.methods.weak_galerkin.method import FourthOrderMethod, WeakGalerkin
from wgocp.optimize.boxes import UNBOUNDED
from wgocp.optimize.equation import ACCURATE
from wgocp.optimize.options import SolverOptions
from wgocp.optimize.route import Attempt
from wgocp.problem.changes import Changes

_ASSEMBLED = ("_conforming", "_reduced", "_state_adjoint")  # These hold for one linearisation.


class SteadyProblem(DiscreteProblem):
    """A model with the discretisations that its plans have called for."""

    dynamics: SteadyDynamics

    def __init__(self, model: Model, method: Method, options: SolverOptions) -> None:
        """Assemble a model for the first method of its plan."""
        self.model = model
        self.dynamics = SteadyDynamics(model, f"{options.prefix}state_")
        self._method = method
        self._options = options
        self._warm_start = WarmStart(model)
        self._methods_so_far: list[str] = []  # Those that gave the Newton steps of this solve.
        self._is_at_first_guess = True
        self._undershoot = self._new_undershoot()
        self.forget_revisions()
        first = plan(facts_of(model, method.name, model.beta), options)[0]
        self._known_warnings = () if first.method == STATE_ADJOINT else self._reduced.warnings
        self._diagnose()

    def updated(self, changes: Changes) -> Self:
        """Take new targets and bounds, which leave the matrices as they are."""
        self.model.update(changes)
        self._undershoot = self._new_undershoot()
        self._diagnose()
        return self

    def begin(self, beta: float, start: Start | None) -> Start | None:
        """Linearise a nonlinear equation at the start, at a near solution, or at a constant."""
        if self.model.nonlinearity is None:
            self._undershoot.foresee(self._effects)
            return start
        self._methods_so_far = []
        start = start or self._warm_start.start(beta)
        if start is not None:
            self.linearize(start.state, start.control)
        elif not self._is_at_first_guess:
            self._discard_matrices()
            self.dynamics.restart()
        self._is_at_first_guess = False
        return start

    def forget_revisions(self) -> None:
        """Drop the bounds between the nodes, the tangents, and the margins for the undershoot."""
        self._undershoot.restart()
        self.convex = ConvexRounds(self.model)
        self.model.point_bounds = PointBounds.none(self.model.spaces.dim)

    def revise(self, result: Result, beta: float, exchange: Exchange | None) -> bool:
        """Fit the margins to the undershoot, and then bound the state at its peaks."""
        model = self.model
        y = result.state
        u = result.control
        undershoot = self._undershoot
        has_new_margins = undershoot.revise(self._effects, u, y[None], result.solver_error > 0)
        excused = np.zeros(2) if exchange is None else undershoot.between_nodes(self._effects, u)
        if undershoot and model.nonlinearity is not None:  # It may have moved the model's base.
            self.linearize(y, u)
        if has_new_margins or exchange is None:
            return has_new_margins
        least = exchange.least_excess(y, u)
        found = find_peaks(model.spaces, model.problem.bounds, y, model.boundary, least)
        peaks = [each.beyond(excused[int(each.sign > 0)]) for each in found]
        excesses = np.zeros(model.spaces.owned_cells)
        for each in peaks:
            np.maximum.at(excesses, each.samples.cells, each.excess)
        worst = max_norm(model.spaces.comm, excesses)
        if not exchange.goes_on(worst, sway_of(model, result, beta, excesses)):
            return False
        for each in peaks:
            model.point_bounds = model.point_bounds.plus(each.bounds_for(model.spaces, y))
        return True

    def approximate(self, result: Result) -> float:
        """Take the tangents at a result."""
        return self.convex.follow(result, result.state[None], result.control[None])

    def linearize(
        self, y: Array, u: Array | None, adjoint: Array | None = None, convex: bool = True
    ) -> None:
        """Move the base, which every method has to assemble anew for."""
        self._discard_matrices()
        super().linearize(y, u, adjoint, convex)

    def facts(self, request: Request, start: Start | None) -> Facts:
        """Return the facts. Some are dear to find, so they are left out where they play no part."""
        model = self.model
        facts = replace(
            facts_of(model, self._method.name, request.beta),
            can_hold_contact=self._can_hold_contact(start),
            newton_steps=len(self._methods_so_far),
            has_handed_over=STATE_ADJOINT in self._methods_so_far,
        )
        if not facts.fills_domain:
            is_plain = model.extra_cost is None and not (facts.auxiliary or facts.pointwise_rows)
            is_plain &= self.dynamics.coupling is None
            is_diagonal = is_plain and not self.convex and self._has_constant_sources()
            return replace(
                facts,
                is_floating=global_any(model.spaces.comm, model.floating),
                has_diagonal_cost=is_diagonal and self.has_positive_beta(request.beta),
            )
        if may_be_mild(facts, request.options):
            is_convex = not (self._method_in_state.maybe_indefinite or model.extra_cost)
            facts = replace(facts, is_regular=model.is_regular and is_convex)
        if plan(facts, request.options)[0].method == STATE_ADJOINT:
            return facts
        return replace(facts, is_multigrid_futile=self._reduced.is_multigrid_futile)

    def attempt(self, request: Request, attempt: Attempt, start: Start | None) -> Result:
        """Solve by the method that is named."""
        if attempt.method == STATE_ADJOINT:
            bounds = self._undershoot.imposed() if self._undershoot else None
            convex = self.convex.approximation
            return self._state_adjoint.solve(request, attempt, start, convex, bounds)
        return self._reduced.solve(request, attempt, start)

    def minimize(self, request: Request, start: Start | None) -> Result:
        """Follow the plan, and leave the curvature of a nonlinear equation out of the costs."""
        result = super().minimize(request, start)
        if self.model.nonlinearity is None:
            return result
        self._methods_so_far.append(result.method)
        return replace(result, costs={k: v for k, v in result.costs.items() if k != CURVATURE})

    def gradients(self, y: Array, u: Array, beta: float) -> tuple[Array, Array]:
        """Return the gradients of the cost without the curvature."""
        _, by_y, by_u = self.model.costs(y, u, beta)
        return by_y - self.dynamics.state_force(y), by_u

    def has_positive_beta(self, beta: float) -> bool:
        """Tell whether every unknown of the controls has a cost."""
        diagonal = diagonal_of(self.model.controls.hessian(beta))
        return not global_any(self.model.spaces.comm, diagonal == 0)

    def finish(self, result: Result, beta: float) -> Result:
        """Add the warnings on an undershoot, and those on a nonlinear equation at its solution."""
        if result.failure is not None:
            return result
        of_bounds = self._undershoot.warnings(result.state[None])
        result = replace(result, warnings=(*result.warnings, *of_bounds))
        if self.model.nonlinearity is None:
            return result
        self._warm_start.remember(result, beta)
        warnings = (*result.warnings, *self.model.diagnose(), *self.dynamics.instability())
        return replace(result, warnings=warnings)

    @cached_property
    def _conforming(self) -> ConformingProblem:
        return ConformingProblem(self.dynamics)

    @property
    def _method_in_state(self) -> FourthOrderMethod:
        return self._method if isinstance(self._method, FourthOrderMethod) else WeakGalerkin()

    @cached_property
    def _reduced(self) -> ReducedDiscretization:
        method = self._method_in_state
        return ReducedDiscretization(
            method.reduce(self.model), self._conforming, self._options, method.maybe_indefinite
        )

    @cached_property
    def _state_adjoint(self) -> StateAdjointDiscretization:
        return StateAdjointDiscretization(self._conforming)

    def _new_undershoot(self) -> Undershoot:
        model = self.model
        return Undershoot(model, np.where(model.boundary.given, UNBOUNDED, model.state_bounds))

    @property
    def _effects(self) -> Effects:
        dynamics = self.dynamics
        return Effects(
            lambda u: dynamics.extend(dynamics.equation.effect(u[0], ACCURATE))[None],
            lambda u: dynamics.equation.whole_state(dynamics.equation.state_of(u[0]))[None],
        )

    def _discard_matrices(self) -> None:
        for name in _ASSEMBLED:
            vars(self).pop(name, None)

    def _diagnose(self) -> None:
        found = (*self.model.diagnose(), *self._known_warnings)
        self.warnings = found if self.model.nonlinearity is None else ()

    def _can_hold_contact(self, start: Start | None) -> bool:
        """With fewer controls than nodes, or with bounded ones, none could hold a plateau."""
        model = self.model
        if start is None or start.control is None or start.contact is None:
            return False
        is_rich = model.spaces.control_basis.degree >= max(model.spaces.degree - 1, 1)
        is_free = model.control_bounds is None and not (further_rows(model) or point_rows(model))
        is_free &= not model.limits
        return model.controls.fills_domain and is_rich and is_free

    def _has_constant_sources(self) -> bool:
        """Tell whether each control is uniform, or a source or flux that is constant by cell."""
        is_constant = self.model.spaces.control_basis.degree == 0
        actuators = self.model.controls.actuators
        are_cellwise = (each.is_cellwise or each.control.uniform for each in actuators)
        return all(are_cellwise) and (is_constant or all(a.control.uniform for a in actuators))
