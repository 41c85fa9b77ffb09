"""The cost of a problem in time. All functions are collective.

Within a step, the state is the line through its two stages, and tracking is integrated along that.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations_with_replacement, islice
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from wgocp.core.arrays import Array, global_sum
from wgocp.core.errors import NotConvexError
from wgocp.core.sdirk import stage_basis
from wgocp.fem.time_model import TimeModel
from wgocp.geometry.samples import gauss_rule
from wgocp.linalg.direct import is_semidefinite
from wgocp.linalg.matrices import add, block_matrix, diagonal_matrix, diagonal_of, multiply, plus
from wgocp.optimize.objective import NOT_CONVEX, HessianBlocks
from wgocp.optimize.stepped_objective import SteppedObjective, TrackedSteps
from wgocp.problem.time import depends_on_time


class _Reading(NamedTuple):
    """Points in a step at which a tracking term has the same data.

    Attributes:
        step: The number of the step.
        weights: The weight of each point in the cost.
        basis: The factors of the two stages in the state at each.
    """

    step: int
    weights: Array
    basis: Array


def read_objective(model: TimeModel, beta: float) -> SteppedObjective:
    """Return the cost for a value of `Model.beta`, expanded around the initial state."""
    value, by_control, control_hessians = _read_control_cost(model, beta)
    by_state = np.zeros((model.time.steps, 2, model.spaces.owned))
    tracking = []
    for name in model.tracked:
        at_initial, gradient, hessians = _expansion(model, name)
        value += at_initial
        by_state += gradient
        tracking += hessians
    objective = SteppedObjective(
        comm=model.spaces.comm,
        center=model.initial,
        value=value,
        by_state=by_state,
        by_control=by_control,
        tracking=tracking,
        control_hessians=control_hessians,
        smoothing=model.controls.smoothing and model.controls.smoothing * model.time.step,
    )
    return _with_extra_cost(model, _with_rate_costs(model, objective))


def costs_of(model: TimeModel, trajectory: Array, u: Array, beta: float) -> dict[str, float]:
    """Return the terms of the cost, given the stages and the controls of each step."""
    comm = model.spaces.comm
    length = model.time.step
    cost = length * sum(model.controls.cost(u[n], beta)[0] for n in model.each_step())
    first, later = _of_rates(model)
    changes = np.diff(u, axis=0, prepend=[model.controls.previous])
    smoothing = model.controls.smoothing and model.controls.smoothing * length
    for matrix, rows in ((first, changes[:1]), (later, changes[1:]), (smoothing, u)):
        cost += 0.0 if matrix is None else global_sum(comm, rows * multiply(matrix, rows)) / 2
    costs = {"control": cost} | tracking_costs(model, trajectory)
    if (extra := model.extra_cost) is not None:
        readings = _readings_of_extra_cost(model)
        values = (w[0] * extra.evaluate_all(b[0] @ trajectory[n], u[n])[0] for n, w, b in readings)
        costs["extra"] = float(sum(values))
    return costs


def tracking_costs(model: TimeModel, trajectory: Array) -> dict[str, float]:
    """Integrate each tracking term over the stages of the steps, or of their equal parts."""
    costs = {}
    for name in model.tracked:
        if (log := model.readings.get(name)) is not None:
            costs[name] = log.cost(log.fitted(model.initial, trajectory))
            continue
        costs[name] = _at_time_zero(model, name)
        for n, weights, basis in _readings(model, name, len(trajectory) // model.time.steps):
            rates = [model.tracked[name].value(y) for y in basis @ trajectory[n]]
            costs[name] += float(weights @ rates)
    return costs


def _readings(model: TimeModel, name: str, parts: int = 1) -> Iterator[_Reading]:
    """Move a term to each time at which it counts, in steps that are cut into equal parts."""
    time = model.time
    if name in model.instants:
        counts = model.instants[name]
        for end in (1 + np.flatnonzero(counts[1:])).tolist():
            model.move_term(name, time.instant(end))
            yield _Reading(parts * end - 1, counts[[end]], stage_basis([1.0]))
        return
    for n in range(parts * time.steps):
        rule = model.rules.tracking[name].rule(*divmod(n, parts), parts)
        weights = rule.weights * time.step / parts
        for points in np.array_split(range(len(weights)), 1 if rule.is_constant else len(weights)):
            model.move_term(name, time.instant((n + rule.shares[points].mean()) / parts))
            yield _Reading(n, weights[points], stage_basis(rule.shares[points]))


def _at_time_zero(model: TimeModel, name: str) -> float:
    """Return what a term costs there, if that is one of its instants."""
    if name not in model.instants or not model.instants[name][0]:
        return 0.0
    model.move_term(name, 0.0)
    return float(model.instants[name][0] * model.tracked[name].value(model.initial))


def _expansion(model: TimeModel, name: str) -> tuple[float, Array, list[TrackedSteps]]:
    """Return a term's value and gradient at the initial state, and the parts of its Hessian."""
    if name in model.readings:
        return model.readings[name].expansion(model.initial)
    term = _Expansion(model, name)
    return term.value + _at_time_zero(model, name), term.by_state, term.hessians


