"""Asking for an accuracy: what is delivered, what follows the mesh, and where it stops."""

import json
import re
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities, meshtags

import wgocp
from support import known
from support.every_datum import PROBES, ghostless, interpolant
from support.problems import wide_contact
from support.tuned import tuning
from wgocp import (
    AccuracyWarning,
    ControlProblem,
    InputError,
    StateAdjoint,
    Tagged,
    Tracking,
    WeakGalerkin,
)
from wgocp.adaptivity.loop import Adaptivity
from wgocp.cli.report import report
from wgocp.methods.automatic import Automatic
from wgocp.optimize.options import SolverOptions
from wgocp.plotting.picture import compose

ASKED = {
    "paper": 3e-2,
    "point in 3D": 0.15,
    "plate": 3e-2,
    "jump": 1e-3,
    "disc": 3e-3,
    "patch": 5e-3,
}
EXAMPLES = Path(wgocp.__file__).parent / "examples"


def assert_delivered(solution, given, accuracy):
    true, estimated = known.true_errors(solution, given), solution.estimated_error
    print(
        f"{accuracy:g} asked for, {true['control']:.1e} delivered with {solution.unknowns} unknowns"
    )
    assert solution.accuracy_reached and solution.converged and len(solution.levels) > 1
    assert max(estimated["state"], estimated["control"]) <= accuracy
    # The result is the second solve, which on a smooth solution gains far more than it claims.
    assert accuracy / 20 < max(true["state"], true["control"]) < 1.5 * accuracy


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("case", known.CASES)
def test_the_accuracy_is_delivered(case):
    given, accuracy = known.CASES[case](8), ASKED.get(case, 1e-2)
    assert_delivered(wgocp.solve(given.problem, accuracy=accuracy), given, accuracy)


@pytest.mark.parametrize(
    ("options", "method", "degree"),
    [
        ({"method": WeakGalerkin()}, "weak-galerkin", 4),
        (
            {"method": WeakGalerkin(degree=3), "preconditioner": "two-level-schwarz"},
            "weak-galerkin",
            3,
        ),
        ({"method": StateAdjoint(degree=2)}, "state-adjoint", 2),
        ({"degree": 4}, "state-adjoint", 4),
        ({"optimizer": "gpcg", "degree": 3}, "weak-galerkin", 3),
    ],
)
def test_a_named_method_and_degree_are_kept(options, method, degree):
    given, accuracy = known.plateau(8), 0.1 if degree == 2 else 0.03
    solution = wgocp.solve(given.problem, accuracy=accuracy, **options)
    assert (solution.method, solution.degree) == (method, degree)
    assert_delivered(solution, given, accuracy)


@pytest.mark.parallel
def test_the_levels_are_the_same_on_any_ranks_and_are_shown(comm, capsys):
    alone = wgocp.solve(wide_contact(known.grid(8, comm=MPI.COMM_SELF)), accuracy=1e-2)
    solution = wgocp.solve(wide_contact(known.grid(8)), accuracy=1e-2, progress=True)
    unknowns = [level.unknowns for level in solution.levels]
    assert (
        unknowns == [level.unknowns for level in alone.levels] and unknowns[-1] == solution.unknowns
    )
    assert solution.cost == pytest.approx(alone.cost, rel=1e-9)
    assert solution.cost == pytest.approx(0.1726887, rel=solution.estimated_error["cost"])
    assert solution.outer_iterations <= 7  # A cold start takes twice as many.
    shown = re.findall(
        r"Level \d: ([\d,]+) unknowns, estimated error: state \S+ control", capsys.readouterr().err
    )
    assert shown == [f"{count:,}" for count in unknowns] * (comm.rank == 0)

    applied = wgocp.simulate(solution.problem, solution.controls)
    assert applied.evaluate(PROBES) == pytest.approx(solution.evaluate(PROBES), abs=1e-5)
    assert applied.overshoot < 1e-3


@pytest.mark.parametrize("dim", [2, 3])
def test_any_mesh_will_do(dim):
    given = known.smooth(1, dim)
    solution = wgocp.solve(given.problem, accuracy=2e-3 if dim == 2 else 1e-2)
    assert known.true_errors(solution, given)["control"] < 1.5 * solution.accuracy


def test_a_point_that_presses_on_a_bound_gets_a_vertex(comm):
    """The state there is bound to the cap, so the cost is at least that of a miss by ½."""
    solution, alone = (
        wgocp.solve(known.point_example.problem(known.grid(8, comm=c), cap=0.5), accuracy=1e-2)
        for c in (comm, MPI.COMM_SELF)
    )
    vertices, point = solution.problem.mesh.mesh.geometry.x[:, :2], known.point_example.POINT[:2]
    assert comm.allreduce((vertices == point).all(axis=1).any(), MPI.LOR)
    assert solution.evaluate(point) == pytest.approx(0.5, abs=1e-6) and solution.cost > 0.125
    assert solution.unknowns == alone.unknowns and solution.cost == pytest.approx(alone.cost)


