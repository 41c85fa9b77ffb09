"""An accuracy for a result that has no error, and the advice that comes with a large one."""

import numpy as np
import pytest

import wgocp
from support import known
from wgocp import AccuracyWarning, Control, ControlProblem, Neumann, Time, Tracking


def left(x):
    return np.isclose(x[0], 0)


@pytest.mark.parametrize("time", [None, Time(1, 2)], ids=["steady", "in time"])
def test_a_wall_of_few_facets_is_refined_even_if_no_cell_has_an_error(time):
    problem = ControlProblem(
        known.grid(8),
        beta=1e-3,
        tracking=[Tracking("all", 0.0)],
        controls=[Control(flux=left)],
        boundary=[Neumann(left, 0.0)],
        time=time,
    )
    solution = wgocp.solve(problem, accuracy=0.05)
    assert solution.accuracy_reached and solution.cost == 0
    assert solution.levels[1].unknowns > solution.levels[0].unknowns


def test_only_the_mesh_is_to_be_refined_if_only_the_mesh_is_blamed():
    tracking = [Tracking("all", 1.0)]
    problem = ControlProblem(known.grid(3), beta=1e-6, tracking=tracking, time=Time(1, 20))
    with pytest.warns(AccuracyWarning, match=r"The mesh is too coarse: .* Refine it, or"):
        wgocp.solve(problem)
