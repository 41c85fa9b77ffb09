"""Riccati's recursion on a small model of the steps, as a preconditioner for Newton's equations.

With a Hessian W of the controls, and a penalty D on the outputs S d, those equations are

    (W + Sᵀ (H + D) S) d = g.

A penalty that is large beside what the model misses would magnify that error. So such an output is
*watched*: it has the unknown ν = √D S d − h of its own, and its exact row of Γ in the model. The
recursion then has one dense matrix for each step, whose size is the model's plus the watched count.

For the recursion within an interior point method, see Rao, Wright and Rawlings, Application of
interior-point methods to model predictive control (1998).
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy

from wgocp.core.arrays import Array, Mask, global_max, global_sum
from wgocp.core.errors import InputError, LinearSolveError
from wgocp.core.parallel import collective
from wgocp.linalg.matrices import diagonal_of, map_entries, multiply
from wgocp.optimize.cell_blocks import CellBlocks
from wgocp.optimize.kkt.model_rows import ModelRows
from wgocp.optimize.kkt.step_model import step_models
from wgocp.optimize.kkt.watched import WatchedRun
from wgocp.optimize.program import SteppedProgram
from wgocp.optimize.tuning import RiccatiTuning

_DIAGONAL_SHIFT = 1e-13  # Raises it above its rounding, as watched outputs may be dependent.
_NEGLIGIBLE = 0.1  # The model leaves out a penalty below this part of the tracking at its node.
_NUMBERS_PER_PAIR = 16  # Of carried controls, in the factors of a step.


class _StepFactors(NamedTuple):
    """The factors of one step, for the outputs T (F z + E d) with z the model's state before it.

    Attributes:
        rows: Its watched outputs, among those of its `WatchedRun`.
        root: The part of T on the model's state. Its square is the cost to go.
        scales: The diagonal part of T, on the watched outputs.
        carried: T F.
        coupling: The first rows of E W⁻¹ Eᵀ.
        factor: Cholesky's, of I + T E W⁻¹ Eᵀ Tᵀ, in the order that spares LAPACK a copy.
        inverse: W⁻¹.
    """

    rows: npt.NDArray
    root: Array
    scales: Array
    carried: Array
    coupling: Array
    factor: Array
    inverse: scipy.sparse.csr_array

    def scaled(self, outputs: Array) -> Array:
        """Apply T."""
        rank = len(self.root)
        return np.concatenate([self.root @ outputs[:rank], (self.scales * outputs[rank:].T).T])

    def unscaled(self, nu: Array) -> Array:
        """Apply Tᵀ."""
        rank = len(self.root)
        return np.concatenate([nu[:rank] @ self.root, self.scales * nu[rank:]])

    def solve(self, rhs: Array) -> Array:
        """Solve with the matrix of the `factor`."""
        if not len(rhs):
            return rhs
        return scipy.linalg.cho_solve((self.factor, False), rhs, check_finite=False)


class _Gathered(NamedTuple):
    """What the backward pass leaves for one step, if the model's state before it were zero.

    Attributes:
        nu: The scaled outputs ν.
        pull: The linear term of the cost to go after the step.
        reached: The next state of the model, before ν acts on the controls.
    """

    nu: Array
    pull: Array
    reached: Array


class Riccati:
    """An approximate solver of Newton's equations. All methods are collective.

    Attributes:
        watched: Whether each output is watched.
        scales: For each that is, the root of the sum of its penalty and its diagonal entry of H.
        is_cramped: Whether more outputs should be watched than there is room for.
    """

    watched: Mask
    scales: Array

    def __init__(self, program: SteppedProgram, memory: float, tuning: RiccatiTuning) -> None:
        """Take a programme, and the bytes that a rank has for factors."""
        self._program = program
        self._constraints = program.constraints
        self._comm = program.comm
        self._memory = memory
        self._tuning = tuning
        self._neighbours = map_entries(program.equation.mass, np.abs)
        self._random = np.random.default_rng(self._comm.rank)
        self.is_cramped = False

        hessians = program.objective.control_hessians
        distinct = {id(each): each for each in hessians}  # Most steps share one matrix.
        starts = program.controls.cell_starts
        blocks = {key: CellBlocks(each, starts) for key, each in distinct.items()}
        self._blocks = [blocks[id(each)] for each in hessians]
        self._carried = np.broadcast_to(program.controls.carried, program.controls.measures.shape)
        self._require_room()
        self._reduce(tuning.first_rank)

    def enlarge(self) -> None:
        """Give later set-ups a model of twice the rank, if there are that many shapes and room."""
        rank = 2 * self._rank
        nodes = self._comm.allreduce(self._constraints.nodes, op=MPI.MAX)
        size = 8 * rank * (20 * rank * len(self._hessians) + (8 + 4 * len(self._models)) * nodes)
        has_more_shapes = len(self._hessians[0]) == 2 * self._rank
        if has_more_shapes and rank <= self._tuning.max_rank and size <= self._memory:
            self._reduce(rank)

    def set_up(self, on_outputs: Array, on_controls: Array) -> None:
        """Choose the watched outputs for some penalties, and run the recursion."""
        comm = self._comm
        constraints = self._constraints
        self._runs.clear()
        self._factors.clear()
        heavy = on_outputs.copy()
        self._at_nodes(heavy)[:] += self._tracking_diagonal
        self.watched = self._choose(heavy, self._program.objective.control_diagonal + on_controls)
        self.scales = np.sqrt(heavy[self.watched])
        heavy *= self.watched
        light = on_outputs * ~self.watched
        at_nodes, on_rows = map(constraints.by_step, constraints.split_outputs(light))
        at_nodes = at_nodes * (at_nodes > _NEGLIGIBLE * self._tracking_diagonal)
        on_controls = constraints.by_step(on_controls)

        to_go = np.zeros((self._size, self._size))
        rank = len(to_go)
        for steps, model, general in reversed(self._models):
            run = WatchedRun(constraints, steps, model, general, self.watched)
            self._runs.append(run)
            scales = np.sqrt(run.gather(heavy))
            for i, n in reversed(list(enumerate(run.steps))):
                watched = np.flatnonzero(scales[i])
                rows = np.concatenate([np.arange(rank), watched])
                by_model, by_controls = run.matrices(i, rows)
                with collective(comm), _breakdown():
                    root = self._blocks[n].own_inverse(on_controls[n], root=True)
                half = root.T @ by_controls.T
                gram = half.T @ half
                comm.Allreduce(MPI.IN_PLACE, gram)
                of_state = self._hessians[n] + _of_ends(model.basis, at_nodes[n])
                own = scipy.linalg.block_diag(of_state, self._of_carried[n > 0])
                to_go = to_go + comm.allreduce(own + general.hessian(n, on_rows[n]))
                step = _factor(rows, to_go, scales[i, watched], by_model, gram, root @ root.T)
                self._factors[n] = step
                to_go = step.carried.T @ step.solve(step.carried)

    def __call__(self, g: Array, h: Array) -> tuple[Array, Array]:
        """Return d and ν, given g for all controls and h at the watched outputs."""
        on_outputs = np.zeros(len(self.watched))
        on_outputs[self.watched] = h
        by_step = enumerate(self._constraints.by_step(g))
        d = np.array([self._factors[n].inverse @ row for n, row in by_step])
        self._pass_forward(self._pass_backward(d, on_outputs), d, on_outputs)
        return d.ravel(), on_outputs[self.watched]

    def _pass_backward(self, d: Array, h: Array) -> dict[int, _Gathered]:
        """Gather the linear term of the cost to go, from the last step to the first."""
        gathered = {}
        pull = np.zeros(self._size)
        for run in self._runs:
            unforced = run.times(d[run.steps])
            aims = run.gather(h)
            for i, n in reversed(list(enumerate(run.steps))):
                step = self._factors[n]
                outputs = unforced[i, step.rows] + pull @ step.coupling
                nu = step.solve(step.scaled(outputs) - aims[i, step.rows])
                gathered[n] = _Gathered(nu, pull, outputs[: len(pull)])
                pull = pull @ run.transition - nu @ step.carried
        return gathered

    def _pass_forward(self, gathered: dict[int, _Gathered], d: Array, on_outputs: Array) -> None:
        """Follow the model's state z, correct d by it in place, and put ν on the outputs."""
        z = np.zeros(self._size)
        for run in reversed(self._runs):
            forces, nus = np.zeros((2, len(run.steps), run.width))
            for i, n in enumerate(run.steps):
                step = self._factors[n]
                nu = gathered[n].nu + step.solve(step.carried @ z)
                force = step.unscaled(nu)
                z = run.transition @ z + gathered[n].reached - step.coupling @ force
                force[: len(z)] -= gathered[n].pull
                nus[i, step.rows] = nu
                forces[i, step.rows] = force
            run.scatter(nus, on_outputs)
            for n, row in zip(run.steps, run.times_transposed(forces), strict=True):
                d[n] -= self._factors[n].inverse @ row

    def _reduce(self, rank: int) -> None:
        """Make models of some rank, with this rank's share of their Hessians and H's diagonal."""
        program = self._program
        self._rank = rank
        self._runs: list[WatchedRun] = []
        self._factors: dict[int, _StepFactors] = {}
        sizes = program.units / np.sqrt(program.shares)
        models = step_models(program.equation, sizes, self._carried, rank, self._tuning.max_models)
        self._models = [(s, model, ModelRows(self._constraints, model)) for s, model in models]

        self._size = len(models[0][1].transition)
        self._of_carried = self._carried_hessians(models[0][1].picks)
        shapes = np.split(models[0][1].basis, 2)[0]
        steps = program.equation.steps
        self._hessians = np.zeros((steps, 2 * len(shapes), 2 * len(shapes)))
        self._tracking_diagonal = np.zeros((steps, self._constraints.nodes))
        for tables, matrices in program.objective.tracking:
            last = None
            for n in np.flatnonzero(tables.any(axis=(1, 2))).tolist():
                if matrices[n] is not last:
                    last = matrices[n]
                    small = shapes @ multiply(last, shapes).T
                    diagonal = diagonal_of(last)
                self._hessians[n] += np.kron(tables[n, ::-1, ::-1], small)
                self._tracking_diagonal[n] += tables[n].sum() * diagonal
        if (curvature := program.objective.curvature) is not None:
            for stage, matrix in enumerate(curvature.matrices):
                place = np.diag([stage % 2, 1 - stage % 2])
                self._hessians[stage // 2] += np.kron(place, shapes @ multiply(matrix, shapes).T)

    def _carried_hessians(self, picks: Array) -> tuple[npt.NDArray, ...]:
        """Return this rank's share of the cost of the carried controls, at first and later."""
        objective = self._program.objective
        smoothing, of_changes = (
            np.zeros((len(picks), len(picks))) if each is None else multiply(each, picks) @ picks.T
            for each in (objective.smoothing, objective.of_changes)
        )
        first = np.kron([[1, 0], [0, 0]], smoothing)
        return first, first + np.kron([[1, -1], [-1, 1]], of_changes)

    def _require_room(self) -> None:
        count = int(global_sum(self._comm, self._carried))
        needed = _NUMBERS_PER_PAIR * 8 * count**2 * self._constraints.steps
        if needed > self._memory:
            raise InputError(
                f"The controls with a rate, a rate_cost or a smoothness have {count:,} unknowns in "
                f"each step, which would take {needed / 1e9:.3g} GB, and {self._memory / 1e9:.3g} "
                "GB are free for that. Make them uniform, or take fewer steps or a coarser mesh."
            )

    def _choose(self, heavy: Array, on_controls: Array) -> Mask:
        """Return the outputs to watch: those where penalty × (error of the model)² is large.

        The threshold doubles while the dense work is dear, up to a limit. It doubles further if the
        factors would not fit.
        """
        at_nodes = self._squared_error(on_controls)
        squares = self._constraints.by_step(1 / on_controls)
        of_rows = [
            general.squared_error(n, at_nodes[n], squares[n])
            for steps, _, general in self._models
            for n in range(steps.start, steps.stop)
        ]
        importance = heavy * np.concatenate([at_nodes.ravel(), *of_rows])
        least = self._tuning.watch_from
        while least < self._tuning.watch_up_to and not self._is_cheap(importance >= least):
            least *= 2
        enough = max(least, 1.0)
        while least < np.inf and not self._fit(importance >= least):
            least *= 2
        self.is_cramped = least > enough
        return importance >= least

    def _squared_error(self, on_controls: Array) -> Array:
        """Sample the model's error at each node, by a random control of unit cost by entry."""
        equation = self._program.equation
        noise = self._random.choice([-1, 1], len(on_controls)) / np.sqrt(on_controls)
        missed = self._constraints.by_step(equation.at_nodes(equation.effect(noise)))
        z = np.zeros(self._size)
        for steps, model, _ in self._models:
            states = model.follow(z, self._constraints.by_step(noise)[steps])
            missed[steps] -= states[:, : len(model.basis)] @ model.basis
            z = states[-1]
        # One sample of the square is rough, so take its mean over the neighbours in space and time.
        sums = multiply(self._neighbours, missed**2)
        means = sums / multiply(self._neighbours, np.ones(self._constraints.nodes))
        return scipy.ndimage.uniform_filter1d(means, 3, axis=0)

    def _is_cheap(self, watched: Mask) -> bool:
        """Tell whether the dense work for some outputs would be small beside the sweeps."""
        constraints = self._constraints
        at_nodes, of_rows = map(constraints.by_step, constraints.split_outputs(watched))
        counts = self._comm.allreduce(at_nodes.sum(axis=1) + of_rows.sum(axis=1))
        nodes, controls = self._comm.allreduce(np.array([constraints.nodes, constraints.controls]))
        return bool(np.mean(counts**2.0 * (controls + counts)) <= self._tuning.dense_work * nodes)

    def _fit(self, watched: Mask) -> bool:
        """Tell whether there is room for the factors, if some outputs are watched."""
        comm = self._comm
        constraints = self._constraints
        at_nodes, of_rows = map(constraints.by_step, constraints.split_outputs(watched))
        rows = comm.allreduce(of_rows.sum(axis=1))
        counts = comm.allreduce(at_nodes.sum(axis=1)) + rows
        in_runs = sum(int(at_nodes[steps].any(axis=0).sum()) for steps, *_ in self._models)
        dense = comm.allreduce(in_runs) + len(rows) * rows.max()
        numbers = counts @ counts + 2 * dense * constraints.controls
        size = 8 * global_max(comm, np.array(numbers))
        return counts.max() <= self._tuning.max_watched and size <= self._memory

    def _at_nodes(self, outputs: Array) -> Array:
        """Return a view of the nodes among the outputs, by step."""
        return self._constraints.by_step(self._constraints.split_outputs(outputs)[0])


def _of_ends(basis: Array, penalty: Array) -> Array:
    """Return the model's Hessian of a penalty on the nodes."""
    shapes = np.split(basis, 2)[0]
    nodes = np.flatnonzero(penalty)
    weighted = shapes.take(nodes, axis=1)
    weighted *= np.sqrt(penalty[nodes])
    return np.pad(weighted @ weighted.T, (0, len(shapes)))


def _factor(
    rows: npt.NDArray,
    to_go: Array,
    scales: Array,
    by_model: Array,
    gram: Array,
    inverse: scipy.sparse.csr_array,
) -> _StepFactors:
    """Factor one step, given its cost to go, F and E W⁻¹ Eᵀ. A concave part is left out."""
    with _breakdown():
        values, vectors = scipy.linalg.eigh(to_go)
        root = (vectors * np.sqrt(np.maximum(values, 0))).T
        step = _StepFactors(rows, root, scales, by_model, gram[: len(root)].copy(), gram, inverse)
        matrix = step.scaled(step.scaled(gram).T)
        raised = (1 + _DIAGONAL_SHIFT * len(rows)) * matrix.diagonal()
        matrix[np.diag_indices(len(rows))] = 1 + raised
        factor = np.asfortranarray(scipy.linalg.cholesky(matrix))
        return step._replace(carried=step.scaled(by_model), factor=factor)


@contextmanager
def _breakdown() -> Iterator[None]:
    try:
        yield
    except ValueError:  # NumPy's and SciPy's errors of linear algebra are of this kind.
        raise LinearSolveError("Riccati's recursion has broken down") from None
