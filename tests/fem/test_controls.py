"""Named controls against closed forms, published costs, another code, and each other's solvers."""

from dataclasses import replace
from itertools import pairwise

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import wgocp
from support import actuated
from support.grids import cube, floor, left, right, square
from support.problems import extremes
from support.reference import assert_converges, difference, error, gather
from support.tuned import ALWAYS_LARGE, NEVER_FEW, NEVER_REDUCED, tuned
from support.warned import coarse_mesh
from wgocp import Bounds, Control, ControlProblem, Disc, Neumann, Polygon, Robin, Tracking

PATCH = Polygon([[1 / 8, 1 / 4], [3 / 8, 1 / 4], [3 / 8, 3 / 4], [1 / 8, 3 / 4]])
POINTS = np.random.default_rng(0).uniform(size=(20, 2))


def manufactured(kind, uniform, dim, n):
    """A problem for −Δy + y with a known state and control, whose walls are otherwise insulated.

    The control's target is chosen to make it optimal. A second control, which is held at −1, takes
    away what a source or a flux adds. Fields of those kinds reach both their bounds.
    """
    beta, waves = 0.1, dim * np.pi**2

    def across(x):
        return np.cos(np.pi * x[0]) * np.cos(np.pi * x[2])

    def wave(x):
        return across(x) * np.cos(np.pi * x[1])

    def state(x):
        return 2 + wave(x)

    def free(x):
        return 2 + across(x) if kind == "dirichlet" else 3 * np.sin(2 * x[0] + x[1])

    limits = (None, None) if uniform or kind == "dirichlet" else (1.0, 2.7)

    def control(x):
        return np.clip(free(x), *limits) if limits[0] else free(x)

    def misfit(x):  # That of the adjoint: −Δp + p.
        if kind == "dirichlet":
            return (waves - 0.75 * np.pi**2 + 1) * beta * across(x) * np.sin(np.pi * x[1] / 2)
        return (waves + 1) * beta * wave(x)

    def target(x):  # u + p/β, or u − ∂ₙp/β.
        return free(x) + (np.pi / 2 * across(x) if kind == "dirichlet" else wave(x))

    where = {kind: floor if kind != "region" else Disc([0.45, 0.4], 0.31) if dim == 2 else "all"}
    shape = {"uniform": True, "profile": lambda x: free(x) / 2} if uniform else {}
    controls = [
        Control(**where, **shape, name="u", lower=limits[0], upper=limits[1], target=target)
    ]
    if kind != "dirichlet":
        controls.append(Control(**where, uniform=True, profile=control, lower=-1, upper=-1, beta=0))
    problem = ControlProblem(
        (square if dim == 2 else cube)(n),
        beta=beta,
        tracking=Tracking("all", lambda x: state(x) - misfit(x)),
        controls=controls,
        equation=wgocp.ConvectionDiffusion(reaction=1, source=lambda x: state(x) + waves * wave(x)),
        boundary=Neumann("all"),
    )
    return problem, state, control


def error_of_field(function, kind, exact):
    """The relative error at Gauss points of the cells well inside the disc, or of the floor."""
    corners, values = gather(function)
    on_floor = corners[..., 1] == 0
    chosen = on_floor.sum(axis=1) == corners.shape[2]
    if kind == "region":
        on_floor[:] = True
        chosen = (np.linalg.norm(corners[..., :2] - [0.45, 0.4], axis=2) < 0.31).all(axis=1)
        chosen |= corners.shape[2] == 3
    mix = (on_floor * [1.0, 3, 5, 7][: corners.shape[1]])[chosen]
    mix /= mix.sum(axis=1, keepdims=True)
    x = np.einsum("cv,cvd->dc", mix, corners[chosen])
    wanted = exact(np.pad(x, ((0, 3 - len(x)), (0, 0))))
    return np.linalg.norm((mix * values[chosen]).sum(axis=1) - wanted) / np.linalg.norm(wanted)


