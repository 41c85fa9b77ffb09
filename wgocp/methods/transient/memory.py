"""The memory that a problem in time takes, estimated before any of it is allocated."""

import math
from typing import NamedTuple

from wgocp.core.errors import InputError
from wgocp.fem.time_model import TimeModel
from wgocp.linalg.repeated import is_native
from wgocp.meshes.limits import LIBRARY_BYTES, job_memory

SMALL_MODEL = 0.4
"""The share of the interior point method's arrays that a solve on the small model takes."""

_NUMBERS_PER_NODE = 60  # What the interior point method holds in each step.
_NUMBERS_PER_CONTROL = 110
_LEAST_SHAPES = 200  # There is always room for a small model with so many.
_BYTES_PER_ENTRY = 3 * 12  # Of a stage's pattern: its matrix, mass and curvature.
_SHARED_MATRICES = 2  # Stages that are all alike take as much as so many that differ.
_SPARE_SHARE = 0.25  # Of the memory left over, the factors and the preconditioner each get this.
_MAX_FACTORS = 200  # Each MUMPS factorisation takes some of MPICH's 2,000 communicators.
_ENOUGH_BYTES = 1e9  # Nor does either get more than these bytes plus those of the solve's arrays.


class Allowance(NamedTuple):
    """What a solve may spend on speed.

    Attributes:
        factors: The number of stages that get a factorisation of their own. If even one is too
            large, it is zero, and multigrid solves them all.
        dense: The bytes of each rank for the small model or the preconditioner.
    """

    factors: int
    dense: float


def allowance(model: TimeModel, share: float = 1.0) -> Allowance:
    """Return what a model may spend, or raise `InputError` if it cannot fit. Collective.

    Args:
        model: The model.
        share: The part of the interior point method's arrays that is needed.
    """
    spaces = model.spaces
    comm = model.spaces.comm
    steps = model.time.steps
    nodes = spaces.unknowns
    controls = comm.allreduce(len(model.controls.x))
    entries = comm.allreduce(spaces.owned_cells) * spaces.V.dofmap.list.shape[1] ** 2
    matrices = 4 * steps if model.has_varying_matrices else _SHARED_MATRICES
    factor = _bytes_of_factors(model)
    arrays = share * 8 * steps * (_NUMBERS_PER_NODE * nodes + _NUMBERS_PER_CONTROL * controls)
    arrays += matrices * _BYTES_PER_ENTRY * entries / 2  # The cells share about half of them.
    shapes = 8 * _LEAST_SHAPES * nodes
    least_factors = int(spaces.dim == 2)  # In the plane they are always faster, and not large.
    memory = job_memory(comm)
    needed = arrays + shapes + 2 * least_factors * factor + LIBRARY_BYTES * comm.size
    if needed > memory:
        raise InputError(
            f"{steps:,} steps with {nodes:,} unknowns each would take about {needed / 1e9:.3g} GB, "
            f"and this job has {memory / 1e9:.3g} GB. Take fewer steps, or a coarser mesh."
        )
    most = 2 * steps if is_native(comm.size, nodes, spaces.dim) else _MAX_FACTORS
    spare = min(_SPARE_SHARE * (memory - needed), _ENOUGH_BYTES + arrays)
    factors = max(least_factors, min(int(spare / factor), most))
    return Allowance(factors, (shapes + spare) / comm.size)


def _bytes_of_factors(model: TimeModel) -> float:
    """Return those of one stage, which grow as for nested dissection. Collective."""
    spaces = model.spaces
    nodes = spaces.unknowns
    if spaces.dim == 2:
        return 100 * nodes * math.log2(nodes)
    is_symmetric = not model.has_varying_matrices and model.operator.is_symmetric(spaces)
    return (125 if is_symmetric else 250) * nodes ** (4 / 3)
