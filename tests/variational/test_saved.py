"""Results of weak forms that were saved earlier, or have been damaged."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from ufl import dx

import wgocp
from support.saved import edit_summary
from support.weak_forms import total
from wgocp.core.parallel import on_root
from wgocp.variational.sampling import values_at_points

pytestmark = pytest.mark.parallel

VERSION_6 = Path(__file__).parents[1] / "data" / "results-6"


def test_results_in_format_6_open_whole():
    """They are of Stokes's equations in two time steps."""
    results = wgocp.load_results(VERSION_6)
    assert results.times == pytest.approx([0, 0.05, 0.1])
    values = [values_at_points(each, [[0.3, 0.4]]) for each in results.states]
    assert np.array(values) == pytest.approx(np.array(results.summary["time"]["probes"]), abs=1e-13)
    assert total(results.controls["force"][0] ** 2 * dx) == pytest.approx(578.7363756006766)
    assert results.adjoint.function_space == results.state.function_space


@pytest.mark.parametrize(
    "damage", [{"cell": "hexagon"}, {"cell": "tetrahedron"}, {"elements": {}}, {"elements": 3}]
)
def test_elements_that_do_not_fit_are_refused(comm, folder, damage):
    on_root(comm, lambda: shutil.copytree(VERSION_6, folder, dirs_exist_ok=True))
    edit_summary(folder, comm, **damage)
    with pytest.raises(wgocp.InputError, match="is damaged"):
        wgocp.load_results(folder)
