"""The quadratic terms that a cost is the sum of.

The assembled Hessian of a fourth-order problem loses about 2n⁴ times the rounding error, for n
cells across. So it serves only to find steps. Values and gradients come from the factors of a term,
or from its form, which lose about n² times. All methods are collective.
"""

from dataclasses import dataclass
from typing import Protocol

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from wgocp.discretization.spaces import Spaces, assign
from wgocp.errors import InputError
from wgocp.jit import compile_form
from wgocp.solvers.linalg import Array, dot, gram, multiply, transpose


class Term(Protocol):
    """A quadratic function of the owned unknowns of the state."""

    def evaluate(self, x: Array) -> tuple[float, Array]:
        """Return the value and the gradient."""

    def hessians(self) -> list[PETSc.Mat]:
        """Assemble matrices whose sum is the Hessian."""


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The term ½ Σ weights (Bx − targets)², for a matrix B of `rows`."""

    comm: MPI.Comm
    rows: PETSc.Mat
    targets: Array
    weights: Array

    def misfit(self, x: Array) -> Array:
        """Return Bx − targets."""
        return multiply(self.rows, x) - self.targets

    def evaluate(self, x: Array) -> tuple[float, Array]:
        """Return the value and the gradient."""
        misfit = self.misfit(x)
        weighted = self.weights * misfit
        return dot(self.comm, misfit, weighted) / 2, multiply(self.rows, weighted, transposed=True)

    def hessians(self) -> list[PETSc.Mat]:
        """Return Bᵀ diag(weights) B."""
        return [gram(self.rows, self.weights)]


class Functional:
    """A UFL functional that is quadratic in a state y, and perhaps in its control u."""

    def __init__(
        self,
        spaces: Spaces,
        form: ufl.Form,
        y: fem.Function,
        u: fem.Function | None = None,
        control: LeastSquares | None = None,
    ) -> None:
        """Compile the functional and its gradient. The `misfit` of `control` gives u from y."""
        self._spaces = spaces
        # Each variable is an affine function of x: the identity, or the control's misfit.
        pairs = [(y, None), (u, control)]
        self._variables = [(f, rule) for f, rule in pairs if f in form.coefficients()]
        self._slopes = [_derivative(form, function) for function, _ in self._variables]
        self._value = compile_form(form, spaces.comm)
        self._gradients = [compile_form(slope, spaces.comm) for slope in self._slopes]

    def evaluate(self, x: Array) -> tuple[float, Array]:
        """Return the value and the gradient."""
        for function, rule in self._variables:
            assign(function, x if rule is None else rule.misfit(x))
        gradient = np.zeros_like(x)
        for (_, rule), form in zip(self._variables, self._gradients, strict=True):
            part = self._spaces.assemble_vector(form)
            gradient += part if rule is None else multiply(rule.rows, part, transposed=True)
        return self._spaces.assemble_scalar(self._value), gradient

    def add_hessian(self, matrix: PETSc.Mat) -> None:
        """Add the Hessian of a functional of y alone to a matrix that has room for it."""
        ((y, _),), (slope,) = self._variables, self._slopes
        self._spaces.add_matrix(matrix, _derivative(slope, y))

    def hessians(self) -> list[PETSc.Mat]:
        """Assemble the second derivative by each pair of variables, in terms of x."""
        matrices = []
        for (_, left), slope in zip(self._variables, self._slopes, strict=True):
            for function, right in self._variables:
                form = _derivative(slope, function)
                if any(variable in form.coefficients() for variable, _ in self._variables):
                    raise InputError("The extra cost must be quadratic in the state and control.")
                if not form.empty():
                    matrix = self._spaces.assemble_matrix(form)
                    matrix = matrix if right is None else matrix @ right.rows
                    matrices.append(matrix if left is None else transpose(left.rows) @ matrix)
        return matrices


def _derivative(form: ufl.Form, function: fem.Function) -> ufl.Form:
    return expand_derivatives(ufl.derivative(form, function))
