"""A model whose data can be moved through time."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from wgocp.core.arrays import Array, global_any, global_mean
from wgocp.core.errors import InputError
from wgocp.core.quadrature import INSIDE
from wgocp.fem.boundary import Boundary
from wgocp.fem.controls.uniform import NOWHERE
from wgocp.fem.costs.readings import LogTerm
from wgocp.fem.costs.tracking import Tracked, read_tracking
from wgocp.fem.data.coefficients import integrand
from wgocp.fem.limits.limit import Now
from wgocp.fem.linearity import holds_time
from wgocp.fem.model import Model
from wgocp.fem.state_equation import source_load
from wgocp.fem.storage import CAPACITY, Storage
from wgocp.fem.time_rules import TimeRules
from wgocp.geometry.evaluate import evaluate
from wgocp.problem.problems import ControlProblem, Problem
from wgocp.problem.saved_run import last_states
from wgocp.problem.time import MAX_STEPS, depends_on_time, naming_time

_OF_EQUATION = ("operator", "source", "boundary")  # The kinds of data that `_read_equation` takes.


class Loads(NamedTuple):
    """The right side of the equation, and the Dirichlet values, at the owned nodes."""

    load: Array
    values: Array


class TimeModel(Model):
    """The data of a problem in time. Each kind has the values of the time it was last moved to.

    At first that is zero, and the controls are those of the first step. A move reads only what
    depends on the time. All methods are collective.

    Attributes:
        time: The steps.
        readings: The log of each term that has one, by name.
        rules: How the data are read within the steps.
        storage: The capacity, and the enthalpy that is its integral.
        varies: The kinds of data that depend on the time. The equation has "operator", "capacity",
            "source" and "boundary", and among the last, "transfer". The state has "bounds". Any
            datum of the "controls" counts, and among those "profile" changes their load matrix,
            and "hessian" their Hessian.
    """

    problem: ControlProblem

    def __init__(self, problem: Problem, degree: int, control_degree: int) -> None:
        assert isinstance(problem, ControlProblem) and problem.time is not None
        self.time = problem.time
        if (steps := self.time.steps) > MAX_STEPS:
            raise InputError(f"There are {steps:,} steps, and the limit is {MAX_STEPS:,}.")
        self.readings: dict[str, LogTerm] = {}
        super().__init__(problem, degree, control_degree)
        spaces = self.spaces
        equation = problem.equation
        controls = problem.controls
        profiles = [control.profile for control in controls]
        kinds = {
            "capacity": equation.capacity,
            "transfer": [getattr(condition, "transfer", None) for condition in problem.boundary],
            "boundary": problem.boundary,
            "source": equation.source,
            "bounds": problem.bounds,
            "controls": [problem.beta, problem.control_bounds, controls],
            "profile": profiles,
            "hessian": [profiles, problem.beta, [control.beta for control in controls]],
        }
        self.varies = {kind for kind, data in kinds.items() if depends_on_time(data)}
        if holds_time(spaces, self.split.linear):
            self.varies.add("operator")
        if self.split.capacity is not None and "capacity" in self.varies:
            raise InputError(f"{CAPACITY} may depend on the state or on the time, but not on both.")
        self._read_capacity()
        self.rules = TimeRules(self, problem, self.time)
        self._controls_step: tuple[int, int] | None = None
        self.move_controls(0)
        self._require_some_effect()

    def restart(self, problem: Problem) -> None:
        """Take a problem that differs in its initial state alone, or nothing if that is refused."""
        assert isinstance(problem, ControlProblem) and problem.time is not None
        self.initial = self._read_initial(problem)
        self.problem = problem
        self.time = problem.time
        vars(self).pop("level", None)

    @cached_property
    def initial(self) -> Array:
        """The state at time zero, at the owned nodes."""
        return self._read_initial(self.problem)

    @property
    def origin(self) -> Array:
        """The initial state."""
        return self.initial

    @cached_property
    def level(self) -> float:
        """The mean of the initial state."""
        return global_mean(self.spaces.comm, self.initial)

    @property
    def has_varying_matrices(self) -> bool:
        """Whether the matrix of the state equation differs from one time to another."""
        varies = not self.varies.isdisjoint({"operator", "capacity", "transfer"})
        return varies or self.nonlinearity is not None

    def move_equation(self, t: float) -> None:
        """Move the state equation. A nonlinear one has to be linearised after that."""
        with self._at(t):
            if "capacity" in self.varies:
                self._read_capacity()
            if "boundary" in self.varies:
                self._read_boundary()
            if not self.varies.isdisjoint(_OF_EQUATION):
                self._read_equation("operator" in self.varies, "source" in self.varies)

    def move_laws(self, t: float) -> None:
        """Move as much as the `nonlinearity` depends on."""
        self.spaces.set_time(t)
        has_ambient = self.boundary.has_sampled_laws or self.controls.has_transfer
        has_moving_wall = "boundary" in self.varies and has_ambient
        if has_moving_wall or self.has_moving_upwind:
            self.move_equation(t)

    @property
    def has_moving_upwind(self) -> bool:
        """Whether the test functions depend on the time."""
        return self.spaces.upwind is not None and "operator" in self.varies

    def move_bounds(self, t: float) -> None:
        """Move the bounds on the state, and the boundary values that they have to admit."""
        with self._at(t):
            if "boundary" in self.varies:
                self._read_boundary()
            if not self.varies.isdisjoint({"bounds", "boundary"}):
                self._read_bounds()

    def loads_at(self, t: float) -> Loads:
        """Read the data that are integrated in time, and leave the equation as it is."""
        spaces = self.spaces
        problem = self.problem
        load = np.zeros(spaces.owned)
        boundary = self.boundary
        with spaces.at_time(t), naming_time(t):
            if "source" in self.varies:
                source = integrand(spaces, self.split.linear.source, "The source")
                load += source_load(spaces, source)
            if "boundary" in self.varies:
                boundary = Boundary(spaces, problem.boundary, problem.named_controls, self.laws)
                if self.rules.integrates_fluxes:
                    load += boundary.load()
        return Loads(load, boundary.values[: spaces.owned])

    def move_term(self, name: str, t: float) -> None:
        """Move the target and the weight of a tracking term."""
        term = self.problem.named_tracking[name]
        if name in self.readings:
            return
        with self._at(t):
            if depends_on_time(term.weight):
                self.tracked[name] = read_tracking(self.spaces, term, name, self._y)
                vars(self).pop("_tracking_hessians", None)
            elif depends_on_time(term.target):
                tracked = self.tracked[name]
                self.tracked[name] = tracked.with_target(self.spaces, term.target, name, self._y)

    def move_controls(self, n: int, parts: int = 1) -> None:
        """Move the data of the controls to a step, which counts equal parts of the model's own."""
        self._step = n // parts
        middle = self.time.instant(self._step + 0.5)
        self.spaces.set_time(middle)
        if "controls" not in self.varies or self._controls_step == (n, parts):
            return
        rule = self.rules.profiles.rule(*divmod(n, parts), parts)
        times = [self.time.instant((n + share) / parts) for share in rule.shares]
        self.spaces.step_rule = [] if rule.is_constant else [*zip(times, rule.weights, strict=True)]
        self._controls_step = None
        with naming_time(middle):
            super()._read_controls()
        self._controls_step = n, parts
        vars(self).pop("control_bounds", None)

    def each_step(self) -> Iterator[int]:
        """Move the controls to each step in turn, and yield its number."""
        for n in range(self.time.steps):
            self.move_controls(n)
            yield n

    def each_load(self) -> Iterator[None]:
        """Move the equation to each time at which its loads are read, unless they are constant."""
        varies = not self.varies.isdisjoint(_OF_EQUATION)
        for n in range(self.time.steps if varies or self.nonlinearity is not None else 1):
            for share in self.rules.loads.rule(n).shares:
                self.move_equation(self.time.instant(n + share))
                yield

    @property
    def now(self) -> Now:
        """The step that the controls were last moved to, with its data."""
        return Now(self._step, self.controls, self.boundary)

    def each_end(self) -> Iterator[int]:
        """Move the controls to each step and the bounds to its end, and yield its number."""
        for n in self.each_step():
            self.move_bounds(self.time.instant(n + 1))
            yield n

    def just_before(self, steps: float) -> float:
        """Return the time after some steps, so early that a datum which jumps then has not yet."""
        return self.time.instant(steps) - INSIDE * self.time.end

    def move_to_step(self, n: int, y: Array, u: Array) -> None:
        """Move the controls to a step, and all other data to its end, and linearise at (y, u)."""
        self.move_controls(n)
        self.move_bounds(self.time.instant(n + 1))
        for name in self.tracked:
            self.move_term(name, self.just_before(n + 1))
        self.move_equation(self.just_before(n + 1))
        if self.nonlinearity is not None:
            self.linearize(y, u)

    def diagnose(self) -> list[str]:
        """Return the warnings on the mesh, and those on the steps."""
        return [*super().diagnose(), *self.rules.warnings]

    @cached_property
    def instants(self) -> dict[str, npt.NDArray]:
        """For each term that has `at`, how often it counts at time zero and after each step."""
        terms = self.problem.squared_tracking.items()
        ends = {name: self.time.ends_of(t.instants) for name, t in terms if t.instants is not None}
        return {name: np.bincount(n, minlength=self.time.steps + 1) for name, n in ends.items()}

    def _read_initial(self, problem: ControlProblem) -> Array:
        assert problem.time is not None
        spaces = self.spaces
        name = "The initial state"
        spaces.set_time(0.0)
        initial = spaces.read_once(last_states(problem.time.initial), name)
        return evaluate(initial, spaces.mesh, spaces.nodes.select(slice(spaces.owned)), name)

    def _read_term(self, name: str) -> Tracked:
        log = self.problem.named_tracking[name].log
        if log is None:
            return super()._read_term(name)
        self.readings[name] = LogTerm(self.spaces, log, self.time, name, self._y)
        return self.readings[name].overall()

    def _read_controls(self) -> None:
        """Read them for the first step. At time zero their data need not be valid."""
        self.spaces.set_time(self.time.step / 2)
        super()._read_controls()
        self.spaces.set_time(0.0)

    def _uniqueness(self) -> list[str]:
        return []  # The initial state determines it.

    @contextmanager
    def _at(self, t: float) -> Iterator[None]:
        self.spaces.set_time(t)
        with naming_time(t):
            yield

    def _read_capacity(self) -> None:
        split = self.split
        datum = split.linear.capacity
        self.storage = Storage(self.spaces, datum, split.capacity, self.laws, self.level)

    def _require_some_effect(self) -> None:
        """Refuse a profile that vanishes in every step."""
        comm = self.spaces.comm
        idle = set(self.controls.labels)
        for _ in self.each_step():
            idle -= {str(a) for a in self.controls.actuators if global_any(comm, a.measures)}
            if not idle:
                return
        raise InputError(f"At all times, the profile of {min(idle)} is zero {NOWHERE}.")
