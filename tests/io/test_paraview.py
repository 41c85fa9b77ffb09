"""The files for ParaView, as VTK itself reads them and interpolates in their cells."""

from xml.etree import ElementTree

import numpy as np
import pytest
import ufl
from dolfinx import mesh

import wgocp
from support.grids import square
from support.one_cell import one_cell
from support.warned import coarse_mesh, long_steps, overshoot
from support.weak_forms import Poisson
from wgocp import Bounds, Control, ControlProblem, Time, Tracking
from wgocp.variational.sampling import values_at_points

readers = pytest.importorskip("vtkmodules.vtkIOXML")
core = pytest.importorskip("vtkmodules.vtkCommonCore")
arrays = pytest.importorskip("vtkmodules.util.numpy_support")

pytestmark = pytest.mark.parallel

READERS = {
    ".vtu": readers.vtkXMLUnstructuredGridReader,
    ".pvtu": readers.vtkXMLPUnstructuredGridReader,
    ".vtm": readers.vtkXMLMultiBlockDataReader,
}
INSIDE = (0.13, 0.24, 0.38)  # A point of each reference cell, on none of its planes of symmetry.
CONTROLS = [
    Control(name="Wärme <1>", region="all", uniform=True, lower=0),
    Control(name="wall", flux=lambda x: x[0] < 1e-9),
]


def read(path):
    reader = READERS[path.suffix]()
    complaints = []
    for event in ("ErrorEvent", "WarningEvent"):
        reader.AddObserver(event, lambda _, event: complaints.append(event))
    reader.SetFileName(str(path))
    reader.Update()
    assert not complaints
    return reader.GetOutput()


def series(path):
    """The data at each time. ParaView has a reader for these lists of files, but VTK has none."""
    steps = {}
    for each in ElementTree.parse(path).iter("DataSet"):
        steps.setdefault(float(each.get("timestep")), []).append(
            read(path.parent / each.get("file"))
        )
    return steps


def blocks(data):
    """The pieces of each block, by its name."""
    return {
        data.GetMetaData(n).Get(data.NAME()): [
            data.GetBlock(n).GetPiece(k) for k in range(data.GetBlock(n).GetNumberOfPieces())
        ]
        for n in range(data.GetNumberOfBlocks())
    }


def names(data):
    return {data.GetArrayName(n) for n in range(data.GetNumberOfArrays())}


def sampled(grids, name):
    """A point inside each cell, and the value there by VTK's own shape functions."""
    points, values = [], []
    for grid in grids:
        nodal = arrays.vtk_to_numpy(grid.GetPointData().GetArray(name))
        for number in range(grid.GetNumberOfCells()):
            cell = grid.GetCell(number)
            x, weights = [0.0] * 3, [0.0] * cell.GetNumberOfPoints()
            cell.EvaluateLocation(core.reference(0), INSIDE, x, weights)
            points.append(x)
            values.append(weights @ nodal[[cell.GetPointId(n) for n in range(len(weights))]])
    return np.array(points), np.array(values)


def assert_shows(grids, name, function):
    """Check that the grids hold each cell once, and that their field is that function."""
    topology = function.function_space.mesh.topology
    points, found = sampled(grids, name)
    assert len(np.unique(points, axis=0)) == len(points)
    assert len(points) == topology.index_map(topology.dim).size_global
    expected = values_at_points(function, points[:, : topology.dim]).reshape(len(points), -1)
    found = found.reshape(len(points), -1)
    assert found[:, : expected.shape[1]] == pytest.approx(expected, rel=1e-9, abs=1e-12)
    assert not found[:, expected.shape[1] :].any()


def assert_shows_controls(data, heat, wall):
    found = blocks(data)
    assert list(found) == [control.name for control in CONTROLS]
    assert sampled(found["Wärme <1>"], "control")[1] == pytest.approx([heat] * 32)
    points, values = sampled(found["wall"], "control")
    assert (len(points), points[:, 0].any()) == (4, False)
    assert values == pytest.approx(values_at_points(wall, points[:, :2]).ravel())


def heated(domain, **more):
    target = Tracking("all", lambda x: 1 + x[0] + 2 * x[1])
    return ControlProblem(domain, beta=1e-3, tracking=target, **more)


