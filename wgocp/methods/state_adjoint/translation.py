"""From a model to a `ControlProgram` and back, as far as that is the same steady and in time."""

import numpy as np

from wgocp.core.arrays import Array, Mask, global_any, max_norm
from wgocp.core.errors import InfeasibleError
from wgocp.fem.constraints import BETWEEN_NODES
from wgocp.fem.controls.vector import Controls
from wgocp.methods.interface import Result, Start
from wgocp.methods.plan import STATE_ADJOINT
from wgocp.optimize.auxiliary import Auxiliary
from wgocp.optimize.constraints import Constraints
from wgocp.optimize.infeasibility import Conflict
from wgocp.optimize.program import ControlLayout, Guess, Minimum
from wgocp.optimize.tao import Verdict

_TAKES_PART = 1e-4  # A smaller share of the forces in a proof of conflict is a leftover.


def layout_of(controls: Controls) -> ControlLayout:
    """Return the layout of the controls' unknowns."""
    return ControlLayout(
        controls.parts,
        controls.measures,
        controls.cell_starts,
        controls.is_uniform,
        controls.follows_level,
        controls.fills_domain,
        controls.is_tied,
        kinds=[each.control.kind for each in controls.actuators],
    )


def guess_of(
    start: Start | None, auxiliary: Auxiliary, constraints: Constraints, free: Mask | slice
) -> Guess | None:
    """Return a start on the programme's own nodes. A state without its control is none."""
    if start is None or start.control is None:
        return None
    active_set = None if start.contact is None else start.contact[free]
    guess = Guess(start.state[free], auxiliary.unknowns(start.control), start.error, active_set)
    if start.multipliers is None or start.row_forces is None:
        return guess
    nodes = len(start.multipliers) - len(start.control)
    on_nodes, on_controls = np.split(-start.multipliers, [nodes])
    on_unknowns = auxiliary.on_unknowns(on_controls)
    return guess._replace(
        multipliers=constraints.forces_from(on_nodes[free], start.row_forces, on_unknowns)
    )


def result_of(
    auxiliary: Auxiliary, constraints: Constraints, minimum: Minimum, verdict: Verdict
) -> Result:
    """Return a result on the programme's own nodes, without its costs and L y − f."""
    forces, contact = constraints.on_nearest_nodes(minimum.multipliers, minimum.active_set)
    of_controls = (constraints.split(each)[1] for each in (minimum.multipliers, minimum.active_set))
    on_controls, control_contact = auxiliary.on_bounds(*of_controls)
    return Result(
        method=STATE_ADJOINT,
        state=minimum.state,
        control=auxiliary.controls(minimum.control),
        piecewise_control=np.empty(0),
        adjoint=minimum.adjoint,
        multiplier=-forces,
        contact=contact,
        control_multiplier=-on_controls,
        control_contact=control_contact,
        costs={},
        residual=verdict.residual,
        failure=verdict.failure,
        solver_error=verdict.error,
        row_forces=constraints.forces_by_name(minimum.multipliers),
    )


def conflict_on_nodes(conflict: Conflict, constraints: Constraints) -> Array:
    """Return how much the bounds on the state at or beside each node take part. Collective."""
    return constraints.on_nearest_nodes(conflict.forces, np.sign(conflict.forces))[0]


def rows_in(conflict: Conflict, constraints: Constraints) -> list[str]:
    """Return the names of the rows that take part in a conflict, besides the bounds. Collective."""
    on_rows = constraints.by_step(constraints.split_outputs(conflict.forces)[1])
    least = _least_force(conflict, constraints)
    groups = constraints.groups.items()
    found = (
        name for name, rows in groups if global_any(constraints.comm, on_rows[:, rows] > least)
    )
    return [name for name in found if name != BETWEEN_NODES]


def _least_force(conflict: Conflict, constraints: Constraints) -> float:
    return _TAKES_PART * max_norm(constraints.comm, constraints.split(conflict.forces)[0])


def infeasible(
    conflict: Conflict, constraints: Constraints, where: str, place: str
) -> InfeasibleError:
    """Return the error for a conflict. Collective.

    Args:
        conflict: Its proof.
        constraints: Those that it is among.
        where: Where the bounds on the state are imposed.
        place: Where they have the greatest part in it.
    """
    on_nodes = conflict_on_nodes(conflict, constraints)
    names = " and ".join(rows_in(conflict, constraints))
    if names and not global_any(constraints.comm, on_nodes > _least_force(conflict, constraints)):
        cause = f"no control within its bounds meets {names}"
    else:
        cause = f"no admissible control keeps the state within its bounds {where}. "
        if conflict.miss is None:
            cause += f"They conflict most at {place}"
        else:
            cause += f"Each misses them by {conflict.miss:.2g} or more, "
            cause += f"and they conflict most at {place}"
        cause += f". The conflict is with {names}" * bool(names)
    error = InfeasibleError(f"The problem is infeasible: {cause}.")
    error._miss = conflict.miss
    return error
