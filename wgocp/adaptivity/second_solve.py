"""Measuring the errors of a result, by solving its problem again in a richer space.

That space has the same mesh, a higher degree and steps of half the length. All is collective.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wgocp.adaptivity import choice
from wgocp.adaptivity.transfer import transfer
from wgocp.core.arrays import global_sum
from wgocp.core.errors import ConvergenceError, InputError
from wgocp.core.lifetime import collect_garbage
from wgocp.driver import Aim, Driver, Outcome
from wgocp.estimates.differences import Differences, Solved, differences
from wgocp.estimates.estimate import LARGE_ERROR, Estimate
from wgocp.meshes.adapted import Descent
from wgocp.methods.interface import Method
from wgocp.optimize.options import SolverOptions
from wgocp.optimize.progress import Progress
from wgocp.optimize.tuning import Tuning
from wgocp.problem.problems import ControlProblem, Problem

OF_FIRST = 1.25
"""The first result's error, over its difference from the second. That is so if the second's error
is orthogonal to the difference and 0.6 of the first's, as it is at a corner."""

OF_SECOND = OF_FIRST / 2
"""The second result's error, likewise. That is within twice the truth up to a ratio of 0.78."""

# OF_FIRST for a mesh that was not adapted, on which a higher degree may gain less. The estimate is
# over half the truth while the second solve removes a third of the error.
_OF_ANY = 1.6

_STEPS_FOR_FACTORS = 10  # In 3D, a steady solve counts for so many steps.
_TOLERANCE = 1e-6  # Of a second solve that only measures,
_DEFECT = 1e-3  # and what it may leave of a nonlinear equation.
_OF_ESTIMATE = 0.1  # If it is large, its controls may err by this part of the first's estimate,
_ROUGHEST = 0.01  # up to this.


class Measurement(NamedTuple):
    """A second solve, and how far the first result lies from it."""

    second: Outcome
    differences: Differences

    def estimate(self, modelled: Estimate, factor: float) -> Estimate:
        """Return the errors of a result that is off by a factor times the differences.

        What the richer space shares with that result is left to the model.
        """
        comm = self.second.model.spaces.comm
        squares = factor**2 * self.differences.squares + modelled.unseen
        state, control = (math.sqrt(global_sum(comm, each)) for each in squares)
        errors = {"state": state, "control": control, "cost": factor * self.differences.cost}
        errors["cost"] += modelled.unseen_cost
        return modelled._replace(errors=errors, indicators=squares, is_measured=True)


def confirmed(
    first: Outcome, options: SolverOptions, show: bool, control_error: float = 0.0
) -> Outcome:
    """Return an outcome with measured errors, if that is cheap or its estimate is alarming.

    The second solve may leave the `control_error` of `SolverOptions`.
    """
    estimate = first.estimate
    tuning = options.tuning
    if estimate is None or not (_is_cheap(first, tuning) or _is_alarming(first, estimate)):
        return first
    if not _is_cheap(first, tuning):
        control_error = min(_OF_ESTIMATE * estimate.errors["control"], _ROUGHEST)
    model = first.model
    method = choice.for_measuring(model.problem, model.spaces.mesh, options)
    tuning = replace(tuning, nonlinear=replace(tuning.nonlinear, least_defect=_DEFECT))
    prefix = f"{options.prefix}second_"
    options = SolverOptions(
        tolerance=_TOLERANCE, control_error=control_error, prefix=prefix, tuning=tuning
    )
    Progress(show, model.spaces.comm).say("Measuring the errors by a second solve.")
    try:
        measurement = measure(first, method, options, Aim(only_measures=True), show=False)
    except (InputError, ConvergenceError):
        return first
    return first._replace(estimate=measurement.estimate(estimate, _OF_ANY))


def measure(
    first: Outcome, method: Method, options: SolverOptions, aim: Aim, show: bool
) -> Measurement:
    """Solve again, by a method of the same kind as the one given.

    Raises:
        InputError: If the richer problem is too large or infeasible, or its data are not valid.
        ConvergenceError: If it cannot be solved.
    """
    spaces = first.model.spaces
    degree = richer_degree(spaces.degree)
    if not choice.fits(spaces.mesh, degree, np.inf):
        raise InputError("A richer space would not fit in memory.")
    collect_garbage(spaces.comm)
    driver = Driver(_with_halved_steps(first.model.problem), method.enriched(degree), options, aim)
    start = transfer(first, driver.model, Descent.of_itself(spaces.mesh))
    # For an accuracy it may become the result, whose overshoot in time comes with the estimate.
    estimate = bool(first.steps and aim.error)
    second = driver.solve(
        first.beta, start, show, last=True, estimate=estimate, control_error=options.control_error
    )
    if second.result.failure is not None:
        raise ConvergenceError(f"In a richer space, {second.result.failure}.")
    return Measurement(second, differences(_solved(first), _solved(second)))


def richer_degree(degree: int) -> int:
    """Return the degree of a second solve. Below 3, the controls would be no richer."""
    return max(degree + 1, 3)


def _is_cheap(first: Outcome, tuning: Tuning) -> bool:
    spaces = first.model.spaces
    most = tuning.thresholds.cheap_second_solve
    steps = 1 if first.steps is None else 2 * len(first.controls)
    if steps * spaces.unknowns > most:
        return False
    weight = steps if spaces.dim == 2 else max(steps, _STEPS_FOR_FACTORS)
    return weight * choice.unknowns(spaces.mesh, richer_degree(spaces.degree)) <= most


def _is_alarming(first: Outcome, estimate: Estimate) -> bool:
    """Tell whether the residuals put the state far off, or the settings of uniform controls."""
    model = first.model
    are_numbers = all(each.control.uniform for each in model.controls.actuators)
    of_control = math.sqrt(global_sum(model.spaces.comm, estimate.indicators[1]))
    return max(estimate.errors["state"], are_numbers * of_control) > LARGE_ERROR


def _with_halved_steps(problem: Problem) -> Problem:
    if not isinstance(problem, ControlProblem) or problem.time is None:
        return problem
    return replace(problem, time=replace(problem.time, steps=2 * problem.time.steps))


def _solved(outcome: Outcome) -> Solved:
    cost = sum(outcome.result.costs.values())
    return Solved(outcome.model, outcome.states, outcome.controls, cost)
