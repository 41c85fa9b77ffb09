"""Bringing a state equation onto the mesh, as UFL that is safe to evaluate on facets."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import has_type
from ufl.core.expr import Expr

from wgocp.discretization.data import field
from wgocp.discretization.spaces import Spaces
from wgocp.errors import InputError
from wgocp.parallel import collective
from wgocp.problem.equation import ConvectionDiffusion, Equation


def on_mesh(spaces: Spaces, given: Equation | ConvectionDiffusion, notes: list[str]) -> Equation:
    """Return the equation with its coefficients on `spaces.mesh`. Collective.

    Warnings are appended to `notes`.
    """
    if isinstance(given, ConvectionDiffusion):
        return _convection_diffusion(spaces, given, notes)
    flux = _adopt(spaces, given.flux, "flux", (spaces.dim,))
    if given.lower_order is None:
        return Equation(flux, None, given.source)
    return Equation(flux, _adopt(spaces, given.lower_order, "lower_order", ()), given.source)


def is_laplace(equation: Equation | ConvectionDiffusion) -> bool:
    """Tell whether an equation is plainly −Δy = u."""
    default = type(equation)()
    return all(
        value is vars(default)[name] or (isinstance(value, Real) and value == vars(default)[name])
        for name, value in vars(equation).items()
    )


def _convection_diffusion(spaces: Spaces, given: ConvectionDiffusion, notes: list[str]) -> Equation:
    def coefficient(name: str, *shapes: tuple[int, ...]) -> Expr:
        value = getattr(given, name)
        entries = value.values() if isinstance(value, Mapping) else [value]
        found = {_components(entry).shape for entry in entries} or {shapes[0]}
        if not found <= set(shapes):
            kinds = ["a single value", f"a vector of {dim} values", f"a {dim} × {dim} matrix"]
            raise InputError(f"The {name} must be {' or '.join(kinds[len(s)] for s in shapes)}.")
        tensor = np.empty(max(found), object)
        for index in np.ndindex(tensor.shape):
            tensor[index], jump = field(spaces, _component(value, index), f"The {name}")
            if jump and name == "diffusion" and len(set(index)) <= 1 and not notes:
                notes.append(
                    f"The diffusion jumps inside cells, as at {jump}. Such cells get its mean, and "
                    "the error falls only like the mesh size. Let the mesh follow the jump."
                )
        return ufl.as_tensor(tensor.tolist()) if tensor.shape else tensor.item()

    dim = spaces.dim
    diffusion, reaction = coefficient("diffusion", (), (dim, dim)), coefficient("reaction", ())
    convection = None if given.convection is None else coefficient("convection", (dim,))

    def lower_order(y: Expr) -> Expr:
        return reaction * y + (0 if convection is None else ufl.dot(convection, ufl.grad(y)))

    return Equation(lambda y: diffusion * ufl.grad(y), lower_order, given.source)


def _components(value: Any) -> np.ndarray:
    """Return a value, vector or matrix as an array of scalar values."""
    if isinstance(value, Expr):
        parts = np.empty(value.ufl_shape, object)
        for index in np.ndindex(parts.shape):
            parts[index] = value[index] if index else value
        return parts
    if isinstance(value, list | tuple) or np.ndim(value):
        rows = [_components(row) for row in value]
        if len({row.shape for row in rows}) == 1:
            return np.stack(rows)
        return np.empty(0)
    return np.array(value, object)


def _component(value: Any, index: tuple[int, ...]) -> Any:
    """Return one entry. Among matrices, a single value stands for that multiple of the identity."""
    if isinstance(value, Mapping):
        return {key: _component(entry, index) for key, entry in value.items()}
    parts = _components(value)
    if parts.shape:
        return parts[index]
    return parts.item() if len(set(index)) <= 1 else 0.0


def _adopt(
    spaces: Spaces, operator: Callable[[Expr], Expr], name: str, shape: tuple[int, ...]
) -> Callable[[Expr], Expr]:
    """Check a user's linear operator, and return it as one on `spaces.mesh`."""
    y = spaces.ghosted.hand_back(fem.Function(spaces.V))
    with collective(spaces.comm):
        try:
            expression = expand_derivatives(ufl.as_ufl(operator(y)))
        except Exception as error:
            raise InputError(f"The equation's {name} raised {error!r}.") from error
    if expression.ufl_shape != shape:
        raise InputError(f"The equation's {name} has shape {expression.ufl_shape}, not {shape}.")
    expression, y = spaces.ghosted.adopt(expression), spaces.ghosted.adopt(y)
    _require_linear(expression, y, name)

    if has_type(expression, ufl.SpatialCoordinate):
        # On a facet, x alone cannot tell the two sides apart: draw it a little into the cell.
        x = ufl.SpatialCoordinate(spaces.mesh)
        midpoint = ufl.as_vector([spaces.by_cell(column) for column in spaces.midpoints.T])
        expression = ufl.replace(expression, {x: x + 1e-7 * (midpoint - x)})
    return lambda argument: ufl.replace(expression, {y: argument})


def _require_linear(expression: Expr, y: fem.Function, name: str) -> None:
    trial = ufl.TrialFunction(y.function_space)
    linear = y in extract_coefficients(expression) or isinstance(expression, ufl.classes.Zero)
    try:
        ufl.algorithms.check_arities.check_integrand_arity(
            ufl.algorithms.apply_algebra_lowering.apply_algebra_lowering(
                ufl.replace(expression, {y: trial})
            ),
            () if isinstance(expression, ufl.classes.Zero) else (trial,),
        )
    except ufl.algorithms.check_arities.ArityMismatch:
        linear = False
    if not linear:
        raise InputError(f"The equation's {name} must be linear in y. Put the rest in the source.")
