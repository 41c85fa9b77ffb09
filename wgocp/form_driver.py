"""What `Solver` and `simulate` do with a `FormProblem`."""

from collections.abc import Mapping
from typing import Any

from dolfinx import fem

from wgocp.core.arrays import Array
from wgocp.core.checks import for_each_step, is_list
from wgocp.core.errors import ConvergenceError
from wgocp.optimize.nonconvex.program import NoState
from wgocp.optimize.options import SolverOptions
from wgocp.optimize.progress import Progress
from wgocp.problem.form_problem import FormProblem
from wgocp.problem.time import Time
from wgocp.results.form_solution import FormSolution, form_solution
from wgocp.variational.model import FormModel
from wgocp.variational.parts import set_value
from wgocp.variational.search import search


class FormDriver:
    """A `FormProblem` that is assembled. All is collective."""

    def __init__(self, problem: FormProblem, options: SolverOptions) -> None:
        self.model = FormModel(problem, options.prefix)
        self._options = options

    def solve(
        self, start: fem.Function | None, show: bool, started: float
    ) -> tuple[FormSolution, str | None]:
        """Return the last iterate, and why it is no solution if it is none."""
        model = self.model
        frames = model.first.copy()
        if start is not None:
            set_value(model.fields.state, start, "The start")
            frames[0, model.fields.places[0]] = model.fields.state.x.array
        progress = Progress(show, model.comm)
        found = search(model, frames, self._options, progress)
        return form_solution(found, progress, started), found.minimum.verdict.failure

    def simulate(self, settings: Mapping[str, Any]) -> Array:
        """Return the frames of some controls, with their state."""
        model = self.model
        fields = model.fields
        time = model.problem.time
        frames = model.first.copy()
        for name, (function, place, _) in zip(model.problem.controls, fields.controls, strict=True):
            label = f"The setting of {name!r}"
            values = _by_step(settings[name], function.ufl_shape, time, label)
            for step, value in enumerate(values):
                middle = time.instant(step + 0.5) if time else 0.0
                set_value(function, model.at_time(value, middle, label), label)
                frames[model.timetable.steps == step, place] = function.x.array
        frames = model.with_conditions(frames)
        try:
            model.solve_cold(frames)
        except NoState as error:
            raise ConvergenceError(f"No convergence: {error}.") from None
        return frames


def _by_step(setting: Any, shape: tuple[int, ...], time: Time | None, name: str) -> list[Any]:
    """Return a setting for each step. A list is one by step, unless it has the control's shape."""
    if time is None:
        return [setting]
    if _has_shape(setting, shape):
        return [setting] * time.steps
    return for_each_step(setting, name, time.steps)


def _has_shape(setting: Any, shape: tuple[int, ...]) -> bool:
    """Tell whether a setting is plain numbers of a shape. Its rows may differ in length."""
    if not shape:
        return not (is_list(setting) or callable(setting))
    has_length = is_list(setting) and len(setting) == shape[0]
    return has_length and all(_has_shape(each, shape[1:]) for each in setting)
