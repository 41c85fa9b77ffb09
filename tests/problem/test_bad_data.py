"""Bad data raise an `InputError` that names the cause, on every rank."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import wgocp
from support.every_datum import SIZES, assert_same, full, interpolant, plain
from support.grids import floor, square
from support.warned import coarse_mesh, inexact_elimination
from wgocp import Bounds, Dirichlet, InputError, Neumann
from wgocp import ConvectionDiffusion as Diffusion

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        (Bounds(0.2, 0.1), "state cross"),
        (Bounds(np.inf), "state cross"),
        (Bounds(-0.1, lambda x: np.where(x[0] > 0.5, -0.2, 1e15)), "state cross"),
        (Bounds(lower=1e-20), "exclude the boundary value"),
    ],
)
def test_bounds_that_leave_no_room(bounds, message):
    with pytest.raises(InputError, match=message):
        wgocp.Solver(plain(square(4), bounds=bounds))


@pytest.mark.parametrize("name", SIZES)
def test_a_bad_datum_is_named_on_every_rank(name, comm):
    domain = square(4)
    cause = name.split()[-1]

    def fails_on_one_rank(x):
        if comm.rank == owner:
            raise RuntimeError("no licence")
        return SIZES[name]

    def called(x):
        callers.append(comm.rank)
        return SIZES[name]

    callers = []
    wgocp.Solver(full(domain, SIZES | {name: called}))
    owner = max(comm.allreduce(callers[-1:] if len(callers) > (cause == "convection") else []))
    for value, fault in [
        (np.nan, "NaN|nan"),
        (lambda x: np.where(x[0] > 0.6, np.nan, SIZES[name]), "NaN"),
        (interpolant(domain.mesh, lambda x: np.where(x[0] > 0.6, np.nan, SIZES[name])), "NaN"),
        (fails_on_one_rank, "no licence"),
        ("1", "real numbers|positive"),
    ]:
        with pytest.raises(InputError, match=f"{cause}.*({fault})"):
            wgocp.Solver(full(domain, SIZES | {name: value}))


@pytest.mark.parametrize("name", ["beta", "weight", "point weight", "diffusion"])
def test_negative_data(name):
    for value in (-1.0, lambda x: 0.6 - x[0]):
        with pytest.raises(InputError, match=f"{name.split()[-1]}.*(negative|positive)"):
            wgocp.Solver(full(square(4), SIZES | {name: value}))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"equation": wgocp.Equation(lower_order=lambda y: y.dx(0, 0))}, "first derivatives"),
        ({"equation": wgocp.Equation(lambda y: y)}, "flux has shape"),
        ({"equation": wgocp.Equation(lambda y: 1 / 0)}, "flux raised ZeroDivisionError"),
        ({"equation": wgocp.Equation(lambda y: -ufl.grad(y))}, "diffusion is not positive"),
        ({"equation": Diffusion([[1, 2], [2, 1]])}, "diffusion is not positive"),
        ({"equation": Diffusion([1, 2])}, "single value or a 2 × 2 matrix"),
        ({"equation": Diffusion(convection=1.0)}, "vector of 2 values"),
        ({"equation": Diffusion({"steel": 1})}, "no group 'steel'"),
        ({"boundary": Neumann(lambda x: x[0] > 2)}, "selects no facet"),
        ({"control_bounds": Bounds(1, 0)}, "control cross"),
        ({"extra_cost": lambda y, u: y**4 * ufl.dx}, "must be quadratic"),
    ],
)
def test_bad_statements(given, message):
    with pytest.raises(InputError, match=message):
        wgocp.Solver(plain(square(2), **given))


@coarse_mesh
@inexact_elimination
def test_interior_penalty_takes_only_laplace_with_a_uniform_price():
    domain, method = square(4), wgocp.InteriorPenalty()
    constant = plain(domain, beta=fem.Constant(domain.mesh, 1e-3))
    assert_same(wgocp.solve(constant, method=method), wgocp.solve(plain(domain), method=method))
    for given in (
        {"beta": lambda x: 1 + x[0]},
        {"equation": Diffusion(2.0)},
        {"equation": Diffusion(source=1.0)},
        {"boundary": Dirichlet("all", 1.0)},
        {"boundary": Neumann(floor)},
    ):
        with pytest.raises(InputError, match="interior penalty method needs"):
            wgocp.Solver(plain(domain, **given), method=method)


def test_a_capital_all_is_a_slip():
    with pytest.raises(InputError, match="Did you mean 'all'"):
        wgocp.Solver(plain(square(2), tracking=wgocp.Tracking("All", 1)))
