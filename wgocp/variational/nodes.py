"""The points at which a constraint on an expression is imposed."""

from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.analysis import extract_type
from ufl.classes import GeometricQuantity, Grad, SpatialCoordinate
from ufl.core.expr import Expr

from wgocp.core.arrays import Array
from wgocp.geometry.mapped_cover import MappedCover
from wgocp.meshes.functions import shared_space
from wgocp.variational.fields import Fields
from wgocp.variational.numbering import owned_size
from wgocp.variational.parts import components_of, nodes_of, parts_of, scalar_parts

_SPARE_DEGREES = (
    4  # Off the nodes, what is no polynomial gets at most so many beyond twice its own.
)


class NodeSet:
    """The nodes of a scalar space or subspace that lie in a set. All is collective.

    Attributes:
        seen: Each of them once for each owned cell that has it in the set.
        dofs: All nodes that this rank owns, whether in the set or not.
        owned: Those as samples.
    """

    def __init__(self, fields: Fields, space: fem.FunctionSpace, covered: MappedCover) -> None:
        cells = fields.cells
        points = nodes_of(space)
        table = space.dofmap.list[: cells.count]
        everywhere = cells.samples(np.arange(cells.count), points)
        is_seen = covered.holds(cells, points).ravel()
        self._space = space
        self._seen_dofs = table.ravel()[is_seen]
        self.seen = everywhere.select(is_seen)
        dofs, firsts = np.unique(table, return_index=True)
        is_owned = dofs < owned_size(space)
        self.dofs = dofs[is_owned]
        self.owned = everywhere.select(firsts[is_owned])

    def greatest(self, values: Array) -> Array:
        """Return the greatest of the values at `seen` for each of `dofs`, or else −∞."""
        dofmap = self._space.dofmap
        vector = la.vector(dofmap.index_map, dofmap.index_map_bs)
        vector.array[:] = -np.inf
        np.maximum.at(vector.array, self._seen_dofs, values)
        vector.petsc_vec.ghostUpdate(PETSc.InsertMode.MAX, PETSc.ScatterMode.REVERSE)
        return vector.array[self.dofs]


class Entries(NamedTuple):
    """A component that has unknowns of its own, as the number of its function and its subspace."""

    number: int
    space: fem.FunctionSpace


def as_entries(fields: Fields, expression: Expr) -> Entries | None:
    """Tell which component a scalar expression is, if it is one whose unknowns are values."""
    for number in fields.held_by(expression):
        function = fields.functions[number]
        components = components_of(function)
        for part in scalar_parts(function.ufl_element()):
            if components[part.components.start] == expression:
                return Entries(number, part.of(function.function_space))
    return None


def node_space(fields: Fields, expression: Expr) -> fem.FunctionSpace:
    """Return the Lagrange space at whose nodes an expression is limited. Collective.

    Its degree is that of the fields, or that of the expression if that is less. It is continuous if
    the expression is, so that no value is limited twice.
    """
    degree = min(field_degree(fields, expression), estimate_total_polynomial_degree(expression))
    geometry = extract_type(expression, GeometricQuantity)
    is_continuous = (
        degree > 0
        and not extract_type(expression, Grad)
        and all(isinstance(each, SpatialCoordinate) for each in geometry)
        and all(map(_is_continuous, extract_type(expression, fem.Function)))
    )
    return shared_space(fields.mesh, ("Lagrange" if is_continuous else "DG", degree))


def holding_element(fields: Fields, expression: Expr) -> Any:
    """Return a Lagrange element that holds an expression in each cell, if any does."""
    degree = estimate_total_polynomial_degree(expression) + 2 * (fields.cells.degree - 1)
    most = 2 * field_degree(fields, expression) + _SPARE_DEGREES
    return basix.ufl.element("DG", fields.mesh.basix_cell(), min(degree, most))


def field_degree(fields: Fields, expression: Expr) -> int:
    """Return the highest degree of the state and the controls that an expression holds."""
    functions = [fields.functions[number] for number in fields.held_by(expression)]
    return max(each.ufl_element().embedded_superdegree or 0 for each in functions)


def _is_continuous(function: fem.Function) -> bool:
    return all(part.element in ufl.H1 for part in parts_of(function.ufl_element()))
