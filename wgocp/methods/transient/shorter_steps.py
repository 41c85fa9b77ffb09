"""The equation of a result with shorter steps, to apply its controls to again."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from wgocp.core.arrays import Array
from wgocp.core.errors import ConvergenceError, InputError
from wgocp.core.sdirk import stages_between
from wgocp.dynamics.marching import march
from wgocp.dynamics.stages import assemble_stages
from wgocp.fem.time_model import TimeModel
from wgocp.methods.transient.memory import SMALL_MODEL, allowance
from wgocp.methods.undershoot import Effects
from wgocp.optimize.sweeps import SteppedEquation

_FACTORS = 16  # Each stage is solved only once or twice, so it pays to factor just a few of them.


def with_shorter_steps(
    model: TimeModel, trajectory: Array, u: Array, parts: int, prefix: str
) -> SteppedEquation:
    """Return the equation in which each step is cut into equal parts. Collective.

    A nonlinear one is linearised at the trajectory of some controls, which leaves the square of
    the difference. That is not small beside a latent heat, so then it is marched first.
    """
    prefix = f"{prefix}state_"
    factors = min(allowance(model, SMALL_MODEL).factors, _FACTORS)
    base = None
    if model.nonlinearity is not None:
        u = u.reshape(len(trajectory), u.size // len(trajectory))
        stages = stages_between(np.vstack([model.initial, trajectory[:, 1]]), parts)
        if not model.storage.is_linear:
            with suppress(ConvergenceError, InputError):
                stages = march(model, u, stages, prefix, factors > 0, parts)
        base = stages, u
    sweeps, loads = assemble_stages(model, base, factors, prefix, parts)
    mass = sweeps.steps[0][0].history  # It will do, as no optimiser sees this equation.
    return SteppedEquation(sweeps, model.initial, loads, mass)


def effects_of(equation: SteppedEquation) -> Effects:
    """Return those at the ends of an equation's steps, to controls of these or of longer steps."""

    def at_ends(solve: Callable[[Array], Array], u: Array) -> Array:
        return solve(_held(equation, u)).reshape(equation.shape)[:, 1]

    return Effects(partial(at_ends, equation.effect), partial(at_ends, equation.state_of))


def replay(equation: SteppedEquation, u: Array, steps: int) -> Array:
    """Return the trajectory in such an equation, given the controls of the longer steps."""
    by_step = u.reshape(steps, u.size // steps)
    return equation.simulate(_held(equation, by_step)).reshape(equation.shape)


def _held(equation: SteppedEquation, u: Array) -> Array:
    """Return the controls of an equation's steps, given a row for each of some longer steps."""
    return u.repeat(equation.steps // len(u), axis=0).ravel()
