import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import meshio
import numpy as np
import pytest

from support.made_up import made_up, quadratic
from support.saved import edit_summary, nodal_values
from wgocp.core.errors import InputError
from wgocp.core.parallel import on_root
from wgocp.io.results import state
from wgocp.io.results.folder import check_folder
from wgocp.io.results.state import load_state
from wgocp.io.results.writer import save
from wgocp.meshes import build
from wgocp.problem.problems import BiharmonicProblem, ControlProblem, Tracking
from wgocp.problem.shapes import Points

pytestmark = pytest.mark.parallel

VERSION_1 = Path(__file__).parents[1] / "data" / "results-1"


@pytest.fixture(autouse=True)
def blank_picture(monkeypatch):
    monkeypatch.setattr("wgocp.io.results.writer.plot", lambda _, path: path.touch())


def plate(dim=2, cells=3, comm=MPI.COMM_WORLD):
    builder = build.rectangle if dim == 2 else build.box
    return BiharmonicProblem(builder([[0] * dim, [1] * dim], [cells] * dim, comm=comm), load=1)


def contents(folder, comm):
    def read():
        files = (path for path in folder.rglob("*") if path.is_file())
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}

    return on_root(comm, read)


def test_the_summary(folder, comm):
    solution = made_up(plate(), overshoot=np.inf, cost=np.nan, converged=False, warnings=("é",))
    summary = save(solution, folder / "new" / "deep", probes=[[0.5, 0.25], [1, 0]])
    files = contents(folder / "new" / "deep", comm)
    assert json.loads(files["summary.json"], parse_constant=pytest.fail) == summary
    assert summary["files"] == sorted(files)
    assert summary["probes"] == pytest.approx([1.4375, 2])
    expected = {
        **{"format_version": 3, "converged": False, "cost": None, "overshoot": None},
        **{"costs": {"control": 1.5}, "unknowns": 81, "active": 7, "kkt_residual": 1e-12},
        **{"outer_iterations": 2, "linear_iterations": 14, "seconds": 0.25, "warnings": ["é"]},
    }
    assert summary.items() >= expected.items()


@pytest.mark.parametrize(("dim", "cells"), [(2, 1), (2, 3), (3, 2)])
def test_another_reader_finds_the_fields(folder, dim, cells):
    save(made_up(plate(dim, cells)), folder)
    count = 0
    for piece in ElementTree.parse(folder / "solution.pvtu").iter("Piece"):
        grid = meshio.read(folder / piece.get("Source"))
        nodes = grid.cells_dict["triangle6" if dim == 2 else "tetra10"]
        corners, count = grid.points[nodes[:, : dim + 1]], count + len(nodes)
        assert (np.linalg.det(np.diff(corners[..., :dim], axis=1)) > 0).all()
        edges = [[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]][: 3 * dim - 3]
        assert grid.points[nodes[:, dim + 1 :]] == pytest.approx(corners[:, edges].mean(axis=2))
        assert grid.point_data["state"] == pytest.approx(quadratic(grid.points.T))
        assert grid.cell_data["control"][0] == pytest.approx(corners[..., 0].mean(axis=1))
        contact = 1.0 * (corners[..., 0] > 0.7)
        assert grid.point_data["contact"][nodes[:, : dim + 1]] == pytest.approx(contact)
        assert grid.point_data["multiplier"][nodes[:, : dim + 1]] == pytest.approx(-2 * contact)
    assert count == (2 if dim == 2 else 6) * cells**dim


def test_tracked_points_keep_their_order_and_their_labels_stay_text(folder):
    labels = ["Süd, 1", "=1+1", "-2", "007", "MAR1", "\t@x", "true", "marker"]
    x = np.column_stack([np.linspace(1, 0, 8), np.arange(8) % 2, np.zeros(8)])
    tracking = [
        Tracking("all", 1),
        Tracking(Points(x[:, :2], labels), np.arange(8), name="+sensors"),
        Tracking(Points([[0.5, 0.25]]), lambda x: x[1], weight=3),
    ]
    save(made_up(ControlProblem(plate().mesh, beta=1, tracking=tracking)), folder)
    with (folder / "tracked-points.csv").open(encoding="utf-8-sig", newline="") as file:
        header, *rows, last = csv.reader(file)
    assert header == ["term", "label", "x", "y", "target", "achieved", "difference", "weight"]
    texts = [labels[0], *(f"'{label}" for label in labels[1:-1]), labels[-1]]
    assert [row[:2] for row in rows] == [["'+sensors", text] for text in texts]
    achieved, targets = quadratic(x.T), np.arange(8)
    expected = np.column_stack([x[:, :2], targets, achieved, achieved - targets, np.ones(8)])
    assert np.array([row[2:] for row in rows], dtype=float) == pytest.approx(expected)
    assert last[:2] == ["tracking 3", ""]
    assert list(map(float, last[2:])) == pytest.approx([0.5, 0.25, 0.25, 1.4375, 1.1875, 3])


