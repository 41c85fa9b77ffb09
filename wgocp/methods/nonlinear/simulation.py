"""The state of a given control, by Newton's method."""

from collections.abc import Callable

from wgocp.core.arrays import Array
from wgocp.core.errors import ConvergenceError
from wgocp.methods.nonlinear.damping import MOST_STEPS, NewtonStep, NoHeadway
from wgocp.methods.nonlinear.linearization import LinearizedEquation

_TOLERANCE = 1e-11


def settle(equation: LinearizedEquation, solve: Callable[[], Array]) -> Array:
    """Return a solution, given a way to `solve` the equation as it is linearised. Collective.

    Raises:
        ConvergenceError: If none is found.
    """
    for _ in range(MOST_STEPS):
        step = NewtonStep(equation, y := solve())
        if step.defect() <= _TOLERANCE:
            return y
        try:
            step.take(step.length())
        except NoHeadway as stalled:
            raise ConvergenceError(f"No convergence: {stalled}.") from None
    raise ConvergenceError(
        f"No convergence: {MOST_STEPS} Newton steps find no solution of the state equation."
    )
