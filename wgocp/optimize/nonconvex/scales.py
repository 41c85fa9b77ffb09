"""The sizes of the controls, the constraints and the cost, as the first point shows them.

Each field of controls is moved alone: along the steepest descent of the cost, and along that of the
violation. How far that pays is its size. So no unit, and no zero of a scale, has any say.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from wgocp.core.arrays import Array, dot, global_max, max_norm
from wgocp.linalg.matrices import multiply
from wgocp.optimize.boxes import excess
from wgocp.optimize.nonconvex.few_controls import tangents
from wgocp.optimize.nonconvex.program import FirstOrder, SmoothProgram


class Magnitudes(NamedTuple):
    """How far each control and each row are likely to move, and the cost with them."""

    controls: Array
    rows: Array
    energy: float


class _Probe(NamedTuple):
    """A direction in one field, whose greatest entry is one, with a length that it suggests."""

    length: float
    slope: float
    curvature: float
    change: Array

    def energy(self, length: float) -> float:
        return abs(self.slope) * length + abs(self.curvature) * length**2 / 2


def group_max(comm: MPI.Comm, groups: npt.NDArray, values: Array) -> Array:
    """Return, for each value, the greatest in its group on any rank. Collective."""
    greatest = np.full(int(max(global_max(comm, groups), -1)) + 1, -np.inf)
    np.maximum.at(greatest, groups, values)
    comm.Allreduce(MPI.IN_PLACE, greatest, MPI.MAX)
    return greatest[groups]


def with_adjoint(program: SmoothProgram, slopes: FirstOrder, load: Array) -> tuple[Array, Array]:
    """Return the p that cancels the state's part of a gradient, and R′ᵀp. Collective."""
    adjoint = program.response(-load[None, : program.states], transposed=True)[0]
    return adjoint, multiply(slopes.equation, adjoint, transposed=True)


def magnitudes(
    program: SmoothProgram, x: Array, values: Array, slopes: FirstOrder, hessian: PETSc.Mat
) -> Magnitudes:
    """Probe the programme at a point, which has the Hessian without multipliers. Collective."""
    comm = program.comm
    kinds = program.controls
    groups = program.rows.group
    passed = excess(values, program.bounds)
    worst = group_max(comm, groups, abs(passed))
    squares = np.where(worst > 0, worst, 1.0) ** 2
    pull = passed / squares
    of_cost, of_violation = (
        (load + with_adjoint(program, slopes, load)[1])[program.states :] / kinds.weights
        for load in (slopes.gradient, multiply(slopes.rows, pull, transposed=True))
    )

    def probe(direction: Array, is_for_cost: bool) -> _Probe:
        step = tangents(program, slopes, direction[None] / (max_norm(comm, direction) or 1))[0]
        slope = dot(comm, slopes.gradient, step)
        curvature = dot(comm, step, multiply(hessian, step))
        change = multiply(slopes.rows, step)
        gain = slope if is_for_cost else dot(comm, pull, change)
        resistance = curvature if is_for_cost else dot(comm, (passed != 0) / squares, change**2)
        return _Probe(abs(gain / resistance) if resistance else 0.0, slope, curvature, change)

    fields = [kinds.group == number for number in range(int(global_max(comm, kinds.group)) + 1)]
    probes = []
    lengths = []
    for field in fields:
        tried = [probe(field * of_cost, True), probe(field * of_violation, False)]
        best = max(tried, key=lambda each: each.length)
        if not best.length:
            best = probe(field * (of_cost if tried[0].slope else 1.0), True)._replace(length=0.0)
        width = global_max(comm, np.diff(kinds.box[:, field], axis=0))
        probes.append(best)
        lengths.append(min(best.length, width) if best.length or np.isinf(width) else width)

    energy = sum(each.energy(length) for each, length in zip(probes, lengths, strict=True))
    controls = np.empty(len(kinds.group))
    moved = abs(passed)
    for field, each, length in zip(fields, probes, lengths, strict=True):
        level = max_norm(comm, x[program.states :][field])
        length = length or _length_for(energy, each) or level or 1.0
        controls[field] = length
        moved = np.maximum(moved, length * abs(each.change))
        energy = energy or each.energy(length)
    room = np.min(abs(program.bounds - values), axis=0)
    rows = group_max(comm, groups, moved)
    rows = np.where(rows > 0, rows, -group_max(comm, groups, -room))
    return Magnitudes(controls, np.where(rows > 0, rows, 1.0), energy or 1.0)


def _length_for(energy: float, probe: _Probe) -> float:
    """Return about how far a probe goes until it costs some energy, or zero if it is free."""
    rate = abs(probe.slope) + np.sqrt(abs(probe.curvature) * energy / 2)
    return energy / rate if rate else 0.0
