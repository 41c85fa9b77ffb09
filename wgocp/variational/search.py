"""From the model of a `FormProblem` to a local minimum, or to the reason that there is none."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wgocp.core.arrays import Array, Mask, global_any, global_max, max_norm
from wgocp.core.errors import ConvergenceError, InfeasibleError, InputError, LinearSolveError
from wgocp.optimize import route
from wgocp.optimize.boxes import excess
from wgocp.optimize.nonconvex.few_controls import COPIES
from wgocp.optimize.nonconvex.iterate import inside
from wgocp.optimize.nonconvex.scales import group_max
from wgocp.optimize.nonconvex.search import LocalMinimum, local_minimum
from wgocp.optimize.options import SolverOptions
from wgocp.optimize.progress import Progress
from wgocp.variational.findings import findings
from wgocp.variational.model import FormModel, require_memory
from wgocp.variational.program import FormProgram

_FIRST_MARGIN = 0.01  # Of a control's size or box, since F may be singular on its bounds.
_TRUE_MISS = 1e-6  # Of a constraint's size.


class Found(NamedTuple):
    """The end of a search.

    Attributes:
        is_idle: The entries of the controls that nothing depends on, and which keep their values.
    """

    program: FormProgram
    minimum: LocalMinimum
    frames: Array
    is_idle: Mask
    warnings: list[str]


def search(model: FormModel, frames: Array, options: SolverOptions, progress: Progress) -> Found:
    """Search from some frames. Collective.

    Raises:
        InputError: If the form is singular, or the cost has no minimum.
        InfeasibleError: If the constraints are missed even by the controls that do best.
        ConvergenceError: If the first controls have no state.
    """
    is_idle = model.idle_entries(frames)
    is_chosen = ~is_idle & ~model.fixings.is_fixed
    program = FormProgram(model, is_chosen, model.summands, model.restraints)
    minimum = _minimum(program, frames, options, progress)
    if minimum.verdict.failure is not None and minimum.iterate.violation() > _TRUE_MISS:
        progress.say("The constraints are still missed. Seeking controls that meet them.")
        feasible = _feasible_frames(program, minimum, is_chosen, options)
        if feasible is not None and len(progress.history) < options.max_iterations:
            minimum = _minimum(program, feasible, options, progress)
    frames = program.unknowns.frames(minimum.iterate.x)
    warnings = []
    if minimum.flat is not None:
        name = _most_changed(program, minimum.flat, minimum.iterate.x)
        warnings.append(
            f"The minimum is not unique: {name} can change in a way that the cost does not feel. "
            "Add a small cost of its own."
        )
    has_idle = global_any(model.comm, is_idle)
    if has_idle and global_any(model.comm, is_idle & ~model.idle_entries(frames)):
        warnings.append(
            "Some unknowns of the controls kept their values, since nothing depended on them at "
            "first. Now something does, so solve again from this solution."
        )
    return Found(program, minimum, frames, is_idle, warnings)


def _minimum(
    program: FormProgram,
    frames: Array,
    options: SolverOptions,
    progress: Progress,
    suffices: Callable[[Array], bool] = lambda _: False,
) -> LocalMinimum:
    model = program.model
    solver = model.equation.solver
    are_numbers = all(each.ufl_element().is_real for each in model.fields.functions[1:])
    is_reduced = are_numbers or solver.is_users
    if is_reduced:
        count = model.comm.allreduce(len(program.controls.group))
        needed = 8 * count * COPIES * (program.states + program.bounds.shape[1] + count)
        require_memory(model.fields, needed, f"the responses to {count:,} unknowns of the controls")
    optimizer = route.REDUCED_DENSE if is_reduced else route.INTERIOR_POINT
    progress.enter(route.Attempt(route.FORMS, optimizer, solver.name))
    try:
        first = _first_point(program, frames)
        return local_minimum(program, first, is_reduced, options, progress, suffices)
    except LinearSolveError as error:
        raise ConvergenceError(
            f"No convergence at the values that the state and the controls begin with: {error}. "
            "Give them values that are nearer to a solution."
        ) from None


def _first_point(program: FormProgram, frames: Array) -> Array:
    """Return the frames as x, with controls inside their bounds, their state and its misses."""
    unknowns = program.unknowns
    kinds = program.controls
    misses = unknowns.own_misses(np.zeros(unknowns.entries.owned))
    x = unknowns.vector(frames, misses)
    controls = np.clip(x[program.states :], *kinds.box)
    sizes = group_max(program.comm, kinds.group, abs(controls))
    widths = np.nan_to_num(kinds.box[1] - kinds.box[0], posinf=0)
    margins = _FIRST_MARGIN * np.where(sizes > 0, sizes, widths)
    x[program.states :] = inside(controls, kinds.box, margins, _FIRST_MARGIN)
    frames = unknowns.frames(x)
    program.model.solve_cold(frames)
    x = unknowns.vector(frames, misses)
    cost, values = program.values(x)
    if global_any(program.comm, ~np.isfinite(np.append(values, cost))):
        raise InputError(
            f"{'A constraint' if np.isfinite(cost) else 'The cost'} is not finite at the values "
            "that the controls begin with. Give them others."
        )
    passed = abs(excess(values, program.bounds))
    groups = map(program.stage_rows.keys.index, program.prices)
    worst = [max_norm(program.comm, passed[program.rows.group == each]) for each in groups]
    return unknowns.vector(frames, np.array(worst)[: len(misses)])


def _feasible_frames(
    program: FormProgram, ended: LocalMinimum, is_chosen: Mask, options: SolverOptions
) -> Array | None:
    """Minimise the misses of the hard constraints alone, from near the first values.

    That stops once none is missed, since the barrier would then push the controls away for ever.

    Returns:
        Frames that miss none, or `None` if that search fails too.

    Raises:
        InfeasibleError: If it ends with some misses.
    """
    model = program.model
    comm = model.comm
    sizes = ended.iterate.sizes()
    size_of = {
        key: global_max(comm, sizes[program.rows.group == number])
        for number, key in enumerate(program.stage_rows.keys)
    }
    hard = [each for each in model.restraints if each.penalty is None and size_of[each.key] > 0]
    softened = [
        each if model.is_control_box(each) else each._replace(penalty=1 / size_of[each.key])
        for each in hard
    ]
    relaxed = FormProgram(model, is_chosen, (), softened)

    def misses_at(x: Array) -> dict[str, float]:
        figures = findings(model, relaxed.unknowns.frames(x), ~is_chosen).constraints
        return {key: figures[key]["miss"] for key in relaxed.prices if figures[key]["miss"]}

    start = model.near(model.first)
    try:
        least = _minimum(relaxed, start, options, Progress(False, comm), lambda x: not misses_at(x))
    except (ConvergenceError, InputError):
        return None
    misses = [f"{key!r} by {miss:.3g}" for key, miss in misses_at(least.iterate.x).items()]
    if least.iterate.cost < _TRUE_MISS or not misses:
        return relaxed.unknowns.frames(least.iterate.x)
    if least.verdict.failure is not None:
        return None
    is_linear = model.equation.is_linear and all(each.quantity.is_linear for each in hard)
    raise InfeasibleError(
        f"No controls meet the constraints. Those that come nearest miss {' and '.join(misses)}."
        + " That is a local minimum, so other first values may do better." * (not is_linear)
    )


def _most_changed(program: FormProgram, direction: Array, x: Array) -> str:
    """Name the control that a direction changes most, relative to its size."""
    fields = program.model.fields
    change, frames = (program.unknowns.entries.spread(each) for each in (direction, x))
    shares = [
        max_norm(fields.comm, change[:, place]) / (max_norm(fields.comm, frames[:, place]) or 1)
        for place in fields.places[1:]
    ]
    return fields.names[1 + int(np.argmax(shares))]
