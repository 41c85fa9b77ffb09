"""The state equation by conforming finite elements: A y = B u + f."""

from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from petsc4py import PETSc
from ufl import dot, grad
from ufl.core.expr import Expr

from wgocp.core.arrays import Array, Mask
from wgocp.fem.boundary import Boundary
from wgocp.fem.operator import Operator, equation_of
from wgocp.fem.spaces import Spaces
from wgocp.linalg.matrices import add, as_vec, diagonal_of, product, scale_rows, set_diagonal


class StateEquation:
    """The Galerkin form of the state equation. All of it is collective.

    Find y in V, with its Dirichlet values, such that for all v in V that vanish there

        ∫ F(y)·∇v + (b·∇y + cy) v + ∫_N α y v = ∫ f v + ∫_N g v + the load B u of the controls.

    The matrix is assembled on demand. It keeps the rows and columns of the Dirichlet nodes.

    Attributes:
        operator: The coefficients, at the quadrature points.
        source: The source f, as `integrand` returns it.
        load: The right side for u = 0.
        fixed: Whether each owned node has a Dirichlet value.
    """

    def __init__(
        self, spaces: Spaces, boundary: Boundary, operator: Operator, source: Expr
    ) -> None:
        self._spaces = spaces
        self._boundary = boundary
        self.operator = operator
        self.source = source
        self.fixed: Mask = boundary.fixed[: spaces.owned]
        self.load: Array = source_load(spaces, source) + boundary.load()
        offset = operator.offset_in_ufl(spaces)
        if offset is not None:
            form = spaces.forms("offset", partial(_offset_form, spaces), offset)
            self.load -= spaces.assemble_vector(form)

    def stiffness(self) -> PETSc.Mat:
        """Assemble the matrix A."""
        coefficients = self.operator.coefficients(self._spaces)
        form = self._boundary.forms("stiffness", self._stiffness_form, *coefficients)
        return self._spaces.assemble_matrix(form)

    def _stiffness_form(self, *coefficients: Expr | None) -> ufl.Form:
        spaces = self._spaces
        equation = equation_of(*coefficients)
        y = ufl.TrialFunction(spaces.V)
        v = ufl.TestFunction(spaces.V)
        density = dot(equation.flux(y), grad(v))
        if equation.lower_order is not None:
            density += equation.lower_order(y) * v
        form = density * _measure(spaces, density)
        for part in self._boundary.flux_boundaries:
            if part.transfer is not None:
                form += part.transfer * y * v * part.joint_ds
        return form


def source_load(spaces: Spaces, source: Expr) -> Array:
    """Return ∫ f v for a source as `integrand` returns it. Collective."""
    return spaces.assemble_vector(spaces.forms("source", partial(_source_form, spaces), source))


def set_dirichlet_rows(comm: MPI.Comm, matrix: PETSc.Mat, pivots: Array) -> None:
    """Give each node whose pivot d is not zero the equation d y = d g, in place. Collective.

    Its column is cleared with its row, which keeps a symmetric matrix so.
    """
    diagonal = diagonal_of(matrix)
    with as_vec(np.where(pivots, 0.0, 1.0), comm) as kept:
        matrix.diagonalScale(kept, kept)
    set_diagonal(matrix, np.where(pivots, pivots, diagonal))


def lift_controls(
    load_matrix: PETSc.Mat, stiffness: PETSc.Mat, lifting: PETSc.Mat | None, pivots: Array
) -> None:
    """Make B fit `set_dirichlet_rows`, in place, where controls give the values L u. Collective.

    It becomes d L in the rows that have a pivot d, and B − A L in the others. Here A is the
    `stiffness` before its rows are set.
    """
    if lifting is not None:
        add(load_matrix, product(stiffness, lifting), -1.0, within_pattern=False)
    scale_rows(load_matrix, np.where(pivots, 0.0, 1.0))
    if lifting is not None:
        add(load_matrix, scale_rows(lifting.copy(), pivots), within_pattern=False)


def _source_form(spaces: Spaces, source: Expr) -> ufl.Form:
    return source * ufl.TestFunction(spaces.V) * _measure(spaces, source)


def _offset_form(spaces: Spaces, offset: Expr) -> ufl.Form:
    return dot(offset, grad(ufl.TestFunction(spaces.V))) * _measure(spaces, offset)


def _measure(spaces: Spaces, density: Expr) -> ufl.Measure:
    """Return the rule at whose points a coefficient is held, or else UFL's exact one."""
    functions = ufl.algorithms.extract_coefficients(density)
    sampled = any(function.ufl_element().is_quadrature for function in functions)
    return ufl.dx(degree=spaces.quadrature_degree) if sampled else ufl.dx
