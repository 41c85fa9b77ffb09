"""Smaller programmes for a correction to an iterate: on a coarse space, and on a patch."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from wgocp.core.arrays import Array, Mask, dot, global_min
from wgocp.linalg.level import GridLevel
from wgocp.linalg.matrices import from_rows, multiply, own_rows, scale_rows, transpose
from wgocp.optimize.boxes import UNBOUNDED, ActiveSet
from wgocp.optimize.state_only.program import Evaluation, Point, StateProgram

_FITTING_STEPS = 3  # Of Richardson's iteration for the fit of a bound; a guess needs no more.


def patch_problem(point: Point, patch: Mask) -> Point:
    """Return the zero correction for the unknowns of a patch, with all others held. Collective."""
    program = point.program
    level = program.level.restricted(patch)
    x = point.x[patch]
    objective = _quadratic(level, point.gradient[patch], point.scale)
    correction = StateProgram(level, objective, program.lower[patch] - x, program.upper[patch] - x)
    return Point(correction, np.zeros_like(x), point.active_set[patch])


class CoarseProblem:
    """The programme for a correction from the next coarse space. All methods are collective.

    A spline lies close to its coefficients, so these take the bounds. Rows are averaged in groups,
    one for each coefficient. This only approximates the constraints: it is good for a first guess.

    Attributes:
        start: The zero correction.
    """

    def __init__(self, point: Point) -> None:
        self._fine = program = point.program
        self._prolongation = program.level.prolongations[0].matrix
        level = program.level.coarser
        values = program.apply(point.x)
        room = np.array([program.lower, program.upper]) - values
        on_unknowns, on_rows = np.hsplit(room, [program.unknowns.stop])
        lower = -self._fit_upper(-on_unknowns[0])
        upper = self._fit_upper(on_unknowns[1])
        bounds = np.array([np.minimum(lower, upper), upper])
        rows = None
        weights = None
        if program.constraint_matrix is not None and program.constraint_weights is not None:
            rows = program.constraint_matrix @ self._prolongation
            self._groups = _groups(level, rows)
            sums = transpose(scale_rows(self._groups.copy(), program.constraint_weights))
            weights = multiply(sums, np.ones_like(program.constraint_weights))
            empty = weights == 0
            weights[empty] = 1
            means = scale_rows(sums, 1 / weights)
            rows = means @ rows
            limits = [multiply(means, side) for side in on_rows]
            bounds = np.hstack([bounds, np.where(empty, UNBOUNDED, limits)])
        gradient = multiply(self._prolongation, point.gradient, transposed=True)
        objective = _quadratic(level, gradient, 0)
        coarse = StateProgram(level, objective, bounds[0], bounds[1], rows, weights)
        active_set = coarse.reached_bounds(np.zeros(bounds.shape[1]))
        self.start = Point(coarse, np.zeros_like(gradient), active_set)

    def prolong(self, solution: Point) -> tuple[Array, ActiveSet]:
        """Return a coarse solution as a fine correction, with a guess of the fine active set."""
        fine = self._fine
        count = len(solution.x)
        votes = multiply(self._prolongation, solution.active_set[:count].astype(float))
        if fine.constraint_matrix is not None:
            on_rows = multiply(self._groups, solution.active_set[count:].astype(float))
            votes = np.concatenate([votes, on_rows])
        above = ((votes > 0.5) & (fine.upper < np.inf)) | (fine.lower == fine.upper)
        below = (votes < -0.5) & (fine.lower > -np.inf) & ~above
        return multiply(self._prolongation, solution.x), above.astype(np.int8) - below

    def spread(self, forces: Array) -> Array:
        """Share the force on each coarse constraint among the fine ones that it stands for."""
        fine = self._fine
        assert fine.constraint_weights is not None
        parts = [(self._prolongation, 1.0 * ~fine.fixed), (self._groups, fine.constraint_weights)]
        coarse = np.split(forces, [self._prolongation.getLocalSize()[1]])
        shared = []
        for sign, bound in ((-1, fine.lower), (1, fine.upper)):
            takes = np.split(np.isfinite(bound), [fine.unknowns.stop])
            for (matrix, weights), own, taking in zip(parts, coarse, takes, strict=True):
                totals = multiply(matrix, weights * taking, transposed=True)
                shares = own * (sign * own > 0) / np.where(totals > 0, totals, np.inf)
                shared.append(weights * taking * multiply(matrix, shares))
        return np.concatenate(shared).reshape(2, -1).sum(axis=0)

    def _fit_upper(self, bound: Array) -> Array:
        """Return coefficients whose spline follows an upper bound wherever that is finite."""
        finite = np.isfinite(bound)
        weights = multiply(self._prolongation, finite.astype(float), transposed=True)
        coefficients = np.zeros_like(weights)
        for _ in range(_FITTING_STEPS):
            misfit = np.where(finite, bound - multiply(self._prolongation, coefficients), 0.0)
            sums = multiply(self._prolongation, misfit, transposed=True)
            coefficients += sums / np.where(weights > 0, weights, 1)
        # Beside a jump of the bound, the fit would swing below it by a part of that jump.
        free = bound[~self._fine.fixed]
        least = global_min(self._fine.level.comm, free)
        return np.where(weights > 0, np.maximum(coefficients, least), np.inf)


def _groups(level: GridLevel, rows: PETSc.Mat) -> PETSc.Mat:
    """Return the matrix that puts each row in the group of its greatest entry's column."""
    own = abs(own_rows(rows))
    filled = np.diff(own.indptr) > 0
    entries = np.flatnonzero(own.data == np.repeat(own.max(axis=1).toarray(), np.diff(own.indptr)))
    columns = own.indices[entries[np.searchsorted(entries, own.indptr[:-1][filled])]]
    starts = np.concatenate([[0], np.cumsum(filled)])
    groups = scipy.sparse.csr_array((np.ones(len(columns)), columns, starts), own.shape)
    return from_rows(level.comm, groups, len(level.diagonal))


def _quadratic(level: GridLevel, gradient: Array, size: float) -> Callable[[Array], Evaluation]:
    """Return the objective that has a level's Hessian, and the given gradient at zero."""

    def evaluate(x: Array) -> Evaluation:
        change = level.multiply(x)
        energy = dot(level.comm, x, change)
        cost = dot(level.comm, x, gradient) + energy / 2
        return Evaluation(cost, gradient + change, size + np.sqrt(abs(energy)))

    return evaluate
