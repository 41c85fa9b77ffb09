"""Copies of users' UFL, on the mesh that is computed on, which later changes do not reach."""

from collections.abc import MutableMapping
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type
from ufl.classes import Expr, GeometricQuantity, SpatialCoordinate, Terminal, VariableDerivative
from ufl.corealg.traversal import traverse_unique_terminals

from wgocp.core.errors import InputError
from wgocp.geometry.foreign import evaluate_foreign, require_real
from wgocp.meshes.functions import shared_function
from wgocp.meshes.ghosts import GhostedDomain
from wgocp.problem.symbols import State


def snapshot(ghosted: GhostedDomain, data: Any, name: str, copies: MutableMapping[Any, Any]) -> Any:
    """Return an expression or form with a copy of each function and constant in it. Collective.

    What is not UFL comes back as it is, and so does a bare function on another mesh, which can be
    evaluated exactly. Within an expression, such a function is interpolated in each cell.

    Args:
        ghosted: The problem's domain.
        data: The value or form.
        name: What messages call it.
        copies: Terminals that are not to be copied, each with its replacement. It gets the copies.

    Raises:
        InputError: If a part of it has no values on this mesh.
    """
    copier = _Copier(ghosted, name, copies)
    if isinstance(data, ufl.Form):
        return ufl.Form([copier.integral(integral) for integral in data.integrals()])
    if not isinstance(data, Expr) or (isinstance(data, fem.Function) and not copier.is_own(data)):
        return data
    return copier.expression(data)


class _Copier:
    def __init__(self, ghosted: GhostedDomain, name: str, copies: MutableMapping[Any, Any]) -> None:
        self._ghosted = ghosted
        self._mesh = ghosted.domain.mesh
        self._name = name
        self._copies = copies

    def is_own(self, part: Terminal | ufl.Mesh) -> bool:
        """Tell whether a part is on the problem's mesh or, unless a function, its unrefined one."""
        homes = [part] if isinstance(part, ufl.Mesh) else part.ufl_domains()
        is_function = isinstance(part, fem.Function)
        meshes = (self._mesh, self._ghosted.given) if is_function else self._ghosted.meshes
        return all(any(home == mesh.ufl_domain() for mesh in meshes) for home in homes)

    def expression(self, expression: Expr) -> Expr:
        if has_type(expression, VariableDerivative):  # UFL cannot differentiate by a copy.
            expression = expand_derivatives(expression)
        for terminal in traverse_unique_terminals(expression):
            if terminal not in self._copies and (copy := self._terminal(terminal)) is not None:
                self._copies[terminal] = copy
        return ufl.replace(expression, dict(self._copies))

    def integral(self, integral: ufl.Integral) -> ufl.Integral:
        if not self.is_own(integral.ufl_domain()):
            raise InputError(f"{self._name} has an integral over another mesh than the problem's.")
        tags = integral.subdomain_data()
        if isinstance(tags, MeshTags):
            tags = self._ghosted.tags_to_ghosted(tags)
        elif tags is not None and len(self._ghosted.meshes) > 1:
            raise InputError(
                f"{self._name} has an integral over lists of entities, whose numbers change when "
                "wgocp refines the mesh or adds ghost cells. Give its subdomain_data as MeshTags."
            )
        return integral.reconstruct(
            self.expression(integral.integrand()),
            domain=self._mesh.ufl_domain(),
            subdomain_data=tags,
        )

    def _terminal(self, terminal: Terminal) -> Expr | None:
        """Return the copy of a terminal, unless it is a literal."""
        match terminal:
            case fem.Constant():
                return fem.Constant(self._mesh, np.array(terminal.value))
            case fem.Function():
                return self._function(terminal)
            case SpatialCoordinate() if terminal.ufl_shape == (self._mesh.geometry.dim,):
                return SpatialCoordinate(self._mesh)
            case GeometricQuantity() if self.is_own(terminal):
                return type(terminal)(self._mesh.ufl_domain())
            case GeometricQuantity():
                raise InputError(f"{self._name} holds {type(terminal).__name__} of another mesh.")
            case ufl.Argument():
                raise InputError(
                    f"{self._name} must not hold a test or trial function. For the state in a "
                    "source, a diffusion or a boundary flux, write wgocp.State(mesh)."
                )
            case State():
                raise InputError(
                    f"{self._name} must not depend on the state. Only the coefficients of a "
                    "control problem's equation, a boundary flux and a transfer coefficient may."
                )
            case ufl.Coefficient() | ufl.Constant():
                raise InputError(
                    f"{self._name} holds a plain UFL {type(terminal).__name__}, which has no "
                    "values. Use a fem.Function or a fem.Constant."
                )
        return None

    def _function(self, function: fem.Function) -> Expr:
        require_real(function, self._name)
        element = function.ufl_element()
        if element.is_mixed:  # DOLFINx evaluates only its parts.
            parts = [self._function(function.sub(i)) for i in range(element.num_sub_elements)]
            return ufl.as_vector([p[i] if i else p for p in parts for i in np.ndindex(p.ufl_shape)])
        return self._ghosted.to_ghosted(function) if self.is_own(function) else self._fit(function)

    def _fit(self, function: fem.Function) -> fem.Function:
        """Interpolate a function of another mesh at points inside each cell."""
        mesh = self._mesh
        degree = max(2, function.ufl_element().embedded_superdegree)
        variant = basix.LagrangeVariant.gl_centroid
        shape = function.ufl_shape or None
        element = basix.ufl.element("DG", mesh.basix_cell(), degree, variant, shape=shape)
        fit = shared_function(mesh, element)
        dofs = fit.function_space.dofmap.list
        x = fit.function_space.tabulate_dof_coordinates()[dofs.ravel(), : mesh.geometry.dim]
        cells = np.arange(len(dofs)).repeat(dofs.shape[1])
        values = evaluate_foreign(function, mesh, cells, x, self._name)
        fit.x.array.reshape(-1, values.shape[1])[dofs.ravel()] = values
        return fit
