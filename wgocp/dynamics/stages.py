"""Assembling the stages of all steps. What does not depend on the time is assembled once."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from wgocp.core.arrays import Array
from wgocp.core.lifetime import collect_garbage
from wgocp.core.sdirk import GAMMA, REACH, STAGE_SHARES, STAGE_WEIGHTS
from wgocp.fem.state_equation import lift_controls, set_dirichlet_rows
from wgocp.fem.time_model import Loads, TimeModel
from wgocp.linalg.matrices import add, diagonal_of, multiply, scale_rows, submatrix
from wgocp.linalg.repeated import BorrowingSolver, cycled, factored
from wgocp.optimize.sweeps import Stage, Sweeps
from wgocp.problem.time import naming_time


class Stages(NamedTuple):
    """The state equation of all steps.

    Attributes:
        loads: The right side of each stage for u = 0.
    """

    sweeps: Sweeps
    loads: Array


def stage_times(model: TimeModel, parts: int = 1) -> Array:
    """Return the times of both stages of each step, or of each of its equal parts."""
    steps = (np.arange(parts * model.time.steps)[:, None] + STAGE_SHARES) / parts
    return np.vectorize(model.just_before)(steps)


def assemble_stages(
    model: TimeModel, base: tuple[Array, Array] | None, factors: int, prefix: str, parts: int = 1
) -> Stages:
    """Assemble a model's equation. Collective.

    Args:
        model: The model.
        base: If it is not linear, the trajectory at which to linearise it, and a row of controls
            for each of the model's steps.
        factors: The most stages that get a factorisation. The others borrow the last one. If it is
            zero, all are solved by multigrid.
        prefix: The prefix of the PETSc options for the factorisations.
        parts: The number of steps that each of the model's is cut into.
    """
    assembly = StageAssembly(model, prefix, factors > 0, parts)
    count = assembly.times.size
    stride = -(-count // (factors or count))
    stages = list[Stage]()
    loads = list[Array]()
    for number in range(count):
        assembly.enter(number)
        if base is not None:
            assembly.linearize(base[0][divmod(number, 2)], base[1][number // 2 // parts])
        stage, load = assembly.assemble()
        if number % stride == 0:
            lender = stage.solver
        elif stage.solver is not lender:
            stage = stage._replace(solver=BorrowingSolver(stage.matrix, stage.solver, lender))
        stages.append(stage)
        if number == 0 or assembly.has_new_loads:
            loads.append(load)
    table = np.broadcast_to(loads, (count, model.spaces.owned))
    pairs = list(zip(stages[::2], stages[1::2], strict=True))
    return Stages(Sweeps(pairs), table.reshape(len(pairs), 2, model.spaces.owned))


class _Stored(NamedTuple):
    """The enthalpy over γ Δt near a base, as `inertia` y + `offset`.

    Attributes:
        history: That matrix without the rows of the Dirichlet values.
    """

    base: Array
    inertia: PETSc.Mat
    history: PETSc.Mat
    offset: Array | float


class StageAssembly:
    """Assembles the stages in turn, each of them as often as need be. All is collective.

    Attributes:
        times: The `stage_times`.
        has_new_loads: Whether each stage has a right side of its own.
        rate: The factor 1 / γ Δt of the enthalpy.
    """

    _equation: "_StageEquation"
    _stage: Stage
    _load: Array

    def __init__(self, model: TimeModel, prefix: str, is_factored: bool, parts: int) -> None:
        """See `assemble_stages`."""
        self._model = model
        self._prefix = prefix
        self._coarse_space = None if is_factored else _coarse_space(model)
        self._parts = parts
        self.times = stage_times(model, parts)
        self.rate = parts / (GAMMA * model.time.step)
        self._has_new_matrices = model.has_varying_matrices
        self.has_new_loads = self._has_new_matrices or bool(model.varies & {"source", "boundary"})
        self._base = model.initial
        self._stored: list[_Stored] = []  # Of the step's start, and of its stages so far.

    def enter(self, number: int) -> None:
        """Move the model to the next stage."""
        model = self._model
        self._number = number
        self._t = float(self.times.flat[number])
        step, self._is_second = divmod(number, 2)
        self._has_new_controls = number == 0 or ("profile" in model.varies and not self._is_second)
        if self._has_new_controls:
            model.move_controls(step, self._parts)
        if number == 0 or self.has_new_loads:
            model.move_equation(self._t)
        self._missed = None if self._is_second else self._missed_loads(step)
        self._past = self._stored if self._is_second else self._stored[-1:]
        if number == 0:
            self._past = [self._stored_near(model.initial)]
        elif "capacity" in model.varies or model.has_moving_upwind:
            own = self._stored_near(self._past[-1].base)
            earlier = self._past[:-1]
            is_linear = model.storage.is_linear
            self._past = [*(own if is_linear else self._stored_near(e.base) for e in earlier), own]

    def linearize(self, y: Array, u: Array) -> None:
        """Linearise the present stage at its state and its controls."""
        with naming_time(self._t):
            self._model.linearize(y, u)
        self._base = y

    def assemble(self) -> tuple[Stage, Array]:
        """Return the present stage, and its right side for u = 0."""
        model = self._model
        past = self._past
        with naming_time(self._t):
            own = past[-1] if model.storage.is_linear else self._stored_near(self._base)
        self._stored = [*past, own]
        is_new = self._number == 0 or self._has_new_matrices
        if is_new:
            self._equation = _StageEquation(model, own.inertia, self._prefix, self._coarse_space)
            collect_garbage(model.spaces.comm)
        if is_new or self._has_new_controls:
            equation = self._equation
            of_start = None if past[0] is past[-1] else past[0].history
            control_matrix = self._control_matrix()
            self._stage = Stage(
                equation.matrix, equation.solver, past[-1].history, control_matrix, of_start
            )
        if self._number == 0 or self.has_new_loads:
            before = past[0].offset + REACH * (past[-1].offset - past[0].offset)
            if self._number < 2 and not model.storage.is_linear:
                share = 1 - REACH * self._is_second
                before = before + share * self.rate * model.storage.initial_load(model.initial)
            load = model.state_equation.load + before - own.offset
            self._load = self._equation.load(load, model.boundary.values)
            if self._missed is not None:
                self._load += self._equation.load(*self._missed)
        return self._stage, self._load

    def _control_matrix(self) -> PETSc.Mat:
        model = self._model
        lifting = model.controls.lifting
        if self._has_new_controls or model.controls.has_transfer or model.has_moving_upwind:
            self._load_matrix = model.load_matrix()
        elif lifting is None:
            return self._stage.control_matrix
        return self._equation.control_matrix(self._load_matrix, lifting)

    def _stored_near(self, base: Array) -> _Stored:
        model = self._model
        storage = model.storage
        inertia = storage.matrix(base)
        inertia.scale(self.rate)
        is_free = ~model.boundary.fixed[: model.spaces.owned]
        history = scale_rows(inertia.copy(), 1.0 * is_free)
        offset = 0.0 if storage.is_linear else self.rate * storage.offset(base)
        return _Stored(base, inertia, history, offset)

    def _missed_loads(self, n: int) -> Loads | None:
        """Return what a step's first stage has to add, so that both deliver the mean of the loads.

        The second stage keeps the loads at the step's end, which the stiff parts of the state
        follow.
        """
        model = self._model
        parts = self._parts
        rule = model.rules.loads.rule(*divmod(n, parts), parts)
        if rule.is_constant:
            return None
        instants = [*(model.time.instant((n + s) / parts) for s in rule.shares), *self.times[n]]
        factors = np.concatenate([rule.weights, -STAGE_WEIGHTS]) / STAGE_WEIGHTS[0]
        missed = np.zeros((2, model.spaces.owned))
        for t, factor in zip(instants, factors, strict=True):
            missed += factor * np.array(model.loads_at(t))
        return Loads(*missed)


def _coarse_space(model: TimeModel) -> PETSc.Mat:
    """Return the interpolation from the vertices without a Dirichlet value to all nodes."""
    spaces = model.spaces
    whole = spaces.p1_prolongation(model.boundary.fixed)
    is_free = ~model.boundary.fixed[: spaces.owned]
    return submatrix(whole, np.ones_like(is_free), is_free & spaces.is_vertex)


class _StageEquation:
    """The matrix A + M / (γ Δt) of a stage, with rows for its Dirichlet values, and its solver."""

    def __init__(
        self, model: TimeModel, inertia: PETSc.Mat, prefix: str, coarse_space: PETSc.Mat | None
    ) -> None:
        spaces = model.spaces
        self._whole = model.state_equation.stiffness()
        add(self._whole, inertia, within_pattern=False)
        self._fixed = model.state_equation.fixed
        self._pivots = self._fixed * (abs(diagonal_of(self._whole)) + diagonal_of(inertia))
        self.matrix = self._whole.copy()
        set_dirichlet_rows(spaces.comm, self.matrix, self._pivots)
        symmetric = model.state_equation.operator.is_symmetric(spaces)
        if coarse_space is None:
            self.solver = factored(self.matrix, symmetric, prefix, spaces.dim)
        else:
            is_shared = not model.has_varying_matrices
            self.solver = cycled(self.matrix, coarse_space, symmetric, prefix, is_shared)

    def load(self, load: Array, values: Array) -> Array:
        """Return the right side for u = 0, given that of the equation and the Dirichlet values."""
        values = values[: len(load)]
        lifted = load - multiply(self._whole, values)
        return np.where(self._fixed, self._pivots * values, lifted)

    def control_matrix(self, load_matrix: PETSc.Mat, lifting: PETSc.Mat | None) -> PETSc.Mat:
        """Return the matrix from the controls to the right side, given their B and L."""
        matrix = load_matrix.copy()
        lift_controls(matrix, self._whole, lifting, self._pivots)
        return matrix