def padded(function):
    return lambda x: function(np.concatenate([x, 0 * x[:1]])[:3])


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize(("dim", "sizes"), [(2, (12, 24)), (3, (4, 8))])
@pytest.mark.parametrize("uniform", [False, True], ids=["field", "uniform"])
@pytest.mark.parametrize("kind", ["region", "flux", "dirichlet"])
@coarse_mesh
def test_rates(kind, uniform, dim, sizes):
    of_state, of_control = [], []
    for n in sizes:
        problem, state, control = manufactured(kind, uniform, dim, n)
        solution = wgocp.solve(problem)
        found = solution.controls["u"]
        of_state.append(error(solution.state, padded(state)))
        of_control.append(abs(found / 2 - 1) if uniform else error_of_field(found, kind, control))
    if uniform:
        assert_converges(of_state, 2.6, 3.3, 5e-4 if dim == 3 else 2e-5)
        assert_converges(of_control, 2.7, 5, 2e-6)
    else:
        assert_converges(of_state, 1.8, 3.3, 1e-3 if dim == 3 else 1e-4)
        order = 2 if kind == "dirichlet" else 1
        assert_converges(of_control, order - 0.3, order + 0.6, 0.06 if dim == 3 else 0.02)


def boundary_problem(mesh, beta=0.01, cap=3.5, lower=0, upper=10):
    return ControlProblem(
        mesh,
        beta=beta,
        tracking=Tracking("all", lambda x: 3 + 5 * x[0] * (x[0] - 1) * x[1] * (x[1] - 1)),
        bounds=Bounds(upper=cap),
        equation=wgocp.Equation(source=20),
        controls=Control(dirichlet="all", lower=lower, upper=upper),
    )


@pytest.mark.parametrize(
    ("data", "cost"), [((), 0.20506), ((0,), 0.10423), ((0, 3.2, 1.6, 2.3), 0.26265)]
)
def test_maurer_and_mittelmanns_boundary_problems_1_2_and_4(data, cost):
    solution = wgocp.solve(boundary_problem(square(32), *data))
    assert solution.cost == pytest.approx(cost, rel=4e-4)
    assert solution.active == 1 and solution.method == "state-adjoint"


def test_a_source_everywhere_may_cost_nothing_between_bounds():
    """No control within these bounds reaches the target, so it is at the upper one all over."""
    data = {"tracking": Tracking("all", 1), "control_bounds": Bounds(0, 2)}
    free = wgocp.solve(ControlProblem(square(8), beta=0, **data))
    assert extremes(free.control) == (2, 2) and free.costs["control"] == 0
    assert free.evaluate([0.5, 0.5]) == pytest.approx(2 * 0.073671, rel=1e-3)
    later = wgocp.Solver(ControlProblem(square(8), beta=1, **data)).solve(beta=0)
    assert later.cost == pytest.approx(free.cost, rel=1e-9)


def heater(mesh, **changes):
    data = {"tracking": Tracking("all", 1), "bounds": Bounds(upper=1.5)}
    data["controls"] = Control(region=PATCH, name="foil", lower=0, upper=400)
    return ControlProblem(mesh, beta=1e-6, **data | changes)


@pytest.mark.serial
def test_a_heater_on_a_patch_is_a_source_that_is_held_at_zero_elsewhere():
    def top(x):
        return 400.0 * ((abs(x[0] - 0.25) < 1 / 8) & (abs(x[1] - 0.5) < 0.25))

    named = wgocp.solve(heater(square(32)))
    held = heater(square(32), controls=(), control_bounds=Bounds(0, top))
    expected = wgocp.solve(held, method=wgocp.StateAdjoint())
    assert named.cost == pytest.approx(expected.cost, rel=1e-9) == pytest.approx(0.2202, abs=1e-4)
    assert named.linear_iterations == 0  # It was solved for in the controls alone.
    for name in ("state", "control", "adjoint", "multiplier"):
        assert difference(getattr(named, name), getattr(expected, name)) < 1e-6, name
    assert difference(named.controls["foil"], named.control) < 1e-12


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("seeds", [range(1, 5), range(10, 14), (400, 406, 417)], ids=str)
def test_random_mixes_against_clarabel(seeds, each_solver):
    for seed in seeds:
        case = actuated.draw(seed, *((2, 8) if seed < 400 else (3, 4)))
        solution = each_solver(problem := actuated.problem(case))
        assert solution.cost == pytest.approx(actuated.least_cost(case), rel=1e-7), seed
        applied = wgocp.simulate(problem, solution.controls)
        assert difference(applied.state, solution.state) < 1e-7
        assert applied.costs == pytest.approx(
            {k: solution.costs[k] for k in applied.costs}, rel=1e-6
        )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [39, 54, 115])
