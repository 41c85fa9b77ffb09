"""The Bernstein polynomials on a simplex, which are the basis of every control that is a field.

They are not negative, and add up to one. So a control keeps its bounds at every point if its
coefficients do, and a constant has that constant for each coefficient.

Source: Farouki, "The Bernstein polynomial basis: a centennial retrospective", 2012.
"""

import math
from functools import cache, cached_property

import basix
import basix.ufl
import numpy as np

from wgocp.core.arrays import Array
from wgocp.geometry.samples import barycentric, interior_rule


class Bernstein:
    """The basis of one degree, in the order of Lagrange's nodes. That of degree zero is one.

    Attributes:
        size: The number of its functions.
        peaks: The barycentric coordinates at which each is greatest, one to a row.
    """

    def __init__(self, cell: basix.CellType, degree: int) -> None:
        self.degree = degree
        self._cell = cell
        lattice = basix.ufl.element("DG", cell, degree, basix.LagrangeVariant.equispaced)
        self._powers = np.rint(degree * barycentric(lattice.basix_element.points)).astype(int)
        self.size, corners = self._powers.shape
        self.peaks = self._powers / degree if degree else np.full((1, corners), 1 / corners)
        divisors = [math.prod(map(math.factorial, powers)) for powers in self._powers]
        self._factors = math.factorial(degree) / np.array(divisors)

    def __call__(self, reference: Array) -> Array:
        """Return the value of each function, with a row for each point of the reference cell."""
        return self._factors * (barycentric(reference)[:, None] ** self._powers).prod(axis=2)

    @cached_property
    def mass(self) -> Array:
        """The mean of each product of two functions."""
        points, weights = interior_rule(self._cell, 2 * self.degree)
        return self(points).T * (weights / weights.sum()) @ self(points)

    @cached_property
    def at_nodes(self) -> Array:
        """The values at the nodes of the discontinuous Lagrange element, a row for each node."""
        return self(basix.ufl.element("DG", self._cell, self.degree).basix_element.points)


@cache
def bernstein(cell: basix.CellType, degree: int) -> Bernstein:
    """Return the basis of a degree, which is made once."""
    return Bernstein(cell, degree)
