"""A programme whose unknowns count from the level of the state, and not from its zero.

The optimisers start at zero, and measure their errors against the sizes of their unknowns. Around
that level, they take the same steps in kelvin as in degrees Celsius.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from wgocp.core.arrays import Array
from wgocp.optimize.program import ControlProgram, Guess, Minimum


class Origin[P: ControlProgram]:
    """The shift by a programme's `level`, and by its controls at rest. All is collective.

    Attributes:
        program: The programme in the shifted unknowns.
    """

    def __init__(self, program: P) -> None:
        constraints = self._constraints = program.constraints
        self._level = level = program.level
        rest: Array = np.tile(np.where(program.controls.follows_level, level, 0), constraints.steps)
        self._rest = rest
        at_nodes = np.broadcast_to(level, constraints.steps * constraints.nodes)
        values = np.concatenate([constraints.outputs_of(at_nodes, rest), rest])
        self.program = copy(program)
        self.program.equation = program.equation.shifted(level, rest)
        self.program.objective = program.objective.shifted(level, rest)
        self.program.constraints = replace(constraints, bounds=constraints.bounds - values)

    def shift(self, guess: Guess | None) -> Guess | None:
        """Return a guess in the shifted unknowns."""
        if guess is None:
            return None
        return guess._replace(state=guess.state - self._level, control=guess.control - self._rest)

    def restore(self, minimum: Minimum) -> Minimum:
        """Return a result in the given unknowns. What lies on a bound stays exactly there."""
        equation = self.program.equation
        given = self._constraints
        shifted = self.program.constraints
        boxes = (each.split_outputs(each.bounds)[0] for each in (shifted, given))
        at_nodes = _moved(equation.at_nodes(minimum.state), self._level, *boxes)
        boxes = (each.split(each.bounds)[1] for each in (shifted, given))
        control = _moved(minimum.control, self._rest, *boxes)
        state = equation.with_nodes(minimum.state + self._level, at_nodes)
        return minimum._replace(state=state, control=control)


def _moved(values: Array, shift: Array | float, box: Array, new_box: Array) -> Array:
    moved = values + shift
    for is_on, bound in zip(values == box, new_box, strict=True):
        moved[is_on] = bound[is_on]
    return moved
