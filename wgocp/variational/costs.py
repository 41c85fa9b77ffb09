"""The terms of the cost of a `FormProblem`."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from wgocp.core.arrays import Array, global_any
from wgocp.core.errors import InputError
from wgocp.geometry.mapped_cover import mapped_cover
from wgocp.geometry.samples import DEGREE, Samples
from wgocp.problem.form_problem import FORM_COST, FormProblem
from wgocp.problem.problems import Tracking
from wgocp.variational.assembly import Table
from wgocp.variational.data import read_component
from wgocp.variational.fields import Fields
from wgocp.variational.nodes import field_degree, holding_element
from wgocp.variational.parts import components_of
from wgocp.variational.quantities import OfExpression, OfForm, OfFrame
from wgocp.variational.stages import Timetable


class Summand(NamedTuple):
    """A functional, or ½ Σ weight (quantity − target)², with a factor for each stage.

    Each method works on the frame that the fields have, and returns this rank's share.

    Attributes:
        targets: A row for each stage, unless it is a functional.
        weights: Likewise. They leave out those of the `samples`.
    """

    key: str
    quantity: OfFrame
    factors: Array
    samples: Samples | None = None
    targets: Array = np.empty(0)
    weights: Array = np.empty(0)

    def value(self, stage: int) -> float:
        """Return it, without the factor."""
        values = self.quantity.values()
        if self.samples is None:
            return values[0]
        return self._weights(stage) @ (values - self.targets[stage]) ** 2 / 2

    def gradient(self, stage: int) -> Array:
        """Return its gradient."""
        return self._forces(stage) @ self.quantity.slope()

    def hessian(self, stage: int) -> Iterator[Table]:
        """Yield the terms of its Hessian."""
        if not self.quantity.is_linear:
            yield self.quantity.curvature(self._forces(stage))
        if self.samples is not None:
            slope = self.quantity.slope()
            yield (
                slope.T
                @ scipy.sparse.diags_array(self.factors[stage] * self._weights(stage))
                @ slope
            )

    def _weights(self, stage: int) -> Array:
        assert self.samples is not None
        return self.samples.weights * self.weights[stage]

    def _forces(self, stage: int) -> Array:
        if self.samples is None:
            return self.factors[[stage]]
        misses = self.quantity.values() - self.targets[stage]
        return self.factors[stage] * self._weights(stage) * misses


def read_summands(problem: FormProblem, fields: Fields, timetable: Timetable) -> list[Summand]:
    """Read the functional and the tracking terms. Collective."""
    found = []
    if problem.cost is not None:
        form = fields.own(problem.cost, "the cost")
        if not form.empty():
            found.append(Summand(FORM_COST, OfForm(fields, form, "the cost"), timetable.weights))
    for key, term in problem.named_tracking.items():
        found += _tracked(problem, fields, timetable, key, term)
    return found


def _tracked(
    problem: FormProblem, fields: Fields, timetable: Timetable, key: str, term: Tracking
) -> Iterator[Summand]:
    name = f"the term {key!r}"
    whole = fields.own(problem.state if term.of is None else term.of, name)
    components = components_of(whole)
    if not all(map(fields.held_by, components)):
        raise InputError(f"Each component that {name} tracks must hold the state or a control.")
    degree = max(DEGREE, 2 * field_degree(fields, whole) + 2)
    samples = mapped_cover(fields.cells, term.shape, degree).rule(fields.cells, degree)
    factors = timetable.weights
    if term.at is not None:
        factors = np.bincount(timetable.ends(term.at), minlength=len(factors)).astype(float)
    for index, subject in enumerate(components):
        targets, weights = (
            read_component(fields, value, (index, len(components)), samples, timetable.times, label)
            for value, label in [
                (term.target, f"The target of {key}"),
                (term.weight, f"The weight of {key}"),
            ]
        )
        if global_any(fields.comm, weights < 0):
            raise InputError(f"The weight of {key} is negative somewhere.")
        quantity = OfExpression(fields, subject, samples, holding_element(fields, subject), name)
        yield Summand(key, quantity, factors, samples, targets, weights)
