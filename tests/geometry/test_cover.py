from functools import cache
from itertools import pairwise
from math import pi, sqrt

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.integrate
import scipy.special
from dolfinx import mesh as meshes

from support.one_cell import one_cell
from wgocp.core.errors import InputError
from wgocp.geometry.cover import cover
from wgocp.geometry.locate import locate_points
from wgocp.meshes.domain import Domain
from wgocp.problem.shapes import (
    Circle,
    Disc,
    Everywhere,
    ParametricCurve,
    Points,
    Polygon,
    Polyline,
    Tagged,
)

pytestmark = pytest.mark.parallel

COMM = MPI.COMM_WORLD
GHOSTS = meshes.GhostMode.shared_facet
UNITS = pytest.mark.parametrize("scale, shift", [(1, 0), (1e-6, 0), (1e6, 0), (1, 1e6)])


@cache
def unit(dim, n=8, scale=1, shift=0, grading=1):
    """The unit square or cube, graded toward the origin, scaled and moved."""
    create = meshes.create_unit_square if dim == 2 else meshes.create_unit_cube
    mesh = create(COMM, *[n] * dim, ghost_mode=GHOSTS)
    mesh.geometry.x[:, :dim] = shift + scale * mesh.geometry.x[:, :dim] ** grading
    return Domain(mesh)


@cache
def frame():
    """The unit square less its middle ninth."""
    mesh = unit(2, 6).mesh
    centroids = corners_of(mesh, slice(None)).mean(axis=1)
    solid = np.flatnonzero(abs(centroids - 0.5).max(axis=1) > 1 / 6).astype(np.int32)
    return Domain(meshes.create_submesh(mesh, 2, solid)[0])


def corners_of(mesh, cells):
    return mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : mesh.geometry.dim]


def integrate(domain, shape, f=lambda x: 1.0):
    """Integrate over a shape, and check on the way that each sample is where it claims to be."""
    found, mesh = cover(domain, shape), domain.mesh
    samples, corners = found.samples, corners_of(mesh, found.samples.cells)
    barycentric = np.column_stack([1 - samples.reference.sum(axis=1), samples.reference])
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    sound = (
        samples.cells.dtype == found.whole_cells.dtype == np.int32
        and (np.append(samples.cells, found.whole_cells) < owned).all()
        and not np.isin(samples.cells, found.whole_cells).any()
        and (samples.weights >= 0).all()
        and (barycentric > -1e-5).all()
        and np.allclose(np.einsum("nk,nkd->nd", barycentric, corners), samples.x, 1e-13, 1e-15)
    )
    assert COMM.allreduce(bool(sound), MPI.LAND)

    points, weights = basix.make_quadrature(mesh.basix_cell(), 6)
    corners = corners_of(mesh, found.whole_cells)
    edges = corners[:, 1:] - corners[:, :1]
    inside = f((corners[:, :1] + points @ edges).T) * np.outer(weights, abs(np.linalg.det(edges)))
    return COMM.allreduce(inside.sum() + np.sum(f(samples.x.T) * samples.weights))


def close(value, rel=1e-11):
    return pytest.approx(value, rel=rel, abs=0)


def lattice_points(rng, count, dim, steps=16):
    """Points that mostly fall on the vertices, edges and faces of `unit`."""
    return rng.integers(0, steps + 1, (count, dim)) / steps


def length_of(vertices):
    return np.linalg.norm(np.diff(vertices, axis=0), axis=1).sum()


def kinked(x):
    """Of degree 6 in each cell of `unit`, with kinks along lines and diagonals of the mesh."""
    return abs(x[0] - 0.5) * abs(x[0] - x[1]) * (1 + x[1]) ** 4


# Points


@UNITS
@pytest.mark.parametrize("dim", [2, 3])
def test_each_point_counts_once(dim, scale, shift):
    rng = np.random.default_rng(1)
    points = shift + scale * np.vstack([lattice_points(rng, 300, dim, 12), rng.random((99, dim))])
    domain = unit(dim, 3, scale, shift)
    samples = locate_points(domain.mesh, points)
    assert sorted(np.concatenate(COMM.allgather(samples.index))) == list(range(len(points)))
    assert np.array_equal(samples.x, points[samples.index])
    assert integrate(domain, Points(points)) == len(points)


