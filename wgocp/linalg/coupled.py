"""A multigrid cycle for the state and the adjoint together.

Let H be the Hessian by the state, with the penalties of its bounds. Eliminating the controls leaves
G = B H₁₁⁻¹ Bᵀ, for their Hessian H₁₁. Both are positive semidefinite, and the matrix is

    K = [ H   Aᵀ ]
        [ A  −G  ].

Where H G is small beside A², these are two second-order equations. Where it is not, as on a
plateau of contact, the controls are too few to hold each node, and the adjoints in the kernel of G
have almost no energy. No pointwise smoother finds those. So in this stiff zone the cycle solves
exactly on overlapping subdomains. If the controls act on walls, it is thin, and is factored whole.

The aggregates are those of Vaněk, Mandel and Brezina, Algebraic multigrid by smoothed aggregation
for second and fourth order elliptic problems (1996), as PETSc's GAMG makes them.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
import scipy.sparse
from petsc4py import PETSc

from wgocp.core.arrays import Array, global_any
from wgocp.core.lifetime import release_memory
from wgocp.core.parallel import collective
from wgocp.linalg.direct import factor
from wgocp.linalg.matrices import (
    add,
    apply,
    diagonal_matrix,
    diagonal_of,
    from_rows,
    galerkin,
    map_entries,
    multiply,
    own_rows,
    set_diagonal,
    submatrix,
    transpose,
)
from wgocp.linalg.option_errors import set_multigrid_levels
from wgocp.linalg.petsc_options import petsc_database, petsc_defaults, refuse_options


@dataclass(frozen=True, kw_only=True)
class CoupledTuning:
    """The sizes and weights of the cycle."""

    coarsest_nodes: int = 4000
    """Up to these, a factorisation costs less than further levels."""
    subdomain_nodes: int = 1000
    """Before the overlap. Smaller subdomains are mostly overlap, and no faster."""
    wide_subdomain_nodes: int = 4000
    """These halve the steps where the controls are held on a plateau too."""
    whole_zone_nodes: int = 50_000
    """Up to these, factoring the whole stiff zone is faster still."""
    nominal_share: float = 0.01
    """The part of the nominal G that the V-cycle gets at stiff nodes which no control reaches.

    With none of it, or all, a cap far from the controls takes ten times the steps.
    """
    workspace: int = 20
    """MUMPS's spare workspace in percent. The subdomains' factors are most of the memory."""


class CoupledMultigrid:
    """An approximate inverse of K. Vectors have a row (y, p) for each node. All is collective.

    The V-cycle smooths by symmetric Gauss–Seidel in 2 × 2 blocks; ILU(0) is unstable where the
    coefficients jump. Its coarse spaces are the P1 functions, and then those of smoothed
    aggregation for A. A multiplicative Schwarz sweep over the stiff nodes follows it.
    """

    def __init__(
        self,
        stiffness: PETSc.Mat,
        hessian: PETSc.Mat | None,
        mobility: PETSc.Mat,
        nominal: Array,
        p1_prolongation: PETSc.Mat,
        x: Array | None,
        prefix: str,
        tuning: CoupledTuning,
    ) -> None:
        """Take A, and then H and G without penalties.

        Args:
            stiffness: A.
            hessian: H.
            mobility: G.
            nominal: A positive diagonal that stands for G at nodes that no control reaches.
            p1_prolongation: From the P1 functions.
            x: The coordinates of the nodes, by which to cut the stiff zone into subdomains. With
                `None`, it is factored whole.
            prefix: Of the PETSc options.
            tuning: The sizes and weights.
        """
        self._comm = stiffness.comm.tompi4py()
        self._x = x
        self._prefix = prefix
        self._tuning = tuning
        self._neighbours = map_entries(stiffness, np.ones_like)
        self._squares = diagonal_of(stiffness) ** 2
        rows = _block(stiffness, 1, 0) + _block(transpose(stiffness), 0, 1)
        if hessian is not None:
            rows += _block(hessian, 0, 0)
        # The part that never changes, whose blocks and first Galerkin product are made but once.
        self._fixed_blocks = rows.tobsr((2, 2))
        nodes = len(self._squares)
        # Its zeros are stored: on several ranks, PETSc misreads a row without a diagonal for LDLᵀ.
        fixed = self._in_pairs(self._fixed_blocks.tocsr(), nodes)
        rows += _block(map_entries(mobility, np.ones_like), 1, 1)  # Room for G.
        self._matrix = self._in_pairs(rows.tobsr((2, 2)).tocsr(), nodes)
        self._on_state = diagonal_of(self._matrix)[::2]
        aggregates = _aggregates(stiffness.ptap(p1_prolongation), prefix, tuning.coarsest_nodes)
        self._prolongations = [
            self._in_pairs(_block(each, 0, 0) + _block(each, 1, 1), each.getLocalSize()[1])
            for each in [p1_prolongation, *aggregates]
        ]
        self._fixed_coarse = galerkin(fixed, self._prolongations[0])
        self._cycle = self._schwarz = None
        self._is_wide = False
        self.set_mobility(mobility)
        # In 2D a vertex's basis function has no mean, and so nothing on the diagonal of G.
        own = self._on_adjoint
        counts = multiply(self._neighbours, np.ones(len(own)))
        self._typical = np.maximum(own, multiply(self._neighbours, own) / counts)
        self._nominal = nominal * (self._typical == 0)

    def set_mobility(self, mobility: PETSc.Mat) -> None:
        """Set G, whose pattern stays as it was."""
        rows = _block(mobility, 1, 1)
        self._on_adjoint = diagonal_of(mobility)
        starts, columns = (part.astype(PETSc.IntType) for part in (rows.indptr, rows.indices))
        self._matrix.setValuesCSR(starts, columns, -rows.data)
        self._matrix.assemble()
        self._mobility = rows

    def set_up(self, penalty: Array) -> None:
        """Set the diagonal that is added to H, and bring the cycle up to date."""
        self._cycle = self._schwarz = None
        release_memory(self._comm)
        on_state = self._on_state + penalty
        on_adjoint = self._on_adjoint
        stiff = on_state * self._typical + penalty * self._nominal > self._squares
        # Without more on the diagonal at the stiff nodes, the V-cycle would amplify errors there.
        raised = stiff * (self._typical + self._tuning.nominal_share * self._nominal)
        diagonal = diagonal_matrix(self._comm, np.column_stack([penalty, -raised]).ravel())
        self._cycle = self._create_cycle(own_rows(diagonal) - self._mobility)
        set_diagonal(self._matrix, np.column_stack([on_state, -on_adjoint]).ravel())
        self._zone = multiply(self._neighbours, stiff) > 0
        if global_any(self._comm, stiff):
            self._schwarz = self._create_schwarz()

    def widen(self) -> bool:
        """Have later set-ups take larger subdomains, or the whole zone. Tell if that is new."""
        if self._is_wide or self._schwarz is None or self._x is None:
            return False
        self._is_wide = True
        return True

    def __call__(self, rhs: Array) -> Array:
        """Return an approximate solution."""
        x = apply(self._cycle, rhs.ravel()).reshape(-1, 2)
        if self._schwarz is not None:
            residual = rhs - multiply(self._matrix, x.ravel()).reshape(-1, 2)
            x[self._zone] += apply(self._schwarz, residual[self._zone].ravel()).reshape(-1, 2)
        return x

    def _in_pairs(self, rows: scipy.sparse.csr_array, own_columns: int) -> PETSc.Mat:
        """Make a matrix whose rows and columns come in pairs (y, p)."""
        matrix = from_rows(self._comm, rows, 2 * own_columns)
        matrix.setBlockSizes(2, 2)
        return matrix

    def _create_cycle(self, change: scipy.sparse.csr_array) -> PETSc.PC:
        """Return the V-cycle for the fixed part of K plus a change."""
        finest = _in_blocks(self._fixed_blocks + change.tobsr((2, 2)), self._matrix)
        matrix = galerkin(self._in_pairs(change, len(self._squares)), self._prolongations[0])
        add(matrix, self._fixed_coarse, within_pattern=False)
        pc = PETSc.PC().create(self._comm)
        count = len(self._prolongations)
        pc.setOptionsPrefix(self._prefix)
        pc.setOperators(finest)
        set_multigrid_levels(pc, count + 1)
        for level, prolongation in zip(range(count, 0, -1), self._prolongations, strict=True):
            pc.setMGInterpolation(level, prolongation)
            smoother = pc.getMGSmoother(level)
            if level == count:
                smoother.setOperators(finest)
            else:
                smoother.setOperators(_in_blocks(own_rows(matrix).tobsr((2, 2)), matrix))
                matrix = galerkin(matrix, prolongation)
            smoother.setType("richardson")
            smoother.setTolerances(max_it=1)
            smoother.pc.setType("sor")
        coarse = pc.getMGCoarseSolve()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        coarse.setOperators(matrix)
        factor(coarse.pc, symmetric=True, must_be_exact=False)
        pc.setFromOptions()
        pc.setUp()
        return pc

    def _create_schwarz(self) -> PETSc.PC:
        """Return the solver for K on the stiff zone."""
        tuning = self._tuning
        matrix = submatrix(self._matrix, *[np.repeat(self._zone, 2)] * 2)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        pc = PETSc.PC().create(self._comm)
        pc.setOptionsPrefix(f"{self._prefix}stiff_")
        pc.setOperators(matrix)
        is_small = matrix.getSize()[0] <= 2 * tuning.whole_zone_nodes
        if self._x is None or (self._is_wide and is_small):
            factor(pc, symmetric=True, must_be_exact=False)
            return pc
        first = matrix.getOwnershipRange()[0]
        x = self._x[self._zone]
        most = tuning.wide_subdomain_nodes if self._is_wide else tuning.subdomain_nodes
        sets = []
        for nodes in _bisect(x, np.arange(len(x)), most):
            pairs = (first + 2 * nodes[:, None] + [0, 1]).astype(PETSc.IntType)
            sets.append(PETSc.IS().createGeneral(pairs.ravel(), PETSc.COMM_SELF))
        reason = "the stiff zone is cut into subdomains. Set stiff_sub_pc_type for those"
        refuse_options(pc.getOptionsPrefix(), ["pc_type"], reason)
        pc.setType("asm")
        pc.setASMType(PETSc.PC.ASMType.RESTRICT)  # It restricts between ranks only.
        pc.setASMLocalSubdomains(len(sets), sets)
        pc.setASMOverlap(1)
        with petsc_defaults(pc.getOptionsPrefix(), {"pc_asm_local_type": "multiplicative"}):
            pc.setFromOptions()
        pc.setUp()
        solvers = pc.getASMSubKSP()
        with collective(self._comm):
            for solver in solvers:
                local = solver.getOperators()[1]
                local.setOption(PETSc.Mat.Option.SYMMETRIC, True)
                if local.getSize()[0]:
                    factor(
                        solver.pc, symmetric=True, workspace=tuning.workspace, must_be_exact=False
                    )
                else:
                    solver.pc.setType("none")
        return pc


def _block(matrix: PETSc.Mat, row: int, column: int) -> scipy.sparse.csr_array:
    """Return this rank's rows, with each entry at one place in a 2 × 2 block."""
    rows = own_rows(matrix)
    lengths = np.outer(np.diff(rows.indptr), [row == 0, row == 1]).ravel()
    parts = (rows.data, 2 * rows.indices + column, np.concatenate([[0], np.cumsum(lengths)]))
    return scipy.sparse.csr_array(parts, shape=(2 * rows.shape[0], 2 * rows.shape[1]))


