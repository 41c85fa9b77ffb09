"""The errors of a result in time, which come from the mesh and from the steps.

For the mesh, a few steps stand for all. Each is a steady problem with the inertia of the state and
of the adjoint as further loads, and so has the steady estimates. For the steps, the controls are
applied again with steps of half the length, which shows three quarters of an error of second order.

Source of that extrapolation: Richardson and Gaunt, "The deferred approach to the limit", 1927.
"""

import math
from dataclasses import replace

import numpy as np

from wgocp.core.arrays import Array, dot, global_sum, ratio
from wgocp.estimates.estimate import Estimate, estimate
from wgocp.estimates.sizes import Variation, variation_of
from wgocp.fem.time_model import TimeModel
from wgocp.linalg.matrices import multiply
from wgocp.methods.transient.objective import tracking_costs
from wgocp.methods.transient.schedule import Schedule
from wgocp.problem.controls import KINDS

_SAMPLED_STEPS = 5  # The steps that stand for all, and the most tracked instants besides.
_RICHARDSON = 4 / 3  # The error of a second-order scheme, over its change when the step is halved.
_LINE_VARIANCE = 1 / 12  # The mean square of a line about its mean, over that of its rise.


def estimate_in_time(model: TimeModel, schedule: Schedule, halved: Array, beta: float) -> Estimate:
    """Estimate the errors, given the stages that the controls give in half steps. Collective.

    The indicators are those of the mesh alone.
    """
    variation = variation_of(model, schedule.states)
    of_steps = _of_steps(model, schedule, halved, beta, variation)
    of_mesh = _of_mesh(model, schedule, beta, variation)
    errors = {name: math.hypot(of_steps[name], of_mesh.errors[name]) for name in of_steps}
    errors["cost"] = float(of_steps["cost"] + of_mesh.errors["cost"])
    return of_mesh._replace(errors=errors, of_steps=(of_steps["state"], of_steps["control"]))


def _of_steps(
    model: TimeModel, schedule: Schedule, stages: Array, beta: float, variation: Variation
) -> dict[str, float]:
    """Return the relative errors that the time steps cause, by Richardson extrapolation."""
    comm = model.spaces.comm
    states = schedule.states
    halved = np.vstack([model.initial, stages[:, 1]])
    masses = model.spaces.share_out(model.spaces.volumes)

    drift = _RICHARDSON * (halved[::2] - states)
    bulge = halved[1::2] - (halved[:-1:2] + halved[2::2]) / 2
    of_state = global_sum(comm, drift**2 @ masses) / global_sum(comm, masses)
    of_state /= model.time.steps * variation.deviation**2

    # A control that is constant in each step misses the slope of the best one.
    u = schedule.controls
    jumps = np.diff(u, axis=0)
    sizes = _control_sizes(model, u, variation)
    of_kinds = []
    for kind in KINDS:
        measures = np.concatenate(
            [each.measures * (each.control.kind == kind) for each in model.controls.actuators]
        )
        missed = _LINE_VARIANCE * global_sum(comm, jumps**2 @ measures)
        missed = missed * len(u) / max(len(jumps), 1)
        of_kinds.append(ratio(missed, global_sum(comm, sizes @ measures) + missed))

    time = model.time
    finer = tracking_costs(model, stages)
    change = sum(cost - schedule.result.costs[name] for name, cost in finer.items())
    forces = schedule.multipliers.ravel()
    of_cost = abs(_RICHARDSON * change - dot(comm, forces, drift[1:].ravel()))
    of_cost += dot(comm, abs(forces), abs(bulge).ravel()) * 2 / 3
    hessian = model.controls.hessian(beta)
    jump_energy = global_sum(comm, jumps * multiply(hessian, jumps))
    of_cost += _LINE_VARIANCE * time.step * jump_energy / 2
    cost = abs(sum(schedule.result.costs.values()))
    return {
        "state": math.sqrt(of_state),
        "control": math.sqrt(max(of_kinds)),
        "cost": ratio(of_cost, cost),
    }


def _control_sizes(model: TimeModel, u: Array, variation: Variation) -> Array:
    """Return the square that counts as the size of each unknown, in each step."""
    actuators = model.controls.actuators
    return np.hstack([variation.control_squares(each, u[:, each.unknowns]) for each in actuators])


def _of_mesh(model: TimeModel, schedule: Schedule, beta: float, variation: Variation) -> Estimate:
    """Combine the steady estimates of some steps, each by its share in the norms and the cost."""
    comm = model.spaces.comm
    steps = model.time.steps
    counts = sum(model.instants.values(), np.zeros(steps + 1))
    special = set(np.flatnonzero(counts).tolist()[-_SAMPLED_STEPS:]) - {0}
    others = [n for n in range(steps) if n + 1 not in special]
    runs = [run for run in np.array_split(others, _SAMPLED_STEPS) if len(run)]
    groups = [*runs, *(np.array([n - 1]) for n in sorted(special))]
    of_controls = _control_sizes(model, schedule.controls, variation)
    sizes = np.zeros((2, 1))
    squares = np.zeros((2, 2, model.spaces.owned_cells))
    cost_error = unseen_cost = 0.0
    for group in groups:
        found, rate = _of_one_step(model, schedule, int(group[len(group) // 2]), beta, variation)
        of_control = global_sum(comm, of_controls[group] @ model.controls.measures)
        own = np.array([[len(group)], [of_control]])
        sizes += own
        squares += np.multiply(own, [found.indicators, found.unseen])
        cost_error += found.errors["cost"] * rate * len(group) * model.time.step
        unseen_cost += found.unseen_cost * len(group) / steps
    indicators, unseen = squares / np.where(sizes, sizes, 1.0)
    state, control = (math.sqrt(global_sum(comm, each)) for each in indicators)
    cost = ratio(cost_error, abs(sum(schedule.result.costs.values())))
    errors = {"state": state, "control": control, "cost": cost}
    return Estimate(errors, indicators, np.inf, unseen, unseen_cost)


def _of_one_step(
    model: TimeModel, schedule: Schedule, n: int, beta: float, variation: Variation
) -> tuple[Estimate, float]:
    """Return the steady estimate at the end of a step, and the rate of the cost there."""
    spaces = model.spaces
    step = model.time.step
    result = schedule.at(n, step)
    model.move_to_step(n, result.state, result.control)
    costs = {"control": model.controls.cost(result.control, beta)[0]}
    whole = model.tracked
    tracked = whole | {
        name: each.in_step(n, each.fitted(model.initial, schedule.trajectory), result.state)
        for name, each in model.readings.items()
    }
    factors = dict.fromkeys(tracked, 1.0) | {k: v[n + 1] / step for k, v in model.instants.items()}
    for name, each in tracked.items():
        costs[name] = factors[name] * each.value(result.state)
    capacity = model.storage.capacity(result.state)
    of_adjoint = capacity * spaces.at_rule(schedule.adjoint_rate(n, step))
    inertia = [-schedule.storing(model, n).T, of_adjoint.T]
    model.tracked = {name: each.weighted(spaces, factors[name]) for name, each in tracked.items()}
    try:
        found = estimate(model, replace(result, costs=costs), beta, inertia, variation)
        return found, sum(costs.values())
    finally:
        model.tracked = whole
