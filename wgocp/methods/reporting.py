"""Adding to a result what it makes of the bounds and constraints. All is collective."""

from dataclasses import replace

import numpy as np

from wgocp.core.arrays import Array, global_range
from wgocp.fem.limits.report import Forces, report
from wgocp.fem.model import Model
from wgocp.methods.interface import Result
from wgocp.optimize.interior.rough import FEASIBLE


def reported(model: Model, result: Result, states: Array) -> Result:
    """Return a result with its report and the costs that have kinks, given each step's state."""
    shape = (len(states), len(model.controls.x))
    on_controls = -result.control_multiplier.reshape(shape)
    forces = Forces(-result.multiplier, on_controls, result.row_forces)
    is_at_vertices = result.nonconformity is not None and model.spaces.degree == 2
    nodes = model.spaces.is_vertex if is_at_vertices else np.True_
    allowed = FEASIBLE * global_range(model.spaces.comm, states) if result.solver_error else 0.0
    found = report(model, states, result.control.reshape(shape), forces, nodes, allowed)
    return replace(result, costs=found.added_to(result.costs), report=found)
