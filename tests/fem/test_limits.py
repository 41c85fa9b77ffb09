"""Constraints, rates, kinks in the cost and sensitivities, against Clarabel and closed forms."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem

import wgocp
from support import mixes
from support.grids import cube, left, right, square
from support.tuned import NEVER_REDUCED, tuned
from support.warned import coarse_mesh, long_steps, thin_layers
from wgocp import Bounds, Constraint, Control, ControlProblem, Neumann, Time, Tracking
from wgocp.geometry.evaluate import evaluate_at_points

_THRESHOLDS = NEVER_REDUCED["thresholds"] | {"few_in_time": 0}
SOLVERS = {"planned": wgocp.solve, "interior": tuned(**NEVER_REDUCED | {"thresholds": _THRESHOLDS})}
by_both = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)


def gradient(y, u):
    return ufl.sqrt(ufl.grad(y) ** 2)


def state(y, u):
    return y


def assert_like_clarabel(seed, solve):
    s = mixes.draw(seed)
    cost, settings = mixes.by_clarabel(s)
    problem = mixes.problem_of(s)
    solution = solve(problem)
    assert solution.cost == pytest.approx(cost, rel=1e-6)
    ours = np.column_stack([solution.controls[name] for name in "ab"])
    assert abs(ours - settings).max() < 1e-3 * max(abs(settings).max(), 1)
    applied = wgocp.simulate(problem, solution.controls)
    assert applied.cost == pytest.approx(cost, rel=1e-6)
    assert applied.constraints.keys() == solution.constraints.keys() >= s.limits.keys()
    for name, figures in applied.constraints.items():
        assert not figures["miss"] or s.limits[name].penalty


@pytest.mark.parallel
@by_both
@pytest.mark.parametrize("seed", [1, 2, 3, 20, 27, 63])
@coarse_mesh
def test_mixes_of_all_kinds_agree_with_clarabel(seed, solve):
    assert_like_clarabel(seed, solve)


@pytest.mark.slow
@pytest.mark.serial
@by_both
@pytest.mark.parametrize("seed", range(200, 230))
@coarse_mesh
@long_steps
def test_more_mixes_agree_with_clarabel(seed, solve):
    assert_like_clarabel(seed, solve)


def loosened(s, name, step):
    """Return the mix with one bound moved up by a step."""
    s = mixes.Record(**vars(s))
    if name in s.limits:
        bounds = tuple(None if each is None else each + step for each in s.limits[name].bounds)
        s.limits = s.limits | {name: mixes.Record(**vars(s.limits[name]) | {"bounds": bounds})}
    else:
        setattr(s, name, getattr(s, name) + step)
    return s


@by_both
@pytest.mark.parametrize("seed", [0, 1, 2, 8, 9, 14, 16, 27])
@coarse_mesh
@long_steps
def test_sensitivities_are_the_difference_quotients_of_clarabel(seed, solve):
    s = mixes.draw(seed)
    solution = solve(mixes.problem_of(s))
    keys = {name: [name] for name in s.limits} | {"cap": ["bounds"], "budget": ["budget of f"]}
    keys |= {"rate": [f"rate of {c}" for c in "abf"], "lower": [f"bounds of {c}" for c in "abf"]}
    found = []
    for name, own in keys.items():
        if own[0] in solution.constraints:
            step = 1e-2 if name == "rate" else 1e-4
            below, above = (mixes.by_clarabel(loosened(s, name, d))[0] for d in (-step, step))
            found.append(sum(solution.constraints[key]["sensitivity"] for key in own))
            assert found[-1] == pytest.approx((above - below) / (2 * step), rel=1e-2, abs=2e-6), (
                name
            )
    assert any(found)


def in_units(kelvin, watts, metres, seconds, cost, in_time):
    """A plate with two heaters and most kinds of limits, in some units and with some zero."""
    zero, degree = kelvin
    mesh = wgocp.rectangle([[0, 0], [metres, metres]], [6, 6])
    second = seconds if in_time else 1.0
    source = watts / metres**2
    per_area = cost / (metres**2 * second)
    shared = {"uniform": True, "beta": 1e-3 * per_area / source**2, "l1": 2e-3 * per_area / source}
    if in_time:
        shared |= {"rate": 60 * source / seconds, "previous": 0.0}
        shared["rate_cost"] = 1e-6 * per_area * (seconds / source) ** 2
    discs = {"a": [0.3, 0.4], "b": [0.7, 0.6]}
    everywhere = Tracking("all", zero + degree, per_area / degree**2)
    line = wgocp.Polyline(metres * np.array([[0.3, 0.5], [0.7, 0.5]]))
    return ControlProblem(
        mesh,
        tracking=[
            everywhere,
            Tracking(line, zero + degree, 0.1 * cost / (degree * second), norm="max"),
        ],
        equation=wgocp.ConvectionDiffusion(watts / degree, capacity=source * second / degree),
        boundary=wgocp.Robin("all", 3 * watts / (degree * metres), zero),
        controls=[
            Control(name=name, region=wgocp.Disc(metres * np.array(x), 0.2 * metres), **shared)
            for name, x in discs.items()
        ],
        constraints=[
            Constraint({"a": 1, "b": 1}, upper=3.5 * watts, name="supply"),
            Constraint(gradient, upper=1.3 * degree / metres, name="gradient"),
            Constraint(
                state, lower=zero + 0.6 * degree, penalty=0.02 * cost / degree, name="floor"
            ),
        ],
        time=Time(0.4 * seconds, 4, zero) if in_time else None,
    )


@by_both
@pytest.mark.parametrize("in_time", [False, True])
@coarse_mesh
def test_the_answer_is_the_same_in_si_units_and_kelvin(in_time, solve):
    plain = solve(in_units((0.0, 1.0), 1.0, 1.0, 1.0, 1.0, in_time))
    real = solve(in_units((293.15, 80.0), 4000.0, 0.05, 600.0, 1e6, in_time))
    assert real.cost == pytest.approx(1e6 * plain.cost, rel=1e-6)
    assert real.controls["a"] == pytest.approx(1.6e6 * plain.controls["a"], rel=1e-5)
    for name, unit in {"supply": 4000, "gradient": 1600, "floor": 80}.items():
        ours, theirs = real.constraints[name], plain.constraints[name]
        assert ours["sensitivity"] * unit == pytest.approx(1e6 * theirs["sensitivity"], rel=1e-2)
        assert ours["miss"] == pytest.approx(unit * theirs["miss"], rel=1e-4)
    assert plain.constraints["floor"]["miss"] and plain.constraints["gradient"]["sensitivity"]


def l2_error(function, exact, low=(0, 0), high=(1, 1), radius=np.inf):
    """The root mean square of the error at random points of a box, within some radius."""
    x = np.random.default_rng(0).uniform(low, high, (40_000, 2))
    x = x[np.hypot(*x.T) < radius]
    return np.sqrt(np.mean((evaluate_at_points(function, x) - exact(x.T)) ** 2))


def assert_orders(found, expected, below):
    """Bound the orders over two halvings of the mesh on both sides, and the last errors."""
    coarse, fine = np.array(found)
    orders = np.log2(coarse / fine) / 2
    print(f"errors {fine}, orders {orders.round(2)}")
    assert (np.less(np.multiply(expected, 0.9), orders) & (orders < np.add(expected, 0.6))).all()
    assert (fine < below).all()


@pytest.mark.slow
@coarse_mesh
def test_the_rates_under_a_bound_on_the_gradient():
    """After Deckelnick, Günther and Hinze. The control jumps on a circle, so its order is ½."""

    def exact(x):
        r = np.maximum(np.hypot(x[0], x[1]), 1e-9)
        return np.where(r < 1, 0.25 + np.log(2) / 2 - r**2 / 4, np.log(2 / r) / 2)

    def inside(x):
        return 1.0 * (np.hypot(x[0], x[1]) < 1)

    found = []
    for size in (0.4, 0.1):
        problem = ControlProblem(
            wgocp.disc([0, 0], 2, size),
            beta=1,
            tracking=Tracking("all", exact),
            equation=wgocp.ConvectionDiffusion(source=lambda x: 2 * inside(x)),
            control_bounds=Bounds(-2, 2),
            constraints=Constraint(gradient, upper=0.5),
        )
        solution = wgocp.solve(problem)
        error = partial(l2_error, low=(-2, -2), high=(2, 2), radius=1.98)
        of_control = error(solution.control, lambda x: -inside(x))
        found.append([error(solution.state, exact), of_control, abs(solution.cost - np.pi / 2)])
    assert_orders(found, [1, 0.5, 1], below=[2e-3, 0.12, 0.025])


@pytest.mark.parallel
def test_the_rates_with_an_l1_cost_and_no_other():
    """Wachsmuth and Wachsmuth's control is −30, 0 or 30. Here it lies on an insulated strip."""

    def control(x):
        return 30.0 * ((abs(x[0] - 0.75) < 1 / 6) * 1.0 - (abs(x[0] - 0.25) < 1 / 6))

    def exact(x):
        kinks = zip((1, 5, 7, 11), (1, -1, -1, 1), strict=True)
        return sum(15 * sign * np.maximum(x[0] - k / 12, 0) ** 2 for k, sign in kinks) - 5 * x[0]

    found = []
    for n in (16, 64):
        problem = ControlProblem(
            wgocp.rectangle([[0, 0], [1, 1 / n]], [n, 1]),
            beta=0,
            tracking=Tracking("all", lambda x: exact(x) - 4 * np.pi**2 * np.sin(2 * np.pi * x[0])),
            boundary=[Neumann("all"), wgocp.Dirichlet(left, 0), wgocp.Dirichlet(right, 0)],
            controls=Control(name="u", region="all", lower=-30, upper=30, l1=0.5),
        )
        solution = wgocp.solve(problem)
        pairs = ((solution.state, exact), (solution.control, control))
        errors = [l2_error(*pair, high=(1, 1 / n)) for pair in pairs]
        found.append([*errors, abs(n * solution.cost - 4 * np.pi**4 - 10)])
        u = solution.controls["u"]
        x = u.function_space.tabulate_dof_coordinates().T
        is_off = (control(x + 1 / n) == 0) & (control(x - 1 / n) == 0)
        assert not u.x.array[is_off].any()
    assert_orders(found, [1, 0.5, 2], below=[8e-3, 5, 1.2e-2])


