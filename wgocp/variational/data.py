"""Bounds, targets and weights of a `FormProblem`, at samples and in time."""

from functools import partial
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from wgocp.core.arrays import Array
from wgocp.core.errors import InputError
from wgocp.geometry.evaluate import evaluate
from wgocp.geometry.foreign import is_foreign
from wgocp.geometry.samples import Samples
from wgocp.problem.data import as_reals
from wgocp.problem.time import of_space_and_time, require_coordinates_first, takes_time
from wgocp.variational.fields import FormFields
from wgocp.variational.parts import components_of


def read_component(
    fields: FormFields,
    value: Any,
    component: tuple[int, int],
    samples: Samples,
    times: Array,
    name: str,
    allow_infinite: bool = False,
) -> Array:
    """Return one component of a value, with a row for each time. Collective.

    Args:
        fields: Those of the problem.
        value: A scalar, which serves for each component, or one with as many as there are.
        component: The number of the component, and how many there are.
        samples: Where to read.
        times: When to read.
        name: What messages call the value.
        allow_infinite: Whether ±inf is valid.
    """
    require_coordinates_first(value, name)
    if isinstance(value, Expr) and not is_foreign(value, fields.mesh):
        value = fields.own(value, name)
        if fields.held_by(value):
            raise InputError(f"{name} holds the state or a control. Move that into what it is of.")
    if takes_time(value, needs=True) and not fields.has_time:
        raise InputError(f"{name} takes a time, but the problem has none.")
    is_callable_in_time = takes_time(value) and fields.has_time
    rows = []
    for t in times if is_callable_in_time or fields.is_timed(value) else times[:1]:
        fields.clock.value = t
        now = partial(_at_time, of_space_and_time(value), t) if is_callable_in_time else value
        own = _component(now, *component, name)
        rows.append(evaluate(own, fields.mesh, samples, name, allow_infinite))
    return np.broadcast_to(rows, (len(times), len(samples.cells)))


def _at_time(function: Any, t: float, x: Array) -> Any:
    return function(x, t)


def _component(value: Any, index: int, count: int, name: str) -> Any:
    if count == 1:
        return value
    if isinstance(value, Expr):
        given = components_of(value)
    elif callable(value):
        return partial(_row, value, index, count)
    else:
        given = list(as_reals(value, name).T) if np.ndim(value) else [value]
    if len(given) not in (1, count):
        raise InputError(f"{name} has {len(given)} components, where {count} are needed.")
    chosen = given[index % len(given)]
    return ufl.as_ufl(chosen) if isinstance(value, Expr) else chosen


def _row(function: Any, index: int, count: int, x: Array) -> Any:
    values = np.asarray(function(x))
    return values[index] if values.shape == (count, x.shape[1]) else values
