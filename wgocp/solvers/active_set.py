"""A primal–dual active set method for bounds on the unknowns.

Each step holds a guess of the active set on its bounds and solves for the rest, roughly while the
guess still changes. For a fourth-order operator the edge of the contact set moves by one layer of
vertices a step, so those moves are made on a thin patch around it, where steps are cheap.
"""

from collections.abc import Callable, Iterator

import numpy as np

from wgocp.solvers.lagrangian import lagrangian_steps
from wgocp.solvers.linalg import Mask, dot, total
from wgocp.solvers.linear import RIGID, LinearSystem
from wgocp.solvers.program import Iterate, Sides, Step
from wgocp.solvers.subproblems import patch_problem
from wgocp.solvers.watchdog import Watchdog

_FIRST = 0.03  # The reduction of the error in the first step, and the most that any step leaves.
_ROUGH = 0.1  # Its reduction in later steps, while the active set changes.
_LARGEST_PATCH = 0.3  # As a fraction of the unknowns.


def active_set_steps(
    point: Iterate,
    system: LinearSystem,
    tolerance: float,
    settle: Callable[[Iterate], None] | None = None,
) -> Iterator[Step]:
    """Move `point` toward the solution for as long as steps are drawn. Collective.

    The matrix is no M-matrix, so the method can cycle. It then hands over to the augmented
    Lagrangian method, which always converges.

    Args:
        point: The iterate.
        system: The solver for the steps.
        tolerance: A step reports a residual within this only after `check` has confirmed it.
        settle: Solves a small programme roughly, in place. Without it there are no patches.
    """
    program, comm = point.program, point.program.level.comm
    watchdog, rtol = Watchdog(comm), _FIRST
    while not watchdog.gave_up:
        point.move_to(program.bounds_at(point.sides, point.x))
        _hold(point, system)
        step, iterations, error = system.solve(-point.gradient, rtol, tolerance * point.scale / 2)
        point.move(step)
        if error > _FIRST * point.scale > 0:  # Stiff terms can make the first error far larger.
            step, more, error = system.solve(-point.gradient, 1e-10, _FIRST * point.scale)
            point.move(step)
            iterations += more

        sides = np.where(point.sides == 0, program.sides(point.x), _binding(point))
        changed = sides != point.sides
        changes, point.sides = int(total(comm, changed)), sides
        slack = np.where(sides, point.x - program.bounds_at(sides, point.x), 0.0)
        slack = np.where(sides, slack, point.gradient / program.weights) * changed
        residual = point.relative(error + np.sqrt(dot(comm, program.weights, slack**2)))
        if residual <= tolerance or point.scale == 0:
            residual = check(point, system)
        yield Step(point.cost, residual, changes, iterations)

        if changes and settle is not None:
            _settle_patch(point, program.level.around(changed), settle)
        watchdog.see(point.sides, changes)
        rtol = 1e-10 if changes == 0 else 1e-4 if watchdog.stalled else _ROUGH
    yield from lagrangian_steps(point, system, tolerance, try_full_steps=False)


def check(point: Iterate, system: LinearSystem) -> float:
    """Put a point within its bounds, and return the residual of the optimality conditions there.

    That is the estimated distance, in the energy norm, to the minimiser with the binding unknowns
    held: those on a bound whose multiplier has the right sign. It is relative to `point.scale`.
    """
    program = point.program
    point.x = np.clip(point.x, program.lower, program.upper)
    point.refresh()
    point.sides = program.sides(point.x)
    point.sides = _binding(point)
    point.multipliers = np.where(point.sides, -point.gradient, 0.0)
    _hold(point, system)
    return point.relative(system.error(point.gradient + point.multipliers))


def _binding(point: Iterate) -> Sides:
    """Return the iterate's sides, less those where the objective falls away from the bound."""
    return point.sides * ((point.sides * point.gradient <= 0) | point.program.fixed)


def _hold(point: Iterate, system: LinearSystem) -> None:
    level = point.program.level
    system.hold(level, RIGID * level.diagonal * (point.sides != 0))


def _settle_patch(point: Iterate, patch: Mask, settle: Callable[[Iterate], None]) -> None:
    comm = point.program.level.comm
    if not 0 < total(comm, patch) <= _LARGEST_PATCH * comm.allreduce(len(patch)):
        return
    correction = patch_problem(point, patch)
    settle(correction)
    x, point.sides = point.x.copy(), point.sides.copy()
    x[patch] += correction.x
    point.sides[patch] = correction.sides
    point.move_to(point.program.bounds_at(point.sides, x))
