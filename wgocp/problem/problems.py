"""The control problem and the plate, with their tracking terms and bounds."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from wgocp.core.checks import one_of
from wgocp.core.errors import InputError
from wgocp.meshes.domain import Domain
from wgocp.problem.constraints import BOUNDS, Constraint, key_of
from wgocp.problem.controls import DEFAULT, Control, check_beta
from wgocp.problem.data import Coefficient, Value
from wgocp.problem.logs import Log, checked_columns, log_of_columns, log_of_rows
from wgocp.problem.pde import (
    Clamped,
    ConvectionDiffusion,
    Dirichlet,
    Equation,
    Neumann,
    Robin,
    SimplySupported,
)
from wgocp.problem.shapes import SHAPES, Points, Shape, as_shape
from wgocp.problem.tabulated import tables_in_ufl
from wgocp.problem.time import Time, listed_instants

_NO_OTHER_BETA = "Only a control problem whose beta is a number takes another."


@dataclass(frozen=True, eq=False)
class Tracking:
    """The term ½ ∫ weight (y − target)² of the cost, over a set of any dimension.

    Over `Points`, the integral is a sum. Curves and regions need not follow the mesh: they are cut
    at the cells and integrated piece by piece, along the true curve. Regions are clipped to the
    mesh. Points and curves must lie in it, within 10⁻¹² of a cell's size plus the rounding of the
    coordinates.

    Attributes:
        where: The tracked set. It is a shape (`Points`, `Polyline`, `Circle`, `ParametricCurve`,
            `Polygon`, `Disc` or `Tagged`), the name of a group, or "all" for the whole domain.
        target: The value that the state should take there. For `Points`, it may also be a list with
            one number for each point.
        weight: A value that is nowhere negative. For `Points`, it may be such a list too.
        name: The term's key in `Solution.costs`. Terms without one are called "tracking 1",
            "tracking 2" and so on, by their places in the list. The names "control", "stabilizer"
            and "extra" are taken.
        at: For a problem in time, the instants at which the term counts, instead of being
            integrated over the whole time. Each must be zero or the end of a step.
        norm: With "max" instead of "l2", the term is the greatest weight × abs(y − target) on its
            set. In time, that is taken at the end of each step.
        of: In a `FormProblem`, the UFL expression that is tracked in place of y, such as a
            component. If it is a vector, the target and the weight may be vectors too.
        readings: In place of a target, the log of some labelled `Points`. It is a logger's file, or
            a dictionary with the column "time" and one for each label, where NaN is a gap. Each
            reading then costs ½ weight (y − reading)², at its own time. So does each of some
            `Points` that have `times`.
    """

    where: Shape | str
    target: Value | npt.ArrayLike | None = None
    weight: Value | npt.ArrayLike = 1.0
    name: str | None = None
    at: npt.ArrayLike | None = None
    norm: str = "l2"
    of: Expr | None = None
    readings: str | os.PathLike | Mapping[str, npt.ArrayLike] | None = None

    def __post_init__(self) -> None:
        listed_instants(self.at)
        one_of(self.norm, "The norm of a tracking term", ("l2", "max"))
        if not isinstance(self.where, (str, *SHAPES)):
            raise InputError(
                'A tracked set is a shape such as Points([[0.5, 0.5]]), "all" or the name of a '
                f"group, not a {type(self.where).__name__}."
            )
        if (self.target is None) == (self.readings is None):
            raise InputError("A tracking term takes a target or readings: one of the two.")
        if self.readings is not None:
            object.__setattr__(self, "readings", checked_columns(self.where, self.readings))
        if self.log is not None and (self.at is not None or self.norm != "l2"):
            raise InputError('Each reading counts at its own time, so a log takes no at or "max".')

    @cached_property
    def log(self) -> Log | None:
        """Its readings, if it has any.

        :meta private:
        """
        if not isinstance(self.where, Points):
            return None
        if isinstance(self.readings, dict):
            return log_of_columns(self.where, self.readings, self.weight)
        timed = self.where.times is not None
        return log_of_rows(self.where, self.target, self.weight) if timed else None

    @property
    def shape(self) -> Shape:
        """The tracked set, with "all" and names of groups spelt out.

        :meta private:
        """
        return as_shape(self.where) if self.log is None else self.log.sensors

    @property
    def instants(self) -> npt.NDArray | None:
        """The instants of `at` as an array, if there are any.

        :meta private:
        """
        return listed_instants(self.at)


@dataclass(frozen=True, eq=False)
class Bounds:
    """Pointwise bounds, lower ≤ y ≤ upper, on a state or a control.

    The two may be equal, and either may be infinite in places, so that it holds on a part of the
    domain only. A bound on the state may also be a dictionary of values by group of cells. It does
    not hold in the groups that are left out.

    Attributes:
        lower: A value, or `None` for no lower bound.
        upper: A value, or `None` for no upper bound.
        everywhere: Whether bounds on the state hold between the nodes and within the time steps
            too, to 10⁻⁴ of the state's range. That takes further solves.
    """

    lower: Coefficient | None = None
    upper: Coefficient | None = None
    everywhere: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.everywhere, bool):
            raise InputError(f"everywhere is True or False, not {self.everywhere!r}.")


def _default_control(bounds: Bounds) -> dict[str, Control]:
    return {DEFAULT: Control(region="all", lower=bounds.lower, upper=bounds.upper)}


@dataclass(frozen=True, eq=False)
class ControlProblem:
    """Find the control u and its state y that minimise the tracking terms plus ½ ∫ β u².

    The state solves the `equation` with its `boundary` conditions, and stays within the `bounds`.
    By default that equation is −Δy = u with y = 0 on the boundary, and u is a source that acts
    everywhere. A problem only describes all this. `solve` and `Solver` read its data.

    Wherever a list is asked for, a lone item will do.

    Attributes:
        mesh: A DOLFINx mesh of straight triangles or tetrahedra in double precision, the `MeshData`
            of `dolfinx.io.gmsh`, or a `Domain`. Only the last two have groups. Ghost cells are
            added if they are missing.
        beta: The factor β in the cost of the control. It is a positive number, or a value that
            varies in space, of which each cell takes the mean. It may be zero for a control between
            finite bounds, and may be left out if each of the `controls` has its own.
        tracking: The `Tracking` terms of the cost.
        bounds: The `Bounds` on the state. They hold at every node of its space, except that weak
            Galerkin of degree 2 and interior penalty impose them at the vertices alone.
        controls: A `Control` for each source, flux or Dirichlet value that steers the state. With
            none, there is one source on the whole domain, which is called "control".
        control_bounds: The `Bounds` on that default source, which hold in every cell. Listed
            controls have their own instead.
        equation: The state equation, as a `ConvectionDiffusion` or an `Equation`.
        boundary: `Dirichlet`, `Neumann` and `Robin` conditions. One on "all" holds wherever no
            other does, and of two others that overlap the later one holds. Wherever none is given,
            y = 0.
        extra_cost: A function of the state and the control that returns a convex, quadratic UFL
            functional. That is added to the cost, as the term "extra". If `controls` are listed,
            its second argument is a dictionary of them by name.
        time: A `Time` with the steps and the initial state, unless the problem is steady. The
            equation then gains the term capacity ∂y/∂t, and the cost is integrated over time.
        constraints: Any further limits, each as a `Constraint`.

    Raises:
        InputError: If an argument is of the wrong kind, or two terms or controls share a name.
            Whatever depends on the mesh is checked when the problem is assembled.

    Example:
        Pull the state toward 1, under a cap of 0.5::

            problem = ControlProblem(
                rectangle([[0, 0], [1, 1]], [32, 32]),
                beta=1e-3,
                tracking=Tracking("all", target=1),
                bounds=Bounds(upper=0.5),
            )
    """

    mesh: Mesh | Domain
    _: KW_ONLY
    beta: Value | None = None
    tracking: Sequence[Tracking] = ()
    bounds: Bounds = field(default_factory=Bounds)
    controls: Sequence[Control] = ()
    control_bounds: Bounds = field(default_factory=Bounds)
    equation: Equation | ConvectionDiffusion = field(default_factory=Equation)
    boundary: Sequence[Dirichlet | Neumann | Robin] = ()
    extra_cost: Callable[[fem.Function, Any], ufl.Form] | None = None
    time: Time | None = None
    constraints: Sequence[Constraint] = ()

    has_control: ClassVar[bool] = True
    load: ClassVar[None] = None
    titles: ClassVar[tuple[str, str]] = ("State", "Control")

    def __post_init__(self) -> None:
        expect(self.bounds, "bounds", Bounds)
        expect(self.control_bounds, "control_bounds", Bounds)
        expect(self.equation, "equation", Equation, ConvectionDiffusion)
        expect_list(self, "tracking", Tracking)
        expect_list(self, "boundary", Dirichlet, Neumann, Robin)
        expect_list(self, "controls", Control)
        expect_list(self, "constraints", Constraint)
        for name in ("equation", "boundary"):
            object.__setattr__(self, name, tables_in_ufl(getattr(self, name), self.mesh))
        _refuse_ufl(self.tracking, self.constraints)
        self._check_controls()
        self._check_constraints()
        self._check_time()
        soft = [name for name, each in self.named_constraints.items() if each.penalty is not None]
        names = [*self.tracking_names, *soft]
        for name in names:
            if names.count(name) > 1 or name in ("control", "stabilizer", "extra"):
                raise InputError(f"The name {name!r} is taken by another term of the cost.")

    @property
    def tracking_names(self) -> list[str]:
        """The key of each tracking term in `Solution.costs`.

        :meta private:
        """
        return names_of(self.tracking, "tracking")

    @property
    def named_tracking(self) -> Mapping[str, Tracking]:
        """The `tracking` terms, by those keys.

        :meta private:
        """
        return by_name(self.tracking, "tracking")

    @property
    def squared_tracking(self) -> Mapping[str, Tracking]:
        """Those that are not in the maximum norm.

        :meta private:
        """
        return {name: term for name, term in self.named_tracking.items() if term.norm != "max"}

    @property
    def named_constraints(self) -> Mapping[str, Constraint]:
        """The `constraints`, by their keys in `Solution.constraints`.

        :meta private:
        """
        return by_name(self.constraints, "constraint")

    @property
    def named_controls(self) -> Mapping[str, Control]:
        """The `controls`, by their keys in `Solution.controls`.

        :meta private:
        """
        return by_name(self.controls, "control")

    @property
    def acting_controls(self) -> Mapping[str, Control]:
        """Those controls or, if none is listed, the default one.

        :meta private:
        """
        return self.named_controls or _default_control(self.control_bounds)

    def with_beta(self, beta: float) -> Self:
        """Return the problem with another number for β.

        :meta private:
        """
        if callable(self.beta):
            raise InputError(_NO_OTHER_BETA)
        if callable(beta):
            raise InputError(f"beta must be a number here, not {beta!r}.")
        if self.controls and all(control.beta is not None for control in self.controls):
            raise InputError("Each control has a beta of its own, so another would change nothing.")
        return replace(self, beta=beta)

    def _check_time(self) -> None:
        limits: list[Constraint | Tracking] = [
            *self.constraints,
            *(term for term in self.tracking if term.norm == "max"),
        ]
        instants = [term.instants for term in self.tracking if term.instants is not None]
        of_limits = [each for limit in limits if (each := listed_instants(limit.at)) is not None]
        if self.time is None:
            if instants:
                raise InputError("A term is tracked at some instants, but the problem has no time.")
            if any(term.log is not None for term in self.tracking):
                raise InputError("A term has readings at times, but the problem has no time.")
            if of_limits:
                raise InputError(
                    "A constraint holds at some instants, but the problem has no time."
                )
            if any(each.rate is not None or each.rate_cost for each in self.controls):
                raise InputError(
                    "A control has a rate or a rate_cost, but the problem has no time."
                )
            return
        expect(self.time, "time", Time)
        for each in instants:
            self.time.ends_of(each)
        if not all(self.time.ends_of(each).all() for each in of_limits):
            raise InputError(
                "No control changes the state at time zero, so neither a constraint nor a term in "
                "the maximum norm can count then."
            )

    def _check_constraints(self) -> None:
        controls = list(self.acting_controls)
        taken = [key_of(kind, name) for kind in ("bounds", "budget", "rate") for name in controls]
        taken += [BOUNDS, *(self.named_tracking.keys() - self.squared_tracking.keys())]
        names = names_of(self.constraints, "constraint")
        for name, each in zip(names, self.constraints, strict=True):
            if names.count(name) > 1 or name in taken:
                raise InputError(f"The name {name!r} is taken by another constraint.")
            for key in each.of if isinstance(each.of, Mapping) else []:
                if key not in controls:
                    raise InputError(
                        f"The constraint {name!r} has a factor for {key!r}, and no control has "
                        f"that name. The problem has {', '.join(map(repr, controls))}."
                    )

    def _check_controls(self) -> None:
        names = names_of(self.controls, "control")
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"Two controls have the name {twice[0]!r}.")
        limits = (self.control_bounds.lower, self.control_bounds.upper)
        if self.controls and any(limit is not None for limit in limits):
            raise InputError(
                "control_bounds are for the source that acts everywhere when no control is "
                "listed. Give each control its own lower and upper."
            )
        if self.beta is not None or not self.controls:
            is_bounded = all(each is not None for each in limits)
            check_beta(self.beta, may_vanish=bool(self.controls) or is_bounded)
            return
        for name, control in self.named_controls.items():
            if control.beta is None:
                raise InputError(f"The control {name!r} needs a beta: its own, or the problem's.")


@dataclass(frozen=True, eq=False)
class BiharmonicProblem:
    """The deflection y of a plate, Δ²y = load, perhaps between obstacles.

    It minimises ½ ∫ (Δy)² − ∫ load y within the `bounds`. `WeakGalerkin` and `InteriorPenalty`
    solve it. In the `Solution`, `state` is the deflection, `control` is −Δy, and `multiplier` is
    the force of the obstacles.

    Attributes:
        mesh: A mesh, as for a `ControlProblem`.
        load: A value, or a dictionary of values by group of cells.
        bounds: The obstacles below and above, as `Bounds`. They hold at the vertices of the mesh,
            and above degree 2 at every node.
        boundary: `SimplySupported` and `Clamped` edges. Wherever no condition is given, the plate
            is simply supported.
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
    named_tracking: ClassVar[Mapping[str, Tracking]] = {}
    squared_tracking: ClassVar[Mapping[str, Tracking]] = {}
    named_constraints: ClassVar[Mapping[str, Constraint]] = {}
    named_controls: ClassVar[Mapping[str, Control]] = {}
    control_bounds: ClassVar[Bounds] = Bounds()
    acting_controls: ClassVar[Mapping[str, Control]] = _default_control(control_bounds)
    equation: ClassVar[Equation] = Equation()
    extra_cost: ClassVar[None] = None
    time: ClassVar[None] = None
    titles: ClassVar[tuple[str, str]] = ("Deflection", r"$-\Delta_w$ of the deflection")

    def __post_init__(self) -> None:
        expect(self.bounds, "bounds", Bounds)
        expect_list(self, "boundary", SimplySupported, Clamped)

    def with_beta(self, beta: float) -> Self:
        """Raise `InputError`, since a plate has no β.

        :meta private:
        """
        raise InputError(_NO_OTHER_BETA)


