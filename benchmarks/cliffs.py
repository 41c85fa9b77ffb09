"""Time across the thresholds of the plan: `python benchmarks/cliffs.py`, on one rank.

Each pair of problems lies on both sides of a threshold, or of a size at which one would be natural.
The times include the estimates, whose second solve has thresholds of its own.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from cases import CASES, heated, square
from transient import clocked, row

import wgocp


def heaters(count: int, n: int, steps: int = 0) -> wgocp.ControlProblem:
    """Some uniform heaters on a lattice, under a cap."""
    across = math.ceil(math.sqrt(count))
    centres = [[(i % across + 0.5) / across, (i // across + 0.53) / across] for i in range(count)]
    discs = [wgocp.Disc(centre, 0.3 / across) for centre in centres]
    controls = [wgocp.Control(region=disc, uniform=True, lower=0, upper=400) for disc in discs]
    problem = heated(square(n), 1.2, controls=controls)
    return replace(problem, time=wgocp.Time(0.5, steps)) if steps else problem


PAIRS: list[tuple[str, Callable[[int], wgocp.ControlProblem], int, int]] = [
    ("Steps, one heater", partial(heaters, 1, 4), 300, 330),
    ("Steps, five heaters", partial(heaters, 5, 32), 100, 400),
    ("Heaters, 30 steps", partial(heaters, n=32, steps=30), 32, 35),
    ("Heaters, steady", partial(heaters, n=10), 64, 70),
    ("n, wide contact", CASES["wide"], 54, 56),
    ("n, a heater", CASES["heater"], 54, 56),
    ("n, a patch", CASES["patch"], 48, 56),
    ("n, a wall", CASES["wall"], 17, 18),
    ("n, a heater in a cube", CASES["heater in a cube"], 7, 8),
    ("n, a cube that hands over", CASES["cube"], 7, 8),
]


def main() -> None:
    """Time each pair at both tolerances."""
    warnings.simplefilter("ignore", wgocp.AccuracyWarning)
    row("What grows", "From", "To", "Last solvers", "Factor in time", 'With "auto"')
    row(*["---"] * 6)
    for name, make, *sizes in PAIRS:
        wgocp.solve(make(4))
        factors = []
        solvers = []
        for tolerance in (1e-8, "auto"):
            solve = partial(_solve, make, tolerance)
            (first, before), (second, after) = (clocked(partial(solve, n)) for n in sizes)
            factors.append(after / before)
            solvers.append(" → ".join(dict.fromkeys(map(_last_solvers, (first, second)))))
        row(name, *sizes, solvers[0], *factors)


def _solve(
    make: Callable[[int], wgocp.ControlProblem], tolerance: float | str, size: int
) -> wgocp.Solution:
    return wgocp.solve(make(size), tolerance=tolerance)


def _last_solvers(solution: wgocp.Solution) -> str:
    return ", ".join(solution.route[-1][1:])


if __name__ == "__main__":
    main()
