"""Every optimiser of a `ControlProgram` on small matrices, against Clarabel."""

import numpy as np
import pytest

from support.small_programs import CONTROLS, by_clarabel, by_wgocp, draw, whole
from support.tuned import tuning
from wgocp.core.errors import LinearSolveError
from wgocp.optimize.infeasibility import Conflict

pytestmark = pytest.mark.parallel

SOLVERS = {
    "dense": (0, "reduced-dense", "direct"),
    "low rank": (0, "reduced-low-rank", "direct"),
    "factored": (0, "interior-point", "direct"),
    "by LU": (0, "interior-point", "lu"),
    "multigrid": (0, "interior-point", "multigrid"),
    "projected": (4, "reduced-dense", "direct"),
    "Riccati": (4, "interior-point", "riccati"),
}


@pytest.fixture(params=SOLVERS)
def solver(request):
    return SOLVERS[request.param]


def assert_is_clarabels(case, program, minimum, verdict):
    cost, u, y = by_clarabel(case)
    steps = max(case.steps, 1)
    assert verdict.failure is None
    assert program.objective.evaluate(minimum.state, minimum.control)[0] == pytest.approx(
        cost, 1e-7
    )
    assert whole(minimum.control, steps).ravel() == pytest.approx(u, abs=1e-4)
    assert whole(program.equation.at_nodes(minimum.state), steps).ravel() == pytest.approx(
        y, abs=1e-4
    )


@pytest.mark.parametrize("seed", range(6))
def test_rows_of_every_kind_in_any_units(solver, seed):
    case = draw(seed, solver[0])
    assert_is_clarabels(case, *by_wgocp(case, *solver[1:]))


def test_every_kind_of_row_binds_in_those_cases(comm):
    binding = np.zeros(4)
    for seed in range(6):
        case = draw(seed)
        _, u, y = by_clarabel(case)
        values = case.on_state[0] @ y + case.on_control[0] @ u
        binding += np.isclose(values, case.row_box[:, 0], rtol=1e-7, atol=0).any(axis=0)
    assert binding.all()


@pytest.mark.parametrize("seed", range(2))
def test_the_multipliers_make_the_lagrangian_stationary(solver, seed):
    program, minimum, _ = by_wgocp(draw(seed, solver[0]), *solver[1:], tolerance=1e-10)
    _, by_y, by_u = program.objective.evaluate(minimum.state, minimum.control)
    on_outputs, on_controls = program.constraints.split(minimum.multipliers)
    adjoint, slope = program.pull_back(on_outputs, by_y)
    assert slope + by_u + on_controls == pytest.approx(0, abs=1e-4)
    assert minimum.adjoint == pytest.approx(adjoint, abs=1e-4)
    assert (minimum.multipliers * minimum.active_set >= 0).all()


def test_without_any_bounds(solver):
    case = draw(0, solver[0])
    for box in (case.state_box, case.row_box, case.control_box):
        box[0], box[1] = -np.inf, np.inf
    assert_is_clarabels(case, *by_wgocp(case, *solver[1:]))


def test_a_model_of_low_rank_watches_the_rows_that_it_cannot_hold():
    case = draw(1, steps=6)
    poor = tuning(riccati={"first_rank": 2, "max_rank": 2})
    assert_is_clarabels(case, *by_wgocp(case, "interior-point", "riccati", tuning=poor))


def test_a_miss_is_proved_and_never_overstated(solver):
    """No control below 1 lifts the first node to 0.5 above what those at 1 give."""
    case = draw(2, solver[0])
    case.row_box[0], case.row_box[1] = -np.inf, np.inf
    case.state_box[0], case.state_box[1] = -np.inf, np.inf
    case.control_box[0], case.control_box[1] = -1, 1
    case.state_box[0, 0, 0] = case.uncontrolled[0] + abs(case.response[0]).sum() + 0.5
    assert by_clarabel(case) is None
    with pytest.raises(Conflict) as caught:
        by_wgocp(case, *solver[1:])
    assert 0.5 / 1.25 <= caught.value.miss <= 0.5 + 1e-9


@pytest.mark.parametrize("bounded", [True, False])
def test_rows_on_the_controls_that_conflict_blame_no_bound_on_the_state(solver, bounded):
    case = draw(4, solver[0])
    for box in (case.state_box, case.row_box, case.control_box):
        box[0], box[1] = -np.inf, np.inf
    if bounded:
        case.control_box[0], case.control_box[1] = -9, 9
    case.on_control[:, :2] = np.arange(CONTROLS)
    case.row_box[0, :, 0], case.row_box[1, :, 1] = 1, 0
    assert by_clarabel(case) is None
    if solver[1] != "interior-point":  # These leave such a proof to the next attempt.
        with pytest.raises(LinearSolveError):
            by_wgocp(case, *solver[1:])
        return
    with pytest.raises(Conflict) as caught:
        by_wgocp(case, *solver[1:])
    assert caught.value.miss is None
