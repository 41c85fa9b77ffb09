"""A steady state equation."""

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from wgocp.core.arrays import Array, global_any, max_norm
from wgocp.core.errors import InputError, LinearSolveError
from wgocp.core.lifetime import collect_garbage
from wgocp.dynamics.first_guess import linearize_at_first_guess
from wgocp.dynamics.free_nodes import FreeNodeEquation
from wgocp.dynamics.interface import Dynamics
from wgocp.dynamics.newton import solve_state
from wgocp.dynamics.stability import instability
from wgocp.fem.costs.terms import Quadratic
from wgocp.fem.model import Model
from wgocp.linalg.matrices import diagonal_matrix, multiply, plus

_STATE_RTOL = 1e-10  # Of each solve for a state. A second one refines the first.
_RESONANT = 1e-6  # If that changes the state by more, the equation is singular but for rounding.


class SteadyDynamics(Dynamics):
    """A model's equation. Its matrices are assembled on first use.

    Attributes:
        coupling: The block of the curvature by the state and the controls, if it has one.
    """

    coupling: PETSc.Mat | None = None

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

    def state_of(self, u: Array) -> Array:
        """Solve by Newton's method, unless the equation is linear."""
        if self.model.nonlinearity is None:
            return self.linear_state(u)
        if self.model.controls.has_transfer:
            self.linearize(self.base, u)
        return solve_state(self, u)

    def restart(self) -> None:
        """Linearise at a likely constant."""
        self._equation = self.coupling = None
        self.base = linearize_at_first_guess(self.model)
        self.base_control = self.model.least_control

    def linearize(
        self, y: Array, u: Array | None = None, adjoint: Array | None = None, convex: bool = True
    ) -> None:
        """Move the base. The curvature by the state becomes a term of the model's cost."""
        model = self.model
        self._equation = self.coupling = None
        collect_garbage(self.comm)
        model.linearize(y, u, adjoint, convex)
        self.base = y
        self.base_control = model.least_control if u is None else u
        if adjoint is not None and not convex and model.transfer is not None:
            self.coupling = model.transfer.coupling(adjoint)

    def damp(self, weight: float) -> None:
        """Add to the term of the model's cost."""
        curvature = self.model.curvature
        identity = diagonal_matrix(self.comm, np.ones_like(self.base))
        matrix = plus(None if curvature is None else curvature.matrix, identity, weight)
        self.model.curvature = Quadratic(self.comm, matrix, self.base)

    def remainder(self, y: Array, u: Array) -> Array:
        """Return what the linearisation leaves out at a point."""
        model = self.model
        assert model.nonlinearity is not None
        left = model.nonlinearity.remainder(y)
        if model.transfer is not None:
            left += model.transfer.load(u - self.base_control, y - self.base)
        return np.where(model.state_equation.fixed, 0.0, left)

    def adjoint_remainder(self, y: Array, u: Array, p: Array) -> Array:
        """Return what it leaves out of the adjoint equation."""
        model = self.model
        assert model.nonlinearity is not None
        left = model.nonlinearity.adjoint_remainder(y, p)
        if model.transfer is not None:
            left += model.transfer.load(u - self.base_control, p)
        return left

    def control_slopes(self, y: Array, p: Array) -> Array:
        """Return those of the model's transfer."""
        assert self.model.transfer is not None
        return self.model.transfer.slopes(y, p)

    def state_force(self, y: Array) -> Array:
        """Return the gradient of the model's term for the curvature."""
        curvature = self.model.curvature
        return np.zeros_like(y) if curvature is None else curvature.evaluate(y)[1]

    def curvature_forces(self, y: Array, u: Array) -> tuple[Array, Array]:
        """Add the forces of the `coupling` to that."""
        if self.coupling is None:
            return self.state_force(y), np.zeros_like(u)
        on_state = self.state_force(y) + multiply(self.coupling, u - self.base_control)
        return on_state, multiply(self.coupling, y - self.base, transposed=True)

    def norm(self, values: Array) -> float:
        """Return the root mean square over the domain."""
        return self.model.spaces.root_mean_square(values)

    def name_greatest(self, values: Array) -> str:
        """Name the node of the greatest value."""
        return self.model.spaces.name_greatest(values, self.model.spaces.nodes.x)

    def instability(self) -> list[str]:
        """Return a warning if the base is unstable."""
        return instability(self.model, self.equation)
