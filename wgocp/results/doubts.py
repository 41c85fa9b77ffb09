"""The warnings that a result's errors call for, each with what would help. All is collective."""

import math

from wgocp.core.arrays import global_range, global_sum
from wgocp.core.errors import percent
from wgocp.driver import Outcome
from wgocp.estimates.estimate import LARGE_ERROR
from wgocp.estimates.sizes import noise_in
from wgocp.fem.controls.wells import unresolved_wells
from wgocp.fem.model import NOT_UNIQUE
from wgocp.methods.everywhere import TOLERANCE


def on_errors(outcome: Outcome) -> list[str]:
    """Return a warning on the steps, the mesh or both, if the state's error is large."""
    estimate = outcome.estimate
    is_arbitrary = any(each.startswith(NOT_UNIQUE) for each in outcome.warnings)
    if estimate is None or is_arbitrary:  # No finer mesh would fix its level.
        return []
    spaces = outcome.model.spaces
    drift = estimate.of_steps[0]
    error = estimate.errors["state"]
    found = []
    if drift > LARGE_ERROR:
        found.append(
            "The time steps are too long: they put the state off by an estimated "
            f"{percent(drift)}. Take more of them, or ask for an accuracy."
        )
    if error > LARGE_ERROR and (not found or error**2 - drift**2 > max(drift, LARGE_ERROR) ** 2):
        where = spaces.name_greatest(estimate.indicators[0], spaces.midpoints)
        of_mesh = math.sqrt(global_sum(spaces.comm, estimate.indicators[0]))
        cause = "The mesh is too coarse"
        advice = "Refine it"
        if outcome.steps is not None and estimate.is_measured:  # That does not tell the two apart.
            cause += ", or the steps are too long"
            advice = "Refine both"
        found.append(
            f"{cause}: the state is off by an estimated {percent(max(of_mesh, error))}, most at "
            f"{where}. {advice}, or ask for an accuracy."
        )
    return found


def on_bounds(outcome: Outcome, overshoot: float) -> list[str]:
    """Return a warning if a state that has converged passes its bounds by much, or is likely to."""
    model = outcome.model
    result = outcome.result
    if result.failure is not None:
        return []
    states = outcome.states
    controls = outcome.controls
    span = global_range(model.spaces.comm, states) + noise_in(model, states) / TOLERANCE
    found = unresolved_wells(model, states[-len(controls) :], controls, span)
    found += model.vet(states)
    between = "between the nodes" + " or within the steps" * (outcome.steps is not None)
    if model.problem.bounds.everywhere:
        if overshoot > 2 * TOLERANCE * span and not result.warnings:
            found.append(
                f"The state still passes a bound by {overshoot:.3g} {between}. Elements do so "
                "beside a jump in the Dirichlet values, and in a layer that they do not resolve."
            )
    elif overshoot > LARGE_ERROR * span:
        found.append(
            f"The state passes a bound by {overshoot:.3g} {between}. To prevent that, let the "
            "bounds hold everywhere."
        )
    return found
