"""Reading a user's own function of the state and the controls, for a cost or a constraint."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type
from ufl.classes import Abs, Condition, Expr, Grad, MaxValue, MinValue

from wgocp.core.arrays import Array, global_any
from wgocp.core.errors import InputError
from wgocp.core.parallel import collective
from wgocp.fem.controls.vector import Controls
from wgocp.fem.costs.terms import Functional
from wgocp.fem.spaces import Spaces
from wgocp.geometry.evaluate import blame
from wgocp.linalg.matrices import multiply, plus, product, transpose
from wgocp.meshes.functions import shared_function
from wgocp.problem.controls import DEFAULT
from wgocp.problem.saved_run import SavedRun

KINKS = {Abs: "abs", MaxValue: "max_value", MinValue: "min_value", Condition: "a condition"}


class UsersFunction:
    """What a user's function makes of the state and the controls. All of it is collective.

    Attributes:
        state: The function that it gets for the state.
        controls: Those that it gets for the controls, by name.
        made: What it returns for those.
        sloped_controls: Controls whose gradients UFL does not drop, as it does in DG0.
        sloped: What it returns for those.
    """

    def __init__(self, spaces: Spaces, function: Callable, controls: Controls, name: str) -> None:
        given = spaces.ghosted.given
        self.name = name
        self._spaces = spaces
        self._function = function
        self._by_name = not controls.fills_domain
        self.state = shared_function(given, spaces.V.ufl_element())
        self.controls = {
            each.name: shared_function(given, each.space.ufl_element())
            for each in controls.actuators
        }
        self.made = self.sloped = self._call(self.controls)
        self.sloped_controls = self.controls
        sloped = {
            key: shared_function(given, ("DG", 1)) if each.ufl_element().degree == 0 else each
            for key, each in self.controls.items()
        }
        with suppress(InputError):  # It may rely on the control's own space.
            self.sloped = self._call(sloped)
            self.sloped_controls = sloped

    def read(self, made: Any, variables: Mapping[Any, Any]) -> Any:
        """Return a copy of something that it has made, with other functions for its arguments."""
        if self._spaces.clock is not None and extract_type(made, SavedRun):
            raise InputError(f"{self.name} holds a saved run. Only a value can, such as a bound.")
        with blame(self.name):
            return self._spaces.read(made, self.name, variables)

    def holds(self, kind: type, functions: Iterable[fem.Function]) -> bool:
        """Tell whether any of its `sloped` arguments stands inside some kind of operator."""
        nodes = extract_type(self._expanded, kind)
        return not {f for node in nodes for f in extract_coefficients(node)}.isdisjoint(functions)

    @cached_property
    def _expanded(self) -> ufl.Form | Expr:
        with blame(self.name):
            return expand_derivatives(self.sloped)

    def _call(self, controls: dict[str, fem.Function]) -> Any:
        """Call it with a dictionary of the controls, or with the default control itself."""
        given = dict(controls) if self._by_name else controls[DEFAULT]
        with collective(self._spaces.comm):
            try:
                return self._function(self.state, given)
            except Exception as error:
                hint = f" It gets the controls by name: {list(controls)}." if self._by_name else ""
                raise InputError(f"{self.name} raised {error!r}.{hint}") from error


class UsersForm:
    """A user's functional, of the state and of the controls' unknowns. All of it is collective.

    Attributes:
        holds_state: Whether it depends on the state.
        holds_controls: Whether it depends on any control.
        kink: The name of an operator with a kink that they stand in, if there is one.
        is_linear: Whether it is affine in them.
        is_quadratic: Whether its Hessian is constant, kinks aside.
        varies: Whether it depends on the time.
    """

    def __init__(self, spaces: Spaces, function: UsersFunction, controls: Controls) -> None:
        """Read it, or raise `InputError` if it is no functional or a part of it would vanish."""
        name = function.name
        form = function.made
        if not isinstance(form, ufl.Form) or form.arguments():
            raise InputError(f"{name} must return a UFL functional, such as y**2 * dx.")
        sloped = function.sloped_controls
        rough = [each for each in controls.actuators if each.is_cellwise or each.control.uniform]
        if function.holds(Grad, [sloped[each.name] for each in rough]):
            raise InputError(
                f"{name} holds a derivative of the control, which jumps between cells. For a "
                "smooth control, give it a smoothness."
            )
        for integral in form.integrals():
            _check_subdomain(spaces, integral, name)

        shown = function.controls
        used = [each for each in controls.actuators if shown[each.name] in form.coefficients()]
        variables = {function.state: fem.Function(spaces.V)}
        variables |= {shown[each.name]: fem.Function(each.space) for each in used}
        copy = function.read(form, variables)
        with blame(name):
            self._functional = Functional(spaces, spaces.solid.form(copy), *variables.values())
        self._expansions = [controls.expansion(each) for each in used]
        arguments = [function.state, *sloped.values()]
        self.kink = next((v for k, v in KINKS.items() if function.holds(k, arguments)), None)
        self.holds_state = function.state in form.coefficients()
        self.holds_controls = bool(used)
        self.is_linear = self.kink is None and self._functional.is_linear
        self.is_quadratic = self._functional.is_quadratic
        self.varies = spaces.clock in copy.constants()

    def evaluate_all(self, y: Array, u: Array) -> tuple[float, list[Array]]:
        """Return the value, and the gradients by y and by u."""
        functions = (multiply(matrix, u) for matrix in self._expansions)
        value, (by_y, *by_each) = self._functional.evaluate_all(y, *functions)
        by_u = np.zeros_like(u)
        for matrix, gradient in zip(self._expansions, by_each, strict=True):
            by_u += multiply(matrix, gradient, transposed=True)
        return value, [by_y, by_u]

    def hessian_blocks(self) -> dict[tuple[int, int], PETSc.Mat]:
        """Assemble the second derivatives where it was last evaluated, with 0 for y and 1 for u."""
        blocks: dict[tuple[int, int], PETSc.Mat] = {}
        for (row, column), block in self._functional.hessian_blocks().items():
            block = product(block, self._expansions[column - 1]) if column else block
            block = product(transpose(self._expansions[row - 1]), block) if row else block
            key = (min(row, 1), min(column, 1))
            blocks[key] = plus(blocks.get(key), block)
        return blocks


def read_extra_cost(spaces: Spaces, cost: Callable, controls: Controls) -> UsersForm:
    """Read an extra cost, or raise `InputError` unless it is quadratic. Collective."""
    form = UsersForm(spaces, UsersFunction(spaces, cost, controls, "The extra cost"), controls)
    refusal = "The extra cost must be quadratic in the state and control"
    if form.kink is not None:  # Its second derivatives vanish, as if it were linear.
        raise InputError(f"{refusal}, and holds {form.kink} of them.")
    if not form.is_quadratic:
        raise InputError(f"{refusal}.")
    return form


def _check_subdomain(spaces: Spaces, integral: ufl.Integral, name: str) -> None:
    """Refuse an integral over a numbered part without tags, and warn if the tags lack it."""
    numbers = integral.subdomain_id()
    tags = integral.subdomain_data()
    for number in [] if isinstance(numbers, str) else np.ravel(numbers):
        where = f"{name} has an integral over the part {number}"
        if tags is None:
            raise InputError(f"{where}, and its measure has no subdomain_data.")
        if isinstance(tags, MeshTags) and not global_any(spaces.comm, tags.values == number):
            spaces.data_warnings[where] = f"{where}, which is empty."
