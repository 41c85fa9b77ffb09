"""XDMF files whose arrays are slices of a series in time, as OpenGeoSys writes them."""

import io

import h5py
import numpy as np
import pytest

import wgocp

SERIES = """<Xdmf><Domain><Grid GridType="Collection" CollectionType="Temporal"><Grid>
<Geometry Type="XYZ">
<DataItem Dimensions="4 3" Format="HDF">series.h5:/x|1 0 0:1 1 1:1 4 3:2 4 3</DataItem>
</Geometry>
<Topology Type="Triangle">
<DataItem Dimensions="2 3" Format="HDF">series.h5:/cells|0 0 0:1 1 1:1 2 3:1 2 3</DataItem>
</Topology>
</Grid></Grid></Domain></Xdmf>"""
SQUARE = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])


def series(write, points):
    data = io.BytesIO()
    with h5py.File(data, "w") as file:
        file["x"] = [points, 3 * points]
        file["cells"] = [[[0, 1, 2], [0, 2, 3]]]
    write("series.h5", data.getvalue())
    return write("series.xdmf", SERIES)


def test_the_slice_that_is_named_is_read(write, comm):
    mesh = wgocp.read_mesh(series(write, SQUARE)).mesh
    assert mesh.topology.index_map(2).size_global == 2
    assert max(comm.allgather(mesh.geometry.x.max(initial=0))) == 3


@pytest.mark.parametrize(("plane", "axes"), [("xz", [0, 2, 1]), ("yz", [2, 0, 1])])
def test_an_upright_section_is_told_its_plane(write, plane, axes):
    with pytest.raises(wgocp.InputError, match=f"turn it there from the {plane} plane"):
        wgocp.read_mesh(series(write, SQUARE[:, axes]))
