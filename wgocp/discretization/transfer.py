"""Carrying a state from another mesh of the same domain onto the unknowns."""

import numpy as np
from dolfinx import fem

from wgocp.discretization.spaces import Spaces
from wgocp.errors import InputError
from wgocp.solvers.linalg import Array, largest, total


def interpolate_state(spaces: Spaces, state: fem.Function) -> Array:
    """Return a function's values at the owned nodes, or zero outside its mesh. Collective."""
    if not isinstance(state, fem.Function) or state.ufl_shape:
        raise InputError(f"The start must be a scalar fem.Function, not {type(state).__name__}.")
    source = state.function_space
    if source.mesh.geometry.dim != spaces.dim:
        raise InputError(
            f"The start is a function in {source.mesh.geometry.dim}D, not {spaces.dim}D."
        )
    if source.mesh.comm.size != spaces.comm.size:
        raise InputError("The start must be shared among the same ranks as the problem's mesh.")
    copy = fem.Function(spaces.V)
    if source.mesh is spaces.ghosted.given:
        copy.interpolate(spaces.ghosted.adopt(state))
    else:
        padding = 1e-3 * largest(spaces.comm, spaces.volumes) ** (1 / spaces.dim)
        places = fem.create_interpolation_data(spaces.V, source, spaces.cells, padding)
        copy.interpolate_nonmatching(state, spaces.cells, places)
    values = copy.x.array[: spaces.owned].copy()
    if total(spaces.comm, ~np.isfinite(values)):
        raise InputError("The start has values that are NaN or infinite.")
    return values
