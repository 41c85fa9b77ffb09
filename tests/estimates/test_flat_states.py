"""A state that is exactly constant has no error, at whatever value it lies."""

import pytest
import ufl

import wgocp
from support.grids import square
from wgocp import Control, ControlProblem, ConvectionDiffusion, Neumann, Tracking

pytestmark = pytest.mark.measured

HEATER = Control(region="all", uniform=True)
FLAT = {
    "the greatest miss": (
        {"controls": HEATER, "tracking": Tracking("all", 3, norm="max")},
        3,
    ),
    "an extra cost": (
        {"controls": HEATER, "extra_cost": lambda y, u: (y - 3) ** 2 / 2 * ufl.dx},
        3 / 1.1,
    ),
    "a source": ({"equation": ConvectionDiffusion(reaction=5, source=10)}, 2),
}


@pytest.mark.parametrize(("data", "value"), FLAT.values(), ids=FLAT)
def test_a_constant_that_no_datum_names_draws_no_warning(data, value):
    data = {"equation": ConvectionDiffusion(reaction=1), **data}
    solution = wgocp.solve(ControlProblem(square(3), beta=0.1, boundary=Neumann("all"), **data))
    assert solution.evaluate([[0.3, 0.6]]) == pytest.approx(value, rel=1e-6)
    assert solution.estimated_error["state"] < 1e-3 and not solution.warnings
