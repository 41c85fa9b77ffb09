"""The controls on the boundary, gathered on rank 0. All is collective."""

from collections import defaultdict

import numpy as np
import numpy.typing as npt

from wgocp.core.arrays import Array
from wgocp.geometry.samples import lattice
from wgocp.plotting.courses import over_time
from wgocp.plotting.outlines import gather
from wgocp.plotting.raster import bounding_box
from wgocp.plotting.scene import Wall, WallCourse
from wgocp.results.settings import Setting
from wgocp.results.solution import Solution

_TITLES = {
    "flux": "Flux on the wall",
    "dirichlet": "Value on the wall",
    "transfer": "Transfer on the wall",
}


def walls_by_kind(solution: Solution) -> list[Wall]:
    """Return the controls of each kind together, since kinds differ in their units."""
    mesh = solution.state.function_space.mesh
    walls = []
    for kind, title in _TITLES.items():
        names = [name for name, each in solution._settings.items() if each.kind == kind]
        if not names:
            continue
        steps = (
            _on_one_lattice([settings[name] for name in names], mesh.topology.dim - 1)
            for settings in [frame.settings for frame in solution._frames] or [solution._settings]
        )
        values, how = over_time(steps, mesh.comm) if solution.states else (next(steps), "")
        corners = gather(mesh, np.concatenate([solution._settings[name].corners for name in names]))
        walls.append(Wall(title + how, corners, gather(mesh, values), np.array(bounding_box(mesh))))
    return walls


def wall_courses(solution: Solution) -> list[WallCourse]:
    """Return, in 2D, each control that varies along its wall, in all steps."""
    mesh = solution.state.function_space.mesh
    courses = []
    for name, setting in solution._settings.items():
        if mesh.topology.dim > 2 or setting.kind not in _TITLES or setting.limits:
            continue
        steps = [frame.settings[name].values.mean(axis=1) for frame in solution._frames]
        means = gather(mesh, np.column_stack(steps))
        corners = gather(mesh, setting.corners)
        if len(corners):
            order, start = _walk(corners)
            lengths = np.linalg.norm(corners[order, 1] - corners[order, 0], axis=1)
            courses.append(WallCourse(name, start, np.cumsum([0, *lengths]), means[order]))
    return courses


def _on_one_lattice(settings: list[Setting], dim: int) -> Array:
    points = lattice(dim, max(each.degree for each in settings)).points
    tables = (lattice(dim, each.degree).tabulate(0, points)[0, :, :, 0] for each in settings)
    return np.vstack([each.values @ table.T for each, table in zip(settings, tables, strict=True)])


def _walk(segments: npt.NDArray) -> tuple[list[int], tuple[float, ...]]:
    """Return the order of segments along their lines, one line after another, and the start."""
    ways = defaultdict(set)
    for number, (first, second) in enumerate(segments.tolist()):
        ways[tuple(first)].add((tuple(second), number))
        ways[tuple(second)].add((tuple(first), number))
    starts = sorted(ways, key=lambda point: (len(ways[point]) != 1, point))  # Open ends first.
    order = []
    for point in starts:
        while ways[point]:
            following, number = min(ways[point])
            ways[point].remove((following, number))
            ways[following].remove((point, number))
            order.append(number)
            point = following
    return order, starts[0]
