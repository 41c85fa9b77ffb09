"""How much of a step of sequential quadratic programming to take. All is collective.

The step (δy, δu) minimises a quadratic model of the Lagrangian L, whose slope along it is minus
its energy in that model. A length passes if L falls by a share of what that slope promises.
"""

from contextlib import suppress

import numpy as np

from wgocp.core.arrays import Array, dot
from wgocp.core.errors import ConvergenceError, InputError
from wgocp.dynamics.newton import NewtonStep
from wgocp.methods.discrete_problem import DiscreteProblem
from wgocp.methods.interface import Request, Result

_STEP_NOISE = 1e-6  # Along a smaller step, the Lagrangian's slope is the noise of the solvers.
_TRUE_HALVINGS = 8  # Each takes a march through the stages.


class LineSearch:
    """The Lagrangian near the base of a problem, with the multipliers of a step's result.

    Attributes:
        energy: That of the step.
    """

    def __init__(
        self, problem: DiscreteProblem, request: Request, step: NewtonStep, result: Result
    ) -> None:
        assert result.adjoint is not None
        self._problem = problem
        self._dynamics = dynamics = problem.dynamics
        self._beta = request.beta
        self._max_bend = request.options.tuning.nonlinear.max_bend
        self._step = step
        self._adjoint = result.adjoint
        self._at_base = problem.gradients(dynamics.base, dynamics.base_control, self._beta)
        self._change = (step.change, step.control_change)
        of_cost = self._cost_forces(result.state, result.control)
        of_equation = dynamics.curvature_forces(result.state, result.control)
        self._forces = tuple(map(np.add, of_cost, of_equation))
        self._of_cost = self._work(of_cost, self._change)
        self.energy = self._work(self._forces, self._change)

    def length(self) -> float:
        """Return a length along the straight step that the equation allows too.

        Raises:
            NoHeadway: If there is none.
        """

        def descends(length: float, remainder: Array) -> bool:
            of_equation = dot(self._dynamics.comm, self._adjoint, remainder)
            bend = length**2 * self._of_cost / 2 - of_equation
            return self._is_noise or bend <= self._max_bend * length * self.energy

        return self._step.length(descends)

    def along_true_states(self, must_fall: bool) -> tuple[float, Array]:
        """Return a length along the step of the controls, with their true state.

        Args:
            must_fall: Whether L has to fall, as it can if the base is a true state. If it falls
                for no length, the shortest is taken.

        Raises:
            ConvergenceError: If no length has a state that can be found.
        """
        dynamics = self._dynamics
        found = None
        for length in 0.5 ** np.arange(_TRUE_HALVINGS):
            u = dynamics.base_control + length * self._step.control_change
            with suppress(ConvergenceError, InputError):
                found = float(length), dynamics.state_of(u)
                if not must_fall or self._is_noise or self._falls(length, found[1], u):
                    break
        return found or (0.0, dynamics.state_of(dynamics.base_control))

    @property
    def _is_noise(self) -> bool:
        return self.energy <= 0 or self._step.size < _STEP_NOISE

    def _falls(self, length: float, y: Array, u: Array) -> bool:
        dynamics = self._dynamics
        move = (y - dynamics.base, u - dynamics.base_control)
        change = self._work(self._cost_forces(y, u), move) / 2 - self._work(self._forces, move)
        change -= dot(dynamics.comm, self._adjoint, dynamics.remainder(y, u))
        return change <= (self._max_bend - 1) * length * self.energy

    def _cost_forces(self, y: Array, u: Array) -> tuple[Array, ...]:
        """Return how the gradients of the cost change from the base to a point."""
        return tuple(map(np.subtract, self._problem.gradients(y, u, self._beta), self._at_base))

    def _work(self, forces: tuple[Array, ...], moves: tuple[Array, ...]) -> float:
        return sum(dot(self._dynamics.comm, *pair) for pair in zip(forces, moves, strict=True))
