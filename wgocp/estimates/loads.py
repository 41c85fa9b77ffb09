"""The right sides of the state equation and of its adjoint, in the cells and on the facets."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from wgocp.core.arrays import Array, dot
from wgocp.estimates.cells import Cells
from wgocp.fem.data.coefficients import held_values
from wgocp.fem.data.facets import sample_on_facets
from wgocp.fem.data.roughness import rule_error
from wgocp.fem.model import Model
from wgocp.linalg.matrices import diagonal_of, map_entries, multiply
from wgocp.methods.interface import Result


class Load(NamedTuple):
    """A right side, at the quadrature points of each cell and at the nodes of its facets."""

    in_cells: Array
    on_facets: Array


def loads(model: Model, cells: Cells, result: Result, y: Array, p: Array) -> tuple[Load, Load]:
    """Return the loads on a state and on its adjoint, which are given by cell. Collective.

    They leave out the forces of the bounds, and of points and curves inside cells. No polynomial
    stands for those, and the residual that they leave in the adjoint is the error that they cause.
    """
    spaces = model.spaces
    on_facets = (*cells.reference.facet_nodes.shape, spaces.owned_cells)
    source = held_values(spaces, model.state_equation.source).T
    state = Load(source.copy(), np.zeros(on_facets))
    adjoint = Load(np.zeros(source.shape), np.zeros(on_facets))

    for each, unknowns in model.controls.split(result.control):
        u = each.at_samples(unknowns)
        if each.fills_domain:  # Its samples are the quadrature points already.
            state.in_cells[:] += u
        elif each.control.kind == "region":
            cells.add_to_cells(state.in_cells, each.samples, u * each.samples.weights)
        elif each.control.kind == "flux":
            cells.add_to_facets(state.on_facets, each.samples, u * each.samples.weights)
        elif each.control.kind == "transfer":
            weighted = u * each.samples.weights
            cells.add_to_facets(state.on_facets, each.samples, weighted * model.gains[each.name])
            cells.add_to_facets(
                adjoint.on_facets, each.samples, -weighted * each.field_at_samples(p)
            )

    for part in model.boundary.flux_boundaries:
        data = [part.flux] if part.transfer is None else [part.flux, part.transfer]
        samples, (flux, *transfers) = sample_on_facets(spaces, part.facets, data)
        cells.add_to_facets(state.on_facets, samples, flux * samples.weights)
        for transfer in transfers:
            for load, field in ((state, y), (adjoint, p)):
                forces = -transfer * spaces.at(field, samples) * samples.weights
                cells.add_to_facets(load.on_facets, samples, forces)

    if model.load is not None:
        adjoint.in_cells[:] -= held_values(spaces, model.load).T
    for own, weight, misfit in _misfits(model, cells, y):
        adjoint.in_cells[:, own] += weight * misfit
    for tracked in model.tracked.values():
        term = tracked.on_samples
        if term is not None and tracked.dim >= spaces.dim - 1:
            forces = term.weights * term.misfit(result.state)
            if tracked.dim == spaces.dim:
                cells.add_to_cells(adjoint.in_cells, tracked.samples, forces)
            else:
                cells.add_to_facets(adjoint.on_facets, tracked.samples, forces)
    return state, adjoint


def point_forces(model: Model, result: Result) -> Array:
    """Return the sum of the squared forces of the tracked points in each owned cell. Collective."""
    squares = np.zeros(model.spaces.owned_cells)
    for tracked in model.tracked.values():
        term = tracked.on_samples
        if term is not None and tracked.dim == 0:
            # A Dirichlet boundary takes the force of a point on it, and a bound may.
            is_free = ~model.state_equation.fixed & (result.contact == 0)
            acting = np.minimum(multiply(map_entries(term.matrix, np.abs), is_free), 1)
            forces = acting * term.weights * term.misfit(result.state)
            squares += np.bincount(tracked.samples.cells, forces**2, len(squares))
    return squares


def tracking_density(model: Model, cells: Cells) -> Array:
    """Return the weight with which the cost holds the state in each owned cell. Collective."""
    spaces = model.spaces
    density = np.zeros(spaces.owned_cells)
    for tracked in model.tracked.values():
        if tracked.in_cells is not None:
            weight = held_values(spaces, tracked.in_cells[1])
            density[tracked.cells] += (weight @ cells.reference.weights)[tracked.cells]
        if tracked.on_samples is not None and tracked.dim == spaces.dim:
            sums = np.bincount(tracked.samples.cells, tracked.on_samples.weights, len(density))
            density += sums / spaces.volumes
    extra = model.extra_hessian.get((0, 0))
    if extra is not None:
        masses = spaces.share_out(spaces.volumes) * np.trace(cells.reference.mass)
        density += spaces.in_cells(abs(diagonal_of(extra)) / masses).mean(axis=0)
    return density


def tracking_rule_error(model: Model, cells: Cells, y: Array) -> float:
    """Estimate the error with which the cells' rule integrates the tracking terms. Collective."""
    spaces = model.spaces
    error = 0.0
    for own, weight, misfit in _misfits(model, cells, y):
        error += dot(spaces.comm, spaces.volumes[own], rule_error(spaces, weight * misfit**2 / 2))
    return error


def _misfits(
    model: Model, cells: Cells, y: Array
) -> Iterator[tuple[npt.NDArray | slice, Array, Array]]:
    """Yield the cells that each tracked set fills, with its weight and y − target in them."""
    spaces = model.spaces
    for tracked in model.tracked.values():
        if tracked.in_cells is not None:
            own = slice(None) if len(tracked.cells) == spaces.owned_cells else tracked.cells
            target, weight = (held_values(spaces, each)[own].T for each in tracked.in_cells)
            yield own, weight, cells.reference.values @ y[:, own] - target
