"""What axisymmetry and upwinding add to a solve: `python benchmarks/parts.py`, on one rank.

Each time is the best of three, from the creation of the mesh to the solution.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from cases import CASES
from transient import clocked, header, problem, row

import wgocp

type Case = Callable[[], wgocp.ControlProblem]


def revolved(case: Case, has_it: bool) -> wgocp.ControlProblem:
    """Turn a case about its left side, or else insulate that."""
    made = case()
    if has_it:
        return replace(made, mesh=wgocp.Domain(made.mesh.mesh, axisymmetric=True))
    return replace(made, boundary=wgocp.Neumann(lambda x: x[0] == 0))


def upwinded(case: Case, has_it: bool) -> wgocp.ControlProblem:
    """Put a case into a flow that outweighs its diffusion in every cell."""
    equation = wgocp.ConvectionDiffusion(
        1e-3, convection=[1, 0.5], stabilization="auto" if has_it else "none"
    )
    return replace(case(), equation=equation)


def best_seconds(case: Case) -> tuple[float, wgocp.Solution]:
    """Return the least time of a solve, and its result."""
    runs = [clocked(lambda: wgocp.solve(case())) for _ in range(3)]
    return min(seconds for _, seconds in runs), runs[0][0]


def main() -> None:
    """Time each case without and with each feature."""
    warnings.simplefilter("ignore", wgocp.AccuracyWarning)
    header("With", "Case", "Method", "Seconds without", "Seconds", "Ratio")
    for feature, change, wide in (("axisymmetry", revolved, 256), ("upwinding", upwinded, 48)):
        for name, case in {
            f"wide, n = {wide}": partial(CASES["wide"], wide),
            "20 heaters, n = 128": partial(CASES["20 heaters"], 128),
            "five heaters, n = 32, 30 steps": partial(problem, "five heaters", 32, 30),
        }.items():
            (plain, _), (seconds, solution) = (
                best_seconds(partial(change, case, has_it)) for has_it in (False, True)
            )
            row(feature, name, solution.method, plain, seconds, seconds / plain)


if __name__ == "__main__":
    main()
