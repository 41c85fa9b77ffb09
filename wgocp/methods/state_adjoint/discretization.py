"""Solving the steady conforming problem."""

from dataclasses import replace

from wgocp.core.arrays import Array, global_any
from wgocp.methods.convex import Approximation
from wgocp.methods.interface import Request, Result, Start
from wgocp.methods.state_adjoint.conforming import ConformingProblem
from wgocp.methods.state_adjoint.translation import guess_of, result_of
from wgocp.methods.warm_start import WarmStart
from wgocp.optimize import route
from wgocp.optimize.infeasibility import Conflict
from wgocp.optimize.run import minimize_steady


class StateAdjointDiscretization:
    """A conforming problem with its last solution. All methods are collective."""

    def __init__(self, problem: ConformingProblem) -> None:
        self._problem = problem
        self._model = problem.model
        self._piecewise_control = problem.model.piecewise_control()
        self._warm_start = WarmStart(problem.model)

    def solve(
        self,
        request: Request,
        attempt: route.Attempt,
        start: Start | None,
        convex: Approximation | None,
        state_bounds: Array | None,
    ) -> Result:
        """Solve by the solvers that are named, with any other bounds in place of the model's.

        Raises:
            InfeasibleError: If the constraints cannot all hold.
            LinearSolveError: If those solvers have no result to show.
        """
        problem = self._problem
        options = request.options
        self._model.require_room()
        if options.control_error and global_any(self._model.spaces.comm, self._model.floating):
            options = replace(options, control_error=0.0)  # A rough control may have no state.
        # A source everywhere takes only a few rough solves with A, which would not pay for factors.
        is_factored = attempt.linear_solver != route.MULTIGRID
        is_factored &= not self._model.controls.fills_domain
        problem.dynamics.use_solver(f"{options.prefix}state_", is_factored)

        auxiliary = problem.auxiliary(convex)
        program = problem.program(request.beta, auxiliary, convex, state_bounds)
        program = program.widened(request.margin)
        start = self._warm_start.start(request.beta) or start
        guess = guess_of(start, auxiliary, program.constraints, problem.equation.free)
        try:
            found = minimize_steady(program, problem, attempt, guess, options, request.progress)
        except Conflict as conflict:
            raise problem.infeasible(conflict, auxiliary) from None
        result = result_of(auxiliary, program.constraints, *found)
        result = self._on_all_nodes(result, request.beta)
        self._warm_start.remember(result, request.beta)
        return result

    def _on_all_nodes(self, result: Result, beta: float) -> Result:
        assert result.adjoint is not None
        equation = self._problem.equation
        y = equation.whole_state(result.state)
        costs = self._model.costs(y, result.control, beta)[0]
        return replace(
            result,
            state=y,
            piecewise_control=self._piecewise_control(y),
            adjoint=equation.extend(result.adjoint) * ~self._model.state_equation.fixed,
            multiplier=equation.extend(result.multiplier),
            contact=equation.extend(result.contact),
            costs={"control": costs["control"], "stabilizer": 0.0} | costs,
        )
