"""Each solve with the state equation reads the PETSc options under the solver's prefix."""

import pytest

import wgocp
from support.grids import left, square
from support.warned import coarse_mesh, thin_layers
from wgocp import Bounds, Control, ControlProblem, ConvectionDiffusion, Tracking
from wgocp.linalg.petsc_options import petsc_database


@coarse_mesh
@thin_layers
def test_the_solves_for_an_undershoot_ignore_the_options_of_another_solver():
    problem = ControlProblem(
        square(8),
        beta=1e-3,
        equation=ConvectionDiffusion(1e-3, convection=[1, 0]),
        boundary=[wgocp.Neumann("all"), wgocp.Dirichlet(left, 0)],
        controls=Control(region="all", uniform=True, lower=0),
        tracking=Tracking("all", 1),
        bounds=Bounds(upper=0),
    )
    with petsc_database(None, {"state_pc_type": "no such type"}):
        solution = wgocp.solve(problem, petsc_options_prefix="mine_")
    assert solution.controls["control 1"] == pytest.approx(0, abs=1e-6)
