"""Cutting triangles by polygons and discs.

Each function returns this rank's cells that lie wholly in the region, and samples on the parts of
the others that do. Parts no thicker than rounding are left out. Neither function communicates.
"""

import numpy as np
import numpy.typing as npt
import shapely

from wgocp.problem.shapes import Disc, Polygon
from wgocp.sampling.cells import ROUNDING, OwnedCells, Simplices
from wgocp.sampling.samples import DEGREE, Samples, gauss_rule, simplex_rule
from wgocp.sampling.tree import BoxTree

_SECTORS = 32  # No arc is longer than this part of the circle, so a short Gauss rule suffices.


def cut_polygon(owned: OwnedCells, polygon: Polygon) -> tuple[npt.NDArray, Samples]:
    """Intersect the cells near the outline with the polygon, and split the parts into triangles."""
    region, triangles = shapely.Polygon(polygon.vertices), owned[:]
    shapely.prepare(region)
    whole = shapely.contains_xy(region, *triangles.corners.mean(axis=0))

    starts, ends = polygon.vertices.T, np.roll(polygon.vertices, -1, axis=0).T
    reach = ROUNDING * np.maximum(abs(starts), abs(ends)).max(axis=0)
    near = np.unique(BoxTree(triangles).near_segments(starts, ends, reach)[1])
    outlines = shapely.polygons(triangles.corners[:, :, near].transpose(2, 0, 1))
    overlaps = shapely.intersection(outlines, region)
    left_over = shapely.area(outlines) - shapely.area(overlaps)
    whole[near] = left_over <= triangles.tolerance[near] * shapely.length(outlines)

    parts, sources = shapely.get_parts(overlaps[~whole[near]], return_index=True)
    cells = near[~whole[near]][sources]
    thick = shapely.area(parts) > triangles.tolerance[cells] * shapely.length(parts)
    pieces = shapely.constrained_delaunay_triangles(parts[thick])
    pieces, sources = shapely.get_parts(pieces, return_index=True)
    corners = shapely.get_coordinates(pieces).reshape(-1, 4, 2)[:, :3].transpose(1, 2, 0)
    return np.flatnonzero(whole), owned.samples(cells[thick][sources], *simplex_rule(corners))


def cut_disc(owned: OwnedCells, disc: Disc) -> tuple[npt.NDArray, Samples]:
    """Integrate over the convex part of each cut cell as a fan, from a point inside to its rim.

    The rim is made of stretches of the cell's edges and arcs of the true circle.
    """
    center, triangles = disc.center[:, None], owned[:]
    farthest = np.linalg.norm(triangles.corners - center, axis=1).max(axis=0)
    whole = farthest <= disc.radius + triangles.tolerance
    box_distance = np.linalg.norm(center.clip(*triangles.box) - center, axis=0)
    near = np.flatnonzero(~whole & (box_distance < disc.radius))

    sources, rim, normals, lengths = _rim(owned[near], disc)
    perimeters = np.bincount(sources, lengths.sum(axis=1), len(near))
    moments = [np.bincount(sources, row, len(near)) for row in (rim * lengths).sum(axis=2)]
    apexes = (np.array(moments)[:, sources] / perimeters[sources])[:, :, None]
    heights = ((rim - apexes) * normals).sum(axis=0).clip(min=0)
    areas = np.bincount(sources, (heights * lengths).sum(axis=1) / 2, len(near))
    thick = (areas > triangles.tolerance[near] * perimeters)[sources]

    radii, weights = gauss_rule(DEGREE // 2 + 1)
    x = center[:, :, None] + apexes + np.concatenate([r * (rim - apexes) for r in radii], axis=2)
    weights = np.concatenate([w * heights * lengths for w in radii * weights], axis=1)
    return np.flatnonzero(whole), owned.samples(near[sources[thick]], x[:, thick], weights[thick])


def _rim(triangles: Simplices, disc: Disc) -> tuple[npt.NDArray, ...]:
    """Put a Gauss rule on each of the m parts of the rims of triangles cut by a disc.

    Returns:
        The triangle of each part; points relative to the center and outward normals, both of shape
        (2, m, q); and weights of shape (m, q).
    """
    points, weights = gauss_rule(DEGREE // 2 + 2)
    center, radius = disc.center[:, None], disc.radius
    outward, distances = -triangles.normals.swapaxes(0, 1), triangles.depths(center)
    half_chords = np.sqrt(((radius - distances) * (radius + distances)).clip(min=0))

    # The circle cuts a chord from the line of each edge. The rim has what lies within the edge.
    along = np.array([-outward[1], outward[0]])
    corners = (triangles.corners - center).swapaxes(0, 1)
    tips = [(np.roll(corners, shift, axis=1) * along).sum(axis=0) for shift in (1, 2)]
    starts, ends = np.sort(tips, axis=0).clip(-half_chords, half_chords)
    edges = np.nonzero(starts < ends)
    spans = (ends - starts)[edges]
    edge_normals = outward[:, *edges, None].repeat(len(points), axis=2)
    steps = starts[edges][:, None] + np.outer(spans, points)
    on_edges = distances[edges][:, None] * edge_normals + steps * along[:, *edges, None]

    # Each line hides the arc beyond its chord. The rim has what none of the three hides.
    bearings, hidden = np.arctan2(outward[1], outward[0]), np.arctan2(half_chords, distances)
    sectors = np.linspace(0, 2 * np.pi, _SECTORS + 1)[:, None].repeat(hidden.shape[1], axis=1)
    crossings = np.concatenate([bearings - hidden, bearings + hidden]) % (2 * np.pi)
    cuts = np.sort(np.concatenate([sectors, crossings]), axis=0)
    middles, turns = (cuts[:-1] + cuts[1:]) / 2, np.diff(cuts, axis=0)
    apart = abs((middles[:, None] - bearings + np.pi) % (2 * np.pi) - np.pi)
    arcs = np.nonzero((apart >= hidden).all(axis=1) & (turns > 0))
    angles = cuts[arcs][:, None] + np.outer(turns[arcs], points)
    arc_normals = np.array([np.cos(angles), np.sin(angles)])

    return (
        np.concatenate([edges[1], arcs[1]]),
        np.concatenate([on_edges, radius * arc_normals], axis=1),
        np.concatenate([edge_normals, arc_normals], axis=1),
        np.outer(np.concatenate([spans, radius * turns[arcs]]), weights),
    )
