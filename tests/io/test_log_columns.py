"""Columns of a log that could be taken for something else."""

import warnings

import pytest

import wgocp
from wgocp.tables.logs import read_log


@pytest.mark.parametrize(
    ("header", "labels", "missing"),
    [("t,A", ["A", "T"], "T"), ("Time,A", ["A", "TIME"], "TIME"), ("t,A", ["A", "a"], "a")],
)
def test_no_column_stands_for_two(write, header, labels, missing):
    path = write("log.csv", f"{header}\n0,20\n10,21\n")
    with pytest.raises(wgocp.InputError, match=f"row 1: there is no column '{missing}'"):
        read_log(path, labels)


def test_each_label_gets_the_column_that_is_spelt_like_it(write):
    log = read_log(write("log.csv", "t,T,a,A,b\n0,1,2,3,4\n"), ["T", "A", "a", "B"])
    assert {name: column.item() for name, column in log.items()} == {
        "time": 0,
        "T": 1,
        "a": 2,
        "A": 3,
        "B": 4,
    }


def test_accents_match_however_they_are_stored(write):
    log = read_log(write("log.csv", "t,Su\u0308d\n0,20\n"), ["Süd"])
    assert log["Süd"].tolist() == [20]


def test_dates_that_have_become_numbers_draw_a_warning(write):
    rows = "45364.58715,20\n45365.58785,21\n"
    with pytest.warns(UserWarning, match="such as 45364.58715, look like dates"):
        read_log(write("dates.csv", f"time,A\n{rows}"), ["A"])
    with warnings.catch_warnings(action="error"):
        log = read_log(write("seconds.csv", f"time [s],A\n{rows}"), ["A"])
    assert log["time"].tolist() == [45364.58715, 45365.58785]
