"""A basis for the states that a few controls can cause in time. All is collective.

With a stage's matrix K and its history H, a step is a polynomial in T = K⁻¹H. So the responses to
the controls lie in the Krylov space of T from K⁻¹B, and n steps need some √n of its blocks. They
are followed in that space, and their leading singular vectors are the basis.

See Hochbruck and Lubich, On Krylov subspace approximations to the matrix exponential operator
(1997), for that count. Later blocks count for less, and so may be solved for more roughly, as in
van den Eshof and Hochbruck, Preconditioning Lanczos approximations to the matrix exponential
(2006).
"""

import math

from mpi4py import MPI

import numpy as np
import scipy
from petsc4py import PETSc

from wgocp.core.arrays import Array
from wgocp.core.errors import LinearSolveError
from wgocp.core.sdirk import REACH
from wgocp.linalg.matrices import diagonal_of, multiply
from wgocp.optimize.sweeps import STAGE_RTOL, Stage, SteppedEquation
from wgocp.optimize.tuning import ProjectionTuning

_ROUNDING = 1e-13  # What is left of a vector that the others span.
_SNAPSHOTS = 16  # After so many, the steps between them double.
_OF_ACCURACY = 0.1  # What an iterative solve may add to the error of the responses.
_ROUGHEST = 1e-3  # The greatest relative error of such a solve.
_GROWTH = 1.15  # Of the Krylov space, from one test of its accuracy to the next.


def response_basis(
    equation: SteppedEquation, units: Array, memory: float, tuning: ProjectionTuning
) -> Array:
    """Return a row for each vector, given one with this rank's part of each control's unit.

    No vector has both Dirichlet nodes and others, so that the projected steps are stable.

    Raises:
        LinearSolveError: If it would be too large, for the `tuning` or the bytes of `memory`.
    """
    sweeps = equation.sweeps
    accuracy = tuning.accuracy if sweeps.is_invariant else tuning.varying_accuracy
    nodes = equation.comm.allreduce(sweeps.nodes, op=MPI.MAX)
    most = min(tuning.max_krylov, memory / (8 * nodes))
    sampled = np.linspace(0, equation.steps - 1, tuning.sampled_stages).round().astype(int)
    stages = {id(stage): stage for stage in (sweeps.steps[n][1] for n in sampled)}
    shapes = np.vstack(
        [_Krylov(equation, each, units).shapes(accuracy, most) for each in stages.values()]
    )
    is_fixed = diagonal_of(sweeps.steps[0][0].history) == 0
    least = accuracy * math.sqrt(equation.comm.allreduce(float(np.vdot(shapes, shapes))))
    parts = [_span(equation.comm, shapes[:, nodes], least) for nodes in (~is_fixed, is_fixed)]
    basis = np.zeros((sum(map(len, parts)), sweeps.nodes))
    basis[: len(parts[0]), ~is_fixed], basis[len(parts[0]) :, is_fixed] = parts
    return basis


