"""A diagonal plus a low rank for the reduced Hessian of many controls, and its programmes.

The tracking term sees only the smooth part of a control, so beside the diagonal D of β its Hessian
has few eigenvalues that count. A block Lanczos iteration gives a Nyström approximation WᵀW of it.

In the variable √D d, a programme is min ½ |d|² + ½ |W d|² + g·d in a box, with G d ≤ b. For
z = (W d, λ), its solution is d(z) = clip(−g − [W; G]ᵀz). The dual function of z is piecewise
quadratic and small, and a semismooth Newton method minimises it, from the last multipliers.

For the approximation, see Frangella, Tropp and Udell, Randomized Nyström preconditioning (2023).
"""

import numpy as np
import numpy.typing as npt
import scipy

from wgocp.core.arrays import Array, dot, global_any, offset
from wgocp.core.errors import LinearSolveError
from wgocp.linalg.matrices import multiply, transpose
from wgocp.optimize.boxes import passed_bounds
from wgocp.optimize.equation import ACCURATE
from wgocp.optimize.infeasibility import farkas_margin
from wgocp.optimize.program import SteadyProgram
from wgocp.optimize.reduced.least_distance import nonnegative_least_squares
from wgocp.optimize.reduced.model import DenseRows, Subproblem
from wgocp.optimize.tuning import ReducedTuning

_BLOCK = 16  # Solves at a time.
_MAX_DUAL_STEPS = 100  # For one programme. From the last multipliers, a few are the rule.
_SINGULAR = 1e-13  # This part of the greatest eigenvalue, or of the dual diagonal, is rounding.


