"""The vector x: the state in each stage, the controls in each step, and the misses."""

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from wgocp.core.arrays import Array, Mask, global_any, offset
from wgocp.core.errors import InputError
from wgocp.optimize.nonconvex.program import ControlKinds
from wgocp.variational.model import FormModel
from wgocp.variational.numbering import Numbering, owned_size, with_ghosts
from wgocp.variational.parts import part_numbers, parts_of

_WAVES = 1e3  # Across the mesh, in the erratic pattern.


class Unknowns:
    """How x and the frames of all stages stand for each other. All is collective.

    A miss is the amount by which a constraint with a penalty is passed. Rank 0 holds those.

    Attributes:
        states: The length of this rank's part of the state, in all stages.
        entries: Numbers the entries of all frames in x.
        equations: Numbers their state's entries in R.
        misses: The numbers of the misses in x.
    """

    def __init__(self, model: FormModel, is_chosen: Mask, misses: int) -> None:
        """Take the entries of the controls that are to be chosen, and the number of misses."""
        fields = model.fields
        timetable = model.timetable
        comm = model.comm
        self._model = model
        self._nodes = nodes = model.equation.nodes.owned
        self._steps = int(timetable.steps[-1]) + 1
        self._own_misses = misses * (comm.rank == 0)
        is_owned = np.zeros(fields.size, bool)
        for function, place, name in fields.controls:
            is_owned[place][: owned_size(function.function_space)] = True
            if not global_any(comm, is_chosen[place]):
                raise InputError(
                    f"Nothing depends on {name}: it is fixed, or its integrals are over nothing."
                )
        self._chosen = np.flatnonzero(is_chosen & is_owned)
        stages = np.arange(len(timetable.times)) - timetable.given
        self.states = nodes * (len(stages) - timetable.given)
        owned = self.states + self._steps * len(self._chosen) + self._own_misses

        start = offset(comm, owned)
        self.misses = comm.bcast(start + owned - misses) + np.arange(misses)
        firsts = np.full(fields.size, -1)
        firsts[self._chosen] = start + self.states + np.arange(len(self._chosen))
        numbers = np.full((len(stages), fields.size), -1)
        for function, place, _ in fields.controls:
            numbers[:, place] = _repeated(
                function, firsts[place], len(self._chosen), timetable.steps
            )
        numbers[:, fields.places[0]] = self._of_states(start, stages)
        sources = model.fixings.sources
        numbers[timetable.given :, sources >= 0] = numbers[timetable.given :, sources[sources >= 0]]
        self.entries = Numbering(comm, numbers, owned)
        of_equations = self._of_states(offset(comm, self.states), stages)
        self.equations = Numbering(comm, of_equations, self.states)
        self._fixed = np.where(numbers < 0, model.with_conditions(model.first), 0.0)

    def frames(self, x: Array) -> Array:
        """Return the frame of each stage."""
        return self._fixed + self.entries.spread(x)

    def vector(self, frames: Array, misses: Array) -> Array:
        """Return the x of some frames, and of this rank's misses."""
        model = self._model
        owned = slice(self._nodes)
        states = frames[model.timetable.given :, owned] * model.equation.is_free[owned]
        controls = frames[model.timetable.ends()][:, self._chosen]
        return np.concatenate([states.ravel(), controls.ravel(), misses])

    def own_misses(self, x: Array) -> Array:
        """Return this rank's misses. Not collective."""
        return x[len(x) - self._own_misses :]

    def kinds(self) -> ControlKinds:
        """Describe the controls and the misses. Each part of a control is a field."""
        fields = self._model.fields
        comm = fields.comm
        groups = np.zeros(fields.size, int)
        count = 0
        for function, place, _ in fields.controls:
            groups[place] = count + part_numbers(function.function_space)
            count += len(parts_of(function))
        used = np.unique(comm.allreduce(np.unique(groups[self._chosen]).tolist()))
        groups = used.searchsorted(groups[self._chosen])
        volumes, places = (each[self._chosen] for each in fields.supports)
        weights = volumes / comm.allreduce(np.bincount(groups, volumes, len(used)) * 1.0)[groups]
        phases = _WAVES * (places + np.arange(self._steps)[:, None] + groups / np.e)
        boxes = self._model.boxes[:, :, self._chosen].swapaxes(0, 1).reshape(2, -1)
        misses = self._own_misses
        return ControlKinds(
            np.append(np.tile(groups, self._steps), len(used) + np.arange(misses)),
            np.append(np.tile(weights / self._steps, self._steps), np.ones(misses)),
            np.hstack([boxes, np.tile([[0], [np.inf]], misses)]),
            np.append(1 + 2 * np.sin(phases), np.ones(misses)),
        )

    def _of_states(self, start: int, stages: npt.NDArray) -> npt.NDArray:
        model = self._model
        numbers = _repeated(model.fields.state, start + np.arange(self._nodes), self._nodes, stages)
        return np.where(model.equation.is_free & (stages >= 0)[:, None], numbers, -1)


def _repeated(
    function: fem.Function, firsts: npt.NDArray, stride: int, counts: npt.NDArray
) -> npt.NDArray:
    """Return firsts + count × stride for each count, with the owners' values at the ghosts."""
    space = function.function_space
    firsts = with_ghosts(space, firsts)
    strides = with_ghosts(space, np.full(len(firsts), stride))
    return np.where(firsts >= 0, firsts + counts[:, None] * strides, -1)