def test_the_rates_under_a_bound_on_state_and_control_together():
    def mode(x):
        return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])

    def force(x):
        return np.maximum(mode(x) - 0.5, 0)

    def control(x):
        return mode(x) - 10 * force(x)

    found = []
    for n in (8, 32):
        problem = ControlProblem(
            square(n),
            beta=0.01,
            tracking=Tracking("all", lambda x: (1 + 0.02 * np.pi**2) * mode(x) + force(x)),
            equation=wgocp.ConvectionDiffusion(
                source=lambda x: 2 * np.pi**2 * mode(x) - control(x)
            ),
            constraints=Constraint(
                lambda y, u: y + 0.1 * u,
                upper=lambda x: mode(x) + 0.1 * control(x) + np.maximum(0.5 - mode(x), 0),
            ),
        )
        solution = wgocp.solve(problem)
        errors = [l2_error(solution.state, mode), l2_error(solution.control, control)]
        found.append([*errors, abs(solution.cost - 0.0415907)])
    assert_orders(found, [2, 1, 2], below=[5e-5, 0.1, 5e-6])


@pytest.mark.parallel
@by_both
@pytest.mark.parametrize("time", [None, Time(0.3, 3)], ids=["steady", "in time"])
@coarse_mesh
@long_steps
def test_with_l1_a_control_that_is_off_is_exactly_zero(time, solve):
    problem = ControlProblem(
        square(6),
        beta=1e-4,
        tracking=Tracking("all", lambda x: np.sin(2 * np.pi * x[0])),
        controls=Control(name="u", region="all", l1=4e-3),
        time=time,
    )
    control = solve(problem).control
    values = np.concatenate(control.function_space.mesh.comm.allgather(control.x.array))
    assert values.min() < -1 < 1 < values.max() and np.mean(values == 0) > 0.2
    assert abs(values[values != 0]).min() > 1e-3