def test_ties_fall_alike_on_any_number_of_ranks():
    points = lattice_points(np.random.default_rng(2), 200, 2)
    whole, split = meshes.create_unit_square(MPI.COMM_SELF, 8, 8), unit(2).mesh
    expected = corners_of(whole, locate_points(whole, points).cells).mean(axis=1)
    samples = locate_points(split, points)
    assert np.allclose(corners_of(split, samples.cells).mean(axis=1), expected[samples.index])


@pytest.mark.parametrize("points, count", [([], 0), ([0.3, 1], 1), ([[0.3, 0.2, 0]] * 2, 2)])
def test_the_forms_that_points_take(points, count):
    samples = locate_points(unit(2).mesh, points)
    assert COMM.allreduce(len(samples.cells)) == count
    assert samples.x.shape == samples.reference.shape == (len(samples.cells), 2)


@UNITS
def test_only_rounding_may_take_a_set_outside(scale, shift):
    domain, edge = unit(2, 8, scale, shift), shift + scale
    inner, middle = shift + 0.4 * scale, [shift + scale / 2] * 2
    beyond = 1e-8 if shift else 1e-11 * scale
    assert integrate(domain, Points([np.nextafter(edge, np.inf), inner])) == 1
    with pytest.raises(InputError, match=r"\(number 2 of 2\) is outside the mesh"):
        cover(domain, Points([middle, [edge + beyond, inner]]))
    for curve in (Polyline([middle, [edge + beyond, inner]]), Circle(middle, scale / 2 + beyond)):
        with pytest.raises(InputError, match="outside the mesh"):
            cover(domain, curve)


# Curves


@pytest.mark.parametrize("dim", [2, 3])
def test_polylines_in_degenerate_positions(dim):
    vertices = lattice_points(np.random.default_rng(3), 150, dim, 4)
    expected = 0.0
    for a, b in pairwise(vertices):
        signs = [(a[0] - 0.5, b[0] - 0.5), (a[0] - a[1], b[0] - b[1])]
        kinks = [p / (p - q) for p, q in signs if p * q < 0] or None
        mean = scipy.integrate.quad(lambda t, a=a, b=b: kinked(a + t * (b - a)), 0, 1, points=kinks)
        expected += mean[0] * np.linalg.norm(b - a)
    assert integrate(unit(dim, 4), Polyline(vertices), kinked) == close(expected)


@UNITS
@pytest.mark.parametrize("dim", [2, 3])
def test_lengths_are_free_of_units(dim, scale, shift):
    domain = unit(dim, 3, scale, shift)
    vertices = shift + scale * lattice_points(np.random.default_rng(4), 100, dim, 3)
    assert integrate(domain, Polyline(vertices)) == close(length_of(vertices))
    inscribed = Circle([shift + scale / 2] * dim, scale / 2)
    assert integrate(domain, inscribed) == close(pi * scale, 1e-9 if shift else 1e-11)


@pytest.mark.parametrize("radius", [0.01, 0.25, sqrt(2) / 8, 0.3, 0.5])
def test_a_kinked_function_on_circles_that_touch_edges_and_vertices(radius):
    found = integrate(unit(2), Circle([0.5, 0.5], radius), lambda x: abs(x[0] - x[1]) ** 3)
    assert found == close(16 / 3 * sqrt(2) * radius**4, 1e-10)


@pytest.mark.parametrize("normal", [None, [1, -1, 0], [0, 1e-200, 0], [1, 2, 3]])
def test_circles_in_space(normal):
    axis = np.array(normal or [0, 0, 1]) / max(normal or [1])
    slope = sqrt(1 - axis[0] ** 2 / (axis @ axis))
    found = integrate(unit(3, 4), Circle([0.5] * 3, 0.4, normal), lambda x: abs(x[0] - 0.5))
    assert found == close(4 * slope * 0.4**2, 1e-10)


@pytest.mark.parametrize(
    "position, interval, length",
    [
        (lambda t: (t, t**2), (0, 1), sqrt(5) / 2 + np.arcsinh(2) / 4),
        (lambda t: (t, 0), (0, 1), 1),
        (lambda t: (t, abs(t - 1 / 3)), (0, 1), sqrt(2)),
        (lambda t: ((t - 0.3) ** 2, 0.5), (0, 1), 0.58),
        (lambda t: (t.clip(0.2, 0.7), 1), (0, 1), 0.5),
        (lambda t: (np.sin(t) ** 2, np.sin(t) ** 2), (0, pi), 2 * sqrt(2)),
        (lambda t: (np.cos(t) ** 3, np.sin(t) ** 3), (0, pi / 2), 1.5),
        (lambda t: (t, np.sqrt(1 - t**2)), (0, 1), pi / 2),
        (lambda t: (np.cos(t) / 2 + 0.5, np.sin(t) / 2 + 0.5), (1e4, 1e4 + 20), 10),
        (lambda t: (np.cos(t) / 2 + 0.5, np.sin(t) / 4 + 0.5), (0, pi), scipy.special.ellipe(0.75)),
    ],
)
def test_lengths_of_curves_with_corners_cusps_and_returns(position, interval, length):
    assert integrate(unit(2), ParametricCurve(position, interval)) == close(length, 1e-10)


