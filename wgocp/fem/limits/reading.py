"""Reading a problem's constraints, budgets and terms in the maximum norm. All is collective."""

from collections.abc import Mapping
from functools import reduce
from operator import add

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from wgocp.core.arrays import Array, global_sum
from wgocp.core.errors import InputError
from wgocp.fem.controls.vector import Controls
from wgocp.fem.costs.extra import UsersForm, UsersFunction
from wgocp.fem.limits.expressions import AtPoints, Integrand, Misfit
from wgocp.fem.limits.limit import Limit, Terms
from wgocp.fem.limits.points import points_on, rule_on
from wgocp.fem.limits.quantities import FormValue, Integral, Quantity, Total
from wgocp.fem.spaces import Spaces
from wgocp.problem.constraints import Constraint, MeanConstraint, key_of
from wgocp.problem.problems import Problem
from wgocp.problem.shapes import Everywhere, Points, as_shape
from wgocp.problem.time import Time, listed_instants


def read_limits(spaces: Spaces, problem: Problem, controls: Controls) -> list[Limit]:
    """Return all limits of a problem."""
    time = problem.time
    limits = []
    for name, each in problem.named_constraints.items():
        quantity = _quantity(spaces, controls, each, f"The constraint {name!r}")
        names = (name, f"the constraint {name!r}")
        terms = Terms(_counts(time, each.at), each.penalty)
        bounds = {"lower": each.lower, "upper": each.upper}
        limits.append(Limit(spaces, time, names, quantity, bounds, terms))
    for actuator in controls.budgeted:
        total = Total(spaces, {actuator.name: 1.0})
        names = (key_of("budget", actuator.name), f"the budget of {actuator}")
        bounds = {"lower": None, "upper": actuator.control.budget}
        limits.append(Limit(spaces, time, names, total, bounds, Terms(_counts(time, None))))
    for name, term in problem.named_tracking.items():
        if term.norm == "max":
            degree = _degree_of_data(spaces, term.target, term.weight)
            points = points_on(spaces, term.shape, degree)
            price = 1.0 if time is None or term.at is not None else time.step
            terms = Terms(_counts(time, term.at), price, is_shared=False)
            misfit = Misfit(spaces, term, points, name)
            names = (name, f"the term {name!r}")
            limits.append(Limit(spaces, time, names, misfit, {"lower": 0.0, "upper": 0.0}, terms))
    return [each for each in limits if each.signs]


def _counts(time: Time | None, at: npt.ArrayLike | None) -> Array:
    instants = listed_instants(at)
    if time is None or instants is None:
        return np.ones(1 if time is None else time.steps)
    return np.bincount(time.ends_of(instants), minlength=time.steps + 1)[1:].astype(float)


def _quantity(spaces: Spaces, controls: Controls, constraint: Constraint, name: str) -> Quantity:
    if isinstance(constraint.of, Mapping):
        return Total(spaces, constraint.of)
    shape = as_shape(constraint.on)
    if isinstance(shape, Points) and shape.times is not None:
        raise InputError(f"{name} is on points that have times. Give its instants by at.")
    function = UsersFunction(spaces, constraint.of, controls, name)
    made = function.sloped
    if isinstance(made, ufl.Form) and isinstance(shape, Everywhere):
        return FormValue(spaces, UsersForm(spaces, function, controls))
    if not isinstance(made, ufl.Form | Expr):
        raise InputError(f"{name} must return a UFL expression such as y, or one times ufl.dx.")

    expression = _integrand_of(made, name) if isinstance(made, ufl.Form) else made
    y = fem.Function(spaces.V)
    shown = function.sloped_controls
    own = {each: fem.Function(spaces.V) for each in controls.actuators}
    variables = {function.state: y} | {shown[each.name]: u for each, u in own.items()}
    expression = function.read(expression, variables)
    integrand = Integrand(spaces, expression, y, {u: each for each, u in own.items()}, name)
    if isinstance(made, ufl.Form) or isinstance(constraint, MeanConstraint):
        rule = rule_on(spaces, shape)
        size = 1.0 if isinstance(made, ufl.Form) else global_sum(spaces.comm, rule.weights)
        at_points = AtPoints(spaces, controls, integrand, rule, name)
        return Integral(spaces, at_points, rule.weights / size)
    degree = _degree(spaces, integrand, constraint)
    return AtPoints(spaces, controls, integrand, points_on(spaces, shape, degree), name)


def _integrand_of(form: ufl.Form, name: str) -> Expr:
    integrals = form.integrals()
    if any(i.integral_type() != "cell" or i.subdomain_id() != "everywhere" for i in integrals):
        raise InputError(f"{name} has a set, so its only measure can be a plain ufl.dx.")
    return reduce(add, (each.integrand() for each in integrals))


def _degree(spaces: Spaces, integrand: Integrand, constraint: Constraint) -> int | None:
    """Return the least degree among the fields in an expression, unless it is continuous."""
    fields = [each for each in integrand.of_controls.values() if not each.control.uniform]
    degrees = [each.space.ufl_element().degree for each in fields]
    degrees += [spaces.degree - 1] * any(integrand.of_state)
    data = (integrand.expression, constraint.lower, constraint.upper)
    return min(degrees) if degrees else _degree_of_data(spaces, *data)


def _degree_of_data(spaces: Spaces, *data: object) -> int | None:
    """Return the state's degree if some data hold a function that jumps between cells."""
    held = (f for each in data if isinstance(each, Expr) for f in extract_coefficients(each))
    jumps = any(isinstance(f, fem.Function) and f.ufl_element().discontinuous for f in held)
    return spaces.degree if jumps else None
