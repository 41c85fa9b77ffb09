"""The functions that make up a solution, on the user's own mesh."""

import numpy.typing as npt
import ufl
from dolfinx import fem

from wgocp.discretization.discrete import DiscreteProblem
from wgocp.discretization.spaces import assign
from wgocp.jit import compile_form
from wgocp.solvers.linalg import Array


class Fields:
    """Makes named functions of the arrays that the solver returns. All methods are collective."""

    def __init__(self, discrete: DiscreteProblem) -> None:
        self._spaces, self._effort = spaces, effort = discrete.spaces, discrete.effort
        self._linear = fem.functionspace(spaces.mesh, ("Lagrange", 1))
        self._y = fem.Function(spaces.V)
        q = ufl.TestFunction(spaces.Q)
        equation = effort.operator.equation
        strong = -ufl.div(equation.flux(self._y))
        if equation.lower_order is not None:
            strong += equation.lower_order(self._y)
        self._strong = compile_form(strong * q * ufl.dx, spaces.comm)

    def state(self, x: Array) -> fem.Function:
        """Return the state, in P2."""
        return self._named(assign(fem.Function(self._spaces.V), x), "state")

    def control(self, x: Array) -> fem.Function:
        """Return the weak operator applied to the state, less the source, in DG0."""
        return self._named(self._spaces.by_cell(self._effort.control.misfit(x)), "control")

    def piecewise_control(self, x: Array) -> fem.Function:
        """Return the same with the operator applied inside each cell."""
        spaces = self._spaces
        assign(self._y, x)
        means = spaces.assemble_vector(self._strong) / spaces.volumes - self._effort.source
        return self._named(spaces.by_cell(means), "piecewise_control")

    def at_vertices(self, values: npt.NDArray, name: str) -> fem.Function:
        """Return the P1 function that has the vertex values of an array over the unknowns."""
        spaces, function = self._spaces, fem.Function(self._linear)
        vertices = spaces.V.dofmap.list[:, : spaces.dim + 1]
        function.x.array[self._linear.dofmap.list] = assign(self._y, values).x.array[vertices]
        return self._named(function, name)

    def _named(self, function: fem.Function, name: str) -> fem.Function:
        function.name = name
        return self._spaces.ghosted.hand_back(function)
