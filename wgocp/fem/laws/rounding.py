"""Rounding the jumps and the kinks of a law, over a range of states that shrinks with the mesh.

A quadrature rule sees a jump all at once, where the true integral over a cell passes it gradually.
So the discrete equation may have no solution, and the cost has no gradient. A rounded jump has the
same integral over the state, so latent heat is kept and the error is of second order in the range.
"""

from functools import cache

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.core.expr import Expr

from wgocp.core.arrays import Array
from wgocp.fem.laws.curves import COMPARISONS, KINKS, Curves, gap_of

KINK_SHARE = 0.125
"""A kink is rounded over this part of the width of a jump."""

_OF_NEIGHBOUR = 0.05  # And over no more than this part of the way to the next corner.
_BESIDE = 1e-7  # Of the width: how far beside a jump the law is read.
_ROUNDING = 1e-11  # Of the state there, likewise.

# Inside these, a slight change in a part is a slight change in the whole.
_GENTLE = (
    *(classes.Sum, classes.Product, classes.Sqrt, classes.Conditional, *KINKS),
    *(classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.ListTensor),
)


def rounded(law: Expr, y: fem.Function, curves: Curves, width: fem.Constant) -> Expr:
    """Return a law with each jump spread over a width to either side, and its kinks rounded."""
    mesh = y.function_space.mesh
    smooth = _without_kinks(law, curves, width)
    result = smooth
    changes = []
    for corner in curves.corners(law, COMPARISONS):
        state = fem.Constant(mesh, corner)
        margin = _BESIDE * width + _ROUNDING * abs(state)
        low = state - margin
        high = state + margin
        below, above = (ufl.replace(smooth, {ufl.grad(y): ufl.grad(y), y: v}) for v in (low, high))
        result = ufl.conditional(ufl.And(y > low, y < high), below, result)
        changes.append((above - below) * (_step((y - state) / width) - _truth(y >= high)))
    return sum(changes, result)


def _without_kinks(law: Expr, curves: Curves, width: fem.Constant) -> Expr:
    corners = curves.corners(law)

    def reach(node: Expr) -> Expr:
        own = curves.switches(node)
        if not len(own) or len(corners) == 1:
            return KINK_SHARE * width
        nearest = np.sort(abs(corners - own[0]))[1]
        most = fem.Constant(width.ufl_domain(), _OF_NEIGHBOUR * nearest)
        return ufl.min_value(KINK_SHARE * width, most)

    @cache
    def visit(node: Expr) -> Expr:
        old = node.ufl_operands
        if isinstance(node, KINKS) and (slope := curves.constant_slope(gap_of(node))) is not None:
            size = _size(gap_of(node), abs(slope) * reach(node))
            if isinstance(node, classes.Abs):
                return size
            return (old[0] + old[1] + (size if isinstance(node, classes.MaxValue) else -size)) / 2
        if isinstance(node, _GENTLE):
            new = tuple(map(visit, old))
        elif isinstance(node, classes.Division) or _is_positive_power(node):
            new = (visit(old[0]), old[1])
        else:
            return node
        is_same = all(a is b for a, b in zip(new, old, strict=True))
        return node if is_same else node._ufl_expr_reconstruct_(*new)

    return visit(law)


def _is_positive_power(node: Expr) -> bool:
    exponent = node.ufl_operands[1] if isinstance(node, classes.Power) else None
    return isinstance(exponent, classes.ScalarValue) and float(exponent) > 0


def _truth(condition: Expr) -> Expr:
    return ufl.conditional(condition, 1.0, 0.0)


def _step(z: Expr) -> Expr:
    """Return what rises from 0 at z = −1 to 1 at z = 1, with two continuous derivatives."""
    return ufl.conditional(abs(z) < 1, 0.5 + z * (15 - z**2 * (10 - 3 * z**2)) / 16, _truth(z > 0))


def area_moved(z: Array) -> Array:
    """Return the integral up to z of a sharp step at zero, less that of the rounded one."""
    inside = np.minimum(abs(z), 1)
    return -(5 - 16 * inside + 15 * inside**2 - 5 * inside**4 + inside**6) / 32


def _size(gap: Expr, reach: Expr) -> Expr:
    """Return abs(gap), with two continuous derivatives within some reach of zero."""
    z = gap / reach
    return ufl.conditional(abs(gap) < reach, reach * (3 + z**2 * (6 - z**2)) / 8, abs(gap))
