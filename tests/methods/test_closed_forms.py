"""Control problems whose solutions are known, and every field of a `Solution`."""

import numpy as np
import pytest

import wgocp
from support.grids import square
from support.known import bump
from support.problems import WG, solve_by_wg, total
from support.reference import assert_converges, error, gather
from support.warned import coarse_mesh, inexact_elimination, overshoot
from wgocp import Bounds, ControlProblem, Points, Tracking

BETA, WEIGHT, TARGET = 0.02, 3.0, 2.0
CENTRE = Points([0.5, 0.5])


def miss(domain, where, point, g, **options):
    """The relative error on a tracked set, where a unit load would deflect a plate by `g`."""
    problem = ControlProblem(domain, beta=BETA, tracking=Tracking(where, TARGET, WEIGHT))
    (y,) = wgocp.solve(problem, **options).evaluate(point)
    return abs(y / (WEIGHT * TARGET * g / (BETA + WEIGHT * g)) - 1)


@pytest.mark.parametrize(("method", "below"), [(WG, 1.2e-2), (wgocp.InteriorPenalty(), 3e-2)])
@coarse_mesh
@inexact_elimination
def test_centre_of_the_square(method, below):
    errors = [miss(square(n), CENTRE, [0.5, 0.5], 0.011600839772, method=method) for n in (16, 32)]
    assert_converges(errors, 1.6, 2.1, below)


@pytest.mark.serial
def test_centre_of_the_disc():
    g = 1 / (8 * np.pi)
    peak = WEIGHT * TARGET * g / (BETA + WEIGHT * g)

    def exact(x):
        return peak * (1 + (x**2).sum(axis=0) * (np.log(np.hypot(*x)) - 1))

    tracking = Tracking(Points([0, 0]), TARGET, WEIGHT)
    discs = (wgocp.disc([0, 0], 1, 0.2, refinements=k) for k in (2, 3))
    solutions = [solve_by_wg(ControlProblem(d, beta=BETA, tracking=tracking)) for d in discs]
    assert_converges([error(s.state, exact) for s in solutions], 1.7, 2.5, 1e-3)
    assert solutions[1].evaluate([0, 0]) == pytest.approx(peak, rel=2e-4)


def test_circle_in_the_disc():
    a = 0.45
    g = a / 4 * (2 * a**2 * np.log(a) + 1 - a**2)
    discs = (wgocp.disc([0, 0], 1, 0.1, refinements=k) for k in (0, 1))
    errors = [
        miss(disc, wgocp.Circle([0, 0], a), [0.6 * a, 0.8 * a], g, method=WG) for disc in discs
    ]
    assert_converges(errors, 1.7, 2.3, 6e-4)


def test_state_controls_and_costs_of_a_wave():
    ratio = 4 * np.pi**4 * BETA
    tracking = Tracking("all", lambda x: (1 + ratio) * bump(x), name="wave")
    coarse, fine = both = [
        solve_by_wg(ControlProblem(square(n), beta=BETA, tracking=tracking)) for n in (16, 32)
    ]
    assert_converges([error(s.state, bump) for s in both], 1.8, 2.1, 2e-3)
    for field, fastest in [("control", 1.1), ("piecewise_control", 1.7)]:
        errors = [error(getattr(s, field), lambda x: 2 * np.pi**2 * bump(x)) for s in both]
        assert_converges(errors, 0.9, fastest, 0.05)
    for name, cost in [("control", ratio / 8), ("wave", ratio**2 / 8)]:
        assert_converges([abs(s.costs[name] / cost - 1) for s in both], 1.8, 2.2, 6e-3)
    assert_converges([s.costs["stabilizer"] for s in both], 1.9, 3.2, 2e-4)
    assert fine.cost == pytest.approx(ratio * (1 + ratio) / 8, rel=6e-3)
    assert (coarse.unknowns, coarse.active, coarse.overshoot) == (33**2, 0, 0)
    assert not gather(fine.multiplier)[1].any() and not gather(fine.contact)[1].any()
    points = np.array([[0.123, 0.456], [0.5, 0.5], [1, 0.3]])
    assert fine.evaluate(points) == pytest.approx(bump(points.T), abs=3e-3)


@pytest.mark.parametrize("sign", [1, -1])
@coarse_mesh
@inexact_elimination
def test_a_bound_that_holds_one_vertex_takes_the_force_left_over(sign):
    domain, cap = square(12), 0.5
    tracking = Tracking(CENTRE, sign * TARGET, WEIGHT)
    (free,) = solve_by_wg(ControlProblem(domain, beta=BETA, tracking=tracking)).evaluate([0.5, 0.5])
    stiffness = WEIGHT * (sign * TARGET - free) / free
    solution = solve_by_wg(
        ControlProblem(domain, beta=BETA, tracking=tracking, bounds=Bounds(-cap, cap))
    )
    force = total(solution.multiplier)
    assert force == pytest.approx(sign * (stiffness * cap - WEIGHT * (TARGET - cap)), rel=1e-6)
    assert force * sign < 0 and solution.active == 1
    corners, contact = gather(solution.contact)
    assert (contact == sign * (corners == 0.5).all(axis=2)).all()
    assert solution.costs["tracking 1"] == pytest.approx(WEIGHT * (TARGET - cap) ** 2 / 2)
    bending = solution.costs["control"] + solution.costs["stabilizer"]
    assert bending == pytest.approx(stiffness * cap**2 / 2, rel=1e-6)


@coarse_mesh
@overshoot
@inexact_elimination
def test_overshoot_is_the_excess_between_vertices():
    def cap(x):
        return 0.1 + 0.05 * x[0]

    problem = ControlProblem(
        square(6), beta=1e-4, tracking=Tracking("all", 1.0), bounds=Bounds(upper=cap)
    )
    solution = solve_by_wg(problem)
    vertices, lattice = (np.mgrid[0 : 1 : n * 1j, 0 : 1 : n * 1j].reshape(2, -1) for n in (7, 25))
    assert (solution.evaluate(vertices.T) - cap(vertices)).max() == pytest.approx(0, abs=1e-12)
    excess = (solution.evaluate(lattice.T) - cap(lattice)).max()
    assert solution.overshoot == pytest.approx(excess, rel=1e-6) and excess > 1e-3
