"""Controls in problem files, and as the user takes them away: summary, table, ParaView, picture."""

import csv
import shutil
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import meshio
import numpy as np
import pytest

import wgocp
from support.grids import cube, square, two_materials
from support.reference import gather
from support.saved import edit_summary, nodal_values
from support.warned import coarse_mesh
from wgocp import Control, InputError
from wgocp.cli.examples import write_example
from wgocp.cli.report import report
from wgocp.core.parallel import on_root
from wgocp.plotting.picture import compose

DATA = Path(__file__).parents[1] / "data"
PATH = DATA / "results-2" / "problem.toml"
FILE = PATH.read_text()


@pytest.fixture(scope="module")
def saved_once(tmp_path_factory):
    folder = on_root(MPI.COMM_WORLD, lambda: tmp_path_factory.mktemp("saved"))
    solution = wgocp.solve(wgocp.read_problem(PATH).problem)
    return solution, wgocp.save(solution, folder), folder


@pytest.fixture
def saved(saved_once, folder, comm):
    """A solution, its summary, and a copy of its results that a test may change."""
    solution, summary, original = saved_once
    return solution, summary, on_root(comm, lambda: shutil.copytree(original, folder / "out"))


@coarse_mesh
def test_the_file_states_what_python_does(saved):
    patch = wgocp.Polygon([[0.3, 0.2], [0.9, 0.2], [0.9, 0.7], [0.3, 0.7]])
    lid = {"uniform": True, "profile": lambda x: 1 + x[0], "lower": -1, "upper": 0.5, "beta": 0}
    problem = wgocp.ControlProblem(
        wgocp.rectangle([[0, 0], [2, 1]], [8, 4]),
        beta=1e-3,
        tracking=wgocp.Tracking("all", 1),
        bounds=wgocp.Bounds(upper=1.02),
        boundary=wgocp.Robin("all", lambda x: 2 + x[0], ambient=0.1, flux=-0.1),
        controls=[
            Control(region=patch, lower=0, budget=0.6),
            Control(flux=lambda x: x[1] == 0, upper=lambda x: 2 + x[0]),
            Control(dirichlet=lambda x: x[0] == 2, target=0.5, beta=0.1),
            Control(flux=lambda x: x[1] == 1, **lid),
        ],
    )
    assert saved[0].cost == pytest.approx(wgocp.solve(problem).cost, rel=1e-10)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("uniform = true", 'uniform = "yes"', r"control\[4\].uniform: Expected true or false"),
        ("uniform = true", "", r"control\[4\]: Only a uniform control"),
        ("budget = 0.6", 'budget = "x"', r"control\[1\].budget: Expected a number"),
        ("budget = 0.6", "budgte = 0.6", "Did you mean 'budget'"),
        (
            "budget = 0.6",
            'flux = "all"',
            "Give one of .*, transfer, not region and flux",
        ),
        ("beta = 1e-3", "", "'foil' needs a beta"),
        ("beta = 0.1", "beta = -1", r"control\[3\].beta"),
        ('transfer = "2 + x"', "transfer = -1", "robin.transfer: .* cannot be negative"),
        ('transfer = "2 + x", ', "", "'transfer' is missing"),
        ("neumann = -0.1", "dirichlet = 0", "not robin and dirichlet"),
    ],
)
def test_slips_in_the_file_are_placed(write, old, new, message):
    with pytest.raises(InputError, match=message):
        wgocp.read_problem(write("p.toml", FILE.replace(old, new)))


