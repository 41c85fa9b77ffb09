"""The local errors of the controls: the move that each would make if the mesh let it.

At a point, the Lagrangian's slope by the control is β (u − target) + p, which is known up to the
local error of p. A fine change of the control costs β, and w g² more through the state, for a
tracking weight w and a compliance g. The move is their quotient, within the control's bounds.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from wgocp.core.arrays import Array
from wgocp.estimates.sizes import Variation
from wgocp.fem.controls.actuators import Actuator
from wgocp.fem.model import Model
from wgocp.geometry.samples import Samples
from wgocp.linalg.matrices import diagonal_of
from wgocp.methods.interface import Result
from wgocp.problem.controls import Kind

_MOST_THINNESS = 4  # Of √(w g² / β), which passes one where layers are thinner than the cells.
_STEEP = 10  # A bound that prevents a move of so many times the swing in a cell marks a switch.
_ALL_PINNED = 1 - 1e-9
_TINY = np.finfo(float).tiny ** 0.25  # Stands for a stiffness of zero.


class Surroundings(NamedTuple):
    """What a control meets in each owned cell.

    Attributes:
        state_error: The size of the state's local error.
        adjoint_error: The size of the adjoint's local error.
        adjoint_jump: The error of a discontinuous adjoint, as its jumps between cells show it.
        weight: The tracking weight w.
        compliance: The compliance g = ℓ²/κ, by which a fine load moves the state.
        length: The length ℓ of the local errors.
        gap: The mean distance of the state from a bound that it touches there, or else ∞.
    """

    state_error: Array
    adjoint_error: Array
    adjoint_jump: Array
    weight: Array
    compliance: Array
    length: Array
    gap: Array


class ControlError(NamedTuple):
    """Integrals over each owned cell's part of one control's set.

    Attributes:
        size: ∫ of `Variation.control_squares`.
        measure: ∫ 1.
        pinned: ∫ 1 where u is on a bound.
        margin: ∫ of the move that the bound prevents there.
        square: ∫ e², for the error e of u.
        hidden: The part of that which a higher degree has too, and so does not show. It is from a
            switch, or from a layer in which u should leave the bound that holds all of the cell.
        state: ∫ of the squared error that e causes in the state.
        cost: The error that e causes in the cost.
        energy: ∫ β u².
    """

    kind: Kind
    size: Array
    measure: Array
    pinned: Array
    margin: Array
    square: Array
    hidden: Array
    state: Array
    cost: Array
    energy: Array


def control_errors(
    model: Model,
    result: Result,
    beta: float,
    adjoint: Array,
    around: Surroundings,
    state: Variation,
) -> Iterator[ControlError]:
    """Yield the local errors of each control, given p at the nodes of each cell. Collective."""
    extra_beta = _extra_beta(model)
    for each, own in model.controls.split(result.control):
        kind = each.control.kind
        u = each.at_samples(own)
        free = each.at_samples(result.control_contact[each.unknowns] == 0)
        if each.control.uniform:
            free = 1.0 * (free != 0)
        own_beta = each.beta_at_samples(beta)
        slope = _slope(model, result, each, u, own_beta, adjoint)
        whole_beta = own_beta + abs(each.at_samples(extra_beta[each.unknowns]))
        near = Surroundings(*map(each.from_cells, around))
        if kind != "region":  # What counts is the distance from the bound along the wall.
            near = near._replace(gap=np.minimum(near.gap, _gap(model, result, each.samples)))
        strength = np.maximum(np.abs(model.gains.get(each.name, 1.0)), _TINY)
        size = state.control_squares(each, u)
        error = _densities(kind, near, u, size, free, slope, whole_beta, each.limits, strength)
        if not each.is_cellwise:  # A number has no local error, nor a pinned node.
            share = 0.0 if each.control.uniform else free
            error = error._replace(
                hidden=0 * error.hidden,
                square=share * error.square,
                state=share * error.state,
                cost=share * error.cost,
            )
        error = ControlError(kind, *map(each.integrals_by_cell, error[1:]))
        of_switch = _of_switch(each, u, error) / model.spaces.degree
        yield error._replace(
            square=np.maximum(error.square, of_switch), hidden=error.hidden + of_switch
        )


def _of_switch(actuator: Actuator, u: Array, error: ControlError) -> Array:
    """Return ∫ (u − its mean)² over each cell in which u jumps off a bound.

    No polynomial places a jump better than to the spacing of its nodes. At a kink, by contrast,
    the move that the bound prevents is no greater than the swing of u beside it.
    """
    if actuator.control.uniform:
        return np.zeros_like(error.measure)
    measures = np.where(error.measure > 0, error.measure, np.inf)
    swings = []
    for limit in actuator.limits:  # A control that follows a bound which varies has no jump.
        room = u - np.where(np.isfinite(limit), limit, 0.0)
        means = actuator.from_cells(actuator.integrals_by_cell(room) / measures)
        swings.append(actuator.integrals_by_cell((room - means) ** 2))
    swing = np.minimum(*swings)
    prevented = error.margin**2 / measures
    return swing * prevented / np.maximum(prevented + _STEEP**2 * swing, _TINY)


def _extra_beta(model: Model) -> Array:
    """Return what the extra cost adds to β, for each unknown. Collective."""
    hessian = model.extra_hessian.get((1, 1))
    masses = np.trace(model.spaces.control_basis.mass) * model.controls.measures
    return np.zeros(len(masses)) if hessian is None else abs(diagonal_of(hessian)) / masses


def _slope(
    model: Model, result: Result, actuator: Actuator, u: Array, beta: Array | float, adjoint: Array
) -> Array:
    """Return the Lagrangian's derivative by a control at its samples. Collective.

    The multipliers of its bounds are the moments of that. Where it is a polynomial in each cell and
    p is conforming, β (u − target) + p shows the part that the moments lose.
    """
    forces = result.control_multiplier[actuator.unknowns]
    if not actuator.is_cellwise or result.nonconformity is not None:
        return actuator.density(forces)
    gain = model.gains.get(actuator.name, 1.0)
    slope = beta * (u - actuator.target) + gain * actuator.field_at_samples(adjoint)
    # That leaves out all other costs and rows. The default control always heeds its multipliers.
    control = actuator.control
    has_more = control.l1 or control.rate is not None or control.rate_cost
    has_more = has_more or model.spaces.upwind is not None
    if actuator.fills_domain or has_more or model.limits or model.extra_cost is not None:
        slope -= actuator.density(actuator.moments(slope) - forces)
    return slope


def _gap(model: Model, result: Result, samples: Samples) -> Array:
    """Return the state's distance from a bound, in the cells that touch one. Collective."""
    spaces = model.spaces
    lower, upper = model.state_bounds
    room = np.nan_to_num(np.minimum(result.state - lower, upper - result.state), posinf=1 / _TINY)
    touches = spaces.in_cells(result.contact != 0).any(axis=0)[samples.cells]
    return np.where(touches, abs(spaces.at(spaces.in_cells(room), samples)), np.inf)


