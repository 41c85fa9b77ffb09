"""The local errors of the state and of the adjoint, from the residuals of their equations.

A load that is too fine for the mesh has about the wavelength 2πℓ, with ℓ a fraction of a cell. It
moves the field by its density times the compliance ℓ²/κ. A jump of the flux across a facet moves it
by that jump times ℓ/κ, with both sides' stiffness.

Source: Verfürth, "A posteriori error estimation techniques for finite element methods", 2013.
"""

from typing import NamedTuple

import numpy as np

from wgocp.core.arrays import Array, Mask, dot, global_sum
from wgocp.estimates.cells import Cells
from wgocp.estimates.loads import Load
from wgocp.fem.model import Model
from wgocp.fem.operator import symmetric_part

_LENGTHS_PER_DEGREE = 2.5  # ℓ is the size of a cell over this times the degree.
_JUMP_FACTOR = 0.3  # The mean square over a cell of the move that a facet's jump causes.


class LocalError(NamedTuple):
    """What the residuals tell of a field. Each attribute is a mean over each owned cell.

    Attributes:
        square: The squared error.
        energy: The energy of the error.
        own_energy: The energy of the field itself.
    """

    square: Array
    energy: Array
    own_energy: Array


class Residuals:
    """The state equation, applied within each owned cell. All methods are collective.

    Attributes:
        compliance: ℓ²/κ in each cell.
        length: ℓ.
        diffusion: κ.
        is_dirichlet: Whether each facet of each cell has a Dirichlet value and a free flux.
        is_open: Whether it has a given flux.
    """

    def __init__(self, model: Model, cells: Cells, y: Array) -> None:
        """Take the state by cell, whose gradient tells which length of a stretched cell counts."""
        spaces = model.spaces
        boundary = model.boundary
        operator = model.operator
        self._cells = cells
        self._waves = _LENGTHS_PER_DEGREE * spaces.degree
        owned = slice(spaces.owned_cells)
        fit = operator.sampling.basis(spaces.V.element.interpolation_points)

        def at_nodes(values: Array) -> Array:
            if values.shape[1] > 1:
                values = np.einsum("np,cp...->cn...", fit, values[owned, :-1], optimize=True)
            return np.moveaxis(values, (0, 1), (-1, -2))

        self._coefficients = list(map(at_nodes, operator[1:]))
        self._diffusion = self._coefficients[0]
        kinds = np.zeros(max(cells.facets.max(initial=0), boundary.facets.max(initial=0)) + 1, int)
        kinds[boundary.facets] = 1 + np.append(boundary.has_flux, False)[boundary.facet_condition]
        self.is_dirichlet = kinds[cells.facets] == 1
        self.is_open = kinds[cells.facets] == 2

        middle = operator.diffusion[owned if operator.diffusion.shape[1] > 1 else slice(1), -1:]
        if middle.ndim == 2:
            normal = mean = middle[:, 0]
        else:
            shape = (spaces.dim, *cells.slopes.shape[1:])
            matrices = np.broadcast_to(symmetric_part(middle)[:, 0].T, shape)
            normal = np.einsum("fic,ijc,fjc->fc", cells.slopes, matrices, cells.slopes)
            normal = normal * cells.heights**2
            mean = np.trace(matrices) / spaces.dim
        self._stiffness = self._waves * normal / cells.heights
        self._both_sides = cells.across(self._stiffness)
        compliance = spaces.sizes[owned] ** 2 / mean
        if spaces.is_stretched or middle.ndim > 2:
            compliance = self._aligned(y, np.sort(cells.heights**2 / normal, axis=0)[[0, -1]])
        self.diffusion = np.broadcast_to(mean, compliance.shape)
        self.length = np.sqrt(compliance * mean) / self._waves
        reaction = self._coefficients[3]
        rate = self._waves**2 / compliance + abs(reaction).mean(axis=0)
        if spaces.upwind is not None:  # A flow carries an error off, as a reaction damps it.
            velocity = np.broadcast_to(operator.velocity, (len(spaces.cells), spaces.dim))[owned]
            crossings = abs(np.einsum("fdc,cd->fc", cells.slopes, velocity))
            rate = rate + spaces.degree * crossings.sum(axis=0) / 2
        self.compliance = 1 / rate

    def __call__(
        self, field: Array, load: Load, free: Mask, adjoint: bool = False, level: float = 0.0
    ) -> LocalError:
        """Return the local error of the state or the adjoint, with a flux `free` on some facets.

        The field's own energy counts from a level.
        """
        cells = self._cells
        outward = np.empty_like(load.on_facets)
        inside = np.empty(field.shape[1])
        own_energy = np.empty(field.shape[1])
        for part in cells.chunks():
            residual, flux, energy = self._apply(field[:, part], part, adjoint, level)
            outward[..., part] = flux
            own_energy[part] = energy
            inside[part] = cells.reference.weights @ (load.in_cells[:, part] + residual) ** 2
        outward -= load.on_facets
        jumps = cells.facet_square(cells.across(outward)) * ~free
        moves = _JUMP_FACTOR * jumps / self._both_sides**2
        of_facets = moves * self._stiffness * self._waves / cells.heights
        return LocalError(
            square=inside * self.compliance**2 + moves.sum(axis=0),
            energy=inside * self.compliance + of_facets.sum(axis=0),
            own_energy=own_energy,
        )

    def _apply(self, field: Array, part: slice, adjoint: bool, level: float) -> tuple[Array, ...]:
        """Return minus the operator at the rule's points, the outward flux and the energy."""
        diffusion, carried, along, reaction, offset = (
            values[..., part] if values.shape[-1] > 1 else values for values in self._coefficients
        )
        if adjoint:
            carried, along = along, carried
        cells = self._cells
        gradient = cells.gradient(field, part)
        flux = _flux(diffusion, gradient, adjoint)
        energy: Array = abs(np.sum(list(map(cells.mean, gradient, flux)), axis=0))
        if carried.any():
            flux += carried * field
        if offset.any() and not adjoint:
            flux += offset
        residual, outward = cells.divergence(flux, part)
        if along.any() or reaction.any():
            residual -= (along * gradient).sum(axis=0) + reaction * field
            energy += cells.mean(field - level, field - level) * abs(reaction).mean(axis=0)
        residual = cells.reference.values @ residual
        if cells.spaces.solid.is_revolved:
            residual += cells.reference.values @ flux[0] / cells.spaces.rule_points[part, :, 0].T
        return residual, outward, energy

    def _aligned(self, y: Array, limits: Array) -> Array:
        """Return h²/κ along the state's gradient, given its least and greatest value by cell.

        On a ridge that runs along the cells, the gradient points along them and the curvature
        across. So no cell may be much worse aligned than the stretched ones are on the whole.
        """
        cells = self._cells
        gradient = cells.gradient(y)
        steps = ((cells.reference.derivatives @ y) ** 2).sum(axis=(0, 1))
        energy = (gradient * _flux(self._diffusion, gradient, False)).sum(axis=(0, 1))
        aligned = np.divide(steps, energy, out=limits[0].copy(), where=energy > 0).clip(*limits)
        weights = abs(energy) * cells.spaces.volumes * (1 - limits[0] / limits[1])
        total = global_sum(cells.spaces.comm, weights)
        typical = dot(cells.spaces.comm, weights, aligned / limits[0]) / total if total else 1.0
        return np.minimum(aligned, 2 * typical * limits[0])


def _flux(diffusion: Array, gradient: Array, adjoint: bool) -> Array:
    if diffusion.ndim == 2:
        return diffusion * gradient
    return (diffusion * (gradient[:, None] if adjoint else gradient)).sum(axis=1 - adjoint)
