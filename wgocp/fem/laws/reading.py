"""Reading the data of a model that depend on its state."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from wgocp.core.arrays import Array, global_max, global_mean, global_min
from wgocp.core.errors import InputError
from wgocp.fem.laws.curves import COMPARISONS, Curves
from wgocp.fem.laws.rounding import KINK_SHARE, area_moved, rounded
from wgocp.fem.spaces import Spaces
from wgocp.problem.saved_run import SavedRun
from wgocp.problem.symbols import State, symbols_in

_SPACINGS = 2  # With fewer, the cells' rule would still see a jump in steps.
_OF_PULL = 0.1  # The state is taken to go at least this part of the way to what pulls at it.
_OF_LEVEL = 1e-6  # The scale of a state that nothing is known to move.
_SHARP = 1e-10  # Of the width and the state: so near a jump, both its sides are read.
_NOTABLE = 0.05  # Of the state's range: rounding that may move its RMS by more draws a warning.


class Laws:
    """Copies of users' UFL in the state, with rounded corners. All methods are collective.

    Attributes:
        base: The function that stands for the state in them.
        curves: The functions of that alone.
        scale: A distance that the state covers if it reaches any corner.
    """

    scale = 1.0

    def __init__(self, spaces: Spaces) -> None:
        self._spaces = spaces
        self.base = fem.Function(spaces.V)
        self.curves = Curves(spaces, self.base)
        self._width = fem.Constant(spaces.mesh, 1.0)
        self._read: dict[Expr, Expr] = {}
        self._corners: dict[tuple[str, float], float] = {}  # With its share of the width.

    def read(self, value: Expr, name: str, *others: fem.Function) -> Expr:
        """Copy a user's UFL, with the base for each `State` in it and for some functions."""
        if value in self._read:
            return self._read[value]
        y = self.base
        variables = dict.fromkeys([*symbols_in(value, State), *others], y)
        copy = expand_derivatives(self._spaces.read(value, name, variables))
        if holds(copy, ufl.grad(ufl.grad(y))):
            raise InputError(f"{name} may hold first derivatives of the state at most.")
        self._corners |= {(name, each): KINK_SHARE for each in self.curves.corners(copy)}
        self._corners |= {(name, each): 1.0 for each in self.curves.corners(copy, COMPARISONS)}
        law = rounded(copy, y, self.curves, self._width)
        if not symbols_in(value, SavedRun):  # Its copy holds for the present time alone.
            self._read[value] = law
        return law

    @property
    def corners(self) -> Array:
        """The states at which any of them has a corner."""
        return np.array([corner for _, corner in self._corners])

    @property
    def has_front(self) -> bool:
        """Whether the diffusion jumps at some state, and so along a front that no mesh follows."""
        names = (name for (name, _), share in self._corners.items() if share == 1)
        return any(name.startswith(("The diffusion", "The equation's flux")) for name in names)

    def fit_to(self, level: float, spread: float, pull: float) -> None:
        """Round the corners over what the state may change by from node to node.

        Args:
            level: A value that the state takes.
            spread: The range of all that it is known to take.
            pull: The distance from the level to a target or an ambient value.
        """
        spaces = self._spaces
        nearest = min(abs(self.corners - level), default=0.0)
        self.scale = max(spread, nearest, _OF_PULL * pull, _OF_LEVEL * abs(level)) or _OF_LEVEL
        cells = spaces.comm.allreduce(spaces.owned_cells)
        self._width.value = _SPACINGS * self.scale / (spaces.degree * cells ** (1 / spaces.dim))

    def moved(self, curve: Expr) -> Callable[[Array], Array]:
        """Return what the rounding of a curve's jumps takes from its integral up to some states."""
        jumps = np.unique([corner for (_, corner), share in self._corners.items() if share == 1])
        width = float(self._width.value)
        sharp = _SHARP * (width + abs(jumps).max(initial=0))
        self._width.value = sharp
        below, above = self.curves.function(curve)(jumps + sharp * np.array([[-2], [2]]))
        self._width.value = width
        areas = width * np.nan_to_num(above - below)
        return lambda states: area_moved((states[..., None] - jumps) / width) @ areas

    def warnings(self, states: Array) -> list[str]:
        """Return a warning for each law whose rounding blurs much of some states."""
        comm = self._spaces.comm
        least = global_min(comm, states)
        greatest = global_max(comm, states)
        found = {}
        for (name, corner), share in self._corners.items():
            width = share * float(self._width.value)
            blur = width * np.sqrt(global_mean(comm, abs(states.ravel() - corner) < width))
            if blur > _NOTABLE * (greatest - least) > _OF_LEVEL * width:
                found[name] = (
                    f"{name} has a corner at the state {corner:g}, which this mesh spreads over "
                    f"±{width:.2g}, while the state varies by {greatest - least:.2g}. Refine it."
                )
        return list(found.values())


def holds(expression: Expr, part: Expr) -> bool:
    """Tell whether `part` occurs in an expression."""
    return part in set(unique_pre_traversal(expression))
