"""The facets that a control on "all" of the boundary gets, beside an axis."""

import numpy as np
import pytest

import wgocp
from wgocp import Control, ControlProblem, Robin, Tracking
from wgocp.fem.model import Model

KINDS = pytest.mark.parametrize("kind", ["flux", "transfer"])


def cylinder(kind, boundary):
    return ControlProblem(
        wgocp.rectangle([[0, 0], [1, 1]], [2, 2], axisymmetric=True),
        beta=1,
        tracking=Tracking("all", 1),
        controls=Control(**{kind: "all"}),
        boundary=boundary,
    )


@KINDS
def test_the_axis_is_no_wall_to_act_on(kind):
    with pytest.raises(wgocp.InputError, match=f"A {kind} needs .* Robin part"):
        wgocp.solve(cylinder(kind, []))


@KINDS
def test_all_is_every_wall_that_can_take_the_control(kind, comm):
    model = Model(cylinder(kind, Robin(lambda x: x[1] > 1 - 1e-9, 2)))
    assert comm.allreduce(model.controls.integrals.sum()) == pytest.approx(np.pi)
