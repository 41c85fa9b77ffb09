"""An iterate whose unknowns are the state, the controls and the adjoint together.

The state equation holds only in the limit, so it need not be regular. The interior point method
goes all the way with it, and hands over to no active set method: on a plateau of contact there are
more active bounds than controls, so that an active set is neither unique nor easily found.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from wgocp.core.arrays import Array, dot, global_any, max_norm
from wgocp.core.errors import LinearSolveError
from wgocp.linalg.matrices import diagonal_of, multiply
from wgocp.optimize.boxes import excess, greatest_gain
from wgocp.optimize.equation import ROUGH
from wgocp.optimize.infeasibility import CERTIFICATE_RTOL, require_feasible
from wgocp.optimize.interior.iterate import Iterate, PathStart
from wgocp.optimize.kkt.conditions import OptimalityConditions
from wgocp.optimize.kkt.interface import KKTSystem
from wgocp.optimize.objective import require_finite
from wgocp.optimize.program import LEVEL_ROUNDING, Guess, Minimum
from wgocp.optimize.tuning import InteriorPointTuning

_FREE_RTOL = 1e-5  # The relative error of a step without bounds, which may be the last but one.
_SIZE_FLOOR = 1e-6  # If y or u is held at zero, errors are relative to this part of the free one.
_STATE_ROUNDING = 1e-7  # With a tolerance of 1e-8, this asks u for ten times the rounding of y.


class SimultaneousIterate(Iterate):
    """The values x of a steady programme, with the multiplier p of its equation E x = f."""

    def __init__(
        self,
        conditions: OptimalityConditions,
        system: KKTSystem,
        tuning: InteriorPointTuning,
        guess: Guess | None = None,
        margin: float = 0.0,
    ) -> None:
        """Start from zero, with a guess for when the bounds matter, which a margin may widen."""
        self._constraints = conditions.constraints.widened(margin)
        super().__init__(conditions.comm, self._constraints.bounds, system, tuning)
        self.conditions = conditions
        self._scales = conditions.scales
        self._guess = guess
        # Without their bounds, these would pull far away. So steps without a barrier offset them.
        self._prices = self._constraints.spread(0, conditions.program.controls.prices)
        self._floors = np.zeros(2)  # These two come from the minimiser without bounds.
        self._free_cost = 0.0
        self._p = np.zeros(self._constraints.outputs)
        self._move_to(np.zeros(self.bounds.shape[1]))
        require_finite(self.comm, self.cost, self.residual)

    def free_steps(self) -> Iterator[float]:
        """Minimise without bounds, and refine that minimiser for as long as it keeps them."""
        nominal = self._nominal_penalty()
        force = -nominal * np.clip(0, *self.bounds) - self._prices
        self.move(self.newton(nominal, force, _FREE_RTOL).step)
        self._floors = _SIZE_FLOOR * self._norms(self.values)
        self._free_cost = self.cost
        if global_any(self.comm, nominal):
            return
        while not self.violation():
            step = self.newton(nominal, nominal, _FREE_RTOL).step
            self.move(step)
            yield max(self._relative(step), self.violation())

    def start(self) -> PathStart:
        """Go to the guess, or else toward the bounds, so that the cost sets a fair first gap."""
        guess = self._guess
        if guess is None or guess.error == np.inf:
            self._approach_bounds()
            beyond = self._constraints.split(excess(self.values, self.bounds) / self.sizes())[0]
            violation = min(max_norm(self.comm, beyond), 1)
            pressure = 1 + (violation / self.tuning.harmless_violation) ** 2
            return PathStart(pressure * self.energy(), 1.0)
        u = self.conditions.program.with_misses(guess.state, guess.control)
        self._move_to(np.concatenate([self._constraints.outputs_of(guess.state, u), u]))
        error = np.clip(self.tuning.guess_caution * guess.error, self.tuning.least_guess_error, 1)
        multipliers = self.conditions.program.first_multipliers(u, guess.multipliers)
        return PathStart(error**2 * self.energy(), error, multipliers)

    def move(self, step: Array) -> None:
        """Add a step to (x, p)."""
        self._p = self._p + step[len(self.values) :]
        self._move_to(self.values + step[: len(self.values)])

    def state(self) -> Array:
        """Return y."""
        return self._constraints.split_outputs(self.values)[0]

    def predicted_controls(self) -> Array | None:
        """Return the part of the `predictor` in u."""
        return None if self.predictor is None else self._constraints.split(self.predictor)[1]

    def sizes(self) -> Array:
        """Return the size of y for the outputs, and that of u in each control's unit."""
        of_state, of_control = self._floored_norms()
        return self._constraints.spread(of_state, of_control * self._scales.units)

    def energy(self) -> float:
        """Return uᵀH₁₁u by its diagonal, plus the amount by which the bounds raise the cost."""
        u = self._constraints.split(self.values)[1]
        size = self._floored_norms()[1]
        norm = self._norms(self.values)[1]
        own = dot(self.comm, self._scales.control_diagonal, u**2)
        floor = self._unit_energy() * (size - norm) * (size + norm)
        return own + floor + abs(self.cost - self._free_cost)

    def margins(self, error: float) -> Array:
        """Return margins for a state whose relative error is the square of its control's."""
        errors = self._constraints.spread(error**2, error)
        return np.minimum(self.tuning.first_slack, errors) * self.sizes()

    def caps(self, multipliers: Array) -> Array:
        """Return multiples of the energy of each value."""
        state_cap = min(self.tuning.state_cap, self.system.state_cap)
        factors = self._constraints.spread(state_cap, self.tuning.control_cap)
        return factors * self.conditions.full_weights

    def predicted_error(self, predictor: Array, gap: float) -> float:
        """Return the error before the step, since only Newton's step shows that in the equation."""
        return max(self._relative(predictor), self.violation(), gap)

    def require_feasible(self, last_step: Array) -> None:
        """Try p, its last step, and the adjoint of the multipliers alone."""
        equation = self.conditions.equation
        sizes = self.sizes()
        for p in (self._p, last_step[len(self.values) :]):
            require_feasible(self._constraints, equation.certificate(p), sizes)
        if self.conditions.program.reaches_any_state:
            return
        with suppress(LinearSolveError):  # Then there is no proof.
            forces = self._constraints.split(self.multipliers)[0]
            p = equation.solve(-forces, CERTIFICATE_RTOL, transposed=True)
            require_feasible(self._constraints, equation.certificate(p), sizes)

    def minimum(self, tolerance: float) -> Minimum:
        """Return the point, with each value that is within the tolerance of a bound on it."""
        program = self.conditions.program
        reach = tolerance * self.sizes()
        vectors = (self.values, self.active_multipliers, np.sqrt(tolerance) * self.sizes())
        is_off = program.switched_off(*(self._constraints.split(each)[1] for each in vectors))
        self._constraints.split(reach)[1][is_off] /= np.sqrt(tolerance)
        landed = self._constraints.land(self.values, self.multipliers, reach)
        adjoint = -self._constraints.split_outputs(self._p)[0]
        return program.minimum(self.state(), adjoint, *landed)

    def true_error(self) -> float:
        """Check the point by a state and an adjoint solve, independently of Newton's solver.

        Returns:
            The greater of two ratios. One is the distance of y from the true state of the controls,
            over the size of y. The other is how far the cost could still fall by the true gradient,
            over the cost.
        """
        equation = self.conditions.equation
        split = self._constraints.split
        y, u = split(self.values)
        by_y, by_u = split(self.residual)
        drift = equation.solve(equation.residual(y, u), ROUGH)
        change = equation.solve(by_y + split(self.multipliers)[0], _FREE_RTOL, transposed=True)
        slope = by_u + equation.on_controls(change)
        diagonal = diagonal_of(self.conditions.hessian[1, 1])
        room = self.conditions.program.within_reach(split(self.bounds)[1] - u)
        gain = greatest_gain(self.comm, slope, diagonal, room)
        of_state = max_norm(self.comm, drift) / self._floored_norms()[0]
        return max(of_state, gain / (abs(self.cost) + self.energy()))

    def _approach_bounds(self) -> None:
        """Take a step that penalises the violated bounds.

        If any control violates a bound, all are held near their clipped values. Otherwise the free
        ones would make up for it.
        """
        weights = self.conditions.full_weights
        beyond = excess(self.values, self.bounds)
        penalty = weights * (beyond != 0)
        if global_any(self.comm, self._constraints.split(beyond)[1]):
            penalty += weights * self._constraints.spread(0, self.tuning.first_hold)
        penalty += self._nominal_penalty()
        force = penalty * beyond - self._prices
        self.move(self.newton(penalty, force, self.tuning.corrector_rtol).step)

    def _nominal_penalty(self) -> Array:
        """Return the cost that stands in for β = 0 while there is no barrier."""
        nominal = self._scales.control_diagonal * self.conditions.is_costless
        return self._constraints.spread(0, nominal)

    def _move_to(self, x: Array) -> None:
        self.values = x
        self.cost, self.residual = self.conditions.residual(x, self._p)

    def _norms(self, x: Array) -> Array:
        """Return the maximum norm of y, and the weighted root mean square of u."""
        y, u = self._constraints.split(x)
        mean_square = dot(self.comm, self._scales.shares, (u / self._scales.units) ** 2)
        return np.array([max_norm(self.comm, y), np.sqrt(mean_square)])

    def _floored_norms(self) -> Array:
        """Return the norms of the point, with floors: a state may need no control, or be zero."""
        level = self.conditions.program.level
        y = self._constraints.split(self.values)[0] + level
        weights = self._constraints.split(self.conditions.weights)[0]
        of_rounding = _STATE_ROUNDING * np.sqrt(dot(self.comm, weights, y**2) / self._unit_energy())
        norms = self._norms(self.values) + self._floors + [LEVEL_ROUNDING * abs(level), of_rounding]
        return np.maximum(norms, np.finfo(float).tiny ** 0.25)

    def _unit_energy(self) -> float:
        """Return uᵀH₁₁u, by its diagonal, for a control of norm one."""
        return dot(self.comm, self._scales.control_diagonal, self._scales.units**2)

    def _relative(self, step: Array) -> float:
        """Return a step's relative size, less what the cost leaves undetermined in y and u."""
        step = step.copy()
        y, u = self._constraints.split(step)
        u[self.conditions.is_costless] = 0
        if global_any(self.comm, undetermined := self.conditions.undetermined):
            stiffness = self.conditions.equation.stiffness
            y[undetermined] = (multiply(stiffness, y) / diagonal_of(stiffness))[undetermined]
        return float((self._norms(step) / self._floored_norms()).max())
