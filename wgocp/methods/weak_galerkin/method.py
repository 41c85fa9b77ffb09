"""The two methods that eliminate the control, and solve a fourth-order problem in the state."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from dolfinx import fem

from wgocp.core.arrays import Array, global_any, global_max
from wgocp.core.checks import positive_number
from wgocp.core.errors import InputError
from wgocp.fem.model import Model
from wgocp.fem.operator import PiecewiseControl
from wgocp.fem.terms import Functional
from wgocp.methods.interface import Discretization, Method, Progress, Result
from wgocp.methods.weak_galerkin import diagnostics, forms
from wgocp.methods.weak_galerkin.control_cost import ControlCost, WeakOperator
from wgocp.methods.weak_galerkin.feasibility import check_feasibility
from wgocp.methods.weak_galerkin.reduced import ReducedProblem
from wgocp.optimize.minimize import Settings, minimize
from wgocp.optimize.options import SolverOptions
from wgocp.preconditioners.direct import direct
from wgocp.preconditioners.krylov import Preconditioner
from wgocp.preconditioners.multigrid import multigrid
from wgocp.preconditioners.schwarz import AdditiveSchwarz
from wgocp.preconditioners.subdomains import Schwarz
from wgocp.problem.pde import Neumann

_ROUNDING = 1e-12  # A β that varies by less than this fraction is constant.


class FourthOrderMethod(Method):
    """A method that replaces ½ ∫ β u² by an energy ½ β a(y, y) of the state."""

    maybe_indefinite: ClassVar[bool] = False

    @abstractmethod
    def control_cost(self, model: Model) -> ControlCost:
        """Return the energy ½ a(y, y). Collective."""

    def reduce(self, model: Model) -> ReducedProblem:
        """Return the problem in the state alone. Collective."""
        return ReducedProblem(model, self.control_cost(model))

    def discretize(self, model: Model, options: SolverOptions) -> Discretization:
        """Assemble a problem. Collective."""
        return _Discretization(self.reduce(model), options, self.maybe_indefinite)


@dataclass(frozen=True)
class WeakGalerkin(FourthOrderMethod):
    """The C0 weak Galerkin method: a(y, y) = ‖Δ_w y‖² + σ Σ h⁻¹ ‖[∇y·n]‖².

    Attributes:
        sigma: The factor σ of the stabiliser. Any positive value is stable.
        weight_corners: Whether to weaken the stabiliser near corners where the state is not in H².
            Without that, the method converges to a wrong state on such domains.
        weight_obtuse: Whether to do so at very obtuse corners even for −Δ on a convex domain, where
            the form is otherwise exactly the published one. The error stalls without it.
    """

    sigma: float = 0.25
    weight_corners: bool = True
    weight_obtuse: bool = False

    def __post_init__(self) -> None:
        positive_number(self.sigma, "sigma")

    def control_cost(self, model: Model) -> ControlCost:
        """Return ½ ‖L_w y − f‖² plus the stabiliser. Collective."""
        spaces, weak = model.spaces, WeakOperator(model)
        corners, has_control = weak.corners, model.problem.has_control
        weights = np.ones(spaces.owned_cells)
        if has_control and self.weight_corners:
            if self.weight_obtuse or len(corners.points) or not weak.is_laplacian:
                corners.add_obtuse()
            weights = corners.weights()
        y, sigma = fem.Function(spaces.V), spaces.by_cell(self.sigma * model.beta_profile * weights)
        energy = forms.stabilizer(weak.equation, y, sigma, model.boundary.flux_boundaries)
        warnings = diagnostics.about_coefficients(spaces, model.operator, weak.materials)
        warnings += diagnostics.about_corners(corners, has_control, self.weight_corners)
        warnings += diagnostics.about_weights(spaces, weights)
        return ControlCost(weak, weak.control, Functional(spaces, energy, y), weights, warnings)


@dataclass(frozen=True)
class InteriorPenalty(FourthOrderMethod):
    """The C0 interior penalty method, for −Δy = u with y = 0 on the boundary, and for plates.

    Attributes:
        rho: The penalty ρ, which must be large enough for the mesh.
    """

    rho: float = 100.0
    maybe_indefinite: ClassVar[bool] = True

    def __post_init__(self) -> None:
        positive_number(self.rho, "rho")

    def control_cost(self, model: Model) -> ControlCost:
        """Return ½ ∫ D²y : D²y plus the terms on the facets. Collective.

        Raises:
            InputError: In the cases in which that energy is not ½ ∫ u².
        """
        spaces, boundary, weak = model.spaces, model.boundary, WeakOperator(model)
        beta = global_max(spaces.comm, model.beta_profile)
        varies = model.beta_profile < (1 - _ROUNDING) * beta
        if (
            not weak.is_laplacian
            or any(isinstance(condition, Neumann) for condition in boundary.conditions)
            or global_any(spaces.comm, np.concatenate([model.source, boundary.values, varies]))
        ):
            raise InputError(
                "The interior penalty method needs −Δy = u, y = 0 on the boundary and a constant "
                "beta. Use the weak Galerkin method."
            )
        factor, rho = (fem.Constant(spaces.mesh, float(number)) for number in (beta, self.rho))
        y = fem.Function(spaces.V)
        energy = factor * forms.interior_penalty(y, rho, boundary.flux_boundaries)
        warnings = diagnostics.about_corners(weak.corners, model.problem.has_control, False)
        warnings += diagnostics.about_curved_boundary(weak.corners)
        weights = np.ones(spaces.owned_cells)
        return ControlCost(weak, Functional(spaces, energy, y), None, weights, warnings)


class _Discretization:
    """A reduced problem with its solver."""

    def __init__(
        self, reduced: ReducedProblem, options: SolverOptions, maybe_indefinite: bool
    ) -> None:
        self._reduced, model = reduced, reduced.model
        self.warnings: Sequence[str] = reduced.control_cost.warnings
        self._piecewise_control = PiecewiseControl(
            model.spaces, reduced.control_cost.operator.equation, model.source
        )
        choice = options.preconditioner
        preconditioner: Preconditioner = multigrid
        if isinstance(choice, Schwarz):
            hierarchy = reduced.hierarchy
            preconditioner = AdditiveSchwarz(choice, hierarchy.cells, hierarchy.nodes)
        elif choice == "direct" or (choice == "auto" and model.control_bounds is not None):
            preconditioner = direct
        maybe_indefinite = maybe_indefinite or model.extra_cost is not None
        self._settings = Settings(options, preconditioner, maybe_indefinite)

    def solve(self, beta: float, start: Array | None, progress: Progress) -> Result:
        reduced, model = self._reduced, self._reduced.model
        program = reduced.program(beta)
        x = np.zeros(model.spaces.owned) if start is None else start
        x = np.where(program.fixed, program.upper[program.unknowns], x)
        point, residual, failure = minimize(
            program, self._settings, x, beta, progress.step, is_guess=start is not None
        )
        x, free = point.x, ~model.state_equation.fixed
        multiplier = -beta * point.multipliers[program.unknowns] * free
        contact = program.reached_bounds(program.apply(x))[program.unknowns] * free
        costs, warnings = reduced.costs(x, beta), []
        if model.control_bounds and costs.get("stabilizer", np.inf) > 0.01 * costs["control"]:
            warnings = check_feasibility(reduced, x, -multiplier)
        return Result(
            state=x,
            control=reduced.control_cost.operator.control.misfit(x),
            piecewise_control=self._piecewise_control(x),
            multiplier=multiplier,
            contact=np.where(program.fixed & (multiplier > 0), -1, contact).astype(np.int8),
            control_contact=point.active_set[program.unknowns.stop :],
            costs=costs,
            residual=float(residual),
            failure=failure,
            warnings=tuple(warnings),
        )
