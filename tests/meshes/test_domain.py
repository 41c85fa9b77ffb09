from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from dolfinx import mesh as meshes
from dolfinx.io.gmsh import MeshData, PhysicalGroup

from support.meshing import cell_set, count, measure, simplices, volumes
from support.one_cell import one_cell
from wgocp.core.errors import InputError
from wgocp.meshes.build import box, rectangle
from wgocp.meshes.domain import Domain, as_domain
from wgocp.meshes.refine import refine

pytestmark = pytest.mark.parallel

TRIANGLE = [[0, 0], [1, 0], [0, 1]]


def corner_entities(mesh, dim):
    """The entities in x ≤ ½ where all coordinates but the first `dim` are zero."""
    return meshes.locate_entities(mesh, dim, lambda x: (x[0] < 0.51) & (x[dim:] < 1e-9).all(axis=0))


def tagged(mesh):
    """A domain with one group of each dimension, all numbered 7, and listed by owners only."""
    tags = []
    for dim in range(mesh.topology.dim + 1):
        entities = corner_entities(mesh, dim)
        owned = entities[entities < mesh.topology.index_map(dim).size_local]
        tags.append(meshes.meshtags(mesh, dim, owned, 7))
    return Domain(mesh, tags, {"origin": (0, 7), "rim": (1, 7), "unused": (1, 8)})


def test_an_entity_listed_on_any_one_rank_is_in_the_group_on_all(comm):
    mesh = rectangle([[0, 0], [1, 1]], [4, 4]).mesh
    mesh.topology.create_entities(1)
    edges = mesh.topology.index_map(1)
    local = np.arange(edges.size_local + edges.num_ghosts, dtype=np.int32)
    listed = local[edges.size_local :] if comm.size > 1 else local[:3]
    listed = listed if comm.rank == comm.size - 1 else listed[:0]
    expected = np.concatenate(comm.allgather(edges.local_to_global(listed)))
    group = Domain(mesh).group(5, tags=meshes.meshtags(mesh, 1, listed, 5))
    found = np.array_equal(group.entities, local[np.isin(edges.local_to_global(local), expected)])
    assert comm.allreduce(found, op=MPI.LAND)


def test_mesh_data_keeps_its_names(comm):
    mesh = meshes.create_unit_square(comm, 4, 4)
    tags = meshes.meshtags(mesh, 1, corner_entities(mesh, 1), 3)
    domain = as_domain(MeshData(mesh, None, tags, None, None, {"seam": PhysicalGroup(1, 3)}))
    assert measure(domain, "seam") == measure(domain, np.int32(3)) == pytest.approx(0.5)
    assert as_domain(domain) is domain


@pytest.mark.parametrize(
    ("key", "dim", "message"),
    [
        ("Rims", None, r"Did you mean 'rim'\? Its groups are 'origin' \(points 7\), 'rim'"),
        (7, None, "ambiguous"),
        ("rim", 2, "has dimension 1, where 2 is needed"),
        ("unused", None, "is empty"),
        (7.0, None, "name or a whole number"),
    ],
)
def test_bad_groups_are_named(key, dim, message):
    with pytest.raises(InputError, match=message):
        tagged(rectangle([[0, 0], [1, 1]], [2, 2]).mesh).group(key, dim)


def test_bad_tags_and_names_are_refused(comm):
    mesh, other = (rectangle([[0, 0], [1, 1]], [2, 2]).mesh for _ in range(2))
    first = np.array([0] if comm.rank == 0 else [], dtype=np.int32)
    for arguments, message in [
        ([meshes.meshtags(other, 2, first, 1)], "another mesh"),
        ([meshes.meshtags(mesh, 2, first + 99, 1)], "do not exist"),
        ([meshes.meshtags(mesh, 2, first, 0.5)], "whole numbers"),
        ([[1, 2]], "MeshTags"),
        ([(), {"seam": 3}], "a dimension and a number"),
    ]:
        with pytest.raises(InputError, match=message):
            Domain(mesh, *arguments)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda c: "plate.msh", "read_mesh"),
        (lambda c: meshes.create_unit_interval(c, 9), "interval cells"),
        (lambda c: meshes.create_unit_square(c, 3, 3, meshes.CellType.quadrilateral), "triangles"),
        (lambda c: meshes.create_unit_square(c, 3, 3, dtype=np.float32), "dtype=numpy.float64"),
        (lambda c: meshes.create_unit_square(c, 3, 3, gdim=3), "gdim=2"),
        (lambda c: one_cell(c, np.eye(3)), "surface in space"),
        (lambda c: one_cell(c, [*TRIANGLE, [0.6, 0.6], [0, 0.5], [0.5, 0]], 2), "order 2"),
        (lambda c: one_cell(c, [[0, 0], [1, 1], [2, 2]]), r"degenerate cell at \(1, 1\)"),
        (lambda c: one_cell(c, [[0, 0], [1, 0], [0, np.nan]]), "NaN"),
    ],
)
def test_unfit_meshes_are_refused(comm, make, message):
    with pytest.raises(InputError, match=message):
        as_domain(make(comm))


def test_complex_petsc_is_refused(comm, monkeypatch):
    mesh = one_cell(comm, TRIANGLE)
    monkeypatch.setattr(dolfinx, "default_scalar_type", np.complex128)
    with pytest.raises(InputError, match="dolfinx-real-mode"):
        as_domain(mesh)


@pytest.mark.parametrize("dim", [2, 3])
def test_refinement_keeps_groups_of_every_dimension(comm, dim):
    create = {2: meshes.create_unit_square, 3: meshes.create_unit_cube}[dim]
    coarse = tagged(create(comm, *[2] * dim, ghost_mode=meshes.GhostMode.none))
    fine = refine(coarse, 2)
    assert count(fine) == count(coarse) * 4**dim
    assert count(fine, 0) == 9**dim
    assert [measure(fine, 7, d) for d in range(dim + 1)] == pytest.approx([1] + [0.5] * dim)
    same = [
        np.array_equal(fine.group(7, d).entities, corner_entities(fine.mesh, d))
        for d in range(dim + 1)
    ]
    assert comm.allreduce(all(same), op=MPI.LAND)


def test_refined_tetrahedra_depend_on_neither_numbering_nor_ranks_nor_units(comm):
    here = refine(meshes.create_unit_cube(comm, 2, 1, 1), 2)
    alone = refine(box([[5, 5, 5], [5.001] * 3], [2, 1, 1], comm=MPI.COMM_SELF), 2)
    alone.mesh.geometry.x[:] = (alone.mesh.geometry.x - 5) * 1000
    assert cell_set(here) == cell_set(alone)


def test_refined_tetrahedra_do_not_degenerate():
    def worst(domain):
        corners = simplices(domain)
        longest = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
        return (volumes(corners) / longest**3).min()

    coarse = box([[0, 0, 0], [1, 1.3, 0.8]], [1, 1, 1])
    assert worst(refine(coarse, 3)) > 0.99 * worst(coarse)