class _Expansion:
    """A tracking term as a quadratic in the stages, around the initial state.

    Attributes:
        value: Its value there.
        by_state: Its gradient there.
        hessians: The parts of its Hessian.
    """

    def __init__(self, model: TimeModel, name: str) -> None:
        steps = model.time.steps
        self.value = 0.0
        self.by_state = np.zeros((steps, 2, model.spaces.owned))
        self._tables = np.zeros((steps, 2, 2))
        self._sums: dict[tuple[int, int, int], PETSc.Mat] = {}
        has_one_weight = not depends_on_time(model.problem.named_tracking[name].weight)
        last = None
        for n, weights, basis in _readings(model, name):
            if model.tracked[name] is not last:
                last = model.tracked[name]
                value, gradient = last.evaluate(model.initial)
            self.value += float(weights.sum()) * value
            self.by_state[n] += np.outer(weights @ basis, gradient)
            table = basis.T * weights @ basis
            self._tables[n] += table
            if not has_one_weight:
                self._add(n, table, model.tracked[name].hessian())
        hessian = model.tracked[name].hessian()
        is_plain = has_one_weight or not self._sums
        whole = [TrackedSteps(self._tables, [hessian] * steps)]
        self.hessians = whole if is_plain else list(self._by_entry(hessian))

    def _add(self, n: int, table: Array, hessian: PETSc.Mat) -> None:
        """Add a matrix to the sum for each entry of a step's table."""
        for i, j in combinations_with_replacement(range(2), 2):
            if table[i, j] and (n, i, j) in self._sums:
                add(self._sums[n, i, j], hessian, table[i, j], within_pattern=False)
            elif table[i, j]:
                self._sums[n, i, j] = hessian * table[i, j]

    def _by_entry(self, unused: PETSc.Mat) -> Iterator[TrackedSteps]:
        steps = range(len(self._tables))
        for i, j in combinations_with_replacement(range(2), 2):
            tables = np.zeros_like(self._tables)
            tables[:, i, j] = tables[:, j, i] = [(n, i, j) in self._sums for n in steps]
            if tables.any():
                yield TrackedSteps(tables, [self._sums.get((n, i, j), unused) for n in steps])


def _of_rates(model: TimeModel) -> tuple[PETSc.Mat | None, PETSc.Mat | None]:
    """Return the Hessians of the rate costs by the change in the first step, and in any other."""
    if not any(each.rate_cost for each in model.problem.controls):
        return None, None
    first = later = None
    steps = model.time.steps if "profile" in model.varies else 1
    share = 1 / (steps * model.time.step)
    for _ in islice(model.each_step(), steps):
        later = plus(later, model.controls.of_rates(), share)
        if (matrix := model.controls.of_rates(has_previous=True)) is not None:
            first = plus(first, matrix, share)
    return first, later


def _with_rate_costs(model: TimeModel, objective: SteppedObjective) -> SteppedObjective:
    first, later = _of_rates(model)
    objective = replace(objective, of_changes=later)
    if first is None:
        return objective
    steps = model.time.steps
    blocks: list[HessianBlocks] = [{(1, 1): first}, *[{}] * (steps - 1)]
    previous = np.tile(model.controls.previous, steps)
    return objective.bent(blocks, np.tile(model.initial, 2 * steps), previous)


def _readings_of_extra_cost(model: TimeModel) -> Iterator[_Reading]:
    """Set the time to each of Gauss's two points in each step."""
    time = model.time
    for n in range(time.steps):
        for share, weight in zip(*gauss_rule(2), strict=True):
            model.spaces.set_time(time.instant(n + share))
            yield _Reading(n, np.array([weight * time.step]), stage_basis([share]))


def _with_extra_cost(model: TimeModel, objective: SteppedObjective) -> SteppedObjective:
    extra = model.extra_cost
    if extra is None:
        return objective
    value = objective.value
    by_state = objective.by_state.copy()
    by_control = objective.by_control.reshape(len(by_state), len(model.controls.x)).copy()
    hessians: list[HessianBlocks] = []
    readings: list[tuple[Array, Array]] = []
    for n, weights, basis in _readings_of_extra_cost(model):
        if extra.varies or not readings:
            cost, (by_y, by_u) = extra.evaluate_all(model.initial, 0 * by_control[n])
            blocks = extra.hessian_blocks()
        value += weights[0] * cost
        by_state[n] += np.outer(weights @ basis, by_y)
        by_control[n] += weights[0] * by_u
        hessians.append(blocks)
        readings.append((weights, basis))
    for point in (0, 1):
        objective = objective.plus(hessians[point::2], *readings[point])
    for distinct in {id(each): each for each in hessians}.values():
        _require_convex(model, distinct)
    return replace(objective, value=value, by_state=by_state, by_control=by_control.ravel())


def _require_convex(model: TimeModel, blocks: HessianBlocks) -> None:
    """Refuse an extra cost that is not convex by itself, which no solver in time would notice."""
    if not blocks:
        return
    comm = model.spaces.comm
    used = sorted({row for row, _ in blocks})
    sizes = (model.spaces.owned, len(model.controls.x))
    zeros = {(i, i): diagonal_matrix(comm, np.zeros(sizes[i])) for i in used}
    parts = dict(blocks) | {key: plus(blocks.get(key), zero) for key, zero in zeros.items()}
    if not is_semidefinite(block_matrix([[parts.get((i, j)) for j in used] for i in used])):
        raise NotConvexError(NOT_CONVEX)


def _read_control_cost(model: TimeModel, beta: float) -> tuple[float, Array, list[PETSc.Mat]]:
    """Return the cost of the controls at zero, its gradient, and its Hessian in each step."""
    length = model.time.step
    total = 0.0
    gradients = []
    hessians = []
    for n in model.each_step():
        controls = model.controls
        if n == 0 or "hessian" in model.varies:
            hessian = controls.hessian(beta)
            hessian.scale(length)
        if n == 0 or "controls" in model.varies:
            value, gradient = controls.cost(np.zeros(len(controls.x)), beta)
            controls.require_beta(diagonal_of(hessian))
        total += length * value
        gradients.append(length * gradient)
        hessians.append(hessian)
    return total, np.concatenate(gradients), hessians
