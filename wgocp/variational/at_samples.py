"""An expression at points that differ from cell to cell, with its derivatives.

The components of the fields and of their gradients are polynomials in each cell, which are
interpolated to the points. NumPy does the rest by the chain rule, so kinks stay sharp.
"""

import basix.ufl
import numpy as np
import scipy.sparse
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Grad, Zero
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from wgocp.core.arrays import Array
from wgocp.geometry.evaluate import blame
from wgocp.geometry.pointwise import Pointwise
from wgocp.geometry.samples import Samples
from wgocp.variational.assembly import Table
from wgocp.variational.fields import FormFields
from wgocp.variational.nodes import as_entries, field_degree
from wgocp.variational.parts import components_of
from wgocp.variational.quantities import OfExpression

_SPARE_DEGREES = 3  # For gradients and mapped vectors on cells that are not affine.


class OfSamples:
    """A scalar expression at samples. Creating it is collective."""

    def __init__(self, fields: FormFields, expression: Expr, samples: Samples, name: str) -> None:
        mesh = fields.mesh
        self._samples = samples
        self._nothing = scipy.sparse.csr_array((len(samples.cells), fields.size))
        outer, inner = _with_symbols(fields, expression)
        slopes = {each: expand_derivatives(ufl.diff(outer, each)) for each in inner}
        slopes = {each: slope for each, slope in slopes.items() if not isinstance(slope, Zero)}
        second = {
            (a, b): expand_derivatives(ufl.diff(slopes[a], b)) for a in slopes for b in slopes
        }
        self._unused = dict.fromkeys(inner, np.zeros(len(samples.cells)))
        self._inner = {each: _interpolated(fields, inner[each], samples, name) for each in slopes}
        with blame(name):
            self._outer = Pointwise(outer, mesh)
            self._slopes = {each: Pointwise(slope, mesh) for each, slope in slopes.items()}
            self._second = {
                k: Pointwise(v, mesh) for k, v in second.items() if not isinstance(v, Zero)
            }
        self.is_linear = not self._second
        self.is_timed = any(map(fields.is_timed, slopes.values()))
        self._last: Table | None = None

    def values(self) -> Array:
        """Return it at each sample."""
        return self._read(self._outer, self._given())

    def slope(self) -> Table:
        """Return its derivatives."""
        if self._last is None or not self.is_linear or self.is_timed:
            given = self._given()
            terms = (
                scipy.sparse.diags_array(self._read(slope, given)) @ self._inner[each].slope()
                for each, slope in self._slopes.items()
            )
            self._last = sum(terms, self._nothing)
        return self._last

    def curvature(self, weights: Array) -> Table:
        """Return the Hessian of its weighted sum."""
        given = self._given()
        total = self._nothing.T @ self._nothing
        for (a, b), second in self._second.items():
            factors = scipy.sparse.diags_array(weights * self._read(second, given))
            total += self._inner[a].slope().T @ factors @ self._inner[b].slope()
        return total

    def _given(self) -> dict[Expr, Array]:
        return self._unused | {each: inner.values() for each, inner in self._inner.items()}

    def _read(self, pointwise: Pointwise, given: dict[Expr, Array]) -> Array:
        values = np.zeros(len(self._samples.cells))
        if len(values):
            with np.errstate(all="ignore"):
                values[:] = pointwise(self._samples, slice(None), given)
        return values


def _with_symbols(fields: FormFields, expression: Expr) -> tuple[Expr, dict[Expr, Expr]]:
    """Put a symbol for each component of the fields and their gradients, and tell which is what."""
    element = basix.ufl.element("DG", fields.mesh.basix_cell(), 0)
    space = ufl.FunctionSpace(fields.mesh.ufl_domain(), element)
    meanings = dict[Expr, Expr]()
    tensors = {}
    for node in unique_pre_traversal(expression):
        is_field = any(node is each for each in fields.functions)
        if is_field or (isinstance(node, Grad) and fields.held_by(node)):
            symbols = {ufl.Coefficient(space): each for each in components_of(node)}
            table = np.empty(len(symbols), object)
            for index, symbol in enumerate(symbols):
                table[index] = symbol
            tensors[node] = ufl.as_tensor(table.reshape(node.ufl_shape).tolist())
            meanings |= symbols
    return ufl.replace(expression, tensors), meanings


def _interpolated(fields: FormFields, component: Expr, samples: Samples, name: str) -> OfExpression:
    is_affine = fields.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
    is_polynomial = is_affine or as_entries(fields, component) is not None
    degree = field_degree(fields, component) + (0 if is_polynomial else _SPARE_DEGREES)
    element = basix.ufl.element("DG", fields.mesh.basix_cell(), degree)
    return OfExpression(fields, component, samples, element, name)