def test_a_mesh_that_is_fine_already_goes_to_weak_galerkin():
    def refined(accuracy):
        options = SolverOptions(tuning=tuning(thresholds={"fine_cells_in_2d": 1000}))
        adaptivity = Adaptivity(Automatic(), options, accuracy, 2_000_000, show=False)
        return adaptivity.solve(known.smooth(32).problem, None)

    outcome, levels, _ = refined(0.05)
    degree = outcome.model.spaces.degree
    assert (outcome.result.method, degree, len(levels)) == ("weak-galerkin", 3, 2)
    assert [level.unknowns for level in refined(0.01).levels] == [65**2, 97**2, 129**2]


def test_data_in_every_form_follow_the_mesh():
    """All is piecewise linear on the first mesh, so that callables state the very same problem."""
    mesh = ghostless(4)
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    mesh.topology.create_connectivity(1, 2)
    left = meshtags(mesh, 2, locate_entities(mesh, 2, lambda x: x[0] <= 0.5), 1)
    seam = meshtags(mesh, 1, locate_entities(mesh, 1, lambda x: x[0] == 0.75), 2)
    floor = meshtags(mesh, 1, locate_entities(mesh, 1, lambda x: x[1] == 0), 3)
    ramp, kappa = (
        interpolant(mesh, lambda x: 1 + x[1]),
        fem.Function(fem.functionspace(mesh, ("DG", 0))),
    )
    kappa.interpolate(lambda x: 1 + 2.0 * (x[0] < 0.5))
    dx = ufl.Measure("dx", mesh, subdomain_data=left)
    in_ufl = ControlProblem(
        mesh,
        beta=fem.Constant(mesh, 1e-3),
        tracking=[Tracking(Tagged(1, left), ramp), Tracking(Tagged(2, seam), x[1] * ramp)],
        bounds=wgocp.Bounds(upper=ramp / 2),
        equation=wgocp.Equation(lambda y: kappa * ufl.grad(y), source=x[0]),
        boundary=wgocp.Neumann(Tagged(3, floor), n[1] * x[0]),
        extra_cost=lambda y, u: ramp * y**2 * dx(1),
    )
    half = wgocp.Polygon([[0, 0], [0.5, 0], [0.5, 1], [0, 1]])
    plain = ControlProblem(
        known.grid(4),
        beta=1e-3,
        tracking=[
            Tracking(half, lambda x: 1 + x[1]),
            Tracking(wgocp.Polyline([[0.75, 0], [0.75, 1]]), lambda x: x[1] * (1 + x[1])),
            Tracking(half, 0, lambda x: 2 + 2 * x[1]),
        ],
        bounds=wgocp.Bounds(upper=lambda x: (1 + x[1]) / 2),
        equation=wgocp.ConvectionDiffusion(lambda x: 1 + 2.0 * (x[0] < 0.5), source=lambda x: x[0]),
        boundary=wgocp.Neumann(lambda x: x[1] == 0, lambda x: -x[0]),
    )
    solution, expected = (wgocp.solve(problem, accuracy=1e-2) for problem in (in_ufl, plain))
    assert len(solution.levels) > 1 and solution.cost == pytest.approx(expected.cost, rel=1e-8)
    assert solution.evaluate(PROBES) == pytest.approx(expected.evaluate(PROBES), abs=1e-6)


def test_a_condition_on_a_curve_holds_on_the_pieces_of_its_chords():
    """The new vertices on the sides of this polygon miss the circle of its corners."""
    angles = np.linspace(0, 2 * np.pi, 8, endpoint=False)
    mesh = wgocp.polygon(np.column_stack([np.cos(angles), np.sin(angles)]), 0.8)

    def cost(part):
        problem = ControlProblem(
            mesh,
            beta=1e-2,
            tracking=Tracking(wgocp.Points([0.2, 0.1]), 1),
            boundary=wgocp.Robin(part, 1),
        )
        return wgocp.solve(problem, accuracy=1e-2).cost

    assert cost(lambda x: np.isclose(np.hypot(x[0], x[1]), 1)) == pytest.approx(
        cost("all"), rel=1e-9
    )


def test_at_max_unknowns_the_best_result_is_marked_as_short(folder, comm):
    with pytest.warns(AccuracyWarning, match="short of the accuracy 0.001.* max_unknowns is 2,500"):
        solution = wgocp.solve(wide_contact(known.grid(8)), accuracy=1e-3, max_unknowns=2500)
    assert (
        solution.converged
        and solution.accuracy_reached is False
        and 1800 < solution.unknowns <= 2500
    )
    summary = wgocp.save(solution, folder)
    assert summary["accuracy_reached"] is False and "short of" in summary["warnings"][-1]
    assert re.search(
        r"Estimated error +state [\d.]+%, control [\d.]+%.*\nAccuracy +0.001, NOT REACHED",
        report(summary, {}, folder),
    )
    shown = compose(solution).refinement
    assert (
        shown.unknowns == [level["unknowns"] for level in summary["levels"]]
        and not shown.is_reached
    )
    if comm.rank == 0:
        cells = solution.problem.mesh.mesh.topology.index_map(2).size_global
        assert len(np.unique(shown.cells)) == cells


