"""Controls that add to a heat transfer coefficient, as sprays and fans do.

They put the term ∫ u (y − ambient) v into the equation, which is linear in u and in y but not in
both. Near a base (ȳ, ū), that is ∫ ū (y − ȳ) v − ∫ u (ambient − ȳ) v. All is collective.
"""

from collections.abc import Iterator
from functools import reduce

import numpy as np
from petsc4py import PETSc

from wgocp.core.arrays import Array
from wgocp.fem.boundary import Boundary
from wgocp.fem.controls.sampled import SampledActuator
from wgocp.fem.controls.vector import Controls
from wgocp.linalg.matrices import multiply, plus, product, scale_rows, transpose


class TransferTerm:
    """That term, for the controls of one instant. Vectors u cover the controls of all kinds."""

    def __init__(self, controls: Controls, boundary: Boundary) -> None:
        self._controls = controls
        self._boundary = boundary
        self._actuators = [
            each
            for each in controls.actuators
            if isinstance(each, SampledActuator) and each.control.kind == "transfer"
        ]

    def gains(self, y: Array) -> dict[str, Array]:
        """Return ambient − y at the samples of each control: the flux that a unit of it gives."""
        return {
            each.name: self._boundary.ambient_at(each.patch, each.samples)
            - multiply(each.traces, y)
            for each in self._actuators
        }

    def matrix(self, u: Array) -> PETSc.Mat:
        """Assemble ∫ u y v."""
        parts = (
            product(transpose(each.traces), scale_rows(each.traces.copy(), weights))
            for each, weights in self._weighted(u)
        )
        return reduce(plus, parts)

    def load(self, u: Array, y: Array) -> Array:
        """Return that matrix times y, without assembling it."""
        parts = (
            multiply(each.traces, weights * multiply(each.traces, y), transposed=True)
            for each, weights in self._weighted(u)
        )
        return reduce(np.add, parts)

    def exchange(self, u: Array) -> Array:
        """Return ∫ u around each owned cell."""
        parts = (a.integrals_by_cell(a.at_samples(u[a.unknowns])) for a in self._actuators)
        return reduce(np.add, parts)

    def coupling(self, p: Array) -> PETSc.Mat:
        """Return the Hessian of −∫ u y p by the state and by the controls."""
        gains: dict[str, Array | float] = {each.name: 0.0 for each in self._controls.actuators}
        return self._controls.load_matrix(
            gains | {each.name: -multiply(each.traces, p) for each in self._actuators}
        )

    def slopes(self, y: Array, p: Array) -> Array:
        """Return the derivative of −∫ u (y − ambient) p by the controls."""
        slopes = np.zeros(len(self._controls.x))
        gains = self.gains(y)
        for each in self._actuators:
            slopes[each.unknowns] = each.moments(gains[each.name] * multiply(each.traces, p))
        return slopes

    def _weighted(self, u: Array) -> Iterator[tuple[SampledActuator, Array]]:
        for each in self._actuators:
            yield each, each.at_samples(u[each.unknowns]) * each.samples.weights