def test_multigrid_does_not_pass_a_wrong_result_for_beta_zero(seed):
    """On these, its own residual falls below the tolerance far from the solution."""
    solve = tuned(thresholds=NEVER_FEW["thresholds"] | ALWAYS_LARGE)
    case = actuated.draw(seed)
    solution = solve(actuated.problem(case), max_iterations=70)
    assert solution.cost == pytest.approx(actuated.least_cost(case), rel=1e-7)


def mix(mesh, length=1.0, kelvin=1.0, power=1.0, offset=0.0):
    """One of each kind, with lengths, temperatures and the diffusion in other units."""
    flux, source = power * kelvin / length, power * kelvin / length**2
    return ControlProblem(
        mesh,
        tracking=Tracking("all", offset + kelvin, weight=(kelvin * length) ** -2),
        bounds=Bounds(upper=offset + 1.05 * kelvin),
        equation=wgocp.ConvectionDiffusion(power),
        boundary=Robin("all", 5 * power / length, offset + 0.2 * kelvin),
        controls=[
            Control(
                region=Disc(length * np.array([0.3, 0.6]), length * 0.2),
                **{"name": "foil", "lower": 0, "upper": 30 * source, "budget": power * kelvin},
                beta=1e-4 / (source * length) ** 2,
            ),
            Control(
                flux=lambda x: floor(x / length),
                **{"name": "wall", "lower": 0, "upper": 5 * flux, "beta": 1e-4 / flux**2 / length},
            ),
            Control(
                dirichlet=lambda x: right(x / length),
                **{"name": "inlet", "target": offset, "beta": 1e-4 / kelvin**2 / length},
            ),
            Control(
                region=Disc(length * np.array([0.7, 0.7]), length * 0.1),
                **{"name": "rod", "uniform": True, "lower": 0, "upper": 40 * source, "beta": 0},
            ),
        ],
    )


@pytest.fixture(scope="module")
def mix_alone():
    return wgocp.solve(mix(square(12, MPI.COMM_SELF)))


