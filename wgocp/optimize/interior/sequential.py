"""An iterate whose unknowns are the controls alone, each with its exact state.

The duality gap that ends the steps comes from an exact adjoint, so rough Newton steps bear on the
speed alone. That suits problems in time, where a product with the Newton matrix takes two sweeps.
"""

from collections.abc import Iterator

import numpy as np

from wgocp.core.arrays import Array, dot, global_any, global_range, global_sum, max_norm, ratio
from wgocp.optimize.boxes import excess, greatest_gain
from wgocp.optimize.infeasibility import Certificate, level_of, require_feasible
from wgocp.optimize.interior.iterate import Iterate, PathStart
from wgocp.optimize.kkt.conditions import NOMINAL_COST
from wgocp.optimize.kkt.interface import KKTSystem
from wgocp.optimize.objective import require_finite
from wgocp.optimize.program import ControlProgram, Guess, Minimum
from wgocp.optimize.tuning import InteriorPointTuning

_LEAST_SHARE = 1e-3  # No size counts as less than this part of the size that it is paired with.
_GREAT_PRESSURE = 1e6  # Multipliers that would work so many times the cost hint at a conflict.
_CERTIFICATE_RTOL = 1e-10
_NEARER = 1e-3  # Then a solution that is this much less far out of reach counts as none.
_GAP_FLOOR = 1e-12  # For a solution that is zero, the gap is relative to this part of the first.


