"""The time steps of a problem, and the data that depend on the time."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, is_dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import numpy.typing as npt
from ufl.core.expr import Expr

from wgocp.core.checks import finite_array, positive_number, whole_number
from wgocp.core.errors import InputError
from wgocp.problem.data import Value
from wgocp.problem.saved_run import SavedRun
from wgocp.problem.symbols import Clock, symbols_in

MAX_STEPS = 100_000
"""Each takes some calls into Python in each sweep, so that more would run for hours on any mesh."""

_INSTANT_SLACK = 1e-4  # Of a step, so that an instant may be written with few digits.
_NAMES_OF_TIME = ("t", "time")


@dataclass(frozen=True, eq=False)
class Time:
    """The equal time steps of a problem, from zero to an end, and its initial state.

    The controls are constant in each step, and the bounds on the state hold at the end of each. The
    scheme is Alexander's two-stage SDIRK, which is of second order and L-stable. Any value of the
    problem may be a callable of `(x, t)`, or UFL that holds the `Clock`. Loads, profiles and
    tracking terms are integrated within the steps.

    Attributes:
        end: The final time.
        steps: The number of steps, up to 100,000.
        initial: The state at time zero. It is any value, such as an earlier `Solution.state`, and
            is interpolated. It need not keep the bounds.
    """

    end: float
    steps: int
    initial: Value = 0.0

    def __post_init__(self) -> None:
        positive_number(self.end, "The end of the time")
        whole_number(self.steps, "The number of steps", 1)

    @property
    def step(self) -> float:
        """The length of a step."""
        return self.end / self.steps

    def instant(self, steps: float) -> float:
        """Return the time after a number of steps, which need not be whole.

        :meta private:
        """
        return steps * self.end / self.steps

    def ends_of(self, instants: npt.NDArray) -> npt.NDArray:
        """Return the number of steps before each instant, or raise `InputError` if it ends none.

        :meta private:
        """
        counts = np.rint(instants / self.step)
        for instant, count in zip(instants, counts, strict=True):
            if not 0 <= count <= self.steps:
                raise InputError(
                    f"The instant {instant:g} lies outside the time, 0 to {self.end:g}."
                )
            if abs(instant / self.step - count) > _INSTANT_SLACK:
                raise InputError(
                    f"The instant {instant:g} is not the end of a step: the nearest is "
                    f"{count * self.step:g}. Choose the number of steps to suit it."
                )
        return counts.astype(int)


def listed_instants(at: npt.ArrayLike | None) -> npt.NDArray | None:
    """Return one instant or a list of them as an array, or raise `InputError`."""
    if at is None:
        return None
    instants = finite_array([at] if isinstance(at, Real) else at, "at", (None,), "[0.25, 0.5]")
    if not len(instants):
        raise InputError("at must list one instant or more. Leave it out to count throughout.")
    return instants


@contextmanager
def naming_time(t: float) -> Iterator[None]:
    """Add the time to the message of an `InputError` that is raised inside."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{str(error).rstrip('.')}, at the time {t:g}.") from None


def takes_time(value: Any, needs: bool = False) -> bool:
    """Tell whether a value is a callable of `(x, t)`.

    That is one with two required arguments. Unless we ask whether it `needs` the time, a later
    argument that is called t or time and has a default counts too.
    """
    parameter = _time_parameter(value)
    return parameter is not None and not (needs and parameter.default is not parameter.empty)


def of_space_and_time(value: Callable) -> Callable[[npt.NDArray, float], Any]:
    """Return a value that `takes_time` as a callable whose second argument is the time."""
    parameter = _time_parameter(value)
    assert parameter is not None
    if parameter == _parameters(value)[1] and parameter.kind != parameter.KEYWORD_ONLY:
        return value
    return lambda x, t: value(x, **{parameter.name: t})


def require_coordinates_first(value: Any, name: str) -> None:
    """Refuse a callable that would get the coordinates in place of the time."""
    if first := [each.name for each in _parameters(value)[:1] if each.name in _NAMES_OF_TIME]:
        raise InputError(
            f"{name} is a callable whose first argument is {first[0]}, but it would get the "
            f"coordinates there. Write lambda x, {first[0]}: …, even if it has no use for x."
        )


def _time_parameter(value: Any) -> inspect.Parameter | None:
    parameters = _parameters(value)
    required = [p for p in parameters if p.default is p.empty and p.kind != p.KEYWORD_ONLY]
    if len(required) == 2:
        return required[1]
    plain = inspect.unwrap(value) if parameters else None
    bound = plain.keywords if isinstance(plain, partial) else {}
    named = (p for p in parameters[1:] if p.name in _NAMES_OF_TIME and p.name not in bound)
    return next(named, None)


def _parameters(value: Any) -> list[inspect.Parameter]:
    if not callable(value) or isinstance(value, Expr):
        return []
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        return []
    return [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]


def depends_on_time(*data: Any) -> bool:
    """Tell whether any value does, among some values, lists, tables and parts of a problem."""
    for each in data:
        if callable(each):
            found = takes_time(each) or bool(symbols_in(each, Clock) or symbols_in(each, SavedRun))
        elif isinstance(each, list | tuple) or getattr(each, "dtype", None) == np.dtype(object):
            found = depends_on_time(*each)
        elif isinstance(each, Mapping) or is_dataclass(each):
            found = depends_on_time(*(each if isinstance(each, Mapping) else vars(each)).values())
        else:
            found = False
        if found:
            return True
    return False
