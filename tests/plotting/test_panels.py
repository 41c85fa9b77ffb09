"""What the panels of a picture hold, and that none is empty or covered."""

import functools
from dataclasses import replace
from itertools import combinations
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_submesh, create_unit_interval, locate_entities, meshtags
from matplotlib.collections import QuadMesh
from matplotlib.colors import to_rgb
from matplotlib.image import imread
from matplotlib.patches import StepPatch

import wgocp
from support.grids import cube, floor, left, right, square
from support.made_up import made_up
from wgocp import Bounds, Constraint, Control, ControlProblem, Tracking
from wgocp.plotting.courses import over_time
from wgocp.plotting.page import RED, write
from wgocp.plotting.picture import compose

FIT = Path(wgocp.__file__).parent / "examples" / "fit" / "fit.toml"


def corner(x):
    return left(x) | floor(x)


def in_time():
    return ControlProblem(
        square(4),
        beta=1e-4,
        time=wgocp.Time(0.4, 4),
        boundary=wgocp.Robin("all", 2),
        tracking=Tracking("all", 1),
        bounds=Bounds(upper=lambda x, t: 1 + t),
        controls=[
            Control(name="sheet", flux=corner, lower=0, upper=6),
            Control(name="lamp", flux=right, uniform=True, lower=0, upper=4),
            Control(name="_foil", region=wgocp.Disc([0.5, 0.5], 0.2), uniform=True, upper=9),
        ],
        constraints=[
            Constraint({"sheet": 1, "lamp": 1}, upper=lambda x, t: 8 + t, name="supply"),
            Constraint(lambda y, u: y, lower=0.5, on=wgocp.Points([[0.5, 1]]), at=0.4, name="end"),
        ],
    )


def untouched():
    return ControlProblem(
        square(4),
        beta=1e-3,
        tracking=Tracking("all", 1),
        bounds=Bounds(upper=7),
        control_bounds=Bounds(-3, 10),
    )


def in_a_solid():
    controls = [Control(flux=left), Control(name="lamp", flux=right, uniform=True, upper=2)]
    problem = replace(untouched(), mesh=cube(2), control_bounds=Bounds())
    return replace(problem, controls=controls, boundary=wgocp.Robin("all", 2))


def with_forms(mesh, on="all", time=None):
    V = fem.functionspace(mesh, ("P", 1))
    y = fem.Function(V)
    u = fem.Function(V)
    v = ufl.TestFunction(V)
    return wgocp.FormProblem(
        (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - u) * v) * ufl.dx,
        ((y - 2 * ufl.SpatialCoordinate(mesh)[0]) ** 2 + 1e-3 * u**2) * ufl.dx,
        state=y,
        controls={"heat": u},
        constraints=[Constraint(y, upper=1, on=on, name="cap"), Constraint(u, -2, 5, name="power")],
        **({"time": time, "mass": y * v * ufl.dx} if time else {}),
    )


def forms_in_time():
    mesh = square(4).mesh
    half = meshtags(mesh, 2, locate_entities(mesh, 2, lambda x: x[0] > 0.49), 1)
    return with_forms(mesh, wgocp.Tagged(1, half), wgocp.Time(1, 3))


def forms_on_a_surface():
    mesh = cube(2).mesh
    return with_forms(create_submesh(mesh, 2, locate_entities(mesh, 2, left))[0])


PROBLEMS = {
    "in time": in_time,
    "untouched": untouched,
    "solid": in_a_solid,
    "fit": lambda: wgocp.read_problem(FIT).problem,
    "forms in time": forms_in_time,
    "forms on a surface": forms_on_a_surface,
    "forms on a line": lambda: with_forms(create_unit_interval(MPI.COMM_WORLD, 12)),
}


@functools.cache
def drawn(name):
    """Return a solution and, on rank 0, its figure."""
    if name == "accuracy":
        problem = replace(untouched(), bounds=Bounds(), control_bounds=Bounds())
        solution = wgocp.solve(problem, accuracy=0.05)
    elif name.startswith("forms"):
        solution = wgocp.solve(PROBLEMS[name]())
    else:
        solution = wgocp.Solver(PROBLEMS[name]()).solve(estimate=False)
    return solution, wgocp.plot(solution)


