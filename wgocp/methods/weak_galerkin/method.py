"""The two methods that eliminate the control, and solve a fourth-order problem in the state."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import ufl
from dolfinx import fem

from wgocp.core.arrays import global_any, global_max
from wgocp.core.checks import positive_number
from wgocp.core.errors import InputError
from wgocp.fem.costs.terms import Functional, Sum, Term
from wgocp.fem.model import Model
from wgocp.fem.operator import with_offset
from wgocp.methods.facts import obstacle_to_elimination
from wgocp.methods.interface import Method, read_model
from wgocp.methods.plan import WEAK_GALERKIN, require_eliminable
from wgocp.methods.weak_galerkin import forms, plates
from wgocp.methods.weak_galerkin.control_cost import ControlCost, WeakOperator
from wgocp.methods.weak_galerkin.jumps import flux_jumps
from wgocp.methods.weak_galerkin.own_stabilizer import Stabilizer, users_stabilizer
from wgocp.methods.weak_galerkin.reduced import ReducedProblem
from wgocp.problem.pde import Neumann, Robin
from wgocp.problem.problems import Problem

_CONSTANT_BETA = 1e-12  # A β that varies by less than this fraction is constant.
_HIGH_DEGREE_FACTOR = 8  # With the paper's σ, degrees 3 and 4 kink too freely.


class FourthOrderMethod(Method):
    """A method that replaces ½ ∫ β u² by an energy ½ β a(y, y) of the state."""

    maybe_indefinite: ClassVar[bool] = False

    @abstractmethod
    def control_cost(self, model: Model) -> ControlCost:
        """Return the energy ½ a(y, y). Collective."""

    def model(self, problem: Problem) -> Model:
        """Read a problem into the method's spaces. The control has two degrees less. Collective."""
        return self.model_of_degree(problem, int(self.degree or 2))

    @staticmethod
    def model_of_degree(problem: Problem, degree: int) -> Model:
        """Do so for any degree."""
        return read_model(problem, degree, degree - 2)

    def reduce(self, model: Model) -> ReducedProblem:
        """Return the problem in the state alone. Collective."""
        require_eliminable(self.name, obstacle_to_elimination(model, model.beta))
        return ReducedProblem(model, self.control_cost(model))


@dataclass(frozen=True)
class WeakGalerkin(FourthOrderMethod):
    """The C⁰ weak Galerkin method of Jeong, Lee and Wang (2025), which is the fast one.

    It eliminates the control as u = L_w y − f, where L_w is the operator of the equation applied
    weakly, with the flux averaged across each facet. That leaves a fourth-order problem in a
    continuous state alone. In it, ½ ∫ β u² gains the stabiliser ½ σ Σ β h⁻¹ ∫ [κ∇y·n]², a sum of
    the squared jumps over the facets.

    It solves plates, and steady control problems with the default control and a positive β. Each
    result of a control problem is checked against the conforming state equation. If you name this
    method, the check can only warn, and no other method takes over.

    Attributes:
        sigma: The factor σ of the stabiliser. Any positive number is stable. Degrees 3 and 4 take
            eight times this.
        weight_corners: Whether to weaken the stabiliser near places where the state is not in H²,
            such as re-entrant corners. Without that, the method converges to a wrong state there.
        weight_obtuse: Whether to weaken it at corners of 140° to 180° even for −Δ on a convex
            domain, where the form is otherwise exactly the published one. Without that, the error
            falls slowly on such a domain.
        degree: The degree of the state, which is 2, 3 or 4. That of the control is two less.
            Without one, it is the paper's 2, or what suits an `accuracy`.
        stabilizer: A function like `forms.stabilizer`, to take its place on the interior facets. It
            gets an `Equation` with the flux, the state, and σ as a function of the cell that holds
            the weights above. It returns a convex, quadratic functional, which β then multiplies.
    """

    name: ClassVar[str] = WEAK_GALERKIN
    degrees: ClassVar[tuple[int, ...]] = (2, 3, 4)
    sigma: float = 0.25
    weight_corners: bool = True
    weight_obtuse: bool = False
    stabilizer: Stabilizer | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        positive_number(self.sigma, "sigma")
        is_function = callable(self.stabilizer) and not isinstance(self.stabilizer, ufl.Form)
        if self.stabilizer is not None and not is_function:
            raise InputError(
                "stabilizer takes a function of (equation, y, sigma) that returns a form."
            )

    def control_cost(self, model: Model) -> ControlCost:
        """Return ½ ‖L_w y − f‖² plus the stabiliser. Collective.

        :meta private:
        """
        spaces = model.spaces
        weak = WeakOperator(model)
        corners = weak.corners
        has_control = model.problem.has_control
        weights = np.ones(spaces.owned_cells)
        if has_control and self.weight_corners:
            if self.weight_obtuse or len(corners.points) or not weak.is_laplacian:
                corners.add_obtuse()
            weights = corners.weights()
        factor = self.sigma * (_HIGH_DEGREE_FACTOR if spaces.degree > 2 else 1)
        y = fem.Function(spaces.V)
        girths = spaces.volumes / spaces.cell_measures
        sigma = spaces.by_cell(factor * model.beta_profile * weights * girths)
        fit_cells = not has_control
        equation = with_offset(weak.equation, weak.offset)
        stabilizer: list[Term] = [
            flux_jumps(spaces, weak.equation, weak.offset, sigma, fit_cells)
            if self.stabilizer is None
            else users_stabilizer(spaces, self.stabilizer, equation, y, sigma)
        ]
        for part in model.boundary.flux_boundaries:
            on_wall = forms.boundary_stabilizer(equation, y, sigma, part, fit_cells)
            stabilizer.append(Functional(spaces, on_wall, y))
        warnings = [] if has_control else plates.about_corners(corners)
        return ControlCost(weak, weak.energy, Sum(stabilizer), "stabilizer", weights, warnings)


