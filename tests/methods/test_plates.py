"""Plates, against series and radial solutions."""

import re
import warnings

import numpy as np
import pytest

import wgocp
from support.grids import ell, regular, square
from support.known import bump, pressed_disc
from support.problems import agreed_by_preconditioners, total
from support.reference import assert_converges, error
from support.warned import coarse_mesh, inexact_elimination
from wgocp import BiharmonicProblem, Clamped, InteriorPenalty, SimplySupported, WeakGalerkin

WG, IP = WeakGalerkin(), InteriorPenalty()
DEFLECTIONS = {SimplySupported: 0.00406235266, Clamped: 0.00126532}


@pytest.mark.parametrize(
    ("method", "edges", "coarse", "below"),
    [
        (WG, SimplySupported, 16, 2e-3),
        pytest.param(WG, Clamped, 64, 4e-4, marks=pytest.mark.serial),  # It changes sign at 16.
        (IP, SimplySupported, 16, 4e-2),
        pytest.param(IP, Clamped, 32, 2.5e-2, marks=pytest.mark.serial),
    ],
)
@coarse_mesh
@inexact_elimination
def test_centre_deflection(method, edges, coarse, below):
    errors = []
    for n in (coarse, 2 * coarse):
        plate = BiharmonicProblem(square(n), load=1.0, boundary=edges("all"))
        (centre,) = wgocp.solve(plate, method=method).evaluate([0.5, 0.5])
        errors.append(abs(centre / DEFLECTIONS[edges] - 1))
    assert_converges(errors, 1.7, 2.1, below)


def test_two_clamped_and_two_supported_edges():
    def exact(x):
        return np.sin(np.pi * x[0]) ** 2 * np.sin(np.pi * x[1])

    def load(x):
        return np.pi**4 * (1 - 25 * np.cos(2 * np.pi * x[0])) / 2 * np.sin(np.pi * x[1])

    edges = Clamped(lambda x: x[0] % 1 == 0)
    plates = (BiharmonicProblem(square(n), load=load, boundary=edges) for n in (24, 48))
    assert_converges([error(wgocp.solve(p).state, exact) for p in plates], 1.7, 2.1, 2.5e-3)


@coarse_mesh
def test_a_clamped_disc_pressed_against_a_ceiling():
    fields, force = pressed_disc()

    def exact(x):
        return fields(x)[0]

    ceiling, errors, forces = wgocp.Bounds(upper=exact(np.zeros((2, 1)))[0]), [], []
    for k in (0, 1):
        disc = wgocp.disc([0, 0], 1, 0.1, refinements=k)
        plate = wgocp.solve(
            BiharmonicProblem(disc, load=1.0, bounds=ceiling, boundary=Clamped("all"))
        )
        forces.append(total(plate.multiplier))
        errors.append(error(plate.state, exact))
    assert_converges(errors, 1.8, 2.6, 1.5e-3)
    assert_converges(abs(np.divide(forces, force) - 1), 1.5, 2.5, 0.01)


@pytest.mark.parametrize("method", [WG, IP])
@coarse_mesh
@inexact_elimination
def test_every_preconditioner_agrees(method):
    plate = BiharmonicProblem(
        square(16), load=1.0, bounds=wgocp.Bounds(upper=8e-4), boundary=Clamped("all")
    )
    assert agreed_by_preconditioners(plate, method).active


def test_a_supported_inner_corner_is_warned_of_and_a_clamped_one_is_not():
    with pytest.warns(wgocp.AccuracyWarning, match=r"re-entrant corner, \(0.5, 0.5\)"):
        wgocp.Solver(BiharmonicProblem(ell(4), load=1.0))
    wgocp.Solver(BiharmonicProblem(ell(4), load=1.0, boundary=Clamped("all")))


def test_interior_penalty_warns_of_a_curved_boundary():
    with pytest.warns(wgocp.AccuracyWarning, match="boundary is curved"):
        wgocp.Solver(BiharmonicProblem(wgocp.disc([0, 0], 1, 0.3), load=1.0), method=IP)


def test_a_very_obtuse_supported_corner_is_warned_of():
    with pytest.warns(wgocp.AccuracyWarning, match=r"corner at \(0, 0.5\) is very obtuse"):
        wgocp.Solver(BiharmonicProblem(wgocp.polygon(regular(16), 0.09), load=1.0))


@coarse_mesh
def test_the_stabiliser_fits_stretched_cells_and_the_rest_is_warned_of():
    strip = wgocp.rectangle([[0, 0], [100, 1]], [32, 32])
    with pytest.warns(wgocp.AccuracyWarning, match=r"deflection is off .* at \((3|9\d)\.\d+, 0\.5"):
        plate = wgocp.solve(BiharmonicProblem(strip, load=1.0, boundary=Clamped("all")))
    assert plate.evaluate([50, 0.5]) == pytest.approx(1 / 384, rel=0.05)


@pytest.mark.parametrize(("method", "n"), [(WG, 4), (WG, 6), (IP, 12)])
@coarse_mesh
def test_the_warning_gives_about_the_true_error(method, n):
    plate = BiharmonicProblem(square(n), load=lambda x: 4 * np.pi**4 * bump(x))
    with pytest.warns(wgocp.AccuracyWarning, match="deflection is off") as caught:
        true = error(wgocp.solve(plate, method=method).state, bump)
    stated = float(re.search(r"estimated ([\d.]+)%", str(caught[0].message))[1]) / 100
    assert true / 2 < stated < 3 * true  # On very coarse meshes, other errors cancel a part.


def test_the_right_angles_of_a_half_disc_are_not_called_obtuse():
    angles = np.linspace(0, np.pi, 24)
    half = wgocp.polygon(np.column_stack([np.cos(angles), np.sin(angles)]), 0.2)
    with warnings.catch_warnings(record=True, action="always") as caught:
        wgocp.Solver(BiharmonicProblem(half, load=1.0, boundary=Clamped(lambda x: x[1] < 1e-9)))
    assert not caught
