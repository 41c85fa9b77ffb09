"""An augmented Lagrangian method, for bounds on rows as well as on unknowns.

For given multipliers μ, the objective plus ½ γ Σ w dist(z + μ/(γw), bounds)² of the constrained
values z is convex and piecewise quadratic. Newton steps minimise it, and then μ is updated. The
bounds are met in the limit for any γ > 0, which sets only the speed.

This is the scheme of Hermans, Themelis and Patrinos, QPALM: a proximal augmented Lagrangian method
for nonconvex quadratic programs (2022), without its proximal term.
"""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy

from wgocp.core.arrays import Array, dot, global_any, global_sum, max_norm
from wgocp.core.errors import InfeasibleError
from wgocp.linalg.krylov import LinearSystem
from wgocp.optimize import route
from wgocp.optimize.boxes import excess
from wgocp.optimize.program import Step
from wgocp.optimize.state_only.interior import interior_point_steps
from wgocp.optimize.state_only.penalised import PenalisedSystem, greatest_penalty
from wgocp.optimize.state_only.program import Point
from wgocp.optimize.tuning import StateOnlyTuning

_OUT_OF_REACH = 1e3  # With no feasible point within so many times `Point.scale`, there is none.
_CONFIRMATIONS = 3  # That verdict must stand for so many updates in a row.


def lagrangian_steps(
    point: Point,
    system: LinearSystem,
    tolerance: float,
    tuning: StateOnlyTuning,
    multipliers: Array | None = None,
    try_full_steps: bool = True,
) -> Iterator[Step]:
    """Move `point` toward the solution for as long as steps are drawn. Collective.

    From a good guess, full Newton steps finish in a few. If they make no headway or have no hope,
    interior point steps bring the iterate close, and Newton steps with an exact line search, which
    always converge, finish.

    Args:
        point: The iterate.
        system: The solver for the steps.
        tolerance: A step reports a residual within this only after it has been confirmed.
        tuning: For the steps.
        multipliers: Those of a nearby programme, whose solution the iterate is.
        try_full_steps: Whether the guess of the active set may be good.

    Raises:
        InfeasibleError: If the bounds cannot all hold.
    """
    program = point.program
    newton = PenalisedSystem(program, system)
    newton_steps = partial(_newton_steps, point, newton, tolerance, tuning)
    point.move_to(np.where(program.fixed, program.upper[program.unknowns], point.x))
    if multipliers is not None:
        guess = point.x
        active_set = program.active_set_of(multipliers)
        point.multipliers = multipliers
        point.active_set = active_set
        yield from _while_gaining(newton_steps(line_search=True), tuning)
        point.move_to(guess)
        point.active_set = active_set
        point.refresh()
    point.multipliers = np.zeros(len(point.active_set))
    is_entangled = try_full_steps and _is_entangled(point, tuning.entangled_share)
    if try_full_steps and not is_entangled:
        guess = point.x
        yield from _while_gaining(newton_steps(line_search=False), tuning)
        if global_any(program.level.comm, guess):  # It is a better start than where they strayed.
            point.move_to(guess)
        point.refresh()
    error = tuning.entangled_error if is_entangled else 1.0
    yield from interior_point_steps(point, newton, error, tuning)
    yield from newton_steps(line_search=True)


def _is_entangled(point: Point, share: float) -> bool:
    """Tell whether bounds on the state and on the control bind in the same place.

    That happens where a heater is off on a plateau at the temperature cap. The active constraints
    are then dependent, and full Newton steps do not find them.
    """
    program = point.program
    comm = program.level.comm
    held, on_rows = np.split(point.active_set != 0, [program.unknowns.stop])
    held &= ~program.fixed
    marks = on_rows * np.random.default_rng(0).uniform(1, 2, len(on_rows))  # These cannot cancel.
    touched = program.apply_transpose(np.pad(marks, (len(held), 0))) != 0
    is_wide = global_sum(comm, held & touched) > share * global_sum(comm, held)
    return is_wide and global_any(comm, point.x)  # Zero is no guess.


def _while_gaining(steps: Iterator[Step], tuning: StateOnlyTuning) -> Iterator[Step]:
    """Pass steps on while their changes halve in two steps, or for a while if they are few."""
    changes: list[int] = []
    for step in steps:
        yield step
        if step.changes:
            changes.append(step.changes)
            halved = len(changes) < 3 or changes[-1] <= changes[-3] / 2
            is_ending = changes[-1] <= tuning.few_changes and len(changes) <= tuning.max_full_steps
            if not halved and not is_ending:
                return


