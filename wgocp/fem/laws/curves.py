"""Laws that are functions of the state alone, as NumPy evaluates them. Nothing communicates."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from wgocp.core.arrays import Array
from wgocp.fem.spaces import Spaces
from wgocp.geometry.pointwise import Pointwise
from wgocp.geometry.samples import Samples

COMPARISONS = (classes.LT, classes.LE, classes.GT, classes.GE)
KINKS = (classes.Abs, classes.MinValue, classes.MaxValue)

_HALF_GRID = np.geomspace(1e-15, 1e15, 3000)
_GRID = np.concatenate([-_HALF_GRID, [0], _HALF_GRID])
_BISECTIONS = 50  # They take a gap of that grid down to rounding.
_SAME_STATE = 1e-12


class Curves:
    """The functions of one state, and where they have corners."""

    def __init__(self, spaces: Spaces, y: fem.Function) -> None:
        self._spaces = spaces
        self._y = y
        self._roots: dict[Expr, Array] = {}

    def holds_state(self, expression: Expr) -> bool:
        """Tell whether an expression depends on the state."""
        return self._y in extract_coefficients(expression)

    def is_curve(self, expression: Expr) -> bool:
        """Tell whether an expression depends on nothing else: not on the place or on the time."""
        return not any(
            isinstance(node, classes.Grad | classes.GeometricQuantity)
            or (isinstance(node, ufl.Coefficient) and node is not self._y)
            or node is self._spaces.clock
            for node in unique_post_traversal(expression)
        )

    def function(self, curve: Expr) -> Callable[[Array], Array]:
        """Return a scalar curve as a function of an array."""
        pointwise = Pointwise(curve, self._spaces.mesh)
        nowhere = Samples.empty(self._spaces.dim)

        def values(states: Array) -> Array:
            with np.errstate(all="ignore"):
                found = pointwise(nowhere, slice(None), {self._y: states.ravel()})
            return np.broadcast_to(found, states.size).reshape(states.shape)

        return values

    def constant_slope(self, expression: Expr) -> Expr | None:
        """Return the derivative of a scalar by the state, if that is constant in the state."""
        if expression.ufl_shape or expression.ufl_free_indices:
            return None
        nodes = set(unique_post_traversal(expression))
        if self._y not in nodes or ufl.grad(self._y) in nodes:
            return None
        variable = ufl.variable(self._y)
        slope = expand_derivatives(ufl.diff(ufl.replace(expression, {self._y: variable}), variable))
        has_corners = any(isinstance(n, (*KINKS, classes.Condition)) for n in nodes)
        return None if has_corners or self.holds_state(slope) else slope

    def corners(self, law: Expr, kinds: tuple[type, ...] = (*COMPARISONS, *KINKS)) -> Array:
        """Return the rising states at which some kinds of operators in a law switch."""
        nodes = (node for node in unique_post_traversal(law) if isinstance(node, kinds))
        found = np.unique(np.concatenate([np.empty(0), *map(self.switches, nodes)]))
        return found[np.diff(found, prepend=-np.inf) > _SAME_STATE * abs(found)]

    def switches(self, node: Expr) -> Array:
        """Return the states at which a comparison or a kink switches, if nothing else counts."""
        if node not in self._roots:
            gap = gap_of(node)
            is_scalar = not (gap.ufl_shape or gap.ufl_free_indices)
            is_known = is_scalar and self.holds_state(gap) and self.is_curve(gap)
            self._roots[node] = self._sign_changes(gap) if is_known else np.empty(0)
        return self._roots[node]

    def _sign_changes(self, curve: Expr) -> Array:
        function = self.function(curve)
        if (slope := self.constant_slope(curve)) is not None:
            zero = np.zeros(1)
            rate = self.function(slope)(zero)
            return -function(zero)[rate != 0] / rate[rate != 0]
        grid = np.union1d(_GRID, self.corners(curve))
        is_above = function(grid) > 0
        changes = np.flatnonzero(is_above[1:] != is_above[:-1])
        low = grid[changes]
        high = grid[changes + 1]
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_before = (function(middle) > 0) == is_above[changes]
            low = np.where(is_before, middle, low)
            high = np.where(is_before, high, middle)
        return high


def gap_of(node: Expr) -> Expr:
    """Return what changes its sign where a comparison or a kink switches."""
    first, *second = node.ufl_operands
    return first - second[0] if second else first