class SequentialIterate(Iterate):
    """Controls u with their state y. Its residual is J′, and its steps are in (y, u)."""

    def __init__(
        self,
        program: ControlProgram,
        system: KKTSystem,
        tuning: InteriorPointTuning,
        guess: Guess | None,
    ) -> None:
        """Start from a guess, or else from the least controls within their bounds."""
        super().__init__(program.comm, program.constraints.bounds, system, tuning)
        self._program = program
        self._constraints = program.constraints
        self._box = self._constraints.split(self.bounds)[1]
        self._guess = guess
        self._swing = 1.0  # How far the controls have to move the state, once that is known.
        self._gap_floor = 0.0
        self._weakening = 1.0
        self._uncontrolled = program.equation.state_of(np.zeros_like(self._box[0]))
        self._move_to(np.clip(0 if guess is None else guess.control, *self._box))
        require_finite(self.comm, self.cost, self.residual)

    def free_steps(self) -> Iterator[float]:
        """Take Newton's steps, if there are no bounds at all."""
        if global_any(self.comm, np.isfinite(self.bounds)):
            return
        self.start()
        nothing = np.zeros_like(self.values)
        while True:
            self.move(self.newton(nothing, nothing, self.tuning.corrector_rtol**2).step)
            yield self.confirmed(0.0)

    def start(self) -> PathStart:
        """Go toward the minimiser without bounds, unless there is a guess."""
        comm = self.comm
        program = self._program
        if self._guess is None:
            error = 1.0
            self._approach_minimum()
        else:
            error = np.clip(self._guess.error, self.tuning.least_guess_error, 1)
        beyond = max_norm(comm, self._constraints.split(excess(self.values, self.bounds))[0])
        effect = max_norm(comm, program.equation.at_nodes(self._y - self._uncontrolled))
        if global_any(comm, program.controls.misses):
            self._move_to(program.with_misses(self._y, self._u), self._y)
        own = global_range(comm, self._y) or max_norm(comm, self._y) or 1.0
        self._swing = max(beyond, effect) or own
        energy = self._energy_along_controls() + program.unit_energy * beyond**2
        energy += global_sum(comm, program.controls.prices * abs(self._u))
        gap = error**2 * (energy or program.unit_energy * self._swing**2)
        self._gap_floor = _GAP_FLOOR * gap
        guessed = None if self._guess is None else self._guess.multipliers
        return PathStart(gap, error, program.first_multipliers(self._u, guessed))

    def move(self, step: Array) -> None:
        """Add a change in the controls, with the exact change in the state that it causes."""
        effect, d = np.split(step, [len(self._y)])
        self._move_to(self._u + d, self._y + effect)

    def state(self) -> Array:
        """Return y."""
        return self._y

    def predicted_controls(self) -> Array | None:
        """Return the part of the `predictor` in u."""
        return None if self.predictor is None else self.predictor[len(self._y) :]

    def sizes(self) -> Array:
        """Return the maximum norms of the state and of each control."""
        comm = self.comm
        at_nodes = self._constraints.split_outputs(self.values)[0]
        of_state = max(max_norm(comm, at_nodes), _LEAST_SHARE * self._swing)
        shares = np.where(self._program.controls.misses, 1.0, _LEAST_SHARE)
        of_controls = shares * self._swing * self._program.units
        by_step = self._constraints.by_step(self._u)
        for part in self._program.controls.parts:
            of_controls[part] = np.maximum(of_controls[part], max_norm(comm, by_step[:, part]))
        return self._constraints.spread(of_state, of_controls)

    def energy(self) -> float:
        """Return the cost, or the energy along the controls if that is less."""
        least, most = sorted([abs(self.cost), self._energy_along_controls()])
        return max(least, _LEAST_SHARE * most) + self._gap_floor

    def margins(self, error: float) -> Array:
        """Return margins in proportion to how far the controls move the state."""
        lower, upper = self._box
        widths = np.where(upper > lower, upper - lower, np.inf)
        of_controls = np.minimum(self._constraints.split(self.sizes())[1], widths)
        of_outputs = np.full(self._constraints.outputs, error * self._swing)
        return min(self.tuning.first_slack, error) * np.concatenate([of_outputs, of_controls])

    def caps(self, multipliers: Array) -> Array:
        """Return multiples of the energy of a mean value, which grows with the bounds' pressure."""
        program = self._program
        forces = self._constraints.split(multipliers)[0]
        pressure = global_sum(self.comm, abs(forces)) / self._swing
        of_output = (program.unit_energy + pressure) / self.comm.allreduce(len(forces))
        of_controls = program.control_weights * (1 + pressure / program.unit_energy)
        return self._constraints.spread(
            self._weakening * self.tuning.state_cap * of_output,
            self.tuning.control_cap * of_controls,
        )

    def weaken_proximal_terms(self) -> None:
        """Raise the cap on the outputs, and lower the least diagonal of the controls."""
        self._weakening = min(self.tuning.weakening * self._weakening, self.tuning.max_weakening)
        self.system.weakening = self._weakening

    def confirmed(self, residual: float) -> float:
        """Return the violation, or the relative duality gap by the exact adjoint.

        The gap is Σ multiplier × slack, plus the fall of the Lagrangian with a diagonal Hessian.
        """
        split = self._constraints.split
        room = self._program.within_reach(self._box - np.clip(self._u, *self._box))
        diagonal = self._program.objective.control_diagonal
        gain = greatest_gain(self.comm, self._adjoint_and_slope()[1], diagonal, room)
        forces = split(self.multipliers)[0]
        outputs = split(self.values)[0]
        pressed = np.select([forces < 0, forces > 0], list(split(self.bounds)[0]), outputs)
        gap = gain + dot(self.comm, abs(forces), abs(pressed - outputs))
        return max(self.violation(), ratio(gap, self.energy()))

    def require_feasible(self, last_step: Array) -> None:
        """Try the multipliers w of the outputs: w·outputs − (Sᵀw)·u is the same for every u."""
        self._require_feasible(self.multipliers, self.sizes())
        # For an unbounded control, Sᵀw has to vanish to more digits than the rough steps give.
        work = dot(self.comm, abs(self.multipliers), self.sizes())
        is_pressed = work > _GREAT_PRESSURE * (abs(self.cost) + self.energy())
        if is_pressed and global_any(self.comm, np.isinf(self._box)):
            nothing = np.zeros_like(self.residual)
            forces = self.multipliers
            change = self.system.solve(nothing, forces, forces, _CERTIFICATE_RTOL).change
            forces = forces + self.penalty * change
            forces *= np.isfinite(np.where(forces < 0, self.bounds[0], self.bounds[1]))
            self._require_feasible(forces, _NEARER * self.sizes())

    def _require_feasible(self, multipliers: Array, sizes: Array) -> None:
        program = self._program
        forces = self._constraints.split(multipliers)[0]
        z = np.concatenate([-forces, program.pull_back(forces)[1]])
        uncontrolled = program.outputs(self._uncontrolled, np.zeros_like(self._u))
        level, level_error = level_of(self.comm, -forces, uncontrolled)
        require_feasible(self._constraints, Certificate(z, level, 0.0, level_error), sizes)

    def minimum(self, tolerance: float) -> Minimum:
        """Return the point, with each value that is within the tolerance of a bound on it."""
        vectors = (self.values, self.active_multipliers, np.sqrt(tolerance) * self.sizes())
        is_off = self._program.switched_off(*(self._constraints.split(v)[1] for v in vectors))
        adjoint, slope = self._adjoint_and_slope()
        if global_any(self.comm, is_off):
            self._move_to(np.where(is_off, 0.0, self._u))
        multipliers = np.concatenate([self._constraints.split(self.multipliers)[0], -slope])
        multipliers *= self.active_multipliers != 0
        values = self._constraints.land(self.values, multipliers, tolerance * self.sizes())[0]
        active_set = np.sign(multipliers).astype(np.int8)
        return self._program.minimum(self._y, adjoint, values, multipliers, active_set)

    def _approach_minimum(self) -> None:
        """Take one rough Newton step without the bounds and prices, and clip the controls."""
        program = self._program
        is_costless = self._constraints.by_step(program.objective.control_diagonal == 0)
        penalty = self._constraints.spread(0, NOMINAL_COST * program.control_weights * is_costless)
        force = np.zeros_like(penalty)
        self._constraints.split(force)[1][:] = -np.asarray(program.controls.prices)
        self.move(self.newton(penalty, force, self.tuning.corrector_rtol).step)
        if global_any(self.comm, excess(self._u, self._box)):
            self._move_to(np.clip(self._u, *self._box))

    def _move_to(self, u: Array, y: Array | None = None) -> None:
        program = self._program
        self._u = u
        self._y = program.equation.state_of(u) if y is None else y
        self.values = np.concatenate([program.outputs(self._y, u), u])
        self.cost, by_y, by_u = program.objective.evaluate(self._y, u)
        self.residual = np.concatenate([by_y, by_u])

    def _adjoint_and_slope(self) -> tuple[Array, Array]:
        """Return the adjoint, and the gradient by u of J + multipliers·outputs."""
        by_y, by_u = np.split(self.residual, [len(self._y)])
        adjoint, slope = self._program.pull_back(self._constraints.split(self.multipliers)[0], by_y)
        return adjoint, slope + by_u

    def _energy_along_controls(self) -> float:
        """Return the second derivative of the cost along the controls themselves."""
        objective = self._program.objective
        tracked = objective.state_energy(self._y - self._uncontrolled)
        return tracked + objective.control_energy(self._u)
