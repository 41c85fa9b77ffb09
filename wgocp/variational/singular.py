"""Why a weak form does not determine its state."""

import numpy as np
from petsc4py import PETSc

from wgocp.core.arrays import global_any, global_max, max_norm
from wgocp.core.errors import InputError
from wgocp.linalg.matrices import map_entries, multiply
from wgocp.optimize.nonconvex.program import NoState
from wgocp.optimize.nonconvex.scales import group_max
from wgocp.variational.fields import FormFields
from wgocp.variational.parts import nodal_components, parts_of
from wgocp.variational.state_equation import FormEquation

_CANCELLED = 1e-13  # Of the sum of its terms' sizes, a sum is zero.
_NO_DIGITS = 1e-3  # A solve that refinement changes by this fraction rests on a pivot of rounding.


def require_regular(fields: FormFields, equation: FormEquation) -> None:
    """Raise `InputError` if a stage's matrix is singular at the fields' frame. Collective."""
    matrix = equation.matrix(equation.slopes())
    sizes = map_entries(matrix, np.abs)
    cause: str | None
    if global_any(fields.comm, ~np.isfinite(multiply(sizes, np.ones(equation.nodes.owned)))):
        cause = "The derivative of F by the state is not finite"
    else:
        cause = (
            _unheld(fields, equation, sizes)
            or _without_level(fields, equation, matrix, sizes)
            or _without_digits(fields, equation, matrix, sizes)
        )
    if cause and not equation.is_linear:
        cause += (
            ". That is so at the values that the state and the controls have now, where the search "
            "begins, and may not be at others"
        )
    if cause:
        raise InputError(f"{cause}.")


def _label(fields: FormFields, part: int) -> str:
    return parts_of(fields.state)[part].label("state")


def _unheld(fields: FormFields, equation: FormEquation, sizes: PETSc.Mat) -> str | None:
    ones = np.ones(equation.nodes.owned)
    for transposed, what in ((True, "does not depend on"), (False, "has no equation for")):
        is_empty = multiply(sizes, ones, transposed) == 0
        if count := fields.comm.allreduce(int(is_empty.sum())):
            label = _label(fields, int(global_max(fields.comm, equation.parts[is_empty])))
            return f"The form is singular: it {what} {count:,} unknowns, such as those of {label}"
    return None


def _without_level(
    fields: FormFields, equation: FormEquation, matrix: PETSc.Mat, sizes: PETSc.Mat
) -> str | None:
    for part, _, dofs in nodal_components(fields.state.function_space):
        shift = np.zeros(len(fields.state.x.array))
        shift[dofs] = 1
        shift = shift[: equation.nodes.owned]
        terms = group_max(fields.comm, equation.parts, multiply(sizes, shift))
        if not global_any(fields.comm, abs(multiply(matrix, shift)) > _CANCELLED * terms):
            return (
                f"The form is singular: {part.label('state')} has no level, since adding a "
                "constant to it changes nothing. Fix it with a dirichletbc: for a pressure, at one "
                "node"
            )
    return None


def _without_digits(
    fields: FormFields, equation: FormEquation, matrix: PETSc.Mat, sizes: PETSc.Mat
) -> str | None:
    """Solve for an erratic load, which a singular matrix cannot balance."""
    if equation.solver.is_users:
        return None
    comm = fields.comm
    erratic = np.random.default_rng(comm.rank).standard_normal(equation.nodes.owned)
    load = erratic * multiply(sizes, np.ones_like(erratic))
    try:
        x = equation.solver.solve(matrix, load)
        correction = equation.solver.solve(matrix, load - multiply(matrix, x))
        if max_norm(comm, correction) <= _NO_DIGITS * max_norm(comm, x):
            return None
    except NoState as error:
        if "singular" not in str(error):
            raise
    return (
        "The form is singular: some state changes none of its equations. Look for a rigid motion "
        "that no dirichletbc stops, a mixed pair of elements that is not stable, or a resonance"
    )
