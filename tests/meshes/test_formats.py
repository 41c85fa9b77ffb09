"""The mesh files of other programs, with their named groups."""

import sys

import gmsh
import h5py
import meshio
import numpy as np
import pytest
import scipy.io

from support.meshing import count, measure, volumes
from support.meshing import simplices as corners
from support.warned import allowing
from wgocp import InputError, read_mesh, read_problem
from wgocp.core.parallel import on_root

pytestmark = pytest.mark.parallel
split_cells = allowing(".* cells were split")

# Two boxes in a row, 1 and 2 long, in the order of nodes that Abaqus, Exodus and VTK share.
NODES = np.array([[x, y, z] for x in (0, 1, 3) for y, z in ((0, 0), (1, 0), (1, 1), (0, 1))], float)
BRICKS = np.array([[0, 4, 5, 1, 3, 7, 6, 2], [4, 8, 9, 5, 7, 11, 10, 6]])


def rows(table, first=1):
    return "".join(f"{first + i}, {', '.join(map(str, row))}\n" for i, row in enumerate(table))


ABAQUS = f"""*Heading
** A comment
*Node
{rows(NODES)}*Element, type=DC3D8, elset=Steel
{rows(BRICKS[:1] + 1)}*ELEMENT, TYPE=DC3D8
{rows(BRICKS[1:] + 1, 2)}*Elset, elset=Resin
2,
*Nset, nset=Inlet, generate
1, 4, 1
*Surface, type=ELEMENT, name=Floor
Steel, S1
Resin, S1
"""


def assert_boxes(domain, **faces):
    assert measure(domain) == pytest.approx(3)
    assert [measure(domain, name, 3) for name in ("Steel", "Resin")] == pytest.approx([1, 2])
    assert {name: measure(domain, name, 2) for name in faces} == pytest.approx(faces)


@split_cells
def test_abaqus(write):
    domain = read_mesh(write("part.inp", ABAQUS))
    assert_boxes(domain, Inlet=1, Floor=3)
    assert not corners(domain, 2, domain.group("Floor").entities)[..., 2].any()


def exodus_arrays():
    def names(*words):
        return np.array([list(word.ljust(8, "\0")) for word in words], "S1")

    return {
        **{f"coord{axis}": each for axis, each in zip("xyz", NODES.T, strict=True)},
        **{f"connect{i + 1}": BRICKS[i : i + 1].astype(np.int32) + 1 for i in range(2)},
        "eb_names": names("Steel", "Resin"),
        "ss_names": names("Floor"),
        "ns_names": names("Inlet"),
        "eb_prop1": np.int32([10, 20]),
        "elem_ss1": np.int32([1, 2]),
        "side_ss1": np.int32([5, 5]),
        "node_ns1": np.int32([1, 2, 3, 4]),
    }


def write_classic(path):
    with scipy.io.netcdf_file(path, "w") as file:
        for name, array in exodus_arrays().items():
            axes = [f"{name}_{i}" for i in range(array.ndim)]
            for axis, size in zip(axes, array.shape, strict=True):
                file.createDimension(axis, size)
            variable = file.createVariable(name, array.dtype, axes)
            variable[:] = array
            variable.elem_type = "HEX8"


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        for name, array in exodus_arrays().items():
            file.create_dataset(name, data=array).attrs["elem_type"] = np.bytes_("HEX8")


@pytest.mark.parametrize("writer", [write_classic, write_hdf5])
@split_cells
def test_exodus(comm, folder, writer):
    on_root(comm, lambda: writer(folder / "part.exo"))
    domain = read_mesh(folder / "part.exo")
    assert_boxes(domain, Inlet=1, Floor=3)
    assert measure(domain, 20, 3) == pytest.approx(2)
    assert not corners(domain, 2, domain.group("Floor").entities)[..., 2].any()


