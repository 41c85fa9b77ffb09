"""What the preconditioners need to know of the mesh, as plain arrays."""

import math
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from wgocp.discretization.effort import Effort
from wgocp.discretization.spaces import Spaces
from wgocp.meshes.groups import cell_entities
from wgocp.solvers.linalg import Mask
from wgocp.solvers.splines import Nodes, finest_spacing, spline_prolongations
from wgocp.solvers.subdomains import Cells

_MOST_MATERIALS = 100  # Beyond this, splines for each material would hardly coarsen.
_WEAK = 0.1
_VERY_STIFF = 1e12


class Layout:
    """The nodes, the cells and the coarse spaces of a problem. Making one is collective.

    Attributes:
        nodes: The owned unknowns.
        prolongations: From the multigrid levels.
        hats: The P1 function of each free vertex, in the column of its unknown.
        stiffness: Large at the unknowns that a point smoother cannot relax: where the stabiliser is
            weak, along interfaces, and in the few cells that are far smaller than the rest.
    """

    def __init__(self, spaces: Spaces, effort: Effort, fixed: Mask) -> None:
        self._spaces = spaces
        materials, cells = effort.materials, spaces.nodes.cells[: spaces.owned]
        sizes = (math.factorial(spaces.dim) * spaces.by_cell(spaces.volumes).x.array) ** (
            1 / spaces.dim
        )
        few = materials.count <= _MOST_MATERIALS
        x = spaces.nodes.x[: spaces.owned]
        self.nodes = Nodes(
            spaces.comm, x, sizes[cells], materials.labels[cells] * few, fixed[: spaces.owned]
        )
        spacing = finest_spacing(self.nodes)
        self.prolongations = spline_prolongations(self.nodes, spacing)

        self.hats = _hats(spaces, fixed)

        stiff = (effort.weakening < _WEAK) | (sizes[: spaces.owned_cells] < spacing / 4)
        if materials.count > 1 and few:
            facets = cell_entities(spaces.mesh, spaces.dim - 1)
            stiff |= np.isin(facets, materials.interfaces).any(axis=1)
        marks = np.zeros(len(spaces.nodes.x))
        marks[spaces.V.dofmap.list[: spaces.owned_cells][stiff]] = _VERY_STIFF
        self.stiffness = spaces.combine(spaces.V.dofmap.index_map, marks)[: spaces.owned]

    @cached_property
    def cells(self) -> Cells:
        """The owned cells. Collective."""
        spaces = self._spaces
        owned = spaces.cells[: spaces.owned_cells]
        incidence = spaces.cell_rows(owned, np.ones(spaces.V.dofmap.list[owned].shape))
        return Cells(spaces.comm, spaces.midpoints[owned], spaces.volumes, incidence)


def _hats(spaces: Spaces, fixed: Mask) -> PETSc.Mat:
    """Give each node half of the value at either end of its edge. A vertex is its own two ends."""
    dofs, edges = spaces.V.dofmap.list, spaces.V.element.basix_element.entity_closure_dofs[1]
    ends = np.repeat(np.arange(len(fixed), dtype=np.int32)[:, None], 2, axis=1)
    for *pair, midpoint in edges:
        ends[dofs[:, midpoint]] = dofs[:, pair]
    ends = ends[: spaces.owned].ravel()
    starts = 2 * np.arange(spaces.owned + 1)
    return spaces.matrix(~fixed[ends] / 2, ends, starts, spaces.V.dofmap.index_map)