def lump(mesh=None, source=0.0, **changes):
    """With −Δy + y = u and no flux, all is constant. The cost is ½ (y − 3)² + u² / 20."""
    data = {"beta": 0.1, "tracking": Tracking("all", 3), "boundary": Neumann("all")}
    data["controls"] = Control(name="u", region="all", uniform=True)
    equation = wgocp.ConvectionDiffusion(reaction=1, source=source)
    return ControlProblem(mesh or square(3), equation=equation, **data | changes)


@by_both
@pytest.mark.parametrize("penalty", [1e-3, 0.5, 10, 1e4, 1e8])
def test_a_soft_constraint_is_missed_until_its_penalty_passes_its_force(penalty, solve):
    solution = solve(lump(constraints=Constraint(state, upper=1, penalty=penalty, name="cap")))
    y = max((3 - penalty) / 1.1, 1)
    figures = solution.constraints["cap"]
    assert solution.controls["u"] == pytest.approx(y, rel=1e-7)
    assert figures["miss"] == pytest.approx(y - 1, rel=1e-7) and figures["value"] == pytest.approx(
        y
    )
    assert figures["sensitivity"] == pytest.approx(-min(penalty, 1.9), rel=1e-5)
    assert solution.costs["cap"] == pytest.approx(penalty * (y - 1), rel=1e-6)


