"""The state equation of a `FormProblem`, solved stage by stage.

Newton's method is damped as in `dynamics/newton.py`: a length passes if the residual falls, or the
correction that it would cause. Each part of a mixed state is measured against its own size.
"""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import scipy.sparse
from petsc4py import PETSc

from wgocp.core.arrays import Array, global_any, max_norm
from wgocp.linalg.matrices import add, diagonal_matrix, multiply
from wgocp.optimize.nonconvex.program import NoState
from wgocp.optimize.nonconvex.scales import group_max
from wgocp.problem.form_problem import FormProblem
from wgocp.variational.assembly import Table, summed
from wgocp.variational.dirichlet import Fixings
from wgocp.variational.fields import FormFields
from wgocp.variational.numbering import Numbering, counted, owned_size, with_ghosts
from wgocp.variational.parts import part_numbers
from wgocp.variational.quantities import OfForm
from wgocp.variational.stage_solver import StageSolver
from wgocp.variational.stages import Timetable

_TOLERANCE = 1e-12
_SETTLING = 1e-6  # After a step below this, the factors serve for the rest.
_ARMIJO = 0.25


class Effort(NamedTuple):
    """The most Newton steps for a stage, and the most halvings of each."""

    steps: int
    halvings: int


COLD = Effort(100, 70)
"""From any values. Radiation that is linearised at 1 K overshoots by ten digits."""

WARM = Effort(15, 6)
"""From a prediction, where a shorter step of the controls is the better remedy."""


class StageSlopes(NamedTuple):
    """The derivatives of F and of the mass in one frame."""

    residual: Table
    mass: Table


