"""The constraints of a `FormProblem`, read into rows."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import ufl
from ufl.core.expr import Expr

from wgocp.core.arrays import Array, global_any
from wgocp.core.errors import InputError
from wgocp.geometry.mapped_cover import MappedCover, mapped_cover
from wgocp.geometry.samples import DEGREE, Samples
from wgocp.meshes.validity import name_one
from wgocp.problem.constraints import Constraint
from wgocp.problem.form_problem import FormProblem
from wgocp.problem.shapes import Everywhere, as_shape
from wgocp.variational.at_samples import OfSamples
from wgocp.variational.data import read_component
from wgocp.variational.fields import FormFields
from wgocp.variational.nodes import NodeSet, as_entries, node_space
from wgocp.variational.parts import components_of, nodal_components
from wgocp.variational.quantities import OfEntries, OfExpression, OfForm, OfFrame
from wgocp.variational.stages import Timetable


class Restraint(NamedTuple):
    """Some rows of a constraint: those of one component, at nodes or at other points.

    Attributes:
        key: The name of the constraint.
        subject: The scalar expression or the functional.
        component: Its number among those of the constraint, and how many there are.
        quantity: Its values. For a functional, each rank has a share of the one value.
        stages: Those at which it holds.
        boxes: The bounds in each of those, with shape (stages, 2, values).
        x: The place of each value, unless it is a functional.
        penalty: The price of a miss, unless it is hard.
    """

    key: str
    subject: Expr | ufl.Form
    component: tuple[int, int]
    quantity: OfFrame
    stages: npt.NDArray
    boxes: Array
    x: Array | None
    penalty: float | None

    @property
    def is_functional(self) -> bool:
        """Whether it is of one."""
        return isinstance(self.subject, ufl.Form)


def read_restraints(
    problem: FormProblem, fields: FormFields, timetable: Timetable
) -> list[Restraint]:
    """Read all constraints. Collective."""
    found = list[Restraint]()
    for key, constraint in problem.named_constraints.items():
        name = f"the constraint {key!r}"
        subject = fields.own(_subject(problem, constraint, name), name)
        if not fields.held_by(subject):
            raise InputError(f"Neither the state nor a control stands in {name}.")
        stages = np.unique(timetable.ends(constraint.at))
        read = _of_functional if isinstance(subject, ufl.Form) else _of_expression
        found += read(fields, key, constraint, subject, stages, timetable.times[stages])
    for each in found:
        lower, upper = each.boxes.swapaxes(0, 1)
        is_crossed = ((lower > upper) | (lower == np.inf) | (upper == -np.inf)).any(axis=0)
        if global_any(fields.comm, is_crossed):
            where = "" if each.x is None else f" at {name_one(fields.comm, each.x[is_crossed])}"
            raise InputError(f"The bounds of the constraint {each.key!r} cross{where}.")
    return found


def read_boxes(
    fields: FormFields,
    key: str,
    constraint: Constraint,
    component: tuple[int, int],
    samples: Samples,
    times: Array,
) -> Array:
    """Return the bounds of one component at samples, with shape (times, 2, samples). Collective."""
    sides = [("lower", constraint.lower, -np.inf), ("upper", constraint.upper, np.inf)]
    rows = []
    for side, bound, unbounded in sides:
        value = unbounded if bound is None else bound
        name = f"The {side} bound of {key!r}"
        row = read_component(fields, value, component, samples, times, name, allow_infinite=True)
        rows.append(row)
    return np.stack(rows, axis=1)


def _subject(problem: FormProblem, constraint: Constraint, name: str) -> Expr | ufl.Form:
    subject: Any = constraint.of
    if isinstance(subject, Mapping):
        if unknown := subject.keys() - problem.controls.keys():
            raise InputError(f"There is no control {min(unknown)!r}, which {name} names.")
        combination = sum(factor * problem.controls[each] for each, factor in subject.items())
        subject = combination * ufl.dx(problem.mesh)
    elif not isinstance(subject, Expr | ufl.Form):
        subject = subject(problem.state, problem.controls)
    is_open = isinstance(subject, Expr) and subject.ufl_free_indices
    if (
        not isinstance(subject, Expr | ufl.Form)
        or is_open
        or ufl.algorithms.extract_arguments(subject)
    ):
        raise InputError(f"What {name} is of must be UFL, with no test function and no free index.")
    return subject


def _of_functional(
    fields: FormFields,
    key: str,
    constraint: Constraint,
    form: ufl.Form,
    stages: npt.NDArray,
    times: Array,
) -> Iterator[Restraint]:
    if not isinstance(as_shape(constraint.on), Everywhere):
        raise InputError(f"The constraint {key!r} is of a functional, whose measure gives its set.")
    cells = fields.cells
    centres = cells.rule(np.arange(cells.count), 0)
    boxes = read_boxes(fields, key, constraint, (0, 1), centres, times)
    shares = fields.comm.allreduce([boxes[:, :, :1]] if cells.count else [])
    if global_any(fields.comm, boxes != shares[0]):
        raise InputError(
            f"The bounds of {key!r} are on one number, so they must not vary in space."
        )
    quantity = OfForm(fields, form, f"the constraint {key!r}")
    yield Restraint(key, form, (0, 1), quantity, stages, shares[0], None, constraint.penalty)


def _of_expression(
    fields: FormFields,
    key: str,
    constraint: Constraint,
    whole: Expr,
    stages: npt.NDArray,
    times: Array,
) -> Iterator[Restraint]:
    covered = mapped_cover(fields.cells, as_shape(constraint.on), DEGREE)
    components = components_of(whole)
    name = f"the constraint {key!r}"
    count = 0
    for index, subject in enumerate(components):
        if not fields.held_by(subject):
            continue
        component = (index, len(components))
        read = partial(read_boxes, fields, key, constraint, component, times=times)
        for quantity, samples, boxes in _rows(fields, subject, covered, read, name):
            count += len(samples.cells)
            yield Restraint(
                key, subject, component, quantity, stages, boxes, samples.x, constraint.penalty
            )
    if not fields.comm.allreduce(count):
        raise InputError(f"No node in the set of {name} has a finite bound.")


def _rows(
    fields: FormFields, subject: Expr, covered: MappedCover, read: Any, name: str
) -> Iterator[tuple[OfFrame, Samples, Array]]:
    """Yield the rows at the nodes of a set's entities, and those at the samples of its rest."""
    if global_any(fields.comm, covered.entities):
        if entries := as_entries(fields, subject):
            number, component = entries
            space = fields.functions[number].function_space
        else:
            space = node_space(fields, subject)
            (component,) = nodal_components(space)
        nodes = NodeSet(fields, space, component, covered)
        boxes = np.array(
            [[nodes.greatest(lower), -nodes.greatest(-upper)] for lower, upper in read(nodes.seen)]
        )
        is_bounded = (boxes != [[-np.inf], [np.inf]]).any(axis=(0, 1))
        samples = nodes.owned.select(is_bounded)
        quantity: OfFrame
        if entries is None:
            quantity = OfExpression(fields, subject, samples, space.ufl_element(), name)
        else:
            quantity = OfEntries(fields, number, nodes.dofs[is_bounded])
        yield quantity, samples, boxes[:, :, is_bounded]
    if global_any(fields.comm, len(covered.rest.cells)):
        yield OfSamples(fields, subject, covered.rest, name), covered.rest, read(covered.rest)
