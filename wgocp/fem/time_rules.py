"""How each datum of a problem in time is read within the steps. All is collective.

Loads, profiles, targets and weights are integrated. The coefficients of the equation are read at
the two stages, and the other data of a control in the middle of a step.
"""

from collections.abc import Iterator

import numpy as np

from wgocp.core.arrays import Array
from wgocp.core.quadrature import StepRules, step_rules, worst_sampling
from wgocp.core.sdirk import STAGE_SHARES, STAGE_WEIGHTS
from wgocp.fem.boundary import boundary_data
from wgocp.fem.data.signals import DataSignals, Datum
from wgocp.fem.model import Model
from wgocp.fem.patches import boundary_patch
from wgocp.geometry.samples import Samples
from wgocp.problem.pde import Equation
from wgocp.problem.problems import ControlProblem
from wgocp.problem.symbols import State, symbols_in
from wgocp.problem.time import Time, depends_on_time

_MOST_MISSED = 0.05  # Of how a datum varies, the part that its samples may miss without a warning.


class TimeRules:
    """The rules of a model's data.

    Attributes:
        loads: For the source and the boundary data.
        profiles: For the profiles of the controls.
        tracking: For the target and the weight of each term, by its name.
        integrates_fluxes: Whether the boundary fluxes count among the loads. Beside a transfer that
            varies, they have to be read when that is.
        warnings: On data that vary faster than these rules follow.
    """

    def __init__(self, model: Model, problem: ControlProblem, time: Time) -> None:
        self._model = model
        self._problem = problem
        self._time = time
        self.warnings: list[str] = []
        spaces = model.spaces
        cells = spaces.cells[: spaces.owned_cells]
        centres = np.full((len(cells), spaces.dim + 1), 1 / (spaces.dim + 1))
        self._cells = spaces.samples(cells, centres)

        values, fluxes = self._boundary_data()
        factors = [each for each in fluxes if "transfer" in each.name or _holds_state(each)]
        self.integrates_fluxes = not depends_on_time([each.value for each in factors])
        source = Datum("The source", model.split.linear.source, self._cells)
        loads = [source, *values]
        coefficients = list(self._coefficients())
        (loads if self.integrates_fluxes else coefficients).extend(fluxes)
        self.loads = self._rules(loads)
        self.profiles = self._rules(list(self._control_data("profile")))
        self.tracking = {
            name: self._rules(self._tracked(name)) for name in problem.squared_tracking
        }

        self._check(coefficients, STAGE_SHARES, STAGE_WEIGHTS)
        of_controls = [*self._control_data("target", "beta", "lower", "upper")]
        self._check(of_controls, np.array([0.5]), np.array([1.0]))

    def _rules(self, data: list[Datum]) -> StepRules:
        signals = DataSignals(self._model.spaces, data)
        if not signals.names:
            return StepRules({})
        rules = step_rules(signals, self._time.end, self._time.steps)
        if rules.unresolved is not None:
            self._warn(signals, *rules.unresolved)
        return rules

    def _check(self, data: list[Datum], shares: Array, weights: Array) -> None:
        """Warn if some data vary faster than their samples in each step show."""
        signals = DataSignals(self._model.spaces, data)
        if signals.names:
            time = self._time
            missed, step, signal = worst_sampling(signals, time.end, time.steps, shares, weights)
            if missed > _MOST_MISSED:
                self._warn(signals, step, signal)

    def _warn(self, signals: DataSignals, step: int, signal: int) -> None:
        start, end = map(self._time.instant, (step, step + 1))
        self.warnings.append(
            f"{signals.names[signal]} varies too fast for the time steps, most between the times "
            f"{start:g} and {end:g}. Take more steps, and let one end at each jump."
        )

    def _boundary_data(self) -> tuple[list[Datum], list[Datum]]:
        """Return the Dirichlet values, and the data of the other conditions."""
        boundary = self._model.boundary
        values: list[Datum] = []
        fluxes: list[Datum] = []
        for number, condition in enumerate(boundary.conditions):
            if depends_on_time(condition):
                places = boundary_patch(self._model.spaces, boundary.facets_of(number)).samples(1)
                data = [Datum(*each, places) for each in boundary_data(condition).items()]
                (fluxes if boundary.has_flux[number] else values).extend(data)
        return values, fluxes

    def _coefficients(self) -> Iterator[Datum]:
        equation = self._problem.equation
        data = {"The capacity": equation.capacity}
        if isinstance(equation, Equation):
            y = State(self._problem.mesh)
            terms = filter(None, [equation.flux, equation.lower_order])
            data["The equation"] = [term(y) for term in terms]
        else:
            names = ("diffusion", "convection", "reaction")
            data |= {f"The {name}": getattr(equation, name) for name in names}
        if symbols_in(equation.source, State):
            data["The source"] = equation.source
        return (Datum(name, value, self._cells) for name, value in data.items())

    def _control_data(self, *names: str) -> Iterator[Datum]:
        for each in self._model.controls.actuators:
            places = self._cells if each.fills_domain else each.samples
            for name in names:
                value = getattr(each.control, name)
                if name == "beta" and value is None:
                    value = self._problem.beta
                label = f"{name} bound on" if name in ("lower", "upper") else f"{name} of"
                yield Datum(f"The {label} {each}", value, places)

    def _tracked(self, name: str) -> list[Datum]:
        term = self._problem.named_tracking[name]
        if term.at is not None or term.log is not None:
            return []
        tracked = self._model.tracked[name]
        places = Samples.joined([self._cells.select(tracked.cells), tracked.samples])
        return [
            Datum(f"The target of {name}", term.target, places),
            Datum(f"The weight of {name}", term.weight, places),
        ]


def _holds_state(datum: Datum) -> bool:
    return bool(symbols_in(datum.value, State))
