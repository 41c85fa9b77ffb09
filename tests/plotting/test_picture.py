from pathlib import Path

import matplotlib as mpl
import numpy as np
import pytest
from dolfinx.mesh import locate_entities, meshtags
from matplotlib.figure import Figure
from matplotlib.image import imread

from support.made_up import made_up, quadratic
from wgocp.core.errors import InputError
from wgocp.meshes import build
from wgocp.meshes.readers.mesh_file import read_mesh
from wgocp.plotting import raster
from wgocp.plotting.outlines import domain_outline, trace
from wgocp.plotting.picture import plot
from wgocp.plotting.raster import Canvas, rasterize
from wgocp.problem.problems import BiharmonicProblem, ControlProblem, Tracking
from wgocp.problem.shapes import Circle, Disc, ParametricCurve, Points, Polygon, Polyline, Tagged

EXAMPLES = Path(raster.__file__).parents[1] / "examples"
FEW_PIXELS = 10_000


def centres(canvas):
    """Return the coordinates of the pixels, with shape (3, rows, columns)."""
    lines = map(np.linspace, canvas.low, canvas.high, 2 * canvas.size + 1)
    x = np.full((3, *canvas.size[::-1]), canvas.level)
    x[list(canvas.axes[:2])] = np.meshgrid(*(line[1::2] for line in lines))
    return x


def length(lines):
    return np.linalg.norm(np.diff(lines, axis=1), axis=2).sum()


def test_pixels_hold_the_state_inside_the_mesh_and_nothing_outside(comm):
    domain = read_mesh(EXAMPLES / "bracket" / "bracket.msh")
    canvas = Canvas.through(domain.mesh, np.zeros(3), FEW_PIXELS)
    (image,) = rasterize([made_up(BiharmonicProblem(domain, load=1)).state], canvas, batch=1000)
    x = centres(canvas)
    expected = np.where((x[0] > 1) & (x[1] > 1), np.nan, quadratic(x))
    np.testing.assert_allclose(comm.bcast(image), expected, atol=1e-12)

    assert comm.bcast(length(domain_outline(domain.mesh, canvas))) == pytest.approx(8)
    for name, kind, size in [("brass", "region", 3.5), ("mount", "curve", 1)]:
        traced = comm.bcast(trace(Tagged(name), domain.mesh, domain.groups, canvas))
        assert (traced[0], length(traced[1])) == (kind, pytest.approx(size))


@pytest.mark.parametrize("level", [0, 0.25, 0.5])
def test_a_solid_is_cut_across_its_thinnest_side(comm, level):
    domain = build.box([[0, 0, 0], [2, 0.5, 1]], [3, 2, 2])
    canvas = Canvas.through(domain.mesh, np.array([1, level, 1]), FEW_PIXELS)
    assert (canvas.axes, canvas.level) == ((0, 2, 1), pytest.approx(level, abs=1e-6))
    (image,) = rasterize([made_up(BiharmonicProblem(domain, load=1)).state], canvas, batch=1000)
    np.testing.assert_allclose(comm.bcast(image), quadratic(centres(canvas)), atol=1e-12)
    assert comm.bcast(length(domain_outline(domain.mesh, canvas))) == pytest.approx(6)


def test_a_picture_shows_every_kind_of_set_and_marks_an_unconverged_result(folder):
    shapes = [
        *("all", "seam", "chip", Points([[0.5, 0.5]]), Polyline([[0, 0], [1, 1]])),
        *(Circle([1, 0.5], 0.2), Disc([1, 0.5], 0.1), Polygon([[0, 0], [1, 0], [0, 1]])),
        ParametricCurve(lambda t: (t, t**2)),
    ]
    domain = read_mesh(EXAMPLES / "plate" / "plate.msh")
    problem = ControlProblem(domain, beta=1, tracking=[Tracking(shape, 1) for shape in shapes])
    plot(made_up(problem, converged=False), folder / "a.png")
    colors = (imread(folder / "a.png") * 255).round().astype(int) @ [2**16, 2**8, 1, 0]
    upper, lower, region, red = 0xB2182B, 0x2166AC, 0xE66101, 0xFF0000
    assert np.isin([upper, lower, region, red], colors).tolist() == [True, False, True, True]


def test_a_state_that_is_not_a_number_on_more_ranks_than_cells(folder):
    problem = BiharmonicProblem(build.rectangle([[0, 0], [100, 1]], [1, 1]), load=1)
    solution = made_up(problem, state=lambda x: np.nan * x[0], active=0)
    solution.control.x.array[:] = 0
    plot(solution, folder / "a.pdf")
    assert (folder / "a.pdf").read_bytes().startswith(b"%PDF")
    with pytest.raises(InputError, match="format"):
        plot(solution, folder / "a.doc")


def test_the_figure_goes_to_rank_0_and_keeps_its_look(folder, comm, monkeypatch):
    monkeypatch.chdir(folder)
    solution = made_up(BiharmonicProblem(build.rectangle([[0, 0], [1, 1]], [4, 4]), load=1))
    settings = mpl.rcParams.copy()
    figure = plot(solution)
    assert isinstance(figure, Figure) if comm.rank == 0 else figure is None
    assert dict.__eq__(mpl.rcParams, settings) and not list(folder.iterdir())
    plot(solution, "at once.png")
    if comm.rank == 0:
        with mpl.rc_context({"font.size": 30, "font.family": "monospace", "figure.autolayout": 1}):
            figure.savefig("later.png")
        assert np.array_equal(imread("later.png"), imread("at once.png"))


def test_groups_of_every_dimension_in_a_solid(comm):
    domain = build.box([[0, 0, 0], [1, 1, 1]], [2, 2, 2])
    canvas = Canvas.through(domain.mesh, np.full(3, 0.3))

    def traced(dim, marker):
        entities = locate_entities(domain.mesh, dim, marker)
        tags = meshtags(domain.mesh, dim, entities, 1)
        kind, lines = comm.bcast(trace(Tagged(1, tags), domain.mesh, (), canvas))
        return kind, round(length(lines), 9) or len(lines)

    assert traced(3, lambda x: x[0] < 0.6) == ("region", 3)
    assert traced(2, lambda x: x[2] == 1) == ("surface", 4)
    assert traced(2, lambda x: x[0] == 0.5) == ("surface", 1 + 2)
    assert traced(1, lambda x: (x[0] == 0) & (x[2] == 0)) == ("curve", 1)
    assert traced(0, lambda x: x[2] == 0) == ("points", 9)
