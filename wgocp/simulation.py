"""The state that given controls produce."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from wgocp.core.arrays import Array, dot, global_any, max_norm
from wgocp.core.checks import for_each_step, is_list
from wgocp.core.errors import InputError, warn
from wgocp.core.lifetime import collect_garbage
from wgocp.core.parallel import one_thread, require_same
from wgocp.dynamics.steady import SteadyDynamics
from wgocp.dynamics.stepped import SteppedDynamics
from wgocp.fem.limits.report import report
from wgocp.fem.model import Model
from wgocp.fem.spaces import assign
from wgocp.fem.time_model import TimeModel
from wgocp.form_driver import FormDriver
from wgocp.geometry.evaluate import evaluate_at_points
from wgocp.linalg.direct import require_mumps
from wgocp.methods.state_adjoint.method import StateAdjoint
from wgocp.methods.transient.memory import allowance
from wgocp.methods.transient.objective import costs_of
from wgocp.methods.transient.overshoot import overshoot_of
from wgocp.optimize.options import SolverOptions
from wgocp.problem.form_problem import FormProblem
from wgocp.problem.problems import ControlProblem
from wgocp.results.figures import state_at
from wgocp.results.form_solution import states_of
from wgocp.variational.findings import findings, overshoot
from wgocp.variational.sampling import values_at_points

_MEMORY_SHARE = 0.2  # A simulation in time takes this share of the memory of a solve's arrays.
_SLACK = 1e-7  # Of a control's size: above what a solve may leave in a bound or a budget.


@dataclass(frozen=True, eq=False)
class Simulation:
    """What `simulate` returns: the state of given controls, and what they cost.

    The numbers are the same on every rank.

    Attributes:
        state: The state y, in continuous Lagrange elements on the problem's mesh. For a problem in
            time, it is the last one.
        cost: The problem's cost for these controls and that state.
        costs: The terms of the cost, by the names that they have in `Solution.costs`.
        overshoot: How far the state passes a bound, at the nodes or between them.
        states: For a problem in time, the state at time zero and at the end of each step. Otherwise
            it is empty.
        constraints: The figures of `Solution.constraints`, with `None` for each sensitivity.
    """

    state: fem.Function
    cost: float
    costs: dict[str, float]
    overshoot: float
    states: tuple[fem.Function, ...] = ()
    constraints: dict[str, dict[str, Any]] = field(default_factory=dict)
    _of_forms: bool = field(default=False, repr=False)
    _end: float = field(default=0.0, repr=False)
    _stages: tuple[fem.Function, ...] = field(default=(), repr=False)  # Each step's first.

    def evaluate(self, points: npt.ArrayLike, time: float | None = None) -> npt.NDArray:
        """Evaluate the state at points. Collective, with the same points on every rank.

        Args:
            points: One row of coordinates for each point.
            time: For a problem in time, any instant of it. Without one, it is the end.

        Returns:
            The state at each point, on every rank.

        Raises:
            InputError: If a point lies outside the mesh, or the instant outside the time.
        """
        times = np.linspace(0, self._end, len(self.states))
        state = self.state if time is None else state_at(time, times, self.states, self._stages)
        return (values_at_points if self._of_forms else evaluate_at_points)(state, points)


def simulate(
    problem: ControlProblem | FormProblem, controls: Mapping[str, Any], *, degree: int | None = None
) -> Simulation:
    """Solve the state equation for given controls, by conforming finite elements. Collective.

    This shows what a control really does, for instance after its settings have been rounded.

    Args:
        problem: A `ControlProblem` or a `FormProblem`. Its constraints are not imposed. For a
            solution to an `accuracy`, pass `Solution.problem`, which has the final mesh.
        controls: A setting for each control by name, as in `Solution.controls`. That of a uniform
            control is a number. That of a field is any value, which is projected onto the space
            that `StateAdjoint` has for it or, for a Dirichlet control, interpolated. In time, a
            setting is a list with one entry for each step, or else is read in the middle of each.
            A `FormProblem` interpolates each setting into the space of its control.
        degree: The degree of the state. Without one, it is 2, or as much more as it takes to hold a
            setting that is a discontinuous function of a higher degree.

    Returns:
        A `Simulation`, with the state, the cost and how far the state passes its bounds.

    Raises:
        InputError: If a setting is missing or not valid, or the controls do not determine a state.
        ConvergenceError: If Newton's method finds no solution of a nonlinear equation.

    Warns:
        UserWarning: If a setting passes its own bounds or its budget.
        AccuracyWarning: If the mesh does not resolve the data, or the state is unstable.

    Example:
        Round the setting of the uniform control "wall"::

            wall = round(solution.controls["wall"], 1)
            rounded = simulate(problem, solution.controls | {"wall": wall})
    """
    if not isinstance(problem, ControlProblem | FormProblem):
        raise InputError(f"Only a ControlProblem has controls, not a {type(problem).__name__}.")
    names = list(problem.controls if isinstance(problem, FormProblem) else problem.acting_controls)
    if not isinstance(controls, Mapping) or set(controls) != set(names):
        given = list(controls) if isinstance(controls, Mapping) else f"a {type(controls).__name__}"
        raise InputError(f"Give a dictionary with a setting for each of {names}, not {given}.")
    require_mumps()
    if isinstance(problem, FormProblem):
        return _simulate_forms(problem, controls, degree)
    degree = _fitting(problem, controls) if degree is None else degree
    with one_thread():
        model = StateAdjoint(degree=degree).model(problem)
        comm = model.spaces.comm
        if isinstance(model, TimeModel):
            simulation, warnings, passed = _simulate_in_time(model, controls)
        else:
            u = _project(model, controls)
            simulation, warnings = _simulate(model, u)
            passed = _passed_limits(model, u)
    for message in warnings:
        warn(message)
    for message in passed:
        warn(message, UserWarning)
    del model
    collect_garbage(comm)
    return simulation


def _simulate_forms(
    problem: FormProblem, settings: Mapping[str, Any], degree: int | None
) -> Simulation:
    if degree is not None:
        raise InputError("A FormProblem takes no degree: the space of its state has one.")
    with one_thread():
        driver = FormDriver(problem, SolverOptions())
        model = driver.model
        frames = driver.simulate(settings)
        costs, constraints, _ = findings(model, frames, model.idle_entries(frames))
        states = states_of(model, frames)
        excess = overshoot(model, frames)
        warnings = model.warnings
    for message in warnings:
        warn(message)
    for key in model.box_keys():
        if miss := constraints.get(key, {}).get("miss"):
            warn(f"The settings pass the constraint {key!r} by {miss:.3g}.", UserWarning)
    comm = model.comm
    del driver, model
    collect_garbage(comm)
    return Simulation(
        state=states[-1],
        cost=sum(costs.values()),
        costs=costs,
        overshoot=excess,
        states=states if problem.time else (),
        constraints=constraints,
        _of_forms=True,
        _end=problem.time.end if problem.time else 0.0,
    )


def _project(model: Model, settings: Mapping[str, Any]) -> Array:
    u = model.controls.project(settings)
    numbers = [settings[name] for name in sorted(settings) if not callable(settings[name])]
    require_same(model.spaces.comm, "Each setting that is a number", *numbers)
    return u


def _fitting(problem: ControlProblem, settings: Mapping[str, Any]) -> int:
    """Return the least degree, from 2, at which the controls can hold discontinuous settings."""
    highest = 0
    for name, each in settings.items():
        values = each if is_list(each) else [each]
        functions = [value for value in values if isinstance(value, fem.Function)]
        elements = [f.ufl_element() for f in functions if f.ufl_element().discontinuous]
        degree = max((element.embedded_superdegree for element in elements), default=0)
        if degree > bool(problem.acting_controls[name].smoothness):  # Those are linear at least.
            highest = max(highest, degree)
    return 2 if highest == 0 else 3 if highest < 3 else 4


def _simulate(model: Model, u: Array) -> tuple[Simulation, list[str]]:
    """Return the simulation, and the warnings on it."""
    spaces = model.spaces
    dynamics = SteadyDynamics(model)
    y = dynamics.state_of(u)
    warnings = [] if model.nonlinearity is None else dynamics.instability()
    state = assign(fem.Function(spaces.V, name="state"), y)
    found = report(model, y[None], u[None], None)
    costs = found.added_to(model.costs(y, u, model.beta)[0])
    state = spaces.ghosted.to_user_mesh(state)
    excess = model.overshoot(y)
    simulation = Simulation(state, sum(costs.values()), costs, excess, constraints=found.figures)
    return simulation, [*model.diagnose(), *model.vet(y[None]), *warnings]


def _simulate_in_time(
    model: TimeModel, settings: Mapping[str, Any]
) -> tuple[Simulation, list[str], list[str]]:
    """Return the simulation, its warnings, and the `_passed_limits` of the first step with any."""
    spaces = model.spaces
    steps = model.time.steps
    rows = []
    passed = list[str]()
    factors = allowance(model, _MEMORY_SHARE).factors
    by_step = {
        name: for_each_step(each, f"The setting of {name!r}", steps)
        for name, each in settings.items()
    }
    for n in model.each_step():
        rows.append(_project(model, {name: each[n] for name, each in by_step.items()}))
        passed = passed or [f"In step {n + 1}: {each}" for each in _passed_limits(model, rows[-1])]
    u = np.array(rows)
    dynamics = SteppedDynamics(model, factors)
    trajectory = dynamics.state_of(u.ravel()).reshape(dynamics.shape)
    states = np.vstack([model.initial, trajectory[:, 1]])
    own = fem.Function(spaces.V, name="state")
    if global_any(spaces.comm, ~np.isfinite(states)):
        raise InputError("The state equation cannot be solved: its state grows without bound.")
    found = report(model, states[1:], u, None)
    costs = found.added_to(costs_of(model, trajectory, u, model.beta))
    excess = overshoot_of(model, states[1:])
    functions, stages = (
        tuple(spaces.ghosted.to_user_mesh(assign(own, y)) for y in rows)
        for rows in (states, trajectory[:, 0])
    )
    simulation = Simulation(
        state=functions[-1],
        cost=sum(costs.values()),
        costs=costs,
        overshoot=excess,
        states=functions,
        constraints=found.figures,
        _end=model.time.end,
        _stages=stages,
    )
    return simulation, [*model.diagnose(), *model.vet(states)], passed


def _passed_limits(model: Model, u: Array) -> list[str]:
    """Return a message for each control that passes its bounds or its budget."""
    controls = model.controls
    comm = model.spaces.comm
    messages = []
    excess = abs(u - np.clip(u, *controls.bounds)) * (controls.measures > 0)
    for name, part in zip(controls.labels, controls.parts, strict=True):
        if (worst := max_norm(comm, excess[part])) > _SLACK * max_norm(comm, u[part]):
            messages.append(f"The setting of {name} passes its bounds by {worst:.3g}.")
    for each in controls.budgeted:
        part = each.unknowns
        budget = each.control.budget or 0.0
        total = dot(comm, controls.integrals[part], u[part])
        if total - budget > _SLACK * dot(comm, controls.measures[part], abs(u[part])):
            messages.append(f"The setting of {each} totals {total:g}, over its budget {budget:g}.")
    return messages
