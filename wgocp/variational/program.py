"""A `FormProblem` as a smooth programme."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from wgocp.core.arrays import Array, Mask, dot, global_any, offset
from wgocp.core.errors import LinearSolveError
from wgocp.core.lifetime import collect_garbage
from wgocp.linalg.matrices import add, from_rows
from wgocp.optimize.nonconvex.program import FirstOrder, SmoothProgram
from wgocp.variational.assembly import block_diagonal_of, even_table, summed
from wgocp.variational.costs import Summand
from wgocp.variational.model import FormModel
from wgocp.variational.parts import cell_dofs
from wgocp.variational.restraints import Restraint
from wgocp.variational.rows import StageRows, penalties
from wgocp.variational.state_equation import StageSlopes
from wgocp.variational.unknowns import Unknowns


class FormProgram(SmoothProgram):
    """The state equation of a model, with some terms for a cost and some constraints."""

    _frames: Array
    _equation: PETSc.Mat | None = None

    def __init__(
        self,
        model: FormModel,
        is_chosen: Mask,
        summands: Sequence[Summand],
        restraints: Sequence[Restraint],
    ) -> None:
        self.comm = model.comm
        self.model = model
        self._summands = summands
        self.prices = prices = penalties(restraints)
        self.unknowns = unknowns = Unknowns(model, is_chosen, len(prices))
        self.stage_rows = StageRows(model, unknowns, restraints)
        self.states = unknowns.states
        self.bounds = self.stage_rows.bounds
        self.rows = self.stage_rows.kinds
        self.controls = unknowns.kinds()
        self.has_constant_slope = model.equation.is_linear
        self._of_misses = np.zeros(unknowns.entries.owned)
        if self.comm.rank == 0:
            unknowns.own_misses(self._of_misses)[:] = list(prices.values())

    def solved(self, x: Array) -> Array:
        """Return x with the state of its controls, for which its own is a guess."""
        frames = self.unknowns.frames(x)
        self.model.equation.solve(frames, is_predicted=True)
        return self.unknowns.vector(frames, self.unknowns.own_misses(x))

    def values(self, x: Array) -> tuple[float, Array]:
        """Return the cost and the rows."""
        frames = self.unknowns.frames(x)
        shares = [
            each
            for stage in self.model.each_stage(frames)
            for each in self.stage_rows.shares(stage)
        ]
        cost = sum(
            each.factors[reading] * each.value(reading)
            for reading in self.model.each_reading(frames)
            for each in self._counting(reading)
        )
        cost = self.comm.allreduce(float(cost)) + dot(self.comm, self._of_misses, x)
        return cost, self.stage_rows.values(shares, x)

    def linearize(self, x: Array) -> FirstOrder:
        """Return the slopes at x."""
        collect_garbage(self.comm)
        model = self.model
        self._frames = self.unknowns.frames(x)
        is_stale = self._equation is None or not self.has_constant_slope
        gradients = np.zeros((len(model.readings.times), model.fields.size))
        for reading in model.each_reading(self._frames):
            gradients[reading] = sum(each.gradient(reading) for each in self._counting(reading))
        slopes = []
        tables = []
        for stage in model.each_stage(self._frames):
            tables.append(self.stage_rows.table(stage))
            if is_stale:
                slopes.append(model.equation.slopes())
        self._require_finite(gradients, "the cost")
        self._require_finite(np.concatenate([each.data for each in tables]), "a constraint")
        if is_stale:
            self._linearize_equation(slopes)
        gradient = self.unknowns.entries.collect(model.readings.mix.T @ gradients) + self._of_misses
        return FirstOrder(gradient, self._equation, self.stage_rows.slope(tables))

    def response(self, loads: Array, transposed: bool = False) -> Array:
        """Sweep through the stages, forward or backward."""
        return self.model.equation.sweep(self._matrices, self._masses, loads, transposed)

    def hessian(self, adjoint: Array, multipliers: Array) -> PETSc.Mat:
        """Return that of the Lagrangian."""
        model = self.model
        equation = model.equation
        on_residual = self.unknowns.equations.spread(adjoint)
        on_mass = model.timetable.coupling.T @ on_residual
        on_rows = self.stage_rows.weights(multipliers)
        nothing = scipy.sparse.csr_array((model.fields.size,) * 2)
        of_cost = []
        for reading in model.each_reading(self._frames):
            terms = [term for each in self._counting(reading) for term in each.hessian(reading)]
            of_cost.append(summed([nothing, *terms]))
        tables = []
        for stage in model.each_stage(self._frames):
            terms = list(self.stage_rows.curvatures(stage, on_rows))
            if stage >= model.timetable.given and not equation.residual.is_linear:
                terms.append(equation.residual.curvature(on_residual[stage]))
            if equation.mass and not equation.mass.is_linear:
                terms.append(equation.mass.curvature(on_mass[stage]))
            tables.append(summed([nothing, *terms]))
        identity = scipy.sparse.eye_array(model.fields.size)
        mix = scipy.sparse.kron(model.readings.mix, identity, format="csr")
        table = block_diagonal_of(tables) + mix.T.tocsr() @ block_diagonal_of(of_cost) @ mix
        table.data[~np.isfinite(table.data)] = 0  # As for |y|^1.5 at zero. The steps are tested.
        entries = self.unknowns.entries
        return entries.rows(entries.columns(table))

    def neighbours(self) -> PETSc.Mat:
        """Return zeros between the unknowns of the state that share a cell and a stage."""
        fields = self.model.fields
        dofs = cell_dofs(fields.state.function_space)[: fields.cells.count]
        in_cells = even_table(np.ones(dofs.shape), dofs, fields.places[0].stop)
        in_stage = (in_cells.T @ in_cells).tocsr()
        table = block_diagonal_of([in_stage] * len(self.model.timetable.times))
        equations = self.unknowns.equations
        return 0 * equations.rows(equations.columns(table))

    def _counting(self, reading: int) -> list[Summand]:
        return [each for each in self._summands if each.factors[reading]]

    def _require_finite(self, slopes: Array, name: str) -> None:
        if global_any(self.comm, ~np.isfinite(slopes)):
            raise LinearSolveError(
                f"{name} has no finite derivative. That of a square root is infinite at zero: "
                "take its square instead, or add a small number under it"
            )

    def _linearize_equation(self, slopes: list[StageSlopes]) -> None:
        model = self.model
        equation = model.equation
        unknowns = self.unknowns
        given = model.timetable.given
        self._matrices = [equation.matrix(each) for each in slopes[given:]]
        masses = {id(each.mass): each.mass for each in slopes}
        by_state = {key: equation.by_state(each) for key, each in masses.items()}
        self._masses = [by_state[id(each.mass)] for each in slopes[given:]]

        of_residual, of_mass = (block_diagonal_of(each) for each in zip(*slopes, strict=True))
        identity = scipy.sparse.eye_array(len(equation.is_free))
        coupling = scipy.sparse.kron(model.timetable.coupling, identity, format="csr")
        table = of_residual + coupling @ of_mass
        self._equation = unknowns.equations.rows(unknowns.entries.columns(table))
        is_fixed = np.tile(~equation.is_free[: equation.nodes.owned], len(self._matrices))
        rows = np.flatnonzero(is_fixed)
        owned = unknowns.entries.owned
        shape = (self.states, self.comm.allreduce(owned))
        columns = offset(self.comm, owned) + rows
        fixed = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)
        add(self._equation, from_rows(self.comm, fixed, owned), within_pattern=False)