type Problem = ControlProblem | BiharmonicProblem


def _refuse_ufl(tracking: Sequence[Tracking], constraints: Sequence[Constraint]) -> None:
    if any(term.of is not None for term in tracking):
        raise InputError("Only a FormProblem tracks anything but the state. Leave out of=.")
    for each in constraints:
        if isinstance(each.of, Expr | ufl.Form):
            raise InputError(
                "A constraint is of a dictionary of factors by control, or of a function such "
                f"as lambda y, u: y, not of a {type(each.of).__name__}. "
                "Only a FormProblem takes UFL."
            )


def names_of(items: Sequence[Control | Constraint | Tracking], kind: str) -> list[str]:
    """Return the name of each item, or else its kind and its number."""
    return [each.name or f"{kind} {i}" for i, each in enumerate(items, start=1)]


def by_name[T: (Control, Constraint, Tracking)](items: Sequence[T], kind: str) -> dict[str, T]:
    """Return the items under those names."""
    return dict(zip(names_of(items, kind), items, strict=True))


def expect(value: Any, name: str, *kinds: type) -> None:
    """Raise `InputError` unless a value is of one of some kinds."""
    if not isinstance(value, kinds):
        allowed = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"{name} takes {allowed}, not {type(value).__name__}.")


def expect_list(problem: Any, name: str, *kinds: type) -> None:
    """Check the items of an attribute and store them as a tuple. A lone item counts as a list."""
    given = getattr(problem, name)
    items = tuple(given) if isinstance(given, list | tuple) else (given,)
    for item in items:
        expect(item, name, *kinds)
    object.__setattr__(problem, name, items)
