"""Weighted points inside cells, and the quadrature rules that they come from."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Self

import basix
import numpy as np
import numpy.typing as npt

DEGREE = 6
"""Polynomials up to this degree at least are integrated exactly on straight pieces."""

SIMPLICES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


@dataclass(frozen=True, eq=False)
class Samples:
    """This rank's share of a quadrature rule. Each sample is on one rank only.

    Attributes:
        cells: The owned cell that holds each sample.
        reference: The coordinates in the reference cell, of shape (n, tdim).
        x: The coordinates in the mesh, of shape (n, gdim).
        weights: The quadrature weights, which are 1 for points and never negative.
        index: For points that the user listed, the row of each in that list.
    """

    cells: npt.NDArray[np.int32]
    reference: npt.NDArray
    x: npt.NDArray
    weights: npt.NDArray
    index: npt.NDArray | None = None

    @classmethod
    def empty(cls, dim: int) -> Self:
        """Return no samples, for a mesh of dimension `dim`."""
        return cls(np.empty(0, np.int32), np.empty((0, dim)), np.empty((0, dim)), np.empty(0))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Return the samples of several rules in turn."""
        columns = zip(*((p.cells, p.reference, p.x, p.weights) for p in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def means(self, groups: npt.NDArray) -> Self:
        """Return the centroid of each numbered group of samples in one cell, with their weight."""
        weights = np.bincount(groups, self.weights)
        reference, x = (
            np.column_stack([np.bincount(groups, self.weights * axis) / weights for axis in each.T])
            for each in (self.reference, self.x)
        )
        firsts = np.unique(groups, return_index=True)[1]
        return type(self)(self.cells[firsts], reference, x, weights)

    def select(self, rows: npt.NDArray | slice) -> Self:
        """Return some of the samples."""
        return type(self)(self.cells[rows], self.reference[rows], self.x[rows], self.weights[rows])


def barycentric(reference: npt.NDArray) -> npt.NDArray:
    """Return the barycentric coordinates of points in a reference simplex, one to a row."""
    return np.column_stack([1 - reference.sum(axis=1), reference])


@cache
def lattice(dim: int, degree: int) -> basix.finite_element.FiniteElement:
    """Return the Lagrange element on a simplex whose nodes are evenly spaced."""
    cell = SIMPLICES[dim]
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, cell, degree, variant)


def interior_rule(cell: basix.CellType, degree: int) -> tuple[npt.NDArray, npt.NDArray]:
    """Return a rule with positive weights, whose points lie inside a reference simplex.

    Basix's default rules for tetrahedra have points on the facets, where data may jump.
    """
    on_facets = degree > 2 and cell == basix.CellType.tetrahedron
    kind = basix.QuadratureType.xiao_gimbutas if on_facets else basix.QuadratureType.default
    return basix.make_quadrature(cell, degree, kind)


def gauss_rule(count: int) -> tuple[npt.NDArray, npt.NDArray]:
    """Return the points and weights of the Gauss rule on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def simplex_rule(corners: npt.NDArray, degree: int) -> tuple[npt.NDArray, npt.NDArray]:
    """Put a quadrature rule on each of n vertices, segments or triangles.

    Args:
        corners: Their corners, of shape (1 to 3, gdim, n).
        degree: The degree of the polynomials that it integrates exactly.

    Returns:
        Points of shape (gdim, n, q), and weights of shape (n, q).
    """
    origin = corners[0]
    edges = corners[1:] - corners[0]
    if len(edges) == 0:
        return origin[:, :, None], np.ones((origin.shape[1], 1))
    if len(edges) == 1:
        scale = np.linalg.norm(edges[0], axis=0)
    else:
        u, v = np.pad(edges, ((0, 0), (0, 3 - len(origin)), (0, 0)))
        scale = np.linalg.norm(np.cross(u, v, axis=0), axis=0)
    points, weights = basix.make_quadrature(SIMPLICES[len(edges)], degree)
    return origin[:, :, None] + np.einsum("edn,qe->dnq", edges, points), np.outer(scale, weights)