class LowRankModel(DenseRows):
    """The `ReducedModel` for many controls whose cost has a positive, diagonal Hessian."""

    is_cheap = False

    def __init__(self, program: SteadyProgram, tuning: ReducedTuning) -> None:
        """Approximate the Hessian of the tracking terms."""
        super().__init__(program.constraints)
        self._equation = program.equation
        self._tuning = tuning
        self._transposed = transpose(self._equation.control_matrix)
        self._root = np.sqrt(program.objective.control_diagonal)
        self._factor = np.empty((0, len(self._root)))
        block = np.random.default_rng(self._comm.rank).standard_normal((_BLOCK, len(self._root)))
        greatest = 0.0
        tracking = program.objective.hessian.get((0, 0))
        while tracking is not None and len(block):
            if len(self._factor) >= tuning.max_rank:
                raise LinearSolveError("beta is too small for a Hessian of low rank")
            block = self._weighted(block, block, 0.0)[0]
            forces = multiply(tracking, self.effect(block / self._root))
            image = self._pull_back(forces) / self._root
            image -= self._comm.allreduce(block @ self._factor.T) @ self._factor
            block, top = self._weighted(image, block, greatest)
            greatest = max(greatest, top)
            self._factor = np.vstack([self._factor, block])
            if not len(block) or np.linalg.norm(self._products(block, block), 2) < tuning.remainder:
                break
        self.diagonal = self._root**2 * (1 + (self._factor**2).sum(axis=0))

    def effect(self, d: Array) -> Array:
        """Return S d."""
        return self._equation.effect(d, ACCURATE)

    def times(self, d: Array) -> Array:
        """Return the product of the model's Hessian with d."""
        d = self._root * d
        return self._root * (d + self._comm.allreduce(self._factor @ d) @ self._factor)

    def _at_nodes(self, nodes: npt.NDArray) -> Array:
        """Return the rows of S for each rank's nodes in turn, by an adjoint solve each."""
        count = self._comm.allreduce(len(nodes))
        controls = self._equation.control_matrix.getSize()[1]
        most = min(self._tuning.max_rows, self._tuning.max_entries / controls)
        if len(self._rows) + count > most:
            raise LinearSolveError("too many bounds on the state bind")
        places = offset(self._comm, len(nodes)) + np.arange(len(nodes))
        rows = []
        for first in range(0, count, _BLOCK):
            forces = np.zeros((min(_BLOCK, count - first), len(self._equation.load)))
            inside = (places >= first) & (places < first + _BLOCK)
            forces[places[inside] - first, nodes[inside]] = 1
            rows.append(self._pull_back(forces))
        return np.vstack(rows)

    def minimize(self, task: Subproblem) -> tuple[Array | None, Array]:
        """Return the step and the multipliers of the rows, starting from the guess of those."""
        comm = self._comm
        box = task.room
        limits = task.limits
        rows = self._rows
        rank = len(self._factor)
        root = self._root
        matrix = np.vstack([self._factor, rows / root])
        squares = comm.allreduce(np.einsum("ij,ij->i", matrix, matrix))
        z = np.concatenate([np.zeros(rank), task.forces])
        scaled = box * root
        free_step = -task.gradient / root - z @ matrix
        for _ in range(_MAX_DUAL_STEPS):
            d = np.clip(free_step, *scaled)
            slope = np.concatenate([z[:rank], limits]) - comm.allreduce(matrix @ d)
            used = (np.arange(len(z)) < rank) | (z > 0) | (slope < 0)
            part = matrix[np.ix_(used, d == free_step)]
            hessian = self._products(part, part) + np.diag(_SINGULAR * squares[used])
            hessian[:rank, :rank] += np.eye(rank)
            step = np.zeros_like(z)
            step[used] = comm.bcast(_newton(hessian, slope[used], z[used][rank:]))
            change = -step @ matrix
            length = 1.0
            before = passed_bounds(free_step, scaled)
            after = passed_bounds(free_step + change, scaled)
            keeps_active_set = not global_any(comm, after != before)
            if not keeps_active_set:
                descent, energy = comm.bcast((step @ slope, step[:rank] @ step[:rank]))
                length = self._line_search(descent, energy, free_step, change, scaled)
            z = z + length * step
            free_step = free_step + length * change
            z[rank:] = np.maximum(z[rank:], 0)
            if farkas_margin(comm, z[rank:] @ rows, float(z[rank:] @ limits), box) > 0:
                return None, z[rank:]
            if not keeps_active_set:
                continue
            d = np.clip(free_step, *scaled)
            if (comm.allreduce(matrix[~used] @ d) <= limits[~used[rank:]]).all():
                active_set = passed_bounds(free_step, scaled)
                return np.select([active_set < 0, active_set > 0], list(box), d / root), z[rank:]
        raise LinearSolveError("the dual Newton steps do not converge")

    def _line_search(
        self, slope: float, energy: float, free_step: Array, change: Array, box: Array
    ) -> float:
        """Return the length up to one that minimises the dual function along a step."""
        start = np.clip(free_step, *box)

        def derivative(length: float) -> float:
            moved = np.clip(free_step + length * change, *box) - start
            return slope + length * energy + dot(self._comm, change, moved)

        if not slope < 0 < derivative(1.0):
            return 1.0
        return scipy.optimize.brentq(derivative, 0, 1, xtol=1e-300, rtol=1e-6, disp=False)

    def _pull_back(self, forces: Array) -> Array:
        """Apply Sᵀ to each row."""
        return multiply(self._transposed, self._equation.solve(forces, ACCURATE, transposed=True))

    def _products(self, left: Array, right: Array) -> Array:
        return self._comm.allreduce(left @ right.T)

    def _weighted(self, image: Array, block: Array, greatest: float) -> tuple[Array, float]:
        """Return C^(−½) image for C = image blockᵀ, without its null space, and the norm of C."""
        core = self._products(image, block)
        values, vectors = self._comm.bcast(np.linalg.eigh((core + core.T) / 2))
        kept = values > _SINGULAR * max(values[-1], greatest)
        return (vectors[:, kept] / np.sqrt(values[kept])).T @ image, values[-1]


def _newton(hessian: Array, slope: Array, multipliers: Array) -> Array:
    """Minimise a quadratic in a step that keeps the last unknowns, `multipliers`, non-negative."""
    rank = len(slope) - len(multipliers)
    hessian[np.diag_indices(len(slope))] += hessian.diagonal() == 0  # No control reaches the node.
    try:
        factor = scipy.linalg.cholesky(hessian)
    except ValueError:
        raise LinearSolveError("the dual Hessian is singular") from None
    aim = -scipy.linalg.solve_triangular(factor, slope, trans="T")
    step = np.zeros_like(slope)
    corner = factor[rank:, rank:]
    if len(multipliers):
        new = nonnegative_least_squares(corner, corner @ multipliers + aim[rank:])[0]
        step[rank:] = new - multipliers
    aim = aim[:rank] - factor[:rank, rank:] @ step[rank:]
    step[:rank] = scipy.linalg.solve_triangular(factor[:rank, :rank], aim)
    return step
