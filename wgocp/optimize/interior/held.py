"""Active set steps for a steady programme whose solution is known on a coarser mesh.

If the controls can hold any set of nodes on their bounds, a few such steps reach the accuracy of
the mesh, each with one factorisation and one solve. The method is that of Hintermüller, Ito and
Kunisch, The primal-dual active set strategy as a semismooth Newton method (2002).
"""

from collections.abc import Iterator

import numpy as np

from wgocp.core.arrays import global_sum, ratio
from wgocp.core.errors import LinearSolveError
from wgocp.optimize.boxes import ActiveSet, passed_bounds
from wgocp.optimize.interior.simultaneous import SimultaneousIterate
from wgocp.optimize.program import Step

_HOLD = 1e10  # The penalty that holds a node on its bound, over its energy.


def held_steps(iterate: SimultaneousIterate, guess: ActiveSet, most: int) -> Iterator[Step]:
    """Move an iterate whose controls have no bounds, from a guess of the state's active set.

    The residual is the greater of two terms. One is the step's relative energy, if the active set
    has changed. The other is the violation of the bounds to the power 4/3: at the edge of a
    contact, a state errs like the energy of its error to the power 3/4. Collective.

    Raises:
        LinearSolveError: If more than `most` steps are drawn.
    """
    conditions = iterate.conditions
    energy_of = conditions.program.objective.control_energy
    lower, upper = iterate.bounds
    active_set = np.pad(guess, (0, len(lower) - len(guess)))
    active_set = active_set * np.isfinite(np.where(active_set < 0, lower, upper))
    active_set = np.where(lower == upper, 1, active_set)
    for number in range(most):
        iterations = iterate.system.iterations
        penalty = _HOLD * conditions.weights * (active_set != 0)
        aims = np.select([active_set < 0, active_set > 0], [lower, upper], iterate.values)
        step, change = iterate.newton(penalty, penalty * (iterate.values - aims), 0.0)
        iterate.move(step)
        iterate.multipliers = -iterate.residual[: len(lower)] * (active_set != 0)

        before = active_set
        is_kept = (before * iterate.multipliers > 0) | (lower == upper)
        passed = passed_bounds(iterate.values, iterate.bounds)
        active_set = np.where(before, before * is_kept, passed)
        changes = int(global_sum(iterate.comm, active_set != before))

        d, u = (conditions.constraints.split(each)[1] for each in (change, iterate.values))
        energy = 1.0 if number == 0 else ratio(energy_of(d), energy_of(u))
        residual = max(energy if changes else 0.0, iterate.violation() ** (4 / 3))
        yield Step(iterate.cost, residual, changes, iterate.system.iterations - iterations)
    raise LinearSolveError("the active set keeps changing")
