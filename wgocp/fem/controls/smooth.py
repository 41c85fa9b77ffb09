"""A source or a flux that is continuous on its set, so that its gradient can have a cost."""

from typing import Any

import numpy as np

from wgocp.core.arrays import Array
from wgocp.fem.bounds import inset
from wgocp.fem.controls.nodal import NodeActuator
from wgocp.fem.controls.sampled import Entries
from wgocp.fem.patches import Patch
from wgocp.meshes.functions import shared_space
from wgocp.problem.controls import Control
from wgocp.problem.data import Value


class SmoothActuator(NodeActuator):
    """A field whose function is zero in the cells that do not meet its set."""

    def __init__(self, patch: Patch, name: str, control: Control, beta: Value | None) -> None:
        super().__init__(patch, name, control, beta)
        self.space = shared_space(self._spaces.mesh, ("DG", self._basis.degree))

    def project(self, setting: Any) -> Array:
        """Interpolate on each simplex of the set, and take the mean where they meet."""
        spaces = self._spaces
        dofmap = self._numbering.dofmap
        peaks = self._basis.peaks
        simplices, functions = self._support.peaking(peaks)
        cells = self._support.cells[simplices]
        values = np.zeros((len(self._support.cells), len(peaks)))
        samples = spaces.samples(cells, inset(peaks[functions]))
        values[simplices, functions] = self._evaluate(samples, setting, f"The setting of {self}")
        coefficients = np.linalg.solve(self._basis(peaks[:, 1:]), values.T).T[simplices, functions]
        nodes = dofmap.list[cells, functions]
        sums, counts = (
            spaces.combine(dofmap.index_map, np.bincount(nodes, each, len(self._columns)))
            for each in (coefficients, None)
        )
        return sums[self._nodes] / counts[self._nodes]

    def _expansion(self) -> Entries:
        cells = self._support.cells
        columns = self._columns[self._numbering.dofmap.list[cells]]
        return self._cellwise_expansion(cells, columns, self._basis.at_nodes)
