"""Values that are functions on other meshes, earlier results, or tables of measurements."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import geometry
from dolfinx.mesh import CellType, create_rectangle, create_unit_cube

import wgocp
from support.every_datum import SIZES, assert_same, full, ghostless, interpolant, plain
from support.grids import cube, square
from support.warned import coarse_mesh, overshoot
from wgocp import InputError, Tracking
from wgocp.meshes.search import search


def tilted(x):
    return 1 + 0.2 * x[0] - 0.1 * x[1] + 0.3 * x[2]


def table(points, values=tilted, header="x,y,value"):
    x = np.pad(points, ((0, 0), (0, 3 - points.shape[1]))).T
    return "\n".join([header, *(",".join(map(str, row)) for row in np.c_[points, values(x)])])


GRID = np.mgrid[0:1:4j, 0:1:3j].reshape(2, -1).T
SCATTERED = np.vstack([GRID[[0, 2, 9, 11]], np.random.default_rng(0).uniform(size=(20, 2))])


@pytest.mark.parametrize(
    "kind", ["shared", "whole", "quadrilaterals", "expression", "grid", "scattered"]
)
@coarse_mesh
def test_every_datum_may_come_from_elsewhere(kind, write):
    def value(size):
        def values(x):
            return size * tilted(x)

        if kind in ("grid", "scattered"):
            points = GRID[::-1] if kind == "grid" else SCATTERED
            return wgocp.read_value(write("data.csv", table(points, values)))
        return (
            2 * interpolant(other, lambda x: values(x) / 2)
            if kind == "expression"
            else interpolant(other, values)
        )

    comm = MPI.COMM_SELF if kind == "whole" else MPI.COMM_WORLD
    cell = CellType.quadrilateral if kind == "quadrilaterals" else CellType.triangle
    other, mesh = create_rectangle(comm, [[0, -1], [1.5, 1]], [3, 5], cell), ghostless(4)
    expected = {name: lambda x, size=size: size * tilted(x) for name, size in SIZES.items()}
    given = {name: value(size) for name, size in SIZES.items()}
    solution, other_way = (wgocp.solve(full(mesh, data)) for data in (given, expected))
    assert solution.cost == pytest.approx(other_way.cost, rel=1e-6)


@coarse_mesh
def test_in_3d(write, comm):
    corners = np.mgrid[0:2, 0:2, 0:2].reshape(3, -1).T
    values = [
        interpolant(create_unit_cube(comm, 2, 1, 1, kind), tilted)
        for kind in (CellType.tetrahedron, CellType.hexahedron)
    ]
    for points in (corners, np.vstack([corners, [0.3, 0.4, 0.5]])):
        values.append(wgocp.read_value(write("data.csv", table(points, header="x,y,z,value"))))
    expected, *costs = (
        wgocp.solve(plain(cube(2), tracking=Tracking("all", v))).cost for v in [tilted, *values]
    )
    assert costs == pytest.approx([expected] * 4, rel=1e-9)
    with pytest.raises(InputError, match="does not vary in z"):
        wgocp.Solver(plain(cube(1), beta=wgocp.read_value(write("data.csv", table(GRID)))))


@pytest.mark.serial
@pytest.mark.parametrize("scale", [1e-7, 1e5])
@coarse_mesh
@overshoot
def test_each_cell_takes_its_own_side_of_a_jump_in_any_units(scale):
    def steps(x):
        return np.where(x[0] < 0.5 * scale, 0.2, 0.4)

    mesh, other = (wgocp.rectangle([[0, 0], [scale, scale]], [n, n]).mesh for n in (4, 2))
    costs = [
        wgocp.solve(
            plain(
                mesh,
                beta=1e-4 * scale**4,
                bounds=wgocp.Bounds(upper=interpolant(m, steps, ("DG", 0))),
            )
        ).cost
        for m in (mesh, other)
    ]
    assert costs[0] == pytest.approx(costs[1], rel=1e-9)


def test_a_coarser_disc_covers_a_finer_one():
    coarse, fine = (wgocp.disc([0, 0], 1, size) for size in (0.7, 0.2))
    first, second = (
        wgocp.solve(plain(fine, tracking=Tracking("all", t)))
        for t in (tilted, interpolant(coarse.mesh, tilted))
    )
    assert first.cost == pytest.approx(second.cost, rel=1e-9)


@coarse_mesh
def test_a_place_without_data_is_named_and_a_region_needs_only_its_own(write):
    small = wgocp.rectangle([[0, 0], [0.5, 0.5]], [4, 4]).mesh
    for target in (
        interpolant(small, tilted),
        wgocp.read_value(write("small.csv", table(GRID / 2))),
    ):
        with pytest.raises(
            InputError, match=r"target of tracking 1 .*(not cover|not known at) \(0\.\d+, "
        ):
            wgocp.Solver(plain(square(4), tracking=Tracking("all", target)))
        patch = wgocp.Disc([0.25, 0.25], 0.2)
        assert_same(
            *(wgocp.solve(plain(square(4), tracking=Tracking(patch, t))) for t in (target, tilted))
        )


FILE = """
beta = 1e-3
mesh = {{ rectangle = [[0, 0], [1, 1]], cells = [4, 4] }}
tracking = [{{ region = "all", target = {0} }}]
equation.diffusion = {0}
"""


def cost_of(path):
    file = wgocp.read_problem(path)
    return wgocp.solve(file.problem, **file.options).cost


@coarse_mesh
def test_a_problem_file_takes_a_table_as_a_spreadsheet_saves_it(write):
    text = table(GRID, header="X [m],Y [m],Température [°C]").replace(",", ";").replace(".", ",")
    write("measured.csv", f"Essai 3\r\n\r\n{text}\r\n".encode("cp1252"))
    given = write("given.toml", FILE.format('{ file = "measured.csv" }'))
    expected = cost_of(write("formula.toml", FILE.format('"1 + 0.2*x - 0.1*y"')))
    assert cost_of(given) == pytest.approx(expected, rel=1e-9)


@pytest.mark.serial
@coarse_mesh
def test_a_problem_file_takes_an_earlier_result(write, folder):
    earlier = wgocp.solve(plain(square(3), boundary=wgocp.Dirichlet("all", tilted)))
    wgocp.save(earlier, folder / "earlier")
    given = {
        "tracking": Tracking("all", earlier.state),
        "equation": wgocp.ConvectionDiffusion(earlier.state),
    }
    expected = wgocp.solve(plain(square(4), **given)).cost
    assert cost_of(write("given.toml", FILE.format('{ file = "earlier" }'))) == pytest.approx(
        expected
    )


def test_a_group_may_still_be_called_file(write, save):
    def draw(model, occ):
        occ.addRectangle(0, 0, 0, 1, 1)
        occ.synchronize()
        model.addPhysicalGroup(2, [1], name="file")

    text = f'beta = 1\nmesh.file = "{save(draw).name}"\nequation.source = {{ file = "1 + x" }}'
    assert list(wgocp.read_problem(write("given.toml", text)).problem.equation.source) == ["file"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y,a,b\n0,0,1,2", "no column 'value'"),
        ("x,y,value\n0,0,1\n1,0,1\n0,1,1\n1,0,2", r"rows 3 and 5: the point \(1, 0\) has two"),
        ("x,y,value\n0,0,1\n1,1,1\n2,2,1", "lie on a line"),
        ("x,y,value\n0,0,1", "lie on a line"),
        ("x,y,value\n0,0,1\n1,0,", "row 3, column value"),
    ],
)
def test_bad_tables_are_named(write, text, cause):
    with pytest.raises(InputError, match=cause):
        wgocp.read_value(write("bad.csv", text))


@pytest.mark.parallel
def test_a_point_near_one_cell_makes_no_tree_that_dolfinx_would_read_past(monkeypatch):
    mesh = create_rectangle(MPI.COMM_SELF, [[0, 0], [1, 1]], [4, 4], CellType.quadrilateral)
    bb_tree, leaves = geometry.bb_tree, []

    def noting(*arguments, entities, **more):
        leaves.append(list(entities))
        return bb_tree(*arguments, entities=entities, **more)

    monkeypatch.setattr(geometry, "bb_tree", noting)
    for cell, corners in enumerate(mesh.geometry.x[mesh.geometry.dofmaps[0], :2]):
        _, found = search(mesh, corners.mean(axis=0)[None], 1e-9, lambda _, cells: cells)
        assert list(found[:, 1]) == [cell]
    assert leaves[0] == [0]
    assert min(map(len, leaves[1:])) == 2


@pytest.mark.parametrize("scattered", [False, True])
def test_noise_in_the_coordinates_of_a_table_changes_nothing(write, scattered):
    grid = np.mgrid[0:1:21j, 0:1:21j].reshape(2, -1).T
    grid = np.delete(grid, 200, axis=0) if scattered else grid
    wall = np.array([np.repeat([0.0, 1.0], 41), np.tile(np.linspace(0, 1, 41), 2), np.zeros(82)])

    def on_wall(noise):
        x = grid + noise * np.random.default_rng(5).normal(size=grid.shape)
        rows = (f"{a!r},{b!r},{np.sin(np.pi * b)}" for a, b in x.tolist())
        return wgocp.read_value(write("t.csv", "\n".join(["x,y,value", *rows])))(wall)

    assert on_wall(1e-9) == pytest.approx(on_wall(0), abs=1e-6)
