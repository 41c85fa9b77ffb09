"""Loggers' files, and tables against the time or the state, as other programs write them."""

import numpy as np
import pytest

from wgocp import InputError
from wgocp.tables.curves import read_curve
from wgocp.tables.logs import read_log

pytestmark = pytest.mark.serial

LOG = {"time": [0, 30, 90], "TC1": [20.5, 21.5, 23], "TC2": [19, np.nan, 18.25]}

SPELLINGS = {
    "plain": "time,TC1,TC2\n0,20.5,19\n30,21.5,\n90,23,18.25\n",
    "dashes for units": "time,TC1,TC2\n,-,-\n0,20.5,19\n30,21.5,\n90,23,18.25\n",
    "units in a row": "t;TC2;TC1\ns;°C;°C\n0;19;20,5\n30;#N/A;21,5\n90;18,25;23\n",
    "settings above": (
        "Model,GL840\nSampling,30 s\nChannels,TC1,TC2\n\nNo.,Time,TC1 (degC),TC2 (degC),Alarm\n"
        "1,0,+20.5,+19.0,LL\n2,30,+21.5,BURNOUT,LH\n3,90,+23.0,+18.25,LL\n"
    ),
    "TOA5": (
        '"TOA5","rig","CR1000"\n"TIMESTAMP","RECORD","TC1","TC2"\n"TS","RN","Deg C","Deg C"\n'
        '"","","Smp","Smp"\n"2024-02-29 23:59:30",0,20.5,19\n"2024-03-01 00:00:00",1,21.5,"NAN"\n'
        '"2024-03-01 00:01:00",2,23,18.25\n'
    ),
    "a clock past midnight": "Time\tTC1\tTC2\n23:59:40\t20.5\t19\n00:00:10\t21.5\t-\n"
    "00:01:10\t23\t18.25\n",
    "a clock past noon": "Date,Time,TC1,TC2\n3/14/2024,11:59:40 AM,20.5,19\n"
    "3/14/2024,12:00:10 PM,21.5,\n3/14/2024,12:01:10 PM,23,18.25\n",
    "a change of zone": "timestamp,tc1,tc2\n2024-03-31T01:59:30+01:00,20.5,19\n"
    "2024-03-31T03:00:00+02:00,21.5,\n2024-03-31T01:01:00Z,23,18.25\n",
    "a stopwatch": "time [mm:ss],TC1,TC2\n00:00,20.5,19\n00:30,21.5,\n01:30,23,18.25\n",
    "COMSOL": (
        "% Model:              rig.mph\n% Version:            COMSOL 6.2.0.290\n"
        "% Table:              Probe Table 1\n% Time (s)         TC1 (degC)        TC2 (degC)\n"
        "0       20.5      19\n30       21.5      NaN\n90       23      18.25\n"
    ),
}


@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
def test_each_spelling_gives_the_same_log(write, text):
    log = read_log(write("log.csv", text), ["TC1", "TC2"])
    np.testing.assert_equal({name: list(each) for name, each in log.items()}, LOG)


def test_a_row_for_each_reading(write):
    text = "sensor,time,value\nTC1,0,20.5\nTC2,4,19\nother,5,0\nTC1,7,21\n"
    log = read_log(write("log.csv", text), ["TC1", "TC2"])
    pairs = {k: np.column_stack([log["time"], log[k]])[~np.isnan(log[k])] for k in ("TC1", "TC2")}
    np.testing.assert_equal(pairs, {"TC1": [[0, 20.5], [7, 21]], "TC2": [[4, 19]]})


def test_minutes_become_seconds_with_a_warning(write):
    with pytest.warns(UserWarning, match="converted to seconds"):
        log = read_log(write("log.csv", "Time [min],A\n0,1\n1.5,2\n"), ["A"])
    assert list(log["time"]) == [0, 90]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,A\n10:15,1\n10:16,2\n", "row 2.*hours and minutes, or minutes and seconds"),
        ("time,A\n1/2/2024 0:00,1\n1/3/2024 0:00,2\n", "the day or the month may come first"),
        ("time,A\n0,1\n1,-9999\n", "row 3.*missing reading"),
        ("time,A\n0,1\n1,9.9E37\n", "row 3.*missing reading"),
        ("time,A\n0,1\n1,warm\n", "row 3, column A"),
        ("time,A\n0,1\n,2\n", "row 3"),
        ("time,A,A\n0,1,2\n", "two columns 'A'"),
        ("time,Time,A\n0,1,2\n", "may each be the time"),
        ("T,A\n0,1\n", "no header names a time"),
        ("time,B\n0,1\n", "no header names a time and any of the labels"),
        ("time,A\ns,K\n", "no readings follow"),
        ("time,A\n2024-01-01 10:00:00,1\n10:00:05,2\n", "row 3: it has no date"),
    ],
)
def test_what_is_ambiguous_or_damaged_is_named(write, text, cause):
    with pytest.raises(InputError, match=f"log.csv, .*{cause}"):
        read_log(write("log.csv", text), ["A"])


@pytest.mark.parametrize(
    "text",
    [
        "T,k,c\n20,50,1\n700,30,2\n700,25,3\n900,27,4\n",
        "Steel S45C\nT [°C];c;k (W/(m K))\n900;4;27\n800;1;\n700;3;25\n700;2;30\n20;1;50\n",
        "T\tk\n°C\tW/(m K)\n20\t50\n20\t50\n700\t30\n700\t25\n900\t27\n",
    ],
)
def test_a_curve_rises_and_keeps_its_jump(write, text):
    curve = read_curve(write("steel.csv", text), "k", "T", is_time=False)
    np.testing.assert_equal(curve, ([20, 700, 700, 900], [50, 30, 25, 27]))


def test_a_row_out_of_order_draws_a_warning(write):
    with pytest.warns(UserWarning, match="row 5: 1 is out of order"):
        read_curve(
            write("steel.csv", "T;k\n0;4.8\n200;4.4\n400;4\n1.000;3"), "k", "T", is_time=False
        )


@pytest.mark.parametrize(
    ("text", "column", "cause"),
    [
        ("T,k,c\n1,2,3\n2,3,4\n", None, "say which column"),
        ("T,k\n1,2\n2,3\n", "c", "no column 'c'. The columns are"),
        ("T,k\n1,2\n", "k", "two different arguments"),
        ("T,k\n1,2\n3,3\n2,5\n3,4\n", "k", "row 4: 2 is out of order"),
        ("K,k\n1,2\n2,3\n", "k", "no header names the column 'T'"),
    ],
)
def test_a_curve_that_is_none_is_refused(write, text, column, cause):
    with pytest.raises(InputError, match=cause):
        read_curve(write("steel.csv", text), column, "T", is_time=False)