@pytest.mark.parallel
@pytest.mark.parametrize(
    "units", [(1, 1, 1, 0), (1e-3, 100, 400, 293), (1e4, 1e-6, 1e-9, 0)], ids=str
)
def test_the_same_in_any_units_and_on_any_ranks(units, each_solver, mix_alone):
    length, kelvin, power, offset = units
    solution = each_solver(mix(wgocp.rectangle([[0, 0], [length, length]], [12, 12]), *units))
    assert solution.cost == pytest.approx(mix_alone.cost, rel=1e-7)
    state = (solution.evaluate(length * POINTS) - offset) / kelvin
    assert state == pytest.approx(mix_alone.evaluate(POINTS), abs=1e-6)
    rod = solution.controls["rod"] * length**2 / power / kelvin
    assert rod == pytest.approx(mix_alone.controls["rod"], rel=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize("wall", ["flux", "dirichlet"])
@coarse_mesh
def test_multigrid_takes_walls_numbers_and_budgets(wall):
    controls = [
        Control(**{wall: left}, lower=0, upper=12, budget=4 if wall == "flux" else 1.3),
        Control(flux=right, uniform=True, name="number"),
    ]
    data = {"tracking": Tracking("all", 1), "bounds": Bounds(upper=1.4), "controls": controls}
    problem = ControlProblem(cube(4), beta=1e-3, boundary=Robin("all", 2), **data)
    expected = wgocp.solve(problem)
    iterated = wgocp.solve(problem, preconditioner="multigrid")
    coupled = tuned(**NEVER_REDUCED)(problem, preconditioner="multigrid")
    assert coupled.route == (("state-adjoint", "interior-point", "multigrid"),)
    for solution in (iterated, coupled):
        assert difference(solution.state, expected.state) < 1e-6
    assert 0 < coupled.linear_iterations < 15 * coupled.outer_iterations


def test_multigrid_takes_a_cap_far_from_the_control():
    data = {"tracking": Tracking("all", 1), "boundary": Robin("all", 2)}
    cap = Bounds(upper=lambda x: np.where(x[0] > 0.49, 0.4, np.inf))
    problem = ControlProblem(cube(6), beta=1e-3, bounds=cap, controls=Control(flux=left), **data)
    expected = wgocp.solve(problem)
    solution = tuned(**NEVER_REDUCED)(problem, preconditioner="multigrid")
    assert expected.active and difference(solution.state, expected.state) < 1e-6
    assert solution.linear_iterations < 20 * solution.outer_iterations


def test_a_budget_on_an_insulated_rod(each_solver):
    """With −Δy + y = u all over, y = u, and the optimum is 1/(1 + β) unless the budget is less."""
    for budget, uniform, level in [(3, False, 0.8), (1, False, 0.5), (1, True, 0.5)]:
        problem = ControlProblem(
            wgocp.rectangle([[0, 0], [2, 1]], [4, 2]),
            beta=0.25,
            tracking=Tracking("all", 1),
            equation=wgocp.ConvectionDiffusion(reaction=1),
            boundary=Neumann("all"),
            controls=Control(region="all", budget=budget, uniform=uniform),
        )
        assert extremes(each_solver(problem).control) == pytest.approx((level, level), rel=1e-7)


def test_fluxes_alone_balance_an_insulated_body():
    """The source 2 leaves by both ends, and tracking sets the level: y = x(1 − x) + c."""
    problem = ControlProblem(
        square(4),
        beta=1e-2,
        tracking=Tracking("all", 5),
        equation=wgocp.Equation(source=2),
        boundary=Neumann("all"),
        controls=[Control(flux=end, uniform=True) for end in (left, right)],
    )
    solution = wgocp.solve(problem)
    assert list(solution.controls.values()) == pytest.approx([-1, -1], rel=1e-7)
    assert solution.evaluate([0.5, 0.3]) == pytest.approx(5 + 1 / 4 - 1 / 6, rel=1e-7)


def test_heaters_that_the_cost_cannot_tell_apart(each_solver):
    """Three heaters can meet one sensor in many ways, and one that is given twice in more."""
    discs = [Disc([x, 0.5], 0.1) for x in (0.25, 0.75, 0.75)]
    controls = [Control(region=disc, uniform=True, lower=0, upper=300) for disc in discs]
    sensor = Tracking(wgocp.Points([0.5, 0.4]), 0.5)
    solution = each_solver(ControlProblem(square(8), beta=0, tracking=sensor, controls=controls))
    assert solution.evaluate([0.5, 0.4]) == pytest.approx(0.5, rel=1e-7)


def test_a_linear_cost_finds_the_least_power_that_keeps_a_floor(each_solver):
    """By symmetry and the maximum principle, u = 8 gives y = 4x(1 − x), and no less will do."""
    problem = ControlProblem(
        square(4),
        beta=0,
        bounds=Bounds(lower=lambda x: np.where(abs(x[0] - 0.5) < 1e-9, 1.0, -np.inf)),
        boundary=Neumann(lambda x: x[1] % 1 == 0),
        controls=Control(region="all", uniform=True, lower=0, upper=100, name="u"),
        extra_cost=lambda y, u: u["u"] * ufl.dx,
    )
    assert each_solver(problem).controls["u"] == pytest.approx(8, rel=1e-7)


@coarse_mesh
def test_a_bound_that_stands_for_infinity_does_not_freeze_the_others():
    """Under a linear cost, the second heater earns its keep and the first does not."""
    controls = [
        Control(region="all", uniform=True, lower=0, upper=upper, name=name)
        for name, upper in (("dear", 1e30), ("earning", 3))
    ]
    problem = ControlProblem(
        square(2),
        beta=0,
        controls=controls,
        extra_cost=lambda y, u: (u["dear"] - u["earning"]) * ufl.dx,
    )
    assert wgocp.solve(problem).controls == {"dear": 0, "earning": 3}


def test_an_extra_cost_sees_each_control(each_solver):
    """Each control's own cost, stated again as an extra one, is the same as twice its β."""
    mesh = square(8)
    x = ufl.SpatialCoordinate(mesh.mesh)
    on_floor, on_right = (ufl.conditional(c, 1, 0) for c in (x[1] < 1e-9, x[0] > 1 - 1e-9))

    def problem(beta, extra_cost=None):
        controls = [
            Control(region=PATCH, name="foil", lower=0),
            Control(flux=floor, name="wall", budget=0.5),
            Control(dirichlet=right, name="inlet"),
            Control(region="all", name="all", uniform=True),
        ]
        data = {"controls": controls, "boundary": Robin("all", 3), "extra_cost": extra_cost}
        return replace(heater(mesh, bounds=Bounds(upper=0.7), **data), beta=beta)

    def again(y, u):
        inside = (u["foil"] ** 2 + u["all"] ** 2) * ufl.dx
        return (
            5e-3 * inside + 5e-3 * (on_floor * u["wall"] ** 2 + on_right * y * u["inlet"]) * ufl.ds
        )

    extra, doubled = each_solver(problem(1e-2, again)), each_solver(problem(2e-2))
    assert extra.costs["extra"] == pytest.approx(extra.costs["control"], rel=1e-9)
    assert difference(extra.state, doubled.state) < 1e-6


def test_another_beta_reaches_the_controls_that_have_none_of_their_own():
    def problem(beta):
        controls = [Control(region=PATCH), Control(region=Disc([0.7, 0.5], 0.2), beta=1e-3)]
        return replace(heater(square(8), controls=controls), beta=beta)

    assembled = wgocp.Solver(problem(1.0))
    costs = [assembled.solve(beta).cost for beta in (1e-2, 1e-4)]
    assert costs == pytest.approx([wgocp.solve(problem(beta)).cost for beta in (1e-2, 1e-4)])
    varying = wgocp.solve(problem(lambda x: 1e-4 + 0 * x[0]))
    assert varying.cost == pytest.approx(costs[1], rel=1e-9)


@pytest.mark.parametrize("n", [1, 2])
def test_tiny_meshes(n, each_solver):
    """The state y = u is constant, so the optimum is 1/(1 + 4β)."""
    problem = ControlProblem(
        square(n),
        beta=0.25,
        tracking=Tracking("all", 1),
        controls=Control(dirichlet="all", uniform=True),
    )
    assert each_solver(problem).controls == pytest.approx({"control 1": 0.5}, rel=1e-8)


@pytest.mark.serial
def test_a_heated_rim_on_a_curved_mesh():
    """On the unit disc with −Δy = 0, a uniform flux u against a transfer α gives y = u/α."""
    errors = []
    for size in (0.2, 0.1):
        problem = ControlProblem(
            wgocp.disc([0, 0], 1, size),
            beta=0.1,
            tracking=Tracking("all", 1),
            boundary=Robin("all", 2),
            controls=Control(flux="all"),
        )
        errors.append(abs(wgocp.solve(problem).evaluate([0, 0])[0] * (1 + 2 * 0.1 * 2**2) - 1))
    assert all(3.3 < coarse / fine < 4.7 for coarse, fine in pairwise(errors)) and errors[1] < 1e-3
