"""What a body stores: the enthalpy H(y), whose derivative by the state is the capacity.

Time steps take differences of H, and never multiply a capacity by a difference of states. So they
conserve energy even if one step crosses a whole melting range.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import ufl
from petsc4py import PETSc
from ufl import classes
from ufl.core.expr import Expr

from wgocp.core.arrays import Array
from wgocp.core.errors import InputError
from wgocp.fem.data.coefficients import at_points, held_values, hold, integrand, refuse
from wgocp.fem.laws.antiderivative import Antiderivative
from wgocp.fem.laws.curves import Curves
from wgocp.fem.laws.reading import Laws
from wgocp.fem.spaces import Spaces
from wgocp.fem.state_equation import source_load
from wgocp.fem.upwind import upwinded, upwinded_at_rule

CAPACITY = "The capacity"


class _LawTerm(NamedTuple):
    """A factor of the place times a curve of the state.

    Attributes:
        integral: That of the curve, with its jumps rounded.
        moved: What the rounding takes from that, up to some states.
    """

    factor: Array
    integral: Antiderivative
    moved: Callable[[Array], Array]


class Storage:
    """A capacity that is a datum plus a law of the state. All methods are collective.

    States cover the owned nodes, and values are laid out as by `Spaces.at_rule`.

    Attributes:
        is_linear: Whether there is no such law.
    """

    def __init__(
        self, spaces: Spaces, datum: Any, law: Expr | None, laws: Laws, level: float
    ) -> None:
        """Take the law in the base of some `laws`. H is zero at a level of the state."""
        self._spaces = spaces
        self._level = level
        self.is_linear = law is None
        self._datum = integrand(spaces, datum, CAPACITY, signed=False)
        self._terms: list[_LawTerm] = []
        if law is None:
            vanishes = held_values(spaces, self._datum) == 0
            refuse(spaces, spaces.cells, vanishes, f"{CAPACITY} is zero")
            return
        curves = laws.curves
        for factor, curve in _separated(law, curves):
            integral = Antiderivative(curves.function(curve), level, laws.scale, laws.corners)
            values = at_points(spaces, factor, CAPACITY)
            self._terms.append(_LawTerm(values, integral, laws.moved(curve)))

    def enthalpy(self, y: Array) -> Array:
        """Return H(y)."""
        return self._derivative(y, 0)

    def initial_excess(self, y: Array) -> Array:
        """Return what an initial state holds by the law as it was given, beyond H(y).

        So a solid at its melting point has all its latent heat to take up, however wide the mesh
        spreads that.
        """
        states = self._spaces.at_rule(y)
        return sum((term.factor * term.moved(states) for term in self._terms), 0 * states)

    def initial_load(self, y: Array) -> Array:
        """Return the load of that excess."""
        return self._tested(self.initial_excess(y))

    def capacity(self, y: Array) -> Array:
        """Return H′(y)."""
        return self._derivative(y, 1)

    def mass(self, y: Array) -> PETSc.Mat:
        """Return the symmetric mass matrix, weighted by the capacity at a state."""
        return self._matrix(self._valid_capacity(y), is_upwinded=False)

    def matrix(self, base: Array) -> PETSc.Mat:
        """Return the matrix M of the equation, for which ∫ H(y) v is M y + `offset` near a base."""
        return self._matrix(self._valid_capacity(base), is_upwinded=True)

    def offset(self, base: Array) -> Array:
        """Return that vector."""
        states = self._spaces.at_rule(base)
        return self._tested(self.enthalpy(base) - self.capacity(base) * states)

    def remainder(self, base: Array, y: Array) -> Array:
        """Return what those two leave out at another state."""
        linear = self.capacity(base) * self._spaces.at_rule(y - base)
        return self._tested(self.enthalpy(y) - self.enthalpy(base) - linear)

    def adjoint_remainder(self, base: Array, y: Array, p: Array) -> Array:
        """Return (M at y − M at the base)ᵀ p."""
        spaces = self._spaces
        values = (self.capacity(y) - self.capacity(base)) * upwinded_at_rule(spaces, p)
        return source_load(spaces, hold(spaces, values), is_upwinded=False)

    def curvature(self, base: Array, p: Array, convex: bool) -> PETSc.Mat:
        """Return the Hessian of −∫ H(y) p at a base, or its `convex` part."""
        values = -self._derivative(base, 2) * upwinded_at_rule(self._spaces, p)
        values = np.maximum(values, 0) if convex else values
        return self._matrix(hold(self._spaces, values), is_upwinded=False)

    def _derivative(self, y: Array, order: int) -> Array:
        states = self._spaces.at_rule(y)
        of_datum = (states - self._level, np.ones_like(states), np.zeros_like(states))[order]
        total = held_values(self._spaces, self._datum) * of_datum
        for factor, integral, _ in self._terms:
            counts = factor != 0
            total[counts] += factor[counts] * integral(states[counts], order)
        return total

    def _valid_capacity(self, y: Array) -> Expr:
        if self.is_linear:
            return self._datum
        spaces = self._spaces
        values = self.capacity(y)
        is_valid = (values > 0) & (values < np.inf)
        refuse(spaces, spaces.cells, ~is_valid, f"{CAPACITY} is not positive and finite")
        return hold(spaces, values)

    def _tested(self, values: Array) -> Array:
        return source_load(self._spaces, hold(self._spaces, values))

    def _matrix(self, factor: Expr, is_upwinded: bool) -> PETSc.Mat:
        spaces = self._spaces
        is_upwinded &= spaces.upwind is not None
        form = spaces.forms(f"mass {is_upwinded}", partial(_mass_form, spaces, is_upwinded), factor)
        return spaces.assemble_matrix(form)


def _mass_form(spaces: Spaces, is_upwinded: bool, factor: Expr) -> ufl.Form:
    v = ufl.TestFunction(spaces.V)
    density = factor * ufl.TrialFunction(spaces.V) * (upwinded(spaces, v) if is_upwinded else v)
    return spaces.solid.form(density * ufl.dx(degree=spaces.quadrature_degree))


def _separated(law: Expr, curves: Curves) -> Iterator[tuple[Expr, Expr]]:
    """Yield the terms of a law, each as a factor without the state and a curve of the state."""
    one = ufl.as_ufl(1.0)
    if isinstance(law, classes.Zero):
        return
    if curves.is_curve(law):
        yield one, law
        return
    if not curves.holds_state(law):
        yield law, one
        return
    match law, law.ufl_operands:
        case classes.Sum(), terms:
            yield from (pair for term in terms for pair in _separated(term, curves))
        case classes.Product(), (left, right):
            for (a, f), (b, g) in product(_separated(left, curves), _separated(right, curves)):
                yield a * b, f * g
        case classes.Division(), (above, below) if _is_single(below, curves):
            yield from _separated(above * (1 / below), curves)
        case classes.Conditional(), (condition, true, false) if _is_single(condition, curves):
            for part, sides in ((true, (1.0, 0.0)), (false, (0.0, 1.0))):
                yield from _separated(ufl.conditional(condition, *sides) * part, curves)
        case _:
            raise InputError(
                f"{CAPACITY} must be a sum of terms, each a function of the state alone times one "
                "of the place alone. For several materials, give a value for each group."
            )


def _is_single(expression: Expr, curves: Curves) -> bool:
    return curves.is_curve(expression) or not curves.holds_state(expression)
