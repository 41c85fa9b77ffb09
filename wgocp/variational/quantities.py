"""Functions of a frame, with their first and second derivatives from UFL.

Each rank's share is left as it was assembled, with rows and columns for its ghosts.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any, Protocol

import basix.ufl
import numpy as np
import numpy.typing as npt
import scipy.sparse
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch
from ufl.classes import Zero
from ufl.core.expr import Expr

from wgocp.core.arrays import Array
from wgocp.core.errors import InputError
from wgocp.core.jit import compile_expression, compile_form
from wgocp.geometry.samples import Samples
from wgocp.variational.assembly import Table, assembler, even_table, own_vector, summed
from wgocp.variational.fields import FormFields
from wgocp.variational.parts import cell_dofs

_OFF_NODE = 1e-13  # Less than this of a basis function at a sample is rounding.


class OfFrame(Protocol):
    """Some numbers that depend on the frame that the fields have.

    Attributes:
        is_linear: Whether they are affine in it.
        is_timed: Whether their slope holds the clock.
    """

    is_linear: bool
    is_timed: bool

    def values(self) -> Array:
        """Return them."""

    def slope(self) -> Table:
        """Return their derivatives, with a row for each."""

    def curvature(self, weights: Array) -> Table:
        """Return the Hessian of their weighted sum."""


def compiled(form: ufl.Form, fields: FormFields, name: str) -> fem.Form:
    """Compile a form, and blame it for what UFL or FFCx refuse. Collective."""
    try:
        return compile_form(form, fields.mesh.comm)
    except (ArityMismatch, ValueError, NotImplementedError) as error:
        raise InputError(f"Cannot compile {name}: {error}") from error


class _Derivative:
    """The sum of some blocks, each of which is the derivative of a form by one function.

    Blocks that cannot change are assembled once.
    """

    def __init__(self, fields: FormFields, rows: int, name: str, weights: Any = None) -> None:
        self._fields = fields
        self._name = name
        self._weights = weights
        self._constant = scipy.sparse.csr_array((rows, fields.size))
        self._changing = list[Callable[[], Table]]()
        self.is_linear = True
        self.is_timed = False

    def add(self, form: ufl.Form, number: int, first_row: int = 0) -> None:
        """Add the derivative of a form by one of the functions. Collective."""
        fields = self._fields
        block = expand_derivatives(ufl.derivative(form, fields.functions[number]))
        if block.empty():
            return
        self.is_linear &= not fields.held_by(block)
        self.is_timed |= fields.is_timed(block)
        corner = (first_row, fields.places[number].start)
        assemble = assembler(compiled(block, fields, self._name), corner, self._constant.shape)
        if fields.held_by(block) or fields.is_timed(block) or self._weights in block.coefficients():
            self._changing.append(assemble)
        else:
            self._constant += assemble()

    def __call__(self) -> Table:
        """Return the sum, which is the same object each time unless a block can change."""
        total = summed([self._constant, *(assemble() for assemble in self._changing)])
        return total.copy() if self._changing and total is self._constant else total


class _SecondDerivative:
    """The Hessian of a functional, which may hold a function of weights."""

    def __init__(self, fields: FormFields, functional: ufl.Form, name: str, weights: Any) -> None:
        self._diagonal = _Derivative(fields, fields.size, name, weights)
        self._upper = _Derivative(fields, fields.size, name, weights)
        for row, column in combinations_with_replacement(fields.held_by(functional), 2):
            slope = ufl.derivative(functional, fields.functions[row])
            blocks = self._diagonal if row == column else self._upper
            blocks.add(slope, column, fields.places[row].start)

    def __call__(self) -> Table:
        upper = self._upper()
        return self._diagonal() + upper + upper.T if upper.nnz else self._diagonal()


class OfForm:
    """A functional as one number, or a residual as one for each of the state's entries.

    The shares of all ranks add up to it. Creating it is collective.
    """

    def __init__(self, fields: FormFields, form: ufl.Form, name: str) -> None:
        self._form = compiled(form, fields, name)
        self.is_functional = not form.arguments()
        self._slope = _Derivative(fields, 1 if self.is_functional else fields.places[0].stop, name)
        for number in fields.held_by(form):
            self._slope.add(form, number)
        self.is_linear = self._slope.is_linear
        self.is_timed = self._slope.is_timed
        self._weights = fem.Function(fields.state.function_space) if form.arguments() else None
        if not self.is_linear:
            weighted = form if self._weights is None else ufl.action(form, self._weights)
            self._hessian = _SecondDerivative(fields, weighted, name, self._weights)

    def values(self) -> Array:
        """Assemble it."""
        if self.is_functional:
            return np.array([fem.assemble_scalar(self._form)])
        return own_vector(self._form)

    def slope(self) -> Table:
        """Assemble its derivative."""
        return self._slope()

    def curvature(self, weights: Array) -> Table:
        """Assemble its weighted Hessian, unless it is linear."""
        if self._weights is None:
            return weights[0] * self._hessian()
        self._weights.x.array[:] = weights
        return self._hessian()


class OfEntries:
    """Some entries of one function.

    Attributes:
        number: That of the function.
        entries: Their places in a frame.
    """

    is_linear = True
    is_timed = False

    def __init__(self, fields: FormFields, number: int, dofs: npt.NDArray) -> None:
        self._function = fields.functions[number]
        self.number = number
        self._dofs = dofs
        self.entries = fields.places[number].start + dofs
        self._slope = even_table(np.ones((len(dofs), 1)), self.entries, fields.size)

    def values(self) -> Array:
        """Return them."""
        return self._function.x.array[self._dofs]

    def slope(self) -> Table:
        """Return the matrix that picks them."""
        return self._slope

    def curvature(self, weights: Array) -> Table:
        """Return zero."""
        return scipy.sparse.csr_array((self._slope.shape[1],) * 2)


class OfExpression:
    """A scalar expression at samples. Creating it is collective.

    It is evaluated at the nodes of a Lagrange element in each cell, and interpolated from there.
    """

    def __init__(
        self, fields: FormFields, expression: Expr, samples: Samples, element: Any, name: str
    ) -> None:
        mesh = fields.mesh
        points = element.basix_element.points
        self._fields = fields
        self._cells, rows = np.unique(samples.cells, return_inverse=True)
        basis = (
            element.tabulate(0, samples.reference)[0] if len(rows) else np.empty((0, len(points)))
        )
        columns = len(points) * rows[:, None] + np.arange(len(points))
        basis[abs(basis) < _OFF_NODE] = 0
        self._mix = even_table(basis, columns, len(self._cells) * len(points))
        try:
            self._values = compile_expression(expression, points, mesh.comm)
        except (ValueError, NotImplementedError, RuntimeError) as error:
            raise InputError(f"Cannot evaluate {name} at points in the cells: {error}") from error

        self._slopes = {}
        self._last: Table | None = None
        self.is_linear = True
        self.is_timed = False
        for number in fields.held_by(expression):
            function = fields.functions[number]
            direction = ufl.TestFunction(function.function_space)
            slope = expand_derivatives(ufl.derivative(expression, function, direction))
            if not isinstance(slope, Zero):
                self._slopes[number] = compile_expression(slope, points, mesh.comm)
                self.is_linear &= not fields.held_by(slope)
                self.is_timed |= fields.is_timed(slope)
        if not self.is_linear:
            at_points = basix.ufl.quadrature_element(
                mesh.basix_cell(), points=points, weights=np.ones(len(points))
            )
            self._weights = fem.Function(fem.functionspace(mesh, at_points))
            total = self._weights * expression / abs(ufl.JacobianDeterminant(mesh)) * ufl.dx
            self._hessian = _SecondDerivative(fields, total, name, self._weights)

    def values(self) -> Array:
        """Return it at each sample."""
        return self._mix @ self._values.eval(self._fields.mesh, self._cells).ravel()

    def slope(self) -> Table:
        """Return its derivatives."""
        fields = self._fields
        if self._last is None or not self.is_linear or self.is_timed:
            at_nodes = scipy.sparse.csr_array((self._mix.shape[1], fields.size))
            for number, slope in self._slopes.items():
                table = slope.eval(fields.mesh, self._cells)
                dofs = cell_dofs(fields.functions[number].function_space)[self._cells]
                columns = fields.places[number].start + dofs.repeat(table.shape[1], axis=0)
                at_nodes += even_table(table.reshape(columns.shape), columns, fields.size)
            self._last = self._mix @ at_nodes
        return self._last

    def curvature(self, weights: Array) -> Table:
        """Return the Hessian of its weighted sum, unless it is linear."""
        dofs = self._weights.function_space.dofmap.list[self._cells]
        self._weights.x.array[dofs.ravel()] = self._mix.T @ weights
        return self._hessian()
