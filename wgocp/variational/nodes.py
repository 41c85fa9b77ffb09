"""The points at which a constraint on an expression is imposed."""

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
from wgocp.variational.fields import FormFields
from wgocp.variational.numbering import owned_size
from wgocp.variational.parts import NodalComponent, components_of, nodal_components, parts_of


class NodeSet:
    """The nodes of a component of a space that lie in a set. All is collective.

    Attributes:
        seen: Each of them once for each owned cell that has it in the set.
        dofs: All nodes that this rank owns, whether in the set or not.
        owned: Those as samples.
    """

    def __init__(
        self,
        fields: FormFields,
        space: fem.FunctionSpace,
        component: NodalComponent,
        covered: MappedCover,
    ) -> None:
        cells = fields.cells
        points = component.points
        table = component.dofs[: cells.count]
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


def as_entries(fields: FormFields, expression: Expr) -> tuple[int, NodalComponent] | None:
    """Tell which nodal component of which function a scalar expression is, if it is one."""
    for number in fields.held_by(expression):
        function = fields.functions[number]
        components = components_of(function)
        for each in nodal_components(function.function_space):
            if components[each.part.components.start] == expression:
                return number, each
    return None


def node_space(fields: FormFields, expression: Expr) -> fem.FunctionSpace:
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


def field_degree(fields: FormFields, expression: Expr) -> int:
    """Return the highest degree of the state and the controls that an expression holds."""
    functions = [fields.functions[number] for number in fields.held_by(expression)]
    return max(each.ufl_element().embedded_superdegree or 0 for each in functions)


def _is_continuous(function: fem.Function) -> bool:
    return all(part.element in ufl.H1 for part in parts_of(function))
