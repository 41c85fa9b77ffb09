"""A problem on one mesh as the driver and Newton's method see it, steady or in time."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial

from wgocp.core.arrays import Array
from wgocp.dynamics.interface import Dynamics
from wgocp.fem.model import Model
from wgocp.methods.attempts import Attempts
from wgocp.methods.convex import ConvexRounds
from wgocp.methods.everywhere import Exchange
from wgocp.methods.interface import Request, Result, Start
from wgocp.methods.plan import Facts, plan
from wgocp.optimize.route import Attempt
from wgocp.problem.changes import Changes


class DiscreteProblem(ABC):
    """A model with its equation and its assembled matrices. All methods are collective.

    Attributes:
        warnings: Reasons to doubt its results that are known before any solve.
        convex: What stands for the constraints that are not linear.
    """

    model: Model
    dynamics: Dynamics
    warnings: Sequence[str]
    convex: ConvexRounds

    @abstractmethod
    def updated(self, changes: Changes) -> "DiscreteProblem":
        """Return the problem with new targets and bounds. If any is refused, nothing changes."""

    @abstractmethod
    def begin(self, beta: float, start: Start | None) -> Start | None:
        """Prepare a solve, and return its start. A nonlinear equation is linearised there."""

    @abstractmethod
    def forget_revisions(self) -> None:
        """Go back to the constraints that the user has stated."""

    @abstractmethod
    def revise(self, result: Result, beta: float, exchange: Exchange | None) -> bool:
        """Change the constraints if a result passes a bound, and tell whether they have changed.

        With an exchange, that includes the places between the nodes and within the steps.
        """

    @abstractmethod
    def approximate(self, result: Result) -> float:
        """Let the `convex` constraints follow a result, and return what that returns."""

    @abstractmethod
    def facts(self, request: Request, start: Start | None) -> Facts:
        """Return what the plan needs to know of the problem as it is linearised."""

    @abstractmethod
    def attempt(self, request: Request, attempt: Attempt, start: Start | None) -> Result:
        """Solve it by the solvers that are named."""

    @abstractmethod
    def gradients(self, y: Array, u: Array, beta: float) -> tuple[Array, Array]:
        """Return the gradients of the cost without the curvature, by y and by u."""

    @abstractmethod
    def has_positive_beta(self, beta: float) -> bool:
        """Tell whether every unknown of the controls has a cost."""

    def linearize(
        self, y: Array, u: Array | None, adjoint: Array | None = None, convex: bool = True
    ) -> None:
        """Move the base of the `dynamics`."""
        self.dynamics.linearize(y, u, adjoint, convex)

    def minimize(self, request: Request, start: Start | None) -> Result:
        """Solve the problem as it is linearised, by following its plan.

        Raises:
            InfeasibleError: If the constraints cannot all hold.
        """
        options = request.options
        facts = self.facts(request, start)
        make = partial(self.attempt, request)
        attempts = Attempts(make, facts, options.tuning.thresholds, request.progress)
        return attempts.follow(plan(facts, options), start)

    def finish(self, result: Result, beta: float) -> Result:
        """Take note of the result of a whole solve, and return it with any further warnings."""
        return result
