"""What the data of a `FormProblem` do between the stages. All is collective.

As for a `ControlProblem`, the cost is integrated along the line through the stages of each step,
and the first stage gains what the two would miss of the loads. Both rules follow the data's jumps
and pulses, which are seen in a few sums with erratic weights.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import scipy.sparse

from wgocp.core.arrays import Array
from wgocp.core.quadrature import Signals, step_rules, worst_sampling
from wgocp.core.sdirk import STAGE_SHARES, STAGE_WEIGHTS, stage_basis
from wgocp.problem.time import Time
from wgocp.variational.fields import FormFields
from wgocp.variational.quantities import OfForm
from wgocp.variational.stages import Timetable

_MOST_MISSED = 0.05  # Of how F varies, the part that the stages may miss without a warning.
_WAVES = 1e3 * np.sqrt([2, 3, 5])

type Signal = Callable[[float], Array]
"""Maps a time to this rank's share of a few sums."""


class Readings(NamedTuple):
    """The frames at which the cost is read: those within the steps, and then those of some stages.

    Attributes:
        mix: The factor of each stage's frame in each.
        times: The time of each.
        weights: Its weight in the integral over the time.
        stages: Its stage, or −1 if it is within a step.
    """

    mix: scipy.sparse.csr_array
    times: Array
    weights: Array
    stages: npt.NDArray


def waves(places: Array) -> Array:
    """Return a few erratic weights for each of some numbers from 0 to 1."""
    return np.cos(places[:, None] * _WAVES)


def readings(
    fields: FormFields, timetable: Timetable, signals: Sequence[Signal], instants: npt.NDArray
) -> tuple[Readings, list[str]]:
    """Return those for a cost with some signals and terms at some stages, and any warning."""
    time = timetable.time
    if time is None:
        mix = scipy.sparse.csr_array(np.ones((1, 1)))
        return Readings(mix, np.zeros(1), np.ones(1), np.array([-1])), []
    found = step_rules(_joined(fields, signals), time.end, time.steps)
    rules = [found.rule(step) for step in range(time.steps)]
    steps = np.repeat(np.arange(time.steps), [len(rule.shares) for rule in rules])
    shares = np.concatenate([rule.shares for rule in rules])
    weights = time.step * np.concatenate([rule.weights for rule in rules])
    rows = np.append(np.arange(len(steps)).repeat(2), len(steps) + np.arange(len(instants)))
    columns = np.append(2 * steps[:, None] + [1, 2], instants)
    factors = np.append(stage_basis(shares), np.ones(len(instants)))
    mix = scipy.sparse.csr_array((factors, (rows, columns)), (rows[-1] + 1, len(timetable.times)))
    times = np.append((steps + shares) * time.step, timetable.times[instants])
    stages = np.append(np.full(len(steps), -1), instants)
    warnings = [_too_fast("The cost", time, found.unresolved[0])] if found.unresolved else []
    return Readings(mix, times, np.pad(weights, (0, len(instants))), stages), warnings


def form_signal(fields: FormFields, form: OfForm, frame: Array) -> Signal:
    """Return that of a functional or a residual, at a frame."""
    weights = waves(fields.supports[1])

    def signal(time: float) -> Array:
        fields.load(frame, time)
        values = form.values()
        if form.is_functional:
            return values + (form.slope() @ (weights * abs(frame)[:, None]))[0]
        return values @ weights[fields.places[0]]

    return signal


def missed_loads(
    fields: FormFields, timetable: Timetable, residual: OfForm, frame: Array
) -> tuple[dict[int, Array], list[str]]:
    """Return what some stages have to add to a residual that holds the clock, and any warning.

    If the clock stands in a factor of the state or of a control, all is read at the stages alone.
    """
    time = timetable.time
    assert time is not None
    signals = _joined(fields, [form_signal(fields, residual, frame)])
    if residual.is_timed:
        missed, step, _ = worst_sampling(signals, time.end, time.steps, STAGE_SHARES, STAGE_WEIGHTS)
        return {}, [_too_fast("F", time, step)] if missed > _MOST_MISSED else []
    rules = step_rules(signals, time.end, time.steps)
    loads = {}
    for step in rules.ends:
        rule = rules.rule(step)
        first = 2 * step + 1
        instants = np.append((step + rule.shares) * time.step, timetable.times[first : first + 2])
        loads[first] = np.zeros(fields.places[0].stop)
        for t, weight in zip(instants, np.append(rule.weights, -STAGE_WEIGHTS), strict=True):
            fields.load(frame, t)
            loads[first] += weight / STAGE_WEIGHTS[0] * residual.values()
    return loads, [_too_fast("F", time, rules.unresolved[0])] if rules.unresolved else []


def _joined(fields: FormFields, signals: Sequence[Signal]) -> Signals:
    def read(times: Array) -> Array:
        shares = np.array([[np.zeros(len(_WAVES)), *(each(t) for each in signals)] for t in times])
        return np.nan_to_num(fields.comm.allreduce(shares), posinf=0, neginf=0)

    return read


def _too_fast(name: str, time: Time, step: int) -> str:
    return (
        f"{name} varies too fast for the time steps, most between the times {time.instant(step):g} "
        f"and {time.instant(step + 1):g}. Take more steps, and let one end at each jump."
    )
