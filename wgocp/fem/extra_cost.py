"""Reading a user's own term of the cost, and refusing what would not be minimised as written."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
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
    trial = form = _call(spaces, cost, state, control)
    # UFL drops the gradient of a function in DG0 as soon as it is written. That of DG1 stays.
    with suppress(InputError):  # The cost may rely on the control's own space.
        trial = _call(spaces, cost, state, sloped)
    with blame(_NAME):
        expanded = expand_derivatives(trial)
    if any(sloped in extract_coefficients(node) for node in extract_type(expanded, Grad)):
        raise InputError(
            f"{_NAME} holds a derivative of the control, which is constant in each cell. For a "
            "smooth control, penalise ufl.jump(u)**2 / h on ufl.dS."
        )
    variables = {state, control, sloped}
    for kind, name in _KINKS.items():  # Their second derivatives vanish, as if they were linear.
        if any(variables & {*extract_coefficients(n)} for n in extract_type(expanded, kind)):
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
    """Refuse an integral over a numbered part without tags, and warn if the tags lack it."""
    numbers, tags = integral.subdomain_id(), integral.subdomain_data()
    for number in [] if isinstance(numbers, str) else np.ravel(numbers):
        where = f"{_NAME} has an integral over the part {number}"
        if tags is None:
            raise InputError(f"{where}, and its measure has no subdomain_data.")
        if isinstance(tags, MeshTags) and not global_any(spaces.comm, tags.values == number):
            spaces.data_warnings[where] = f"{where}, which is empty."
