"""Telling the linear terms of a user's equation from the others, and reading off their factors."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, expand_indices, extract_coefficients
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.classes import Expr, ScalarValue, Zero

from wgocp.core.errors import InputError
from wgocp.core.parallel import collective
from wgocp.fem.data.coefficients import sample
from wgocp.fem.laws.reading import Laws, holds
from wgocp.fem.spaces import Spaces
from wgocp.problem.pde import ConvectionDiffusion, Equation
from wgocp.problem.symbols import State, symbols_in
from wgocp.problem.time import depends_on_time

type Factors = list[list[Real | Expr]]
"""For each component of an expression that is linear in y, its factors of ∇y and then that of y."""


class Split(NamedTuple):
    """A state equation as a linear one plus −div `flux` + `lower_order`, in UFL of the state.

    The linear one's capacity may gain a further `capacity`.
    """

    linear: Equation | ConvectionDiffusion
    flux: Expr
    lower_order: Expr
    capacity: Expr | None

    @property
    def is_linear(self) -> bool:
        """Whether all three vanish."""
        vanish = isinstance(self.flux, Zero) and isinstance(self.lower_order, Zero)
        return vanish and self.capacity is None


def split_equation(spaces: Spaces, given: Equation | ConvectionDiffusion, laws: Laws) -> Split:
    """Take the terms that are not linear out of an equation, and read them as laws. Collective."""
    y = laws.base
    dim = spaces.dim
    flux = ufl.zero(dim)
    lower_order = ufl.zero()

    def taken(name: str, term: Callable[..., Expr], nothing: Any = 0.0) -> Expr:
        nonlocal given
        value = getattr(given, name)
        if not symbols_in(value, State):
            return ufl.zero(dim) if term is _times_gradient else ufl.zero()
        rest, own = _split_value(spaces, value, laws, f"The {name}", term, nothing)
        given = replace(given, **{name: rest})
        return own

    lower_order -= taken("source", _scalar)
    capacity = taken("capacity", _scalar) if spaces.clock is not None else ufl.zero()
    if isinstance(given, ConvectionDiffusion):
        flux += taken("diffusion", _times_gradient)
        lower_order += taken("reaction", _scalar) * y
        lower_order += taken("convection", _along_gradient, [0.0] * dim)
    elif not _is_laplacian(given):
        shown, (of_flux, of_lower_order) = _expressions(spaces, given)
        if not _is_linear(of_flux, shown):
            flux = laws.read(of_flux, "The equation's flux", shown)
            given = replace(given, flux=lambda _: ufl.zero(dim))
        if not _is_linear(of_lower_order, shown):
            lower_order += laws.read(of_lower_order, "The equation's lower_order", shown)
            given = replace(given, lower_order=None)
    return Split(given, flux, lower_order, None if isinstance(capacity, Zero) else capacity)


def probe(spaces: Spaces, given: Equation) -> tuple[ConvectionDiffusion, list]:
    """Return K, b and c of a linear `Equation`, and the w in its flux K∇y + wy. Collective."""
    dim = spaces.dim
    if _is_laplacian(given):
        return ConvectionDiffusion(), [0.0] * dim
    y, (flux, lower_order) = _expressions(spaces, given)
    rows = factors(flux, y)
    (lower,) = factors(lower_order, y)
    drift = [row[dim] for row in rows]
    return ConvectionDiffusion(diffusion_in(rows), lower[:dim], lower[dim]), drift


def holds_time(spaces: Spaces, given: Equation | ConvectionDiffusion) -> bool:
    """Tell whether the operator of a linear equation depends on the time. Collective."""
    drift = None
    if isinstance(given, Equation):
        given, drift = probe(spaces, given)
    return depends_on_time(given.diffusion, given.convection, given.reaction, drift)


def factors(expression: Expr, y: ufl.Coefficient) -> Factors:
    """Return the factors of an expression that is linear in y."""

    def factor(component: Expr, unit: list[float]) -> Any:
        sloped = ufl.replace(expand_indices(component), {ufl.grad(y): ufl.as_vector(unit[:-1])})
        result = expand_indices(ufl.replace(sloped, {y: unit[-1]}))
        return float(result) if isinstance(result, ScalarValue | Zero) else result

    units = np.eye(len(ufl.grad(y)) + 1).tolist()
    parts = expression if expression.ufl_shape else [expression]
    return [[factor(part, unit) for unit in units] for part in parts]


def partial_derivatives(expression: Expr, y: fem.Function) -> Factors:
    """Return the derivatives of each component by ∇y, and then by y."""
    step = ufl.Coefficient(y.ufl_function_space())
    return factors(expand_derivatives(ufl.derivative(expression, y, step)), step)


def diffusion_in(rows: Factors) -> Any:
    """Return K from the factors of a flux: a matrix, or a scalar if it is isotropic."""
    matrix = [row[:-1] for row in rows]
    is_isotropic = all(
        bool(matrix[i][j] == (matrix[0][0] if i == j else 0))
        for i, j in np.ndindex(len(rows), len(rows))
    )
    return matrix[0][0] if is_isotropic else matrix


def _is_laplacian(given: Equation) -> bool:
    return given.flux is ufl.grad and given.lower_order is None


def _expressions(spaces: Spaces, given: Equation) -> tuple[fem.Function, list[Expr]]:
    """Return a function on the user's mesh, and its flux and lower-order terms."""
    y = spaces.ghosted.to_user_mesh(fem.Function(spaces.V))
    expressions = []
    with collective(spaces.comm):
        for name, shape in (("flux", (spaces.dim,)), ("lower_order", ())):
            operator = getattr(given, name) or (lambda _: 0)
            try:
                expression = expand_derivatives(ufl.as_ufl(operator(y)))
            except Exception as error:
                raise InputError(f"The equation's {name} raised {error!r}.") from error
            found = expression.ufl_shape
            if found != shape:
                raise InputError(f"The equation's {name} has shape {found}, not {shape}.")
            if holds(expression, ufl.grad(ufl.grad(y))):
                raise InputError(f"The equation's {name} may hold first derivatives of y at most.")
            expressions.append(expression)
    return y, expressions


