"""What `simulate` makes of a list of settings, and the figures that all ranks share."""

import numpy as np
import pytest
from ufl import dx, inner

import wgocp
from support.weak_forms import Poisson, square


def simulated(pieces, setting):
    problem = pieces.problem(
        cost=pieces.effort(), mass=inner(pieces.y, pieces.v) * dx, time=wgocp.Time(1, 2)
    )
    return wgocp.simulate(problem, {"u": setting})


def test_a_number_stands_for_a_vector_in_any_step():
    pieces = Poisson(square(4), state=("P", 1, (2,)))
    assert simulated(pieces, [0, (1, 2)]).cost == pytest.approx(1e-3 / 2 * 5 / 2)
    assert simulated(pieces, [1, 2]).cost == pytest.approx(1e-3 / 2 * 5)


def test_a_vector_in_one_step_of_a_scalar_control_is_refused():
    with pytest.raises(wgocp.InputError, match=r"setting of 'u' has the shape \(2,\), not \(\)"):
        simulated(Poisson(square(4)), [0, (1, 2)])


@pytest.mark.parallel
def test_all_ranks_report_the_same_time(comm):
    solution = wgocp.solve(Poisson(square(4)).problem())
    assert np.ptp(comm.allgather(solution.seconds)) == 0
