"""What a method is to the rest of wgocp.

A `Method` is the user's choice, with its parameters. It reads a problem into a `Model`. A solve is
a `Request`, perhaps with a `Start`, and gives a `Result` in plain arrays.
"""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from wgocp.core.arrays import Array
from wgocp.core.checks import whole_number
from wgocp.core.errors import InputError
from wgocp.fem.limits.report import Report
from wgocp.fem.model import Model
from wgocp.fem.time_model import TimeModel
from wgocp.optimize.boxes import ActiveSet
from wgocp.optimize.options import SolverOptions
from wgocp.optimize.progress import Progress
from wgocp.problem.problems import Problem


class Request(NamedTuple):
    """What one solve of a linear problem is for.

    Attributes:
        beta: The value of `Model.beta`.
        options: The user's choices, with those of PETSc's database.
        progress: Is told of its steps and its solvers.
        margin: By how much the bounds on the state are widened.
    """

    beta: float
    options: SolverOptions
    progress: Progress
    margin: float = 0.0


class Start(NamedTuple):
    """A guess of the solution, at the owned nodes.

    Attributes:
        state: The state.
        control: The unknowns of the controls, if known. The other attributes need these.
        contact: The active set of the state's bounds, if known.
        error: The relative error of the control.
        multipliers: The multipliers of the state's bounds and then of the controls', if known.
        row_forces: With those, the `Result.row_forces` of the rows that it is a start for.
    """

    state: Array
    control: Array | None = None
    contact: ActiveSet | None = None
    error: float = 1.0
    multipliers: Array | None = None
    row_forces: dict[str, Array] | None = None


class Nonconformity(NamedTuple):
    """How far a result of a fourth-order method is from one that has no penalty on kinks.

    Attributes:
        state: The size of that error in the state, at each owned node.
        control: The error in each coefficient of the control.
        cost: The error in the cost.
        drift: y − S u, where S u is the conforming state of the control.
    """

    state: Array
    control: Array
    cost: float
    drift: Array


@dataclass(frozen=True, eq=False)
class Result:
    """The last iterate of a solve. Arrays cover the owned nodes of the state, or the owned cells.

    Attributes:
        method: The name of the method that gave it.
        state: y at each node.
        control: The unknowns of the controls: for the default one, its coefficients by cell.
        piecewise_control: The coefficients of L y − f in each cell.
        adjoint: p at each node, where βu + p = 0 off the control's bounds. A plate has none.
        multiplier: The force of the bounds at each node: ≥ 0 on the lower, ≤ 0 on the upper.
        contact: −1 at nodes on the lower bound, 1 on the upper, and 0 elsewhere.
        control_multiplier: The force of the bounds on each unknown of the controls.
        control_contact: −1, 1 or 0 for each of those, as in `contact`.
        costs: The terms of the cost, by name.
        residual: The residual of the optimality conditions, free of units.
        failure: Why this is no solution, if it is none.
        solver_error: The relative error of its controls, if that has ended the solve, or zero.
        nonconformity: What a check has found, unless the method is conforming.
        inaccuracy: If a check found it off, a sentence on how far and where.
        warnings: Reasons to doubt its accuracy.
        newton_steps: The number of linearised problems that led to it, if it is nonlinear.
        row_forces: The forces on the general rows by name, with a row for each step.
        report: What it makes of the bounds and constraints, once it has been assessed.
    """

    method: str
    state: Array
    control: Array
    piecewise_control: Array
    adjoint: Array | None
    multiplier: Array
    contact: ActiveSet
    control_multiplier: Array
    control_contact: ActiveSet
    costs: dict[str, float]
    residual: float
    failure: str | None
    solver_error: float = 0.0
    nonconformity: Nonconformity | None = None
    inaccuracy: str | None = None
    warnings: tuple[str, ...] = ()
    newton_steps: int = 0
    row_forces: dict[str, Array] = field(default_factory=dict)
    report: Report | None = None

    def meets(self, tolerance: float) -> bool:
        """Tell whether its residual is within a tolerance, or its controls were good enough."""
        return self.residual <= tolerance or self.solver_error > 0

    def as_start(self, error: float) -> Start:
        """Return it as a start with some error, for a problem that has the same rows."""
        forces = np.concatenate([self.multiplier, self.control_multiplier])
        contact = None if self.nonconformity is None else self.contact
        return Start(self.state, self.control, contact, error, forces, self.row_forces)


@dataclass(frozen=True)
class Method(ABC):
    """A way to discretise a problem and to solve it.

    Attributes:
        name: What problem files and results call it.
        degrees: The degrees that its state may have.
        is_conforming: Whether it always keeps the controls as unknowns, beside their true state.
        degree: The degree that the user has named, if any.
    """

    name: ClassVar[str]
    degrees: ClassVar[tuple[int, ...]]
    is_conforming: ClassVar[bool] = False
    degree: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.degree is not None and whole_number(self.degree, "degree", 0) not in self.degrees:
            raise InputError(
                f"The {self.name} method has the degree {' or '.join(map(str, self.degrees))}, "
                f"not {self.degree}."
            )

    @abstractmethod
    def model(self, problem: Problem) -> Model:
        """Read a problem into the method's spaces. Collective."""

    def enriched(self, degree: int) -> "Method":
        """Return a method like it, of a degree that may be one more than users can ask for."""
        method = copy(self)
        object.__setattr__(method, "degree", degree)
        return method


def read_model(problem: Problem, degree: int, control_degree: int) -> Model:
    """Read a problem, steady or in time, into spaces of some degrees. Collective."""
    kind = Model if problem.time is None else TimeModel
    return kind(problem, degree, control_degree)
