"""The numbers of Alexander's two-stage SDIRK scheme, and the state that it gives within a step.

The scheme is from Alexander, Diagonally implicit Runge–Kutta methods for stiff O.D.E.'s (1977).
"""

import numpy as np
import numpy.typing as npt

from wgocp.core.arrays import Array

GAMMA = 1 - np.sqrt(0.5)
"""The share of a step after which the first stage lies. The second is the step's end."""

REACH = (1 - GAMMA) / GAMMA
"""How far the second stage extrapolates the first."""

STAGE_SHARES = np.array([GAMMA, 1.0])
STAGE_WEIGHTS = np.array([1 - GAMMA, GAMMA])


def stage_basis(shares: npt.ArrayLike) -> Array:
    """Return the factors of the two stages in the state after some shares of a step.

    That is the line through both. It is of second order where the state is smooth, and it jumps
    with a part of the state that follows its control at once. The last axis is that of the stages.
    """
    late = (np.asarray(shares) - GAMMA) / (1 - GAMMA)
    return np.stack([1 - late, late], axis=-1)


def gains_of(stages: Array) -> Array:
    """Return Y − Z for both stages of each step, of something that is zero before the first.

    Over γ Δt, that is its rate as the scheme has it.
    """
    before = np.concatenate([np.zeros_like(stages[:1, 1]), stages[:-1, 1]])
    middle = stages[:, 0] - before
    return np.stack([middle, stages[:, 1] - before - REACH * middle], axis=1)


def gains_transposed(forces: Array) -> Array:
    """Apply the transpose of `gains_of`."""
    on_middle = forces[:, 0] - REACH * forces[:, 1]
    on_end = forces[:, 1].copy()
    on_end[:-1] -= (on_middle + forces[:, 1])[1:]
    return np.stack([on_middle, on_end], axis=1)


def stages_between(states: Array, parts: int) -> Array:
    """Interpolate states at the ends of some steps to the stages of their equal parts."""
    shares = (np.arange(parts)[:, None] + STAGE_SHARES) / parts
    stages = np.einsum("ps,ni->npsi", shares, np.diff(states, axis=0)) + states[:-1, None, None]
    return stages.reshape(parts * (len(states) - 1), 2, states.shape[1])
