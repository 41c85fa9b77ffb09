"""The devices that steer the state: sources on regions, and fluxes and values on the boundary."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

from wgocp.core.errors import InputError
from wgocp.problem.data import Value
from wgocp.problem.pde import Part
from wgocp.problem.shapes import Disc, Everywhere, Polygon, Tagged

DEFAULT = "control"
"""The name of the source that acts everywhere, in a problem that names no controls."""

type Kind = Literal["region", "flux", "dirichlet"]

KINDS: tuple[Kind, ...] = ("region", "flux", "dirichlet")


@dataclass(frozen=True, eq=False, kw_only=True)
class Control:
    """A control u on a set, at the cost ½ ∫ β (u − target)² over that set.

    Give one of `region`, `flux` and `dirichlet`.

    Attributes:
        region: Where u is a source: a `Polygon`, a `Disc`, a group of cells, or "all".
        flux: A Neumann or Robin part of the boundary, where u is added to κ∇y·n and so heats.
        dirichlet: A part of the boundary, where y = u.
        name: Its key in `Solution.controls`. By default "control 1", "control 2" and so on.
        lower: A value that u stays above. For a uniform control, a limit on its number.
        upper: A value that u stays below, likewise.
        budget: The most that ∫ u may be.
        uniform: Whether u is one number times `profile`. If not, it is a field.
        profile: A value, by default 1.
        target: A value.
        beta: A value, by default the problem's. It may be zero between finite bounds.
    """

    region: Polygon | Disc | Tagged | Everywhere | str | None = None
    flux: Part | None = None
    dirichlet: Part | None = None
    name: str | None = None
    lower: Value | None = None
    upper: Value | None = None
    budget: float | None = None
    uniform: bool = False
    profile: Value | None = None
    target: Value = 0.0
    beta: Value | None = None

    def __post_init__(self) -> None:
        given = [kind for kind in KINDS if getattr(self, kind) is not None]
        if len(given) != 1:
            both = f", not {' and '.join(given)}" if given else ""
            raise InputError(f"A control takes one of region, flux and dirichlet{both}.")
        if not isinstance(self.region, Polygon | Disc | Tagged | Everywhere | str | None):
            raise InputError(
                'A control\'s region is a Polygon, a Disc, "all" or a group of cells, not a '
                f"{type(self.region).__name__}."
            )
        if self.name is not None and not (isinstance(self.name, str) and self.name.strip()):
            raise InputError(f"A control's name is a text that is not blank, not {self.name!r}.")
        if not isinstance(self.uniform, bool):
            raise InputError(f"uniform is True or False, not {self.uniform!r}.")
        if self.profile is not None and not self.uniform:
            raise InputError("Only a uniform control has a profile. Set uniform, or leave it out.")
        if self.budget is not None and not (_is_number(self.budget) and self.budget > -math.inf):
            raise InputError(f"A control's budget is a number, not {self.budget!r}.")
        for limit in (self.lower, self.upper):
            if self.uniform and limit is not None and not _is_number(limit):
                raise InputError(
                    "The bounds of a uniform control are limits on its one number, so they must "
                    "be numbers too."
                )
        if self.beta is not None:
            check_beta(self.beta, may_vanish=True)

    @property
    def kind(self) -> Kind:
        """Which of `region`, `flux` and `dirichlet` it has."""
        return next(kind for kind in KINDS if getattr(self, kind) is not None)


def check_beta(beta: Any, may_vanish: bool) -> None:
    """Refuse a β that is no value, or a number that is negative or, unless it may be, zero."""
    if callable(beta):
        return
    if not _is_number(beta) or not 0 <= beta < math.inf or not (beta or may_vanish):
        raise InputError(
            f"beta must be a positive, finite number, not {beta!r}. Zero is allowed for a control "
            "between finite bounds."
        )


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)
