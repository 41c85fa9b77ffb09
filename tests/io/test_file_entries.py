"""Entries of a problem file that have more than one form."""

import numpy as np
import pytest

import wgocp

BASE = "beta = 1\nmesh = { rectangle = [[0, 0], [1, 1]], cells = [2, 2] }\n"


@pytest.mark.parametrize(
    ("side", "level", "other"), [("lower", -1, "upper = 0.5"), ("upper", 300, "lower = 280")]
)
def test_a_table_may_stand_beside_any_number(write, side, level, other):
    rows = (f"{x},{y},{level + x}\n" for x in (0, 1) for y in (0, 1))
    write("bound.csv", "x,y,value\n" + "".join(rows))
    path = write("problem.toml", f'{BASE}[bounds]\n{side} = {{ file = "bound.csv" }}\n{other}\n')
    bound = getattr(wgocp.read_problem(path).problem.bounds, side)
    assert bound(np.array([[0.25], [0.5], [0]])) == pytest.approx([level + 0.25])


@pytest.mark.parametrize("text", ["1e-8", "Auto"])
def test_a_tolerance_in_words_is_told_both_of_its_forms(write, text):
    path = write("problem.toml", f'{BASE}solver = {{ tolerance = "{text}" }}\n')
    with pytest.raises(wgocp.InputError, match='Expected "auto", or a number without quotation'):
        wgocp.read_problem(path)