@dataclass(frozen=True)
class InteriorPenalty(FourthOrderMethod):
    """The quadratic C⁰ interior penalty method, to compare weak Galerkin with.

    It solves plates, and steady control problems for −Δy = u with y = 0 on the boundary, the
    default control and a constant β. Any other problem raises `InputError`. Its results are checked
    as those of `WeakGalerkin` are.

    Attributes:
        rho: The factor ρ of the penalty ½ ρ Σ h⁻¹ ∫ [∇y·n]². The method is stable only if that is
            large enough for the mesh.
        degree: The degree of the state, which can only be 2.
    """

    name: ClassVar[str] = "interior-penalty"
    degrees: ClassVar[tuple[int, ...]] = (2,)
    rho: float = 100.0
    maybe_indefinite: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        positive_number(self.rho, "rho")

    def enriched(self, degree: int) -> Method:
        """Return weak Galerkin, as this method has no higher degree.

        :meta private:
        """
        return WeakGalerkin().enriched(degree)

    def control_cost(self, model: Model) -> ControlCost:
        """Return ½ ∫ D²y : D²y plus the terms on the facets. Collective.

        Raises:
            InputError: In the cases in which that energy is not ½ ∫ u².

        :meta private:
        """
        spaces = model.spaces
        boundary = model.boundary
        weak = WeakOperator(model)
        beta = global_max(spaces.comm, model.beta_profile)
        varies = model.beta_profile < (1 - _CONSTANT_BETA) * beta
        if (
            not weak.is_laplacian
            or spaces.solid.is_revolved
            or model.nonlinearity is not None
            or any(isinstance(condition, Neumann | Robin) for condition in boundary.conditions)
            or global_any(spaces.comm, np.concatenate([model.source, boundary.values, varies]))
        ):
            raise InputError(
                "The interior penalty method needs −Δy = u, y = 0 on the boundary and a constant "
                "beta, with no axisymmetry. Use the weak Galerkin method."
            )
        factor, rho = (fem.Constant(spaces.mesh, float(number)) for number in (beta, self.rho))
        y = fem.Function(spaces.V)
        energy, penalty = (
            Functional(spaces, factor * form, y)
            for form in forms.interior_penalty(y, rho, boundary.flux_boundaries)
        )
        warnings = []
        if not model.problem.has_control:
            warnings += plates.about_corners(weak.corners)
            warnings += plates.about_curved_boundary(weak.corners)
        return ControlCost(
            weak, energy, Sum([penalty]), "control", np.ones(spaces.owned_cells), warnings
        )
