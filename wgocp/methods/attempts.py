"""Following a plan: when an attempt gives way to the next, and what the user is then told."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from operator import attrgetter

from wgocp.core.errors import ConvergenceError, InfeasibleError, LinearSolveError
from wgocp.methods.interface import Result, Start
from wgocp.methods.plan import Facts
from wgocp.optimize import route
from wgocp.optimize.progress import Progress
from wgocp.optimize.route import Attempt
from wgocp.optimize.tuning import Thresholds

_CARRYING_ON = "Carrying on by the state-adjoint method."


@dataclass(frozen=True)
class Attempts:
    """A way to make attempts on one problem. All is collective.

    Attributes:
        make: Makes one from a start. It raises `LinearSolveError` if it has no result to show.
    """

    make: Callable[[Attempt, Start | None], Result]
    facts: Facts
    thresholds: Thresholds
    progress: Progress

    def follow(self, plan: Sequence[Attempt], start: Start | None) -> Result:
        """Return the first result that has converged and passed its check, or else the best.

        Raises:
            InfeasibleError: If the constraints cannot all hold.
        """
        first, *reserve = (list(each) for _, each in groupby(plan, attrgetter("method")))
        if reserve:
            return self._with_reserve(first, reserve[0], start)
        result = self._by_one_method(first, start)
        remedy = "Refine the mesh, with cells that are about as wide as they are long."
        if self.facts.controls:
            remedy = "Refine the mesh, or leave the method and the solver to wgocp."
        return result if result.inaccuracy is None else _with_warning(result, remedy)

    def _with_reserve(
        self, first: Sequence[Attempt], reserve: Sequence[Attempt], start: Start | None
    ) -> Result:
        """Solve by weak Galerkin, and carry on by the state–adjoint method if that falls short."""
        say = self.progress.say
        try:
            result = self._by_one_method(first, start)
        except ConvergenceError as error:
            say(f"{error} {_CARRYING_ON}")
            return self._by_one_method(reserve, None)
        except InfeasibleError:  # Only the conforming problem's verdict counts.
            say(f"Weak Galerkin cannot meet the bounds. {_CARRYING_ON}")
            return self._by_one_method(reserve, None)
        if result.failure is not None:
            say(f"Weak Galerkin has not converged: {result.failure}. {_CARRYING_ON}")
            return self._by_one_method(reserve, None)
        if result.inaccuracy is None:
            return result

        say(f"The weak Galerkin result is not accurate. {result.inaccuracy} {_CARRYING_ON}")
        try:
            second = self._by_one_method(reserve, Start(result.state, result.control))
        except InfeasibleError as error:
            if self.facts.has_control_bounds:
                raise
            # A free control can give any smooth state, so the mesh is at fault and not the problem.
            reason = str(error).removeprefix("The problem is infeasible: ").rstrip(".")
        else:
            if second.failure is None:
                return second
            reason = second.failure
        remedy = f"The state-adjoint method could not mend it: {reason}. Refine the mesh."
        return _with_warning(result, remedy)

    def _by_one_method(self, attempts: Sequence[Attempt], start: Start | None) -> Result:
        """Go on to the next solver after a breakdown, but not once the user's limit is reached."""
        progress = self.progress
        for attempt in attempts[:-1]:
            before = len(progress.history)
            try:
                result = self._make(attempt, start)
            except LinearSolveError as error:
                failure: str | None = str(error)
            else:
                failure = result.failure
                is_long = len(progress.history) - before > self.thresholds.multigrid_steps
                if failure is None or not (result.residual == math.inf or is_long):
                    return result
            progress.say(f"Changing to {_successor(attempt)}: {failure}.")
        try:
            return self._make(attempts[-1], start)
        except LinearSolveError as error:
            raise ConvergenceError(f"The state equation cannot be solved: {error}.") from None

    def _make(self, attempt: Attempt, start: Start | None) -> Result:
        self.progress.enter(attempt)
        return self.make(attempt, start)


def _successor(attempt: Attempt) -> str:
    is_cycled = attempt.optimizer in (route.INTERIOR_POINT, route.MILD_PENALTY)
    return "a factorisation" if is_cycled else "the interior point method"


def _with_warning(result: Result, remedy: str) -> Result:
    warning = f"The {result.method} result is not accurate. {result.inaccuracy} {remedy}"
    return replace(result, warnings=(warning,))
