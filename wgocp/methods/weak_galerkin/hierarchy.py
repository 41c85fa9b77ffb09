"""The coarse spaces of the fourth-order problem, and the geometry of its subdomains."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wgocp.core.arrays import Array, Mask, global_max, global_min, global_sum
from wgocp.fem.spaces import Spaces
from wgocp.linalg.level import Zigzags, is_stiff
from wgocp.linalg.splines import Nodes, finest_spacing, spline_prolongations
from wgocp.linalg.subdomains import CellGraph
from wgocp.meshes.groups import cell_entities
from wgocp.methods.weak_galerkin.control_cost import ControlCost

# The spacing of the finest splines, in cells, by dimension and degree. It is three or four nodes.
_SPLINE_SPACING = {2: {2: 2.0, 3: 1.0, 4: 0.7}, 3: {2: 1.6, 3: 1.0, 4: 0.7}}
_VERY_STIFF = 1e12  # Stays above one on all coarse levels, where it is averaged with zeros.


@dataclass(frozen=True)
class HierarchyTuning:
    """The tuning of weak Galerkin's multigrid.

    Attributes:
        max_materials: Beyond so many, splines for each material would hardly coarsen.
        graded_ratio: The ratio of cell sizes from which a mesh counts as graded.
        graded_spacing: The factor on the finest splines' spacing on such a mesh in 2D, since tied
            splines are coarser.
        peak_on_edges: A peak's value at the midpoints around it. A hat's ½ takes a fifth more
            steps.
        peak_relaxation: The factor on the Jacobi step in those peaks. The sweeps after it remove
            the excess.
        min_corner_weight: Below this, Gauss–Seidel no longer smooths the kernel of L_w.
        max_stretch_2d: Nor does it smooth anything in triangles with a greater `Spaces.stretch`.
        max_stretch_3d: The same for tetrahedra.
        max_stretched_share: In 3D, a greater share of such cells costs more to factor than CG's
            extra steps.
        max_stiff_share: With a greater share of stiff unknowns, one may as well factor the rest.
        max_factored_unknowns: Up to this size in 2D, factoring beats multigrid on an irregular
            problem.
    """

    max_materials: int = 100
    graded_ratio: float = 4
    graded_spacing: float = 0.75
    peak_on_edges: float = 1 / 3
    peak_relaxation: float = 2.0
    min_corner_weight: float = 0.1
    max_stretch_2d: float = 2.1
    max_stretch_3d: float = 3.0
    max_stretched_share: float = 0.15
    max_stiff_share: float = 0.35
    max_factored_unknowns: int = 25_000


_TUNING = HierarchyTuning()


class Hierarchy:
    """The nodes, the cells and the coarse spaces of a problem. Making one is collective.

    Attributes:
        nodes: The owned unknowns.
        prolongations: From the multigrid levels.
        zigzags: Peaks with little weak Laplacian. Above degree 2 they are the P1 functions.
        stiffness: Large at the unknowns that a point smoother cannot relax: where the stabiliser is
            weak, along interfaces, and in stretched cells.
        is_futile: Whether a factorisation is faster than multigrid.
    """

    def __init__(self, spaces: Spaces, control_cost: ControlCost, fixed: Mask) -> None:
        self._spaces = spaces
        comm = spaces.comm
        materials = control_cost.operator.materials
        owned = slice(spaces.owned)

        of_cells = spaces.sizes[: spaces.owned_cells]
        sizes = spaces.share_out(of_cells) / spaces.share_out(np.ones_like(of_cells))  # Means.
        sizes *= _SPLINE_SPACING[spaces.dim][min(spaces.degree, 4)] / 2
        is_graded = global_max(comm, sizes) > _TUNING.graded_ratio * global_min(comm, sizes)
        if is_graded and spaces.dim == 2:
            sizes *= _TUNING.graded_spacing
        has_few_materials = materials.count <= _TUNING.max_materials
        labels = materials.labels[spaces.nodes.cells[owned]] * has_few_materials
        self.nodes = Nodes(comm, spaces.nodes.x[owned], sizes, labels, fixed[owned])
        self.prolongations = spline_prolongations(self.nodes, finest_spacing(self.nodes))

        if spaces.degree == 2:
            peaks = spaces.p1_prolongation(fixed, _TUNING.peak_on_edges)
            self.zigzags = Zigzags(peaks, _TUNING.peak_relaxation)
        else:
            self.zigzags = Zigzags(spaces.p1_prolongation(fixed), relaxation=1.0)

        self.stiffness = _stiffness(spaces, control_cost)
        stiff_count = 0.0
        if self.prolongations:
            stiff_count = global_sum(comm, is_stiff(self.stiffness, self.prolongations[0]))
        is_mostly_stiff = stiff_count > _TUNING.max_stiff_share * spaces.unknowns
        is_small = spaces.dim == 2 and spaces.unknowns <= _TUNING.max_factored_unknowns
        self.is_futile = is_mostly_stiff or (is_small and (is_graded or stiff_count > 0))

    @cached_property
    def cells(self) -> CellGraph:
        """The owned cells. Collective."""
        spaces = self._spaces
        owned = spaces.cells[: spaces.owned_cells]
        incidence = spaces.cell_rows(owned, np.ones(spaces.V.dofmap.list[owned].shape))
        return CellGraph(spaces.comm, spaces.midpoints[owned], spaces.cell_measures, incidence)


def _stiffness(spaces: Spaces, control_cost: ControlCost) -> Array:
    """Return `Hierarchy.stiffness`. Collective."""
    stiff = control_cost.corner_weights < _TUNING.min_corner_weight
    max_stretch = _TUNING.max_stretch_2d if spaces.dim == 2 else _TUNING.max_stretch_3d
    stretched = spaces.stretch > max_stretch
    if spaces.dim == 2 or global_sum(spaces.comm, stretched - _TUNING.max_stretched_share) < 0:
        stiff |= stretched
    materials = control_cost.operator.materials
    if 1 < materials.count <= _TUNING.max_materials:
        facets = cell_entities(spaces.mesh, spaces.dim - 1)
        stiff |= np.isin(facets, materials.interfaces).any(axis=1)
    marks = np.zeros(len(spaces.nodes.x))
    marks[spaces.V.dofmap.list[: spaces.owned_cells][stiff]] = _VERY_STIFF
    return spaces.combine(spaces.V.dofmap.index_map, marks)[: spaces.owned]
