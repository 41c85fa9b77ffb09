"""The two problems that wgocp solves, with their tracking terms and bounds."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Number
from typing import Any, ClassVar, Self, get_args

import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from wgocp.core.checks import positive_number
from wgocp.core.errors import InputError
from wgocp.meshes.domain import Domain
from wgocp.problem.data import Coefficient, Value
from wgocp.problem.pde import (
    Clamped,
    ConvectionDiffusion,
    Dirichlet,
    Equation,
    Neumann,
    SimplySupported,
)
from wgocp.problem.shapes import Everywhere, Shape, Tagged

_NO_OTHER_BETA = "Only a control problem whose beta is a number takes another."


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


@dataclass(frozen=True, eq=False)
class Bounds:
    """A lower and an upper bound. Each is a value, which may be infinite, or `None`."""

    lower: Value | None = None
    upper: Value | None = None


@dataclass(frozen=True, eq=False)
class ControlProblem:
    """Minimise the tracking terms plus ½ ∫ β u², where the control u drives the state y.

    Attributes:
        mesh: A DOLFINx mesh of triangles or tetrahedra, or a `Domain` if groups are named.
        beta: The factor β in the control's cost: a positive number, or a value varying in space.
        tracking: The tracking terms.
        bounds: Bounds on the state, which hold at the vertices of the mesh.
        control_bounds: Bounds on the control, which hold in every cell.
        equation: The state equation, by default −Δy = u.
        boundary: Boundary conditions. Wherever none is given, y = 0.
        extra_cost: Maps the state and the control to a convex, quadratic UFL functional, which is
            added to the cost.
    """

    mesh: Mesh | Domain
    _: KW_ONLY
    beta: Value
    tracking: Sequence[Tracking] = ()
    bounds: Bounds = field(default_factory=Bounds)
    control_bounds: Bounds = field(default_factory=Bounds)
    equation: Equation | ConvectionDiffusion = field(default_factory=Equation)
    boundary: Sequence[Dirichlet | Neumann] = ()
    extra_cost: Callable[[fem.Function, fem.Function], ufl.Form] | None = None

    has_control: ClassVar[bool] = True
    load: ClassVar[None] = None
    titles: ClassVar[tuple[str, str]] = ("State", "Control")

    def __post_init__(self) -> None:
        if isinstance(self.beta, Number) or not callable(self.beta):
            positive_number(self.beta, "beta")
        _expect(self.bounds, "bounds", Bounds)
        _expect(self.control_bounds, "control_bounds", Bounds)
        _expect(self.equation, "equation", Equation, ConvectionDiffusion)
        _expect_list(self, "tracking", Tracking)
        _expect_list(self, "boundary", Dirichlet, Neumann)
        names = self.tracking_names
        for name in names:
            if names.count(name) > 1 or name in ("control", "stabilizer", "extra"):
                raise InputError(f"The name {name!r} is taken by another term of the cost.")

    @property
    def tracking_names(self) -> list[str]:
        """The key of each tracking term in `Solution.costs`."""
        return [term.name or f"tracking {i}" for i, term in enumerate(self.tracking, start=1)]

    def with_beta(self, beta: float) -> Self:
        """Return the problem with another number for β."""
        if callable(self.beta):
            raise InputError(_NO_OTHER_BETA)
        return replace(self, beta=positive_number(beta, "beta"))


@dataclass(frozen=True, eq=False)
class BiharmonicProblem:
    """The plate Δ²y = load, between optional obstacles: minimise ½ ∫ (Δy)² − ∫ load y.

    Attributes:
        mesh: A DOLFINx mesh of triangles or tetrahedra, or a `Domain` if groups are named.
        load: A value, or a table of values by group of cells.
        bounds: Obstacles below and above, which hold at the vertices of the mesh.
        boundary: Conditions on the edges. Wherever none is given, the plate is simply supported.
    """

    mesh: Mesh | Domain
    _: KW_ONLY
    load: Coefficient
    bounds: Bounds = field(default_factory=Bounds)
    boundary: Sequence[SimplySupported | Clamped] = ()

    # A plate is the control problem −Δy = u with β = 1, and with a load in place of the tracking.
    has_control: ClassVar[bool] = False
    beta: ClassVar[float] = 1.0
    tracking: ClassVar[Sequence[Tracking]] = ()
    tracking_names: ClassVar[Sequence[str]] = ()
    control_bounds: ClassVar[Bounds] = Bounds()
    equation: ClassVar[Equation] = Equation()
    extra_cost: ClassVar[None] = None
    titles: ClassVar[tuple[str, str]] = ("Deflection", r"$-\Delta_w$ of the deflection")

    def __post_init__(self) -> None:
        _expect(self.bounds, "bounds", Bounds)
        _expect_list(self, "boundary", SimplySupported, Clamped)

    def with_beta(self, beta: float) -> Self:
        """Refuse: a plate has no β."""
        raise InputError(_NO_OTHER_BETA)


type Problem = ControlProblem | BiharmonicProblem


def _expect(value: Any, name: str, *kinds: type) -> None:
    if not isinstance(value, kinds):
        allowed = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"{name} takes {allowed}, not {type(value).__name__}.")


def _expect_list(problem: Problem, name: str, *kinds: type) -> None:
    """Check the items of an attribute and store them as a tuple. A lone item counts as a list."""
    given = getattr(problem, name)
    items = tuple(given) if isinstance(given, list | tuple) else (given,)
    for item in items:
        _expect(item, name, *kinds)
    object.__setattr__(problem, name, items)
