"""Tracking terms: where the state should be close to what, and how much that counts."""

from dataclasses import dataclass
from typing import get_args

import numpy.typing as npt

from wgocp.errors import InputError
from wgocp.problem.shapes import Everywhere, Shape, Tagged
from wgocp.problem.values import Value


@dataclass(frozen=True, eq=False)
class Tracking:
    """The term ½ ∫ weight (y − target)² over a set, or that sum over points.

    Attributes:
        where: A shape, "all" for the whole domain, or the name of a group.
        target: A value. For `Points`, also one number for each point.
        weight: A value that is nowhere negative. For `Points`, also one number for each point.
        name: The term's key in `Solution.costs`. By default "tracking 1", "tracking 2" and so on.
    """

    where: Shape | str
    target: Value | npt.ArrayLike
    weight: Value | npt.ArrayLike = 1.0
    name: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.where, (str, *get_args(Shape.__value__))):
            raise InputError(
                'A tracked set is a shape such as Points([[0.5, 0.5]]), "all" or the name of a '
                f"group, not a {type(self.where).__name__}."
            )

    @property
    def shape(self) -> Shape:
        """The tracked set, with "all" and names of groups spelt out."""
        if isinstance(self.where, str):
            return Everywhere() if self.where == "all" else Tagged(self.where)
        return self.where
