"""The state–adjoint method, and its choice of a solver."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from wgocp.core.arrays import Array
from wgocp.core.errors import InfeasibleError, InputError, LinearSolveError
from wgocp.fem.model import Model
from wgocp.fem.operator import PiecewiseControl
from wgocp.methods.interface import Discretization, Method, Progress, Result
from wgocp.methods.state_adjoint.conforming import ConformingProblem
from wgocp.optimize.control_program import Conflict, ControlProgram
from wgocp.optimize.iterative_system import IterativeSystem
from wgocp.optimize.optimality_system import FactoredSystem, OptimalitySystem
from wgocp.optimize.options import SolverOptions
from wgocp.optimize.primal_dual import PrimalDual
from wgocp.optimize.program import ActiveSet
from wgocp.optimize.tao_python import create_tao, run_steps, shortfall
from wgocp.preconditioners.subdomains import Schwarz

_LARGE = 3000  # Unknowns in 3D from which multigrid is faster than a factorisation.
_PATIENCE = 60  # Steps after which a failure is multigrid's, and not that of `max_iterations`.


@dataclass(frozen=True)
class StateAdjoint(Method):
    """The conforming method: a P2 state and a DG0 control, tied by the ordinary Galerkin equation.

    The state is that of its control on any mesh and at any contrast, and its bounds hold at every
    node. It takes longer than `WeakGalerkin`, and it has no plates.
    """

    name: ClassVar[str] = "state-adjoint"

    def discretize(self, model: Model, options: SolverOptions) -> Discretization:
        """Assemble a problem. Collective."""
        if not model.problem.has_control:
            raise InputError(
                "The state-adjoint method has no plates. Use the weak Galerkin method."
            )
        if isinstance(options.preconditioner, Schwarz):
            raise InputError(
                'The state-adjoint method takes the preconditioners "auto", "direct" and '
                '"multigrid". Schwarz needs the weak Galerkin method.'
            )
        return StateAdjointDiscretization(ConformingProblem(model, options.prefix), options)


class _Run(NamedTuple):
    """Where the interior point method stopped. The residual is infinite if a step failed."""

    x: Array
    adjoint: Array
    multipliers: Array
    active_set: ActiveSet
    residual: float
    failure: str | None


class StateAdjointDiscretization:
    """A conforming problem with its solver. All methods are collective."""

    warnings: Sequence[str] = ()

    def __init__(self, problem: ConformingProblem, options: SolverOptions) -> None:
        self._problem, self._options, model = problem, options, problem.model
        equation = model.operator.in_ufl(model.spaces)
        self._piecewise_control = PiecewiseControl(model.spaces, equation, model.source)

    def solve(self, beta: float, start: Array | None, progress: Progress) -> Result:
        """Solve for a value of β. A state alone is no start for an interior point method."""
        return self.carry_on(beta, None, progress)

    def carry_on(self, beta: float, earlier: Result | None, progress: Progress) -> Result:
        """Solve for a value of β, perhaps from the result of another method."""
        problem, options, spaces = self._problem, self._options, self._problem.model.spaces
        if (kind := options.tao_type()) != "python":
            raise InputError(
                f'TAO type {kind!r} cannot hold a state equation. Use the optimizer "auto", or the '
                "weak Galerkin method."
            )
        lower, upper = problem.model.state_bounds
        if where := spaces.name_one(spaces.nodes.x[: spaces.owned][lower > upper]):
            raise InfeasibleError(
                f"The problem is infeasible: the state's bounds cross at {where}."
            )
        guess = None
        if earlier is not None and earlier.failure is None:
            guess = np.concatenate([earlier.state[problem.free], earlier.control])

        program = problem.program(beta)
        size = program.constraints.stiffness.getSize()[0]
        in_reserve = options.preconditioner == "auto" and spaces.dim == 3 and size > _LARGE
        iterative = in_reserve or (options.preconditioner == "multigrid" and size > 0)
        before = len(progress.history)
        run = self._minimize(program, guess, iterative, progress)
        is_lost = run.residual == np.inf or len(progress.history) - before > _PATIENCE
        if in_reserve and run.failure is not None and is_lost:
            progress.say(f"Changing to a factorisation: {run.failure}.")
            run = self._minimize(program, guess, False, progress)
        return self._describe(run, beta)

    def _minimize(
        self, program: ControlProgram, guess: Array | None, iterative: bool, progress: Progress
    ) -> _Run:
        problem = self._problem
        with create_tao(program.constraints.comm, self._options) as tao:
            ksp = tao.getKSP()
            ksp.setOptionsPrefix(self._options.prefix or None)
            system: OptimalitySystem
            if iterative:
                x = problem.model.spaces.nodes.x[: len(problem.free)][problem.free]
                system = IterativeSystem(program, ksp, problem.p1_prolongation, x)
            else:
                system = FactoredSystem(program, ksp)
            point = PrimalDual(program, system)
            tao.setFromOptions()
            ksp.setFromOptions()
            tolerance = tao.getTolerances()[0]
            try:
                residual = run_steps(tao, point.steps(guess), point.x, progress.step)
                failure = shortfall(residual, tolerance)
            except LinearSolveError as error:
                residual, failure = np.inf, str(error)
            except Conflict as conflict:
                raise problem.infeasible(conflict) from None
        active_set = point.land(tolerance)
        return _Run(point.x, point.adjoint, point.multipliers, active_set, residual, failure)

    def _describe(self, run: _Run, beta: float) -> Result:
        problem = self._problem
        contact, control_contact = problem.constraints.split(run.active_set)
        multiplier, control_multiplier = problem.constraints.split(-run.multipliers)
        y, u = problem.state_and_control(run.x)
        costs = problem.model.costs(y, u, beta)[0]
        return Result(
            method=StateAdjoint.name,
            state=y,
            control=u,
            piecewise_control=self._piecewise_control(y),
            adjoint=problem.extend(-run.adjoint),
            multiplier=problem.extend(multiplier),
            control_multiplier=control_multiplier,
            contact=problem.extend(contact),
            control_contact=control_contact,
            costs={"control": costs["control"], "stabilizer": 0.0} | costs,
            residual=run.residual,
            failure=run.failure,
        )
