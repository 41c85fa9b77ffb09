"""The lines that show the domain and the tracked sets in a picture."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh, entities_to_geometry, exterior_facet_indices

from wgocp.meshes.groups import Group, find_group, groups_of_tags
from wgocp.plotting.raster import Canvas
from wgocp.problem import shapes
from wgocp.problem.problems import Problem

type Kind = Literal["points", "curve", "surface", "region", "control", "constraint"]
type Trace = tuple[Kind, npt.NDArray]

_ANGLES = np.linspace(0, 2 * np.pi, 361)


def domain_outline(mesh: Mesh, canvas: Canvas) -> npt.NDArray:
    """Return, on rank 0, the boundary in the plane as segments of shape (n, 2, 2). Collective."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = _corners(mesh, dim - 1, exterior_facet_indices(mesh.topology))
    return gather(mesh, _flatten(facets, canvas))


def trace_terms(
    problem: Problem, mesh: Mesh, groups: Sequence[Group], canvas: Canvas
) -> list[Trace]:
    """Trace the sets that a problem tracks and constrains. Collective."""
    traces = [trace(term.shape, mesh, groups, canvas) for term in problem.tracking]
    for constraint in problem.named_constraints.values():
        traces.append(("constraint", trace(constraint.on, mesh, groups, canvas)[1]))
    return traces


def trace(shape: shapes.Shape | str, mesh: Mesh, groups: Sequence[Group], canvas: Canvas) -> Trace:
    """Return the kind of a set and, on rank 0, its lines of shape (n, points, 2). Collective.

    Points are lines of one point. In 3D, points, curves and the rims of surfaces are projected onto
    the plane, while surfaces and regions are cut by it. The whole domain has no lines, and nor
    has a group of cells other than straight simplices.
    """
    shape = shapes.as_shape(shape)
    kind: Kind = "region" if isinstance(shape, shapes.Polygon | shapes.Disc) else "curve"
    match shape:
        case shapes.Tagged() if mesh.ufl_domain().is_piecewise_linear_simplex_domain():
            groups = groups if shape.tags is None else groups_of_tags(mesh, shape.tags)
            return _trace_group(find_group(groups, shape.key, shape.dim), mesh, canvas)
        case shapes.Points():
            return "points", canvas.project(shape.coordinates)[:, None]
        case shapes.Polyline():
            line = shape.vertices
        case shapes.Polygon():
            line = np.vstack([shape.vertices, shape.vertices[:1]])
        case shapes.Circle():
            line = shape.position(_ANGLES).T
        case shapes.Disc():
            line = shapes.Circle(shape.center, shape.radius).position(_ANGLES).T
        case shapes.ParametricCurve():
            line = np.transpose(shape.position(np.linspace(*shape.interval, 2000)))
        case _:
            return "region", np.empty((0, 2, 2))
    return kind, canvas.project(line)[None]


def _trace_group(group: Group, mesh: Mesh, canvas: Canvas) -> Trace:
    owned = group.entities[group.entities < mesh.topology.index_map(group.dim).size_local]
    if group.dim == mesh.topology.dim:
        return "region", _rim(mesh, group.dim, owned, canvas)
    lines = gather(mesh, _flatten(_corners(mesh, group.dim, owned), canvas))
    if group.dim == 2:
        return "surface", np.concatenate([lines, _rim(mesh, 2, owned, canvas)])
    return "curve" if group.dim else "points", lines


def _rim(mesh: Mesh, dim: int, entities: npt.NDArray, canvas: Canvas) -> npt.NDArray:
    """Return the lines of the sides that belong to just one of the entities."""
    mesh.topology.create_entities(dim - 1)
    mesh.topology.create_connectivity(dim, dim - 1)
    sides = mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)[entities]
    lone = np.flatnonzero(np.bincount(sides.ravel()) == 1).astype(np.int32)
    # A side between two ranks is lone on both.
    numbers = gather(mesh, mesh.topology.index_map(dim - 1).local_to_global(lone))
    _, first, counts = np.unique(numbers, return_index=True, return_counts=True)
    return _flatten(gather(mesh, _corners(mesh, dim - 1, lone))[first[counts == 1]], canvas)


def _corners(mesh: Mesh, dim: int, entities: npt.NDArray) -> npt.NDArray:
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    return mesh.geometry.x[entities_to_geometry(mesh, dim, entities).reshape(-1, dim + 1)]


def _flatten(simplices: npt.NDArray, canvas: Canvas) -> npt.NDArray:
    """Project points and segments onto the plane, and cut triangles with it."""
    if simplices.shape[1] == 3:
        start = simplices
        end = np.roll(simplices, 1, axis=1)
        crosses = (canvas.heights(start) > 0) != (canvas.heights(end) > 0)
        start = start[crosses]
        end = end[crosses]
        share = canvas.heights(start) / (canvas.heights(start) - canvas.heights(end))
        simplices = (start + share[:, None] * (end - start)).reshape(-1, 2, 3)
    return canvas.project(simplices)


def gather(mesh: Mesh, array: npt.NDArray) -> npt.NDArray:
    """Join the ranks' arrays on rank 0. The others get an empty one."""
    return np.concatenate(mesh.comm.gather(array) or [array[:0]])
