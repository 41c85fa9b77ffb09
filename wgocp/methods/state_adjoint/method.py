"""The state–adjoint method, as a user chooses it."""

from dataclasses import dataclass
from typing import ClassVar

from wgocp.fem.model import Model
from wgocp.methods.interface import Method, read_model
from wgocp.methods.plan import STATE_ADJOINT
from wgocp.problem.problems import Problem


@dataclass(frozen=True)
class StateAdjoint(Method):
    """The conforming method, in which the ordinary Galerkin equation ties the state to the control.

    The state is therefore that of its control on any mesh and at any contrast, and its bounds hold
    at every node. The method solves every `ControlProblem`, and it alone takes listed controls,
    β = 0 and problems in time. It solves no plates. On one mesh it takes longer than
    `WeakGalerkin`.

    Attributes:
        degree: The degree of the state, from 1 to 4. The control is constant in each cell up to
            degree 2, and above that has one degree less than the state. Without one, it is 2, or
            what suits an `accuracy`.
    """

    name: ClassVar[str] = STATE_ADJOINT
    degrees: ClassVar[tuple[int, ...]] = (1, 2, 3, 4)
    is_conforming: ClassVar[bool] = True

    def model(self, problem: Problem) -> Model:
        """Read a problem into the method's spaces. Collective.

        :meta private:
        """
        return self.model_of_degree(problem, int(self.degree or 2))

    @staticmethod
    def model_of_degree(problem: Problem, degree: int) -> Model:
        """Do so for any degree.

        :meta private:
        """
        return read_model(problem, degree, degree - 1 if degree > 2 else 0)
