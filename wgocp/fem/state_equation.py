"""The state equation by conforming finite elements: A y = B u + f."""

from collections.abc import Sequence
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
from wgocp.fem.upwind import upwinded, upwinded_flux
from wgocp.linalg.matrices import (
    add,
    as_vec,
    diagonal_of,
    multiply,
    plus,
    product,
    scale_rows,
    set_diagonal,
)


class StateEquation:
    """The Galerkin form of the state equation. All of it is collective.

    Find y in V, with its Dirichlet values, such that for all v in V that vanish there

        ∫ F(y)·∇v + (b·∇y + cy) v + ∫_N α y v = ∫ f v + ∫_N g v + the load B u of the controls.

    Where convection dominates, the terms in the cells are tested as `upwind.py` says.
    The matrix is assembled on demand. It keeps the rows and columns of the Dirichlet nodes.

    Attributes:
        operator: The coefficients, at the quadrature points.
        source: The source f, as `integrand` returns it.
        load: The right side for u = 0.
        fixed: Whether each owned node has a Dirichlet value.
    """

    def __init__(
        self, spaces: Spaces, boundary: Boundary, operators: Sequence[Operator], source: Expr
    ) -> None:
        """Take the linear terms as polynomials in each cell, and all terms at the rule's points."""
        self._spaces = spaces
        self._boundary = boundary
        self._fit, self.operator = operators
        self.source = source
        self.fixed: Mask = boundary.fixed[: spaces.owned]
        self.load: Array = source_load(spaces, source) + boundary.load()
        self._more: PETSc.Mat | None = None
        offset = self.operator.offset_in_ufl(spaces)
        if offset is not None:
            fitted = None if spaces.upwind is None else self._fit.offset_in_ufl(spaces)
            form = spaces.forms("offset", partial(_offset_form, spaces), offset, fitted)
            self.load -= spaces.assemble_vector(form)

    def again(self) -> "StateEquation":
        """Return the equation of the same data for the present test functions."""
        return StateEquation(self._spaces, self._boundary, (self._fit, self.operator), self.source)

    def add(self, matrix: PETSc.Mat, base: Array, at_base: Array | float = 0.0) -> None:
        """Add the term at_base + matrix (y − base)."""
        self._more = plus(self._more, matrix)
        self.load += multiply(matrix, base) - at_base

    def stiffness(self) -> PETSc.Mat:
        """Assemble the matrix A."""
        spaces = self._spaces
        coefficients = self.operator.coefficients(spaces)
        if spaces.upwind is not None:
            coefficients += self._fit.coefficients(spaces)[:2]
        form = self._boundary.forms("stiffness", self._stiffness_form, *coefficients)
        matrix = spaces.assemble_matrix(form)
        if self._more is not None:
            add(matrix, self._more, within_pattern=False)
        return matrix

    def _stiffness_form(self, *coefficients: Expr | None) -> ufl.Form:
        spaces = self._spaces
        equation = equation_of(*coefficients[:4])
        y = ufl.TrialFunction(spaces.V)
        v = ufl.TestFunction(spaces.V)
        density = dot(equation.flux(y), grad(v))
        if equation.lower_order is not None:
            density += equation.lower_order(y) * upwinded(spaces, v)
        if any(each is not None for each in coefficients[4:]):
            K, w = coefficients[4:]
            fitted = equation_of(0 if K is None else K, w, None, None)
            density += upwinded_flux(spaces, fitted.flux(y), v)
        form = density * _measure(spaces, density)
        for part in self._boundary.flux_boundaries:
            if part.transfer is not None:
                form += part.transfer * y * v * part.joint_ds
        return spaces.solid.form(form)


def source_load(spaces: Spaces, source: Expr, is_upwinded: bool = True) -> Array:
    """Return ∫ f v for a source as `integrand` returns it. Collective."""
    is_upwinded &= spaces.upwind is not None
    build = partial(_source_form, spaces, is_upwinded)
    return spaces.assemble_vector(spaces.forms(f"source {is_upwinded}", build, source))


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


def _source_form(spaces: Spaces, is_upwinded: bool, source: Expr) -> ufl.Form:
    v = ufl.TestFunction(spaces.V)
    density = source * (upwinded(spaces, v) if is_upwinded else v)
    return spaces.solid.form(density * _measure(spaces, source))


def _offset_form(spaces: Spaces, offset: Expr, fitted: Expr | None) -> ufl.Form:
    v = ufl.TestFunction(spaces.V)
    density = dot(offset, grad(v)) + (0 if fitted is None else upwinded_flux(spaces, fitted, v))
    return spaces.solid.form(density * _measure(spaces, offset))


def _measure(spaces: Spaces, density: Expr) -> ufl.Measure:
    """Return the rule at whose points a coefficient is held, or else UFL's exact one."""
    functions = ufl.algorithms.extract_coefficients(density)
    sampled = any(function.ufl_element().is_quadrature for function in functions)
    is_exact = not sampled and spaces.upwind is None
    return ufl.dx if is_exact else ufl.dx(degree=spaces.quadrature_degree)
