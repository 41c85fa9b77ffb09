"""The state and the adjoint of a result, with their local errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wgocp.core.arrays import Array, Mask
from wgocp.estimates.cells import Cells
from wgocp.estimates.loads import Load, loads, point_forces
from wgocp.estimates.residuals import LocalError, Residuals
from wgocp.fem.model import Model
from wgocp.methods.interface import Result

_ERROR_PER_JUMP = {2: (0.55, 0.45, 0.4), 3: (0.8, 0.9, 0.7)}
"""By dimension and degree, the error of a discontinuous adjoint over its jumps between cells."""

_GREEN_ERROR = {2: 0.3, 3: 0.1}  # The L² error of Green's function, over ℓ^(2 − d/2).
_TOUCHING_SHARE = {2: 0.6, 3: 0.45}  # With more of its nodes on a bound, a facet lies on it.


class Fields(NamedTuple):
    """Arrays over the owned cells.

    Attributes:
        y: The state at the nodes of each.
        p: The adjoint. That of a fourth-order method is −βu, less the forces of u's bounds.
        jump: The mean squared error of such a discontinuous p, from its jumps between cells.
        touches: Whether the state is on a bound at some node.
    """

    y: Array
    p: Array
    state: LocalError
    adjoint: LocalError
    on_state: Load
    on_adjoint: Load
    jump: Array
    touches: Mask
    residuals: Residuals


def examine(
    model: Model, cells: Cells, result: Result, beta: float, inertia: Sequence[Array]
) -> Fields:
    """Return the fields of a result, with the local errors from their residuals. Collective."""
    spaces = model.spaces
    nodes = cells.reference.facet_nodes
    y = spaces.in_cells(result.state)
    contact = spaces.in_cells(result.contact != 0)
    residuals = Residuals(model, cells, y)
    jump = np.zeros(spaces.owned_cells)
    # The bounds can balance any jump of the adjoint's flux, and so can a plate's clamp.
    free = residuals.is_dirichlet | (contact[nodes].mean(axis=1) > _TOUCHING_SHARE[spaces.dim])
    free |= residuals.is_open & (not model.problem.has_control)
    if result.nonconformity is None:
        assert result.adjoint is not None
        p = spaces.in_cells(result.adjoint)
    else:
        p = _own_adjoint(model, result, beta)
        steps = 2 * p[nodes] - cells.across(p[nodes]) * ~residuals.is_dirichlet[:, None]
        jump = (cells.facet_square(steps) * ~residuals.is_open).mean(axis=0)
        jump *= _ERROR_PER_JUMP[spaces.dim][spaces.control_basis.degree] ** 2
    on_state, on_adjoint = loads(model, cells, result, y, p)
    for load, more in zip((on_state, on_adjoint), inertia, strict=False):
        load.in_cells[:] += more
    state = residuals(y, on_state, residuals.is_dirichlet, level=model.level)
    adjoint = residuals(p, on_adjoint, free, adjoint=True)
    # The singularity at a tracked point escapes any polynomial, however small the residuals are.
    compliance = residuals.compliance
    at_points = (_GREEN_ERROR[spaces.dim] * compliance) ** 2 * point_forces(model, result)
    at_points /= spaces.volumes**2 / spaces.cell_measures * residuals.length**spaces.dim
    adjoint = adjoint._replace(
        square=adjoint.square + at_points, energy=adjoint.energy + at_points / compliance
    )
    return Fields(y, p, state, adjoint, on_state, on_adjoint, jump, contact.any(axis=0), residuals)


def _own_adjoint(model: Model, result: Result, beta: float) -> Array:
    """Return the adjoint of a fourth-order method, p = multiplier − ∂J/∂u, at the nodes by cell."""
    spaces = model.spaces
    basis = spaces.control_basis
    by_u = model.controls.cost(result.control, beta)[1]
    if model.extra_cost is not None:
        by_u += model.extra_cost.evaluate_all(result.state, result.control)[1][1]
    moments = (result.control_multiplier - by_u).reshape(-1, basis.size)
    coefficients = spaces.fitted(moments / spaces.volumes[:, None])
    return basis(spaces.V.element.interpolation_points) @ coefficients.T
