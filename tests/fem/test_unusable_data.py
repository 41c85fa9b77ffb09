"""Data that do not fit the problem's mesh or its time are never misread in silence."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities, meshtags

import wgocp
from support.every_datum import assert_same, ghostless, interpolant, plain
from support.grids import square
from support.one_cell import one_cell
from support.warned import coarse_mesh
from wgocp import InputError, Tracking


def left_half(mesh):
    return meshtags(mesh, 2, locate_entities(mesh, 2, lambda x: x[0] < 0.51), 1)


def cost_on(part):
    return lambda y, u: y**2 * ufl.dx(1, subdomain_data=part)


@pytest.mark.parametrize("make", [lambda n: square(n).mesh, ghostless], ids=["ghosts", "none"])
def test_an_integral_over_the_tags_of_another_mesh_is_refused(make):
    with pytest.raises(InputError, match="tags belong to another mesh"):
        wgocp.Solver(plain(make(4), extra_cost=cost_on(left_half(make(2)))))


@coarse_mesh
def test_lists_of_cells_serve_only_while_the_cells_keep_their_numbers():
    mesh = square(4).mesh
    tags = left_half(mesh)
    owned = tags.indices[tags.indices < mesh.topology.index_map(2).size_local]
    listed, tagged = (plain(mesh, extra_cost=cost_on(part)) for part in ([(1, owned)], tags))
    assert_same(wgocp.solve(listed), wgocp.solve(tagged))
    with pytest.raises(InputError, match="Give its subdomain_data as MeshTags"):
        wgocp.solve(listed, accuracy=1e-2, degree=2)


def test_a_complex_function_on_another_mesh_is_refused():
    target = fem.Function(fem.functionspace(square(3).mesh, ("P", 1)), dtype=np.complex128)
    target.x.array[:] = 1 + 1j
    with pytest.raises(InputError, match="not complex numbers"):
        wgocp.Solver(plain(square(4), tracking=Tracking("all", target)))


@pytest.mark.parametrize("ranks", [MPI.COMM_SELF, MPI.COMM_WORLD], ids=["whole", "shared"])
def test_a_cell_whose_map_cannot_be_inverted_stops_all_ranks(ranks):
    """The kite is nearly a triangle, and its bilinear map does not reach the corner (1, 1)."""
    kite = one_cell(ranks, [[0, 0], [1.9, 0], [0, 1.9], [0.96, 0.96]], cell="quadrilateral")
    cap = wgocp.Bounds(upper=interpolant(kite, lambda x: 1 + x[0]))
    with pytest.raises(InputError, match=r"cannot be evaluated .* less distorted"):
        wgocp.Solver(plain(square(4), bounds=cap))


def test_a_column_that_may_be_the_time_or_a_temperature_is_warned_of(write):
    write("log.csv", "x,y,T,target\n0.5,0.5,0.5,1\n0.5,0.5,1,0\n")
    text = """
        beta = 1
        mesh = { rectangle = [[0, 0], [1, 1]], cells = [2, 2] }
        tracking = [{ points = "log.csv" }]
        time = { end = 1, steps = 2 }
    """
    with pytest.warns(UserWarning, match="column 'T' is ignored") as caught:
        wgocp.read_problem(write("p.toml", text))
    assert len(caught) == 1
