"""How hard a problem's linear systems are, with and without the Schwarz preconditioner."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from threadpoolctl import threadpool_limits

from wgocp.analysis.lanczos import extreme_eigenvalues
from wgocp.checks import positive_number
from wgocp.discretization.data import sample
from wgocp.discretization.discrete import DiscreteProblem
from wgocp.discretization.forms import InteriorPenalty, Method, WeakGalerkin
from wgocp.errors import InputError
from wgocp.problem.problems import BiharmonicProblem, ControlProblem, Problem
from wgocp.solvers.direct import direct
from wgocp.solvers.lifetime import collect_garbage
from wgocp.solvers.linalg import Array, Mask, largest, total
from wgocp.solvers.linear import RIGID, LinearSolveError, LinearSystem, Preconditioner
from wgocp.solvers.options import Schwarz
from wgocp.solvers.schwarz import AdditiveSchwarz


def condition_number(
    problem: Problem,
    *,
    method: Method | None = None,
    preconditioner: Schwarz | None = None,
    contact: fem.Function | None = None,
) -> float:
    """Return the ratio of the extreme eigenvalues of A, or of BA, within 0.02%. Collective.

    A is the Hessian of the discrete cost, less the rows and columns of prescribed unknowns. B is
    the very PETSc preconditioner that `solve` would use.

    Args:
        problem: A `ControlProblem` or a `BiharmonicProblem`.
        method: The discretisation, by default `WeakGalerkin()`.
        preconditioner: The choice of B. Without one, the result is that of A.
        contact: A `Solution.contact` on the same mesh. Its active vertices are removed too.

    Raises:
        InputError: If an argument is not valid, or A is not positive definite.
    """
    with threadpool_limits(1):
        system = _FreeSystem(problem, method, preconditioner, contact)
        comm, a, b, start = system.comm, system.multiply, system.precondition, system.noise
        if preconditioner is None:  # Then B is the inverse, whose top is far easier to find.
            (greatest,) = extreme_eigenvalues(comm, a, np.copy, start, ends=(-1,))
            least = 1 / extreme_eigenvalues(comm, np.copy, b, start, ends=(-1,))[0]
        else:
            least, greatest = extreme_eigenvalues(comm, a, b, start)
    return greatest / least


def cg_iterations(
    problem: Problem,
    *,
    preconditioner: Schwarz,
    method: Method | None = None,
    contact: fem.Function | None = None,
    tolerance: float = 1e-8,
) -> int:
    """Count the conjugate gradient steps that reduce √(rᵀBr) by `tolerance`. Collective.

    They start from zero, with a rough right-hand side that is the same on any number of ranks. The
    other arguments are those of `condition_number`.

    Raises:
        InputError: If an argument is not valid, or the steps do not get that far.
    """
    tolerance = positive_number(tolerance, "tolerance")
    if preconditioner is None:
        raise InputError("Counting iterations needs a preconditioner, such as Schwarz(16).")
    with threadpool_limits(1):
        system = _FreeSystem(problem, method, preconditioner, contact)
        try:
            return system.solver.solve(system.noise, tolerance).iterations
        except LinearSolveError as error:
            raise InputError(f"There is no count of iterations: {error}.") from error


class _FreeSystem:
    """A and B on the free unknowns, for vectors that are zero at the others. All collective.

    Attributes:
        solver: Has the Schwarz preconditioner, or else a factorisation.
        noise: A vector with no pattern or symmetry.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method | None,
        choice: Schwarz | None,
        contact: fem.Function | None,
    ) -> None:
        for name, value, kinds in [
            ("problem", problem, (ControlProblem, BiharmonicProblem)),
            ("method", method, (WeakGalerkin, InteriorPenalty, type(None))),
            ("preconditioner", choice, (Schwarz, type(None))),
            ("contact", contact, (fem.Function, type(None))),
        ]:
            if not isinstance(value, kinds):
                allowed = " or ".join(kind.__name__.removesuffix("Type") for kind in kinds)
                raise InputError(f"{name} takes {allowed}, not {type(value).__name__}.")
        discrete = DiscreteProblem(problem, method or WeakGalerkin())
        self.comm, program = discrete.spaces.comm, discrete.program(discrete.beta)
        collect_garbage(self.comm)  # That of earlier calls too.
        self._level = program.level
        held = program.fixed if contact is None else program.fixed | _active(discrete, contact)
        self._free = ~held
        if not total(self.comm, self._free):
            raise InputError("The problem has no free unknowns.")

        layout = discrete.layout
        preconditioner: Preconditioner = direct
        if choice is not None:
            preconditioner = AdditiveSchwarz(choice, layout.cells, layout.nodes)
        self.solver = LinearSystem(PETSc.KSP().create(self.comm), preconditioner)
        self.solver.hold(self._level, RIGID * self._level.diagonal * held)
        self.noise = _noise(self.comm, layout.nodes.x) * self._free

    def multiply(self, x: Array) -> Array:
        return self._level.multiply(x) * self._free

    def precondition(self, residual: Array) -> Array:
        return self.solver.precondition(residual) * self._free


def _active(discrete: DiscreteProblem, contact: fem.Function) -> Mask:
    """Return which owned unknowns are at vertices where `contact` is not zero."""
    spaces = discrete.spaces
    corners = spaces.V.element.interpolation_points[: spaces.dim + 1]
    sides = np.zeros(len(spaces.nodes.x))
    sides[spaces.V.dofmap.list[:, : len(corners)]] = sample(spaces, contact, corners, "contact")
    return abs(sides[: spaces.owned]) > 0.5


def _noise(comm: MPI.Comm, x: Array) -> Array:
    """Return numbers that look random, and depend on nothing but where each node lies."""
    shifted = x - np.min(comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    along = shifted @ np.sqrt([2, 3, 5])[: x.shape[1]] / largest(comm, shifted)
    return np.sin(1e6 * (1 + along) ** 2)