def _is_linear(expression: Expr, y: fem.Function) -> bool:
    if isinstance(expression, Zero):
        return True
    trial = ufl.TrialFunction(y.function_space)
    try:
        check_integrand_arity(ufl.replace(expression, {y: trial}), (trial,))
    except ArityMismatch:
        return False
    return y in extract_coefficients(expression) and not symbols_in(expression, State)


def _split_value(
    spaces: Spaces, value: Any, laws: Laws, name: str, term: Callable[..., Expr], nothing: Any
) -> tuple[Any, Expr]:
    """Return a value or table with `nothing` for what holds the state, and the `term` of that."""
    if not isinstance(value, Mapping):
        return nothing, term(laws.read(_as_ufl(value, name), name), laws.base, name)
    numbers = {key: number for number, key in enumerate(value)}
    midpoint = np.full((1, spaces.dim), 1 / (spaces.dim + 1))
    group = spaces.by_cell(sample(spaces, numbers, midpoint, name)[:, 0])
    rest = dict(value)
    terms = []
    for key, entry in value.items():
        if symbols_in(entry, State):
            rest[key], own = _split_value(spaces, entry, laws, f"{name} on {key!r}", term, nothing)
            zero = ufl.zero(*own.ufl_shape)
            terms.append(ufl.conditional(ufl.eq(group, numbers[key]), own, zero))
    return rest, sum(terms[1:], terms[0])


def _as_ufl(value: Any, name: str) -> Expr:
    if isinstance(value, Expr | Real):
        return ufl.as_ufl(value)
    if not isinstance(value, list | tuple):
        raise InputError(f"{name} holds the state, so all its entries must be UFL or numbers.")
    rows = list(map(partial(_as_ufl, name=name), value))
    if len({row.ufl_shape for row in rows}) != 1:
        raise InputError(f"{name} must have rows of equal length.")
    return ufl.as_tensor(rows)


def _scalar(value: Expr, _: fem.Function, name: str) -> Expr:
    if value.ufl_shape:
        raise InputError(f"{name} must be a scalar, not of shape {value.ufl_shape}.")
    return value


def _along_gradient(value: Expr, y: fem.Function, name: str) -> Expr:
    if value.ufl_shape != ufl.grad(y).ufl_shape:
        raise InputError(f"{name} must be a vector of {len(ufl.grad(y))} values.")
    return expand_derivatives(ufl.dot(value, ufl.grad(y)))


def _times_gradient(value: Expr, y: fem.Function, name: str) -> Expr:
    dim = len(ufl.grad(y))
    if value.ufl_shape not in ((), (dim, dim)):
        raise InputError(f"{name} must be a single value or a {dim} × {dim} matrix.")
    return expand_derivatives(value * ufl.grad(y))
