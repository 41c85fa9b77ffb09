"""Lagrange spaces on a mesh with ghost cells, assembly on them, and interpolation into them."""

import math
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.sparse
import ufl
from dolfinx import fem, la
from dolfinx.common import IndexMap
from petsc4py import PETSc
from ufl.classes import Expr, Operator

from wgocp.core.arrays import Array, Mask, dot, global_any, global_max, global_sum, max_norm
from wgocp.core.errors import InputError
from wgocp.core.jit import compile_form
from wgocp.core.lifetime import lasting_comm
from wgocp.fem.bernstein import bernstein
from wgocp.fem.kept_forms import KeptForms
from wgocp.fem.solid import Revolved, Solid
from wgocp.geometry.evaluate import Compiled
from wgocp.geometry.samples import Samples, barycentric, interior_rule
from wgocp.geometry.snapshot import snapshot
from wgocp.linalg.matrices import from_rows
from wgocp.meshes.domain import Domain
from wgocp.meshes.functions import shared_function, shared_space
from wgocp.meshes.ghosts import GhostedDomain
from wgocp.meshes.validity import name_one
from wgocp.problem.saved_run import SavedRun
from wgocp.problem.shapes import Shape, Tagged
from wgocp.problem.symbols import Clock, symbols_in
from wgocp.problem.time import of_space_and_time, require_coordinates_first, takes_time

TIE = 1e-3
"""Values within this fraction of the greatest tie with it: a rough solve cannot tell them apart."""

_ZERO_WEIGHT = 1e-12  # A barycentric coordinate below this is zero.
_STRETCHED = 3  # The longest edge over the size, of a triangle that is nine times as long as high.
_PADDING = 1e-3  # How far a node may lie outside another mesh, as a fraction of a cell.


