"""The body that a mesh stands for, over which all integrals are taken."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from wgocp.core.arrays import Array, global_any
from wgocp.geometry.samples import Samples
from wgocp.meshes.axis import axis_width


class Solid:
    """The mesh's own domain."""

    is_revolved = False

    def girth(self, x: Array) -> Array | float:
        """Return the solid's measure over the mesh's, at points with the axes last."""
        return 1.0

    def form(self, form: ufl.Form) -> ufl.Form:
        """Return a form on the mesh as one on the solid."""
        return form

    def rule(self, samples: Samples) -> Samples:
        """Return a quadrature rule on the mesh as one on the solid."""
        return samples

    def curve(self, samples: Samples) -> Samples:
        """Do so for the rule of a curve. Collective."""
        return samples

    def divergence(self, vector: Expr) -> Expr:
        """Return the divergence in the solid."""
        return ufl.div(vector)


class Revolved(Solid):
    """What a planar mesh sweeps around the y axis."""

    is_revolved = True

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._radius = ufl.SpatialCoordinate(mesh)[0]

    def girth(self, x: Array) -> Array:
        """Return 2π x."""
        return 2 * np.pi * abs(x[..., 0])

    def form(self, form: ufl.Form) -> ufl.Form:
        """Put that factor into each integral."""

        def revolved(integral: ufl.Integral) -> ufl.Integral:
            is_inner = integral.integral_type() == "interior_facet"
            radius = self._radius("+") if is_inner else self._radius
            return integral.reconstruct(2 * np.pi * abs(radius) * integral.integrand())

        return ufl.Form(list(map(revolved, form.integrals())))

    def rule(self, samples: Samples) -> Samples:
        """Put it into the weights."""
        return replace(samples, weights=samples.weights * self.girth(samples.x))

    def curve(self, samples: Samples) -> Samples:
        """Return the rule of the surface that it sweeps. A curve on the axis stays a curve."""
        sweeps = global_any(self._mesh.comm, samples.x[:, 0] > axis_width(self._mesh))
        return self.rule(samples) if sweeps else samples

    def divergence(self, vector: Expr) -> Expr:
        """Add the term of cylindrical coordinates."""
        return ufl.div(vector) + vector[0] / self._radius