@pytest.mark.parametrize(("dim", "cells"), [(2, 1), (2, 5), (3, 2)])
def test_the_state_comes_back_exactly_on_other_ranks(folder, comm, monkeypatch, dim, cells):
    monkeypatch.setattr(state, "CELLS_PER_PART", 7)
    solution = made_up(plate(dim, cells), state=lambda x: np.sin(9 * quadratic(x)))
    solution.state.x.scatter_forward()
    save(solution, folder / "many")
    alone = load_state(folder / "many", MPI.COMM_SELF)
    assert nodal_values(alone) == nodal_values(solution.state)
    on_root(comm, lambda: save(made_up(plate(dim, cells, MPI.COMM_SELF)), folder / "one"))
    shared = load_state(folder / "one")
    points = shared.function_space.tabulate_dof_coordinates()
    assert shared.x.array == pytest.approx(quadratic(points.T), abs=1e-13)
    assert shared.function_space.dofmap.index_map.size_global == (2 * cells + 1) ** dim


@pytest.mark.parametrize(("name", "unknowns"), [("square", 25), ("cube", 27)])
def test_format_version_1_opens(name, unknowns):
    """These files were written once and must never be regenerated."""
    function = load_state(VERSION_1 / name)
    assert function.function_space.dofmap.index_map.size_global == unknowns
    points = function.function_space.tabulate_dof_coordinates()
    assert function.x.array == pytest.approx(quadratic(points.T), abs=1e-13)


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        ("summary.json", Path.unlink, "summary.json: No such file"),
        ("summary.json", lambda path: path.write_text("{"), "summary.json is damaged"),
        ("parts/state-1.npz", Path.unlink, "state-1.npz: No such file"),
        ("parts/state-1.npz", lambda path: path.write_bytes(path.read_bytes()[:-1]), "damaged"),
    ],
)
def test_damaged_results_are_refused(folder, comm, name, damage, cause):
    on_root(comm, lambda: shutil.copytree(VERSION_1 / "square", folder, dirs_exist_ok=True))
    on_root(comm, lambda: damage(folder / name))
    with pytest.raises(InputError, match=cause):
        load_state(folder)


def test_a_newer_format_is_neither_read_nor_replaced(folder, comm):
    save(made_up(plate()), folder)
    edit_summary(folder, comm, format_version=7)
    for action in (load_state, check_folder):
        with pytest.raises(InputError, match="format version 7"):
            action(folder, comm)


def test_new_results_leave_nothing_stale_and_spare_other_files(folder, comm):
    out, domain = folder / "out", plate().mesh
    save(made_up(ControlProblem(domain, beta=1, tracking=Tracking(Points([[0, 0]]), 1))), out)
    theirs = ["notes.txt", "parts/notes.txt", "../outside.txt"]
    stale = ["parts/solution-7.vtu", "parts/state-7.npz"]
    on_root(comm, lambda: (out / ".wgocp-unfinished").mkdir())
    for name in [*theirs, *stale, ".wgocp-unfinished/picture.png"]:
        on_root(comm, (out / name).touch)
    edit_summary(out, comm, files=list(contents(out, comm)) + theirs)

    summary = save(made_up(plate()), out)
    assert set(contents(out, comm)) == {*summary["files"], *theirs[:2]}
    assert not {"tracked-points.csv", *stale} & set(summary["files"])
    assert (folder / "outside.txt").exists()


@pytest.mark.parametrize("name", ["summary.json", "picture.png", "parts"])
def test_a_foreign_file_in_the_way_is_found_and_kept(folder, comm, name):
    on_root(comm, lambda: (folder / name).write_text("{}"))
    with pytest.raises(InputError, match=name):
        check_folder(folder, comm)
    with pytest.raises(InputError, match=name):
        save(made_up(plate()), folder)
    assert contents(folder, comm) == {name: b"{}"}


def test_the_check_of_a_folder_leaves_no_trace(folder, comm):
    on_root(comm, (folder / "file").touch)
    with pytest.raises(InputError, match=r"Cannot write to .*out: Not a directory"):
        check_folder(folder / "file" / "out", comm)
    check_folder(folder / "new" / "out", comm)
    assert [path.name for path in folder.iterdir()] == ["file"]


def test_a_full_disk_on_one_rank_keeps_the_old_results(folder, comm, monkeypatch):
    solution = made_up(plate())
    save(solution, folder)
    before = contents(folder, comm)

    def full(*_, **__):
        raise OSError(28, "No space left on device")

    if comm.rank == comm.size - 1:
        monkeypatch.setattr(np, "savez", full)
    with pytest.raises(InputError, match="No space left"):
        save(replace(solution, cost=2.0), folder)
    assert contents(folder, comm) == before


def test_a_failure_among_the_renames_is_marked_and_mended(folder, comm, monkeypatch):
    rename, solution = Path.replace, made_up(plate())

    def fail_at_the_picture(path, target):
        if path.name == "picture.png":
            raise OSError(5, "Input/output error")
        return rename(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", fail_at_the_picture)
        with pytest.raises(InputError, match="Input/output"):
            save(solution, folder)
    with pytest.raises(InputError, match="incomplete"):
        load_state(folder)
    assert save(solution, folder)["files"] == sorted(contents(folder, comm))
