"""The control as a function of the state, and its cost as an energy of the state."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from petsc4py import PETSc

from wgocp.core.arrays import Array
from wgocp.core.jit import compile_form
from wgocp.fem.costs.terms import LeastSquares, Sum, Term
from wgocp.fem.model import Model
from wgocp.linalg.matrices import mix_rows, multiply_blocks
from wgocp.linalg.symmetric import SymmetricMatrix
from wgocp.methods.weak_galerkin import forms
from wgocp.methods.weak_galerkin.corners import Corners
from wgocp.methods.weak_galerkin.materials import Materials
from wgocp.problem.pde import Equation


class WeakOperator:
    """The weak operator L_w, which maps a state to a source. Making one is collective.

    Attributes:
        materials: Where the diffusion jumps.
        equation: The state equation, with each jump of the diffusion moved onto facets.
        offset: The part of its flux that does not depend on y, if there is one.
        is_laplacian: Whether its operator is −Δ.
        corners: Where its solutions are singular.
        control: A term whose misfit is the coefficients of u = L_w y − f, with lumped weights.
        energy: The term ½ ∫ b u², where b is β over `Model.beta`.
    """

    def __init__(self, model: Model) -> None:
        spaces = model.spaces
        boundary = model.boundary
        self.materials = Materials(spaces, model.operator.diffusion)
        operator = model.operator._replace(diffusion=self.materials.values)
        self.equation = operator.in_ufl(spaces)
        self.is_laplacian = operator.is_laplacian(spaces)
        self.offset = operator.offset_in_ufl(spaces)
        self.corners = Corners(spaces, boundary, self.materials)

        y = ufl.TrialFunction(spaces.V)
        q = ufl.TestFunction(spaces.U)
        form = forms.weak_operator(
            self.equation, y, q, boundary.ds_dirichlet, boundary.flux_boundaries
        )
        inverses = spaces.from_moments()
        masses = model.default_control.masses
        matrix = mix_rows(spaces.assemble_matrix(spaces.solid.form(form)), inverses)
        moments = boundary.inflow_moments()
        if self.offset is not None:
            form = forms.weak_operator(Equation(lambda _: self.offset), y, q, boundary.ds_dirichlet)
            compiled = compile_form(spaces.solid.form(form), spaces.comm)
            moments = moments - spaces.assemble_vector(compiled)
        targets = model.source + multiply_blocks(inverses, moments)
        lumped = masses.sum(axis=2).ravel()
        self.energy = self.control = LeastSquares(spaces.comm, matrix, targets, lumped)
        if spaces.control_basis.degree:  # Each cell's mass is diagonal in its eigenvectors.
            values, vectors = np.linalg.eigh(masses)
            turn = vectors.swapaxes(1, 2)
            weights = np.maximum(values, 0).ravel()
            turned = mix_rows(matrix, turn), multiply_blocks(turn, targets)
            self.energy = LeastSquares(spaces.comm, *turned, weights)


@dataclass(frozen=True, eq=False)
class ControlCost:
    """The energy ½ a(y, y) that stands for ½ ∫ β u², divided by `Model.beta`.

    Attributes:
        operator: Gives the control of a state.
        energy: The consistent part.
        penalty: The penalty on jumps of the flux.
        penalty_name: The cost that it counts toward.
        corner_weights: The weight ω of the stabiliser in each owned cell.
        warnings: The ways in which this energy is known to fall short on this problem.
    """

    operator: WeakOperator
    energy: Term
    penalty: Sum
    penalty_name: str
    corner_weights: Array
    warnings: list[str]

    @property
    def terms(self) -> list[tuple[str, Term | Sum]]:
        """The two terms, with their names in `Solution.costs`."""
        return [("control", self.energy), (self.penalty_name, self.penalty)]

    def hessian(self, comm: MPI.Comm, others: Sequence[PETSc.Mat]) -> SymmetricMatrix:
        """Assemble the matrix of a, with room for the entries of some others. Collective."""
        matrices = [(matrix, 0.0) for matrix in others]
        squares = []
        for term in (self.energy, *self.penalty.terms):
            if isinstance(term, LeastSquares):
                squares.append((term.matrix, term.weights))
            else:
                matrices.append((term.hessian(), 1.0))
        return SymmetricMatrix.sum_of(comm, matrices, squares)
