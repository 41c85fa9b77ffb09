"""The fourth-order part of a cost: what it takes to bend the state."""

from numbers import Real

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem

from wgocp.discretization import forms
from wgocp.discretization.boundary import Boundary
from wgocp.discretization.corners import Corners
from wgocp.discretization.data import QUADRATURE_DEGREE, integrand, refuse
from wgocp.discretization.doubts import doubts
from wgocp.discretization.equation import is_laplace, on_mesh
from wgocp.discretization.materials import Materials
from wgocp.discretization.spaces import Spaces
from wgocp.discretization.terms import Functional, LeastSquares, Term
from wgocp.errors import InputError
from wgocp.jit import compile_form
from wgocp.problem.boundary import Neumann
from wgocp.problem.equation import Equation
from wgocp.problem.problems import ControlProblem, Problem
from wgocp.solvers.linalg import Array, scale_rows


class Effort:
    """The terms of ½ a(y, y), and the control of a state. Making one is collective.

    A price β that varies in space is part of the terms. One that is a number is not.

    Attributes:
        equation: The state equation, on the mesh.
        materials: Where its diffusion jumps.
        source: The mean of its source in each owned cell.
        control: The term whose misfit is the control u = L_w y − source.
        terms: The terms, by name.
        weakening: The corner weight of the stabiliser in each owned cell.
        notes: The reasons to doubt the result.
    """

    def __init__(
        self,
        spaces: Spaces,
        problem: Problem,
        method: forms.Method,
        boundary: Boundary,
        y: fem.Function,
    ) -> None:
        self._spaces = spaces
        self.notes: list[str] = []
        is_control = isinstance(problem, ControlProblem)
        given = problem.equation if isinstance(problem, ControlProblem) else Equation()
        self.equation = on_mesh(spaces, given, self.notes)
        self.materials = Materials(spaces, self.equation)
        corners = Corners(spaces, boundary, self.materials)
        price = self._price(problem)

        q = ufl.TestFunction(spaces.Q)
        operator = forms.weak_operator(
            self.equation, ufl.TrialFunction(spaces.V), q, boundary.ds_open
        )
        rows = scale_rows(spaces.assemble_matrix(operator), 1 / spaces.volumes)
        self.source = self._means(given.source, "The source")
        offsets = self.source
        for wall in boundary.walls:
            inflow = spaces.assemble_vector(compile_form(wall.flux * q * wall.ds, spaces.comm))
            offsets = offsets + inflow / spaces.volumes
        self.control = LeastSquares(spaces.comm, rows, offsets, price * spaces.volumes)

        self.weakening = np.ones(spaces.owned_cells)
        self.terms: dict[str, Term]
        if isinstance(method, forms.WeakGalerkin):
            if is_control and method.weight_corners:
                self.weakening = corners.weights()
            sigma = spaces.by_cell(method.sigma * price * self.weakening)
            energy = forms.stabilizer(self.equation, y, sigma, boundary.walls)
            self.terms = {"control": self.control, "stabilizer": Functional(spaces, energy, y)}
        else:
            _require_laplace(problem, boundary)
            energy = forms.interior_penalty(
                y, fem.Constant(spaces.mesh, float(method.rho)), boundary.walls
            )
            self.terms = {"control": Functional(spaces, energy, y)}
        self.notes += doubts(corners, method, is_control)

    def _price(self, problem: Problem) -> Array:
        if not isinstance(problem, ControlProblem) or isinstance(problem.beta, Real):
            return np.ones(self._spaces.owned_cells)
        price = self._means(problem.beta, "beta", signed=False)
        refuse(self._spaces, self._spaces.cells, price <= 0, "beta must be positive, and is zero")
        return price

    def _means(self, value: object, name: str, signed: bool = True) -> Array:
        """Return the mean of a value over each owned cell."""
        spaces = self._spaces
        values = integrand(spaces, value, name, signed=signed)
        form = values * ufl.TestFunction(spaces.Q) * ufl.dx(degree=QUADRATURE_DEGREE)
        return spaces.assemble_vector(compile_form(form, spaces.comm)) / spaces.volumes


def _require_laplace(problem: Problem, boundary: Boundary) -> None:
    """Refuse the cases in which ∫ D²y : D²y, the interior penalty method's energy, is not ∫ u²."""
    if isinstance(problem, ControlProblem) and (
        not is_laplace(problem.equation)
        or not isinstance(problem.beta, Real)
        or boundary.has_data().any()
        or any(isinstance(condition, Neumann) for condition in boundary.conditions)
    ):
        raise InputError(
            "The interior penalty method needs −Δy = u, y = 0 on the boundary and a constant beta. "
            "Use the weak Galerkin method."
        )