class FormEquation:
    """F and the mass, on the frames of all stages. All is collective.

    Attributes:
        nodes: Numbers the state's entries of a frame. Those under a Dirichlet condition have no
            number, and their unknowns have the equation y = 0.
        missed_loads: What some stages add to F, for the loads between them.
        parts: The part of a mixed space that each of this rank's unknowns belongs to.
    """

    def __init__(
        self,
        problem: FormProblem,
        fields: FormFields,
        timetable: Timetable,
        fixings: Fixings,
        prefix: str,
    ) -> None:
        space = fields.state.function_space
        owned = owned_size(space)
        self._fields = fields
        self._comm = fields.comm
        self._timetable = timetable
        self._inertia = timetable.coupling[-1, -1]
        self._state = fields.places[0]
        self.forms = [fields.own(problem.F, "F")]
        self.residual = OfForm(fields, self.forms[0], "F")
        self.mass = None
        if problem.mass is not None:
            self.forms.append(fields.own(problem.mass, "mass"))
            self.mass = OfForm(fields, self.forms[1], "mass")
        self.is_linear = all(each.is_linear for each in (self.residual, self.mass) if each)
        self.is_free = ~fixings.is_fixed[self._state]
        numbers = with_ghosts(space, counted(self._comm, owned))
        self.nodes = Numbering(self._comm, np.where(self.is_free, numbers, -1), owned)
        self.parts = part_numbers(space)[:owned]
        count = self._comm.allreduce(int(self.parts.max(initial=0)), max) + 1
        own_parts = [np.flatnonzero(self.parts == number) for number in range(count)]
        self.solver = StageSolver(self._comm, prefix, space.dofmap.index_map_bs, own_parts)
        self._identity = diagonal_matrix(self._comm, 1.0 * ~self.is_free[:owned])
        self._no_mass = scipy.sparse.csr_array((self._state.stop, fields.size))
        self.missed_loads = dict[int, Array]()
        self._last: tuple[StageSlopes, PETSc.Mat] | None = None

    def slopes(self) -> StageSlopes:
        """Differentiate at the frame that the fields have."""
        return StageSlopes(self.residual.slope(), self.mass.slope() if self.mass else self._no_mass)

    def matrix(self, slopes: StageSlopes) -> PETSc.Mat:
        """Return the derivative of a stage's equation by its state."""
        if self._last is None or any(
            a is not b for a, b in zip(slopes, self._last[0], strict=True)
        ):
            matrix = self.by_state(self._combined(slopes))
            add(matrix, self._identity, within_pattern=False)
            self._last = (slopes, matrix)
        return self._last[1]

    def by_state(self, table: Table) -> PETSc.Mat:
        """Return the state's columns of a slope, as a square matrix."""
        return self.nodes.rows(self.nodes.columns(table[:, self._state]))

    def solve(self, frames: Array, is_predicted: bool) -> None:
        """Give each frame its state. Unless it `is_predicted`, that begins as the one before.

        Raises:
            NoState: If Newton's method finds none.
        """
        timetable = self._timetable
        masses = np.zeros((len(frames), self._state.stop))
        for stage, (frame, time) in enumerate(zip(frames, timetable.times, strict=True)):
            if stage >= timetable.given:
                if stage and not is_predicted:
                    before = frames[stage - 1, self._state]
                    np.copyto(frame[self._state], before, where=self.is_free)
                earlier = (timetable.coupling[[stage]] @ masses)[0]
                earlier += self.missed_loads.get(stage, 0.0)
                try:
                    self._newton(frame, time, earlier, WARM if is_predicted else COLD)
                except NoState as error:
                    when = f", at the time {time:g}" if stage else ""
                    raise NoState(f"{error}{when}") from None
            if self.mass:
                self._fields.load(frame, time)
                masses[stage] = self.mass.values()

    def sweep(
        self, matrices: list[PETSc.Mat], masses: list[PETSc.Mat], loads: Array, transposed: bool
    ) -> Array:
        """Solve the linearised equations of all stages, for each row of `loads`."""
        given = self._timetable.given
        coupling = self._timetable.coupling[given:, given:]
        coupling = scipy.sparse.csr_array(coupling.T if transposed else coupling)
        found = loads.reshape(len(loads), len(matrices), self.nodes.owned).copy()
        for stage in range(len(matrices))[:: -1 if transposed else 1]:
            row = slice(*coupling.indptr[stage : stage + 2])
            for other, factor in zip(coupling.indices[row], coupling.data[row], strict=True):
                if other != stage:
                    mass = masses[stage if transposed else other]
                    found[:, stage] -= factor * multiply(mass, found[:, other], transposed)
            found[:, stage] = self.solver.solve(matrices[stage], found[:, stage], transposed)
        return found.reshape(loads.shape)

    def _combined(self, slopes: StageSlopes) -> Table:
        return summed([slopes.residual, self._inertia * slopes.mass])

    def _defect(self, frame: Array, time: float, earlier: Array) -> Array:
        self._fields.load(frame, time)
        entries = self.residual.values() + earlier
        if self.mass:
            entries += self._inertia * self.mass.values()
        return self.nodes.collect(entries)

    def _newton(self, frame: Array, time: float, earlier: Array, effort: Effort) -> None:
        comm = self._comm
        y = frame[self._state]
        defect = self._defect(frame, time, earlier)
        if global_any(comm, ~np.isfinite(defect)):
            raise NoState("F is not finite")
        last_size = np.inf
        for _ in range(effort.steps):
            if last_size > _SETTLING:
                slopes = self.slopes()
                matrix = self.matrix(slopes)
                magnitudes = abs(self._combined(slopes))
            step = -self.solver.solve(matrix, defect)
            if global_any(comm, ~np.isfinite(step)):
                break
            change = self.nodes.spread(step)
            reach = abs(frame) + np.pad(abs(change), (0, len(frame) - len(y)))
            of_state = self._measure(reach[: len(step)])
            of_load = self._measure(self.nodes.collect(magnitudes @ reach))
            size = max_norm(comm, step * of_state)
            imbalance = max_norm(comm, defect * of_load)
            if size <= _TOLERANCE or (imbalance <= _TOLERANCE and size > last_size / 4):
                y += change
                return
            start = y.copy()
            for length in 0.5 ** np.arange(effort.halvings):
                y[:] = start + length * change
                defect = self._defect(frame, time, earlier)
                if global_any(comm, ~np.isfinite(defect)):
                    continue
                share = 1 - _ARMIJO * length
                if max_norm(comm, defect * of_load) < max(share * imbalance, _TOLERANCE):
                    break
                if max_norm(comm, self.solver.solve(matrix, defect) * of_state) < share * size:
                    break
            else:
                break
            last_size = size
        raise NoState("Newton's method finds no solution of the state equation")

    def _measure(self, sizes: Array) -> npt.NDArray:
        """Return one over the greatest size in each part, or zero where that is zero."""
        greatest = group_max(self._comm, self.parts, sizes)
        return 1 / np.where(greatest > 0, greatest, np.inf)
