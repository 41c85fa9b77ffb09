"""A `FormProblem` as a smooth programme."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from wgocp.core.arrays import Array, Mask, dot, global_any, offset
from wgocp.core.errors import LinearSolveError
from wgocp.core.lifetime import collect_garbage
from wgocp.linalg.matrices import add, from_rows
from wgocp.optimize.nonconvex.program import Slopes, SmoothProgram
from wgocp.variational.costs import Summand
from wgocp.variational.model import FormModel
from wgocp.variational.restraints import Restraint
from wgocp.variational.rows import StageRows, soft_keys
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
        prices = soft_keys(restraints)
        self.unknowns = unknowns = Unknowns(model, is_chosen, len(prices))
        self.stage_rows = StageRows(model, unknowns, restraints)
        self.states = unknowns.states
        self.bounds = self.stage_rows.bounds
        self.rows = self.stage_rows.kinds
        self.controls = unknowns.kinds()
        self.has_constant_slope = model.equation.is_linear
        self._prices = np.zeros(unknowns.entries.owned)
        unknowns.own_misses(self._prices)[:] = list(prices.values())[
            : len(prices) * (self.comm.rank == 0)
        ]

    def solved(self, x: Array) -> Array:
        """Return x with the state of its controls, for which its own is a guess."""
        frames = self.unknowns.frames(x)
        self.model.equation.solve(frames, is_predicted=True)
        return self.unknowns.vector(frames, self.unknowns.own_misses(x))

    def values(self, x: Array) -> tuple[float, Array]:
        """Return the cost and the rows."""
        cost = 0.0
        shares = []
        for stage in self.model.each_stage(self.unknowns.frames(x)):
            cost += sum(each.factors[stage] * each.value(stage) for each in self._counting(stage))
            shares += self.stage_rows.shares(stage)
        cost = self.comm.allreduce(float(cost)) + dot(self.comm, self._prices, x)
        return cost, self.stage_rows.values(shares, x)

    def linearize(self, x: Array) -> Slopes:
        """Return the slopes at x."""
        collect_garbage(self.comm)
        model = self.model
        self._frames = self.unknowns.frames(x)
        is_stale = self._equation is None or not self.has_constant_slope
        gradients = np.zeros_like(self._frames)
        slopes = []
        tables = []
        for stage in model.each_stage(self._frames):
            gradients[stage] = sum(each.gradient(stage) for each in self._counting(stage))
            tables.append(self.stage_rows.table(stage))
            if is_stale:
                slopes.append(model.equation.slopes())
        self._require_finite(gradients, "The cost")
        self._require_finite(np.concatenate([each.data for each in tables]), "A constraint")
        if is_stale:
            self._linearize_equation(slopes)
        gradient = self.unknowns.entries.collect(gradients) + self._prices
        return Slopes(gradient, self._equation, self.stage_rows.slope(tables))

    def response(self, loads: Array, transposed: bool = False) -> Array:
        """Sweep through the stages, forward or backward."""
        return self.model.equation.sweep(self._matrices, self._masses, loads, transposed)

    def hessian(self, adjoint: Array, multipliers: Array) -> PETSc.Mat:
        """Return that of the Lagrangian, in which only a frame's own entries meet."""
        model = self.model
        equation = model.equation
        on_residual = self.unknowns.equations.spread(adjoint)
        on_mass = model.timetable.coupling.T @ on_residual
        on_rows = self.stage_rows.weights(multipliers)
        nothing = scipy.sparse.csr_array((model.fields.size,) * 2)
        tables = []
        for stage in model.each_stage(self._frames):
            terms = [term for each in self._counting(stage) for term in each.hessian(stage)]
            terms += self.stage_rows.curvatures(stage, on_rows)
            if stage >= model.timetable.given and not equation.residual.is_linear:
                terms.append(equation.residual.curvature(on_residual[stage]))
            if equation.mass and not equation.mass.is_linear:
                terms.append(equation.mass.curvature(on_mass[stage]))
            tables.append(sum(terms, nothing))
        table = scipy.sparse.block_diag(tables, format="csr")
        table.data[~np.isfinite(table.data)] = 0  # As for |y|^1.5 at zero. The steps are tested.
        entries = self.unknowns.entries
        return entries.rows(entries.columns(table))

    def _counting(self, stage: int) -> list[Summand]:
        return [each for each in self._summands if each.factors[stage]]

    def _require_finite(self, slopes: Array, name: str) -> None:
        if global_any(self.comm, ~np.isfinite(slopes)):
            raise LinearSolveError(
                f"{name.lower()} has no finite derivative. That of a square root is infinite at "
                "zero: take its square instead, or add a small number under it"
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

        of_residual, of_mass = (
            scipy.sparse.block_diag(each, format="csr") for each in zip(*slopes, strict=True)
        )
        identity = scipy.sparse.eye_array(len(equation.is_free))
        table = (
            of_residual
            + scipy.sparse.kron(model.timetable.coupling, identity, format="csr") @ of_mass
        )
        self._equation = unknowns.equations.rows(unknowns.entries.columns(table))
        is_fixed = np.tile(~equation.is_free[: equation.nodes.owned], len(self._matrices))
        rows = np.flatnonzero(is_fixed)
        owned = unknowns.entries.owned
        shape = (self.states, self.comm.allreduce(owned))
        fixed = scipy.sparse.csr_array(
            (np.ones(len(rows)), (rows, offset(self.comm, owned) + rows)), shape
        )
        add(self._equation, from_rows(self.comm, fixed, owned), within_pattern=False)
