"""An augmented Lagrangian method, for bounds on rows as well as on unknowns.

For given multipliers μ, the objective plus ½ γ Σ w dist(z + μ/(γw), bounds)² of the constrained
values z is convex and piecewise quadratic. Newton steps minimise it, and then μ is updated. The
bounds are met in the limit for any γ > 0, which sets only the speed. Steps are full while they
make progress. After that they follow an exact line search, with which the method always converges.
"""

from collections.abc import Iterator

from mpi4py import MPI  # noqa: F401

import numpy as np
import scipy.optimize

from wgocp.errors import InfeasibleError
from wgocp.solvers.level import Level
from wgocp.solvers.linalg import Array, add, dot, gram, largest, total
from wgocp.solvers.linear import RIGID, LinearSystem
from wgocp.solvers.program import Iterate, Program, Step
from wgocp.solvers.watchdog import Watchdog

_BOLD, _CAUTIOUS, _HARDEST = 1e4, 1.0, 1e10  # Values of γ.
_OUT_OF_REACH = 1e3


def lagrangian_steps(
    point: Iterate, system: LinearSystem, tolerance: float, cautious: bool = False
) -> Iterator[Step]:
    """Move `point` toward the solution for as long as steps are drawn. Collective.

    Args:
        point: The iterate.
        system: The solver for the steps.
        tolerance: A step reports a residual within this only after it has been confirmed.
        cautious: Whether to search along every step from the start.

    Raises:
        InfeasibleError: If the bounds cannot all hold.
    """
    program, comm = point.program, point.program.level.comm
    newton, watchdog, progress = _Newton(program, system), Watchdog(comm), _Progress(point)
    gamma = _CAUTIOUS if cautious else _BOLD
    point.move_to(np.where(program.fixed, program.upper[program.unknowns], point.x))
    point.multipliers = np.zeros(len(point.sides))
    while True:
        penalty, values = gamma * program.weights, program.values(point.x)
        shifted = values + point.multipliers / penalty
        if cautious:
            point.sides = program.sides(shifted)
        # Forces come from distances to the bounds, whose digits adding a step to x would lose.
        room = (program.lower - shifted, program.upper - shifted)
        forces = -penalty * np.where(point.sides > 0, room[1], np.where(point.sides, room[0], 0.0))
        newton.hold(penalty * (point.sides != 0))
        step, iterations, error = system.solve(-point.gradient - program.forces(forces), 1e-4)
        change = program.values(step)
        length = _line_search(point, step, change, room, penalty) if cautious else 1.0
        point.move(length * step)

        updated = penalty * _excess(length * change, room)
        sides = np.where(program.lower == program.upper, 1, np.sign(updated)).astype(np.int8)
        changes = int(total(comm, sides != point.sides))
        unbalanced = updated - (forces + penalty * change * (point.sides != 0))
        error += np.sqrt(dot(comm, unbalanced, unbalanced / penalty))
        violation = (updated - point.multipliers) / penalty
        distance = np.sqrt(dot(comm, program.weights, violation**2))
        point.sides = sides
        residual = point.relative(error + distance)

        if error <= max(0.1 * np.sqrt(gamma) * distance, tolerance * point.scale):
            point.multipliers, watchdog = updated, Watchdog(comm)
            point.refresh()
            if progress.is_slow(distance, gamma, tolerance):
                gamma = min(10 * gamma, _HARDEST)
        if residual <= tolerance:
            residual = _check(point, system)
        yield Step(point.cost, residual, changes, iterations)

        watchdog.see(sides, changes)
        if watchdog.stalled and not cautious:
            cautious, gamma = True, _CAUTIOUS
            point.multipliers = np.zeros(len(sides))


