"""A `FormProblem` with all its data read and its forms compiled."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from wgocp.core.arrays import Array, Mask, global_any
from wgocp.core.checks import is_number
from wgocp.core.errors import InfeasibleError, InputError, warn
from wgocp.meshes.limits import LIBRARY_BYTES, job_memory
from wgocp.problem.form_problem import FormProblem
from wgocp.problem.time import MAX_STEPS, of_space_and_time, takes_time
from wgocp.variational.costs import read_cost
from wgocp.variational.dirichlet import read_fixings
from wgocp.variational.fields import FormFields
from wgocp.variational.numbering import with_ghosts
from wgocp.variational.parts import set_value
from wgocp.variational.quantities import OfEntries
from wgocp.variational.restraints import Restraint, read_restraints
from wgocp.variational.singular import require_regular
from wgocp.variational.stages import timetable
from wgocp.variational.state_equation import FormEquation
from wgocp.variational.within_steps import missed_loads, waves

_BYTES_PER_ENTRY = 200  # Of a frame in one stage, without any matrix.
_PROBE = 0.01  # The relative size of the erratic change at which the forms are probed.


class FormModel:
    """All that does not change in a solve. All is collective.

    Attributes:
        first: The frame of each stage as the user gave it, with the initial state.
        summands: The terms of the cost, which count at the `readings`.
        warnings: On data that the time steps cannot follow.
        boxes: The hard bounds on the owned entries of the controls, with shape (steps, 2, frame).
    """

    def __init__(self, problem: FormProblem, prefix: str) -> None:
        self.problem = problem
        self.fields = fields = FormFields(problem)
        self.comm = fields.comm
        _require_room(problem, fields)
        self.timetable = timetable(problem.time)
        self.fixings = read_fixings(fields, problem.bcs)
        self.first = self._first_frames()
        self.equation = FormEquation(problem, fields, self.timetable, self.fixings, prefix)
        near = self.near(self.with_conditions(self.first)[-1])
        self.summands, self.readings, self.warnings = read_cost(
            problem, fields, self.timetable, near
        )
        if fields.is_timed(self.equation.forms[0]):
            self.equation.missed_loads, warnings = missed_loads(
                fields, self.timetable, self.equation.residual, near
            )
            self.warnings += warnings
        self.restraints = read_restraints(problem, fields, self.timetable)
        self._require_acting_controls()
        self.boxes = self._control_boxes()

    def each_stage(self, frames: Array) -> Iterator[int]:
        """Give the fields each frame in turn, and yield its number."""
        for stage, (frame, time) in enumerate(zip(frames, self.timetable.times, strict=True)):
            self.fields.load(frame, time)
            yield stage

    def each_reading(self, frames: Array) -> Iterator[int]:
        """Do likewise with the frames at which the cost is read."""
        mixed = self.readings.mix @ frames
        for reading, (frame, time) in enumerate(zip(mixed, self.readings.times, strict=True)):
            self.fields.load(frame, time)
            yield reading

    def with_conditions(self, frames: Array) -> Array:
        """Return frames in which the Dirichlet conditions hold, but for the initial state."""
        is_fixed, values, sources = self.fixings
        found = np.where(is_fixed, values, frames)
        found[:, sources >= 0] = found[:, sources[sources >= 0]]
        given = (slice(self.timetable.given), self.fields.places[0])
        found[given] = frames[given]
        return found

    def solve_cold(self, frames: Array) -> None:
        """Give frames their state, from the values in the first of them.

        Raises:
            InputError: If the form is singular there.
            NoState: If no state is found.
        """
        given = self.timetable.given
        start = frames[given].copy()
        state = self.fields.places[0]
        np.copyto(start[state], frames[0, state], where=self.equation.is_free)
        self.fields.load(start, self.timetable.times[given])
        require_regular(self.fields, self.equation)
        self.equation.solve(frames, is_predicted=False)

    def is_control_box(self, restraint: Restraint) -> bool:
        """Tell whether some rows are hard bounds on the entries of a control. Not collective."""
        quantity = restraint.quantity
        return isinstance(quantity, OfEntries) and quantity.number > 0 and restraint.penalty is None

    def box_keys(self) -> list[str]:
        """Return the names of the constraints that have such rows. Not collective."""
        boxes = filter(self.is_control_box, self.restraints)
        return list(dict.fromkeys(each.key for each in boxes))

    def idle_entries(self, frames: Array) -> Mask:
        """Tell which entries of the controls nothing depends on, at or near some frames."""
        fields = self.fields
        equation = self.equation
        held = np.isin(np.arange(fields.size), self.fixings.sources).astype(float)
        restraints = [each for each in self.restraints if not self.is_control_box(each)]
        for probed in (frames, self.near(frames)):
            for _ in self.each_stage(probed):
                tables = [each[equation.is_free] for each in equation.slopes()]
                tables += [each.quantity.slope() for each in restraints]
                held[scipy.sparse.vstack(tables, format="csr").indices] = 1
            for reading in self.each_reading(probed):
                for summand in self.summands:
                    if summand.factors[reading]:
                        held[summand.gradient(reading) != 0] = 1
        spaces = [each.function_space for each in fields.functions]
        sums = [
            with_ghosts(V, held[place], summed=True)
            for V, place in zip(spaces, fields.places, strict=True)
        ]
        sums[0][:] = 1
        return np.concatenate(sums) == 0

    def near(self, frames: Array) -> Array:
        """Return frames with a small, erratic change, at which no term vanishes by chance."""
        erratic = (2 + waves(self.fields.supports[1])[:, 0]) / 3
        return frames + _PROBE * erratic * np.where(frames, abs(frames), 1)

    def _first_frames(self) -> Array:
        fields = self.fields
        time = self.problem.time
        if time is not None:
            initial = time.initial
            if is_number(initial) and initial == 0 and global_any(self.comm, fields.state.x.array):
                warn(
                    "The state function is not zero, but the time begins at Time.initial, which "
                    "is. To begin at the function, pass it as initial.",
                    UserWarning,
                )
            name = "The initial state"
            set_value(fields.state, self.at_time(initial, 0.0, name), name)
        return np.tile(fields.frame(), (len(self.timetable.times), 1))

    def at_time(self, value: object, time: float, name: str) -> object:
        """Return a value that may depend on the time as one that does not."""
        if takes_time(value):
            return lambda x: of_space_and_time(value)(x, time)  # type: ignore[arg-type]
        self.fields.clock.value = time
        return self.fields.own(value, name) if self.fields.holds_clock(value) else value

    def _require_acting_controls(self) -> None:
        """Refuse a control that neither the equation nor a constraint ties to anything else."""
        fields = self.fields
        held = (fields.held_by(each.subject) for each in self.restraints)
        tied = [numbers for numbers in held if len(numbers) > 1]
        acting = set[int]().union(*map(fields.held_by, self.equation.forms), *tied)
        for number, place in enumerate(fields.places[1:], start=1):
            is_value = (self.fixings.sources >= place.start) & (self.fixings.sources < place.stop)
            if not global_any(self.comm, is_value) and number not in acting:
                raise InputError(
                    f"The form F does not hold {fields.names[number]}, so that cannot steer the "
                    "state. Pass the very function or constant that F was written with."
                )

    def _control_boxes(self) -> Array:
        steps = self.timetable.steps
        boxes = np.tile([[-np.inf], [np.inf]], (steps[-1] + 1, 1, self.fields.size))
        for each in filter(self.is_control_box, self.restraints):
            assert isinstance(each.quantity, OfEntries)
            at = np.ix_(steps[each.stages], each.quantity.entries)
            boxes[:, 0][at] = np.maximum(boxes[:, 0][at], each.boxes[:, 0])
            boxes[:, 1][at] = np.minimum(boxes[:, 1][at], each.boxes[:, 1])
            if global_any(self.comm, boxes[:, 0] > boxes[:, 1]):
                raise InfeasibleError(f"The constraint {each.key!r} contradicts an earlier one.")
        return boxes


def _require_room(problem: FormProblem, fields: FormFields) -> None:
    steps = 0 if problem.time is None else problem.time.steps
    if steps > MAX_STEPS:
        raise InputError(f"There are {steps:,} time steps, and the limit is {MAX_STEPS:,}.")
    require_memory(fields, _BYTES_PER_ENTRY * 2 * steps * fields.size, f"{steps:,} steps")


def require_memory(fields: FormFields, own_bytes: float, what: str) -> None:
    """Raise `InputError` if the ranks lack the memory for something. Collective."""
    needed = fields.comm.allreduce(own_bytes + LIBRARY_BYTES)
    if needed > (memory := job_memory(fields.comm)):
        raise InputError(
            f"On this mesh, {what} would take {needed / 1e9:.3g} GB or more, and this job has "
            f"{memory / 1e9:.3g} GB. Take fewer, or a coarser mesh."
        )