@coarse_mesh
@overshoot
@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (2, 4), (3, 2), (3, 3)])
def test_a_steady_solution(folder, dim, degree):
    domain = square(4) if dim == 2 else wgocp.box([[0, 0, 0], [1, 1, 1]], [2, 2, 2])
    solution = wgocp.solve(heated(domain, bounds=Bounds(upper=0.5)), degree=degree)
    wgocp.save(solution, folder)
    grid = read(folder / "solution.pvtu")
    assert names(grid.GetPointData()) >= {"state", "multiplier", "contact"}
    assert names(grid.GetCellData()) >= {"control", "error_indicator"}
    assert grid.GetPointData().GetScalars().GetName() == "state"
    assert grid.GetPointData().GetArray("contact").GetRange() == pytest.approx((0, 1))
    assert_shows([grid], "state", solution.state)
    if degree > 2:
        assert_shows([grid], "control", solution.control)
    else:
        points, _ = sampled([grid], "state")
        means = arrays.vtk_to_numpy(grid.GetCellData().GetArray("control"))
        assert means == pytest.approx(values_at_points(solution.control, points[:, :dim]).ravel())


@coarse_mesh
@long_steps
def test_states_and_named_controls_in_time(folder):
    insulated = wgocp.Neumann(CONTROLS[1].flux)
    problem = heated(square(4), controls=CONTROLS, boundary=insulated, time=Time(0.5, 3))
    solution = wgocp.solve(problem)
    wgocp.save(solution, folder)
    states, controls = series(folder / "solution.pvd"), series(folder / "controls.pvd")
    assert list(states) == list(controls) == solution.times.tolist()
    heat, wall = solution.controls.values()
    assert len(set(heat)) == 3
    for n, t in enumerate(states):
        assert_shows(states[t], "state", solution.states[n])
        (data,) = controls[t]
        assert_shows_controls(data, heat[max(n - 1, 0)], wall[max(n - 1, 0)])
    assert_shows_controls(read(folder / "controls.vtm"), heat[-1], wall[-1])


@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_weak_forms_on_each_kind_of_cell(comm, folder, cell):
    kind = mesh.CellType[cell]
    dim = mesh.cell_dim(kind)
    if dim == 1:
        domain = mesh.create_unit_interval(comm, 9)
    else:
        domain = (mesh.create_unit_square, mesh.create_unit_cube)[dim - 2](comm, *[2] * dim, kind)
    own = Poisson(domain, ("P", 3))
    solution = wgocp.solve(own.problem(cost=own.cost(own.x[0] + 3 * own.x[dim - 1] ** 2)))
    wgocp.save(solution, folder)
    grid = read(folder / "solution.pvtu")
    fields = {"state": solution.state, "adjoint": solution.adjoint, "u": solution.controls["u"]}
    assert names(grid.GetPointData()) == fields.keys()
    for name, function in fields.items():
        assert_shows([grid], name, function)


@long_steps
def test_a_vector_of_weak_forms_in_time(comm, folder):
    own = Poisson(mesh.create_unit_square(comm, 3, 3), ("P", 2, (2,)))
    cost = own.cost(ufl.as_vector([own.x[1], -2 * own.x[0]]))
    mass = ufl.dot(own.y, own.v) * ufl.dx
    solution = wgocp.solve(own.problem(cost=cost, time=Time(0.1, 2), mass=mass))
    wgocp.save(solution, folder)
    steps = series(folder / "solution.pvd")
    assert list(steps) == solution.times.tolist()
    for n, grids in enumerate(steps.values()):
        assert grids[0].GetPointData().GetArray("state").GetNumberOfComponents() == 3
        assert_shows(grids, "state", solution.states[n])
        assert_shows(grids, "u", solution.controls["u"][max(n - 1, 0)])


def test_results_of_one_cell_open_on_any_number_of_ranks(comm, folder):
    """Where DOLFINx has ParMETIS, its own partitioner would abort on them."""
    own = Poisson(one_cell(comm, [[0, 0], [1, 0], [0, 1]]), ("P", 3))
    solution = wgocp.solve(own.problem())
    wgocp.save(solution, folder)
    assert_shows([read(folder / "solution.pvtu")], "state", wgocp.load_results(folder).state)
