"""Mehrotra's predictor–corrector method, whose step count hardly depends on the problem.

Each step needs a new preconditioner, so this serves where active set steps make no headway. A
proximal term keeps the penalties within what double precision can factor. It is the same term as in
the augmented Lagrangian method, which takes over near the end to land on the bounds exactly.
"""

from collections.abc import Iterator

import numpy as np

from wgocp.solvers.linalg import Array, largest, total
from wgocp.solvers.newton import NewtonSystem, hardest_penalty
from wgocp.solvers.program import Iterate, Step

_MOST_STEPS = 50
_SIGNS = np.array([[-1.0], [1.0]])  # Arrays here have a row for the lower and the upper bounds.


def interior_point_steps(point: Iterate, newton: NewtonSystem, gap: float) -> Iterator[Step]:
    """Move `point` until the duality gap is this fraction of its energy. Collective."""
    program, comm = point.program, point.program.level.comm
    bounds = np.array([program.lower, program.upper])
    used = np.isfinite(bounds)
    used[:, program.unknowns] &= ~program.fixed
    count = total(comm, used)
    bounds = np.where(used, bounds, 0.0)

    def room() -> Array:
        return (_SIGNS * (bounds - program.values(point.x)))[used]

    def per_constraint(values: Array, signs: Array | float = 1.0) -> Array:
        spread = np.zeros(used.shape)
        spread[used] = values
        return (signs * spread).sum(axis=0)

    weights = np.broadcast_to(program.weights, used.shape)[used]
    slack = np.maximum(room(), 0) + np.broadcast_to(_typical_values(point), used.shape)[used]
    force = (abs(point.cost) + point.scale**2) / max(count, 1) / slack
    for _ in range(_MOST_STEPS if count else 0):
        stiffness = 1 / (slack / force + 1 / (hardest_penalty(point) * weights))
        infeasibility, mean, iterations = slack - room(), total(comm, slack * force) / count, 0
        excess = slack * force  # Over the products that the step aims at: first at zero.
        for is_predictor in (True, False):
            pull = stiffness * (infeasibility - excess / force)
            rhs = -point.gradient - program.forces(per_constraint(force + pull, _SIGNS))
            step, more, _ = newton.solve(per_constraint(stiffness), rhs)
            d_force = pull + stiffness * (_SIGNS * program.values(step))[used]
            d_slack = -(excess + slack * d_force) / force
            steepest = largest(comm, -np.concatenate([d_slack / slack, d_force / force]))
            length, iterations = 1 / max(1, steepest / 0.995), iterations + more
            if is_predictor:
                reached = total(comm, (slack + length * d_slack) * (force + length * d_force))
                excess = excess + d_slack * d_force - mean * (reached / count / mean) ** 3
        point.move(length * step)
        point.refresh()
        slack, force = slack + length * d_slack, force + length * d_force

        active = np.abs(d_slack) / slack > np.abs(d_force) / force  # The slack vanishes faster.
        point.multipliers = per_constraint(force * active, _SIGNS)
        sides = program.sides_of_forces(point.multipliers)
        changes, point.sides = int(total(comm, sides != point.sides)), sides
        residual = point.relative(np.sqrt(total(comm, slack * force)))
        yield Step(point.cost, max(residual, np.sqrt(gap)), changes, iterations)
        if residual**2 <= gap:
            return


def _typical_values(point: Iterate) -> Array:
    """Return for each constraint the mean size of the values of its kind: unknowns, or rows."""
    program, comm = point.program, point.program.level.comm
    kinds = np.split(program.values(point.x), [program.unknowns.stop])
    means = [total(comm, abs(kind)) / max(comm.allreduce(len(kind)), 1) for kind in kinds]
    return np.repeat([mean or 1.0 for mean in means], [len(kind) for kind in kinds])
