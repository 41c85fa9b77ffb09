"""Telling a steady state that its control would not lead to."""

from wgocp.core.arrays import global_any, global_min, max_norm
from wgocp.core.errors import LinearSolveError
from wgocp.dynamics.free_nodes import FreeNodeEquation
from wgocp.fem.model import Model

_RTOL = 1e-5  # Of the response, well below the dip that counts.
_DIP = 1e-3  # A response may dip below zero by this fraction of its peak through the mesh alone.


def instability(model: Model, equation: FreeNodeEquation) -> list[str]:
    """Return a warning if the state at which a model is linearised is unstable. Collective.

    By the maximum principle, it is stable exactly if more heat everywhere raises it everywhere.
    Only a source or a boundary flux that grows with the state can prevent that.
    """
    spaces = model.spaces
    comm = model.spaces.comm
    if not model.heats_itself() or global_any(comm, model.floating):
        return []
    heat = spaces.share_out(spaces.volumes) * ~model.state_equation.fixed
    try:
        response = equation.extend(equation.solve(heat[equation.free], _RTOL))
    except LinearSolveError:
        return ["The state is on the edge of stability: its linearised equation is singular."]
    if global_min(comm, response) >= -_DIP * max_norm(comm, response):
        return []
    return [
        f"The state is unstable, most at {spaces.name_greatest(-response, spaces.nodes.x)}. Under "
        "this control a real system would run away or settle in another state, unless feedback "
        "held it."
    ]