def _in_blocks(rows: scipy.sparse.bsr_array, like: PETSc.Mat) -> PETSc.Mat:
    """Make a matrix of 2 × 2 blocks, far faster than PETSc would convert one.

    It is made anew each time, as PETSc's sweep keeps the inverses of a diagonal that has changed.
    """
    rows.sort_indices()
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    return PETSc.Mat().createBAIJ(like.getSizes(), 2, csr=csr, comm=like.comm)


def _aggregates(matrix: PETSc.Mat, prefix: str, coarsest: int) -> list[PETSc.Mat]:
    """Return GAMG's prolongations for a matrix, from the finest down."""
    if matrix.getSize()[0] <= coarsest:
        return []
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix(prefix)
    pc.setOperators(matrix)
    pc.setType("gamg")
    with (
        petsc_defaults(prefix, {"pc_gamg_coarse_eq_limit": coarsest}),
        petsc_database(prefix, {"mg_coarse_pc_type": "none"}),  # This cycle is never run.
    ):
        pc.setFromOptions()
        pc.setUp()
    return [pc.getMGInterpolation(level) for level in range(pc.getMGLevels() - 1, 0, -1)]


def _bisect(x: Array, nodes: npt.NDArray, most: int) -> Iterator[npt.NDArray]:
    """Halve some of this rank's nodes across their longest side, until the parts are small."""
    if len(nodes) <= most:
        yield np.sort(nodes)
        return
    along = x[nodes, np.ptp(x[nodes], axis=0).argmax()]
    for half in np.array_split(nodes[np.argsort(along, kind="stable")], 2):
        yield from _bisect(x, half, most)
