"""New targets, bounds and initial states for a problem, which leave its matrices as they are."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from wgocp.core.errors import InputError
from wgocp.problem.controls import DEFAULT
from wgocp.problem.problems import Bounds, Problem


class Changes:
    """The checked arguments of `Solver.update`.

    Attributes:
        targets: The new targets, by the names of their tracking terms.
        has_bounds: Whether the state has new bounds.
        control_bounds: The new bounds of controls, by their names.
        has_initial: Whether the initial state is new.
        is_only_initial: Whether nothing else is.
        problem: The problem with all of these.
    """

    def __init__(
        self,
        problem: Problem,
        targets: Mapping[str, Any] | None,
        bounds: Bounds | None,
        control_bounds: Bounds | Mapping[str, Bounds] | None,
        initial: Any = None,
    ) -> None:
        controls = problem.acting_controls if problem.has_control else {}
        if isinstance(control_bounds, Bounds) and controls and not problem.named_controls:
            control_bounds = {DEFAULT: control_bounds}
        self.targets = _by_name(targets, "targets", "tracking term", problem.tracking_names)
        self.control_bounds = _by_name(control_bounds, "control_bounds", "control", controls)
        for name, given in self.control_bounds.items():
            if not isinstance(given, Bounds):
                raise InputError(f"control_bounds takes Bounds for {name!r}, not {given!r}.")
        self.has_bounds = bounds is not None

        new: dict[str, Any] = {"bounds": bounds} if self.has_bounds else {}
        if self.targets:
            new["tracking"] = [
                replace(term, target=self.targets.get(name, term.target))
                for name, term in problem.named_tracking.items()
            ]
        if self.control_bounds:
            new |= _bounded_controls(problem, self.control_bounds)
        self.has_initial = initial is not None
        self.is_only_initial = self.has_initial and not new
        if initial is not None:
            if problem.time is None:
                raise InputError("A steady problem has no initial state. Give solve a start.")
            new["time"] = replace(problem.time, initial=initial)
        self.problem = replace(problem, **new)


def _bounded_controls(problem: Problem, bounds: Mapping[str, Bounds]) -> dict[str, Any]:
    """Return the argument of a problem that gives some of its controls new bounds."""
    if not problem.named_controls:
        return {"control_bounds": bounds[DEFAULT]}
    controls = [
        replace(each, lower=bounds[name].lower, upper=bounds[name].upper)
        if name in bounds
        else each
        for name, each in problem.named_controls.items()
    ]
    return {"controls": controls}


def _by_name(given: object, argument: str, kind: str, names: Iterable[str]) -> dict[str, Any]:
    if given is None:
        return {}
    known = f"The problem has {', '.join(map(repr, names)) or 'none'}."
    if not isinstance(given, Mapping):
        raise InputError(f"{argument} takes a dictionary, by the name of each {kind}. {known}")
    for name in given:
        if name not in names:
            raise InputError(f"No {kind} is called {name!r}. {known}")
    return dict(given)
