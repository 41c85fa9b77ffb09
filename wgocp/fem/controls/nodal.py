"""A field that is continuous, and a polynomial on each simplex of its set."""

from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from wgocp.core.arrays import Array, global_any
from wgocp.fem.bernstein import bernstein
from wgocp.fem.controls.sampled import Entries, SampledActuator
from wgocp.fem.patches import Patch
from wgocp.fem.spaces import assign
from wgocp.geometry.samples import Samples
from wgocp.linalg.matrices import gram
from wgocp.meshes.functions import shared_space
from wgocp.problem.controls import Control
from wgocp.problem.data import Value

_VANISHING = 1e-12  # A basis function below this is zero, and gets no entry.


class NodeActuator(SampledActuator):
    """A field whose function has the coefficient zero at the nodes off its set."""

    def __init__(self, patch: Patch, name: str, control: Control, beta: Value | None) -> None:
        super().__init__(patch, name, control, beta)
        spaces = self._spaces
        # On a sliver of a cell, the matrices of a higher degree would be nearly singular.
        is_cut = global_any(spaces.comm, len(patch.cut.cells))
        degree = 1 if is_cut else max(1, spaces.control_basis.degree)
        self._support = Patch(spaces, *patch.simplices()[:2], Samples.empty(spaces.dim))
        self.space = spaces.V
        self._basis = bernstein(spaces.mesh.basix_cell(), degree)
        self._numbering = shared_space(spaces.mesh, ("Lagrange", degree))
        dofmap = self._numbering.dofmap
        owned = dofmap.index_map.size_local

        simplices, functions = self._support.peaking(self._basis.peaks)
        marks = np.zeros(owned + dofmap.index_map.num_ghosts)
        marks[dofmap.list[self._support.cells[simplices], functions]] = 1
        self._nodes = np.flatnonzero(spaces.combine(dofmap.index_map, marks)[:owned])
        self._number(spaces.points_of(self._numbering, self._basis.peaks).select(self._nodes))
        self._bounded_at = (self._places, np.arange(len(self._nodes)))

        # The unknown of each node, ghosts included.
        columns = np.full(owned, -1)
        columns[self._nodes] = self._first + np.arange(len(self._nodes))
        self._columns = assign(fem.Function(self._numbering), columns).x.array.astype(np.int64)
        self._assemble()

    def project(self, setting: Any) -> Array:
        """Return the coefficients that have the setting's values at the `places`."""
        dofmap = self._numbering.dofmap
        nodal = np.zeros(dofmap.index_map.size_local)
        nodal[self._nodes] = self._evaluate(self._places, setting, f"The setting of {self}")
        dofs = dofmap.list[self._places.cells]
        in_cells = assign(fem.Function(self._numbering), nodal).x.array[dofs]
        coefficients = np.linalg.solve(self._basis(self._basis.peaks[:, 1:]), in_cells.T).T
        return coefficients[dofs == self._nodes[:, None]]

    def stiffness(self) -> PETSc.Mat:
        """Return the Hessian of ½ ∫ |∇u|², with the gradient along the set."""
        samples = self.samples
        peaks = self._basis(self._numbering.element.interpolation_points)
        gradients = self._spaces.gradients(self._numbering, samples) @ peaks
        if (normals := self.patch.normals(samples)) is not None:
            gradients -= normals.T[:, :, None] * np.einsum("sx,xsn->sn", normals, gradients)
        columns = self._columns[self._numbering.dofmap.list[samples.cells]]
        axes = len(gradients)
        rows = self._rows(np.tile(columns, (axes, 1)), gradients.reshape(-1, columns.shape[1]))
        return gram(self._matrix(rows), np.tile(samples.weights, axes))

    def _entries(self, samples: Samples) -> Entries:
        values = self._basis(samples.reference)
        columns = self._columns[self._numbering.dofmap.list[samples.cells]]
        return np.where(values > _VANISHING, columns, -1), values

    def _expansion(self) -> Entries:
        return self._entries(self._spaces.nodes.select(slice(self._spaces.owned)))
