"""What `Solver` and `simulate` do with a `FormProblem`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem

from wgocp.core.arrays import Array
from wgocp.core.errors import ConvergenceError, InputError
from wgocp.optimize.nonconvex.program import NoState
from wgocp.optimize.options import SolverOptions
from wgocp.optimize.progress import Progress
from wgocp.problem.form_problem import FormProblem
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
            for step, value in enumerate(
                _by_step(settings[name], function, time.steps if time else None, label)
            ):
                middle = time.instant(step + 0.5) if time else 0.0
                set_value(function, model.at_time(value, middle, label), label)
                frames[model.timetable.steps == step, place] = function.x.array
        frames = model.with_conditions(frames)
        try:
            model.solve_cold(frames)
        except NoState as error:
            raise ConvergenceError(f"No convergence: {error}.") from None
        return frames


def _by_step(setting: Any, function: fem.Function, steps: int | None, name: str) -> list[Any]:
    """Return a setting for each step. A list is one by step, unless it is a single vector."""
    if steps is None:
        return [setting]
    is_list = isinstance(setting, list | tuple) or (
        isinstance(setting, np.ndarray) and setting.ndim
    )
    if not is_list or (not any(map(callable, setting)) and np.shape(setting) == function.ufl_shape):
        return [setting] * steps
    if len(setting) != steps:
        raise InputError(f"{name} lists {len(setting)} values, for {steps} steps.")
    return list(setting)
