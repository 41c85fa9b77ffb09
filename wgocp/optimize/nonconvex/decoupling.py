"""A change of unknowns that parts the controls from the adjoint in Newton's equations.

A source in the state's own space, with a cost in L² and no bounds, is a multiple of the adjoint. So
with u = t + S p, for an S that pairs their nodes, the block between t and p vanishes. The
separators of the factorisation then hold no control, which saves two thirds of its operations.
"""

import numpy as np
from petsc4py import PETSc

from wgocp.core.arrays import global_any
from wgocp.linalg.matrices import (
    diagonal_of,
    from_rows,
    multiply,
    own_rows,
    plus,
    product,
    scale_rows,
    transpose,
)
from wgocp.optimize.nonconvex.program import SmoothProgram
from wgocp.optimize.nonconvex.scales import group_max

_SAME = 1e-12


def decoupling(
    program: SmoothProgram, curvature: PETSc.Mat, equation: PETSc.Mat
) -> PETSc.Mat | None:
    """Return an S for which the controls' rows of W S + R′ᵀ vanish, if one is found. Collective.

    It has a row for each entry of x, and those of the state are empty.
    """
    comm = program.comm
    states = program.states
    diagonal = diagonal_of(curvature)[states:]
    if global_any(comm, diagonal <= 0):
        return None
    coupling = transpose(equation)
    scale_rows(coupling, np.pad(np.ones_like(diagonal), (states, 0)))
    pairs = own_rows(coupling)
    pairs.eliminate_zeros()
    controls = np.repeat(np.arange(pairs.shape[0]), np.diff(pairs.indptr)) - states
    pairs.data /= -diagonal[controls]
    strongest = group_max(comm, program.controls.group[controls], abs(pairs.data))
    pairs.data[abs(pairs.data) < (1 - _SAME) * strongest] = 0
    pairs.eliminate_zeros()
    lift = from_rows(comm, pairs, states)

    erratic = np.random.default_rng(comm.rank).uniform(1, 2, states)
    wanted = multiply(coupling, erratic)[states:]
    left = wanted + multiply(curvature, multiply(lift, erratic))[states:]
    rounding = _SAME * group_max(comm, program.controls.group, abs(wanted))
    return None if global_any(comm, abs(left) > rounding) else lift


def decoupled(
    program: SmoothProgram, curvature: PETSc.Mat, equation: PETSc.Mat, lift: PETSc.Mat
) -> PETSc.Mat:
    """Return R′ + SᵀW, without the columns of the controls, which hold rounding. Collective."""
    rows = own_rows(plus(transpose(equation), product(curvature, lift)))
    rows.data[rows.indptr[program.states] :] = 0
    rows.eliminate_zeros()
    return transpose(from_rows(program.comm, rows, program.states, consume=True))