def test_the_summary_the_table_and_paraview_agree(saved):
    solution, summary, folder = saved
    figures = summary["controls"]
    assert list(figures) == list(solution.controls) == ["foil", "=wall", "control 3", "lid"]
    assert figures["foil"]["total"] == pytest.approx(0.6, rel=1e-8)
    assert (figures["lid"]["value"], figures["lid"]["total"]) == pytest.approx((0.5, 2))
    printed = report(summary, solution.problem.named_controls, folder)
    assert "0.5, at its upper limit; total 2\n" in printed and "0.6, all of its budget" in printed

    with (folder / "controls.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["control"] for row in rows].count("'=wall") == 8
    assert [row["y"] for row in rows if row["kind"] == "dirichlet"] == [
        "0.0",
        "0.25",
        "0.5",
        "0.75",
        "1.0",
    ]
    assert (rows[0]["lower"], rows[0]["upper"], rows[-1]["upper"]) == ("0.0", "", "0.5")
    assert sum(float(row["measure"]) for row in rows if row["kind"] == "region") == pytest.approx(
        0.3
    )

    blocks = list(ElementTree.parse(folder / "controls.vtm").iter("Piece"))
    assert [block.get("name") for block in blocks] == list(figures)
    for block, (name, figure) in zip(blocks, figures.items(), strict=True):
        own = [row for row in rows if row["control"].lstrip("'") == name]
        total = sum(float(row["measure"]) * float(row["value"]) for row in own)
        assert total == pytest.approx(figure["total"], rel=1e-12)
        grids = [meshio.read(folder / piece.get("file")) for piece in block]
        values = np.concatenate([grid.point_data["control"] for grid in grids])
        if name == "foil":
            assert (values.min(), values.max()) == pytest.approx((figure["min"], figure["max"]))
            continue
        ends = np.concatenate([grid.points[grid.cells_dict["line"]] for grid in grids])
        lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
        assert lengths @ values.reshape(-1, 2).mean(axis=1) == pytest.approx(figure["total"])


def test_saved_controls_come_back_and_give_the_state(saved, comm):
    solution, summary, folder = saved
    for ranks in (comm, MPI.COMM_SELF):
        results = wgocp.load_results(folder, ranks)
        assert results.summary == summary and results.controls["lid"] == 0.5
        fields = {"state": results.state, "adjoint": results.adjoint, **results.controls}
        originals = {"state": solution.state, "adjoint": solution.adjoint, **solution.controls}
        for name in list(fields)[:-1]:  # The last is the number.
            assert nodal_values(fields[name]) == nodal_values(originals[name]), name
        applied = wgocp.simulate(solution.problem, results.controls)
        assert applied.cost == pytest.approx(solution.cost, rel=1e-8)
    edit_summary(folder, comm, controls={"foil": {}})
    with pytest.raises(InputError, match="does not list the controls"):
        wgocp.load_results(folder)


def test_the_formats_of_earlier_releases_open(saved):
    first = wgocp.load_results(DATA / "results-1" / "cube")
    assert (first.adjoint, first.controls, first.summary["format_version"]) == (None, {}, 1)
    second = wgocp.load_results(DATA / "results-2")
    solution = saved[0]
    applied = wgocp.simulate(solution.problem, second.controls)
    assert applied.cost == pytest.approx(second.summary["cost"], rel=1e-8)
    for name in ("state", "adjoint"):
        ours, theirs = (np.sort(gather(getattr(s, name))[1], None) for s in (solution, second))
        assert ours == pytest.approx(theirs, abs=1e-7)


@pytest.mark.serial
def test_a_table_of_the_users_own_is_kept(saved, comm):
    """It is in the way only of results that have such a table."""
    plain = wgocp.solve(wgocp.ControlProblem(square(2), beta=1))
    summary = wgocp.save(plain, saved[2])
    assert summary["controls"] == {"control": {"min": 0, "max": 0, "total": 0}}
    assert not on_root(comm, lambda: list(saved[2].rglob("control*")))
    on_root(comm, lambda: shutil.copy(PATH, saved[2] / "controls.csv"))
    wgocp.save(plain, saved[2])
    with pytest.raises(InputError, match=r"would overwrite .*controls\.csv"):
        wgocp.save(saved[0], saved[2])
    assert (saved[2] / "controls.csv").read_text() == FILE


def test_the_picture_has_walls_and_bars(saved, comm):
    scene = compose(saved[0])
    assert scene.bars == [("lid", "flux", 0.5, (-1, 0.5))]
    if comm.rank == 0:
        fluxes, values = scene.walls
        assert set(fluxes.corners[..., 1].ravel()) == {0, 1} and len(fluxes.values) == 16
        assert (values.corners[..., 0] == 2).all() and values.values.max() == pytest.approx(1.02)
        assert np.nanmax(scene.source.image) > 0


def test_a_source_off_the_slice_gets_a_slice_of_its_own(folder, comm):
    problem = wgocp.ControlProblem(
        two_materials(cube(3), lambda x: x[2] < 0.4),
        beta=1e-3,
        tracking=wgocp.Tracking("all", lambda x: x[2] - 0.2),
        boundary=wgocp.Neumann("all"),
        controls=[Control(region="core"), Control(dirichlet=lambda x: x[2] == 1)],
    )
    scene = compose(solution := wgocp.solve(problem))
    assert scene.source.canvas.level < 1 / 3 < scene.canvas.level
    summary = wgocp.save(solution, folder)
    assert (folder / "picture.png").stat().st_size > 10_000 and "controls.vtm" in summary["files"]


def test_the_hot_plate_loses_what_its_heaters_give(folder, comm):
    file = wgocp.read_problem(on_root(comm, lambda: write_example("hotplate", folder)))
    solution = wgocp.solve(file.problem)
    watts = list(solution.controls.values())
    assert watts == pytest.approx(watts[::-1], rel=5e-3) and max(watts) < 50
    # The surface is between 193 and 202 °C, at 25 W/(m² K) but for the bottom's 4.
    conductance = 25 * (0.2 * 0.12 + 0.64 * 0.024) + 4 * 0.2 * 0.12
    assert 196 < 20 + sum(watts) / conductance < 199
    assert gather(solution.state)[1].max() == 203 and solution.active > 0
    rounded = wgocp.simulate(file.problem, {name: int(w) for name, w in solution.controls.items()})
    assert rounded.overshoot == 0 and solution.cost < rounded.cost
