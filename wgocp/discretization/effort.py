"""The fourth-order part of a cost: what it takes to bend the state."""

from numbers import Real

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from wgocp.discretization import forms
from wgocp.discretization.boundary import Boundary
from wgocp.discretization.corners import Corners
from wgocp.discretization.data import locate, means, refuse
from wgocp.discretization.doubts import about_coefficients, about_corners, about_weights
from wgocp.discretization.equation import Operator
from wgocp.discretization.materials import interior_facets, pieces
from wgocp.discretization.spaces import Spaces
from wgocp.discretization.terms import Functional, LeastSquares, Term
from wgocp.errors import InputError
from wgocp.problem.boundary import Neumann
from wgocp.problem.equation import Equation
from wgocp.problem.problems import ControlProblem, Problem
from wgocp.solvers.linalg import Array, Mask, diagonal_of, largest, multiply, scale_rows


class Effort:
    """The terms of ½ a(y, y), and the control of a state. Making one is collective.

    A price β that varies in space is part of the terms. One that is a number is not.

    Attributes:
        operator: The left side of the state equation.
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
        is_control = isinstance(problem, ControlProblem)
        given = problem.equation if isinstance(problem, ControlProblem) else Equation()
        self.operator = Operator(spaces, given)
        self.materials, equation = self.operator.materials, self.operator.equation
        self.source = means(spaces, given.source, "The source")
        corners, price = Corners(spaces, boundary, self.materials), _price(spaces, problem)

        trial, q = ufl.TrialFunction(spaces.V), ufl.TestFunction(spaces.Q)
        rows = spaces.assemble_matrix(forms.weak_operator(equation, trial, q, boundary.ds_open))
        offsets = self.source + boundary.inflow / spaces.volumes
        self.control = LeastSquares(
            spaces.comm, scale_rows(rows, 1 / spaces.volumes), offsets, price * spaces.volumes
        )

        self.weakening = np.ones(spaces.owned_cells)
        self.terms: dict[str, Term]
        if isinstance(method, forms.WeakGalerkin):
            if is_control and method.weight_corners:
                if method.weight_obtuse or len(corners.points) or not self.operator.is_laplace:
                    corners.add_obtuse()
                self.weakening = corners.weights()
            sigma = spaces.by_cell(method.sigma * price * self.weakening)
            energy = forms.stabilizer(equation, y, sigma, boundary.walls)
            self.terms = {"control": self.control, "stabilizer": Functional(spaces, energy, y)}
        else:
            self._require_laplace(spaces, boundary, price)
            factor, rho = (
                fem.Constant(spaces.mesh, float(number))
                for number in (largest(spaces.comm, price), method.rho)
            )
            energy = factor * forms.interior_penalty(y, rho, boundary.walls)
            self.terms = {"control": Functional(spaces, energy, y)}
        self.notes = about_coefficients(spaces, self.operator)
        self.notes += about_corners(corners, method, is_control)
        self.notes += about_weights(spaces, self.weakening)

    def _require_laplace(self, spaces: Spaces, boundary: Boundary, price: Array) -> None:
        """Refuse the cases in which ∫ D²y : D²y, the interior penalty's energy, is not ∫ u²."""
        varies = price < (1 - 1e-12) * largest(spaces.comm, price)
        if (
            not self.operator.is_laplace
            or any(isinstance(condition, Neumann) for condition in boundary.conditions)
            or largest(spaces.comm, abs(np.concatenate([self.source, boundary.values, varies])))
        ):
            raise InputError(
                "The interior penalty method needs −Δy = u, y = 0 on the boundary and a constant "
                "beta. Use the weak Galerkin method."
            )


def require_unique(
    spaces: Spaces,
    boundary: Boundary,
    effort: Effort,
    hessians: list[PETSc.Mat],
    lower: Array,
    upper: Array,
) -> None:
    """Refuse a problem in which nothing sets the level of the state on some piece. Collective.

    If only bounds may set it, add a note to `effort` instead.

    Args:
        spaces: The spaces.
        boundary: The boundary conditions.
        effort: The effort, which a level costs nothing unless there is a reaction.
        hessians: Those of the other terms of the cost.
        lower: The lower bounds, those of the owned unknowns first.
        upper: The upper bounds.
    """
    if not any(isinstance(condition, Neumann) for condition in boundary.conditions):
        return
    labels, count = pieces(spaces, interior_facets(spaces)[1])
    dofs, owned = spaces.V.dofmap.list, slice(spaces.owned)

    def reaches(nodes: Mask, cells: Mask | bool = False) -> Mask:
        """Tell for each cell if its piece has one of some owned nodes, or one of some cells."""
        marks = np.zeros(len(boundary.fixed))
        marks[owned] = nodes
        marked = spaces.combine(spaces.V.dofmap.index_map, marks)[dofs].any(axis=1) | cells
        return spaces.comm.allreduce(np.bincount(labels, marked, count))[labels] > 0

    held = lower[owned] == upper[owned]
    for matrix in hessians:
        held |= abs(multiply(matrix, np.ones(spaces.owned))) > 1e-11 * abs(diagonal_of(matrix))
    floats = ~reaches(held, effort.operator.reaction.any(axis=1))
    bounded = reaches(np.isfinite([lower[owned], upper[owned]]).any(axis=0))
    cause = "has only Neumann conditions, and no reaction or tracking sets the level of the state"
    if where := locate(spaces, spaces.midpoints[floats & ~bounded]):
        raise InputError(f"The state is not unique: the part of the domain at {where} {cause}.")
    if where := locate(spaces, spaces.midpoints[floats]):
        effort.notes.append(f"The state may not be unique: the part at {where} {cause}.")


def _price(spaces: Spaces, problem: Problem) -> Array:
    if not isinstance(problem, ControlProblem) or isinstance(problem.beta, Real):
        return np.ones(spaces.owned_cells)
    price = means(spaces, problem.beta, "beta", signed=False)
    refuse(spaces, spaces.cells, price <= 0, "beta must be positive, and is zero")
    return price
