"""Solve, estimate and refine, until a second solve confirms the accuracy or a limit is reached."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from wgocp.adaptivity import choice
from wgocp.adaptivity.levels import Level, Levels, error_of
from wgocp.adaptivity.refinement import NoRefinement, fine_enough, refined, wall_halvings
from wgocp.adaptivity.second_solve import OF_FIRST, OF_SECOND, measure, richer_degree
from wgocp.adaptivity.transfer import transfer
from wgocp.core.arrays import Array, global_any
from wgocp.core.checks import positive_number
from wgocp.core.errors import ConvergenceError, InfeasibleError, InputError, percent
from wgocp.core.lifetime import collect_garbage
from wgocp.driver import Aim, Driver, Outcome
from wgocp.fem.model import Model
from wgocp.fem.spaces import interpolate_state
from wgocp.meshes.adapted import Descent
from wgocp.meshes.domain import as_domain
from wgocp.methods.interface import Method, Start
from wgocp.optimize.options import SolverOptions
from wgocp.problem.problems import Problem

_AIM = 0.8  # Refinement aims at this part of what will do, as a near miss would cost another level.
_STRIDE = 4.5  # The greatest factor by which one level tries to reduce the error.
_AFTER_A_MISS = 0.6  # After a level that should have done, the next aims at this part of its error.
_STALLED = 0.3  # An estimate that falls by under this power of the factor aimed at has stalled,
_MOST_STALLS = 3  # and is in doubt after so many such levels in a row.
_HEADWAY = 0.8  # If a measured error is over this part of the last, all cells are refined.
_SMALL = 3000  # A first mesh with fewer unknowns will hardly be the last, and is solved on roughly.
_MOST_LEVELS = 40
_BEST_ACCURACY = 1e-8  # Rounding leaves about this in a control.
_NOTHING = 0.01  # A control is zero if it is below this times the accuracy, beside the whole load.


class Refined(NamedTuple):
    """The best outcome, all the levels, and why the accuracy was not reached if it was not."""

    outcome: Outcome
    levels: tuple[Level, ...]
    shortfall: str | None


@dataclass(frozen=True)
class Adaptivity:
    """A request for an accuracy."""

    method: Method
    options: SolverOptions
    accuracy: float
    max_unknowns: int
    show: bool

    def solve(self, problem: Problem, start: fem.Function | None) -> Refined:
        """Solve on ever finer meshes. Only a failure on the first leaves no result. Collective."""
        return _WayToAccuracy(self, problem).run(start)


class _WayToAccuracy:
    """The way to an accuracy for one problem. All methods are collective."""

    _best: Outcome
    _modelled: Outcome  # The last level, with the estimate from its residuals.

    def __init__(self, request: Adaptivity, problem: Problem) -> None:
        mesh = as_domain(problem.mesh).mesh
        self._request = request
        self._problem = problem
        self._accuracy = request.accuracy
        self._levels = Levels(mesh.comm, request.show)
        self._method = choice.choose(
            request.method, problem, mesh, request.options, request.accuracy, request.max_unknowns
        )
        self._stalled_above = math.inf  # What the next level's estimate should get below.
        self._stalls = 0
        self._has_missed = False  # Whether the last level was meant to do, if there is another.
        self._last_measured = math.inf
        has_bounds = any(each is not None for each in (problem.bounds.lower, problem.bounds.upper))
        # Listed controls follow the peaks between the nodes, which takes solves. The first levels
        # can do without.
        self._needs_peaks = bool(problem.named_controls) and has_bounds and problem.time is None
        self._ignores_peaks = self._needs_peaks
        self._is_misled = False  # Whether refining by the indicators has left the true error.

    def run(self, start: fem.Function | None) -> Refined:
        last = self._first(start)
        if last.estimate is None:
            return Refined(last, (), None)
        self._best = last
        try:
            while last.estimate is not None:
                last = self._judge(last)
                if self._is_reached:
                    return Refined(self._best, tuple(self._levels.levels), None)
                last = self._next(last)
            reason = f"the next solve failed: {last.result.failure}"
        except NoRefinement as stop:
            reason = str(stop)
        except InfeasibleError:
            raise
        except (InputError, ConvergenceError) as failure:
            reason = f"the next solve gave an error. {failure}"
        return self._short(reason)

    @property
    def _is_reached(self) -> bool:
        return _is_measured(self._best) and error_of(self._best) <= self._accuracy

    def _judge(self, outcome: Outcome, is_last: bool = False) -> Outcome:
        """Take note of a level. Measure its errors if it may do, or if its estimate is in doubt."""
        modelled = outcome.estimate
        assert modelled is not None
        self._modelled = outcome
        outcome = outcome._replace(estimate=self._levels.calibrated(modelled))
        error = error_of(outcome)
        enough = self._enough(outcome)
        is_solved = outcome.result.residual <= max(enough**2, self._request.options.tolerance)
        may_do = error <= enough and is_solved and not self._ignores_peaks
        may_do &= not _has_coarse_walls(outcome)
        self._stalls = self._stalls + 1 if error > self._stalled_above else 0
        if not (may_do or self._stalls >= _MOST_STALLS or is_last):
            self._keep(outcome)
            return outcome

        request = self._request
        self._stalls = 0
        aim = self._aim(self._accuracy, heeds_peaks=True)
        try:
            found = measure(outcome, self._method, request.options, aim, request.show)
        except (InputError, ConvergenceError):
            self._keep(outcome)
            raise
        measured = found.estimate(modelled, OF_FIRST)
        error = error_of(outcome._replace(estimate=measured))
        self._is_misled = error > _HEADWAY * self._last_measured
        self._last_measured = error
        self._keep(outcome._replace(estimate=measured))
        if self._takes_second(outcome):
            self._keep(found.second._replace(estimate=found.estimate(modelled, OF_SECOND)))
        return outcome._replace(estimate=self._levels.learn(modelled, measured))

    def _keep(self, outcome: Outcome) -> None:
        """Add a level. It is the best, unless both it and the best are measured and it is worse."""
        self._levels.add(outcome)
        are_measured = _is_measured(self._best) and _is_measured(outcome)
        if not (are_measured and error_of(outcome) > error_of(self._best)):
            self._best = outcome

    def _takes_second(self, first: Outcome) -> bool:
        """Tell whether the second solve may be the result, with its degree and its size."""
        request = self._request
        spaces = first.model.spaces
        degree = richer_degree(spaces.degree)
        time = first.model.problem.time
        room = request.max_unknowns // (1 if time is None else 2 * time.steps)
        is_open = request.method.degree is None and degree in self._method.degrees
        return is_open and choice.fits(spaces.mesh, degree, room)

    def _enough(self, outcome: Outcome) -> float:
        """Return the error of a level at which it, or its second solve, meets the accuracy."""
        return self._accuracy * (OF_FIRST / OF_SECOND if self._takes_second(outcome) else 1.0)

    def _aim(self, error: float, heeds_peaks: bool) -> Aim:
        return Aim(error, heeds_peaks and self._method.is_conforming)

    def _first(self, start: fem.Function | None) -> Outcome:
        """Solve on the first mesh."""
        request = self._request
        problem = self._problem
        degree = self._method.degree or 2
        steps = 1 if problem.time is None else problem.time.steps
        domain = fine_enough(as_domain(problem.mesh), degree, request.max_unknowns // steps)
        is_small = choice.unknowns(domain.mesh, degree) < _SMALL
        aim = Aim(1.0 if is_small else self._accuracy)
        driver = Driver(replace(problem, mesh=domain), self._method, request.options, aim)
        model = driver.model
        state = None if start is None else interpolate_state(model.spaces, start)
        guess = None if state is None else Start(state)
        is_plain = model.nonlinearity is None and problem.time is None
        if self._method.is_conforming and is_plain:
            guess = _active_set_alone(model, state)
        return driver.solve(None, guess, request.show, last=True)

    def _next(self, last: Outcome) -> Outcome:
        """Solve on the next level, with a finer mesh, shorter steps or a higher degree.

        The way to the aim is divided into equal factors of at most `_STRIDE`, and this takes one.
        """
        request = self._request
        spaces = last.model.spaces
        collect_garbage(spaces.comm)
        self._stop_if_futile(last)
        error = error_of(last)
        enough = self._enough(last)
        is_measured = _is_measured(last)
        if is_measured and error <= enough:
            enough = error * self._accuracy / error_of(self._best)  # The second solve gained less.
        goal = _AIM * enough
        problem = last.model.problem
        descent = Descent.of_itself(spaces.mesh)
        self._stalled_above = math.inf
        if error <= enough and _has_coarse_walls(last):
            error = 2 * goal
        if error > enough:  # Or else the mesh will do, but was solved on too roughly.
            strides = math.ceil(math.log(error / goal, _STRIDE))
            goal = error * (goal / error) ** (1 / strides)
            if self._has_missed or is_measured:
                goal = min(goal, _AFTER_A_MISS * error)
            higher = choice.raised(self._method, request.method, spaces.mesh, request.max_unknowns)
            if higher is not None:
                self._method = higher
            else:
                problem, descent = self._refined(last, error, goal)
                self._stalled_above = error * (goal / error) ** _STALLED
        self._has_missed = goal <= enough
        self._ignores_peaks &= goal > enough
        heeds_peaks = self._needs_peaks and not self._ignores_peaks
        aim = self._aim(goal, heeds_peaks)
        driver = Driver(problem, self._method, request.options, aim)
        start = transfer(last, driver.model, descent)
        return driver.solve(None, start, request.show, last=True)

    def _refined(self, last: Outcome, error: float, goal: float) -> tuple[Problem, Descent]:
        """Refine. If there is no room for that, the last level is measured before the end."""
        all_over = self._is_misled
        self._is_misled = False
        try:
            return refined(last, error, goal, self._request.max_unknowns, all_over)
        except NoRefinement:
            if not _is_measured(last):
                self._levels.levels.pop()
                with suppress(InputError, ConvergenceError):
                    self._judge(self._modelled, is_last=True)
            raise

    def _stop_if_futile(self, last: Outcome) -> None:
        """Raise `NoRefinement` if further levels would not reach the accuracy."""
        assert last.estimate is not None
        errors = last.estimate.errors
        is_tiny = last.estimate.control_share < _NOTHING * self._accuracy
        if is_tiny and errors["state"] <= self._accuracy and errors["control"] > 0.5:
            raise NoRefinement("the control cannot be told from zero, and so has no relative error")
        if len(self._levels.levels) >= _MOST_LEVELS:
            raise NoRefinement(f"{_MOST_LEVELS} levels are the most")

    def _short(self, reason: str) -> Refined:
        """Return the best outcome, with a warning unless it has turned out to be accurate."""
        best = self._best
        assert best.estimate is not None
        state, control = (percent(best.estimate.errors[name]) for name in ("state", "control"))
        verdict = "is short of" if error_of(best) > self._accuracy else "may be short of"
        message = (
            f"The result {verdict} the accuracy {self._accuracy:g}: its state is off by an "
            f"estimated {state}, and its control by {control}. Refinement stopped, as "
            f"{reason.rstrip('.')}."
        )
        return Refined(best, tuple(self._levels.levels), None if self._is_reached else message)


def check_accuracy(accuracy: float) -> float:
    """Return an accuracy as a float, or raise `InputError` if it is not valid."""
    if not _BEST_ACCURACY <= positive_number(accuracy, "accuracy") < 1:
        raise InputError(
            f"accuracy is a relative error from {_BEST_ACCURACY:g} to below 1, such as 0.01 for "
            f"1%, not {accuracy!r}."
        )
    return float(accuracy)


def _is_measured(outcome: Outcome) -> bool:
    return outcome.estimate is not None and outcome.estimate.is_measured


def _has_coarse_walls(outcome: Outcome) -> bool:
    return global_any(outcome.model.spaces.comm, wall_halvings(outcome.model))


def _active_set_alone(model: Model, state: Array | None) -> Start:
    """Return the start that asks for active set steps, which do well on a coarse mesh.

    They begin with the contact set of the state, or with an empty one. No control is known, so its
    error is infinite, and the interior point method ignores the zeros that stand in for it.
    Newton's method would start from them, so this suits a linear equation only.
    """
    if state is None:
        state = np.zeros(model.spaces.owned)
        contact = np.zeros(model.spaces.owned, np.int8)
    else:
        lower, upper = model.state_bounds
        contact = (state >= upper).astype(np.int8) - (state <= lower)
    return Start(state, np.zeros(len(model.controls.x)), contact, error=np.inf)
