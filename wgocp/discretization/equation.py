"""Bringing a state equation onto the mesh, as UFL that is safe to evaluate on facets.

Every linear equation of second order is −div(K∇y + wy) + b·∇y + cy = u + f. A user's own flux and
lower-order terms are probed for K, w, b and c, which then get the same checks and the same care at
jumps as those of `ConvectionDiffusion`.
"""

from collections.abc import Callable, Mapping
from functools import reduce
from numbers import Real
from operator import getitem
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, expand_indices, extract_coefficients
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.classes import Expr, ScalarValue, Zero
from ufl.corealg.traversal import unique_pre_traversal

from wgocp.discretization.data import coefficient, tabulate
from wgocp.discretization.materials import Materials
from wgocp.discretization.spaces import Spaces
from wgocp.errors import InputError
from wgocp.parallel import collective
from wgocp.problem.equation import ConvectionDiffusion, Equation
from wgocp.solvers.linalg import Array, largest

_PROBES = 7  # The number of points at which a callable shows its shape. No tensor is that long.


class Operator:
    """The left side of a state equation, on the mesh. Making one is collective.

    The coefficients are arrays as `tabulate` returns them.

    Attributes:
        materials: The diffusion K, and where it jumps.
        drift: The vector w.
        convection: The vector b.
        reaction: The scalar c.
        equation: The equation, in terms of these.
        is_laplace: Whether the operator is −Δ.
    """

    def __init__(self, spaces: Spaces, given: Equation | ConvectionDiffusion) -> None:
        vector, matrix = (spaces.dim,), (spaces.dim, spaces.dim)
        drift = nothing = [0.0] * spaces.dim
        if isinstance(given, Equation):
            given, drift = _probe(spaces, given)
        convection = nothing if given.convection is None else given.convection
        self.materials = Materials(
            spaces, _tensor(spaces, given.diffusion, "diffusion", (), matrix)
        )
        self.drift = _tensor(spaces, drift, "factor of y in the flux", vector)
        self.convection = _tensor(spaces, convection, "convection", vector)
        self.reaction = _tensor(spaces, given.reaction, "reaction", ())

        K, w, b, c = (
            coefficient(spaces, values) if largest(spaces.comm, abs(values)) else None
            for values in (self.materials.values, self.drift, self.convection, self.reaction)
        )

        def flux(y: Expr) -> Expr:
            return K * ufl.grad(y) if w is None else K * ufl.grad(y) + w * y

        def lower_order(y: Expr) -> Expr:
            return (0 if b is None else ufl.dot(b, ufl.grad(y))) + (0 if c is None else c * y)

        self.equation = Equation(flux, None if b is None and c is None else lower_order)
        is_unit = self.materials.values.shape == (1, 1) and self.materials.values.item() == 1
        self.is_laplace = is_unit and w is None and b is None and c is None


def _tensor(spaces: Spaces, value: Any, name: str, *shapes: tuple[int, ...]) -> Array:
    """Tabulate a coefficient that has one of the given shapes, or a table of such."""
    table = value if isinstance(value, Mapping) else {None: value}
    parts = {key: _components(spaces, entry) for key, entry in table.items()}
    found = {entry.shape for entry in parts.values()} or {shapes[0]}
    if not found <= set(shapes):
        dim = spaces.dim
        kinds = ["a single value", f"a vector of {dim} values", f"a {dim} × {dim} matrix"]
        raise InputError(f"The {name} must be {' or '.join(kinds[len(s)] for s in shapes)}.")
    shape, columns = max(found), []
    for index in np.ndindex(shape):
        entries = {key: _component(entry, index) for key, entry in parts.items()}
        columns.append(tabulate(spaces, entries.get(None, entries), f"The {name}"))
    values = np.stack(np.broadcast_arrays(*columns), axis=-1)
    return values.reshape(*values.shape[:2], *shape)


