"""A steady state equation."""

import numpy as np
import numpy.typing as npt

from wgocp.core.arrays import Array, global_any, max_norm
from wgocp.core.errors import InputError, LinearSolveError
from wgocp.core.lifetime import collect_garbage
from wgocp.dynamics.first_guess import linearize_at_first_guess
from wgocp.dynamics.free_nodes import FreeNodeEquation
from wgocp.dynamics.interface import Dynamics
from wgocp.dynamics.stability import instability
from wgocp.fem.costs.terms import Quadratic
from wgocp.fem.model import Model
from wgocp.linalg.matrices import diagonal_matrix, plus

_STATE_RTOL = 1e-10  # Of each solve for a state. A second one refines the first.
_RESONANT = 1e-6  # If that changes the state by more, the equation is singular but for rounding.


class SteadyDynamics(Dynamics):
    """A model's equation. Its matrices are assembled on first use."""

    def __init__(self, model: Model, prefix: str = "state_") -> None:
        """Take a model, and the prefix of PETSc's options for its solver."""
        super().__init__(model)
        self._choice = prefix, model.spaces.dim == 2
        self._equation: FreeNodeEquation | None = None
        if model.nonlinearity is not None:
            self.restart()

    @property
    def equation(self) -> FreeNodeEquation:
        """Its matrices and their solver."""
        if self._equation is None:
            self._equation = FreeNodeEquation(self.model, *self._choice)
        return self._equation

    def use_solver(self, prefix: str, factored: bool) -> None:
        """Solve from now on under a prefix of PETSc's options, by factors or else by multigrid."""
        self._choice = prefix, factored
        if self._equation is not None:
            self._equation.use_solver(prefix, factored)

    def restrict(self, values: npt.NDArray) -> npt.NDArray:
        """Return the values of the free nodes."""
        return values[self.equation.free]

    def extend(self, values: npt.NDArray) -> npt.NDArray:
        """Return values at the free nodes with zeros at the others."""
        return self.equation.extend(values)

    def linear_state(self, u: Array) -> Array:
        """Solve, with one step of iterative refinement."""
        spaces = self.model.spaces
        if where := spaces.name_one(spaces.midpoints[self.model.floating]):
            raise InputError(
                f"The controls do not determine the state: the part at {where} has only Neumann "
                "conditions and no reaction, so any constant may be added. Give it a Robin "
                "condition."
            )
        equation = self.equation
        y = np.zeros_like(equation.load)
        try:
            for _ in range(2):
                change = equation.solve(equation.residual(y, u), _STATE_RTOL)
                y -= change
        except LinearSolveError as error:
            raise InputError(f"The state equation cannot be solved: {error}.") from None
        is_resonant = max_norm(self.comm, change) > _RESONANT * max_norm(self.comm, y)
        if is_resonant or global_any(self.comm, ~np.isfinite(y)):
            raise InputError("The state equation cannot be solved: it is singular, or nearly so.")
        return equation.whole_state(y)

    def restart(self) -> None:
        """Linearise at a likely constant."""
        self._equation = None
        self.base = linearize_at_first_guess(self.model)

    def linearize(self, y: Array, adjoint: Array | None = None, convex: bool = True) -> None:
        """Move the base. The curvature becomes a term of the model's cost."""
        self._equation = None
        collect_garbage(self.comm)
        self.model.linearize(y, adjoint, convex)
        self.base = y

    def damp(self, weight: float) -> None:
        """Add to the term of the model's cost."""
        curvature = self.model.curvature
        identity = diagonal_matrix(self.comm, np.ones_like(self.base))
        matrix = plus(None if curvature is None else curvature.matrix, identity, weight)
        self.model.curvature = Quadratic(self.comm, matrix, self.base)

    def remainder(self, y: Array) -> Array:
        """Return what the linearisation leaves out at a state."""
        assert self.model.nonlinearity is not None
        return np.where(self.model.state_equation.fixed, 0.0, self.model.nonlinearity.remainder(y))

    def adjoint_remainder(self, y: Array, p: Array) -> Array:
        """Return (R′(y) − A)ᵀ p."""
        assert self.model.nonlinearity is not None
        return self.model.nonlinearity.adjoint_remainder(y, p)

    def curvature_force(self, y: Array) -> Array:
        """Return C (y − base)."""
        curvature = self.model.curvature
        return np.zeros_like(y) if curvature is None else curvature.evaluate(y)[1]

    def norm(self, values: Array) -> float:
        """Return the root mean square over the domain."""
        return self.model.spaces.root_mean_square(values)

    def name_greatest(self, values: Array) -> str:
        """Name the node of the greatest value."""
        return self.model.spaces.name_greatest(values, self.model.spaces.nodes.x)

    def instability(self) -> list[str]:
        """Return a warning if the base is unstable."""
        return instability(self.model, self.equation)
