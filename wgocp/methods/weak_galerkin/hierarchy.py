"""The coarse spaces of the fourth-order problem, and the geometry of its subdomains."""

from functools import cached_property

import numpy as np

from wgocp.core.arrays import Mask
from wgocp.fem.spaces import Spaces
from wgocp.meshes.groups import cell_entities
from wgocp.methods.weak_galerkin.control_cost import ControlCost
from wgocp.preconditioners.level import Zigzags
from wgocp.preconditioners.splines import Nodes, finest_spacing, spline_prolongations
from wgocp.preconditioners.subdomains import Cells

_MOST_MATERIALS = 100  # Beyond this, splines for each material would hardly coarsen.
# In cells, by dimension and degree: three or four nodes.
_SPLINE_SPACING = {2: {2: 2.0, 3: 1.0, 4: 0.7}, 3: {2: 1.6, 3: 1.0, 4: 0.7}}
_ON_EDGES = 1 / 3  # A peak's value at the midpoints around it. A hat's ½ takes a fifth more steps.
_OVERRELAXATION = 2.0  # Of those peaks. The sweeps take out what that overdoes.
_WEAK = 0.1  # Below this corner weight, Gauss–Seidel no longer smooths the kernel of L_w.
_VERY_STIFF = 1e12  # Stays above one on all coarse levels, where it is averaged with zeros.


class Hierarchy:
    """The nodes, the cells and the coarse spaces of a problem. Making one is collective.

    Attributes:
        nodes: The owned unknowns.
        prolongations: From the multigrid levels.
        zigzags: Peaks with little weak Laplacian. Above degree 2 they are the P1 functions.
        stiffness: Large at the unknowns that a point smoother cannot relax: where the stabiliser is
            weak, along interfaces, and in the few cells that are far smaller than the rest.
    """

    def __init__(self, spaces: Spaces, control_cost: ControlCost, fixed: Mask) -> None:
        self._spaces = spaces
        materials, cells = control_cost.operator.materials, spaces.nodes.cells[: spaces.owned]
        sizes = spaces.sizes * _SPLINE_SPACING[spaces.dim][spaces.degree] / 2
        few = materials.count <= _MOST_MATERIALS
        x = spaces.nodes.x[: spaces.owned]
        self.nodes = Nodes(
            spaces.comm, x, sizes[cells], materials.labels[cells] * few, fixed[: spaces.owned]
        )
        spacing = finest_spacing(self.nodes)
        self.prolongations = spline_prolongations(self.nodes, spacing)

        between, relaxation = (_ON_EDGES, _OVERRELAXATION) if spaces.degree == 2 else (None, 1.0)
        self.zigzags = Zigzags(spaces.p1_prolongation(fixed, between), relaxation)

        stiff = (control_cost.corner_weights < _WEAK) | (sizes[: spaces.owned_cells] < spacing / 4)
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