class Spaces:
    """The spaces of the state and of the control. Methods that assemble are collective.

    Arrays over cells or nodes cover the ghosts too, unless they are called owned.

    Attributes:
        ghosted: Moves data between the user's mesh and `mesh`.
        solid: What the mesh stands for. Forms and rules are on that, and so are `volumes`.
        comm: The communicator of all PETSc objects.
        V: The continuous Lagrange space of the state.
        Q: DG0, numbered as the cells are.
        U: The discontinuous Lagrange space of a source, numbered cell by cell.
        control_basis: The basis in which a source has its coefficients in each cell.
        quadrature_degree: The degree of integrals with data: exact for y² times a linear weight.
        rule: The reference points and the weights of the cells' rule of that degree.
        owned: The number of this rank's unknowns in V.
        unknowns: The number of the unknowns in V on all ranks.
        owned_cells: The number of this rank's cells.
        data_warnings: The warnings from reading the data, by the name of the datum.
        clock: The present time, unless the problem is steady.
        step_rule: The times and the weights of a mean over the present step, if a profile varies.
        upwind: The vector w of `upwind.py` in each cell, if any cell has one.
        compiled: What has been compiled for each expression that `read` keeps.
    """

    def __init__(
        self, domain: Domain, degree: int = 2, control_degree: int = 0, timed: bool = False
    ) -> None:
        self.degree = degree
        self.ghosted = GhostedDomain(domain)
        self.domain = self.ghosted.domain
        self.mesh = self.domain.mesh
        self.dim = self.mesh.topology.dim
        self.solid = Revolved(self.mesh) if domain.axisymmetric else Solid()
        self.comm = lasting_comm(self.mesh.comm)
        self.V = shared_space(self.mesh, ("Lagrange", degree))
        self.quadrature_degree = 2 * degree + 1
        self.rule = interior_rule(self.mesh.basix_cell(), self.quadrature_degree)
        self.Q = shared_space(self.mesh, ("DG", 0))
        self.U = shared_space(self.mesh, ("DG", control_degree))
        self.control_basis = bernstein(self.mesh.basix_cell(), control_degree)
        self.owned = self.V.dofmap.index_map.size_local
        self.unknowns = self.V.dofmap.index_map.size_global
        self.owned_cells = self.mesh.topology.index_map(self.dim).size_local
        self.cells = np.arange(len(self.V.dofmap.list), dtype=np.int32)
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        self.data_warnings: dict[str, str] = {}
        self.clock = fem.Constant(self.mesh, 0.0) if timed else None
        self.forms = KeptForms(self.comm, keeps=timed)
        self.upwind: fem.Function | None = None
        self.step_rule: list[tuple[float, float]] = []
        self._copies: dict[Any, Any] = {self.clock: self.clock}  # Data in time are read often.
        self._readings: dict[Operator, Expr] = {}
        self.compiled: dict[Expr, Compiled] = {}

    def read(self, data: Any, name: str, variables: Mapping[Any, Any] | None = None) -> Any:
        """Return a copy of a user's value or form, on `mesh`: see `snapshot`. Collective.

        A callable of the time gets the present one, and UFL gets a constant that follows it.
        """
        if self.clock is None or variables or not isinstance(data, Operator):
            return self._copy(data, name, variables)
        if data not in self._readings:
            copy = self._copy(data, name, variables)
            if symbols_in(data, SavedRun):  # Its copy holds for the present time alone.
                return copy
            self._readings[data] = copy
            self.compiled.setdefault(copy, {})
        return self._readings[data]

    def read_once(self, data: Any, name: str) -> Any:
        """Do so for a value that is not read again, and keep no copy of it. Collective."""
        return self._copy(data, name, None, keeps=False)

    def _copy(
        self, data: Any, name: str, variables: Mapping[Any, Any] | None, keeps: bool = True
    ) -> Any:
        clocks = symbols_in(data, Clock) if isinstance(data, Expr | ufl.Form) else []
        replacements = dict(variables or {})
        if self.clock is None:
            if clocks or takes_time(data, needs=True):
                raise InputError(f"{name} depends on the time, but the problem has none.")
            return snapshot(self.ghosted, data, name, replacements)
        replacements |= dict.fromkeys(clocks, self.clock)
        copies = self._copies if keeps and not symbols_in(data, SavedRun) else dict(self._copies)
        return snapshot(self.ghosted, self.now(data, name), name, ChainMap(copies, replacements))

    def now(self, value: Any, name: str) -> Any:
        """Return a value with the present time given to it, if it is a callable or a saved run."""
        if self.clock is None:
            return value
        t = float(self.clock.value)
        if isinstance(value, Expr):
            runs = symbols_in(value, SavedRun)
            for warning in filter(None, (run.shortfall(name, t) for run in runs)):
                self.data_warnings[name] = warning
            return ufl.replace(value, {run: run.at(t) for run in runs}) if runs else value
        require_coordinates_first(value, name)
        if not takes_time(value):
            return value
        function = of_space_and_time(value)
        return lambda x: function(x, t)

    def set_time(self, t: float) -> None:
        """Set the present time."""
        assert self.clock is not None
        self.clock.value = t

    @contextmanager
    def at_time(self, t: float) -> Iterator[None]:
        """Set the present time for a while."""
        assert self.clock is not None
        before = float(self.clock.value)
        self.set_time(t)
        try:
            yield
        finally:
            self.set_time(before)

    def own_shape(self, shape: Shape) -> Shape:
        """Return a shape with any tags of the user's mesh moved to `mesh`. Collective."""
        if isinstance(shape, Tagged) and shape.tags is not None:
            return replace(shape, tags=self.ghosted.tags_to_ghosted(shape.tags))
        return shape

    def corners(self, cells: npt.NDArray | slice = slice(None)) -> Array:
        """Return the vertices of cells, with shape (cells, dim + 1, dim)."""
        x = np.ascontiguousarray(self.mesh.geometry.x[:, : self.dim])
        return x.take(self.mesh.geometry.dofmaps[0][cells], axis=0)

    @cached_property
    def midpoints(self) -> Array:
        """The midpoint of each cell."""
        return np.einsum("cvd->cd", self.corners()) / (self.dim + 1)

    @cached_property
    def cell_measures(self) -> Array:
        """The area of each owned triangle, or the volume of each tetrahedron."""
        return self.assemble_vector(compile_form(ufl.TestFunction(self.Q) * ufl.dx, self.comm))

    @cached_property
    def volumes(self) -> Array:
        """The measure of each owned cell's part of the solid."""
        if not self.solid.is_revolved:
            return self.cell_measures
        return self.cell_measures * self.solid.girth(self.midpoints[: self.owned_cells])

    @cached_property
    def rule_points(self) -> Array:
        """The points of the `rule` in each owned cell, with shape (cells, points, dim)."""
        return barycentric(self.rule[0]) @ self.corners(slice(self.owned_cells))

    @cached_property
    def shares(self) -> Array:
        """The share of each of those in its cell's volume. One row may stand for all cells."""
        weights = self.rule[1]
        if self.solid.is_revolved:
            weights = weights * self.solid.girth(self.rule_points)
        return weights / weights.sum(axis=-1, keepdims=True)

    def means(self, values: Array, basis: Array | None = None) -> Array:
        """Return the means of values at those points, or of their products with a basis there."""
        if basis is None:
            return np.einsum("...q,...q->...", values, self.shares)
        if self.solid.is_revolved:
            return (values * self.shares) @ basis
        return values @ (self.shares[:, None] * basis)

    def mean_products(self, left: Array, right: Array, factor: Array | float = 1.0) -> Array:
        """Return the matrix of the means of two bases' products, by cell or for all cells."""
        return np.tensordot(factor * self.shares, np.einsum("qi,qj->qij", left, right), 1)

    @cached_property
    def control_mass(self) -> Array:
        """That matrix for the basis of a source."""
        basis = self.control_basis(self.rule[0])
        return self.mean_products(basis, basis)

    def fitted(self, means: Array, cells: npt.NDArray | slice = slice(None)) -> Array:
        """Return in some owned cells the source that has some `means` with its basis."""
        if self.solid.is_revolved:
            return np.linalg.solve(self.control_mass[cells], means[..., None])[..., 0]
        return np.linalg.solve(self.control_mass, means.T).T

    @cached_property
    def nodes(self) -> Samples:
        """Each node of V, as a point of one of its cells. The coordinates of vertices are exact."""
        return self.points_of(self.V, barycentric(self.V.element.interpolation_points))

    def points_of(self, space: fem.FunctionSpace, mixes: Array) -> Samples:
        """Return a point for each unknown of a space, given its barycentric place in a cell."""
        dofs = space.dofmap.list
        places = np.zeros(dofs.max(initial=-1) + 1, np.int64)
        places[dofs.ravel()] = np.arange(dofs.size)
        cells, local = np.divmod(places, dofs.shape[1])
        return self.samples(cells, mixes[local])

    def samples(self, cells: npt.NDArray, mixes: Array) -> Samples:
        """Return a point of weight one in each of some cells, by its barycentric coordinates."""
        x = np.einsum("nv,nvd->nd", mixes, self.corners(cells))
        return Samples(cells.astype(np.int32), mixes[:, 1:].copy(), x, np.ones(len(x)))

    @cached_property
    def sizes(self) -> Array:
        """The size (d! |T|)^(1/d) of each cell T, which is the spacing of a uniform grid."""
        measures = self.by_cell(self.cell_measures).x.array
        return (math.factorial(self.dim) * measures) ** (1 / self.dim)

    @cached_property
    def stretch(self) -> Array:
        """The longest edge of each owned cell, over its size. Collective."""
        corners = self.corners(slice(self.owned_cells))
        edges = (corners[:, i] - corners[:, j] for i, j in combinations(range(self.dim + 1), 2))
        longest = np.sqrt(np.max([np.einsum("cd,cd->c", edge, edge) for edge in edges], axis=0))
        return longest / self.sizes[: self.owned_cells]

    @cached_property
    def is_stretched(self) -> bool:
        """Whether some cell is far longer than it is thick. Collective."""
        return global_any(self.comm, self.stretch > _STRETCHED)

    @cached_property
    def is_vertex(self) -> Mask:
        """Whether each owned node is a vertex."""
        marks = np.zeros(len(self.nodes.x), bool)
        marks[self.V.dofmap.list[:, : self.dim + 1]] = True
        return marks[: self.owned]

    def basis(self, reference: Array) -> Array:
        """Return the basis functions of V, with a row for each point of the reference cell."""
        return self.V.element.basix_element.tabulate(0, np.ascontiguousarray(reference))[0, :, :, 0]

    def gradients(self, space: fem.FunctionSpace, samples: Samples) -> Array:
        """Return the gradients of a Lagrange space's basis, by axis, sample and function."""
        table = space.element.basix_element.tabulate(1, samples.reference.copy())[1:, :, :, 0]
        corners = self.corners(samples.cells)
        return np.einsum("sxr,rsn->xsn", np.linalg.inv(corners[:, 1:] - corners[:, :1]), table)

    def in_cells(self, owned: npt.NDArray) -> Array:
        """Return the values of a function in V, with a column for each owned cell. Collective."""
        values = assign(shared_function(self.mesh, self.V.ufl_element()), owned).x.array
        return values[self.V.dofmap.list[: self.owned_cells].T]

    def at_rule(self, owned: Array) -> Array:
        """Return a function in V at the `rule_points`, with a row for each cell. Collective."""
        return (self.basis(self.rule[0]) @ self.in_cells(owned)).T

    def at(self, nodal: Array, samples: Samples) -> Array:
        """Return a function at some samples, given its values as `in_cells` returns them."""
        return np.einsum("sn,ns->s", self.basis(samples.reference), nodal[:, samples.cells])

    def share_out(self, values: npt.NDArray) -> Array:
        """Split a value of each owned cell equally among its nodes, and return the owned sums.

        For the volumes that is a lumped mass matrix. Row sums would not do: in P2, some are not
        positive. Collective.
        """
        dofs = self.V.dofmap.list[: self.owned_cells]
        shares = np.repeat(values / dofs.shape[1], dofs.shape[1])
        sums = np.bincount(dofs.ravel(), shares, len(self.nodes.x))
        return self.combine(self.V.dofmap.index_map, sums)[: self.owned]

    def greatest_around(self, values: Array) -> Array:
        """Return for each owned node the greatest of its cells' values, or zero. Collective."""
        cells = np.flatnonzero(values > 0)
        around = np.zeros(len(self.nodes.x))
        np.maximum.at(around, self.V.dofmap.list[cells], values[cells, None])
        return self.combine(self.V.dofmap.index_map, around, greatest=True)[: self.owned]

    def root_mean_square(self, owned: Array) -> float:
        """Return ‖v‖ / √|Ω| for a function v in V, in the L² norm. Collective."""
        means = self.means(self.at_rule(owned) ** 2)
        return math.sqrt(dot(self.comm, means, self.volumes) / global_sum(self.comm, self.volumes))

    def name_greatest(self, values: Array, x: Array) -> str:
        """Name the point among `x` with the greatest value on any rank. Collective.

        Values that differ by rounding alone tie, so that it is the same on any number of ranks.
        """
        tied = x[: len(values)][values >= (1 - TIE) * global_max(self.comm, values)]
        return self.name_one(tied) or ""

    def name_one(self, points: Array) -> str | None:
        """Name one of the points of all ranks, if there is any: the first in their order."""
        return name_one(self.comm, points)

    def p1_prolongation(self, fixed: Mask, between: float | None = None) -> PETSc.Mat:
        """Return the square matrix whose column for a vertex is its P1 basis function. Collective.

        The other columns are empty, and so are those of the `fixed` vertices. If `between` is
        given, the functions take that value at the nodes between the vertices.
        """
        owned = slice(self.owned)
        weights = barycentric(self.nodes.reference[owned])
        vertices = self.V.dofmap.list[self.nodes.cells[owned], : self.dim + 1]
        used = (weights > _ZERO_WEIGHT) & ~fixed[vertices]
        starts = np.concatenate([[0], np.cumsum(used.sum(axis=1))])
        if between is not None:
            weights[~self.is_vertex] = between
        return self.matrix(weights[used], vertices[used], starts, self.V.dofmap.index_map)

    def by_cell(self, values: npt.NDArray) -> fem.Function:
        """Return the DG0 function that has the given values on the owned cells. Collective."""
        return assign(fem.Function(self.Q), values[: self.owned_cells])

    def source_function(self, coefficients: Array) -> fem.Function:
        """Return the function in U that has coefficients in the owned cells. Collective."""
        nodal = coefficients.reshape(-1, self.control_basis.size) @ self.control_basis.at_nodes.T
        return assign(fem.Function(self.U), nodal.ravel())

    def from_moments(self) -> Array:
        """Return for each owned cell the matrix from integrals against U to coefficients."""
        inverses = np.linalg.inv(self.control_mass) @ self.control_basis.at_nodes.T
        return inverses / self.volumes[:, None, None]

    def assemble_scalar(self, form: fem.Form) -> float:
        """Assemble a functional over all ranks."""
        return self.comm.allreduce(float(fem.assemble_scalar(form)))

    def assemble_vector(self, form: fem.Form) -> Array:
        """Assemble a linear form, and return the owned entries."""
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: vector.index_map.size_local]

    def assemble_matrix(self, form: ufl.Form | fem.Form) -> PETSc.Mat:
        """Assemble a bilinear form into a distributed matrix."""
        compiled = compile_form(form, self.comm) if isinstance(form, ufl.Form) else form
        matrix = fem.assemble_matrix(compiled)
        matrix.scatter_reverse()
        starts = matrix.indptr[: matrix.index_map(0).size_local + 1]
        entries = slice(starts[-1])
        values = matrix.data[entries].copy()  # A view would keep all of DOLFINx's matrix alive.
        return self.matrix(values, matrix.indices[entries], starts, matrix.index_map(1))

    def matrix(
        self, values: Array, columns: npt.NDArray, starts: npt.NDArray, numbering: IndexMap
    ) -> PETSc.Mat:
        """Make a distributed matrix of rows whose columns are local to a numbering. Collective.

        It takes over the array of the values.
        """
        columns = _global_indices(numbering)[columns]
        shape = (len(starts) - 1, numbering.size_global)
        rows = scipy.sparse.csr_array((values, columns, starts.astype(PETSc.IntType)), shape)
        return from_rows(self.comm, rows, numbering.size_local, consume=True)

    def cell_rows(
        self, cells: npt.NDArray, values: Array, space: fem.FunctionSpace | None = None
    ) -> PETSc.Mat:
        """Make a matrix with a row for each given cell, of a value for each of its unknowns."""
        dofmap = (self.V if space is None else space).dofmap
        dofs = dofmap.list[cells]
        starts = np.arange(len(dofs) + 1) * dofs.shape[1]
        return self.matrix(values.flatten(), dofs.ravel(), starts, dofmap.index_map)

    def combine(self, numbering: IndexMap, values: npt.NDArray, greatest: bool = False) -> Array:
        """Return the sum, or the greatest, of what the ranks hold for each entry. Collective."""
        combined = values.astype(float)
        ghosts = numbering.ghosts.astype(PETSc.IntType)
        size = (numbering.size_local, numbering.size_global)
        vec = PETSc.Vec().createGhostWithArray(ghosts, combined, size, comm=self.comm)
        mode = PETSc.InsertMode.MAX if greatest else PETSc.InsertMode.ADD
        vec.ghostUpdate(mode, PETSc.ScatterMode.REVERSE)
        vec.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        vec.destroy()
        return combined


def _global_indices(numbering: IndexMap) -> npt.NDArray:
    owned = np.arange(*numbering.local_range)
    return np.concatenate([owned, numbering.ghosts]).astype(PETSc.IntType)


def assign(function: fem.Function, owned: npt.NDArray) -> fem.Function:
    """Give a function its owned values, update its ghosts, and return it. Collective."""
    function.x.array[: len(owned)] = owned
    function.x.scatter_forward()
    return function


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
        copy.interpolate(spaces.read(state, "The start"))
    else:
        padding = _PADDING * max_norm(spaces.comm, spaces.cell_measures) ** (1 / spaces.dim)
        places = fem.create_interpolation_data(spaces.V, source, spaces.cells, padding)
        copy.interpolate_nonmatching(state, spaces.cells, places)
    values = copy.x.array[: spaces.owned].copy()
    if global_sum(spaces.comm, ~np.isfinite(values)):
        raise InputError("The start has values that are NaN or infinite.")
    return values