@by_both
@pytest.mark.parametrize("penalty", [10, 1e6])
def test_with_a_penalty_a_disturbance_stops_no_controller(penalty, solve):
    heater = Control(name="u", region="all", uniform=True, lower=0)
    cap = Constraint(state, upper=1, name="cap")
    problem = lump(controls=heater, constraints=cap, time=Time(1, 10, initial=2))
    with pytest.raises(wgocp.InfeasibleError, match="meets the constraint 'cap'"):
        solve(problem)
    solution = solve(replace(problem, constraints=replace(cap, penalty=penalty)))
    figures = solution.constraints["cap"]
    assert figures["miss"] == pytest.approx(2 * np.exp(-0.1) - 1, rel=1e-3)
    assert figures["time"] == pytest.approx(0.1) and len(figures["where"]) == 2
    assert "MISSED by 0.81 at (0, 0) at the time 0.1" in str(solution)


@pytest.mark.parallel
@pytest.mark.parametrize("time", [None, Time(1, 3)], ids=["steady", "in time"])
def test_an_infeasible_problem_names_the_constraints_that_conflict(time):
    constraints = [
        Constraint({"u": 1}, upper=1, name="supply"),
        Constraint(lambda y, u: y * ufl.dx, lower=2, name="warmth"),
        Constraint(gradient, upper=5, name="idle"),
        Constraint(state, upper=50, name="far"),
    ]
    with pytest.raises(wgocp.InfeasibleError, match=r"'supply' and the constraint 'warmth'\.$"):
        wgocp.solve(lump(constraints=constraints, time=time))
    with pytest.raises(wgocp.InfeasibleError, match=r"is with the constraint 'supply'\.$"):
        wgocp.solve(lump(constraints=constraints[0], bounds=Bounds(lower=2), time=time))


@coarse_mesh
def test_boundary_values_may_lie_on_a_constraint_but_not_beyond_it():
    data = {"beta": 1e-3, "tracking": Tracking("all", lambda x: np.sin(2 * np.pi * x[0]))}
    bounded = wgocp.solve(
        ControlProblem(square(6), bounds=Bounds(0), **data), method=wgocp.StateAdjoint()
    )
    limited = wgocp.solve(ControlProblem(square(6), constraints=Constraint(state, 0), **data))
    assert limited.cost == pytest.approx(bounded.cost, rel=1e-7)
    ours, theirs = limited.constraints["constraint 1"], bounded.constraints["bounds"]
    assert ours["sensitivity"] == pytest.approx(theirs["sensitivity"], rel=1e-5)
    with pytest.raises(wgocp.InfeasibleError, match=r"boundary values miss .* at \(0, 0\)"):
        wgocp.solve(ControlProblem(square(6), constraints=Constraint(state, 0.1), **data))


