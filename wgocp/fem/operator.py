"""The differential operator of a state equation, with its coefficients sampled on the mesh.

Every linear equation of second order is −div(K∇y + wy) + b·∇y + cy = u + f. A user's own flux and
lower-order terms are probed for K, w, b and c, which then get the same checks and the same
sampling as those of `ConvectionDiffusion`. A nonlinear flux that is linearised has an offset too.
"""

from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from wgocp.core.arrays import Array, global_any
from wgocp.core.jit import compile_form
from wgocp.fem.data.coefficients import Sampling, coefficient, refuse
from wgocp.fem.data.tensors import tabulate_tensor
from wgocp.fem.linearity import probe
from wgocp.fem.spaces import Spaces, assign
from wgocp.linalg.matrices import multiply_blocks
from wgocp.problem.pde import ConvectionDiffusion, Equation


class Operator(NamedTuple):
    """The coefficients of −div(K∇y + wy) + b·∇y + cy, each as `tabulate` returns it.

    Attributes:
        sampling: Where in the cells they were sampled.
        diffusion: K, a scalar or a matrix.
        drift: The vector w.
        convection: The vector b.
        reaction: The scalar c.
        offset: A vector that is added to the flux, whatever y is.
    """

    sampling: Sampling
    diffusion: Array
    drift: Array
    convection: Array
    reaction: Array
    offset: Array

    @property
    def velocity(self) -> Array:
        """The velocity b − w at each midpoint, in one row if it is constant."""
        return self.convection[:, -1] - self.drift[:, -1]

    def in_ufl(self, spaces: Spaces) -> Equation:
        """Return the linear flux and lower-order terms, without those that vanish. Collective."""
        return equation_of(*self.coefficients(spaces))

    def coefficients(self, spaces: Spaces) -> list[Expr | None]:
        """Return K, w, b and c in UFL, or `None` for one that vanishes. Collective."""
        return [self._in_ufl(spaces, values) for values in self[1:-1]]

    def offset_in_ufl(self, spaces: Spaces) -> Expr | None:
        """Return the offset, unless it vanishes. Collective."""
        return self._in_ufl(spaces, self.offset)

    def plus(self, other: "Operator") -> "Operator":
        """Return the sum with an operator that has the same sampling."""
        diffusions = [self.diffusion, other.diffusion]
        if self.diffusion.ndim != other.diffusion.ndim:
            identity = np.eye(self.drift.shape[-1])
            diffusions = [K if K.ndim > 2 else K[..., None, None] * identity for K in diffusions]
        return Operator(self.sampling, np.add(*diffusions), *map(np.add, self[2:], other[2:]))

    def require_elliptic(self, spaces: Spaces) -> None:
        """Raise `InputError` unless K is positive definite. Collective."""
        K = self.diffusion
        least = K if K.ndim == 2 else np.linalg.eigvalsh(symmetric_part(K))[..., 0]
        faulty = least[: len(spaces.cells)] <= 0
        refuse(spaces, spaces.cells, faulty, "The diffusion is not positive")

    def principal_diffusions(self) -> Array:
        """Return the rising eigenvalues of K at each midpoint, in one row if K is constant."""
        return np.linalg.eigvalsh(symmetric_part(self.diffusion[:, -1:]))[:, 0]

    def is_symmetric(self, spaces: Spaces) -> bool:
        """Tell whether the operator is its own adjoint. Collective."""
        K = self.diffusion
        skew = K.ndim > 2 and (K.swapaxes(2, 3) != K).any()
        return not global_any(spaces.comm, skew or self.drift.any() or self.convection.any())

    def is_laplacian(self, spaces: Spaces) -> bool:
        """Tell whether the operator is −Δ. Collective."""
        others = any(np.any(values) for values in self[2:])
        is_unit = self.diffusion.shape == (1, 1) and self.diffusion.item() == 1
        return not global_any(spaces.comm, others or not is_unit)

    def _in_ufl(self, spaces: Spaces, values: Any) -> Expr | None:
        is_used = global_any(spaces.comm, values)
        return coefficient(spaces, self.sampling, values) if is_used else None


def equation_of(K: Expr, w: Expr | None, b: Expr | None, c: Expr | None) -> Equation:
    """Return the linear flux and lower-order terms that have some coefficients."""

    def flux(y: Expr) -> Expr:
        return K * ufl.grad(y) if w is None else K * ufl.grad(y) + w * y

    def lower_order(y: Expr) -> Expr:
        return (0 if b is None else ufl.dot(b, ufl.grad(y))) + (0 if c is None else c * y)

    return Equation(flux, None if b is None and c is None else lower_order)


def with_offset(equation: Equation, offset: Expr | None) -> Equation:
    """Return an equation whose flux has an offset, for forms that hold no trial function."""
    if offset is None:
        return equation
    return Equation(lambda y: equation.flux(y) + offset, equation.lower_order)


def sample_operator(
    spaces: Spaces, given: Equation | ConvectionDiffusion, sampling: Sampling
) -> Operator:
    """Sample the coefficients of a linear state equation. Collective.

    Raises:
        InputError: If one is not valid.
    """
    vector = (spaces.dim,)
    matrix = (spaces.dim, spaces.dim)
    drift = nothing = [0.0] * spaces.dim
    if isinstance(given, Equation):
        given, drift = probe(spaces, given)
    convection = nothing if given.convection is None else given.convection
    return Operator(
        sampling,
        tabulate_tensor(spaces, sampling, given.diffusion, "diffusion", (), matrix),
        tabulate_tensor(spaces, sampling, drift, "factor of y in the flux", vector),
        tabulate_tensor(spaces, sampling, convection, "convection", vector),
        tabulate_tensor(spaces, sampling, given.reaction, "reaction", ()),
        np.zeros((1, 1, spaces.dim)),
    )


def symmetric_part(diffusion: Array) -> Array:
    """Return ½ (K + Kᵀ) at each point of a tabulated diffusion. A scalar becomes a 1 × 1 matrix."""
    matrices = diffusion[..., None, None] if diffusion.ndim == 2 else diffusion
    return (matrices + matrices.swapaxes(2, 3)) / 2


class PiecewiseControl:
    """L y − f in the space of the default control, with L applied inside each cell."""

    def __init__(self, spaces: Spaces, equation: Equation, source: Array) -> None:
        self._spaces = spaces
        self._source = source
        self._y = fem.Function(spaces.V)
        strong = -spaces.solid.divergence(equation.flux(self._y))
        if equation.lower_order is not None:
            strong += equation.lower_order(self._y)
        form = spaces.solid.form(strong * ufl.TestFunction(spaces.U) * ufl.dx)
        self._form = compile_form(form, spaces.comm)

    def __call__(self, y: Array) -> Array:
        """Return its coefficients in the owned cells. Collective."""
        assign(self._y, y)
        moments = self._spaces.assemble_vector(self._form)
        return multiply_blocks(self._spaces.from_moments(), moments) - self._source
