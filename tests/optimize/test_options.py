"""On every route, a user's PETSc option is obeyed or refused by name."""

import pytest

import wgocp
from support.grids import square
from support.problems import wave, wide_contact
from support.warned import coarse_mesh, long_steps

pytestmark = pytest.mark.parallel


def heated(uniform, time=None):
    heater = wgocp.Control(name="u", region=wgocp.Disc([0.5, 0.5], 0.4), uniform=uniform)
    data = {"tracking": wgocp.Tracking("all", wave), "bounds": wgocp.Bounds(upper=0.02)}
    return wgocp.ControlProblem(square(12), beta=1e-4, controls=heater, time=time, **data)


CONFORMING = {"method": wgocp.StateAdjoint()}
STEADY = {
    "factored": lambda: (wide_contact(square(8)), CONFORMING),
    "multigrid": lambda: (wide_contact(square(8)), CONFORMING | {"preconditioner": "multigrid"}),
    "dense": lambda: (heated(uniform=True), {}),
    "low rank": lambda: (heated(uniform=False), {}),
}
IN_TIME = {
    "step responses": lambda: (heated(True, wgocp.Time(1, 3)), {}),
    "Riccati": lambda: (heated(False, wgocp.Time(1, 3)), {}),
}
ROUTES = STEADY | IN_TIME | {"weak Galerkin": lambda: (wide_contact(square(32)), {})}


def solve(route, **petsc_options):
    problem, options = ROUTES[route]()
    return wgocp.solve(problem, petsc_options=petsc_options, **options)


@pytest.mark.parametrize("route", ROUTES)
def test_taos_limit_is_obeyed(route):
    with pytest.raises(wgocp.ConvergenceError) as caught:
        solve(route, tao_max_it=1, tao_gatol=1e-30)
    assert len(caught.value.solution.history) == len(caught.value.solution.route)


@pytest.mark.parametrize("route", STEADY | IN_TIME)
@pytest.mark.parametrize(
    ("name", "value"),
    [("tao_type", "tron"), ("pc_type", "gamg"), ("pc_type", "none"), ("state_ksp_rtol", 1e-2)],
)
def test_what_the_state_adjoint_method_cannot_obey_is_named(route, name, value):
    with pytest.raises(wgocp.InputError, match=name):
        solve(route, **{name: value})


@pytest.mark.parametrize("route", ROUTES)
def test_our_optimisers_are_not_replaced_by_a_python_type(route):
    with pytest.raises(wgocp.InputError, match="tao_python_type"):
        solve(route, tao_python_type="elsewhere.Optimizer")


@pytest.mark.parametrize("route", STEADY)
@pytest.mark.parametrize("kind", ["cholesky", "lu"])
@coarse_mesh
def test_a_named_factorisation_solves_newtons_equations(route, kind, folder):
    view = folder / "ksp.txt"
    solution = solve(route, pc_type=kind, ksp_view=f":{view}")
    assert solution.route == (("state-adjoint", "interior-point", kind),)
    assert solution.cost == pytest.approx(solve(route).cost, rel=1e-7)
    assert f"type: {kind}" in view.read_text()


@coarse_mesh
def test_a_preconditioner_that_cannot_follow_a_hand_over_is_named():
    problem = wide_contact(square(4))
    with pytest.warns(UserWarning, match="pc_type jacobi was not used by the state-adjoint"):
        solution = wgocp.solve(problem, petsc_options={"pc_type": "jacobi"})
    assert [each.linear_solver for each in solution.route] == ["jacobi", "direct"]
    assert solution.cost == pytest.approx(wgocp.solve(problem).cost, rel=1e-8)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("prefix", ["", "heat_"])
@coarse_mesh
@long_steps
def test_an_option_that_nothing_reads_is_named_once(route, prefix):
    problem, options = ROUTES[route]()
    options = options | {"petsc_options_prefix": prefix}
    solver = wgocp.Solver(problem, petsc_options={"tao_max_it": 99, "ksp_rtoll": 0.1}, **options)
    with pytest.warns(UserWarning, match="never used") as caught:
        solver.solve()
        solver.solve()
    said = [str(each.message) for each in caught if each.category is UserWarning]
    assert said == ["These PETSc options were never used: ksp_rtoll"]


def test_the_smoother_below_the_checks_first_level_is_the_users(folder):
    view = folder / "check.txt"
    prefix = "check_mg_coarse_mg_levels_"
    options = {f"{prefix}pc_type": "jacobi", f"{prefix}ksp_max_it": 7, "check_ksp_view": f":{view}"}
    wgocp.solve(wide_contact(square(64)), petsc_options=options)
    assert "maximum iterations=7" in view.read_text() and "type: jacobi" in view.read_text()
