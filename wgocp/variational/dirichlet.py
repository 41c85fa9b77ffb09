"""What the Dirichlet conditions of a `FormProblem` fix, or tie to a control."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from wgocp.core.arrays import Array, Mask, global_any
from wgocp.core.errors import InputError
from wgocp.variational.fields import FormFields
from wgocp.variational.numbering import with_ghosts


class Fixings(NamedTuple):
    """An entry for each of a frame's.

    Attributes:
        is_fixed: Whether a condition holds there.
        values: The value that it gives, unless that is a control's.
        sources: The entry of that control, or else −1.
    """

    is_fixed: Mask
    values: Array
    sources: npt.NDArray


def read_fixings(fields: FormFields, bcs: Sequence[fem.DirichletBC]) -> Fixings:
    """Read the conditions, of which the later prevails. Collective."""
    found = Fixings(np.zeros(fields.size, bool), np.zeros(fields.size), np.full(fields.size, -1))
    for bc in bcs:
        number = _owner(fields, bc)
        place = fields.places[number]
        dofs = bc.dof_indices()[0]
        found.is_fixed[place][dofs] = True
        bc.set(found.values[place])
        found.sources[place][dofs] = _sources(fields, bc, number)[dofs]
    for function, place in zip(fields.functions, fields.places, strict=True):
        space = function.function_space
        owners = with_ghosts(space, found.is_fixed[place].astype(float)) > 0
        if global_any(fields.comm, owners != found.is_fixed[place]):
            raise InputError("The ranks disagree on which unknowns a dirichletbc holds.")
        found.values[place] = with_ghosts(space, found.values[place])
    if global_any(fields.comm, ~np.isfinite(found.values)):
        raise InputError("The value of a dirichletbc is not finite.")
    found.values[found.sources >= 0] = 0
    return found


def _owner(fields: FormFields, bc: fem.DirichletBC) -> int:
    for number, function in enumerate(fields.functions):
        if function.function_space._cpp_object.contains(bc.function_space):
            return number
    raise InputError(
        "A dirichletbc is on a space that is neither the state's nor a control's. For a part of a "
        "mixed space W, pass W.sub(i) as its last argument."
    )


def _sources(fields: FormFields, bc: fem.DirichletBC, owner: int) -> npt.NDArray:
    """Return, for each entry of the owner, that of the control which is the condition's value."""
    sources = np.full(len(fields.functions[owner].x.array), -1.0)
    for number, original in enumerate(fields.originals):
        if bc.g is not original._cpp_object:
            continue
        if number == 0 or owner != 0:
            raise InputError(
                f"A dirichletbc ties {fields.names[owner]} to {fields.names[number]}, but only the "
                "state can be tied, and only to a control. Pass the state's space as its last "
                "argument, and the unknowns in both spaces."
            )
        # Only `set` knows which entry goes where, so the control holds its numbers for a moment.
        entries = original.value if isinstance(original, fem.Constant) else original.x.array
        before = entries.copy()
        numbers = fields.places[number].start + np.arange(entries.size)
        try:
            entries[...] = numbers.reshape(entries.shape)
            bc.set(sources)
        finally:
            entries[...] = before
    return sources.astype(int)
