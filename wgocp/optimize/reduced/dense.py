"""The exact reduced Hessian of a few controls, and its programmes by non-negative least squares.

With H = RᵀR and v = R d + R⁻ᵀg, a programme asks for the shortest v that meets some inequalities.
"""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy

from wgocp.core.arrays import Array
from wgocp.core.errors import LinearSolveError, NotConvexError
from wgocp.core.parallel import on_root
from wgocp.linalg.matrices import multiply
from wgocp.optimize.equation import ACCURATE
from wgocp.optimize.objective import NOT_CONVEX
from wgocp.optimize.program import SteadyProgram
from wgocp.optimize.reduced.least_distance import shortest_near
from wgocp.optimize.reduced.model import DenseRows, Subproblem

_BLOCK = 32  # Controls at a time. More gain MUMPS little, and take memory.
_DIAGONAL_SHIFT = 1e-13  # It makes a Hessian definite that is singular but for rounding.
_CONCAVE = 1e-8  # A negative eigenvalue of this size beside a unit diagonal is no rounding.
_DEPENDENT = 1e-10  # Planes whose normals are this nearly dependent count as one.
_MAX_DISTANCE = 1e5  # With |v|² so many times the cost's possible fall in the box, d loses digits.
_OF_REACH = 1e-2  # A miss counts as so narrow. A step can still take it far beyond its reach.


class DenseModel(DenseRows):
    """Holds all of S = A⁻¹B, whose rows stay on their ranks, and H. See `ReducedModel`."""

    is_cheap = True

    def __init__(self, program: SteadyProgram) -> None:
        """Solve for the state of each control."""
        super().__init__(program.constraints)
        equation = program.equation
        matrix = equation.control_matrix
        self._own = slice(*matrix.getOwnershipRangeColumn())
        count = matrix.getSize()[1]
        units = np.eye(count)[:, self._own]
        self._states = np.empty((count, len(equation.load)))
        hessian = np.zeros((count, count))
        blocks = [slice(first, first + _BLOCK) for first in range(0, count, _BLOCK)]
        for block in blocks:
            self._states[block] = equation.effect(units[block], ACCURATE)
        variables = (self._states, units)
        for (row, column), part in program.objective.hessian.items():
            for block in blocks:
                hessian[block] += multiply(part, variables[column][block]) @ variables[row].T
        self._comm.Allreduce(MPI.IN_PLACE, hessian)
        if not np.isfinite(hessian).all():
            raise LinearSolveError("the state of a control is not finite")
        self._reach = self._whole(program.reach)
        self._hessian = (hessian + hessian.T) / 2
        self.diagonal: Array = abs(hessian.diagonal()[self._own])
        self._factor: Array | None = None
        self._last = np.zeros(count)  # The last v, which the next will be near.

    def effect(self, d: Array) -> Array:
        """Return S d."""
        return self._whole(d) @ self._states

    def times(self, d: Array) -> Array:
        """Return H d."""
        return self._hessian[self._own] @ self._whole(d)

    def minimize(self, task: Subproblem) -> tuple[Array | None, Array]:
        """Return the step and the multipliers of the rows. Rank 0 finds them."""
        gradient, box, rows = map(self._whole, (task.gradient, task.room, self._rows))
        d, forces = on_root(self._comm, lambda: self._solve(gradient, box, rows, task.limits))
        return None if d is None else d[self._own], forces

    def _at_nodes(self, nodes: npt.NDArray) -> Array:
        return np.vstack(self._comm.allgather(self._states[:, nodes].T))[:, self._own]

    def _pull_back(self, forces: Array) -> Array:
        return self._comm.allreduce(forces @ self._states.T)[:, self._own]

    def _whole(self, values: Array) -> Array:
        """Join the ranks' values for their controls."""
        return np.concatenate(self._comm.allgather(values), axis=-1)

    def _solve(
        self, gradient: Array, box: Array, rows: Array, limits: Array
    ) -> tuple[Array | None, Array]:
        if self._factor is None:
            widths = np.minimum(box[1] - box[0], _OF_REACH * self._reach)
            self._factor = _inverse_factor(self._hessian, gradient, widths)
        inverse = self._factor
        below, above = np.isfinite(box)
        shift = gradient @ inverse
        normals = np.vstack([rows @ inverse, -inverse[below], inverse[above]])
        room = np.concatenate([limits, -box[0, below], box[1, above]])
        v, forces = shortest_near(self._last, normals, room + normals @ shift)
        binds = forces > 0
        forces, on_lower, on_upper = np.split(forces, np.cumsum([len(rows), below.sum()]))
        if v is None:
            return None, forces
        self._last = v
        d = np.clip(inverse @ _refined(v - shift, normals[binds], room[binds]), *box)
        d[below] = np.where(on_lower > 0, box[0, below], d[below])
        d[above] = np.where(on_upper > 0, box[1, above], d[above])
        return d, forces


def _refined(step: Array, normals: Array, room: Array) -> Array:
    """Put a step exactly on some planes. It is the difference of two long vectors, and so rough."""
    lengths = np.linalg.norm(normals, axis=1)
    if not len(lengths):
        return step
    distances = (room - normals @ step) / lengths
    units = normals / lengths[:, None]
    return step + scipy.linalg.lstsq(units, distances, _DEPENDENT, lapack_driver="gelsy")[0]


def _inverse_factor(hessian: Array, gradient: Array, widths: Array) -> Array:
    """Return R⁻¹, where RᵀR is the Hessian, with a proximal term where it is flat.

    Where β = 0 the cost may be linear, and then its minimiser without bounds lies too far off.
    """
    own = abs(hessian.diagonal())
    widths = np.where(widths > 0, widths, np.inf)
    bounded = np.isfinite(widths)
    falls = abs(gradient) * np.where(bounded, widths, 0)
    falls[falls == 0] = falls[falls > 0].min() if falls.any() else 1.0
    flat = np.where(bounded | (own > 0), falls / _MAX_DISTANCE / widths**2, 1.0)
    for proximal in (_DIAGONAL_SHIFT * own + flat * (own == 0), _DIAGONAL_SHIFT * own + flat):
        scale = (own + proximal) ** -0.5
        values, vectors = np.linalg.eigh((hessian + np.diag(proximal)) * np.outer(scale, scale))
        if values[0] < -_CONCAVE:
            raise NotConvexError(NOT_CONVEX)
        inverse = scale[:, None] * vectors / np.sqrt(np.maximum(values, _DIAGONAL_SHIFT))
        if np.sum((gradient * bounded @ inverse) ** 2) <= _MAX_DISTANCE * falls.sum():
            break
    return inverse
