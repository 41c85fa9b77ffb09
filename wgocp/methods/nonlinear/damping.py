"""What a linearised equation leaves out along a step, and how much of the step can be trusted.

A step δ from the base state leaves the remainder N(α) after the length α. For a fixed control, the
residual there is N(α) − (1 − α) A δ. A length passes if that is less than at the start, as a load or
as the state that the load gives. The second is Deuflhard's natural monotonicity test, which ill
conditioning does not mislead, and the first needs no regular A.
"""

from collections.abc import Callable

import numpy as np

from wgocp.core.arrays import Array, global_any, global_sum, max_norm
from wgocp.core.errors import InputError, LinearSolveError
from wgocp.core.matrices import multiply
from wgocp.methods.state_adjoint.conforming import ConformingProblem

ROUGH = 1e-2
"""The accuracy of a solve for an error, which needs two digits."""

_GAIN = 0.25  # Of the fall in the residual that the linearised equation promises.
_MOST_HALVINGS = 70  # Radiation that is linearised at 1 K overshoots by ten digits.
_SHORT, _STILL = 0.02, 1e-3  # A length, and a relative move, below which a step has stalled.


class NoHeadway(Exception):
    """Newton's method has stalled. The message says why."""


class NewtonStep:
    """The way from the base of a linearised problem to another state. All is collective.

    Attributes:
        base: That base, at the owned nodes.
        change: δ.
        size: Its greatest value, relative to that of the two states.
    """

    def __init__(self, problem: ConformingProblem, state: Array) -> None:
        self._problem, self._model, spaces = problem, problem.model, problem.model.spaces
        assert self._model.nonlinearity is not None
        self._comm, self._nonlinearity = spaces.comm, self._model.nonlinearity
        self.base = self._nonlinearity.base.x.array[: spaces.owned].copy()
        self.change = state - self.base
        self._scale = max_norm(self._comm, state)
        whole = max(self._scale, max_norm(self._comm, self.base))
        self.size = ratio(max_norm(self._comm, self.change), whole)

    def remainder(self, length: float) -> Array:
        """Return N at the owned nodes."""
        left = self._nonlinearity.remainder(self.base + length * self.change)
        return np.where(self._model.state_equation.fixed, 0.0, left)

    def defect(self) -> float:
        """Return how far the control's true state is from the end of the step, relative to that."""
        return ratio(max_norm(self._comm, self.response(self.remainder(1.0))), self._scale)

    def response(self, load: Array, transposed: bool = False) -> Array:
        """Return roughly the state of a load at the owned nodes, or ∞ if it has none."""
        problem = self._problem
        if not global_any(self._comm, ~(abs(load) < np.sqrt(np.finfo(float).max))):
            try:
                found = problem.solver.solve(load[problem.free], ROUGH, transposed)
                return problem.extend(np.nan_to_num(found, nan=np.inf))
            except LinearSolveError:
                pass
        return np.full_like(load, np.inf)

    def length(self, also: Callable[[float, Array], bool] = lambda *_: True) -> float:
        """Return the first of 1, ½, ¼, … that passes the test, and `also` one of it and its N.

        Raises:
            NoHeadway: If none does, or it hardly moves the state.
        """
        problem, comm, free = self._problem, self._comm, self._problem.free
        load = problem.extend(multiply(problem.equation.stiffness, self.change[free]))
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            move = length * max_norm(comm, self.change)
            if length < _SHORT and move < _STILL * max_norm(comm, self.base):
                break
            left, kept = self.remainder(length), 1 - length

            def falls(
                start: Array, left: Array, length: float = length, kept: float = kept
            ) -> bool:
                # In this form the test keeps its digits, however short the length.
                growth = np.where(start < 0, -1, 1) * left
                growth = np.maximum(-growth, growth - 2 * kept * abs(start))
                return global_sum(comm, growth) <= (1 - _GAIN) * length * global_sum(
                    comm, abs(start)
                )

            if global_any(comm, ~np.isfinite(left)):
                continue
            if (falls(load, left) or falls(self.change * free, self.response(left))) and also(
                length, left
            ):
                return float(length)
        raise NoHeadway(self._stalled())

    def take(self, length: float, linearize: Callable[[Array], None]) -> float:
        """Linearise after a length, or a part of it if the equation is not valid there. Return it.

        Raises:
            NoHeadway: If it is not valid even close to the base.
        """
        while True:
            try:
                linearize(self.base + length * self.change)
            except InputError as error:
                length /= 2
                if length * self.size < _STILL:
                    cause = str(error).rstrip(".")
                    raise NoHeadway(
                        f"the state leaves the range where its equation holds. {cause}"
                    ) from None
            else:
                return length

    def _stalled(self) -> str:
        spaces = self._model.spaces
        where = spaces.name_greatest(abs(self.change), spaces.nodes.x)
        return (
            "Newton's method finds no solution of the state equation, and stalls with the state at "
            f"up to {max_norm(self._comm, self.base):.4g}, most at {where}. It may have none, as in "
            "thermal runaway. If it has, give a start that is nearer"
        )


def ratio(error: float, size: float) -> float:
    """Return a relative error, which is zero if both are."""
    return error / size if size else (np.inf if error else 0.0)