def _newton_steps(
    point: Point,
    newton: PenalisedSystem,
    tolerance: float,
    tuning: StateOnlyTuning,
    line_search: bool,
) -> Iterator[Step]:
    """Take semismooth Newton steps, and update the multipliers whenever those have converged."""
    program = point.program
    comm = program.level.comm
    penalty = greatest_penalty(point) * program.weights
    conflicts = 0
    for number in itertools.count():
        # The forces are computed from distances to the bounds, as x + step would lose digits.
        shifted = program.apply(point.x) + point.multipliers / penalty
        room = np.array([program.lower - shifted, program.upper - shifted])
        careful = line_search and number > 0  # The first step trusts the given active set.
        if careful:
            point.active_set = program.reached_bounds(shifted)
        holding = penalty * (point.active_set != 0)
        forces = holding * (shifted - program.bounds_at(point.active_set, shifted))
        newton.update(holding)
        step, iterations, error = newton.step(point.gradient, forces)
        change = program.apply(step)
        length = best_length(point, step, change, room, penalty) if careful else 1.0
        point.move(length * step)

        updated = penalty * excess(length * change, room)
        active_set = program.active_set_of(updated)
        changes = int(global_sum(comm, active_set != point.active_set))
        point.active_set = active_set
        unbalanced = updated - forces - holding * change
        update = updated - point.multipliers
        error += np.sqrt(dot(comm, unbalanced, unbalanced / penalty))
        violation = np.sqrt(dot(comm, program.weights, (update / penalty) ** 2))
        residual = point.relative(error + violation)
        pressure = dot(comm, update, update / penalty)

        if error <= max(tuning.inner_error * np.sqrt(pressure), tolerance * point.scale):
            point.multipliers = updated
            point.refresh()
            unmet = residual > 100 * tolerance and _is_out_of_reach(point, step, pressure)
            conflicts = conflicts + 1 if unmet else 0
            if conflicts == _CONFIRMATIONS:
                raise InfeasibleError(
                    "The problem is infeasible: no state meets the boundary conditions and the "
                    "bounds on the state and on the control together."
                )
        if residual <= tolerance:
            residual = _kkt_residual(point, newton.linear_system)
        point.optimizer = route.AUGMENTED_LAGRANGIAN
        yield Step(point.cost, residual, changes, iterations)


def _is_out_of_reach(point: Point, step: Array, pressure: float) -> bool:
    """Tell whether multipliers that grow while the iterate stays put show the bounds to conflict.

    Their update δ is a Farkas certificate in the limit. By Cauchy–Schwarz, every feasible point is
    at least pressure / |step| away in the energy norm, where pressure = Σ δ²/(γw).
    """
    level = point.program.level
    moved = np.sqrt(abs(dot(level.comm, step, level.multiply(step))))
    return bool(pressure > _OUT_OF_REACH * point.scale * moved)


def best_length(point: Point, step: Array, change: Array, room: Array, penalty: Array) -> float:
    """Return the fraction of a step that minimises the augmented Lagrangian."""
    level = point.program.level
    start = dot(level.comm, step, point.gradient)
    energy = dot(level.comm, step, level.multiply(step))

    def slope(length: float) -> float:
        forces = penalty * excess(length * change, room)
        return start + length * energy + dot(level.comm, change, forces)

    if slope(1) <= 0 or slope(0) >= 0:  # Only rounding makes a Newton step point uphill.
        return 1.0
    return scipy.optimize.brentq(slope, 0, 1, xtol=1e-14, rtol=1e-8, disp=False)


def _kkt_residual(point: Point, system: LinearSystem) -> float:
    """Put the active unknowns on their bounds, and return the residual of the conditions there.

    The multipliers have the right signs by construction. What remains is stationarity, in the
    energy norm, and the greatest violation by a row, relative to the greatest row.
    """
    program = point.program
    comm = program.level.comm
    unknowns = program.unknowns
    point.x = program.bounds_at(point.active_set, program.apply(point.x))[unknowns]
    point.x = np.clip(point.x, program.lower[unknowns], program.upper[unknowns])
    point.refresh()
    forces = point.gradient + program.apply_transpose(point.multipliers)
    point.multipliers[unknowns] -= forces * program.fixed
    residual = point.relative(system.error(forces * ~program.fixed))
    if program.constraint_matrix is None or program.constraint_weights is None:
        return residual
    values = program.apply(point.x)
    allowed = program.bounds_at(point.active_set, np.clip(values, program.lower, program.upper))
    typical = point.scale / np.sqrt(global_sum(comm, program.constraint_weights))
    size = max(max_norm(comm, values[unknowns.stop :]), typical)
    return max(residual, max_norm(comm, values - allowed) / size if size else 0.0)
