"""A control problem that is stated by the user's own UFL forms."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from wgocp.core.errors import InputError
from wgocp.problem.constraints import Constraint
from wgocp.problem.data import check_name
from wgocp.problem.problems import Tracking, by_name, expect, expect_list, names_of
from wgocp.problem.time import Time, listed_instants

FORM_COST = "form"
"""The key in `Solution.costs` of a problem's functional."""


@dataclass(frozen=True, eq=False)
class FormProblem:
    """Minimise a cost, subject to the weak form F(y, u; v) = 0 for all v and to hard constraints.

    The arguments are those that a DOLFINx script has already, and UFL gives every derivative.
    Nothing need be linear or convex, and the minimum is then a local one. The search begins at the
    present values of the state and the controls, which it leaves as they are.

    Attributes:
        F: The residual, a UFL form with one test function in the state's space.
        cost: A UFL functional, or `None` if `tracking` is all of the cost. In time, it is
            integrated over the time.
        state: The function y in F, in any space on any cells.
        controls: The functions and constants that are to be chosen, by name. They may stand
            anywhere in the forms, and be the value of a Dirichlet condition.
        bcs: Each `dirichletbc` of the state. One on the space of a control alone fixes that.
        constraints: Each as a `Constraint` of UFL. A function or a component is limited at its
            nodes, any other expression at the nodes of its degree in each cell, and a functional as
            one number.
        tracking: Further terms of the cost, on sets that need not follow the mesh.
        time: A `Time`, unless the problem is steady. The controls are constant in each step, and
            any form may hold the `Clock`.
        mass: With `time`, the form in d/dt mass(y; v) + F = 0, such as `y * v * dx`. It may be
            nonlinear, and leave out components.

    Raises:
        InputError: If an argument is of the wrong kind. What depends on the values is checked when
            the problem is assembled.

    Example:
        A force steers a flow, under a speed limit::

            w, p = ufl.split(y)
            problem = FormProblem(
                F,
                (w - target) ** 2 / 2 * dx + 1e-6 * u**2 / 2 * dx,
                state=y,
                controls={"force": u},
                bcs=bcs,
                constraints=[Constraint(ufl.dot(w, w), upper=1)],
            )
    """

    F: ufl.Form
    cost: ufl.Form | None
    _: KW_ONLY
    state: fem.Function
    controls: Mapping[str, fem.Function | fem.Constant]
    bcs: Sequence[fem.DirichletBC] = ()
    constraints: Sequence[Constraint] = ()
    tracking: Sequence[Tracking] = ()
    time: Time | None = None
    mass: ufl.Form | None = None

    def __post_init__(self) -> None:
        _require_whole(self.state, "The state")
        expect_list(self, "bcs", fem.DirichletBC)
        expect_list(self, "constraints", Constraint)
        expect_list(self, "tracking", Tracking)
        self._check_controls()
        self._check_residual(self.F, "F")
        if self.cost is not None:
            _require_rank(self.cost, 0, "The cost")
        elif not self.tracking and all(each.penalty is None for each in self.constraints):
            raise InputError("The problem needs a cost, or tracking terms.")
        self._check_time()
        self._check_terms()

    @property
    def mesh(self) -> Mesh:
        """The mesh of the state."""
        return self.state.function_space.mesh

    @property
    def named_tracking(self) -> Mapping[str, Tracking]:
        """The `tracking` terms, by their keys in `Solution.costs`.

        :meta private:
        """
        return by_name(self.tracking, "tracking")

    @property
    def named_constraints(self) -> Mapping[str, Constraint]:
        """The `constraints`, by their keys in `Solution.constraints`.

        :meta private:
        """
        return by_name(self.constraints, "constraint")

    def _check_controls(self) -> None:
        controls = self.controls
        if not isinstance(controls, Mapping) or not controls:
            raise InputError('controls takes functions and constants by name, as in {"force": u}.')
        object.__setattr__(self, "controls", dict(controls))
        for name, control in controls.items():
            check_name(name, "control")
            if not isinstance(control, fem.Constant):
                _require_whole(control, f"The control {name!r}")
                if control.function_space.mesh is not self.mesh:
                    raise InputError(
                        f"The control {name!r} is on another mesh than the state. For one that "
                        "acts on a part, take a function on the whole mesh: only the unknowns "
                        "that the forms hold are chosen."
                    )
            if sum(control is each for each in (self.state, *controls.values())) > 1:
                raise InputError(f"The control {name!r} is also the state or another control.")

    def _check_residual(self, form: Any, name: str) -> None:
        _require_rank(form, 1, name)
        if form.arguments()[0].ufl_function_space() != self.state.function_space:
            raise InputError(f"The test function of {name} must be in the space of the state.")

    def _check_time(self) -> None:
        if (self.time is None) != (self.mass is None):
            raise InputError(
                "A problem in time needs both time and mass, and a steady one neither."
            )
        if self.time is not None:
            expect(self.time, "time", Time)
            self._check_residual(self.mass, "mass")
        terms: list[Tracking | Constraint] = [*self.tracking, *self.constraints]
        for term in terms:
            if (instants := listed_instants(term.at)) is None:
                continue
            if self.time is None:
                raise InputError("A term counts at some instants, but the problem has no time.")
            if not self.time.ends_of(instants).all() and isinstance(term, Constraint):
                raise InputError("No control changes the state at time zero, so no constraint can.")

    def _check_terms(self) -> None:
        for term in self.tracking:
            if term.log is not None:
                raise InputError("A FormProblem takes no log. Give each instant a term, with at=.")
            if term.norm != "l2":
                raise InputError(
                    "A FormProblem tracks in the norm l2. For the greatest difference, state a "
                    "Constraint with the target as both bounds, and the weight as its penalty."
                )
            if not isinstance(term.of, Expr | None):
                raise InputError(f"of takes a UFL expression, not a {type(term.of).__name__}.")
            if term.of is None and self.state.ufl_element().is_mixed:
                raise InputError("The state is mixed, so say what is tracked, as in of=y[0].")
        constraints = names_of(self.constraints, "constraint")
        names = [FORM_COST, *names_of(self.tracking, "tracking"), *constraints]
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"The name {name!r} is taken by another term or constraint.")


def _require_whole(function: Any, name: str) -> None:
    if not isinstance(function, fem.Function):
        raise InputError(
            f"{name} must be a dolfinx.fem.Function, not a {type(function).__name__}. For several "
            "fields in the state, take one function in a mixed space."
        )
    if len(function.function_space.component()):
        raise InputError(f"{name} must be a whole function, not a part of one.")
    if function.x.array.dtype != np.float64:
        raise InputError(f"{name} must hold real numbers in double precision.")


def _require_rank(form: Any, rank: int, name: str) -> None:
    if not isinstance(form, ufl.Form):
        raise InputError(f"{name} must be a UFL form, not a {type(form).__name__}.")
    if len(form.arguments()) != rank:
        wanted = "one test function, and the state in place of any trial function"
        raise InputError(f"{name} must hold {wanted if rank else 'no test or trial function'}.")