def _densities(
    kind: Kind,
    near: Surroundings,
    u: Array,
    size: Array,
    free: Array,
    slope: Array,
    beta: Array,
    limits: tuple,
    strength: Array | float,
) -> ControlError:
    """Return the integrands of a `ControlError`.

    The move is `aim` ± `doubt`, clipped to the `limits`. Here aim = −slope / stiffness, and the
    doubt is what the local errors of the adjoint and of the state leave open.

    Args:
        kind: How the control acts.
        near: Its surroundings at the points.
        u: Its values.
        size: Their `Variation.control_squares`.
        free: One where it is off its bounds, and zero where it is on one.
        slope: The Lagrangian's derivative by it.
        beta: β.
        limits: Its lower and upper bounds.
        strength: The flux that a unit of a transfer gives. For other kinds it is one.
    """
    depth = 1.0 if kind == "region" else near.length  # Of the layer in which a control acts.
    gain = 1.0 if kind == "dirichlet" else strength * near.compliance / depth  # Of the state.
    tracking = near.weight * gain**2 * depth
    beta_or_infinity = np.where(beta > 0, beta, np.inf)
    stiffness = np.maximum(beta + tracking, _TINY)
    thinness = np.sqrt(tracking / beta_or_infinity).clip(1, _MOST_THINNESS)
    force = near.adjoint_error * gain * depth / near.compliance
    doubt = (force / np.maximum(beta * thinness + tracking / thinness, _TINY)) ** 2
    # Tracking holds the state, and so does a bound on a wall. Then the control takes up its error.
    is_held = (kind == "dirichlet") | ((kind != "region") & np.isfinite(near.gap))
    doubt += (np.maximum(tracking / stiffness, is_held) * near.state_error / gain) ** 2
    doubt = np.sqrt(doubt + (near.adjoint_jump / beta_or_infinity) ** 2)
    aim = -slope / stiffness
    if np.isfinite(limits[0]).any() or np.isfinite(limits[1]).any():
        moves = [np.clip(u + aim + side * doubt, *limits) - u for side in (-1, 1)]
        square = (moves[0] ** 2 + moves[1] ** 2) / 2
    else:
        square = aim**2 + doubt**2
    square = np.minimum(square, ((near.state_error + near.gap) / gain) ** 2)
    cost = np.maximum(stiffness * square / 2, abs(slope) * np.sqrt(square) / 2)
    pinned = 1 - np.clip(free, 0, 1)
    may_hide = (pinned > _ALL_PINNED) & (beta > 0)  # Without β there are switches, and no layers.
    return ControlError(
        kind,
        size=size,
        measure=np.ones(near.length.shape),
        pinned=pinned,
        margin=pinned * abs(aim),
        square=square,
        hidden=np.minimum(square, may_hide * (np.clip(u + aim, *limits) - u) ** 2),
        state=square * gain**2 * depth,
        cost=cost,
        energy=beta * u**2,
    )
