"""A copy of a problem that later changes to the user's data do not reach.

Functions and constants are copied. A callable cannot be, so its answers are kept instead.
"""

import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import fields, replace
from functools import partial, update_wrapper
from typing import Any
from weakref import WeakSet

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from wgocp.core.arrays import Array
from wgocp.problem.saved_run import SavedRun
from wgocp.problem.shapes import SHAPES

_MAKE_UFL = ("lower_order", "extra_cost", "of")  # Like an equation's flux, these take UFL, not x.


class Freezer:
    """Freezes the data of one solver. Nothing here communicates.

    Attributes:
        keeps_answers: Whether callables are read more than once, as they are in time.
    """

    def __init__(self, keeps_answers: bool) -> None:
        self.keeps_answers = keeps_answers
        self.is_listening = False
        self._recordings = WeakSet[_Recording]()

    def __call__(self, data: Any) -> Any:
        """Return a frozen copy of a problem, or of any part of it."""
        if isinstance(data, Expr):
            return _copied(data, {})
        if callable(data):
            return data if type(data).__module__.startswith("wgocp.") else self._record(data)
        if hasattr(data, "__dataclass_fields__") and not isinstance(data, SHAPES):
            names = [each.name for each in fields(data) if each.name != "mesh"]
            return replace(data, **{name: self._field(data, name) for name in names})
        if isinstance(data, Mapping):
            return {key: self(value) for key, value in data.items()}
        if isinstance(data, list | tuple):
            return [self(each) for each in data]
        if isinstance(data, np.ndarray):
            return self(data.tolist()) if data.dtype == object else data.copy()
        return data

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Keep what the callables answer for a while."""
        self.notice_changes()
        self.is_listening = True
        try:
            yield
        finally:
            self.is_listening = False

    def notice_changes(self) -> bool:
        """Ask each callable some of its old questions, and tell whether any answer has changed."""
        changes = [each.notice_change() for each in self._recordings]
        return any(changes)

    def _field(self, owner: Any, name: str) -> Any:
        value = getattr(owner, name)
        makes_ufl = name in _MAKE_UFL or (name == "flux" and hasattr(owner, "lower_order"))
        if not makes_ufl:
            return self(value)
        return partial(_made, value, {}) if callable(value) and value is not ufl.grad else value

    def _record(self, function: Callable) -> "_Recording":
        recording = _Recording(function, self)
        self._recordings.add(recording)
        return recording


class _Recording:
    """A callable of the coordinates, and perhaps of the time, that repeats its first answers."""

    def __init__(self, function: Callable, freezer: Freezer) -> None:
        update_wrapper(self, function, updated=())
        self._function = function
        self._freezer = freezer
        self._answers = defaultdict[tuple, dict[float, Any]](dict)  # By the places and the time.
        self._questions: list[tuple[Callable[[], Any], Any]] = []
        self._calls = 0
        self._has_changed = False

    def __call__(self, x: Array, *arguments: float, **keywords: float) -> Any:
        t = sum([*arguments, *keywords.values()])
        place = (x.shape, zlib.crc32(np.ascontiguousarray(x)))
        known = self._answers.get(place, {})
        if t in known:
            return known[t]
        if known and self._has_changed:  # Only the estimates ask for other times.
            return known[min(known, key=lambda each: abs(each - t))]

        def ask() -> Any:
            return self._function(x.copy(), *arguments, **keywords)

        answer = ask()
        if self._freezer.is_listening and not self._has_changed:
            self._calls += 1
            if self._calls.bit_count() == 1:
                self._questions.append((ask, deepcopy(answer)))
            if self._freezer.keeps_answers:
                self._answers[place][t] = _compact(answer)
        return answer

    def notice_change(self) -> bool:
        try:
            with np.errstate(all="ignore"):
                self._has_changed = not all(_same(ask(), old) for ask, old in self._questions)
        except Exception:
            self._has_changed = True
        return self._has_changed


def _same(new: Any, old: Any) -> bool:
    if isinstance(old, list | tuple):
        return len(new) == len(old) and all(map(_same, new, old))
    return np.array_equal(new, old, equal_nan=True)


def _compact(answer: Any) -> Any:
    """Return a copy, which takes no memory if all its values are the same."""
    if isinstance(answer, np.ndarray) and answer.size and (answer == answer.flat[0]).all():
        return np.broadcast_to(answer.flat[0], answer.shape)
    return deepcopy(answer)


def _made(make: Callable, copies: dict[Any, Any], *arguments: Any) -> Any:
    """Return the UFL of some arguments, with the first copies of whatever else it holds."""
    made = make(*arguments)
    given = [v for each in arguments for v in (each.values() if isinstance(each, dict) else [each])]
    return _copied(made, copies, *given) if isinstance(made, Expr | ufl.Form) else made


def _copied(data: Expr | ufl.Form, copies: dict[Any, Any], *kept: Expr) -> Expr | ufl.Form:
    """Return UFL with a copy of each function and constant, unless it is in a `kept` expression."""
    found = _values_in(data).difference(*map(_values_in, kept))
    for each in sorted(found - copies.keys(), key=lambda each: each.count()):
        is_function = isinstance(each, fem.Function)
        copies[each] = (
            each.copy() if is_function else fem.Constant(each.ufl_domain(), np.array(each.value))
        )
    if not found:
        return data
    if isinstance(data, Expr) and extract_type(data, ufl.classes.VariableDerivative):
        data = ufl.algorithms.expand_derivatives(data)  # UFL cannot differentiate by a copy.
    return ufl.replace(data, {each: copies[each] for each in found})


def _values_in(data: Expr | ufl.Form) -> set[Any]:
    found = extract_type(data, (fem.Function, fem.Constant))
    return {each for each in found if not isinstance(each, SavedRun)}
