"""What is said of a result besides its values: its estimated errors, and its steps."""

from collections.abc import Container
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wgocp.core.arrays import Array
from wgocp.estimates.estimate import Estimate, estimate
from wgocp.estimates.transient import estimate_in_time
from wgocp.fem.model import Model
from wgocp.fem.time_model import TimeModel
from wgocp.methods.interface import Result
from wgocp.methods.reporting import reported
from wgocp.methods.transient.overshoot import overshoot_of
from wgocp.methods.transient.schedule import Schedule
from wgocp.methods.transient.shorter_steps import replay, with_shorter_steps
from wgocp.methods.transient.within_steps import PARTS


class Steps(NamedTuple):
    """All steps of a problem in time, with the overshoot at their ends or within them."""

    times: Array
    schedule: Schedule
    overshoot: float


class Assessment(NamedTuple):
    """A result with what has been found of it.

    Attributes:
        result: In time, that of the last step, with the costs, forces and contact of all.
        estimate: The estimated errors, unless the solve has failed.
        steps: The time steps, if there are any.
    """

    result: Result
    estimate: Estimate | None
    steps: Steps | None = None


def assess(
    model: Model, result: Result, beta: float, prefix: str, known: Container[str], wanted: bool
) -> Assessment:
    """Assess a result. Collective.

    Args:
        model: Its model.
        result: The result.
        beta: Its value of `Model.beta`.
        prefix: That of PETSc's options.
        known: The warnings so far.
        wanted: Whether to estimate its errors.
    """
    wanted = wanted and result.failure is None
    if not isinstance(model, TimeModel):
        result = reported(model, result, result.state[None])
        return Assessment(result, estimate(model, result, beta) if wanted else None)

    schedule = Schedule.of(model, result, beta)
    trajectory = schedule.trajectory

    def replayed(parts: int) -> Array:
        equation = with_shorter_steps(model, schedule.trajectory, schedule.controls, parts, prefix)
        return replay(equation, schedule.controls, model.time.steps)

    errors = None
    if wanted:
        trajectory = replayed(2)
        errors = estimate_in_time(model, schedule, trajectory, beta)
    if model.problem.bounds.everywhere and result.failure is None:
        trajectory = replayed(PARTS)
    times = np.linspace(0, model.time.end, model.time.steps + 1)
    steps = Steps(times, schedule, overshoot_of(model, trajectory[:, 1]))
    last = schedule.last_step(model)
    found = [] if result.failure else [each for each in model.diagnose() if each not in known]
    return Assessment(replace(last, warnings=(*result.warnings, *found)), errors, steps)
