"""A primal–dual active set method for bounds on the unknowns.

Each step holds a guess of the active set on its bounds and solves for the rest, roughly while the
guess still changes. For a fourth-order operator the edge of the contact set moves by one layer of
vertices a step, so those moves are made on a thin patch around it, where steps are cheap.

The method is that of Hintermüller, Ito and Kunisch, The primal-dual active set strategy as a
semismooth Newton method (2002).
"""

import zlib
from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np

from wgocp.core.arrays import Mask, dot, global_sum
from wgocp.linalg.krylov import LinearSystem
from wgocp.optimize.boxes import ActiveSet
from wgocp.optimize.program import Step
from wgocp.optimize.state_only.lagrangian import lagrangian_steps
from wgocp.optimize.state_only.program import Point
from wgocp.optimize.state_only.subproblems import patch_problem
from wgocp.optimize.tuning import StateOnlyTuning


def active_set_steps(
    point: Point,
    system: LinearSystem,
    tolerance: float,
    tuning: StateOnlyTuning,
    solve_inexactly: Callable[[Point], None] | None = None,
) -> Iterator[Step]:
    """Move `point` toward the solution for as long as steps are drawn. Collective.

    The matrix is no M-matrix, so the method can cycle. It then hands over to the augmented
    Lagrangian method, which always converges.

    Args:
        point: The iterate.
        system: The solver for the steps.
        tolerance: A residual within this is reported only once `kkt_residual` confirms it.
        tuning: For the steps.
        solve_inexactly: Solves a small programme in place. Without it there are no patches.
    """
    program = point.program
    comm = program.level.comm
    watchdog = Watchdog(comm, tuning)
    rtol = tuning.first_rtol
    while not watchdog.gave_up:
        point.move_to(program.bounds_at(point.active_set, point.x))
        system.fix_unknowns(program.level, point.active_set != 0)
        step, iterations, error = system.solve(-point.gradient, rtol, tolerance * point.scale / 2)
        point.move(step)
        allowed = tuning.first_rtol * point.scale
        if error > allowed > 0:  # Stiff terms can make the first error far larger.
            step, more, error = system.solve(-point.gradient, tuning.final_rtol, allowed)
            point.move(step)
            iterations += more

        reached = program.reached_bounds(point.x)
        active_set = np.where(point.active_set == 0, reached, _binding(point))
        changed = active_set != point.active_set
        changes = int(global_sum(comm, changed))
        point.active_set = active_set
        # A newly active unknown is off by its violation, and a released one by its Jacobi step.
        slack = np.where(active_set, point.x - program.bounds_at(active_set, point.x), 0.0)
        slack = np.where(active_set, slack, point.gradient / program.weights) * changed
        residual = point.relative(error + np.sqrt(dot(comm, program.weights, slack**2)))
        if residual <= tolerance or point.scale == 0:
            residual = kkt_residual(point, system)
        yield Step(point.cost, residual, changes, iterations)

        if changes and solve_inexactly is not None:
            patch = program.level.around(changed)
            _correct_on_patch(point, patch, tuning.max_patch, solve_inexactly)
        watchdog.see(point.active_set, changes)
        if changes == 0:
            rtol = tuning.final_rtol
        else:
            rtol = tuning.stalled_rtol if watchdog.stalled else tuning.changing_rtol
    yield from lagrangian_steps(point, system, tolerance, tuning, try_full_steps=False)


def kkt_residual(point: Point, system: LinearSystem) -> float:
    """Put a point within its bounds, and return the residual of the optimality conditions there.

    That is the estimated distance, in the energy norm, to the minimiser with the binding unknowns
    held: those on a bound whose multiplier has the right sign. It is relative to `point.scale`.
    """
    program = point.program
    point.x = np.clip(point.x, program.lower, program.upper)
    point.refresh()
    point.active_set = program.reached_bounds(point.x)
    point.active_set = _binding(point)
    point.multipliers = np.where(point.active_set, -point.gradient, 0.0)
    system.fix_unknowns(program.level, point.active_set != 0)
    return point.relative(system.error(point.gradient + point.multipliers))


def _binding(point: Point) -> ActiveSet:
    """Return the active set without the constraints whose multiplier has the wrong sign."""
    return point.active_set * ((point.active_set * point.gradient <= 0) | point.program.fixed)


def _correct_on_patch(
    point: Point, patch: Mask, max_share: float, solve_inexactly: Callable[[Point], None]
) -> None:
    """Minimise over the unknowns of a patch with all others held, unless the patch is too large."""
    comm = point.program.level.comm
    if not 0 < global_sum(comm, patch) <= max_share * comm.allreduce(len(patch)):
        return
    correction = patch_problem(point, patch)
    solve_inexactly(correction)
    x = point.x.copy()
    point.active_set = point.active_set.copy()
    x[patch] += correction.x
    point.active_set[patch] = correction.active_set
    point.move_to(point.program.bounds_at(point.active_set, x))


class Watchdog:
    """Detects stalls and cycles in a sequence of active sets.

    Attributes:
        stalled: Whether the number of changes has gone some steps without a new low.
        gave_up: Whether it has gone far longer, or a set has come back since the stall.
    """

    def __init__(self, comm: MPI.Comm, tuning: StateOnlyTuning) -> None:
        self._comm = comm
        self._tuning = tuning
        self._fewest = float("inf")
        self._since = 0
        self._seen: set[int] = set()
        self.stalled = self.gave_up = False

    def see(self, active_set: ActiveSet, changes: int) -> None:
        """Take note of the next active set, and of how it differs from the last. Collective."""
        if changes == 0:
            return
        self._since = 0 if changes < self._fewest else self._since + 1
        self._fewest = min(changes, self._fewest)
        self.stalled = self.stalled or self._since >= self._tuning.stall_steps
        if self.stalled:
            digest = self._comm.allreduce(zlib.crc32(active_set.tobytes()))
            self.gave_up = digest in self._seen or self._since >= self._tuning.give_up_steps
            self._seen.add(digest)
