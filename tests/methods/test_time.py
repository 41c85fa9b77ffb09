"""Problems in time: another solver, manufactured solutions, the steady limit, nonlinear cases."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sparse
import ufl
from dolfinx import fem

import wgocp
from support import all_at_once
from support.conforming import dirichlet_nodes, matrix, vector
from support.grids import cube, cut, floor, left, right, square, two_materials
from support.problems import extremes
from support.reference import assert_converges, difference, gather
from support.tuned import tuned
from support.warned import (
    allowing,
    coarse_mesh,
    long_steps,
    overshoot,
    thin_layers,
)
from wgocp import (
    Bounds,
    Clock,
    Control,
    ControlProblem,
    ConvectionDiffusion,
    Dirichlet,
    Neumann,
    Robin,
    State,
    Time,
    Tracking,
)
from wgocp.methods.transient.memory import Allowance

PATCH = wgocp.Polygon([[0.25, 0.25], [0.5, 0.25], [0.5, 0.75], [0.25, 0.75]])
POINTS = np.random.default_rng(0).uniform(size=(20, 3))


def heated(mesh, steps=8, **changes):
    data = {"beta": 1e-4, "tracking": Tracking("all", 1), "bounds": Bounds(upper=0.8)}
    return ControlProblem(mesh, **{**data, "time": Time(0.4, steps), **changes})


def assert_is_the_state_of_its_controls(solution, tolerance=1e-7):
    again = wgocp.simulate(solution.problem, solution.controls, degree=solution.degree)
    assert max(map(difference, again.states[1:], solution.states[1:])) < tolerance
    assert again.cost == pytest.approx(solution.cost, rel=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["field", "uniform", "uniform, varying"])
def test_against_one_programme_of_all_steps(kind):
    """A source, a flux with a budget and a Dirichlet value. Even the matrices may vary."""
    varies, end, steps = kind != "uniform", 0.5, 4

    def data(mesh, t, s):
        """The data in UFL, where s is the time of those that bear on the matrices."""
        x = ufl.SpatialCoordinate(mesh)
        return {
            **{"capacity": 1 + s * x[0], "diffusion": 1 + s, "convection": [s + 0.5, x[0]]},
            **{
                "source": 3 * t * x[1],
                "transfer": 2 - s,
                "ambient": t - 0.5,
                "value": 0.2 * t * x[1],
            },
            **{
                "target": 1 + t * x[0],
                "weight": 1 + s,
                "cap": 0.45 + 0.3 * t,
                "beta": 1e-3 * (1 + s),
            },
            **{"profile": 1 + s * x[1], "most": 20 - 10 * t if kind == "field" else 16},
        }

    def top(x):
        return x[1] > 1 - 1e-9

    domain = square(4)
    d = data(domain.mesh, t := Clock(domain), t * varies)
    shape = {} if kind == "field" else {"uniform": True, "profile": d["profile"]}
    problem = ControlProblem(
        domain,
        beta=d["beta"] if varies else 1e-3,
        time=Time(end, steps, lambda x: 0.3 * x[0] * (1 - x[0])),
        equation=ConvectionDiffusion(
            d["diffusion"], d["convection"], 0, d["source"], d["capacity"]
        ),
        boundary=[
            Robin(top, d["transfer"], d["ambient"]),
            Neumann(floor),
            Dirichlet(right, d["value"]),
        ],
        tracking=[
            Tracking("all", d["target"], d["weight"]),
            Tracking("all", 0, 0.05, at=[0, 0.25]),
        ],
        bounds=Bounds(-1, d["cap"]),
        controls=[
            Control(region=PATCH, lower=0, upper=d["most"], name="source", **shape),
            Control(flux=floor, uniform=True, lower=-5, upper=5, budget=0.3, name="flux"),
            Control(dirichlet=left, uniform=True, lower=-1, upper=1, name="value"),
        ],
    )
    solution = tuned(thresholds={"few_in_time": 3})(problem)

    mesh = square(4, MPI.COMM_SELF).mesh
    space, cells = (fem.functionspace(mesh, element) for element in [("P", 2), ("DG", 0)])
    y, v, u, q = (
        make(each) for each in (space, cells) for make in (ufl.TrialFunction, ufl.TestFunction)
    )
    e, x, dx = (
        data(mesh, now := fem.Constant(mesh, 0.0), now * varies),
        ufl.SpatialCoordinate(mesh),
        ufl.dx(mesh),
    )
    on_top, on_floor = (ufl.conditional(where(x), 1, 0) for where in (top, floor))
    nodes, centres = (each.tabulate_dof_coordinates().T for each in (space, cells))
    inside = (abs(centres[0] - 0.375) < 0.125) & (abs(centres[1] - 0.5) < 0.25)
    fixed = dirichlet_nodes(space, lambda x: left(x) | right(x))
    fixed = fixed[left(nodes[:, fixed]) | right(nodes[:, fixed])]

    def equation(time):
        now.value = time
        inner = e["diffusion"] * ufl.dot(ufl.grad(y), ufl.grad(v))
        inner += ufl.dot(ufl.as_vector(e["convection"]), ufl.grad(y)) * v
        stiffness = matrix(inner * dx + on_top * e["transfer"] * y * v * ufl.ds)
        load = vector(e["source"] * v * dx + on_top * e["transfer"] * e["ambient"] * v * ufl.ds)
        return (
            matrix(e["capacity"] * y * v * dx),
            stiffness,
            load,
            fixed,
            0.2 * time * nodes[1] * right(nodes),
        )

    def controls(time):
        now.value = time
        profile = 1 if kind == "field" else e["profile"]
        square = profile**2 + (kind != "field") * varies * (x[1] * end / steps) ** 2 / 12
        pick = (
            sparse.eye_array(32, format="csc")[:, inside]
            if kind == "field"
            else 1.0 * inside[:, None]
        )
        acting = [
            sparse.csr_array(matrix(profile * u * v * dx) @ pick),
            vector(on_floor * v * ufl.ds)[:, None],
        ]
        acting = sparse.hstack([*acting, np.zeros((len(nodes[0]), 1))], format="csr")
        price = sparse.block_diag(
            [pick.T @ matrix(square * u * q * dx) @ pick, sparse.eye_array(2)]
        )
        count = acting.shape[1]
        limits = np.array(
            [[0, 20 - 10 * time if kind == "field" else 16]] * (count - 2) + [[-5, 5], [-1, 1]]
        )
        lifting = sparse.csr_array(np.outer(left(nodes), np.eye(count)[-1]))
        sums = sparse.csr_array(np.eye(count)[[-2]])
        return acting, lifting, 1e-3 * (1 + time * varies) * price, limits.T, sums, [0.3]

    def tracking(time):
        now.value = time
        weight = e["weight"] * fem.Constant(mesh, 1.0)
        value = fem.assemble_scalar(fem.form(weight * e["target"] ** 2 / 2 * dx))
        return matrix(weight * y * v * dx), -vector(weight * e["target"] * v * dx), value

    instants = dict.fromkeys((0, 2), (0.05 * matrix(y * v * dx), 0 * nodes[0], 0))
    initial = 0.3 * nodes[0] * (1 - nodes[0])
    cost, states, settings = all_at_once.solve(
        end,
        steps,
        initial,
        equation,
        controls,
        tracking,
        instants,
        lambda time: (-1, 0.45 + 0.3 * time),
    )
    assert solution.cost == pytest.approx(cost, rel=1e-7)
    assert solution.evaluate(nodes[:2].T) == pytest.approx(states[-1], abs=1e-4)
    assert solution.controls["flux"] == pytest.approx(settings[:, -2], abs=1e-3)
    assert solution.controls["value"] == pytest.approx(settings[:, -1], abs=1e-4)
    assert solution.active > 0 and solution.controls["flux"].max() == pytest.approx(0.3, abs=1e-5)
    assert (solution.route[-1].optimizer == "interior-point") == varies  # A profile that moves.
    assert_is_the_state_of_its_controls(solution)


def manufactured(domain, steps, in_space, nonlinear=False):
    """A problem whose cap holds in a disc, with its clock and its exact state and control.

    To show the order in space, the control is constant in time, the state is linear, and the steps
    are short. To show that in time, the mesh holds the state and the adjoint exactly.
    """
    x, t, beta = ufl.SpatialCoordinate(domain.mesh), Clock(domain), 1e-2
    if in_space:
        shape, rim = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]), []
        y, u, end = (1 + 10 * t) * shape, 20 * shape, 0.05
        outside = (x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 - 0.3**2
    else:
        shape, rim = x[0] * (1 - x[0]), [Neumann("all"), Dirichlet(left), Dirichlet(right)]
        y, u, end = 4 * ufl.sin(2 * t) * shape, 20 * ufl.cos(2 * t) * shape, 1
        outside = (t - 0.5) ** 2 - 0.25**2
    p, kappa = -beta * u, 1 + nonlinear * y**2
    force = -ufl.diff(p, t) - ufl.div(kappa * ufl.grad(p))
    force += nonlinear * 2 * y * ufl.dot(ufl.grad(y), ufl.grad(p))
    source = ufl.diff(y, t) - ufl.div(kappa * ufl.grad(y)) - u
    target = y - force + 100 * ufl.min_value(outside, 0) ** 2
    problem = ControlProblem(
        domain,
        beta=beta,
        time=Time(end, steps, ufl.replace(y, {t: 0.0}) if in_space else 0),
        equation=ConvectionDiffusion(1 + nonlinear * State(domain) ** 2, source=source),
        boundary=rim,
        tracking=[Tracking("all", target), Tracking("all", y - p, at=end)],
        bounds=Bounds(upper=y + 5 * ufl.max_value(outside, 0) ** 2),
    )
    return problem, t, y, u


def errors_in_time(solution, t, y, u):
    """Relative errors: of the states, of the controls in the middle of each step, and all along."""
    now, held = fem.Constant(solution.state.function_space.mesh, 0.0), solution.controls["control"]
    found, step = [], solution.times[1]
    gauss = solution.times[:-1] + step * (0.5 + np.array([[-1], [1]]) / 12**0.5)
    for exact, functions, times in [
        (y, solution.states[1:], solution.times[1:]),
        (u, held, solution.times[1:] - step / 2),
        (u, held * 2, gauss.ravel()),
    ]:
        own, exact, squares = functions[0].copy(), ufl.replace(exact, {t: now}), np.zeros(2)
        forms = [fem.form(f**2 * ufl.dx(degree=10)) for f in (own - exact, exact)]
        for function, now.value in zip(functions, times, strict=True):
            own.x.array[:] = function.x.array
            squares += [fem.assemble_scalar(form) for form in forms]
        found.append(np.sqrt(np.divide(*MPI.COMM_WORLD.allreduce(squares))))
    return found


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("nonlinear", [False, True])
def test_second_order_in_time(nonlinear):
    errors = []
    for steps in (16, 32):
        mesh = wgocp.rectangle([[0, 0], [1, 1]], [4, 1])
        problem, *exact = manufactured(mesh, steps, in_space=False, nonlinear=nonlinear)
        solution = wgocp.solve(problem, degree=3, tolerance=1e-10)
        errors.append(errors_in_time(solution, *exact))
        assert solution.active > 0 and (solution.newton_steps > 1) == nonlinear
    state, in_the_middle, all_along = np.transpose(errors)
    assert_converges(state, 1.85, 2.15, 3e-4)
    assert_converges(in_the_middle, 1.8, 2.15, 2.5e-3)
    assert solution.estimated_error["state"] > state[-1]
    assert 0.7 < solution.estimated_error["control"] / all_along[-1] < 2


def test_the_estimate_has_the_error_of_the_steps():
    """That is how far the state is from the true one of its controls, on a mesh that is fine."""
    solution = wgocp.solve(heated(square(6), 5, beta=1e-2, bounds=Bounds(upper=0.4)), degree=4)
    controls = {"control": [each for each in solution.controls["control"] for _ in range(16)]}
    true = wgocp.simulate(replace(solution.problem, time=Time(0.4, 80)), controls)
    ours, exact = (
        np.array([gather(y)[1] for y in ys]) for ys in (solution.states, true.states[::16])
    )
    error = np.linalg.norm(ours - exact) / np.linalg.norm(exact - exact.mean())
    assert solution.estimated_error["state"] == pytest.approx(error, rel=0.25)
    assert 0.8 < solution.estimated_error["cost"] / abs(solution.cost / true.cost - 1) < 5
    assert solution.overshoot == pytest.approx(true.overshoot, rel=0.5)


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize(("degree", "of_state", "of_control"), [(1, 2, 1), (2, 2, 1), (3, 4, 3)])
@coarse_mesh
def test_the_order_of_the_degree_in_space(degree, of_state, of_control):
    errors = []
    for n in (4, 8) if degree > 2 else (8, 16):
        problem, *exact = manufactured(square(n), 12, in_space=True)
        solution = wgocp.solve(problem, degree=degree, tolerance=1e-10)
        errors.append(errors_in_time(solution, *exact))
    state, control, _ = np.transpose(errors)
    assert_converges(state, of_state - 0.4, of_state + 1.2, 2e-2)
    assert_converges(control, of_control - 0.4, of_control + 1.2, 0.1)
    assert solution.active > 0 and 0.4 < solution.estimated_error["control"] / control[-1] < 3


@pytest.mark.serial
@pytest.mark.parametrize("uniform", [False, True])
@coarse_mesh
def test_a_long_horizon_approaches_the_steady_optimum(uniform):
    data = {"controls": Control(region=PATCH, uniform=uniform, lower=0, upper=100)}
    steady = wgocp.solve(heated(square(8), time=None, **data))
    solution = wgocp.solve(heated(square(8), time=Time(2, 24), **data), tolerance=1e-10)
    assert (
        difference(solution.states[12], steady.state)
        < 1e-4
        < difference(solution.states[1], steady.state)
    )
    assert solution.cost / 2 == pytest.approx(steady.cost, rel=0.05)


def test_ipopts_parabolic_example():
    """A rod is heated through its end, toward a parabola at the last time. Others have 6.5e-4."""
    problem = ControlProblem(
        wgocp.rectangle([[0, 0], [1, 1]], [16, 1]),
        beta=1e-3,
        time=Time(1.58, 100),
        boundary=[Neumann("all"), Robin(right, 1)],
        controls=Control(flux=right, uniform=True, lower=-1, upper=1),
        tracking=Tracking("all", lambda x: (1 - x[0] ** 2) / 2, at=1.58),
        bounds=Bounds(0, 1),
    )
    assert 6.5e-4 < wgocp.solve(problem).cost < 6.6e-4


@pytest.mark.slow
@thin_layers
def test_a_radiating_lump_against_an_ordinary_differential_equation():
    """It has one temperature, in kelvin, and is to follow a ramp that passes its cap."""
    body, steps, capacity, power = wgocp.rectangle([[0, 0], [0.1, 0.1]], [2, 2]), 10, 3.6e6, 3e7

    def loss(T):
        return 1e-5 * (T**4 - 293.0**4)

    problem = ControlProblem(
        body,
        beta=1e-12,
        time=Time(200, steps, 293),
        equation=ConvectionDiffusion(50, source=-loss(State(body)), capacity=capacity),
        boundary=Neumann("all"),
        controls=Control(region="all", uniform=True, lower=0, upper=power, name="power"),
        tracking=Tracking("all", lambda x, t: 500 + 4 * t),
        bounds=Bounds(upper=1000),
    )
    solution = wgocp.solve(problem)

    def states(u):
        """Return both stages of each step."""
        gain, found = 20 * all_at_once.GAMMA / capacity, [(293.0, 293.0)]
        for each in power * u:

            def stage(z, each=each):
                return scipy.optimize.brentq(
                    lambda T: T - z - gain * (each - loss(T)), 0, 3e3, xtol=1e-13
                )

            before = found[-1][1]
            first = stage(before)
            found.append((first, stage(before + (first - before) * (1 + 2**0.5))))
        return np.transpose(found[1:])

    def cost(u):
        (first, last), (shares, weights) = states(u), all_at_once.GAUSS
        lines = last + np.outer(1 - shares, first - last) / (1 - all_at_once.GAMMA)
        targets = 500 + 4 * np.add.outer(20 * shares, solution.times[:-1])
        misfit = 20 * (weights @ (lines - targets) ** 2).sum()
        return 0.01 * (misfit + 1e-12 * 20 * power**2 * u @ u) / 2 / solution.cost

    cap = {"type": "ineq", "fun": lambda u: 1 - states(u)[1] / 1000}
    best = scipy.optimize.minimize(
        cost, np.full(steps, 0.3), bounds=[(0, 1)] * steps, constraints=cap, tol=1e-12
    )
    assert best.fun == pytest.approx(1, abs=1e-7)
    assert solution.controls["power"] / power == pytest.approx(best.x, abs=1e-4)
    assert extremes(solution.state) == pytest.approx((1000, 1000)) and solution.newton_steps <= 7
    assert_is_the_state_of_its_controls(solution)


@pytest.mark.parametrize("uniform", [False, True])
@coarse_mesh
def test_a_bound_that_the_state_starts_on_does_not_lock_the_heater(uniform):
    """The steps are so short that the state undershoots."""
    data = {"time": Time(0.002, 4), "beta": 1e-6, "boundary": Neumann("all")}
    heater = Control(region=PATCH, uniform=uniform, lower=0, upper=1e3)
    expected = wgocp.solve(heated(square(8), controls=heater, **data))
    data["bounds"] = Bounds(0, 0.8)
    with pytest.warns(wgocp.AccuracyWarning, match="passes the bound that it starts on by 0.0"):
        solution = wgocp.solve(heated(square(8), controls=heater, **data))
    assert solution.cost == pytest.approx(expected.cost, rel=1e-4)


@pytest.mark.parametrize(("uniform", "beta"), [(False, 1e-4), (True, 1e-6)])
def test_it_keeps_a_cooler_off_all_the_same(uniform, beta):
    """Without the bound, the state falls below −0.01."""
    problem = ControlProblem(
        square(8),
        beta=beta,
        time=Time(0.002, 4),
        boundary=Neumann("all"),
        tracking=Tracking("all", -1),
        bounds=Bounds(lower=0),
        controls=Control(region=PATCH, uniform=uniform, lower=-100, upper=1e3),
    )
    assert extremes(wgocp.solve(problem).state) == pytest.approx((0, 0), abs=1e-6)


@pytest.mark.parallel
@coarse_mesh
def test_controls_that_move_nothing_on_ranks_that_have_no_cells():
    equation = ConvectionDiffusion(lambda x, t: 1 + t)
    assert wgocp.solve(heated(square(1), equation=equation), degree=1).cost == pytest.approx(0.2)


@pytest.mark.serial
@coarse_mesh
@long_steps
def test_each_way_to_write_the_time_counts():
    mesh, control = square(3), Control(region=PATCH, uniform=True)
    t = Clock(mesh)
    ways = [
        1 + t,
        lambda x, s: 1 + s,
        lambda x, t=0: 1 + t,
        np.array([[1 + t, 0], [0, 1 + t]], object),
    ]
    ways += [lambda x, t: [[1 + t, 0], [0, 1 + t]], lambda x, i=0: 1 + i]
    problems = (heated(mesh, 3, equation=ConvectionDiffusion(k), controls=control) for k in ways)
    *varying, constant = (wgocp.solve(each).cost for each in problems)
    assert varying == pytest.approx([varying[0]] * 5, rel=1e-7) and constant != pytest.approx(
        varying[0]
    )


@coarse_mesh
@long_steps
def test_a_preconditioner_without_room_takes_longer_or_says_so():
    problem = heated(square(6), 5, bounds=Bounds(upper=0.3))
    expected = wgocp.solve(problem)
    cramped = tuned(riccati={"max_watched": 2})(problem)
    assert cramped.cost == pytest.approx(expected.cost, rel=1e-7)
    assert cramped.linear_iterations > expected.linear_iterations
    least = {"max_watched": 2, "first_rank": 1, "max_rank": 1, "max_iterations": 3}
    with pytest.raises(wgocp.ConvergenceError, match="too many nodes are held in one step"):
        tuned(riccati=least)(problem)


@long_steps
@overshoot
@allowing("The diffusion varies too fast")
def test_stages_that_borrow_factors_give_the_same(monkeypatch):
    equation = ConvectionDiffusion(lambda x, t: 1 + t + 1e4 * x[0] ** 8 * (t > 0.33), [1, 0])
    problem = heated(square(4), equation=equation, controls=Control(region=PATCH, uniform=True))
    expected = wgocp.solve(problem)
    monkeypatch.setattr("wgocp.methods.transient.problem.allowance", lambda *_: Allowance(2, 1e9))
    assert difference(wgocp.solve(problem).state, expected.state) < 1e-7


CASES = {
    "everywhere": lambda mesh: heated(mesh, control_bounds=Bounds(0, 30)),
    "for free": lambda mesh: heated(
        mesh, beta=0, controls=Control(region=PATCH, lower=0, upper=90)
    ),
    "on walls": lambda mesh: heated(
        mesh,
        boundary=Robin(right, 2),
        controls=[Control(flux=right, lower=0, budget=3), Control(dirichlet=left, upper=0.7)],
        tracking=[
            Tracking(wgocp.Circle([0.5, 0.5], 0.3), 1),
            Tracking(wgocp.Points([[0.3, 0.6]]), 0, at=0.2),
        ],
    ),
    "pushed up": lambda mesh: heated(
        mesh,
        tracking=(),
        bounds=Bounds(lambda x, t: t - 8 * (x[0] - 0.5) ** 2 - 8 * (x[1] - 0.5) ** 2),
    ),
    "unbounded": lambda mesh: heated(mesh, bounds=Bounds()),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", CASES)
@coarse_mesh
@long_steps
@overshoot
def test_any_number_of_ranks_gives_the_same(name):
    shared = wgocp.solve(CASES[name](square(5)))
    assert_is_the_state_of_its_controls(shared)
    if MPI.COMM_WORLD.size > 1:
        alone = wgocp.solve(CASES[name](square(5, MPI.COMM_SELF)))
        assert shared.cost == pytest.approx(alone.cost, rel=1e-7)
        assert shared.evaluate(POINTS[:, :2]) == pytest.approx(
            alone.evaluate(POINTS[:, :2]), abs=1e-4
        )


@pytest.mark.serial
@pytest.mark.parametrize("name", ["cube", "graded", "stretched", "disc"])
@coarse_mesh
@long_steps
@overshoot
def test_off_the_unit_square(name):
    mesh = {
        "cube": lambda: cube(3),
        "graded": lambda: cut(square(6), move=lambda x: x**2),
        "stretched": lambda: wgocp.rectangle([[0, 0], [1, 1]], [2, 40]),
        "disc": lambda: wgocp.disc([0.5, 0.5], 0.5, 0.15),
    }[name]()
    mesh = two_materials(mesh, lambda x: x[1] < 0.7)
    equation = ConvectionDiffusion({"core": 1, "shell": 1e3}, capacity={"core": 1, "shell": 1e-2})
    problem = heated(
        mesh,
        5,
        equation=equation,
        bounds=Bounds(upper=0.3),
        controls=Control(region="core", lower=0),
    )
    solution = wgocp.solve(problem)
    assert max(extremes(each)[1] for each in solution.states) == pytest.approx(0.3, abs=1e-8)
    assert_is_the_state_of_its_controls(solution)


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(4))
@coarse_mesh
def test_units_do_not_matter(seed):
    """Of the state, with a level as in kelvin, of the time and of the control."""
    unit, second, watt = 10 ** np.random.default_rng(seed).uniform(-5, 5, 3)
    control = {"region": PATCH, "uniform": bool(seed % 2), "lower": 0}
    plain = wgocp.solve(heated(square(4), controls=Control(upper=40, **control)))
    scaled = ControlProblem(
        square(4),
        beta=1e-4 * (unit / watt) ** 2,
        time=Time(0.4 * second, 8, 30 * unit),
        equation=ConvectionDiffusion(watt / unit, capacity=second * watt / unit),
        boundary=Dirichlet("all", 30 * unit),
        tracking=Tracking("all", 31 * unit),
        bounds=Bounds(upper=30.8 * unit),
        controls=Control(upper=40 * watt, **control),
    )
    assert wgocp.solve(scaled).cost == pytest.approx(plain.cost * second * unit**2, rel=1e-6)


@coarse_mesh
def test_a_solver_takes_other_betas_and_targets_and_keeps_its_data():
    mesh, control = square(4), Control(region=PATCH, uniform=True)
    slope = fem.Constant(mesh.mesh, 2.0)
    solver = wgocp.Solver(
        heated(mesh, tracking=Tracking("all", slope * Clock(mesh)), controls=control)
    )
    slope.value = -1
    problem = heated(
        mesh, beta=1e-3, tracking=Tracking("all", lambda x, t: 2 * t), controls=control
    )
    assert solver.solve(1e-3).cost == pytest.approx(wgocp.solve(problem).cost, rel=1e-9)
    solver.update(targets={"tracking 1": 1})
    assert solver.solve().cost == pytest.approx(wgocp.solve(heated(mesh, controls=control)).cost)


@pytest.mark.serial
@long_steps
def test_a_control_without_a_cost_converges_where_it_is_nearly_free():
    problem = ControlProblem(
        square(8),
        beta=1e-5,
        time=Time(2, 32),
        equation=ConvectionDiffusion(lambda x: 1 + 2 * x[0]),
        boundary=[Neumann("all"), Dirichlet(left, 0.1), Robin(right, 30, 0.2)],
        tracking=Tracking(
            wgocp.Points([[0.15, 0.45], [0.37, 0.19], [0.89, 0.48]]),
            lambda x: 0.64 - 1.5 * x[0] * x[1],
            10,
            at=2,
        ),
        controls=[
            Control(
                region=wgocp.Disc([0.77, 0.52], 0.21),
                uniform=True,
                profile=lambda x: 1 + x[0],
                lower=-120,
                upper=120,
                beta=0,
            ),
            Control(flux=lambda x: x[1] > 0.99, uniform=True, lower=-20, target=0.3),
        ],
    )
    assert_is_the_state_of_its_controls(wgocp.solve(problem, degree=3), tolerance=1e-6)


@pytest.mark.slow
def test_a_bound_just_below_the_initial_state_is_kept_under_a_moving_source():
    def spot(x, t):
        return np.exp(-((x[0] - 0.15 - 3.5 * t) ** 2 + (x[1] - 0.5) ** 2) / 0.02)

    data = {"time": Time(0.2, 20), "tracking": Tracking("all", lambda x: 1 - 4 * x[0])}
    torch = Control(region="all", uniform=True, profile=spot)
    solution = wgocp.solve(heated(square(12), bounds=Bounds(-1e-6), controls=torch, **data))
    assert min(extremes(y)[0] for y in solution.states) == pytest.approx(-1e-6, rel=1e-4)


@pytest.mark.slow
@pytest.mark.serial
def test_betts_and_campbells_rod():
    """Finite differences, extrapolated, give 0.46601."""
    height = np.pi / 40
    problem = ControlProblem(
        wgocp.rectangle([[0, 0], [np.pi, height]], [40, 1]),
        beta=0.002 / height,
        time=Time(5, 200),
        tracking=Tracking("all", 0, 2 / height),
        bounds=Bounds(lambda x, t: np.sin(x[0]) * np.sin(np.pi * t / 5) - 0.7),
        boundary=Neumann("all"),
        controls=[Control(dirichlet=on, uniform=True) for on in (left, lambda x: x[0] > 3.14)],
    )
    assert wgocp.solve(problem).cost == pytest.approx(0.46601, rel=2e-4)
