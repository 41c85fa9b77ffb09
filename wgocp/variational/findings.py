"""What the frames of a `FormProblem` make of its cost and its constraints. All is collective."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from ufl.algorithms import extract_coefficients

from wgocp.core.arrays import Array, Mask, global_range, max_norm
from wgocp.core.jit import compile_expression
from wgocp.fem.limits.watch import Watch
from wgocp.geometry.mapped_cover import mapped_cover
from wgocp.geometry.pieces import split_cell
from wgocp.geometry.samples import DEGREE
from wgocp.optimize.boxes import UNBOUNDED, excess
from wgocp.problem.shapes import as_shape
from wgocp.variational.model import FormModel
from wgocp.variational.nodes import field_degree
from wgocp.variational.quantities import OfEntries
from wgocp.variational.restraints import Restraint, read_boxes


class FormFindings(NamedTuple):
    """The `costs` and the `constraints` of a `Solution`, and the course of each constraint."""

    costs: dict[str, float]
    constraints: dict[str, dict[str, Any]]
    courses: dict[str, Array]


def findings(
    model: FormModel, frames: Array, is_idle: Mask, forces: Mapping[str, Array] = {}
) -> FormFindings:
    """Report on frames, without the entries that are idle, and with the multipliers by name."""
    comm = model.comm
    timetable = model.timetable
    costs = defaultdict[str, float](float)
    watches = {each.key: Watch(comm) for each in model.restraints}
    ends = timetable.ends()
    for reading in model.each_reading(frames):
        for summand in model.summands:
            if summand.factors[reading]:
                costs[summand.key] += summand.factors[reading] * summand.value(reading)
    for stage in model.each_stage(frames):
        if stage not in ends:
            continue
        for key, watch in watches.items():
            own = (each for each in model.restraints if each.key == key)
            rows = [_rows(model, each, stage, is_idle) for each in own]
            values, box = (np.hstack([row[i] for row in rows]) for i in range(2))
            x = None if rows[0][2] is None else np.vstack([row[2] for row in rows])
            watch.see(values, box, x, global_range(comm, values) or max_norm(comm, values) / 100)

    totals = {key: comm.allreduce(float(share)) for key, share in costs.items()}
    for each in model.restraints:
        if each.penalty is not None:
            totals[each.key] = each.penalty * float(watches[each.key].misses().max())
    time = timetable.time
    times = None if time is None else np.linspace(0, time.end, time.steps + 1)[1:]
    found = FormFindings(totals, {}, {})
    for key, watch in watches.items():
        if watch.is_bounded:
            found.constraints[key], found.courses[key] = watch.summary(forces.get(key), times)
    return found


def _rows(model: FormModel, restraint: Restraint, stage: int, is_idle: Mask) -> tuple[Any, ...]:
    """Return the values of a restraint in a stage, their box and their places."""
    values = restraint.quantity.values()
    x = restraint.x
    if restraint.is_functional:
        values = model.comm.allreduce(values)
    box = np.broadcast_to(UNBOUNDED, (2, len(values)))
    if stage in restraint.stages:
        box = restraint.boxes[restraint.stages.searchsorted(stage)]
    if isinstance(restraint.quantity, OfEntries):
        box = np.where(is_idle[restraint.quantity.entries], UNBOUNDED, box)
        x = None if model.fields.functions[restraint.quantity.number].ufl_element().is_real else x
    return values, box, x


def overshoot(model: FormModel, frames: Array) -> float:
    """Return how far any hard constraint that holds the state is passed between its nodes."""
    fields = model.fields
    cells = fields.cells
    owned = np.arange(cells.count, dtype=np.int32)
    greatest = 0.0
    for each in {(each.key, each.component): each for each in model.restraints}.values():
        if each.is_functional or each.penalty or 0 not in fields.held_by(each.subject):
            continue
        if any(f.ufl_element().is_quadrature for f in extract_coefficients(each.subject)):
            continue
        constraint = model.problem.named_constraints[each.key]
        points = split_cell(cells.cell, max(2 * field_degree(fields, each.subject), 4))[0]
        is_in = mapped_cover(cells, as_shape(constraint.on), DEGREE).holds(cells, points).ravel()
        samples = cells.samples(owned, points).select(is_in)
        expression = compile_expression(each.subject, points, fields.mesh.comm)
        times = model.timetable.times[each.stages]
        boxes = read_boxes(fields, each.key, constraint, each.component, samples, times)
        for stage, time, box in zip(each.stages, times, boxes, strict=True):
            fields.load(frames[stage], time)
            values = expression.eval(fields.mesh, owned).ravel()[is_in]
            greatest = max(greatest, max_norm(model.comm, excess(values, box)))
    return greatest
