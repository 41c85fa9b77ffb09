"""A stabiliser that the user has written."""

from collections.abc import Callable

import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from wgocp.core.arrays import global_any
from wgocp.core.errors import InputError
from wgocp.core.parallel import collective
from wgocp.fem.costs.extra import KINKS
from wgocp.fem.costs.terms import Functional
from wgocp.fem.spaces import Spaces
from wgocp.geometry.evaluate import blame
from wgocp.linalg.matrices import diagonal_of
from wgocp.problem.pde import Equation

type Stabilizer = Callable[[Equation, fem.Function, Expr], ufl.Form]

_NAME = "The stabilizer"


def users_stabilizer(
    spaces: Spaces, make: Stabilizer, equation: Equation, y: fem.Function, sigma: Expr
) -> Functional:
    """Return its energy, which must be convex and quadratic. Collective."""
    with collective(spaces.comm), blame(_NAME):
        form = make(equation, y, sigma)
    if not isinstance(form, ufl.Form) or form.arguments():
        raise InputError(f"{_NAME} must return a UFL functional of y, with no test function.")
    constants = {each: fem.Constant(spaces.mesh, each.value.copy()) for each in form.constants()}
    with blame(_NAME):
        energy = Functional(spaces, ufl.replace(form, constants), y)
        has_kink = any(y in extract_coefficients(node) for node in extract_type(form, tuple(KINKS)))
        if has_kink or energy.is_linear or not energy.is_quadratic:
            raise InputError(f"{_NAME} must be quadratic in y.")
    if global_any(spaces.comm, diagonal_of(energy.hessian()) < 0):
        raise InputError(f"{_NAME} must be convex, and is negative for some states.")
    return energy