class _Krylov:
    """Block Arnoldi for one stage, in the inner product of the mass matrix."""

    def __init__(self, equation: SteppedEquation, stage: Stage, units: Array) -> None:
        self._comm = equation.comm
        self._steps = equation.steps
        self._mass: PETSc.Mat = equation.mass
        self._stage = stage
        self._vectors = np.empty((0, equation.sweeps.nodes))  # With room for more.
        self._count = 0
        first = stage.solver.solve(multiply(stage.control_matrix, units), STAGE_RTOL)
        self._first = self._append(first)

    def shapes(self, accuracy: float, most: float) -> Array:
        """Return the singular vectors of the responses that count, times their values."""
        stage = self._stage
        images: list[Array] = []
        done = tested = 0
        rtol = STAGE_RTOL
        while True:
            last = slice(done, self._count)
            loads = multiply(stage.history, self._vectors[last])
            done = self._count
            images.append(self._append(stage.solver.solve(loads, rtol)))
            is_whole = self._count == done
            if is_whole or done >= _GROWTH * tested:
                tested = done
                responses = self._responses(np.vstack([_fitted(each, done) for each in images]))
                error = self._comm.bcast(np.linalg.norm(responses[:, last]))
                if is_whole or error <= accuracy:
                    break
                rtol = np.fmax(STAGE_RTOL, min(_OF_ACCURACY * accuracy / error, _ROUGHEST))
            if done > most:
                raise LinearSolveError("the controls cause too many shapes for a small model")
        if not np.isfinite(responses).all():
            raise LinearSolveError("the state of a control is not finite")
        _, values, vectors = np.linalg.svd(responses, full_matrices=False)
        coordinates = self._comm.bcast((values[:, None] * vectors)[values > accuracy])
        return coordinates @ self._vectors[:done]

    def _append(self, block: Array) -> Array:
        """Add what is new in some vectors, and return their coordinates."""
        comm = self._comm
        known = self._vectors[: self._count]
        sizes = np.sqrt(comm.allreduce(np.einsum("ij,ij->i", block, block)))[:, None]
        if not np.isfinite(sizes).all():
            raise LinearSolveError("the state of a control is not finite")
        weighted = multiply(self._mass, block)
        old = comm.allreduce(weighted @ known.T)
        new = _span(comm, (block - old @ known) / np.where(sizes, sizes, 1), _ROUNDING)
        forces = multiply(self._mass, new)
        overlap = comm.allreduce(forces @ known.T)
        new -= overlap @ known
        squares = comm.allreduce(new @ forces.T)
        values, vectors = comm.bcast(np.linalg.eigh((squares + squares.T) / 2))
        kept = values > _ROUNDING * values.max(initial=0) + (overlap**2).sum()
        new = (vectors[:, kept] / np.sqrt(values[kept])).T @ new
        if self._count + len(new) > len(self._vectors):
            self._vectors = np.empty((4 * (self._count + len(new)), known.shape[1]))
            self._vectors[: self._count] = known
        self._vectors[self._count :][: len(new)] = new
        self._count += len(new)
        return np.hstack([old, comm.allreduce(weighted @ new.T)])

    def _responses(self, stage_map: Array) -> Array:
        """Return snapshots of the response to each control, whose squares add up to one."""
        middle = _fitted(self._first, len(stage_map))
        state = REACH * middle @ stage_map + middle
        snapshots = [middle, state]
        step = stage_map @ ((1 - REACH) * np.eye(len(stage_map)) + REACH * stage_map)
        stride = 1
        taken = 1
        with np.errstate(all="ignore"):
            while taken < self._steps:
                if len(snapshots) % _SNAPSHOTS == 0:
                    step = step @ step
                    stride *= 2
                state = state @ step
                taken += stride
                snapshots.append(math.sqrt(stride) * state)
            table = np.array(snapshots)
            table = np.concatenate([table, table[1:] @ stage_map])  # With the next first stages.
            sizes = np.linalg.norm(table, axis=(0, 2))[:, None]
            return np.concatenate(table / np.where(sizes, sizes, 1))


def _fitted(rows: Array, width: int) -> Array:
    """Cut some coordinates to a width, or pad them with zeros."""
    return np.pad(rows[:, :width], ((0, 0), (0, max(width - rows.shape[1], 0))))


def _span(comm: MPI.Comm, rows: Array, least: float) -> Array:
    """Return the right singular vectors whose values are above some least one."""
    if not len(rows):
        return rows
    own, triangle = scipy.linalg.qr(rows.T, mode="economic", check_finite=False)
    triangles = comm.allgather(triangle)
    mixes, values, _ = np.linalg.svd(np.vstack(triangles), full_matrices=False)
    first = sum(map(len, triangles[: comm.rank]))
    return comm.bcast(mixes[:, values > least])[first : first + len(triangle)].T @ own.T
