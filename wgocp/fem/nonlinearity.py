"""The terms of a state equation that are not linear, with their first and second derivatives.

In the weak form they are

    n(y; v) = ∫ F(y)·∇v + g(y) v − ∫_N h(y) v,

for a flux F, lower-order terms g and boundary fluxes h. UFL takes all derivatives.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_constants
from ufl.classes import Expr, Zero

from wgocp.core.arrays import Array
from wgocp.core.jit import compile_expression, compile_form
from wgocp.fem.data.coefficients import Sampling, refuse, with_midpoint
from wgocp.fem.kept_forms import KeptForms, copy_values
from wgocp.fem.linearity import Split, diffusion_in, partial_derivatives
from wgocp.fem.operator import Operator
from wgocp.fem.spaces import Spaces, assign
from wgocp.fem.upwind import upwinded, upwinded_flux
from wgocp.geometry.evaluate import blame

_NAME = "A term that depends on the state"


class Nonlinearity:
    """The form n, linearised at a state that can be moved. All methods are collective.

    Arrays over nodes cover the owned ones.

    Attributes:
        base: The state at which it is linearised.
        is_zero: Whether it has no terms. The model is then nonlinear by its capacity or controls.
    """

    def __init__(
        self,
        spaces: Spaces,
        split: Split,
        boundary_fluxes: Sequence[tuple[Expr, ufl.Measure]],
        base: fem.Function,
    ) -> None:
        """Take F and g, and each h with its measure, as expressions in `base`."""
        self._spaces = spaces
        self.base = base
        self._other = fem.Function(spaces.V)
        self._step = fem.Function(spaces.V)
        self._adjoint = fem.Function(spaces.V)
        # The rule is that at whose points the linearised coefficients are held.
        points, weights = spaces.rule
        rule = {"quadrature_points": points, "quadrature_weights": weights}
        self._dx = ufl.dx(spaces.mesh, metadata={"quadrature_rule": "custom", **rule})
        self._flux = split.flux
        self._lower_order = split.lower_order
        self._boundary_fluxes = boundary_fluxes
        terms = (split.flux, split.lower_order)
        self.is_zero = not boundary_fluxes and all(isinstance(each, Zero) for each in terms)
        self._forms = KeptForms(spaces.comm, keeps=True)
        self._tables: dict[bytes, fem.Expression] = {}

    def follow(self, boundary_fluxes: Sequence[tuple[Expr, ufl.Measure]]) -> None:
        """Take the data of the same boundary fluxes, as they have been read at another time."""
        for (own, _), (new, _) in zip(self._boundary_fluxes, boundary_fluxes, strict=True):
            for kind in (extract_coefficients, extract_constants):
                stale = [each for each in kind(own) if each not in kind(new)]
                fresh = [each for each in kind(new) if each not in kind(own)]
                for target, source in zip(stale, fresh, strict=False):
                    copy_values(source, target)

    def tangent(self, sampling: Sampling) -> tuple[Operator, Array]:
        """Return the operator and the source that stand for F and g near the base.

        Raises:
            InputError: If one of them is not finite there.
        """
        spaces = self._spaces
        points = with_midpoint(sampling)
        parts = self._coefficients
        cells = spaces.cells
        used = [part[i] for part in parts if not isinstance(part, Zero) for i in _indices(part)]
        table = np.zeros((len(cells), len(points), len(used)))
        if used:
            key = points.tobytes()
            if key not in self._tables:
                with blame(_NAME):
                    self._tables[key] = compile_expression(ufl.as_vector(used), points, spaces.comm)
            if len(cells):
                table = self._tables[key].eval(spaces.mesh, cells).reshape(table.shape)
        refuse(spaces, cells, ~np.isfinite(table), f"{_NAME}, or its derivative, is not finite")
        arrays = []
        for part in parts:
            if isinstance(part, Zero):
                arrays.append(np.zeros((1, 1, *part.ufl_shape)))
            else:
                own, table = np.split(table, [len(_indices(part))], axis=2)
                arrays.append(own.reshape(*table.shape[:2], *part.ufl_shape))
        return Operator(sampling, *arrays[:-1]), arrays[-1]

    def upwinded_tangent(self) -> tuple[PETSc.Mat, Array] | None:
        """Return the slope and the value at the base of what upwinding adds for F, if anything.

        That holds second derivatives, which no `tangent` can stand for.
        """
        spaces = self._spaces
        if not self._has_upwinded_flux:
            return None

        def value() -> ufl.Form:
            density = upwinded_flux(spaces, self._flux, ufl.TestFunction(spaces.V))
            return spaces.solid.form(density * self._dx)

        slope = self._forms("upwinded slope", lambda: self._derivative(value()))
        return spaces.assemble_matrix(slope), spaces.assemble_vector(self._forms("upwinded", value))

    def remainder(self, y: Array) -> Array:
        """Return n(y) − n(base) − n′(base)(y − base), which the linearised equation leaves out."""
        if self.is_zero:
            return np.zeros_like(y)
        assign(self._other, y)
        self._step.x.array[:] = self._other.x.array - self.base.x.array
        return self._spaces.assemble_vector(self._remainder)

    def adjoint_remainder(self, y: Array, p: Array) -> Array:
        """Return (n′(y) − n′(base))ᵀ p, which its adjoint equation leaves out."""
        if self.is_zero:
            return np.zeros_like(y)
        assign(self._other, y)
        assign(self._adjoint, p)
        return self._spaces.assemble_vector(self._adjoint_remainder)

    def curvature(self, p: Array, convex: bool) -> PETSc.Mat | None:
        """Return −p·n″(base), the share of n in the Hessian of the Lagrangian, unless it has none.

        The `convex` one keeps only the second derivatives of g and h by y, where they add to it.
        """
        if self.is_zero:
            return None
        assign(self._adjoint, p)
        form = self._convex_curvature if convex else self._curvature
        if form.empty():
            return None
        return self._spaces.assemble_matrix(self._forms(f"curvature {convex}", lambda: form))

    @property
    def _has_upwinded_flux(self) -> bool:
        return self._spaces.upwind is not None and not isinstance(self._flux, Zero)

    @cached_property
    def _coefficients(self) -> list[Expr]:
        """K, w, b, c and the offset of the flux, as in `Operator`, and then the source."""
        y = self.base
        dim = self._spaces.dim
        rows = partial_derivatives(self._flux, y)
        (lower,) = partial_derivatives(self._lower_order, y)
        diffusion = _tensor(diffusion_in(rows))
        drift = _tensor([row[dim] for row in rows])
        convection = _tensor(lower[:dim])
        reaction = _tensor(lower[dim])
        offset = self._flux - diffusion * ufl.grad(y) - drift * y
        source = ufl.dot(convection, ufl.grad(y)) + reaction * y - self._lower_order
        return [diffusion, drift, convection, reaction, offset, source]

    def _form(self, v: Expr) -> ufl.Form:
        terms = (density * test * measure for density, test, measure in self._densities(v))
        of_flux = ufl.dot(self._flux, ufl.grad(v))
        if self._has_upwinded_flux:
            of_flux += upwinded_flux(self._spaces, self._flux, v)
        return self._spaces.solid.form(sum(terms, of_flux * self._dx))

    def _densities(self, v: Expr) -> list[tuple[Expr, Expr, ufl.Measure]]:
        """Return g and each −h, with what tests it and with its measure."""
        inside = (self._lower_order, upwinded(self._spaces, v), self._dx)
        return [inside, *((-h, v, ds) for h, ds in self._boundary_fluxes)]

    def _derivative(self, form: ufl.Form, direction: Expr | None = None) -> ufl.Form:
        if form.empty():
            return form
        return expand_derivatives(ufl.derivative(form, self.base, direction))

    def _change(self, form: ufl.Form) -> ufl.Form:
        """Return a form at the other state, less that at the base."""
        return ufl.replace(form, {self.base: self._other}) - form

    @cached_property
    def _remainder(self) -> fem.Form:
        form = self._form(ufl.TestFunction(self._spaces.V))
        linear = self._derivative(form, self._step)
        return compile_form(self._change(form) - linear, self._spaces.comm)

    @cached_property
    def _adjoint_remainder(self) -> fem.Form:
        v = ufl.TestFunction(self._spaces.V)
        slope = self._derivative(self._form(self._adjoint), v)
        nothing = fem.Constant(self._spaces.mesh, 0.0) * v * self._dx
        return compile_form(nothing if slope.empty() else self._change(slope), self._spaces.comm)

    @cached_property
    def _curvature(self) -> ufl.Form:
        return self._derivative(self._derivative(-self._form(self._adjoint)))

    @cached_property
    def _convex_curvature(self) -> ufl.Form:
        y = ufl.TrialFunction(self._spaces.V)
        v = ufl.TestFunction(self._spaces.V)
        form = ufl.Form([])
        for density, p, measure in self._densities(self._adjoint):
            for _ in range(2):
                density = _tensor(partial_derivatives(density, self.base)[0][-1])
            if not isinstance(density, Zero):
                form += ufl.max_value(-p * density, 0) * y * v * measure
        return self._spaces.solid.form(form)


def _tensor(entries: Any) -> Expr:
    return ufl.as_tensor(entries) if isinstance(entries, list) else ufl.as_ufl(entries)


def _indices(part: Expr) -> list[tuple[int, ...]]:
    return list(np.ndindex(part.ufl_shape))
