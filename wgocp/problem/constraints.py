"""Limits on what the state and the controls may do, besides their plain bounds."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy.typing as npt
import ufl
from ufl.core.expr import Expr

from wgocp.core.checks import is_number, positive_number
from wgocp.core.errors import InputError
from wgocp.problem.data import Value, check_name
from wgocp.problem.shapes import SHAPES, Shape
from wgocp.problem.time import listed_instants

BOUNDS = "bounds"
"""The key in `Solution.constraints` of the bounds on the state."""


@dataclass(frozen=True, eq=False)
class Constraint:
    """The limit lower ≤ c ≤ upper, on a sum of controls or on a function of state and controls.

    If c is linear, the two bounds may be equal. Otherwise it must be convex and have only an
    `upper`, or be concave and have only a `lower`. In time, it holds for the controls of each step
    and the state at its end. In a `FormProblem`, c may be anything smooth.

    Attributes:
        of: What is limited. A dictionary of factors by the names of controls stands for
            Σ factor × ∫ u. A function gets the state and the controls, as an `extra_cost` does. If
            it returns a scalar UFL expression, that is limited at each point of the set. If it
            returns a functional, that one number is. A `FormProblem` also takes the expression or
            the functional itself, and limits each component of a vector.
        lower: A value, or `None`. That of a sum or a functional must not vary in space.
        upper: Likewise.
        on: The set, as for `Tracking`. With another than "all", a functional must be an integral
            `ufl.dx`, and is taken over that set, whatever its dimension.
        at: In time, the ends of the steps at which it holds, instead of all.
        penalty: If given, the constraint may be missed, and the cost gains this times the greatest
            miss at any place and time.
        name: Its key in `Solution.constraints`, and in `Solution.costs` if it has a penalty. Those
            without one are called "constraint 1", "constraint 2" and so on.

    Example:
        Two heaters share a supply, and the gradient is limited::

            Constraint({"left": 1, "right": 1}, upper=1500, name="supply")
            Constraint(lambda y, u: ufl.sqrt(ufl.grad(y) ** 2), upper=40)
    """

    of: Mapping[str, float] | Callable[[Any, Any], Any] | Expr | ufl.Form
    lower: Value | None = None
    upper: Value | None = None
    _: KW_ONLY
    on: Shape | str = "all"
    at: npt.ArrayLike | None = None
    penalty: float | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        self._check_subject()
        if not isinstance(self.on, (str, *SHAPES)):
            raise InputError(
                'The set of a constraint is a shape, "all" or the name of a group, not a '
                f"{type(self.on).__name__}."
            )
        if self.lower is None and self.upper is None:
            raise InputError("A constraint needs a lower bound, an upper bound or both.")
        lower = self.lower
        upper = self.upper
        if isinstance(lower, Real) and isinstance(upper, Real) and float(lower) > float(upper):
            raise InputError(f"The bounds of a constraint cross: {lower} lies above {upper}.")
        if self.penalty is not None:
            positive_number(self.penalty, "The penalty of a constraint")
        if self.name is not None:
            check_name(self.name, "constraint")
        listed_instants(self.at)

    def _check_subject(self) -> None:
        if not isinstance(self.of, Mapping):
            if not callable(self.of):
                raise InputError(
                    "A constraint is of a dictionary of factors by control, of a function such "
                    f"as lambda y, u: y, or of UFL, not of a {type(self.of).__name__}."
                )
            return
        factors = list(self.of.values())
        if not all(is_number(each) and math.isfinite(each) for each in factors) or not any(factors):
            raise InputError(f"A sum needs finite factors that are not all zero, not {self.of!r}.")
        if not (isinstance(self.on, str) and self.on == "all"):
            raise InputError("A sum of controls takes no set: each counts on its own.")
        object.__setattr__(self, "of", dict(self.of))


class MeanConstraint(Constraint):
    """A constraint on the mean of an expression over its set."""


def key_of(limit: str, control: str) -> str:
    """Return the key in `Solution.constraints` of a control's "bounds", "budget" or "rate"."""
    return f"{limit} of {control}"
