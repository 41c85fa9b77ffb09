"""The times at which the data of a problem in time are read."""

import numpy as np
import pytest

import wgocp
from support.grids import square
from support.warned import long_steps
from wgocp import Control, ControlProblem, Time, Tracking
from wgocp.core.arrays import global_sum
from wgocp.linalg.matrices import multiply


@pytest.mark.serial
@pytest.mark.parametrize(
    "data",
    [
        lambda ramp: {"beta": ramp},
        lambda ramp: {"lower": 0.1, "upper": ramp},
    ],
    ids=["beta", "bounds"],
)
@long_steps
def test_the_data_of_a_control_need_not_be_valid_at_time_zero(data):
    def cost(ramp):
        control, time = Control(region="all", **data(ramp)), Time(1, 4)
        problem = ControlProblem(
            square(4), beta=1e-3, tracking=Tracking("all", 1), controls=control, time=time
        )
        return wgocp.solve(problem).cost

    # The two agree from the middle of the first step on.
    assert cost(lambda x, t: t) == pytest.approx(cost(lambda x, t: max(t, 1 / 8)), rel=1e-12)


def test_the_hessian_of_the_tracking_follows_a_weight_in_time():
    tracking = Tracking("all", 1, weight=lambda x, t: 1 + t)
    problem = ControlProblem(square(4), beta=1, tracking=tracking, time=Time(1, 2))
    model = wgocp.StateAdjoint().model(problem)
    for t in (0, 0.5, 1):
        model.move_term("tracking 1", t)
        (hessian,) = model.hessians_in_state()
        integral = global_sum(model.spaces.comm, multiply(hessian, np.ones(model.spaces.owned)))
        assert integral == pytest.approx(1 + t)
