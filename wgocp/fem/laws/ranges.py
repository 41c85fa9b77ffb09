"""Checking that the state stays within the tables that its laws come from. Collective."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from wgocp.core.arrays import Array, global_max, global_range
from wgocp.core.errors import InputError
from wgocp.fem.boundary import Boundary, boundary_data
from wgocp.fem.spaces import Spaces
from wgocp.problem.pde import ConvectionDiffusion, Equation
from wgocp.problem.symbols import State, symbols_in
from wgocp.problem.tabulated import StateTable, TableState

_SLACK = 0.02  # Of the state's range or the table's: elements pass a level that they start on.


def require_within_tables(
    spaces: Spaces, equation: Equation | ConvectionDiffusion, boundary: Boundary, states: Array
) -> None:
    """Raise `InputError` if some states, one to a row, leave a table where it counts."""
    for table, nodes in _tables(spaces, equation, boundary):
        first, last = table.arguments[[0, -1]]
        owned = nodes[nodes < spaces.owned]
        slack = _SLACK * min(last - first, global_range(spaces.comm, states))
        for sign, end in ((-1, first), (1, last)):
            excess = (sign * (states[:, owned] - end)).max(axis=0)
            if (worst := global_max(spaces.comm, excess)) > slack:
                where = spaces.name_greatest(excess, spaces.nodes.x[owned])
                raise InputError(
                    f"The state leaves a table: it reaches {end + sign * worst:.6g} at {where}, "
                    f"and {table.reach}. Extend the table, or bound the state."
                )


def _tables(
    spaces: Spaces, equation: Equation | ConvectionDiffusion, boundary: Boundary
) -> Iterator[tuple[StateTable, npt.NDArray]]:
    """Yield each table, with the nodes of the cells or the facets on which it counts."""
    data: list[Any] = [equation.source, equation.capacity]
    if isinstance(equation, Equation):
        y = State(spaces.ghosted.given_domain)
        data += [term(y) for term in (equation.flux, equation.lower_order) if term is not None]
    else:
        data += [equation.diffusion, equation.convection, equation.reaction]
    for value in data:
        for key, part in (value if isinstance(value, Mapping) else {None: value}).items():
            for symbol in symbols_in(part, TableState):
                group = None if key is None else spaces.domain.group(key, spaces.dim)
                cells = spaces.cells if group is None else group.entities
                yield symbol.table, np.unique(spaces.V.dofmap.list[cells])
    for number, condition in enumerate(boundary.conditions):
        for symbol in symbols_in(boundary_data(condition), TableState):
            facets = boundary.facets_of(number)
            yield symbol.table, fem.locate_dofs_topological(spaces.V, spaces.dim - 1, facets)
