"""The facts of a model that decide its plan. All functions are collective."""

from wgocp.core.arrays import global_any, global_sum
from wgocp.fem.constraints import further_rows
from wgocp.fem.model import Model
from wgocp.methods.plan import Facts


def facts_of(model: Model, method: str, beta: float) -> Facts:
    """Return the facts that a steady problem and one in time have alike, for a value of β."""
    spaces = model.spaces
    comm = spaces.comm
    time = model.problem.time
    quantities = [each.quantity for each in model.limits]
    return Facts(
        method=method,
        dim=spaces.dim,
        degree=spaces.degree,
        nodes=spaces.unknowns,
        free_nodes=int(global_sum(comm, ~model.boundary.fixed[: spaces.owned])),
        controls=comm.allreduce(len(model.controls.x)) if model.problem.has_control else 0,
        steps=0 if time is None else time.steps,
        obstacle=obstacle_to_elimination(model, beta),
        fills_domain=model.controls.fills_domain,
        points=comm.allreduce(model.point_bounds.box.shape[1]),
        pointwise_rows=comm.allreduce(sum(q.count for q in quantities if q.samples is not None)),
        has_limits=bool(model.limits),
        auxiliary=sum(each.terms.price is not None for each in model.limits) + _split(model),
        is_smoothed=model.controls.smoothing is not None,
        has_control_bounds=model.control_bounds is not None,
    )


def obstacle_to_elimination(model: Model, beta: float) -> str | None:
    """Name what keeps the control from being eliminated, if anything does."""
    if not model.controls.fills_domain:
        return "controls that are listed"
    if global_any(model.spaces.comm, min(beta, model.beta) * model.beta_profile == 0):
        return "beta = 0"
    taken = {each.label for each in model.limits if each.is_on_state_at_points}
    names = [*(each.label for each in model.limits), *(rows.name for rows in further_rows(model))]
    return next((name for name in names if name not in taken), None)


def _split(model: Model) -> int:
    """Count the unknowns that have a cost l1 and may be negative."""
    costly = (each for each in model.controls.actuators if each.control.l1)
    return model.spaces.comm.allreduce(sum(int((each.bounds[0] < 0).sum()) for each in costly))
