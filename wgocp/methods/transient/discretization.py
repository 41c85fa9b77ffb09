"""Solving a problem in time: at once if it is linear, and else by Newton's method."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from wgocp.core.arrays import Array, dot, global_range, max_norm
from wgocp.core.errors import InfeasibleError, LinearSolveError
from wgocp.fem.time_model import TimeModel
from wgocp.methods.interface import Progress, Result, Start
from wgocp.methods.nonlinear.iteration import NewtonIteration
from wgocp.methods.nonlinear.linearization import LinearizedProblem
from wgocp.methods.state_adjoint.method import StateAdjoint
from wgocp.methods.transient.linearization import TransientEquation, name_place_and_time
from wgocp.methods.transient.memory import budget
from wgocp.methods.transient.objective import read_controls, read_cost, read_state_bounds
from wgocp.methods.transient.undershoot import without_locking
from wgocp.optimize.control_program import Conflict
from wgocp.optimize.options import SolverOptions
from wgocp.optimize.program import ActiveSet, Step
from wgocp.optimize.reduced_space import ReducedSpace
from wgocp.optimize.tao_python import create_tao, run_steps, shortfall
from wgocp.optimize.transient.interior_point import InteriorPoint
from wgocp.optimize.transient.program import Cost, Curvature, TransientProgram
from wgocp.optimize.transient.step_responses import StepResponses, SweepMap, has_few_controls

_NOTABLE, _NOISE = 1e-3, 1e-6  # Of the range of the state, and of its distance from the targets.


class TransientDiscretization(TransientEquation, LinearizedProblem):
    """A problem in time with its solvers. All methods are collective.

    Its results hold all steps in turn: the state and the adjoint as trajectories, and the rest for
    the end of each step. They have no costs.
    """

    _cost: Cost

    def __init__(self, model: TimeModel, options: SolverOptions) -> None:
        self._options, self._budget = options, budget(model)
        self._curvature: Curvature | None = None
        self._imposed: Array | None = None
        self._bounds, self._controls, self._mass = (
            read_state_bounds(model),
            read_controls(model),
            model.mass(),
        )
        self._costs = {model.beta: read_cost(model, model.beta)}
        super().__init__(model, self._budget.factors, f"{options.prefix}state_")
        self._is_fresh = True

    def optimize(self, beta: float, progress: Progress) -> Result:
        """Solve for a value of β."""
        model = self._model
        self._cost = self._costs.get(beta) or read_cost(model, beta)
        if model.nonlinearity is None:
            return self.minimize(self._options, 0.0, None, progress)
        if not self._is_fresh:
            self.linearize(np.broadcast_to(model.initial, self.shape).ravel())
        self._is_fresh = False
        iteration = NewtonIteration(self, self._options, progress, model.controls.is_priced)
        return iteration.run(np.clip(0, *self._controls.bounds).ravel(), None)

    def linearize(self, y: Array, adjoint: Array | None = None, convex: bool = True) -> None:
        """Move the base, and with an adjoint take the curvature of each stage."""
        self._curvature = None
        super().linearize(y)
        if adjoint is not None and (nonlinearity := self._model.nonlinearity) is not None:
            matrices = self._by_stage(partial(nonlinearity.curvature, convex=convex), adjoint)
            if matrices[0] is not None:
                self._curvature = Curvature(y.reshape(self.shape), matrices)

    def minimize(
        self, options: SolverOptions, margin: float, start: Start | None, progress: Progress
    ) -> Result:
        """Solve the problem as it is linearised."""
        free = self.trajectory(np.zeros_like(self._controls.integrals))
        if (bounds := self._imposed) is None:  # A nonlinear equation is still at its initial state.
            first = self._model.initial, free[:, 1], self.stages.sweeps, self._controls.parts
            bounds = self._imposed = without_locking(self._bounds, *first)
        bounds = bounds + np.reshape([-margin, margin], (2, 1, 1)) if margin else bounds
        data = (self._cost, self._curvature, self._controls, bounds, self._mass)
        program = TransientProgram(self.stages.sweeps, free, *data)
        try:
            if has_few_controls(program):
                try:
                    return self._by_responses(program, options, progress)
                except LinearSolveError as error:
                    progress.say(f"Changing to the interior point method: {error}.")
            return self._by_interior_point(program, options, start, progress)
        except Conflict as conflict:
            raise self._infeasible(program, conflict) from None

    def gradients(self, y: Array, u: Array) -> tuple[Array, Array]:
        """Return those of the cost."""
        by_y, by_u = self._cost.gradients(
            y.reshape(self.shape), u.reshape(self._cost.by_control.shape)
        )
        return by_y.ravel(), by_u.ravel()

    def curvature(self, y: Array) -> Array:
        """Return C (y − base)."""
        if self._curvature is None:
            return np.zeros_like(y)
        return self._curvature.times((y - self.base).reshape(self.shape)).ravel()

    def adjoint_remainder(self, y: Array, p: Array) -> Array:
        """Return (R′(y) − A)ᵀ p."""
        nonlinearity = self._model.nonlinearity
        assert nonlinearity is not None
        return np.ravel(self._by_stage(nonlinearity.adjoint_remainder, y, p))

    def norm(self, values: Array) -> float:
        """Return the root mean square over the nodes and the stages."""
        return np.sqrt(dot(self.comm, values, values) / self.comm.allreduce(len(values)))

    def _by_responses(
        self, program: TransientProgram, options: SolverOptions, progress: Progress
    ) -> Result:
        limits, exact = program.limits, SweepMap(program)
        point = ReducedSpace(limits, exact, StepResponses(program))
        residual, tolerance = self._run(point.steps, options, progress)
        multipliers = point.multipliers()
        size = max_norm(self.comm, limits.split(point.x)[0])
        x, multipliers, sides = limits.land(
            point.x, multipliers, limits.spread(tolerance * size, 0)
        )
        trajectory = exact.trajectory.copy()  # Its controls differ by the last step, which is tiny.
        trajectory[:, 1] = program.by_step(limits.split(x)[0])[:, : self.shape[2]]
        return self._describe(
            program,
            x,
            trajectory,
            exact.adjoint,
            multipliers,
            sides,
            residual,
            shortfall(residual, tolerance),
        )

    def _by_interior_point(
        self,
        program: TransientProgram,
        options: SolverOptions,
        start: Start | None,
        progress: Progress,
    ) -> Result:
        limits, guess, tolerance = program.limits, None, options.tolerance
        if start is not None and start.control is not None:
            guess = program.by_step(start.control), start.error
        point = InteriorPoint(program, self._budget.dense, options.prefix)
        try:
            residual, tolerance = self._run(partial(point.steps, guess=guess), options, progress)
            failure = shortfall(residual, tolerance)
        except LinearSolveError as error:
            residual, failure = np.inf, str(error)
        adjoint, slope = point.adjoint()
        multipliers = np.append(limits.split(point.multipliers)[0], -slope) * point.active
        x, sides = np.clip(point.values, *limits.bounds), np.sign(multipliers).astype(np.int8)
        landed = limits.land(x, multipliers, tolerance * point.sizes())[0]
        trajectory = point.y.copy()
        if failure is None:
            trajectory[:, 1] = program.by_step(limits.split(x := landed)[0])[:, : self.shape[2]]
        return self._describe(
            program, x, trajectory, adjoint, multipliers, sides, residual, failure
        )

    def _run(
        self, steps: Callable[[float], Iterator[Step]], options: SolverOptions, progress: Progress
    ) -> tuple[float, float]:
        """Draw an optimiser's steps through TAO, and return the last residual and the tolerance."""
        with create_tao(self.comm, options) as tao:
            tao.setFromOptions()
            tolerance = tao.getTolerances()[0]
            return run_steps(tao, steps(tolerance), np.zeros(1), progress.step), tolerance

    def _describe(
        self,
        program: TransientProgram,
        x: Array,
        trajectory: Array,
        adjoint: Array,
        multipliers: Array,
        sides: ActiveSet,
        residual: float,
        failure: str | None,
    ) -> Result:
        split, nodes = program.limits.split, self.shape[2]
        (forces, on_controls), (contact, control_contact) = split(-multipliers), split(sides)
        return Result(
            method=StateAdjoint.name,
            state=trajectory.ravel(),
            control=split(x)[1],
            piecewise_control=np.empty(0),
            adjoint=(adjoint * ~self._fixed).ravel(),
            multiplier=program.by_step(forces)[:, :nodes].ravel(),
            contact=program.by_step(contact)[:, :nodes].ravel(),
            control_multiplier=on_controls,
            control_contact=control_contact,
            costs={},
            residual=residual,
            failure=failure,
            warnings=() if failure else self._undershoot(program, trajectory[:, 1]),
        )

    def _undershoot(self, program: TransientProgram, states: Array) -> tuple[str, ...]:
        """Return a warning if the state passes a bound where that was not imposed."""
        excess = abs(states - np.clip(states, *self._bounds))
        if (worst := max_norm(self.comm, excess)) <= _NOTABLE * global_range(self.comm, states):
            return ()
        level = np.broadcast_to(worst / _NOISE, self.shape)  # A state of zero is all noise.
        if program.inner(level, self._cost.times(level)) < self._cost.value:
            return ()
        return (
            f"The state passes the bound that it starts on by {worst:.2g} at "
            f"{name_place_and_time(self._model, excess)}. Finite elements do so where heat "
            "spreads over less than a cell in one step. Refine the mesh.",
        )

    def _infeasible(self, program: TransientProgram, conflict: Conflict) -> InfeasibleError:
        forces = program.by_step(program.limits.split(conflict.forces)[0])[:, : self.shape[2]]
        by = "" if conflict.miss is None else f"Each misses them by {conflict.miss:.2g} or more. "
        error = InfeasibleError(
            "The problem is infeasible: no admissible control keeps the state within its bounds at "
            f"the nodes of this mesh and the ends of these steps. {by}They conflict most at "
            f"{name_place_and_time(self._model, forces)}."
        )
        error._miss = conflict.miss
        return error
