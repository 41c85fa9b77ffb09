"""Reading a user's own term of the cost, and refusing what would not be minimised as written."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type
from ufl.classes import Abs, Condition, Grad, MaxValue, MinValue

from wgocp.core.arrays import global_any
from wgocp.core.errors import InputError
from wgocp.core.parallel import collective
from wgocp.fem.spaces import Spaces
from wgocp.fem.terms import Functional
from wgocp.geometry.evaluate import blame
from wgocp.meshes.functions import shared_function

_NAME = "The extra cost"
_KINKS = {Abs: "abs", MaxValue: "max_value", MinValue: "min_value", Condition: "a condition"}

type Cost = Callable[[fem.Function, fem.Function], ufl.Form]


def extra_cost(spaces: Spaces, cost: Cost, y: fem.Function) -> Functional:
    """Return a user's functional of the state y and of a control. Collective.

    Raises:
        InputError: If it is not quadratic, or a part of it would vanish.
    """
    given, u = spaces.ghosted.given, fem.Function(spaces.Q)
    state, control, sloped = (
        shared_function(given, element) for element in (y.ufl_element(), u.ufl_element(), ("DG", 1))
    )
    # UFL drops the gradient of a function in DG0 as soon as it is written. That of DG1 stays.
    trial, form = (_call(spaces, cost, state, each) for each in (sloped, control))
    with blame(_NAME):
        expanded = expand_derivatives(trial)
    if any(sloped in extract_coefficients(node) for node in extract_type(expanded, Grad)):
        raise InputError(
            f"{_NAME} holds a derivative of the control, which is constant in each cell. For a "
            "smooth control, penalise ufl.jump(u)**2 / h on ufl.dS."
        )
    for kind, name in _KINKS.items():  # Their second derivatives vanish, as if they were linear.
        if any({state, sloped} & {*extract_coefficients(n)} for n in extract_type(expanded, kind)):
            raise InputError(
                f"{_NAME} must be quadratic in the state and control, and holds {name} of them."
            )
    for integral in form.integrals():
        _check_subdomain(spaces, integral)
    with blame(_NAME):
        return Functional(spaces, spaces.read(form, _NAME, {state: y, control: u}), y, u)


def _call(spaces: Spaces, cost: Cost, y: fem.Function, u: fem.Function) -> ufl.Form:
    with collective(spaces.comm):
        try:
            form = cost(y, u)
        except Exception as error:
            raise InputError(f"{_NAME} raised {error!r}.") from error
        if not isinstance(form, ufl.Form) or form.arguments():
            raise InputError(f"{_NAME} must return a UFL functional, such as y**2 * dx.")
    return form


def _check_subdomain(spaces: Spaces, integral: ufl.Integral) -> None:
    """Refuse an integral over a numbered part that has no cells or facets."""
    if isinstance(numbers := integral.subdomain_id(), str):
        return
    values = getattr(integral.subdomain_data(), "values", None)
    for number in np.ravel(numbers):
        if integral.subdomain_data() is None or (
            values is not None and not global_any(spaces.comm, values == number)
        ):
            raise InputError(
                f"{_NAME} has an integral over the part {number}, which the subdomain_data of its "
                "measure does not have."
            )