def _components(spaces: Spaces, value: Any) -> np.ndarray:
    """Return a value, vector or matrix as an array of scalar values. Collective."""
    if callable(value):
        is_ufl = isinstance(value, Expr)
        parts = np.empty(value.ufl_shape if is_ufl else _returned_shape(spaces, value), object)
        for i in np.ndindex(parts.shape):
            if not i or is_ufl:
                parts[i] = value[i] if i else value
            else:
                parts[i] = lambda x, i=i: reduce(getitem, i, value(x))
        return parts
    if isinstance(value, list | tuple) or np.ndim(value):
        rows = [_components(spaces, row) for row in value]
        return np.stack(rows) if len({row.shape for row in rows}) == 1 else np.empty(0)
    return np.array(value, object)


def _returned_shape(spaces: Spaces, function: Callable) -> tuple[int, ...]:
    """Return the shape of what a callable of coordinates gives for each point. Collective."""
    shape = []
    try:
        x = np.zeros((3, _PROBES))
        x[: spaces.dim] = spaces.midpoints[0][:, None]
        with np.errstate(all="ignore"):
            part = function(x)
        while (isinstance(part, list | tuple) or np.ndim(part)) and len(part) not in (1, _PROBES):
            shape.append(len(part))
            part = part[0]
    except Exception:  # This rank has no cells, or else sampling will report the fault.
        shape = []
    return max(spaces.comm.allgather(tuple(shape)))


def _component(parts: np.ndarray, index: tuple[int, ...]) -> Any:
    """Return one entry. Among matrices, a single value stands for that multiple of the identity."""
    if parts.shape:
        return parts[index]
    return parts.item() if len(set(index)) <= 1 else 0.0


def _probe(spaces: Spaces, given: Equation) -> tuple[ConvectionDiffusion, list]:
    """Return the coefficients of a user's equation: K, b and c, and then w."""
    dim = spaces.dim
    if given.flux is ufl.grad and given.lower_order is None:
        return ConvectionDiffusion(), [0.0] * dim
    y = spaces.ghosted.hand_back(fem.Function(spaces.V))
    with collective(spaces.comm):
        rows = _factors(given.flux, y, "flux", (dim,))
        (lower,) = _factors(given.lower_order or (lambda y: 0), y, "lower_order", ())
    matrix = [row[:dim] for row in rows]
    isotropic = all(
        matrix[i][j] == (matrix[0][0] if i == j else 0) for i, j in np.ndindex(dim, dim)
    )
    diffusion = matrix[0][0] if isotropic else matrix
    return ConvectionDiffusion(diffusion, lower[:dim], lower[dim]), [row[dim] for row in rows]


def _factors(
    operator: Callable[[Expr], Expr], y: fem.Function, name: str, shape: tuple[int, ...]
) -> list[list[Real | Expr]]:
    """Return for each component of a linear operator its factors of ∇y, and then that of y."""
    try:
        expression = expand_derivatives(ufl.as_ufl(operator(y)))
    except Exception as error:
        raise InputError(f"The equation's {name} raised {error!r}.") from error
    if expression.ufl_shape != shape:
        raise InputError(f"The equation's {name} has shape {expression.ufl_shape}, not {shape}.")
    if ufl.grad(ufl.grad(y)) in set(unique_pre_traversal(expression)):
        raise InputError(f"The equation's {name} may hold first derivatives of y at most.")
    if not isinstance(expression, Zero) and not _is_linear(expression, y):
        raise InputError(f"The equation's {name} must be linear in y. Put the rest in the source.")

    def factor(component: Expr, unit: list[float]) -> Any:
        sloped = ufl.replace(expand_indices(component), {ufl.grad(y): ufl.as_vector(unit[:-1])})
        result = expand_indices(ufl.replace(sloped, {y: unit[-1]}))
        return float(result) if isinstance(result, ScalarValue | Zero) else result

    units = np.eye(len(ufl.grad(y)) + 1).tolist()
    return [[factor(part, u) for u in units] for part in (expression if shape else [expression])]


def _is_linear(expression: Expr, y: fem.Function) -> bool:
    trial = ufl.TrialFunction(y.function_space)
    try:
        check_integrand_arity(ufl.replace(expression, {y: trial}), (trial,))
    except ArityMismatch:
        return False
    return y in extract_coefficients(expression)
