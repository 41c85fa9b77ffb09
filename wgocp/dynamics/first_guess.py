"""The constant state at which a cold start linearises. All functions are collective."""

from collections.abc import Iterator

import numpy as np

from wgocp.core.arrays import Array, global_any, global_sum
from wgocp.core.errors import InputError
from wgocp.fem.level import best_constant, within_bounds
from wgocp.fem.model import Model
from wgocp.linalg.matrices import multiply

_LEVELS = 4.0 ** np.arange(8)  # They reach the temperatures of furnaces, in kelvin.


def linearize_at_first_guess(model: Model) -> Array:
    """Linearise at the first of some likely states at which the equation is valid, and return it.

    Raises:
        InputError: If it is valid at none.
    """
    failure = None
    for level in _likely_levels(model):
        y = np.full(model.spaces.owned, level)
        try:
            model.linearize(y)
        except InputError as error:
            failure = failure or f"{str(error).rstrip('.')}, for the state {level:g}."
        else:
            return y
    raise InputError(failure)


def _likely_levels(model: Model) -> Iterator[float]:
    """Yield constant states to try, the likeliest first.

    They are the one that tracks best; the mean Dirichlet value or, without any, a level at which
    the body loses what its sources give; and then 1 and 0.
    """
    if (best := best_constant(model)) is not None:
        yield within_bounds(model, best)
    if model.controls.has_transfer:  # It has no effect on a state at the ambient value.
        ends = (within_bounds(model, side) for side in (np.inf, -np.inf))
        yield from filter(np.isfinite, ends)
    if global_any(model.spaces.comm, model.boundary.given):
        yield model.level
    else:
        yield within_bounds(model, next((c for c in _LEVELS if _loses_heat(model, c)), 1.0))
    yield from (1.0, 0.0)


def _loses_heat(model: Model, level: float) -> bool:
    """Tell whether a body at one level loses more than its sources give it, with no control."""
    y = np.full(model.spaces.owned, level)
    try:
        model.linearize(y)
    except InputError:
        return False
    equation = model.state_equation
    return global_sum(model.spaces.comm, multiply(equation.stiffness(), y) - equation.load) > 0