def test_a_helix():
    helix = ParametricCurve(lambda t: (np.cos(9 * t) / 2 + 0.5, np.sin(9 * t) / 2 + 0.5, t))
    found = integrate(unit(3, 4), helix, lambda x: abs(x[2] - 0.25))
    assert found == close(np.hypot(4.5, 1) * 5 / 16)


@pytest.mark.parametrize(
    "shape, message",
    [
        (Points([0.5, 0.5]), r"\(0.5, 0.5\) is outside"),
        (Points([0.1, 0.1, 1e-9]), "plane z = 0"),
        (Polyline([[0.1, 0.5], [0.9, 0.5]]), r"outside the mesh at \(0.5, 0.5\)"),
        (Polyline([[2, 2], [4, 4]]), r"outside the mesh at \(3, 3\)"),
        (Circle([0.5, 0.5], sqrt(2) / 6 - 1e-9), "outside the mesh"),
        (Circle([0.1, 0.1, 0], 0.1, [1, 0, 0]), "plane z = 0"),
        (ParametricCurve(lambda t: (0 * t, 0.1)), "zero length"),
        (ParametricCurve(lambda t: (t, 0.1 * (t > 0.3))), "jumps at t = 0.3"),
        (ParametricCurve(lambda t: (t, np.sqrt(t - 0.5))), r"nan\) at t = 0"),
        (ParametricCurve(lambda t: np.column_stack([t, t])), "shape"),
        (ParametricCurve(lambda t: (t, 1 / (COMM.size - 1 - COMM.rank))), "ZeroDivisionError"),
        (Disc([0.5, 0.5], 1 / 6), "disc lies outside"),
        (Disc([5, 5], 1), "disc lies outside"),
        (Polygon([[1, 0], [2, 0], [1, 1]]), "polygon lies outside"),
    ],
)
def test_sets_that_do_not_fit_a_mesh_with_a_hole(shape, message):
    with pytest.raises(InputError, match=message):
        cover(frame(), shape)


@pytest.mark.parametrize("shape", [Points([0, 0]), Circle([0, 0], 1), Disc([0, 0], 1)])
def test_plane_sets_do_not_fit_a_cube(shape):
    with pytest.raises(InputError, match="3D"):
        cover(unit(3, 4), shape)


@pytest.mark.skipif(COMM.size == 1, reason="needs ranks that can differ")
@pytest.mark.parametrize(
    "shape",
    [
        Points([0.1, 0.1 * COMM.rank]),
        Disc([0, 0], 1 + COMM.rank),
        ParametricCurve(lambda t: (t, 0.1 * COMM.rank)),
        Everywhere() if COMM.rank else Points([0, 0]),
    ],
    ids=["points", "disc", "curve", "kind"],
)
def test_all_ranks_must_give_the_same_set(shape):
    with pytest.raises(InputError, match="same on every rank"):
        cover(unit(2), shape)


# Regions


@pytest.mark.parametrize("seed", range(8))
def test_moments_of_star_shaped_polygons_by_greens_theorem(seed):
    rays = lattice_points(np.random.default_rng(seed), 30, 2) - 0.5
    rays = rays[rays.any(axis=1)]
    vertices = 0.5 + rays[np.unique(np.arctan2(*rays.T[::-1]).round(9), return_index=True)[1]]
    t, weights = np.polynomial.legendre.leggauss(4)
    steps = np.roll(vertices, -1, axis=0) - vertices
    x, y = vertices.T[:, :, None] + steps.T[:, :, None] * (t + 1) / 2
    expected = steps[:, 1] @ (x**5 * y**2 / 5) @ weights / 2
    polygon = Polygon(vertices[:: (-1) ** seed])
    assert integrate(unit(2), polygon, lambda x: x[0] ** 4 * x[1] ** 2) == close(expected)


