"""Smaller programmes for a correction to an iterate: on a coarse space, and on a patch."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from wgocp.solvers.level import Level
from wgocp.solvers.linalg import (
    Array,
    Mask,
    dot,
    from_rows,
    multiply,
    own_rows,
    scale_rows,
    transpose,
)
from wgocp.solvers.program import Evaluation, Iterate, Program, Sides


def patch_problem(point: Iterate, patch: Mask) -> Iterate:
    """Return the zero correction for the unknowns of a patch, with all others held. Collective."""
    program = point.program
    level, x = program.level.restricted(patch), point.x[patch]
    objective = _quadratic(level, point.gradient[patch], point.scale)
    correction = Program(level, objective, program.lower[patch] - x, program.upper[patch] - x)
    return Iterate(correction, np.zeros_like(x), point.sides[patch])


class CoarseProblem:
    """The programme for a correction from the next coarse space. All methods are collective.

    A spline lies close to its coefficients, so these take the bounds. Rows are averaged in groups,
    one for each coefficient. This only approximates the constraints: it is good for a first guess.

    Attributes:
        start: The zero correction.
    """

    def __init__(self, point: Iterate) -> None:
        self._fine = program = point.program
        self._prolongation = program.level.prolongations[0]
        level, values = program.level.coarser, program.values(point.x)
        room = np.array([program.lower, program.upper]) - values
        on_unknowns, on_rows = np.hsplit(room, [program.unknowns.stop])
        lower, upper = -self._fit_upper(-on_unknowns[0]), self._fit_upper(on_unknowns[1])
        bounds, rows, weights = np.array([np.minimum(lower, upper), upper]), None, None
        if program.rows is not None and program.row_weights is not None:
            rows = program.rows @ self._prolongation
            self._groups = _groups(level, rows)
            sums = transpose(scale_rows(self._groups.copy(), program.row_weights))
            weights = multiply(sums, np.ones_like(program.row_weights))
            empty = weights == 0
            weights[empty] = 1
            means = scale_rows(sums, 1 / weights)
            rows, limits = means @ rows, [multiply(means, side) for side in on_rows]
            bounds = np.hstack([bounds, np.where(empty, [[-np.inf], [np.inf]], limits)])
        gradient = multiply(self._prolongation, point.gradient, transposed=True)
        coarse = Program(level, _quadratic(level, gradient, 0), bounds[0], bounds[1], rows, weights)
        sides = coarse.sides(np.zeros(bounds.shape[1]))
        self.start = Iterate(coarse, np.zeros_like(gradient), sides)

    def prolong(self, solution: Iterate) -> tuple[Array, Sides]:
        """Return a coarse solution as a fine correction, with a guess of the fine active set."""
        fine, count = self._fine, len(solution.x)
        votes = multiply(self._prolongation, solution.sides[:count].astype(float))
        if fine.rows is not None:
            on_rows = multiply(self._groups, solution.sides[count:].astype(float))
            votes = np.concatenate([votes, on_rows])
        above = ((votes > 0.5) & (fine.upper < np.inf)) | (fine.lower == fine.upper)
        below = (votes < -0.5) & (fine.lower > -np.inf) & ~above
        return multiply(self._prolongation, solution.x), above.astype(np.int8) - below

    def _fit_upper(self, bound: Array) -> Array:
        """Return coefficients whose spline follows an upper bound wherever that is finite."""
        finite = np.isfinite(bound)
        weights = multiply(self._prolongation, finite.astype(float), transposed=True)
        coefficients = np.zeros_like(weights)
        for _ in range(3):
            misfit = np.where(finite, bound - multiply(self._prolongation, coefficients), 0.0)
            sums = multiply(self._prolongation, misfit, transposed=True)
            coefficients += sums / np.where(weights > 0, weights, 1)
        # Beside a jump of the bound, the fit would swing below it by a part of that jump.
        free = bound[~self._fine.fixed]
        least = self._fine.level.comm.allreduce(free.min(initial=np.inf), op=MPI.MIN)
        return np.where(weights > 0, np.maximum(coefficients, least), np.inf)


def _groups(level: Level, rows: PETSc.Mat) -> PETSc.Mat:
    """Return the matrix that puts each row in the group of its greatest entry's column."""
    own = abs(own_rows(rows))
    filled = np.diff(own.indptr) > 0
    entries = np.flatnonzero(own.data == np.repeat(own.max(axis=1).toarray(), np.diff(own.indptr)))
    columns = own.indices[entries[np.searchsorted(entries, own.indptr[:-1][filled])]]
    starts = np.concatenate([[0], np.cumsum(filled)])
    groups = scipy.sparse.csr_array((np.ones(len(columns)), columns, starts), own.shape)
    return from_rows(level.comm, groups, len(level.diagonal))


def _quadratic(level: Level, gradient: Array, size: float) -> Callable[[Array], Evaluation]:
    """Return the objective that has a level's Hessian, and the given gradient at zero."""

    def evaluate(x: Array) -> Evaluation:
        change = level.multiply(x)
        energy = dot(level.comm, x, change)
        cost = dot(level.comm, x, gradient) + energy / 2
        return Evaluation(cost, gradient + change, size + np.sqrt(abs(energy)))

    return evaluate