@split_cells
def test_med(comm, folder):
    def save():
        cells = [("hexahedron", BRICKS), ("quad", [[0, 1, 2, 3]])]
        mesh = meshio.Mesh(NODES, cells, cell_data={"cell_tags": [[-1, -2], [-3]]})
        mesh.cell_tags = {-1: ["Steel", "Both"], -2: ["Resin", "Both"], -3: ["Inlet"]}
        meshio.write(folder / "part.med", mesh)

    on_root(comm, save)
    domain = read_mesh(folder / "part.med")
    assert_boxes(domain, Inlet=1)
    assert measure(domain, "Both") == pytest.approx(3)


@split_cells
def test_vtu(comm, folder):
    data = {"pressure": [[0.5, 0.7]], "MaterialIDs": [[4, 7]]}
    mesh = meshio.Mesh(NODES, [("hexahedron", BRICKS)], cell_data=data)
    on_root(comm, lambda: meshio.write(folder / "part.vtu", mesh))
    domain = read_mesh(folder / "part.vtu", scale=0.1)
    assert [measure(domain, number) for number in (4, 7)] == pytest.approx([1e-3, 2e-3])


NASTRAN = (
    '$HMNAME PROP 4"Steel"\n$ANSA_NAME_COMMENT;7;PSOLID;Resin;\n'
    + "".join(f"GRID,{i + 1},,{x},{y},{z}\n" for i, (x, y, z) in enumerate(NODES))
    + "".join(
        f"CHEXA   {i + 1:8}{number:8}{''.join(f'{n:8}' for n in nodes[:6])}+\n"
        f"+       {nodes[6]:8}{nodes[7]:8}\n"
        for i, (number, nodes) in enumerate(zip((4, 7), BRICKS + 1, strict=True))
    )
    + "ENDDATA\n"
)


@split_cells
def test_nastran(write):
    assert_boxes(read_mesh(write("part.bdf", NASTRAN)))


@pytest.mark.parametrize(("suffix", "options"), [(".inp", {"SaveGroupsOfNodes": 1}), (".bdf", {})])
@pytest.mark.parametrize("order", [1, 2])
@split_cells
def test_what_gmsh_exports_equals_its_own_file(save, folder, suffix, options, order):
    def draw(model, occ):
        occ.addSphere(0, 0, 0, 1)
        occ.synchronize()
        model.addPhysicalGroup(3, [1], name="ball")
        model.mesh.generate(3)
        gmsh.write(str(folder / f"ball{suffix}"))

    own = read_mesh(save(draw, generate=False, MeshSizeMin=0.6, ElementOrder=order, **options))
    other = read_mesh(folder / f"ball{suffix}")
    assert count(other) == count(own)
    assert measure(other) == pytest.approx(measure(own), rel=1e-4)


def test_a_step_file_is_meshed_at_its_size_with_its_solids_joined(save, folder, write):
    def draw(_, occ):
        occ.addBox(0, 0, 0, 10, 10, 10)
        occ.addBox(10, 0, 0, 20, 10, 10)
        occ.synchronize()
        gmsh.write(str(folder / "part.step"))

    save(draw, generate=False)
    text = 'beta = 1\nmesh = { file = "part.step", size = 0.004, scale = 0.001 }'
    domain = read_problem(write("p.toml", text)).problem.mesh
    assert sorted(measure(domain, n, 3) for n in (1, 2)) == pytest.approx([1e-6, 2e-6])
    assert np.median(volumes(corners(domain, 1))) == pytest.approx(0.004, rel=0.3)
    assert not domain.warnings
    with pytest.raises(InputError, match="needs a size"):
        read_mesh(folder / "part.step")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("cut.inp", ABAQUS[:120]),
        ("cut.bdf", NASTRAN[:-60]),
        *((f"junk.{suffix}", "junk") for suffix in ("inp", "med", "vtu", "exo")),
    ],
    ids=lambda each: each[:8],
)
def test_a_damaged_file_is_named(write, name, text):
    with pytest.raises(InputError, match=f"Cannot use the mesh file .*{name}"):
        read_mesh(write(name, text))


def test_a_missing_package_is_named(write, monkeypatch):
    monkeypatch.setitem(sys.modules, "meshio", None)
    with pytest.raises(InputError, match="pip install meshio"):
        read_mesh(write("part.bdf", NASTRAN))