def panel(figure, title):
    (axes,) = (each for each in figure.axes if each.get_title().startswith(title))
    return axes


def limits(axes, direction="y"):
    """Return the places of the dashed lines, in order."""
    dashed = [line for line in axes.lines if line.get_linestyle() == "--"]
    return sorted(getattr(line, f"get_{direction}data")()[0] for line in dashed)


def has_content(axes):
    """Tell whether there is more than the domain, its sets and some limits."""
    images = [np.ma.filled(each.get_array(), np.nan) for each in axes.images]
    return (
        any(image.ndim == 2 and np.nanmax(abs(image)) > 0 for image in images)
        or any(each.get_array() is not None for each in axes.collections)
        or any(
            len(line.get_xdata()) and line.get_linestyle() != "--" and line.get_mfc() != "white"
            for line in axes.lines
        )
        or any(isinstance(each, StepPatch) for each in axes.patches)
        or bool(axes.containers or axes.texts)
    )


@pytest.mark.parametrize("name", [*PROBLEMS, "accuracy"])
def test_no_panel_is_empty_and_no_legend_or_panel_covers_another(name, folder):
    if (figure := drawn(name)[1]) is None:
        return
    panels = [each for each in figure.axes if each.get_title() or each.get_title("left")]
    assert len(panels) >= 3
    assert [each.get_title() for each in panels if not has_content(each)] == []
    own = [(each, each.get_legend()) for each in panels if each.get_legend()]
    assert own or figure.legends
    parts = [*panels, *figure.legends, *figure.texts]
    faults = ["not drawn"]

    def look(event):
        boxes = {each: each.get_tightbbox(event.renderer) for each in parts}
        faults[:] = [
            each for each in parts if figure.bbox.count_contains(boxes[each].corners()) < 4
        ]
        faults.extend((a, b) for a, b in combinations(parts, 2) if boxes[a].overlaps(boxes[b]))
        faults.extend(a for a, legend in own if legend.get_window_extent().overlaps(a.bbox))

    listener = figure.canvas.mpl_connect("draw_event", look)  # Cropping moves things about.
    write(figure, folder / "a.png")
    figure.canvas.mpl_disconnect(listener)
    assert faults == []


def test_bounds_that_are_not_touched_show_how_far_away_they_are():
    solution, figure = drawn("untouched")
    if figure is not None:
        assert not any("Contact" in each.get_title() for each in figure.axes)
        of_state = panel(figure, "bounds\n")
        assert limits(of_state, "x") == [7]
        assert of_state.lines[0].get_xdata()[0] == solution.constraints["bounds"]["value"] < 1
        of_control = panel(figure, "bounds of control")
        assert limits(of_control, "x") == [-3, 10]
        least, greatest = of_control.lines[0].get_xdata()
        assert -3 < least < greatest == pytest.approx(10)


def test_in_time_all_is_drawn_against_its_limit():
    solution, figure = drawn("in time")
    if figure is not None:
        fluxes = panel(figure, "Fluxes against time")
        assert limits(fluxes) == [0, 4, 6]
        labels = [each.get_text().strip() for each in fluxes.get_legend().get_texts()]
        assert labels == ["sheet", "lamp", "limit", "limit of lamp", "limit of sheet"]
        sources = panel(figure, "Sources against time")
        assert sources.get_legend().get_texts()[0].get_text().strip() == "_foil"
        assert sources.patches[0].get_data().values == pytest.approx(solution.controls["_foil"])
        for title, start in (("supply", 7.95), ("bounds\n", 1)):  # Controls: in mid-step.
            values, bounds = (line.get_ydata() for line in panel(figure, title).lines)
            assert bounds == pytest.approx(start + solution.times[1:])
            assert (values <= bounds).all() and values.max() > 0.5 * start
        at_end = panel(figure, "end")
        assert (limits(at_end, "x"), at_end.get_xlabel()) == ([0.5], "at $t$ = 0.4")


