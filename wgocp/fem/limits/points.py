"""The points of a set at which a constraint holds or is integrated. All is collective."""

from contextlib import suppress

import numpy as np
from dolfinx import fem

from wgocp.core.errors import InputError
from wgocp.fem.bounds import inset
from wgocp.fem.patches import covering, patch_of
from wgocp.fem.spaces import Spaces
from wgocp.geometry.cover import cover
from wgocp.geometry.locate import locate_points
from wgocp.geometry.samples import Samples, barycentric, lattice
from wgocp.problem.shapes import Circle, Disc, Points, Polygon, Polyline, Shape, Tagged


def rule_on(spaces: Spaces, shape: Shape) -> Samples:
    """Return a quadrature rule on a set."""
    return patch_of(spaces, covering(spaces, shape)).samples(spaces.quadrature_degree)


def points_on(spaces: Spaces, shape: Shape, degree: int | None) -> Samples:
    """Return the points of a set at which to limit an expression.

    Whole cells get the lattice of the expression's degree or, if it is continuous and so has none,
    their nodes. Curves get their corners and the points of a quadrature rule. Cells that a region
    cuts get its rim and a centroid, or such a rule if the rim leaves the mesh.
    """
    shape = spaces.own_shape(shape)
    covered = cover(spaces.domain, shape, spaces.quadrature_degree)
    if isinstance(shape, Points):
        return covered.samples
    if degree is None and isinstance(shape, Tagged) and covered.dim < spaces.dim:
        group = spaces.domain.group(shape.key, shape.dim, shape.tags)
        nodes = fem.locate_dofs_topological(spaces.V, group.dim, group.entities)
        return spaces.nodes.select(nodes[nodes < spaces.owned])

    cells = covered.whole_cells
    if degree is None:
        nodes = np.unique(spaces.V.dofmap.list[cells], return_index=True)[1]
        rows, local = np.divmod(nodes, spaces.V.dofmap.list.shape[1])
        mixes = barycentric(spaces.V.element.interpolation_points)
        inside = spaces.samples(cells[rows], mixes[local])
    else:
        centre = np.full((1, spaces.dim + 1), 1 / (spaces.dim + 1))
        mixes = inset(barycentric(lattice(spaces.dim, degree).points)) if degree else centre
        inside = spaces.samples(cells.repeat(len(mixes)), np.tile(mixes, (len(cells), 1)))
    rest = covered.samples
    ends = _ends(spaces, shape)
    if ends and covered.dim == spaces.dim:
        rest = rest.means(np.unique(rest.cells, return_inverse=True)[1])
    return Samples.joined([inside, rest, *ends])


def _ends(spaces: Spaces, shape: Shape) -> list[Samples]:
    """Return points on the boundary of a shape, unless that leaves the mesh."""
    with suppress(InputError):
        match shape:
            case Polyline():
                return [locate_points(spaces.mesh, shape.vertices)]
            case Polygon():
                rim = Polyline(np.vstack([shape.vertices, shape.vertices[:1]]))
                return [points_on(spaces, rim, None)]
            case Disc():
                return [points_on(spaces, Circle(shape.center, shape.radius), None)]
    return []
