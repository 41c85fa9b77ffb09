"""A problem in time, as a `ControlProgram` in the trajectory and the controls of all steps."""

from dataclasses import replace

import numpy as np

from wgocp.core.arrays import Array, global_any
from wgocp.core.errors import InfeasibleError
from wgocp.dynamics.stepped import SteppedDynamics, name_place_and_time
from wgocp.fem.time_model import TimeModel
from wgocp.methods.convex import Approximation, ConvexRounds
from wgocp.methods.discrete_problem import DiscreteProblem
from wgocp.methods.everywhere import Exchange
from wgocp.methods.facts import facts_of
from wgocp.methods.interface import Method, Request, Result, Start
from wgocp.methods.plan import Facts, plan
from wgocp.methods.state_adjoint.translation import (
    conflict_on_nodes,
    guess_of,
    infeasible,
    result_of,
)
from wgocp.methods.transient.memory import SMALL_MODEL, Allowance, allowance
from wgocp.methods.transient.objective import read_objective
from wgocp.methods.transient.reading import read_kinks, read_layout, read_rows
from wgocp.methods.transient.receding import shifted
from wgocp.methods.transient.shorter_steps import effects_of, replay, with_shorter_steps
from wgocp.methods.transient.within_steps import PARTS, WithinSteps, starts_outside
from wgocp.methods.undershoot import Undershoot
from wgocp.optimize.auxiliary import Auxiliary
from wgocp.optimize.constraints import Constraints
from wgocp.optimize.infeasibility import Conflict
from wgocp.optimize.options import SolverOptions
from wgocp.optimize.route import REDUCED_DENSE, Attempt
from wgocp.optimize.rows import Rows
from wgocp.optimize.run import minimize_in_time
from wgocp.optimize.stepped_objective import SteppedObjective
from wgocp.problem.changes import Changes