@pytest.mark.parallel
def test_it_stops_before_the_memory_runs_out(monkeypatch):
    monkeypatch.setattr("wgocp.adaptivity.choice.job_memory", lambda comm: 2.5e8 * comm.size + 3e7)
    with pytest.warns(AccuracyWarning, match="more would not fit in memory"):
        solution = wgocp.solve(wide_contact(known.grid(8)), accuracy=1e-4)
    assert not solution.accuracy_reached and 625 < solution.unknowns < 5000


def test_a_fault_on_a_finer_mesh_loses_nothing():
    calls = []

    def target(x):
        calls.append(x.shape[1])
        return np.sin(2 * np.pi * x[0] * x[1]) if len(calls) <= on_first else np.nan * x[0]

    problem, on_first = wide_contact(known.grid(8), tracking=Tracking("all", target)), np.inf
    wgocp.Solver(problem, method=StateAdjoint(degree=3))
    on_first = 2 * len(calls)
    with pytest.warns(AccuracyWarning, match="next solve gave an error. The target .* is NaN"):
        assert wgocp.solve(problem, accuracy=1e-2).unknowns == 625


def test_a_control_of_zero_ends_the_search():
    """The source alone gives the target."""
    problem = replace(
        known.smooth(8).problem,
        tracking=Tracking("all", known.bump),
        equation=wgocp.ConvectionDiffusion(source=lambda x: 2 * np.pi**2 * known.bump(x)),
    )
    with pytest.warns(AccuracyWarning, match="cannot be told from zero"):
        assert wgocp.solve(problem, accuracy=1e-2).unknowns < 3000


@pytest.mark.serial
def test_a_control_that_costs_nothing_switches_ever_more_sharply():
    problem = wide_contact(
        known.grid(8), beta=0, bounds=wgocp.Bounds(), control_bounds=wgocp.Bounds(-5, 8)
    )
    errors = [
        level.estimated_error["control"] for level in wgocp.solve(problem, accuracy=0.07).levels
    ]
    assert len(errors) > 1 and errors == sorted(errors, reverse=True)


def test_a_solver_refines_anew_for_each_beta():
    solver = wgocp.Solver(known.smooth(4).problem, accuracy=1e-3)
    first = solver.solve()
    other = solver.solve(1e-2, start=first.state)
    amplitude = (1 + 1e-3 * 4 * np.pi**4) / (1 + 1e-2 * 4 * np.pi**4)
    assert other.problem.beta == 1e-2 and other.evaluate([0.5, 0.5]) == pytest.approx(
        amplitude, rel=1e-3
    )


@pytest.mark.serial
def test_a_file_asks_for_it_with_its_groups_and_materials(write, folder):
    text = (EXAMPLES / "bracket" / "bracket.toml").read_text().replace("refinements = 2", "")
    for name in ("bracket.msh", "thermocouples.csv"):
        text = text.replace(f'"{name}"', json.dumps(str(EXAMPLES / "bracket" / name)))
    file = wgocp.read_problem(
        write("p.toml", text.replace("[solver]", "[solver]\naccuracy = 0.05\nmax_unknowns = 1e5"))
    )
    assert file.options == {"accuracy": 0.05, "max_unknowns": 100_000, "tolerance": "auto"}
    solution = wgocp.solve(file.problem, **file.options)
    assert solution.accuracy_reached and len(solution.levels) > 1
    assert [str(g) for g in solution.problem.mesh.groups] == [
        str(g) for g in file.problem.mesh.groups
    ]
    assert wgocp.save(solution, folder / "out", file.probes)["accuracy"] == 0.05


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("accuracy = 5", r"solver.accuracy: .* such as 0.01 for 1%, not 5"),
        ("accuracy = 0", "solver.accuracy: accuracy must be a positive"),
        ("max_unknowns = 1.5", "solver.max_unknowns: Expected a whole number"),
        ('method = "weak-galerkin"\ndegree = 1', "solver.degree: .* 2 or 3 or 4, not 1"),
    ],
)
def test_bad_requests_are_refused(write, line, message):
    text = f"beta = 1\nmesh = {{ rectangle = [[0, 0], [1, 1]], cells = [2, 2] }}\n[solver]\n{line}"
    with pytest.raises(InputError, match=message):
        wgocp.read_problem(write("p.toml", text))
