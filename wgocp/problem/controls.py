"""The devices that steer the state: sources on regions, and conditions on the boundary."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from wgocp.core.checks import is_number
from wgocp.core.errors import InputError
from wgocp.problem.data import Value, check_name
from wgocp.problem.pde import Part
from wgocp.problem.shapes import Disc, Everywhere, Polygon, Tagged

DEFAULT = "control"
"""The name of the source that acts everywhere, in a problem that names no controls."""

type Kind = Literal["region", "flux", "dirichlet", "transfer"]

KINDS: tuple[Kind, ...] = ("region", "flux", "dirichlet", "transfer")


@dataclass(frozen=True, eq=False, kw_only=True)
class Control:
    """A source, a flux, a Dirichlet value or a transfer coefficient u that acts on one set.

    Give exactly one of `region`, `flux`, `dirichlet` and `transfer`. The control costs
    ½ ∫ β (u − target)² over that set. It is a field, or with `uniform` one number times a profile.
    With a state of degree 2, a field of Dirichlet values is linear on each facet, and any other is
    constant in each cell. Higher degrees have polynomials.

    Sources and fluxes that overlap add up. A Dirichlet control holds on all of its part, the rim
    included, whatever condition is given there. Where two of them touch, the later one sets the
    shared nodes. In time, a control is constant in each step, and its data are read in the middle
    of the step.

    Attributes:
        region: The set on which u is added to the source. It is "all", a group of cells or, in 2D,
            a `Polygon` or a `Disc`, which may cut through cells.
        flux: The part of the boundary on which u is added to κ∇y·n, so that a positive u heats. It
            must have a `Neumann` or `Robin` condition, and "all" stands for all such parts.
        dirichlet: The part of the boundary on which y = u. Here "all" is what no other part claims.
        transfer: The part of the boundary on which u is added to the transfer coefficient, as by a
            spray or a fan. It must have a `Robin` condition, and "all" stands for all such parts.
            The problem is then nonlinear, and `lower` is zero unless you give it.
        name: Its key in `Solution.controls`. Controls without one are called "control 1",
            "control 2" and so on, by their places in the list.
        lower: A value that u stays above. For a uniform control it is a number, and bounds the
            control's own number, whatever the profile.
        upper: A value that u stays below, or such a number.
        budget: The most that ∫ u over the set may be. In time, it holds in each step.
        uniform: Whether u is one number times `profile`, rather than a field.
        profile: The value that the number of a uniform control multiplies. Without one, it is 1.
        target: The value at which the control costs nothing.
        beta: The factor β of its cost, as a value. Without one, it is the problem's. It may be zero
            between finite bounds.
        l1: The cost gains this times ∫ abs(u), which switches the control off where it does little.
        smoothness: The cost gains half of this times ∫ ‖∇u‖². A field is then continuous.
        rate: In time, u changes by at most this times the length of a step, from each to the next.
            For a uniform control, that is its number.
        previous: Its value before the first step, from which `rate` and `rate_cost` then count.
        rate_cost: In time, the cost gains half of this times ∫∫ (∂u/∂t)².
    """

    region: Polygon | Disc | Tagged | Everywhere | str | None = None
    flux: Part | None = None
    dirichlet: Part | None = None
    transfer: Part | None = None
    name: str | None = None
    lower: Value | None = None
    upper: Value | None = None
    budget: float | None = None
    uniform: bool = False
    profile: Value | None = None
    target: Value = 0.0
    beta: Value | None = None
    l1: float = 0.0
    smoothness: float = 0.0
    rate: float | None = None
    previous: Value | None = None
    rate_cost: float = 0.0

    def __post_init__(self) -> None:
        given = [kind for kind in KINDS if getattr(self, kind) is not None]
        if len(given) != 1:
            both = f", not {' and '.join(given)}" if given else ""
            raise InputError(f"A control takes one of region, flux, dirichlet and transfer{both}.")
        if not isinstance(self.region, Polygon | Disc | Tagged | Everywhere | str | None):
            raise InputError(
                'A control\'s region is a Polygon, a Disc, "all" or a group of cells, not a '
                f"{type(self.region).__name__}."
            )
        if self.name is not None:
            check_name(self.name, "control")
        if not isinstance(self.uniform, bool):
            raise InputError(f"uniform is True or False, not {self.uniform!r}.")
        if self.profile is not None and not self.uniform:
            raise InputError("Only a uniform control has a profile. Set uniform, or leave it out.")
        if self.budget is not None and not (is_number(self.budget) and self.budget > -math.inf):
            raise InputError(f"A control's budget is a number, not {self.budget!r}.")
        for limit in (self.lower, self.upper):
            if self.uniform and limit is not None and not is_number(limit):
                raise InputError(
                    "The bounds of a uniform control are limits on its one number, so they must "
                    "be numbers too."
                )
        if self.beta is not None:
            check_beta(self.beta, may_vanish=True)
        if self.transfer is not None and self.lower is None:
            object.__setattr__(self, "lower", 0.0)
        self._check_costs_and_rate()

    def _check_costs_and_rate(self) -> None:
        for name in ("l1", "smoothness", "rate_cost"):
            if not (is_number(value := getattr(self, name)) and 0 <= value < math.inf):
                raise InputError(f"{name} is a finite number that is not negative, not {value!r}.")
        if self.smoothness and self.uniform:
            raise InputError("A uniform control has one number, and so takes no smoothness.")
        if self.rate is not None and not (is_number(self.rate) and self.rate >= 0):
            raise InputError(f"A rate is a number that is not negative, not {self.rate!r}.")
        if self.previous is not None and self.rate is None and not self.rate_cost:
            raise InputError(
                "previous is where a rate or a rate_cost counts from. Give one of them."
            )
        if self.uniform and self.previous is not None and not is_number(self.previous):
            raise InputError("The previous value of a uniform control is its number.")

    @property
    def kind(self) -> Kind:
        """Which of the `KINDS` it is.

        :meta private:
        """
        return next(kind for kind in KINDS if getattr(self, kind) is not None)


def check_beta(beta: Any, may_vanish: bool) -> None:
    """Refuse a β that is no value, or a number that is negative or, unless it may be, zero."""
    if callable(beta):
        return
    if not is_number(beta) or not 0 <= beta < math.inf or not (beta or may_vanish):
        raise InputError(
            f"beta must be a positive, finite number, not {beta!r}. Zero is allowed for a control "
            "between finite bounds."
        )