@pytest.mark.parametrize("time", [None, Time(30, 6)], ids=["steady", "in time"])
@pytest.mark.parametrize("grid", [lambda: square(3), lambda: cube(2)], ids=["2D", "3D"])
@long_steps
@thin_layers
def test_a_convex_constraint_with_a_nonlinear_equation(grid, time):
    """With y + y³ = u, the limit ∫ y² ≤ 1 leaves u = 2. In time, that is reached soon."""
    mesh = grid()
    energy = Constraint(lambda y, u: y**2 * ufl.dx, upper=1, name="energy")
    solution = wgocp.solve(lump(mesh, -(wgocp.State(mesh) ** 3), constraints=energy, time=time))
    assert np.ravel(solution.controls["u"])[-1] == pytest.approx(2, rel=1e-5)
    assert solution.constraints["energy"]["value"] == pytest.approx(1, rel=1e-7)
    assert time or solution.constraints["energy"]["sensitivity"] == pytest.approx(-0.6, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["flux", "dirichlet", "region"])
@pytest.mark.parametrize("grid", [lambda: square(16), lambda: cube(6)], ids=["2D", "3D"])
def test_smoothness_damps_a_wave_as_it_should(grid, kind):
    """Alone with its target cos πx₂, the control is that over 1 + π² smoothness / β."""
    where = {kind: "all" if kind == "region" else left}
    control = Control(name="u", **where, target=lambda x: np.cos(np.pi * x[1]), smoothness=0.01)
    problem = lump(grid(), controls=control, tracking=[])
    solution = wgocp.solve(problem)
    left_over = 1 - 1 / (1 + 0.1 * np.pi**2)
    assert solution.cost == pytest.approx(0.1 / 4 * left_over, rel=2e-2)
    assert wgocp.simulate(problem, solution.controls).cost == pytest.approx(solution.cost)


def test_a_constraint_holds_on_the_rim_of_a_disc_that_cuts_the_cells():
    disc = wgocp.Disc([0.4, 0.45], 0.23)
    heater = Control(name="u", flux=right, uniform=True)
    boundary = [Neumann("all"), wgocp.Dirichlet(left, 0)]
    data = {"beta": 1e-3, "tracking": Tracking("all", 3), "boundary": boundary, "controls": heater}
    solution = wgocp.solve(
        ControlProblem(square(8), constraints=Constraint(state, upper=1, on=disc), **data)
    )
    assert solution.controls["u"] == pytest.approx(1 / 0.63, rel=1e-5)


@pytest.mark.parametrize("time", [None, Time(1, 2)], ids=["steady", "in time"])
def test_an_extra_cost_is_a_tracking_term_in_other_words(time):
    mesh = square(3)
    aim = 3 + (wgocp.Clock(mesh) if time else 0)
    tracked = wgocp.solve(lump(mesh, tracking=Tracking("all", aim), time=time))
    written = lump(
        mesh, tracking=[], extra_cost=lambda y, u: (y - aim) ** 2 / 2 * ufl.dx, time=time
    )
    assert wgocp.solve(written).costs["extra"] == pytest.approx(
        tracked.costs["tracking 1"], rel=1e-6
    )
    with pytest.raises(wgocp.InputError, match="not convex"):
        wgocp.solve(lump(mesh, extra_cost=lambda y, u: -(y**2) * ufl.dx, time=time))


def test_bounds_may_vary_in_time_and_a_solver_keeps_its_data():
    mesh = square(3)
    factor = fem.Constant(mesh.mesh, 1.0)
    supply = Constraint({"u": 1}, upper=lambda x, t: 1 + (t > 0.5))
    cap = Constraint(lambda y, u: factor * y, upper=5)
    solver = wgocp.Solver(lump(mesh, constraints=[supply, cap], time=Time(1, 4), beta=1e-3))
    factor.value = 100
    assert solver.solve().controls["u"] == pytest.approx([1, 1, 2, 2])


def test_a_solver_takes_a_new_target_in_the_maximum_norm():
    solver = wgocp.Solver(lump(tracking=Tracking("all", 3, norm="max", name="all")))
    assert solver.solve().controls["u"] == pytest.approx(3)
    solver.update(targets={"all": 20})
    assert solver.solve().controls["u"] == pytest.approx(10)


