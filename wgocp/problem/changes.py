"""New targets and bounds for a problem, which leave its matrices as they are."""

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
        problem: The problem with all of these.
    """

    def __init__(
        self,
        problem: Problem,
        targets: Mapping[str, Any] | None,
        bounds: Bounds | None,
        control_bounds: Bounds | Mapping[str, Bounds] | None,
    ) -> None:
        named = problem.named_controls
        if isinstance(control_bounds, Bounds) and problem.has_control and not named:
            control_bounds = {DEFAULT: control_bounds}
        controls = named or [DEFAULT] * problem.has_control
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
        if self.control_bounds and named:
            new["controls"] = [
                replace(each, **vars(self.control_bounds[name]))
                if name in self.control_bounds
                else each
                for name, each in named.items()
            ]
        elif self.control_bounds:
            new["control_bounds"] = self.control_bounds[DEFAULT]
        self.problem = replace(problem, **new)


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
