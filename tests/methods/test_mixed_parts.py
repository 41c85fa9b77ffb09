"""Seeded mixes of axisymmetry, flows, laws and logs with each kind of control and constraint."""

from dataclasses import replace

import numpy as np
import pytest
import ufl

import wgocp
from support.grids import floor, right
from support.warned import allowing, coarse_mesh, long_steps, overshoot
from wgocp import Bounds, Constraint, Control, Tracking

BASE = 293


def top(x):
    return x[1] > 1 - 1e-9


def mixed(seed):
    """Return a problem, a degree, and the choices that were made."""
    rng = np.random.default_rng(seed)
    choices = []

    def pick(**options):
        choices.append(str(rng.choice(list(options))))
        return options[choices[-1]]

    domain = wgocp.rectangle([[0, 0], [1, 1]], [5, 5], axisymmetric=pick(plane=False, round=True))
    y = wgocp.State(domain) - BASE
    time = pick(steady=None, timed=wgocp.Time(1, 4, BASE))
    diffusion, flow = pick(still=(0.5, None), fast=(0.02, [0, 2]))
    factor = pick(
        fixed=1, same=1, jump=ufl.conditional(y < 0.4, 1, 2), kink=1 + ufl.max_value(y - 0.3, 0)
    )
    latent = pick(solid=1, melts=1 + ufl.conditional(abs(y - 0.5) < 0.1, 3, 0)) if time else 1
    film = pick(forced=1, free=0.5 + abs(y) ** (1 / 3))
    extra = pick(plain={}, budget={"budget": 0.4}, sparse={"l1": 0.01})
    extra |= pick(unhurried={}, rate={"rate": 2}) if time else {}
    heater = pick(
        source={"region": wgocp.Disc([0.4, 0.4], 0.3)},
        flux={"flux": top},
        value={"dirichlet": top, "target": BASE, "lower": BASE, "budget": None, "l1": 0},
    )
    controls = [Control(**{"lower": 0} | extra | heater, uniform=pick(field=False, setting=True))]
    controls += pick(
        dry=[], spray=[Control(transfer=right)], fan=[Control(transfer=right, uniform=True)]
    )
    sensors = wgocp.Points(rng.random((6, 2)), times=rng.random(6) if time else None)
    tracking = [Tracking("all", lambda x: BASE + 1 - x[0] ** 2)]
    tracking += pick(alone=[], log=[Tracking(sensors, BASE + rng.random(6), 0.1)])
    limits = pick(
        loose={},
        cap={"bounds": Bounds(upper=BASE + 0.6)},
        heat={"constraints": Constraint(lambda y, _: (y - BASE) * ufl.dx, upper=0.15)},
        slope={"constraints": Constraint(lambda y, _: ufl.grad(y) ** 2, upper=1)},
    )
    problem = wgocp.ControlProblem(
        domain,
        beta=1e-2,
        equation=wgocp.ConvectionDiffusion(diffusion * factor, flow, capacity=latent),
        boundary=[wgocp.Robin("all", film, BASE), wgocp.Dirichlet(floor, BASE)],
        controls=controls,
        tracking=tracking,
        time=time,
        **limits,
    )
    return problem, pick(quadratic=2, usual=2, cubic=3), choices


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 6, 61])
@coarse_mesh
@long_steps
@overshoot
@allowing("The diffusion jumps inside cells")
def test_the_controls_give_the_state_and_no_neighbour_costs_less(seed):
    problem, degree, choices = mixed(seed)
    print(choices)
    solution = wgocp.solve(problem, degree=degree)
    applied = wgocp.simulate(problem, solution.controls, degree=degree)
    assert applied.cost == pytest.approx(solution.cost, rel=1e-6)
    assert max(each["miss"] for each in applied.constraints.values()) < 1e-5
    for factor in (0.97, 1.03):
        other = wgocp.solve(replace(problem, beta=factor * problem.beta), degree=degree)
        assert (
            wgocp.simulate(problem, other.controls, degree=degree).cost > (1 - 2e-7) * applied.cost
        )
