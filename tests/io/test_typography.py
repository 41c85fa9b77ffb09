"""Text that looks the same is read the same, whichever program has typeset it."""

import numpy as np
import pytest
from dolfinx.mesh import meshtags

import wgocp
from support.grids import square
from wgocp.io.problem_file.formula import parse_formula
from wgocp.tables.points import read_table

pytestmark = pytest.mark.serial


def test_a_dash_is_a_minus_sign(write):
    assert parse_formula("54 – 2 * (–3 – 1e–1)") == pytest.approx(60.2)
    table = read_table(write("points.csv", "x,y,target\n–0.5,1,2e–1\n"))
    assert table.coordinates.tolist() == [[-0.5, 1]]
    assert table.data["target"].tolist() == [0.2]


@pytest.mark.parametrize(("name", "key"), [("S\u00fcd", "Su\u0308d"), ("Su\u0308d", "S\u00fcd")])
def test_an_accent_in_the_name_of_a_group_may_be_a_character_of_its_own(name, key):
    mesh = square(1).mesh
    tags = meshtags(mesh, 2, np.array([0, 1], np.int32), np.array([4, 7], np.int32))
    assert wgocp.Domain(mesh, tags, {"Sud": (2, 4), name: (2, 7)}).group(key).number == 7