@pytest.mark.parallel
def test_walls_and_sources_in_time_show_all_steps():
    solution, figure = drawn("in time")
    scene = compose(solution)
    along = np.linspace(-7 / 8, 7 / 8, 8)  # From the upper left corner, down and to the right.
    middles = np.column_stack([along.clip(min=0), -along.clip(max=0)])
    steps = [replace(solution, state=each).evaluate(middles) for each in solution.controls["sheet"]]
    if figure is not None:
        (wall,) = scene.walls
        on_right = wall.values[(wall.corners[..., 0] == 1).all(axis=1)]
        lamp = solution.controls["lamp"]
        assert np.allclose(on_right, lamp.mean()) and abs(lamp[-1] - lamp.mean()) > 0.1
        assert np.nanmax(scene.source.image) > 0.9 * solution.controls["_foil"].mean() > 0
        (course,) = scene.timeline.walls
        assert course.start == (0, 1) and course.distances == pytest.approx(np.arange(9) / 4)
        (shown,) = panel(figure, "sheet along its wall").findobj(QuadMesh)[:1]
        assert np.ptp(steps) > 1 and np.allclose(shown.get_array(), np.transpose(steps))


def test_a_control_whose_signs_cancel_does_not_vanish(comm):
    values, how = over_time([np.array([3.0]), np.array([-3.0])], comm)
    assert (values.tolist(), how) == ([3], ", RMS over time")
    values, how = over_time([np.array([3.0]), np.array([-1.0])], comm)
    assert (values.tolist(), how) == ([1], ", mean over time")


def test_a_fit_shows_measured_against_fitted():
    solution, figure = drawn("fit")
    if figure is not None:
        readings = solution.readings["thermocouples"]
        lines = panel(figure, "thermocouples").lines
        assert len(lines) == 2 * 3
        for key, own in (("measured", lines[::2]), ("fitted", lines[1::2])):
            shown = np.concatenate([each.get_ydata() for each in own])
            assert sorted(shown) == sorted(readings[key])


def test_forms_show_their_limits_their_sets_and_their_contact():
    _, in_time = drawn("forms in time")
    _, on_line = drawn("forms on a line")
    if in_time is not None:
        assert limits(panel(in_time, "Controls against time")) == [-2, 5]
        assert panel(in_time, "heat").get_title() == "heat, mean over time"
        rim = np.array(panel(in_time, "Contact set").collections[-1].get_segments())
        assert (rim.min(axis=(0, 1)).tolist(), len(rim)) == ([0.5, 0], 12)
        assert limits(panel(on_line, "power"), "x") == [-2, 5]
        assert max(panel(on_line, "Contact set").lines[-1].get_xdata()) == pytest.approx(1)


@pytest.mark.parametrize("grid", [lambda: square(64), lambda: cube(8)], ids=["2D", "3D"])
def test_contact_on_a_tracked_wall_shows(grid, folder):
    """It is red on both sides of the wall, at each vertex of the slice."""
    domain = grid()
    dim = domain.mesh.topology.dim
    wall = wgocp.Polyline(np.array([[1, 0, 0], [1, 1, 0]])[:, :dim])
    problem = ControlProblem(domain, beta=1, tracking=Tracking(wall, 1))
    figure = wgocp.plot(made_up(problem, contact=right))
    if figure is not None:
        figure.savefig(folder / "a.png", dpi=figure.dpi, bbox_inches=figure.bbox_inches)
        image = imread(folder / "a.png")[::-1, :, :3]
        to_pixels = panel(figure, "Contact set").transData.transform
        x, y = to_pixels([[1, each] for each in np.linspace(0, 1, 9)]).astype(int).T
        for offset in (-3, 0, 3):
            assert np.allclose(image[y, x + offset], to_rgb(RED), atol=0.02)


def test_too_many_constraints_are_counted_and_the_missed_come_first():
    figures = {"value": 1.0, "lower": None, "upper": 2.0, "time": None, "sensitivity": 0.0}
    constraints = {f"c{n}": figures | {"miss": float(n == 13)} for n in range(14)}
    figure = wgocp.plot(made_up(untouched(), constraints=constraints))
    if figure is not None:
        assert figure.get_suptitle() == "Only 12 of 14 constraints are drawn"
        assert figure.axes[3].get_title().startswith("c13\nmissed by 1")