@pytest.mark.measured
@pytest.mark.slow
def test_an_accuracy_with_a_bound_on_the_gradient():
    """All heat leaves by the left, so the slope there is the total of the source."""
    boundary = [Neumann("all"), wgocp.Dirichlet(left, 0)]
    heater = Control(name="u", region="all", uniform=True, profile=lambda x: np.exp(4 * x[0]))
    data = {"beta": 1e-6, "tracking": Tracking("all", 3), "boundary": boundary, "controls": heater}
    problem = ControlProblem(square(2), constraints=Constraint(gradient, upper=1), **data)
    solution = wgocp.solve(problem, accuracy=1e-4)
    assert solution.accuracy_reached
    assert solution.controls["u"] == pytest.approx(4 / np.expm1(4), rel=1e-4)


NOT_CONVEX = {
    "a floor under the gradient": {"of": gradient, "lower": 0.1},
    "an equality": {"of": lambda y, u: y**2, "lower": 1, "upper": 1},
    "a sine": {"of": lambda y, u: ufl.sin(y), "upper": 2},
    "a product": {"of": lambda y, u: y * u["u"], "upper": 1},
    "a minimum": {"of": lambda y, u: ufl.min_value(y, 1), "upper": 0.5},
    "a jump": {"of": lambda y, u: ufl.conditional(y > 1, 1, 0), "upper": 0.5},
    "a functional": {"of": lambda y, u: -(y**2) * ufl.dx, "upper": -1},
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", NOT_CONVEX)
def test_what_is_not_convex_is_refused_by_name(name):
    problem = lump(constraints=Constraint(**NOT_CONVEX[name], name=name), source=lambda x: x[0])
    with pytest.raises(wgocp.InputError, match=f"The constraint '{name}' is not convex"):
        wgocp.solve(problem)


@pytest.mark.parametrize(
    ("of", "side", "bound", "u"),
    [
        (lambda y, u: abs(y - 1), "upper", 0.5, 1.5),
        (lambda y, u: ufl.max_value(y, 2 * u["u"]), "upper", 1, 0.5),
        (lambda y, u: ufl.exp(y) * ufl.dx, "upper", 2, np.log(2)),
        (lambda y, u: 4 - y**4, "lower", 3, 1),
        (lambda y, u: y * ufl.ds, "upper", 2, 0.5),
    ],
)
def test_other_convex_constraints(of, side, bound, u):
    solution = wgocp.solve(lump(constraints=Constraint(of, **{side: bound})))
    assert solution.controls["u"] == pytest.approx(u, rel=1e-7)


BAD = {
    "needs a lower bound": lambda: Constraint(state),
    "bounds of a constraint cross": lambda: Constraint(state, 2, 1),
    "not of a str": lambda: Constraint("state", 1),
    "not all zero": lambda: Constraint({"u": 0}, 1),
    "takes no set": lambda: Constraint({"u": 1}, 1, on="chip"),
    "penalty of a constraint": lambda: Constraint(state, 1, penalty=0),
    "no control has that name": lambda: lump(constraints=Constraint({"v": 1}, 1)),
    "'bounds' is taken": lambda: lump(constraints=Constraint(state, 1, name="bounds")),
    "has no time": lambda: lump(controls=Control(region="all", rate=1)),
    "at some instants": lambda: lump(constraints=Constraint(state, 1, at=1)),
    "time zero": lambda: lump(constraints=Constraint(state, 1, at=0), time=Time(1, 2)),
    "l1 is a finite number": lambda: Control(region="all", l1=-1),
    "takes no smoothness": lambda: Control(region="all", uniform=True, smoothness=1),
    "previous is where": lambda: Control(region="all", previous=1),
    "norm of a tracking term": lambda: Tracking("all", 1, norm="l1"),
    "one number at each point": lambda: lump(constraints=Constraint(lambda y, u: ufl.grad(y), 1)),
    "must return a UFL": lambda: lump(constraints=Constraint(lambda y, u: 1.0, 1)),
    "derivative of a control": lambda: lump(
        constraints=Constraint(lambda y, u: y + u["u"].dx(0), 1)
    ),
    "varies in space": lambda: lump(constraints=Constraint({"u": 1}, lambda x: x[0])),
    "a plain ufl.dx": lambda: lump(
        constraints=Constraint(lambda y, u: y * ufl.ds, 1, on=wgocp.Disc([0, 0], 0.5))
    ),
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_input_names_its_cause(cause):
    with pytest.raises(wgocp.InputError, match=cause):
        wgocp.solve(BAD[cause]())
