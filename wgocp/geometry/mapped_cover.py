"""Where a shape meets a mesh of any cells."""

from dataclasses import replace
from typing import NamedTuple

import basix
import numpy as np

from wgocp.core.arrays import Array, Mask
from wgocp.core.errors import InputError
from wgocp.geometry.cover import cover
from wgocp.geometry.mapped import MappedCells, entity_frame
from wgocp.geometry.pieces import Pieces
from wgocp.geometry.samples import DEGREE, Samples
from wgocp.meshes.domain import Domain
from wgocp.meshes.groups import cell_entities, find_group, groups_of_tags, sums_by_entity
from wgocp.problem import shapes

_ON_ENTITY = 1e-12
_DIVISIONS = 4  # Of each edge of a cell that is not affine, for cutting curves and regions.


class MappedCover(NamedTuple):
    """This rank's share of a set.

    Attributes:
        dim: The dimension of the entities of the mesh that are part of it.
        entities: For each owned cell, whether each of its entities of that dimension is.
        rest: A quadrature rule for the rest of the set.
    """

    dim: int
    entities: Mask
    rest: Samples

    def holds(self, cells: MappedCells, points: Array) -> Mask:
        """Tell, for each owned cell, which of some reference points lie on the entities."""
        is_on = []
        for entity in range(self.entities.shape[1]):
            origin, edges = entity_frame(cells.cell, self.dim, entity)
            across = (points - origin) - (points - origin) @ np.linalg.pinv(edges) @ edges
            is_on.append(np.linalg.norm(across, axis=1) < _ON_ENTITY)
        return self.entities @ np.array(is_on)

    def rule(self, cells: MappedCells, degree: int) -> Samples:
        """Return a quadrature rule for the whole set. Collective."""
        if self.rest.index is not None:
            return self.rest
        if self.dim < cells.mesh.topology.dim:
            degree = max(degree, DEGREE)
        table = cell_entities(cells.mesh, self.dim)
        counted = self.entities / sums_by_entity(cells.mesh, self.dim, table)[table]
        parts = [self.rest]
        for entity, shares in enumerate(counted.T):
            part = cells.rule(np.flatnonzero(shares), degree, self.dim, entity)
            parts.append(replace(part, weights=part.weights * shares[part.cells]))
        return Samples.joined(parts)


def mapped_cover(cells: MappedCells, shape: shapes.Shape, degree: int) -> MappedCover:
    """Find a shape in a mesh, as `cover` does in straight simplices. Collective."""
    mesh = cells.mesh
    tdim = mesh.topology.dim
    nothing = cells.samples(np.empty(0, int), basix.geometry(cells.cell))
    no_cells = np.zeros((cells.count, 1), bool)
    match shape:
        case shapes.Everywhere():
            return MappedCover(tdim, ~no_cells, nothing)
        case shapes.Points():
            return MappedCover(tdim, no_cells, cells.locate(shape.coordinates))
        case shapes.Tagged(tags=None):
            raise InputError(
                f"A FormProblem has no groups, so it does not know {shape.key!r}. Give the tags "
                "too, as in Tagged(1, tags)."
            )
        case shapes.Tagged(tags=tags) if tags is not None:
            group = find_group(groups_of_tags(mesh, tags), shape.key, shape.dim)
            is_member = np.isin(cell_entities(mesh, group.dim), group.entities)
            return MappedCover(group.dim, is_member, nothing)
    if tdim == 1 or tdim != mesh.geometry.dim:
        raise InputError(f"A {type(shape).__name__} needs cells that fill a plane or the space.")
    is_affine = mesh.ufl_domain().is_piecewise_linear_simplex_domain()
    pieces = Pieces(cells, 1 if is_affine else _DIVISIONS)
    found = cover(Domain.from_groups(pieces.mesh, ()), shape, degree)
    is_whole = np.isin(np.arange(len(pieces.parents)), found.whole_cells)
    is_filled = np.bincount(pieces.parents, ~is_whole, cells.count) == 0
    loose = np.flatnonzero(is_whole & ~is_filled[pieces.parents])
    rest = Samples.joined([found.samples, MappedCells(pieces.mesh).rule(loose, degree)])
    parents = pieces.parents[rest.cells]
    rest = Samples(parents, cells.pull_back(parents, rest.x)[0], rest.x, rest.weights)
    return MappedCover(tdim, is_filled[:, None], rest)