class _Newton:
    """Keeps a linear system at the Hessian plus the penalty on the active constraints."""

    def __init__(self, program: Program, system: LinearSystem) -> None:
        self._program, self._system, self._level = program, system, program.level
        self._on_rows: Array | None = None
        if program.rows is not None and program.row_weights is not None:
            # One matrix with room for every row, so that a factorisation keeps its symbolic part.
            self._matrix = gram(program.rows, program.row_weights)
            add(self._matrix, program.level.plain(), within_pattern=False)

    def hold(self, penalty: Array) -> None:
        program, base = self._program, self._program.level
        on_unknowns, on_rows = np.split(penalty, [program.unknowns.stop])
        if program.rows is not None and (
            self._on_rows is None or total(base.comm, on_rows != self._on_rows)
        ):
            self._matrix.zeroEntries()
            add(self._matrix, base.plain())
            add(self._matrix, gram(program.rows, on_rows))
            self._level = Level(base.comm, self._matrix, base.prolongations, base.stiffness)
            self._level.stiffness = base.stiffness + (self._level.diagonal / base.diagonal - 1)
            self._on_rows = on_rows
        rigid = RIGID * self._level.diagonal
        self._system.hold(self._level, np.where(program.fixed, rigid, on_unknowns))


class _Progress:
    """Follows the violation of the bounds from one update of the multipliers to the next."""

    def __init__(self, point: Iterate) -> None:
        self._point, self._x = point, point.x
        self._distance, self._signs = np.inf, 0

    def is_slow(self, distance: float, gamma: float, tolerance: float) -> bool:
        """Tell whether the violation fell less than tenfold, and raise if it never will.

        The change in the multipliers is a Farkas certificate in the limit: by Cauchy–Schwarz, every
        feasible point is at least γ distance² / |change in x| away, in the energy norm.
        """
        point, level = self._point, self._point.program.level
        step = point.x - self._x
        moved = np.sqrt(abs(dot(level.comm, step, level.multiply(step))))
        open_ = point.relative(distance) > 100 * tolerance and distance > 0.9 * self._distance
        certified = gamma * distance**2 > _OUT_OF_REACH * point.scale * moved
        self._signs = self._signs + 1 if open_ and certified else 0
        if self._signs == 3:
            raise InfeasibleError(
                "The problem is infeasible: no state meets the bounds on the state, the bounds on "
                "the control and the boundary conditions together."
            )
        slow = distance > 0.1 * self._distance and point.relative(distance) > tolerance
        self._x, self._distance = point.x, distance
        return slow


def _excess(change: Array, room: tuple[Array, Array]) -> Array:
    """Return how far a change in each value passes the room that its bounds leave."""
    return change - np.clip(change, *room)


def _line_search(
    point: Iterate, step: Array, change: Array, room: tuple[Array, Array], penalty: Array
) -> float:
    """Return the fraction of a step that minimises the augmented Lagrangian."""
    level = point.program.level
    start = dot(level.comm, step, point.gradient)
    curvature = dot(level.comm, step, level.multiply(step))

    def slope(length: float) -> float:
        forces = penalty * _excess(length * change, room)
        return start + length * curvature + dot(level.comm, change, forces)

    if slope(1) <= 0 or slope(0) >= 0:  # Only rounding makes a Newton step point uphill.
        return 1.0
    return scipy.optimize.brentq(slope, 0, 1, xtol=1e-14, rtol=1e-8, disp=False)


def _check(point: Iterate, system: LinearSystem) -> float:
    """Put the active unknowns on their bounds, and return the residual of the conditions there.

    The multipliers have the right signs by construction. What remains is stationarity, in the
    energy norm, and the greatest violation by a row, relative to the greatest row.
    """
    program, comm = point.program, point.program.level.comm
    unknowns = program.unknowns
    point.x = program.bounds_at(point.sides, program.values(point.x))[unknowns]
    point.x = np.clip(point.x, program.lower[unknowns], program.upper[unknowns])
    point.refresh()
    forces = point.gradient + program.forces(point.multipliers)
    point.multipliers[unknowns] -= forces * program.fixed
    residual = point.relative(system.error(forces * ~program.fixed))
    if program.rows is None or program.row_weights is None:
        return residual
    values = program.values(point.x)
    violation = values - program.bounds_at(
        point.sides, np.clip(values, program.lower, program.upper)
    )
    typical = point.scale / np.sqrt(total(comm, program.row_weights))
    size = max(largest(comm, abs(values[unknowns.stop :])), typical)
    return max(residual, largest(comm, abs(violation)) / size if size else 0.0)
