"""Newton's method for the state of given controls, and how much of a step can be trusted.

A step δ from the base leaves the remainder N(α) after the length α. For a fixed control, the
residual there is N(α) − (1 − α) A δ. A length passes if that is less than at the start, as a load
or as the state that the load gives. The second is Deuflhard's natural monotonicity test, which ill
conditioning does not mislead, and the first needs no regular A. See Deuflhard, Newton Methods for
Nonlinear Problems (2004), chapter 3.
"""

from collections.abc import Callable

import numpy as np

from wgocp.core.arrays import Array, global_any, global_sum, max_norm, ratio
from wgocp.core.errors import ConvergenceError, InputError
from wgocp.dynamics.interface import Linearization

MAX_STEPS = 100
"""From above, Newton's method lowers the argument of an exponential by only one in each step."""

_ARMIJO = 0.25  # The residual must fall by this share of the linear prediction.
_MAX_HALVINGS = 70  # Radiation that is linearised at 1 K overshoots by ten digits.
_SHORT_LENGTH = 0.02  # A step has stalled below this length,
_LEAST_MOVE = 1e-3  # if it moves the state by less than this fraction.
_OF_LEVEL = 1e-3  # No state counts as smaller than this part of its level, which sets its rounding.
_TOLERANCE = 1e-11  # For the defect of a state that is solved for.


class NoHeadway(Exception):
    """Newton's method has stalled. The message says why."""


class NewtonStep:
    """The way from the base of a linearised equation to another state. All is collective.

    Attributes:
        change: δ.
        control_change: The change in the controls.
        size: The maximum norm of δ, relative to how far the two states lie from their level.
    """

    def __init__(self, dynamics: Linearization, state: Array, control: Array) -> None:
        self._dynamics = dynamics
        self._comm = dynamics.comm
        self._base = dynamics.base
        self.change = state - self._base
        self._base_control = dynamics.base_control
        self.control_change = control - self._base_control
        self._greatest = max_norm(self._comm, self.change)
        level = dynamics.model.level
        self._at_base = max_norm(self._comm, self._base - level) + _OF_LEVEL * abs(level)
        self._at_end = max_norm(self._comm, state - level) + _OF_LEVEL * abs(level)
        self.size = ratio(self._greatest, max(self._at_base, self._at_end))

    def defect(self) -> float:
        """Return ‖A⁻¹N(1)‖ / ‖y‖: how far the step's end y is from its control's true state."""
        error = self._dynamics.response(self._remainder(1.0))
        return ratio(max_norm(self._comm, error), self._at_end)

    def length(self, suits: Callable[[float, Array], bool] = lambda *_: True) -> float:
        """Return the first of 1, ½, ¼, … that passes the test, and that `suits` with its N.

        Raises:
            NoHeadway: If none does, or it hardly moves the state.
        """
        dynamics = self._dynamics
        load = dynamics.load_of(self.change)
        for length in (0.5**halvings for halvings in range(_MAX_HALVINGS)):
            if length < _SHORT_LENGTH and length * self._greatest < _LEAST_MOVE * self._at_base:
                break
            left = self._remainder(length)
            if global_any(self._comm, ~np.isfinite(left)) or not suits(length, left):
                continue
            if self._falls(load, left, length):
                return length
            if self._falls(self.change, dynamics.response(left), length):
                return length
        cause = "A law may be too steep for this mesh, or the controls may be too strong"
        if dynamics.model.heats_itself():
            cause = "A source grows with the state, so there may be none, as in thermal runaway"
        raise NoHeadway(
            "Newton's method finds no solution of the state equation. It stalls at a state of up "
            f"to {max_norm(self._comm, self._base):.4g}, which would change most at "
            f"{dynamics.name_greatest(abs(self.change))}. {cause}"
        )

    def take(self, length: float, linearize: Callable[[Array, Array], None]) -> float:
        """Linearise after a length, or a part of it if the equation is not valid there. Return it.

        Raises:
            NoHeadway: If it is not valid even close to the base.
        """
        while True:
            try:
                linearize(*self._after(length))
            except InputError as error:
                length /= 2
                if length * self.size < _LEAST_MOVE:
                    raise NoHeadway(
                        "the state leaves the range in which its equation holds. "
                        + str(error).rstrip(".")
                    ) from None
            else:
                return length

    def _remainder(self, length: float) -> Array:
        return self._dynamics.remainder(*self._after(length))

    def _after(self, length: float) -> tuple[Array, Array]:
        return self._base + length * self.change, self._base_control + length * self.control_change

    def _falls(self, start: Array, left: Array, length: float) -> bool:
        """Tell whether ‖left − (1 − α) start‖ ≤ (1 − `_ARMIJO` α) ‖start‖ in ℓ¹, for the length α.

        The terms in ‖start‖ are cancelled by hand, so that it keeps its digits however small α is.
        """
        along = np.where(start < 0, -left, left)
        growth = global_sum(self._comm, np.maximum(-along, along - 2 * (1 - length) * abs(start)))
        return growth <= (1 - _ARMIJO) * length * global_sum(self._comm, abs(start))


def solve_state(dynamics: Linearization, u: Array) -> Array:
    """Return the state of some controls, from where the equation is linearised. Collective.

    Raises:
        ConvergenceError: If none is found.
    """
    for _ in range(MAX_STEPS):
        y = dynamics.linear_state(u)
        step = NewtonStep(dynamics, y, u)
        if step.defect() <= _TOLERANCE:
            return y
        try:
            step.take(step.length(), dynamics.linearize)
        except NoHeadway as stalled:
            raise ConvergenceError(f"No convergence: {stalled}.") from None
    raise ConvergenceError(
        f"No convergence: {MAX_STEPS} Newton steps find no solution of the state equation."
    )
