"""Mehrotra's predictor–corrector method, whose step count hardly depends on the problem.

Each step needs a new preconditioner, so this serves where active set steps make no headway. A
proximal term keeps the penalties within what double precision can factor. It is the same term as in
the augmented Lagrangian method, which takes over near the end to land on the bounds exactly.
"""

from collections.abc import Iterator

import numpy as np

from wgocp.core.arrays import Array, global_max, global_sum
from wgocp.optimize.newton import NewtonSystem, greatest_penalty
from wgocp.optimize.program import Iterate, Step

_MOST_STEPS = 50  # Over twice what it takes to converge.
_TO_BOUNDARY = 0.995  # The fraction of the way to a zero slack or multiplier that a step may go.
_SIGNS = np.array([[-1.0], [1.0]])  # Arrays here have a row for the lower and the upper bounds.


def interior_point_steps(point: Iterate, newton: NewtonSystem, gap: float) -> Iterator[Step]:
    """Move `point` until the duality gap is this fraction of its energy. Collective."""
    program, comm = point.program, point.program.level.comm
    bounds = np.array([program.lower, program.upper])
    used = np.isfinite(bounds)
    used[:, program.unknowns] &= ~program.fixed
    count = global_sum(comm, used)
    bounds = np.where(used, bounds, 0.0)

    def room() -> Array:
        return (_SIGNS * (bounds - program.apply(point.x)))[used]

    def per_constraint(values: Array, signs: Array | float = 1.0) -> Array:
        spread = np.zeros(used.shape)
        spread[used] = values
        return (signs * spread).sum(axis=0)

    weights = np.broadcast_to(program.weights, used.shape)[used]
    slack = np.maximum(room(), 0) + np.broadcast_to(_typical_values(point), used.shape)[used]
    force = (abs(point.cost) + point.scale**2) / max(count, 1) / slack
    for _ in range(_MOST_STEPS if count else 0):
        stiffness = 1 / (slack / force + 1 / (greatest_penalty(point) * weights))
        infeasibility, mean, iterations = slack - room(), global_sum(comm, slack * force) / count, 0
        excess = slack * force  # Over the products that the step aims at: first at zero.
        for is_predictor in (True, False):
            pull = stiffness * (infeasibility - excess / force)
            rhs = -point.gradient - program.apply_transpose(per_constraint(force + pull, _SIGNS))
            step, more, _ = newton.solve(per_constraint(stiffness), rhs)
            d_force = pull + stiffness * (_SIGNS * program.apply(step))[used]
            d_slack = -(excess + slack * d_force) / force
            steepest = global_max(comm, -np.concatenate([d_slack / slack, d_force / force]))
            length, iterations = 1 / max(1, steepest / _TO_BOUNDARY), iterations + more
            if is_predictor:
                reached = global_sum(comm, (slack + length * d_slack) * (force + length * d_force))
                excess = excess + d_slack * d_force - mean * (reached / count / mean) ** 3
        point.move(length * step)
        point.refresh()
        slack, force = slack + length * d_slack, force + length * d_force

        active = np.abs(d_slack) / slack > np.abs(d_force) / force  # The slack vanishes faster.
        point.multipliers = per_constraint(force * active, _SIGNS)
        active_set = program.active_set_of(point.multipliers)
        changes, point.active_set = (
            int(global_sum(comm, active_set != point.active_set)),
            active_set,
        )
        residual = point.relative(np.sqrt(global_sum(comm, slack * force)))
        yield Step(point.cost, max(residual, np.sqrt(gap)), changes, iterations)
        if residual**2 <= gap:
            return


def _typical_values(point: Iterate) -> Array:
    """Return for each constraint the mean size of the values of its kind: unknowns, or rows."""
    program, comm = point.program, point.program.level.comm
    kinds = np.split(program.apply(point.x), [program.unknowns.stop])
    means = [global_sum(comm, abs(kind)) / max(comm.allreduce(len(kind)), 1) for kind in kinds]
    return np.repeat([mean or 1.0 for mean in means], [len(kind) for kind in kinds])