@pytest.mark.parametrize("seed", range(8))
def test_moments_of_discs_through_vertices_and_along_edges(seed):
    rng = np.random.default_rng(seed)
    center = 0.375 + lattice_points(rng, 1, 2, 4)[0] / 4
    for radius in (1e-3, 1 / 16, sqrt(2) / 16, 1 / 8, 5 / 16, 0.37 * rng.random()):
        found = integrate(unit(2), Disc(center, radius), lambda x: (x[0] - center[0]) ** 6)
        assert found == close(5 * pi / 64 * radius**8, 1e-10)


@UNITS
def test_regions_are_clipped_to_the_mesh_in_any_units(scale, shift):
    domain, rel = unit(2, 8, scale, shift), 1e-9 if shift else 1e-11
    kite = Polygon(shift + scale * np.array([[0.5, 0.5], [2, -1], [2, 2]]))
    assert integrate(domain, kite) == close(scale**2 / 4, rel)
    assert integrate(domain, Disc([shift, shift], scale)) == close(scale**2 * pi / 4, rel)
    assert integrate(domain, Disc([shift, shift], 9 * scale)) == close(scale**2, rel)


@pytest.mark.parametrize("seed", range(10))
def test_polygons_that_follow_a_turned_mesh_only_to_rounding(seed):
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(2, 2)))[0]
    mesh = meshes.create_unit_square(COMM, 6, 6)
    mesh.geometry.x[:, :2] = mesh.geometry.x[:, :2] @ turn
    vertices = np.array([[0, 0], [3, 0], [6, 0], [6, 0], [3, 3], [6, 6], [0, 5], [0, 0]]) / 6
    assert integrate(Domain(mesh), Polygon(vertices @ turn)) == close(2 / 3)


def test_small_regions_inside_one_cell():
    assert integrate(unit(2), Disc([0.1, 0.02], 1e-7)) == close(pi * 1e-14)
    assert integrate(unit(2), Polygon([[0.1, 0.01], [0.11, 0.01], [0.1, 0.03]])) == close(1e-4)


def test_a_polygon_that_follows_the_mesh_needs_no_samples():
    found = cover(unit(2, 10), Polygon([[0.1, 0.1], [0.7, 0.1], [0.7, 0.7]]))
    assert (COMM.allreduce(len(found.whole_cells)), len(found.samples.cells)) == (36, 0)


# Tags and awkward meshes


@pytest.mark.parametrize(
    "tdim, dim, expected",
    [
        (2, 0, 2.5),
        (2, 1, 0.5),
        (2, 2, 1 / 8),
        (3, 0, 12.5),
        (3, 2, 0.5),
        (3, 3, 1 / 8),
        (3, 1, 5 + sqrt(8)),
    ],
)
def test_each_tagged_entity_counts_once(tdim, dim, expected):
    domain = unit(tdim, 4)
    least = 0.0 if dim == tdim else 0.5
    marked = meshes.locate_entities(domain.mesh, dim, lambda x: (least <= x[0]) & (x[0] <= 0.5))
    shape = Tagged(7, meshes.meshtags(domain.mesh, dim, np.sort(marked), 7))
    assert cover(domain, shape).dim == dim
    assert integrate(domain, shape, lambda x: x[0]) == close(expected)


@cache
def one_triangle():
    return Domain(one_cell(COMM, [[0, 0], [0, 1], [1, 0]]))


@pytest.mark.parametrize("make", [one_triangle, lambda: unit(2, 16, grading=5)])
def test_ranks_without_cells_and_strong_grading(make):
    domain, outline = make(), [[0, 0], [0.5, 0], [0.25, 0.25], [0, 0]]
    assert integrate(domain, Points(np.random.default_rng(5).random((99, 2)) ** 9 / 2)) == 99
    assert integrate(domain, Polyline(outline)) == close(length_of(outline))
    assert integrate(domain, Circle([0.2, 0.2], 0.2)) == close(0.4 * pi)
    assert integrate(domain, Polygon(outline)) == close(1 / 16)
    assert integrate(domain, Disc([0, 0], 0.5)) == close(pi / 16)
    domain.mesh.topology.create_entities(1)
    left = meshes.locate_entities(domain.mesh, 1, lambda x: x[0] == 0)
    assert integrate(domain, Tagged(1, meshes.meshtags(domain.mesh, 1, left, 1))) == close(1)


def test_everywhere():
    assert integrate(frame(), Everywhere()) == close(8 / 9)
