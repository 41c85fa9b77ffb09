"""The tolerance "auto": the solver's error in the controls is under a tenth of the mesh's."""

import numpy as np

from wgocp.adaptivity.second_solve import confirmed
from wgocp.core.arrays import global_any
from wgocp.driver import Driver, Outcome
from wgocp.fem.model import Model
from wgocp.methods.interface import Start
from wgocp.optimize.options import SolverOptions
from wgocp.optimize.route import MILD_PENALTY

_SHARE = 0.1
# By dimension, a control is expected to err by so many times the relative width of its cells,
_OF_CELL = {1: 2, 2: 6, 3: 4}
_OF_STEP = 2  # or of its steps,
_OF_JUMP = 0.5  # or the root of that width if it can jump between its bounds,
_LOOSEST = 0.3  # up to this. A greater estimate says little of the true error.
_SPARE = 0.7  # A solve aims at this part of what an earlier estimate has allowed.


class MeshTolerance:
    """Solves as far as the mesh's error calls for, which it guesses and then learns."""

    def __init__(self, driver: Driver, options: SolverOptions, show: bool) -> None:
        self._driver = driver
        self._options = options
        self._show = show
        self._error: float | None = None  # The last estimate.

    def solve(
        self, beta: float | None, start: Start | None, estimate: bool, may_measure: bool
    ) -> Outcome:
        """Solve, and go on from there if the mesh turns out better than expected. Collective.

        Without an `estimate` the last one counts, so that only the first solve has to make one.
        """
        driver = self._driver
        must_estimate = estimate or self._error is None
        earlier: list[Outcome] = []
        while True:
            expected = _expected(driver.model) if self._error is None else _SPARE * self._error
            allowed = _SHARE * min(expected, _LOOSEST)
            outcome = driver.solve(
                beta, start, self._show, last=False, estimate=must_estimate, control_error=allowed
            )
            if estimate and may_measure and self._will_do(outcome):
                outcome = confirmed(outcome, self._options, self._show, allowed)
            if self._will_do(outcome):
                return _after(earlier, outcome if estimate else outcome._replace(estimate=None))
            earlier.append(outcome)
            whole = outcome.result if outcome.steps is None else outcome.steps.schedule.result
            is_mild = outcome.route[-1].optimizer == MILD_PENALTY  # Its error needs all its steps.
            start = None if is_mild else whole.as_start(whole.solver_error)

    def _will_do(self, outcome: Outcome) -> bool:
        """Take note of an outcome's estimate, and tell whether the solver's error is small."""
        if outcome.estimate is None:
            return True
        self._error = outcome.estimate.errors["control"]
        return not outcome.result.solver_error > _SHARE * self._error


def _expected(model: Model) -> float:
    """Guess the mesh's error in the controls. That sets the speed alone. Collective."""
    spaces = model.spaces
    time = model.problem.time
    errors = [0.0 if time is None else _OF_STEP / time.steps]
    for each in model.controls.actuators:
        if not each.control.uniform:
            own = spaces.owned_cells if each.fills_domain else len(np.unique(each.samples.cells))
            dim = spaces.dim - (each.control.kind != "region")
            width = spaces.comm.allreduce(own) ** (-1 / dim)
            is_bounded = global_any(spaces.comm, np.isfinite(each.bounds))
            errors.append(is_bounded * _OF_JUMP * width**0.5)
            factor = min(_OF_CELL[dim], _OF_CELL[spaces.dim])
            errors.append(factor * width ** min(spaces.control_basis.degree + 1, 2))
    return max(errors)


def _after(earlier: list[Outcome], last: Outcome) -> Outcome:
    """Return an outcome with the steps and the solvers of those that have led to it."""
    outcomes = [*earlier, last]
    history = tuple(step for each in outcomes for step in each.history)
    route = tuple(dict.fromkeys(attempt for each in outcomes for attempt in each.route))
    return last._replace(history=history, route=route if earlier else last.route)
