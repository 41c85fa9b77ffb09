"""Wells and heaters that are far smaller than their cells, so that the mesh misses their peak.

In 2D, the state at a distance r from a source of strength Q is Q ln(1 / r) / 2πκ, plus a smooth
part. The elements have that value at about a fifth of the spacing of their nodes: see Peaceman,
Interpretation of well-block pressures in numerical reservoir simulation (1978).
"""

import math

import numpy as np

from wgocp.core.arrays import Array, dot, global_max, global_sum
from wgocp.fem.controls.sampled import SampledActuator
from wgocp.fem.model import Model

_EQUIVALENT_RADIUS = 0.2  # Of the spacing of the nodes.
_NOTABLE = 0.01  # Of the state's range.


def unresolved_wells(model: Model, states: Array, controls: Array, span: float) -> list[str]:
    """Name each control whose missing peak would pass a bound. Collective.

    Args:
        model: The model.
        states: A row for the steady state, or for the end of each step.
        controls: A row for the controls of each.
        span: The range of the state.
    """
    spaces = model.spaces
    comm = spaces.comm
    if spaces.dim == 3:
        return []
    found = []
    for each in model.controls.actuators:
        if not (isinstance(each, SampledActuator) and each.control.kind == "region"):
            continue
        cells = np.unique(each.samples.cells)
        area = global_sum(comm, each.samples.weights / spaces.solid.girth(each.samples.x))
        girth = global_sum(comm, each.samples.weights) / area
        radius = math.sqrt(area / math.pi)
        size = global_max(comm, spaces.sizes[cells])
        depth = math.log(_EQUIVALENT_RADIUS * size / spaces.degree / radius)
        if depth <= 0:
            continue
        diffusion = global_max(comm, np.broadcast_to(_diffusions(model), spaces.owned_cells)[cells])
        lower, upper = (spaces.in_cells(side)[:, cells] for side in model.state_bounds)
        worst = 0.0
        for y, u in zip(states, controls, strict=True):
            strength = dot(comm, u[each.unknowns], each.integrals) / girth
            peak = strength * depth / (2 * math.pi * diffusion)
            true = spaces.in_cells(y)[:, cells] + peak
            worst = max(worst, global_max(comm, true - upper if peak > 0 else lower - true))
        if worst > _NOTABLE * span:
            found.append(
                f"The mesh does not resolve {each}: its set is {2 * radius:.2g} across, in cells "
                f"of {size:.2g}. There the true state may pass a bound by about {worst:.2g}. "
                "Refine the mesh around it, or ask for an accuracy."
            )
    return found


def _diffusions(model: Model) -> Array:
    """Return the geometric mean of the principal diffusions, in each owned cell or in all."""
    principal = model.operator.principal_diffusions()[: model.spaces.owned_cells]
    return np.exp(np.log(principal).mean(axis=1))