class TransientProblem(DiscreteProblem):
    """The cost, the constraints and the stages of all steps.

    Its results hold all steps in turn: the state and the adjoint as trajectories, and the rest for
    the end of each step. They have no costs.
    """

    model: TimeModel
    dynamics: SteppedDynamics

    def __init__(self, model: TimeModel, method: Method, options: SolverOptions) -> None:
        """Assemble a model, or raise `InputError` if it would not fit in memory."""
        self.model = model
        self._method = method
        self._options = options
        facts = facts_of(model, method.name, model.beta)
        self._facts = replace(facts, has_moving_controls="profile" in model.varies)
        first = plan(self._facts, options)[0]  # It refuses what it must, before the slow part.
        factors = self._allowance(first).factors
        self._layout = read_layout(model)
        self._l1 = read_kinks(model, model.beta)[0]
        self._stated = read_rows(model)
        self._as_stated = self._with_rows(self._stated)
        self._undershoot = Undershoot(model, self._as_stated.constraints.state_bounds)
        self._objectives = {model.beta: read_objective(model, model.beta)}
        self.dynamics = SteppedDynamics(model, factors, f"{options.prefix}state_")
        self._is_at_first_guess = True
        self._last: tuple[Start, Array] | None = None  # A result, and its initial state.
        self._has_new_initial = False
        self.warnings = tuple(model.diagnose())
        self.forget_revisions()

    def updated(self, changes: Changes) -> "TransientProblem":
        """Read the changed problem anew, unless only its initial state is new."""
        changed = self
        is_tracked = any(counts[0] for counts in self.model.instants.values())
        if changes.is_only_initial and not is_tracked:
            self.model.restart(changes.problem)
            self._undershoot = Undershoot(self.model, self._as_stated.constraints.state_bounds)
            self.dynamics.follow_initial()
            self._is_at_first_guess = False
        else:
            model = self._method.model(changes.problem)
            assert isinstance(model, TimeModel)
            changed = TransientProblem(model, self._method, self._options)
            changed._last = self._last
        changed._has_new_initial |= changes.has_initial
        return changed

    def begin(self, beta: float, start: Start | None) -> Start | None:
        """Read the cost for β, and linearise a nonlinear equation at a start or the first state."""
        model = self.model
        if self._has_new_initial and self._last is not None:
            start = start or shifted(model, *self._last)
        self._has_new_initial = False
        if beta not in self._objectives:
            own = self._objectives[model.beta]
            self._objectives = {model.beta: own, beta: read_objective(model, beta)}
        if model.nonlinearity is not None and start is not None:
            self.linearize(start.state, start.control)
        elif model.nonlinearity is not None and not self._is_at_first_guess:
            self.dynamics.restart()
        self._is_at_first_guess = False
        self._undershoot.foresee(effects_of(self.dynamics.equation))
        return start

    def forget_revisions(self) -> None:
        """Drop the bounds between the nodes, the tangents, and the margins for the undershoot."""
        self.convex = ConvexRounds(self.model)
        self._within_steps = WithinSteps(self.model)
        self._rows = self._stated
        self._auxiliary = self._as_stated
        self._undershoot.restart()

    def revise(self, result: Result, beta: float, exchange: Exchange | None) -> bool:
        """Fit the margins to the undershoot, and then bound the state at its peaks."""
        model = self.model
        trajectory = result.state.reshape(self.dynamics.shape)
        states = trajectory[:, 1]
        u = result.control
        effects = effects_of(self.dynamics.equation)
        if self._undershoot.revise(effects, u, states, result.solver_error > 0):
            return True
        if exchange is None:
            return False
        least = exchange.least_excess(np.vstack([model.initial, states]), u)
        equation = with_shorter_steps(model, trajectory, u, PARTS, self._options.prefix)
        finer = replay(equation, u, model.time.steps)[:, 1]
        excused = self._undershoot.between_nodes(effects_of(equation), u)
        if not exchange.goes_on_in_time(*self._within_steps.follow(states, finer, least, excused)):
            return False
        self._rows = read_rows(model, self._within_steps.points)
        self._auxiliary = self._with_rows(self._rows, self.convex.approximation)
        return True

    def approximate(self, result: Result) -> float:
        """Take the tangents at a result, in each step."""
        states = result.state.reshape(self.dynamics.shape)[:, 1]
        distance = self.convex.follow(result, states, result.control.reshape(self._l1.shape))
        self._auxiliary = self._with_rows(self._rows, self.convex.approximation)
        return distance

    def facts(self, request: Request, start: Start | None) -> Facts:
        """Return the facts."""
        return self._facts

    def attempt(self, request: Request, attempt: Attempt, start: Start | None) -> Result:
        """Solve by the solvers that are named."""
        dynamics = self.dynamics
        objective = self._objective(request.beta)
        auxiliary = self._auxiliary
        imposed = auxiliary.constraints
        if self._undershoot:
            imposed = imposed.with_state_bounds(self._undershoot.imposed())
        given = imposed.widened(request.margin)
        masses = read_kinks(self.model, request.beta)[1]
        program = auxiliary.program(dynamics.equation, objective, given, masses, self.model.level)
        constraints = program.constraints
        guess = guess_of(start, auxiliary, constraints, slice(None))
        memory = self._allowance(attempt).dense
        try:
            found = minimize_in_time(
                program, memory, attempt, guess, request.options, request.progress
            )
        except Conflict as conflict:
            raise self._infeasible(conflict, constraints) from None

        result = result_of(auxiliary, constraints, *found)
        return replace(result, adjoint=dynamics.extend(found[0].adjoint))

    def finish(self, result: Result, beta: float) -> Result:
        """Keep a result for a later start, and add a warning if it undershoots a bound."""
        if result.failure is not None:
            return result
        self._last = result.as_start(1.0), self.model.initial
        states = result.state.reshape(self.dynamics.shape)[:, 1]
        return replace(result, warnings=self._undershoot.warnings(states))

    def gradients(self, y: Array, u: Array, beta: float) -> tuple[Array, Array]:
        """Return the gradients of the cost by the trajectory and by the controls."""
        return self._objectives[beta].evaluate(y, u)[1:]

    def has_positive_beta(self, beta: float) -> bool:
        """Tell whether every unknown of the controls has a cost, in every step."""
        return not global_any(self.dynamics.comm, self._objectives[beta].control_diagonal == 0)

    def _allowance(self, attempt: Attempt) -> Allowance:
        """Return what an attempt may spend, or raise `InputError` if it would not fit."""
        return allowance(self.model, SMALL_MODEL if attempt.optimizer == REDUCED_DENSE else 1.0)

    def _with_rows(self, rows: list[list[Rows]], convex: Approximation | None = None) -> Auxiliary:
        spaces = self.model.spaces
        if convex is not None:
            rows = [own + tangents for own, tangents in zip(rows, convex.rows, strict=True)]
        return Auxiliary(spaces.comm, self._layout, rows, spaces.owned, self._l1)

    def _objective(self, beta: float) -> SteppedObjective:
        curvature = self.dynamics.curvature
        objective = self._objectives[beta]
        convex = self.convex.approximation
        if convex is not None and any(convex.curvatures):
            base = self.dynamics.equation.with_nodes(None, convex.states.ravel())
            objective = objective.bent(convex.curvatures, base, convex.controls.ravel())
        dynamics = self.dynamics
        for stage in (0, 1) if dynamics.couplings else ():
            blocks = [{(0, 1): each} for each in dynamics.couplings[stage::2]]
            objective = objective.bent(blocks, dynamics.base, dynamics.base_control, stage)
        return objective if curvature is None else replace(objective, curvature=curvature)

    def _infeasible(self, conflict: Conflict, constraints: Constraints) -> InfeasibleError:
        model = self.model
        on_nodes = constraints.by_step(conflict_on_nodes(conflict, constraints))
        where = "at the nodes of this mesh and the ends of these steps"
        if constraints.nearest:
            where = "on this mesh and with these steps"
        place = name_place_and_time(model, on_nodes)
        if starts_outside(model):
            place += ". The initial state lies outside them"
        return infeasible(conflict, constraints, where, place)
