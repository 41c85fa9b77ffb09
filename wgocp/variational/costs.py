"""The terms of the cost of a `FormProblem`."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from wgocp.core.arrays import Array, global_any
from wgocp.core.errors import InputError
from wgocp.geometry.mapped_cover import mapped_cover
from wgocp.geometry.samples import Samples
from wgocp.problem.form_problem import FORM_COST, FormProblem
from wgocp.problem.problems import Tracking
from wgocp.problem.time import depends_on_time
from wgocp.variational.assembly import Table
from wgocp.variational.at_samples import OfSamples
from wgocp.variational.data import read_component
from wgocp.variational.fields import FormFields
from wgocp.variational.nodes import field_degree
from wgocp.variational.parts import components_of
from wgocp.variational.quantities import OfForm, OfFrame
from wgocp.variational.stages import Timetable
from wgocp.variational.within_steps import Readings, Signal, form_signal, readings, waves


class Summand(NamedTuple):
    """A functional, or ½ Σ weight (quantity − target)², with a factor for each reading.

    Each method works on the frame that the fields have, and returns this rank's share.

    Attributes:
        targets: Those of each reading that counts, unless it is a functional.
        weights: Likewise. They leave out those of the `samples`.
    """

    key: str
    quantity: OfFrame
    factors: Array
    samples: Samples | None = None
    targets: Mapping[int, Array] = {}
    weights: Mapping[int, Array] = {}

    def value(self, reading: int) -> float:
        """Return it, without the factor."""
        values = self.quantity.values()
        if self.samples is None:
            return values[0]
        return self._weights(reading) @ (values - self.targets[reading]) ** 2 / 2

    def gradient(self, reading: int) -> Array:
        """Return its gradient."""
        return self._forces(reading) @ self.quantity.slope()

    def hessian(self, reading: int) -> Iterator[Table]:
        """Yield the terms of its Hessian."""
        if not self.quantity.is_linear:
            yield self.quantity.curvature(self._forces(reading))
        if self.samples is not None:
            slope = self.quantity.slope()
            weights = scipy.sparse.diags_array(self.factors[reading] * self._weights(reading))
            yield slope.T @ weights @ slope

    def _weights(self, reading: int) -> Array:
        assert self.samples is not None
        return self.samples.weights * self.weights[reading]

    def _forces(self, reading: int) -> Array:
        if self.samples is None:
            return self.factors[[reading]]
        misses = self.quantity.values() - self.targets[reading]
        return self.factors[reading] * self._weights(reading) * misses


class CostTerms(NamedTuple):
    """The terms, the frames at which they are read, and any warning on those."""

    summands: list[Summand]
    readings: Readings
    warnings: list[str]


class _TrackedComponent(NamedTuple):
    """One component of a tracking term. `read` gives its targets and weights at some times."""

    key: str
    term: Tracking
    quantity: OfFrame
    samples: Samples
    read: Callable[[Array], tuple[Array, Array]]


def read_cost(
    problem: FormProblem, fields: FormFields, timetable: Timetable, frame: Array
) -> CostTerms:
    """Read the functional and the tracking terms, whose course a frame shows. Collective."""
    tracked = [
        each
        for key, term in problem.named_tracking.items()
        for each in _components(problem, fields, key, term)
    ]
    signals = [
        signal for each in tracked if each.term.at is None for signal in _signals(fields, each)
    ]
    functional = None
    if problem.cost is not None and not (form := fields.own(problem.cost, "the cost")).empty():
        functional = OfForm(fields, form, "the cost")
        if fields.is_timed(form):
            signals.append(form_signal(fields, functional, frame))
    instants = [timetable.ends(each.term.at) for each in tracked if each.term.at is not None]
    stages = np.unique(np.concatenate([np.empty(0, int), *instants]))
    found, warnings = readings(fields, timetable, signals, stages)

    summands = [] if functional is None else [Summand(FORM_COST, functional, found.weights)]
    for key, term, quantity, samples, read in tracked:
        factors = found.weights
        if term.at is not None:
            factors = 1.0 * (found.stages[:, None] == timetable.ends(term.at)).sum(axis=1)
        used = np.flatnonzero(factors).tolist()
        targets, weights = (dict(zip(used, each, strict=True)) for each in read(found.times[used]))
        summands.append(Summand(key, quantity, factors, samples, targets, weights))
    return CostTerms(summands, found, warnings)


def _components(
    problem: FormProblem, fields: FormFields, key: str, term: Tracking
) -> Iterator[_TrackedComponent]:
    name = f"the term {key!r}"
    whole = fields.own(problem.state if term.of is None else term.of, name)
    components = components_of(whole)
    if not all(map(fields.held_by, components)):
        raise InputError(f"Each component that {name} tracks must hold the state or a control.")
    degree = 2 * field_degree(fields, whole) + 1
    samples = mapped_cover(fields.cells, term.shape, degree).rule(fields.cells, degree)

    def read(component: tuple[int, int], times: Array) -> tuple[Array, Array]:
        targets, weights = (
            read_component(fields, value, component, samples, times, f"The {what} of {key}")
            for what, value in (("target", term.target), ("weight", term.weight))
        )
        if global_any(fields.comm, weights < 0):
            raise InputError(f"The weight of {key} is negative somewhere.")
        return targets, weights

    for index, subject in enumerate(components):
        quantity = OfSamples(fields, subject, samples, name)
        component = (index, len(components))
        yield _TrackedComponent(key, term, quantity, samples, partial(read, component))


def _signals(fields: FormFields, tracked: _TrackedComponent) -> list[Signal]:
    """Return those of the target and of the weight."""
    samples = tracked.samples
    erratic = samples.weights[:, None] * waves(fields.along(samples.x))

    def signal(which: int, time: float) -> Array:
        return tracked.read(np.array([time]))[which][0] @ erratic

    data = (tracked.term.target, tracked.term.weight)
    return [partial(signal, which) for which, datum in enumerate(data) if depends_on_time(datum)]
